"""The best single qubit of a device, which a code has to beat."""

from collections.abc import Sequence

import numpy as np

from qiskit_dfs.devices.placement import UsableQubits
from qiskit_dfs.devices.wait import Uncertainty
from qiskit_dfs.exceptions import DFSError
from qiskit_dfs.noise.channel import Channel
from qiskit_dfs.noise.subsystems import site_table
from qiskit_dfs.noise.superoperators import LayerChange, total_change

_LEAST_GAIN = 1e-7  # of a pulse; one that is as good as idling would otherwise win by rounding


def best_bare_qubit(
    usable: UsableQubits, noise: Channel | None, order: Sequence[int] | None
) -> tuple[float, int, int]:
    """Return the fidelity of the best single qubit, that qubit, and the pulses of its best echo.

    It is chosen under the same errors of calibration as a code. It feels the `noise` of whichever
    wire suits it best, unless `order` gives each wire's qubit.
    """
    if not usable.flips:
        raise DFSError(
            "None of these qubits works and has T1, T2 and, if readout counts, a readout error. "
            "Pass a device with calibration data, or other qubits."
        )
    felt = [_felt_by(wire, noise) for wire in range(len(noise.sites))] if noise else [np.eye(4)]

    def fidelity(qubit: int, num_pulses: int, uncertainty: Uncertainty) -> float:
        choices = [felt[order.index(qubit)]] if order else felt
        wait = usable.wait((qubit,), num_pulses, uncertainty).toarray()
        traces = [(usable.flips[qubit] @ each @ wait).trace().real for each in choices]
        return min(1.0, float(max(traces)) / 4)

    merits = {
        (qubit, count): fidelity(qubit, count, usable.uncertainty) - _LEAST_GAIN * count
        for qubit in usable.flips
        for count in usable.pulse_counts((qubit,))
    }
    qubit, count = max(merits, key=merits.__getitem__)
    return fidelity(qubit, count, Uncertainty()), qubit, count


def _felt_by(wire: int, noise: Channel) -> np.ndarray:
    """Return the superoperator on one wire, while the others start in state 0 and are ignored."""
    table = site_table([wire], noise.sites)
    units = np.zeros((4, noise.dim, noise.dim), dtype=complex)
    units[:, table[:, :1], table[:, 0]] = np.eye(4).reshape(4, 2, 2)
    units += total_change([LayerChange(layer, noise.sites) for layer in noise.layers], units)
    return units[:, table[:, None], table].sum(axis=-1).reshape(4, 4).T
