"""What a target says of its qubits and gates, with typical values where it is silent."""

import math
import numbers
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from qiskit.circuit import Operation
from qiskit.transpiler import InstructionProperties, Target
from qiskit.utils import apply_prefix

from qiskit_dfs.exceptions import DFSError


class Rates(NamedTuple):
    """A qubit's 1/T1 and 1/T2."""

    decay: float = 0.0
    decoherence: float = 0.0


class Calibration:
    """Errors, durations and lifetimes. The qubit None stands for the device's median one.

    Args:
        target: The device, if it is known.
        gate_error: An error to assume for every two-qubit gate.
        relaxation: Whether T1 and T2 count.
    """

    def __init__(self, target: Target | None, gate_error: float | None, relaxation: bool) -> None:
        self.target = target
        self._own_errors = gate_error is None
        self._gate_error = _median_error(target) if gate_error is None else gate_error
        listed = (target.qubit_properties if target is not None and relaxation else None) or []
        self._rates = {q: rates for q, each in enumerate(listed) if any(rates := _rates(each))}
        self._median = Rates(*np.median(list(self._rates.values()) or [Rates()], axis=0))

    def rates(self, qubit: int | None) -> Rates:
        """Return a qubit's rates of relaxation."""
        return self._median if qubit is None else self._rates.get(qubit, self._median)

    @property
    def typical_survival(self) -> float:
        """The chance that a typical two-qubit gate makes no error."""
        return _survival(self._gate_error, 2)

    def survival(self, name: str, qubits: Sequence[int]) -> float:
        """Return the chance that an instruction makes no error."""
        error = self._properties(name, qubits).error
        if len(qubits) == 2 and (error is None or not self._own_errors):
            return self.typical_survival
        if name == "measure":
            return max(0.0, 1 - (error or 0.0))
        return _survival(error or 0.0, len(qubits))

    def seconds(self, operation: Operation, qubits: Sequence[int]) -> float | None:
        """Return how long an instruction takes, or None if that is unknown."""
        if operation.name == "barrier":
            return 0.0
        if operation.name != "delay":
            return self._properties(operation.name, qubits).duration
        if not isinstance(operation.duration, numbers.Real):
            return None
        if operation.unit != "dt":
            return float(apply_prefix(operation.duration, operation.unit))
        return float(operation.duration) * self.dt

    @property
    def dt(self) -> float:
        """The device's unit of time, in seconds."""
        if self.target is None or not self.target.dt:
            raise DFSError(
                "A delay is given in dt. Pass a target that has dt, or give delays in seconds."
            )
        return self.target.dt

    @property
    def grid(self) -> int:
        """The ticks of ``dt`` at whose multiples any instruction may start."""
        target = self.target
        return 1 if target is None else math.lcm(target.pulse_alignment, target.acquire_alignment)

    def can_delay(self, qubit: int) -> bool:
        """Return whether the device takes a delay on this qubit."""
        return self.target is not None and self.target.instruction_supported("delay", (qubit,))

    def _properties(self, name: str, qubits: Sequence[int]) -> InstructionProperties:
        listed = self.target[name] if self.target is not None and name in self.target else {}
        return listed.get(tuple(qubits)) or listed.get(None) or InstructionProperties()


def _survival(average_error: float, num_qubits: int) -> float:
    # A gate's average error is d/(d+1) of its process error.
    return max(0.0, 1 - average_error * (1 + 1 / 2**num_qubits))


def _rates(properties: object) -> Rates:
    decay, decoherence = (
        1 / time if time is not None and time > 0 else 0.0  # NaN and zero stand for no value
        for time in (getattr(properties, name, None) for name in ("t1", "t2"))
    )
    return Rates(decay, max(decoherence, decay / 2))


def _median_error(target: Target | None) -> float:
    errors = [
        properties.error
        for name in (target.operation_names if target else ())
        for qubits, properties in target[name].items()  # type: ignore[index]
        if qubits and len(qubits) == 2 and properties and properties.error is not None
    ]
    if not errors:
        raise DFSError(
            "The cost of a gate is unknown. Pass gate_error, or a target with gate errors."
        )
    return float(np.nanmedian(errors))
