"""The errors that the pass assumes: a device's own, and typical ones where it reports none."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from qiskit_dfs.calibration import Calibration, Lifetimes
from qiskit_dfs.exceptions import DFSError


class DeviceErrors:
    """Each qubit's lifetimes, and the chance that each gate succeeds.

    Args:
        calibration: The device.
        gate_error: An error to assume for every two-qubit gate that is not dead.
        relaxation: Whether T1 and T2 count.
    """

    def __init__(
        self, calibration: Calibration, gate_error: float | None, relaxation: bool
    ) -> None:
        self.calibration, self._is_uniform = calibration, gate_error is not None
        if not (errors := calibration.two_qubit_errors() if gate_error is None else [gate_error]):
            raise DFSError(
                "The cost of a gate is unknown. Pass gate_error, or a target with gate errors."
            )
        self.typical_survival = _survival(float(np.median(errors)), 2)
        lifetimes = enumerate(map(calibration.lifetimes, calibration.qubits if relaxation else ()))
        self._lifetimes = {qubit: each for qubit, each in lifetimes if each != Lifetimes()}
        rates = np.median([each.rates for each in self._lifetimes.values()] or [(0, 0)], axis=0)
        self._median = Lifetimes(*(1 / rate if rate else None for rate in rates.tolist()))

    def lifetimes(self, qubit: int | None) -> Lifetimes:
        """Return T1 and T2. The medians stand in for None, and for a qubit with neither."""
        return self._median if qubit is None else self._lifetimes.get(qubit, self._median)

    def survival(self, name: str, qubits: Sequence[int]) -> float:
        """Return the chance that a gate or a reset makes no error."""
        error = self.calibration.error(name, qubits)
        is_replaced = self._is_uniform and self.calibration.works(name, qubits)
        if len(qubits) == 2 and (error is None or is_replaced):
            return self.typical_survival
        return _survival(error or 0.0, len(qubits))

    def crosstalk_survival(self, block: Sequence[int], seconds: Mapping[int, float]) -> float:
        """Return the least fidelity that ZZ between a block and other qubits leaves to any state.

        Each other qubit may be out of state 0 for its `seconds`. Phases that differ by up to θ keep
        a fidelity of cos²(θ/2), and nothing is staked on their making a whole turn.
        """
        cycles = sum(
            abs(self.calibration.zz.get((min(member, other), max(member, other)), 0.0)) * time
            for other, time in seconds.items()
            if other not in block and time > 0
            for member in block
        )
        return math.cos(math.pi * min(cycles, 1 / 2)) ** 2


def _survival(average_error: float, num_qubits: int) -> float:
    # A gate's average error is d/(d+1) of its process error.
    return max(0.0, 1 - average_error * (1 + 1 / 2**num_qubits))
