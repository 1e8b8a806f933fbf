"""What a gate of a device does, and which angles it takes.

A target may list a gate under any name, fix some of its angles and bound the others. A `DeviceGate`
holds all of that as plain values, so that it can be compared, hashed and saved.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from itertools import product
from typing import Any, NamedTuple, Self

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Gate, ParameterExpression
from qiskit.circuit.library import UnitaryGate, get_standard_gate_name_mapping
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Operator
from qiskit.transpiler import Target

VIRTUAL = frozenset({"rz", "p", "u1"})
"""Changes of frame, which need no calibration."""

_STANDARD_GATES = {
    name: gate for name, gate in get_standard_gate_name_mapping().items() if isinstance(gate, Gate)
}

_GENERIC_ANGLES = (0.3, 0.7, 1.1, 1.9)
"""Angles at which two gates agree only if they agree at all angles."""

_TRIAL_ANGLES = sorted((step * math.pi / 8 for step in range(-16, 17)), key=abs)
"""A bounded gate is used only if it takes some of these. A finer grid would find narrower bounds,
but a gate with three angles is tried on its cube."""

_FAR_ANGLE = 8 * math.pi  # a gate that takes this angle counts as unbounded on that side
_NUM_BISECTIONS = 64  # enough to reach the last bit of a bound


class Bounds(NamedTuple):
    """The least and the greatest value of one angle. They are equal if the angle is fixed."""

    low: float = -math.inf
    high: float = math.inf

    def nearest(self, angle: float) -> float:
        """Return the allowed value that is nearest to `angle`."""
        return min(max(angle, self.low), self.high)


@dataclass(frozen=True)
class DeviceGate:
    """A gate of a device. With neither `kind` nor `entries`, it is not known what it does.

    Attributes:
        name: The device's name for it.
        num_qubits: Its width.
        bounds: Those of each of its angles.
        kind: The name of Qiskit's standard gate that it equals at the same angles, if any.
        entries: For any other gate, all of whose angles are fixed, its matrix row after row.
    """

    name: str
    num_qubits: int
    bounds: tuple[Bounds, ...] = ()
    kind: str | None = None
    entries: tuple[complex, ...] = ()

    @property
    def is_understood(self) -> bool:
        """Whether its matrix is known."""
        return self.kind is not None or bool(self.entries)

    @property
    def smallest_angles(self) -> tuple[float, ...]:
        """The allowed value of each angle that is nearest to 0."""
        return tuple(bounds.nearest(0.0) for bounds in self.bounds)

    def matrix(self, angles: Sequence[float]) -> np.ndarray:
        """Return its unitary at these angles, which need not be allowed."""
        if self.kind is None:
            dim = 2**self.num_qubits
            return np.reshape(self.entries, (dim, dim))
        return _STANDARD_GATES[self.kind].base_class(*angles).to_matrix()

    def instruction(self, angles: Sequence[float]) -> Gate:
        """Return the gate for a circuit, under the device's name."""
        if self.kind is None:
            equal_gate = UnitaryGate(self.matrix(angles))
        else:
            equal_gate = _STANDARD_GATES[self.kind].base_class(*angles)
        if self.kind == self.name:
            return equal_gate
        renamed = Gate(self.name, self.num_qubits, list(angles))
        renamed.definition = _circuit_of(equal_gate)
        return renamed

    def to_data(self) -> dict[str, Any]:
        """Return the gate as values that JSON can hold."""
        return asdict(self) | {"entries": [[entry.real, entry.imag] for entry in self.entries]}

    @classmethod
    def from_data(cls, data: Mapping[str, Any]) -> Self:
        """Return the gate whose `to_data` this is."""
        kind = data["kind"]
        if kind is not None and kind not in _STANDARD_GATES:
            raise ValueError(f"{kind} is not a standard gate.")
        return cls(
            name=data["name"],
            num_qubits=data["num_qubits"],
            bounds=tuple(Bounds(low, high) for low, high in data["bounds"]),
            kind=kind,
            entries=tuple(complex(real, imaginary) for real, imaginary in data["entries"]),
        )


def read_gate(target: Target, name: str) -> DeviceGate:
    """Return the gate that a target lists under this name."""
    gate = target.operation_from_name(name)
    unknown_gate = DeviceGate(name, gate.num_qubits)
    bounds = _angle_bounds(target, name)
    if bounds is None:
        return unknown_gate
    kind = _standard_kind(gate)
    if kind is not None:
        return replace(unknown_gate, bounds=bounds, kind=kind)
    matrix = _matrix_or_none(gate)
    if matrix is None:
        return unknown_gate
    return replace(unknown_gate, bounds=bounds, entries=tuple(matrix.ravel().tolist()))


def _standard_kind(gate: Gate) -> str | None:
    """Return the name of the standard gate that equals `gate` at the same angles, if any."""
    namesake = _STANDARD_GATES.get(gate.name)
    if namesake is not None and gate.base_class is namesake.base_class:
        return gate.name

    # A maker's own class, such as a "prx" that is Qiskit's r, is recognised by its matrix.
    circuit = _circuit_of(gate)
    if circuit.num_parameters > len(_GENERIC_ANGLES) or gate.num_qubits > 2:
        return None
    bound_circuit = circuit.assign_parameters(_GENERIC_ANGLES[: circuit.num_parameters])
    bound_gate = bound_circuit.data[0].operation
    matrix = _matrix_or_none(bound_gate)
    for kind, standard in _STANDARD_GATES.items():
        if standard.num_qubits != gate.num_qubits or len(standard.params) != len(gate.params):
            continue
        if matrix is None:  # an opaque gate has only its name to go by
            is_equal = kind == gate.name
        else:
            standard_matrix = standard.base_class(*bound_gate.params).to_matrix()
            is_equal = np.allclose(matrix, standard_matrix, rtol=0, atol=1e-12)
        if is_equal:
            return kind
    return None


def _matrix_or_none(gate: Gate) -> np.ndarray | None:
    """Return the matrix of a gate, or None if it is opaque, wide, or has a free angle."""
    has_free_angle = any(isinstance(angle, ParameterExpression) for angle in gate.params)
    if has_free_angle or gate.num_qubits > 2:
        return None
    try:
        return Operator(gate).data
    except (QiskitError, TypeError, ValueError):  # a maker's class may refuse our trial angles
        return None


def _circuit_of(gate: Gate) -> QuantumCircuit:
    """Return a circuit that holds this one gate."""
    circuit = QuantumCircuit(gate.num_qubits)
    circuit.append(gate, circuit.qubits)
    return circuit


def _angle_bounds(target: Target, name: str) -> tuple[Bounds, ...] | None:
    """Return the bounds of each of a gate's angles, or None if no allowed angles are found.

    A target does not tell its bounds, but only whether some angles lie within them. So this looks
    for one allowed point, and from there bisects along each angle in both directions.
    """
    stated = []
    for parameter in target.operation_from_name(name).params:
        if isinstance(parameter, ParameterExpression):
            stated.append(Bounds())
        elif isinstance(parameter, int | float):
            stated.append(Bounds(parameter, parameter))
        else:  # such as the matrix of a unitary gate
            return None
    if not target.gate_has_angle_bounds(name):
        return tuple(stated)

    def are_allowed(angles: Sequence[float]) -> bool:
        return target.supported_angle_bound(name, list(angles))

    trial_values = [[low] if low == high else _TRIAL_ANGLES for low, high in stated]
    allowed_point = next(filter(are_allowed, product(*trial_values)), None)
    if allowed_point is None:
        return None
    found = []
    for index, bounds in enumerate(stated):
        low = _farthest_allowed(are_allowed, allowed_point, index, -_FAR_ANGLE)
        high = _farthest_allowed(are_allowed, allowed_point, index, _FAR_ANGLE)
        found.append(Bounds(bounds.nearest(low), bounds.nearest(high)))
    return tuple(found)


def _farthest_allowed(
    are_allowed: Callable[[Sequence[float]], bool], start: Sequence[float], index: int, goal: float
) -> float:
    """Return how far angle number `index` can move from the allowed point `start` to `goal`."""
    angles = list(start)
    inside = start[index]
    outside = goal
    for _ in range(_NUM_BISECTIONS):
        angles[index] = (inside + outside) / 2
        if are_allowed(angles):
            inside = angles[index]
        else:
            outside = angles[index]
    return inside
