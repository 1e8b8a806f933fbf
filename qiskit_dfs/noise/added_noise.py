"""The noise that a caller adds to a device's own, in a wait with any length and any pulses.

Each kind has `sites`, the dimension of each wire, and gives its ``channel(seconds, pulses)``. That
acts after the device's own wait, which has the errors of the pulses. If the noise
`replaces_device_wait`, that wait has no relaxation and no ZZ. `WaitNoise` is the kind that has
rates, and so depends on the wait. An `IdealPulse` is a Pauli gate on one wire at some time.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from qiskit.quantum_info import SuperOp

from qiskit_dfs.decoupling import IdealPulse
from qiskit_dfs.noise.adapters.dispatch import NoiseLike, read_channel
from qiskit_dfs.noise.channel import Channel
from qiskit_dfs.noise.subsystems import site_table
from qiskit_dfs.noise.superoperators import LayerChange, total_change
from qiskit_dfs.noise.wait_noise import WaitNoise, wait_noise_of
from qiskit_dfs.utils.dimensions import Sites


@dataclass(frozen=True, eq=False)
class NoiseAfterWait:
    """A channel that acts once after the wait, whatever the wait's length and pulses."""

    given: Channel
    replaces_device_wait = False

    @property
    def sites(self) -> Sites:
        """The dimension of each wire."""
        return self.given.sites

    def channel(self, seconds: float, pulses: Sequence[IdealPulse] = ()) -> Channel:
        """Return the channel that was given."""
        return self.given

    mean_channel = channel


CodeNoise: TypeAlias = NoiseAfterWait | WaitNoise
"""Noise on all the wires of a code."""


@dataclass(frozen=True)
class NoiseOnWire:
    """What a bare qubit meets on one `wire` of the `whole` noise, whose other wires start in 0.

    `fixed_qubits` has the device's qubit for each wire of that noise, if the caller named them.
    """

    whole: CodeNoise
    wire: int
    fixed_qubits: tuple[int, ...] | None = None
    sites = (2,)

    @property
    def replaces_device_wait(self) -> bool:
        """Whether the noise holds the device's relaxation already."""
        return self.whole.replaces_device_wait

    def channel(self, seconds: float, pulses: Sequence[IdealPulse] = ()) -> Channel:
        """Return the channel on the qubit. Only that qubit gets the pulses."""
        column_stacked = self.superoperator(seconds, pulses).conj()  # as Qiskit flattens
        return read_channel(SuperOp(column_stacked))

    def superoperator(self, seconds: float, pulses: Sequence[IdealPulse] = ()) -> np.ndarray:
        """Return the `channel` as a 4 × 4 matrix on the density matrix, flattened row by row."""
        on_own_wire = [pulse._replace(wire=self.wire) for pulse in pulses]
        return _reduced_superoperator(self.whole.channel(seconds, on_own_wire), self.wire)


AddedNoise: TypeAlias = CodeNoise | NoiseOnWire


def timed_noise_of(noise: object) -> AddedNoise | None:
    """Return noise that needs the length of the wait, or that was read already; else None."""
    return noise if isinstance(noise, AddedNoise) else wait_noise_of(noise)


def read_code_noise(noise: NoiseLike) -> CodeNoise:
    """Read the caller's noise. It acts during the wait if it has rates, and else after it."""
    return wait_noise_of(noise) or NoiseAfterWait(read_channel(noise))


def _reduced_superoperator(noise: Channel, wire: int) -> np.ndarray:
    """Return the superoperator ρ → Tr_others E(ρ ⊗ |0…0⟩⟨0…0|) of the channel E on one wire."""
    # index[a, r] is the basis state in which the wire is in state a, and the others in state r.
    index = site_table([wire], noise.sites)
    others_in_zero = index[:, 0]

    # Apply the channel to the four matrices |a⟩⟨b| ⊗ |0…0⟩⟨0…0|.
    matrices = np.zeros((4, noise.dim, noise.dim), dtype=complex)
    matrices_on_wire = np.eye(4).reshape(4, 2, 2)  # |0⟩⟨0|, |0⟩⟨1|, |1⟩⟨0| and |1⟩⟨1|
    matrices[:, others_in_zero[:, None], others_in_zero] = matrices_on_wire
    changes = [LayerChange(layer, noise.sites) for layer in noise.layers]
    matrices += total_change(changes, matrices)  # the change is E(X) − X, for each matrix X

    # Trace out the others: take the entries ⟨a, r| X |b, r⟩ of each matrix X, and sum over r.
    rows = index[:, None, :]
    columns = index[None, :, :]
    diagonal_in_others = matrices[:, rows, columns]  # axes (input, a, b, r)
    outputs = diagonal_in_others.sum(axis=-1)
    flattened_outputs = outputs.reshape(4, 4)  # a row for each input
    return flattened_outputs.T
