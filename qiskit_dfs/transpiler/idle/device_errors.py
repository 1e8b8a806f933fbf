"""The errors that `ProtectIdleQubits` assumes: a device's own, or typical ones where it has none.

The fidelity of a gate here is its process fidelity, which is read as the probability of no error.

A `Calibration` holds what the device reports. `Lifetimes` is one qubit's T1 and T2, in seconds.
"""

import math
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from qiskit_dfs.calibration import Calibration, Lifetimes, Qubits
from qiskit_dfs.exceptions import DFSError
from qiskit_dfs.scheduling import TimedInstruction


class DeviceErrors:
    """Each qubit's lifetimes, and each gate's fidelity.

    Args:
        calibration: The device.
        gate_error: An average error to assume for every two-qubit gate that is not dead.
        relaxation: Whether T1 and T2 count.

    Attributes:
        calibration: The device.
        typical_gate_fidelity: That of a two-qubit gate with the error `gate_error`, or else with
            the device's median error.
        zz_neighbours: The entry ``[a][b]`` is the ZZ rate of two qubits, if they have one.
    """

    def __init__(
        self, calibration: Calibration, gate_error: float | None, relaxation: bool
    ) -> None:
        self.calibration = calibration
        self._overrides_gate_errors = gate_error is not None
        self._typical_error = _median_gate_error(calibration) if gate_error is None else gate_error
        self.typical_gate_fidelity = _process_fidelity(self._typical_error, num_qubits=2)
        self.zz_neighbours: dict[int, dict[int, float]] = defaultdict(dict)
        for (a, b), rate in calibration.zz.items():
            self.zz_neighbours[a][b] = rate
            self.zz_neighbours[b][a] = rate
        self._lifetimes = _reported_lifetimes(calibration) if relaxation else {}
        self._median_lifetimes = _median_lifetimes(self._lifetimes.values())

    def lifetimes(self, qubit: int | None) -> Lifetimes:
        """Return a qubit's T1 and T2, or the device's medians if it is None or has neither."""
        if qubit is None:
            return self._median_lifetimes
        return self._lifetimes.get(qubit, self._median_lifetimes)

    def assumed_for(self, qubits: Qubits, gates: Sequence[TimedInstruction]) -> Calibration:
        """Return the device with the assumed lifetimes of some qubits, and errors of some gates."""
        lifetimes = {qubit: self.lifetimes(qubit) for qubit in qubits}
        errors = {}
        for gate in gates:
            name = gate.operation.name
            errors[name, gate.qubits] = self._gate_error(name, gate.qubits)
        return self.calibration.with_figures(lifetimes, errors)

    def gate_fidelity(self, name: str, qubits: Sequence[int]) -> float:
        """Return the probability that a gate, or a reset, makes no error on these qubits."""
        return _process_fidelity(self._gate_error(name, qubits), len(qubits))

    def survival(self, gates: Sequence[TimedInstruction]) -> float:
        """Return the probability that none of some gates makes an error."""
        return math.prod(self.gate_fidelity(gate.operation.name, gate.qubits) for gate in gates)

    def least_fidelity(
        self, block: Qubits, gates: Sequence[TimedInstruction], seconds: float
    ) -> float:
        """Return a lower bound on the fidelity of gates that take some time on a block of qubits.

        It counts every error of a gate, any relaxation, and the ZZ in the block at its worst.
        """
        total_zz = sum(abs(rate) for rate in self.calibration.zz_among(block).values())
        fidelity = self.survival(gates) * _fidelity_under_zz(total_zz * seconds)
        for qubit in block:
            decay_rate, decoherence_rate = self.lifetimes(qubit).rates
            fidelity *= math.exp(-seconds * (decay_rate / 4 + decoherence_rate / 2))
        return fidelity

    def crosstalk_fidelity(
        self, block: Collection[int], seconds_in_use: Mapping[int, float]
    ) -> float:
        """Return the least fidelity that any state keeps under ZZ between a block and other qubits.

        Args:
            block: Qubits of the device.
            seconds_in_use: For other qubits, the time for which each may be out of state 0.
        """
        cycles = 0.0
        for qubit in block:
            for other, rate in self.zz_neighbours[qubit].items():
                if other not in block:
                    cycles += abs(rate) * max(0.0, seconds_in_use.get(other, 0.0))
        return _fidelity_under_zz(cycles)

    def _gate_error(self, name: str, qubits: Sequence[int]) -> float:
        """Return the average error that is assumed for a gate, or a reset."""
        error = self.calibration.error(name, qubits)
        if len(qubits) == 2:
            is_overridden = self._overrides_gate_errors and self.calibration.works(name, qubits)
            if is_overridden or error is None:
                return self._typical_error
        return error or 0.0


def _fidelity_under_zz(cycles: float) -> float:
    """Return the least fidelity of a state under ZZ rates ζ for times t, with `cycles` = Σ |ζ| t.

    It is cos²(θ/2), where θ = 2π Σ |ζ| t bounds the difference between any two phases.
    """
    # Cap θ at π, which is half a cycle; do not count on revivals.
    return math.cos(math.pi * min(cycles, 1 / 2)) ** 2


def _median_gate_error(calibration: Calibration) -> float:
    """Return the median of the errors that a device reports for its two-qubit gates."""
    errors = calibration.two_qubit_errors()
    if not errors:
        raise DFSError(
            "The cost of a gate is unknown. Pass gate_error, or a target with gate errors."
        )
    return float(np.median(errors))


def _reported_lifetimes(calibration: Calibration) -> dict[int, Lifetimes]:
    """Return the lifetimes of each qubit for which the device reports T1, T2 or both."""
    reported = {}
    for qubit in calibration.qubits:
        lifetimes = calibration.lifetimes(qubit)
        if lifetimes.t1 is not None or lifetimes.t2 is not None:
            reported[qubit] = lifetimes
    return reported


def _median_lifetimes(qubit_lifetimes: Collection[Lifetimes]) -> Lifetimes:
    """Return the T1 and T2 whose rates, 1/T1 and 1/T2, are the medians over some qubits.

    A time is None, which means no error, if its median rate is 0 or there are no qubits.
    """
    if not qubit_lifetimes:
        return Lifetimes()
    rates = [lifetimes.rates for lifetimes in qubit_lifetimes]  # (1/T1, 1/T2), with 0 if unknown
    decay_rate, decoherence_rate = np.median(rates, axis=0).tolist()
    t1 = 1 / decay_rate if decay_rate else None
    t2 = 1 / decoherence_rate if decoherence_rate else None
    return Lifetimes(t1, t2)


def _process_fidelity(average_error: float, num_qubits: int) -> float:
    """Return the process fidelity F of a gate of average error r, or 0 if F would be negative.

    With d = 2^num_qubits, the average fidelity is 1 − r = (dF + 1)/(d + 1). So F = 1 − r (1 + 1/d).
    """
    dim = 2**num_qubits
    return max(0.0, 1 - average_error * (1 + 1 / dim))
