"""The best single qubit of a device, which a code has to beat."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from qiskit.quantum_info import SuperOp

from qiskit_dfs.devices.placement import UsableQubits
from qiskit_dfs.devices.wait import Uncertainty
from qiskit_dfs.exceptions import DFSError
from qiskit_dfs.noise.adapters.dispatch import read_channel
from qiskit_dfs.noise.channel import Channel
from qiskit_dfs.noise.channel_layers import Layer
from qiskit_dfs.noise.subsystems import site_table
from qiskit_dfs.noise.superoperators import LayerChange, total_change

_LEAST_GAIN = 1e-7  # of a pulse; one that is as good as idling would otherwise win by rounding


class BareQubit(NamedTuple):
    """A single qubit, the pulses of its best echo, and the superoperator of any further noise."""

    fidelity: float
    qubit: int
    num_pulses: int
    noise: np.ndarray

    @property
    def noise_layers(self) -> list[Layer]:
        """That noise as layers."""
        return read_channel(SuperOp(self.noise.conj())).layers  # Qiskit stacks columns, not rows


def best_bare_qubit(
    usable: UsableQubits, noise: Channel | None, order: Sequence[int] | None
) -> BareQubit:
    """Return the best single qubit.

    It is chosen under the same errors of calibration as a code. It feels the `noise` of whichever
    wire suits it best, unless `order` gives each wire's qubit.
    """
    if not usable.flips:
        raise DFSError(
            "None of these qubits works and has T1, T2 and, if readout counts, a readout error. "
            "Pass a device with calibration data, or other qubits."
        )
    felt = [_felt_by(wire, noise) for wire in range(len(noise.sites))] if noise else [np.eye(4)]

    def judged(qubit: int, num_pulses: int, uncertainty: Uncertainty) -> BareQubit:
        choices = [felt[order.index(qubit)]] if order else felt
        wait = usable.wait((qubit,), num_pulses, uncertainty).toarray()
        traces = [float((usable.flips[qubit] @ each @ wait).trace().real) for each in choices]
        return BareQubit(min(1.0, max(traces) / 4), qubit, num_pulses, choices[np.argmax(traces)])

    tried = (
        judged(qubit, count, usable.uncertainty)
        for qubit in usable.flips
        for count in usable.pulse_counts((qubit,))
    )
    best = max(tried, key=lambda each: each.fidelity - _LEAST_GAIN * each.num_pulses)
    return judged(best.qubit, best.num_pulses, Uncertainty())


def _felt_by(wire: int, noise: Channel) -> np.ndarray:
    """Return the superoperator on one wire, while the others start in state 0 and are ignored."""
    table = site_table([wire], noise.sites)
    units = np.zeros((4, noise.dim, noise.dim), dtype=complex)
    units[:, table[:, :1], table[:, 0]] = np.eye(4).reshape(4, 2, 2)
    units += total_change([LayerChange(layer, noise.sites) for layer in noise.layers], units)
    return units[:, table[:, None], table].sum(axis=-1).reshape(4, 4).T
