"""The memory experiment without shots: the exact fidelity of a state, encoded or bare."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from qiskit import QuantumCircuit

from qiskit_dfs.codes.code import Code, logical_dims
from qiskit_dfs.codes.validation import StateLike, read_pure_state
from qiskit_dfs.encoders.unitary import input_slots
from qiskit_dfs.noise.channel import Channel
from qiskit_dfs.noise.subsystems import site_table
from qiskit_dfs.simulation.aer_evolution import evolve
from qiskit_dfs.simulation.baseline import BareSites
from qiskit_dfs.simulation.result import Score
from qiskit_dfs.simulation.survival import preparation_of
from qiskit_dfs.utils.resources import COMPLEX_BYTES, require_memory


@dataclass(frozen=True, eq=False)
class ExactExperiment:
    """Logical states that are stored under noise, and then read.

    Attributes:
        code: The code, on qubits.
        states: The logical states; None stands for the whole logical space.
        channel: The noise, on qubits.
        repetitions: How many times it acts.
        readout: The noise just before the measurements.
    """

    code: Code
    states: Sequence[StateLike | None]
    channel: Channel
    repetitions: int
    readout: QuantumCircuit

    def __post_init__(self) -> None:
        references = self.levels if any(state is None for state in self.states) else 1
        require_memory(
            12 * COMPLEX_BYTES * self.code.gauge_dim * self.code.dim * references,
            "An exact simulation of this code",
            "Pass states or shots, or use a smaller subcode",
        )

    @property
    def levels(self) -> int:
        """How many logical levels are tested. Only whole qubits can be read in a given state."""
        if self.readout.data and any(state is not None for state in self.states):
            return 2**self.code.num_logical_qubits
        return self.code.logical_dim

    def encoded(self, encoder: QuantumCircuit, decoder: QuantumCircuit) -> Score:
        """Return the mean score of the states, stored in the code."""
        slots = input_slots(self.code.gauge_dim, self.levels)
        return self._mean_score(encoder, decoder, range(encoder.num_qubits), slots, slots)

    def bare(self, place: BareSites) -> float:
        """Return the mean fidelity of the states, stored in some sites with no encoder."""
        slots = site_table(place.qubits, self.channel.sites)[: self.levels].T
        before = place.preparation(self.levels)
        return self._mean_score(before, before.inverse(), place.qubits, slots[:1], slots).fidelity

    def _mean_score(
        self,
        encoder: QuantumCircuit,
        decoder: QuantumCircuit,
        qubits: Sequence[int],
        inputs: np.ndarray,
        outputs: np.ndarray,
    ) -> Score:
        """Run encoder, noise and decoder on each state, which starts on the first of `qubits`.

        `inputs` is the (gauge, logical) table of the basis states that go into the encoder, whose
        gauge starts maximally mixed. `outputs` is the table of those that count as not leaked.
        """
        scores = []
        for state in self.states:
            before, after = encoder, decoder
            if state is None:
                logical = np.eye(self.levels) / np.sqrt(self.levels)
            elif not self.readout.data:
                logical = read_pure_state(state, logical_dims(self.code))[None]
            else:  # A measurement reads the state once it is turned back to 0, as in a sampled run.
                data = qubits[: self.code.num_logical_qubits]
                logical, preparation = np.eye(1, self.levels), preparation_of(state, len(data))
                before = before.compose(preparation, data, front=True)
                after = after.compose(preparation.inverse(), data)
            initial = np.zeros((len(inputs), len(logical), self.channel.dim), dtype=complex)
            for gauge, slots in enumerate(inputs):
                initial[gauge][:, slots] = logical / np.sqrt(len(inputs))
            after = after.compose(self.readout)
            final = evolve(initial, before, self.channel.layers, self.repetitions, after)
            scores.append(_score(final, logical, outputs))
        return Score(*np.mean(scores, axis=0).tolist())


def _score(final: np.ndarray, logical: np.ndarray, outputs: np.ndarray) -> Score:
    """Return the fidelity ⟨ψ|σ|ψ⟩ and the leakage 1 − tr σ of a state that `evolve` returned.

    ψ has the (reference, logical) amplitudes `logical`. σ is the final state restricted to the
    (gauge, logical) table of basis states `outputs`, with the gauge traced out.
    """
    if final.ndim == 3:
        inside = final[:, :, outputs]
        kept = np.linalg.norm(inside) ** 2
        fidelity = np.linalg.norm(np.einsum("prgl,rl->pg", inside, logical.conj())) ** 2
    else:
        offsets = np.arange(0, len(final), len(final) // len(logical))  # of each reference state
        rows = (offsets[:, None] + outputs[:, None]).reshape(len(outputs), -1)
        stored = final[rows[:, :, None], rows[:, None, :]].sum(axis=0)
        kept, fidelity = stored.trace().real, np.vdot(logical, stored @ logical.ravel()).real
    return Score(float(np.clip(fidelity, 0, 1)), float(np.clip(1 - kept, 0, 1)))
