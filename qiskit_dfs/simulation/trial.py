"""One way of storing a state, encoded or bare, and its exact score."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit

from qiskit_dfs.noise.channel import Channel
from qiskit_dfs.simulation.exact import evolve


class Score(NamedTuple):
    """The chance that the state came back, and the chance that it left the code."""

    fidelity: float
    leakage: float


@dataclass(frozen=True, eq=False)
class Trial:
    """Circuits around the noise, and the basis states that hold the information outside them.

    Attributes:
        encoder: What runs before the noise.
        decoder: What runs after it.
        inputs: The (gauge, logical) table of the input states; the gauge starts maximally mixed.
        outputs: The same for the states that count as not leaked.
    """

    encoder: QuantumCircuit
    decoder: QuantumCircuit
    inputs: np.ndarray
    outputs: np.ndarray

    def score(self, logical: np.ndarray, channel: Channel, repetitions: int) -> Score:
        """Store the (reference, logical) amplitudes `logical`, and see how they come back."""
        gauge_dim, references, dim = len(self.inputs), len(logical), channel.dim
        state = np.zeros((gauge_dim, references, dim), dtype=complex)
        for gauge, slots in enumerate(self.inputs):
            state[gauge][:, slots] = logical / np.sqrt(gauge_dim)
        final = evolve(state, self.encoder, channel.layers, repetitions, self.decoder)
        if final.ndim == 3:
            inside = final[:, :, self.outputs]
            kept = np.linalg.norm(inside) ** 2
            fidelity = np.linalg.norm(np.einsum("prgl,rl->pg", inside, logical.conj())) ** 2
        else:
            rows = (dim * np.arange(references)[:, None] + self.outputs[:, None]).reshape(
                len(self.outputs), -1
            )
            stored = final[rows[:, :, None], rows[:, None, :]].sum(axis=0)
            kept, fidelity = stored.trace().real, np.vdot(logical, stored @ logical.ravel()).real
        return Score(float(np.clip(fidelity, 0, 1)), float(np.clip(1 - kept, 0, 1)))
