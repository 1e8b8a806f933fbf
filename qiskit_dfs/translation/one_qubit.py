"""A unitary on one qubit, in the fewest pulses of that qubit's working gates.

The unitary is written as a product of simple factors in several ways, such as Rz · pulse · Rz. Each
factor must then be one of the device's gates, or the same gate a few times. The cheapest product
for which that succeeds is taken. Factors and gates are always listed in order of time.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple, Self, TypeAlias

import numpy as np
from qiskit.circuit import Gate

from qiskit_dfs.calibration import VIRTUAL, Calibration, DeviceGate
from qiskit_dfs.translation.rotations import (
    IDENTITY,
    ROUNDING,
    TURN,
    EulerAngles,
    equal_up_to_phase,
    euler_angles,
    r,
    rz,
    within,
)

_Factors: TypeAlias = list[np.ndarray]

_ROTATIONS = VIRTUAL | {"r", "rx", "ry"}
"""The gates that, run n times, turn by n times their first angle."""

_TILTING = frozenset({"r", "rx", "ry", "u", "u3"})
"""The gates that tilt Z by their first angle."""

_MAX_REPEATS = 8
"""The most gates into which a rotation is split to fit narrow bounds. Each costs one more trial."""

# Each frame F turns Z and Y into two other axes, up to their signs, by F Z F† and F Y F†.
_FRAMES = [
    r(math.pi / 2, axis=math.pi / 2),  # X and Y
    r(math.pi / 2, axis=math.pi / 2) @ rz(math.pi / 2),  # X and Z
    r(math.pi / 2, axis=0),  # Y and Z
    r(math.pi / 2, axis=0) @ rz(math.pi / 2),  # Y and X
]


class QubitGate(NamedTuple):
    """A gate that works on some qubit, with its error and its seconds there, if they are known."""

    gate: DeviceGate
    error: float | None
    duration: float | None

    @property
    def is_pulse(self) -> bool:
        """Whether it is anything but a Z rotation with no error and no duration."""
        return self.gate.kind not in VIRTUAL or bool(self.error) or bool(self.duration)


class Step(NamedTuple):
    """One of a qubit's gates, at allowed angles."""

    source: QubitGate
    angles: tuple[float, ...]

    def instruction(self) -> Gate:
        """Return the gate for a circuit."""
        return self.source.gate.instruction(self.angles)

    def matrix(self) -> np.ndarray:
        """Return its unitary."""
        return self.source.gate.matrix(self.angles)


class _Cost(NamedTuple):
    """What some steps cost. Costs are compared field by field, in this order."""

    num_uncalibrated_pulses: int
    num_pulses: int
    error: float
    num_gates: int


def one_qubit_gates(unitary: np.ndarray, qubit: int, calibration: Calibration) -> list[Gate] | None:
    """Return a qubit's own gates that make a 2 × 2 unitary up to a phase, or None if none do."""
    steps = GateSet.of(qubit, calibration).steps(unitary)
    return None if steps is None else [step.instruction() for step in steps]


def pulses_among(steps: Iterable[Step]) -> list[QubitGate]:
    """Return the gates of those steps that are pulses."""
    return [step.source for step in steps if step.source.is_pulse]


@dataclass(frozen=True)
class GateSet:
    """The one-qubit gates that work on one qubit."""

    gates: tuple[QubitGate, ...]

    @classmethod
    def of(cls, qubit: int, calibration: Calibration) -> Self:
        """Return the gates of one of a device's qubits."""
        gates = []
        for gate in calibration.working_gates((qubit,)):
            error = calibration.error(gate.name, (qubit,))
            duration = calibration.duration(gate.name, (qubit,))
            gates.append(QubitGate(gate, error, duration))
        return cls(tuple(gates))

    @property
    def has_free_z(self) -> bool:
        """Whether rotations about Z take no pulse."""
        return not all(gate.is_pulse for gate in self.gates)

    def steps(self, unitary: np.ndarray) -> Sequence[Step] | None:
        """Return the cheapest gates that make a unitary up to a phase, or None if none do."""
        return _cheapest_steps(self, tuple(unitary.ravel().tolist()))


@lru_cache(maxsize=4096)  # the pulses of a wait, and many gates of a job, recur
def _cheapest_steps(gate_set: GateSet, entries: tuple[complex, ...]) -> Sequence[Step] | None:
    """Return `GateSet.steps` for the unitary with these four entries."""
    unitary = np.array(entries, dtype=complex).reshape(2, 2)
    products = [
        [unitary],
        *_with_one_pulse(unitary, gate_set),
        *_with_two_pulses(unitary, gate_set),
    ]
    if not gate_set.has_free_z:
        products += [*_about_two_axes(unitary), *_about_axes_in_the_plane(unitary)]

    options = []
    for factors in products:
        steps: list[Step] = []
        for factor in factors:
            factor_steps = _as_repeated_gate(factor, gate_set)
            if factor_steps is None:
                break
            steps += factor_steps
        else:
            options.append(tuple(steps))
    return min(options, key=_cost, default=None)


def _cost(steps: Sequence[Step]) -> _Cost:
    """Return the cost of some steps."""
    errors = [pulse.error for pulse in pulses_among(steps)]
    return _Cost(
        num_uncalibrated_pulses=errors.count(None),
        num_pulses=len(errors),
        error=math.fsum(error or 0.0 for error in errors),
        num_gates=len(steps),
    )


def _with_one_pulse(unitary: np.ndarray, gate_set: GateSet) -> Iterator[_Factors]:
    """Yield U = Rz · P · Rz for pulses P that tilt Z as far as U does."""
    theta, phi, lam = euler_angles(unitary)
    # An r gate can take the axis that makes the first Z rotation unnecessary.
    pulses = [*_pulses_that_tilt_by(theta, gate_set), r(theta, math.pi / 2 - lam)]
    for pulse in pulses:
        pulse_angles = euler_angles(pulse)
        before = lam - pulse_angles.lam
        after = phi - pulse_angles.phi
        if math.pi - theta < ROUNDING:  # a flip turns Rz(α) before it into Rz(−α) after it
            yield [pulse, rz(after - before)]
        else:
            yield [rz(before), pulse, rz(after)]


def _with_two_pulses(unitary: np.ndarray, gate_set: GateSet) -> Iterator[_Factors]:
    """Yield U = Rz · P · Rz · P · Rz for pulses P that tilt Z by π/2.

    It follows from U = Rz(φ − π/2) Ry(π/2) Rz(π − θ) Ry(π/2) Rz(λ − π/2), up to a phase.
    """
    theta, phi, lam = euler_angles(unitary)
    for pulse in _pulses_that_tilt_by(math.pi / 2, gate_set):
        pulse_angles = euler_angles(pulse)
        before = lam - math.pi / 2 - pulse_angles.lam
        between = math.pi - theta - pulse_angles.phi - pulse_angles.lam
        after = phi - math.pi / 2 - pulse_angles.phi
        yield [rz(before), pulse, rz(between), pulse, rz(after)]


def _pulses_that_tilt_by(theta: float, gate_set: GateSet) -> Iterator[np.ndarray]:
    """Yield matrices of the qubit's gates that tilt Z by θ, whatever the bounds on that angle."""
    for gate, _, _ in gate_set.gates:
        smallest_angles = gate.smallest_angles
        if gate.kind in _TILTING:
            yield gate.matrix((theta, *smallest_angles[1:]))
            yield gate.matrix((-theta, *smallest_angles[1:]))
        elif gate.kind not in VIRTUAL:
            matrix = gate.matrix(smallest_angles)
            if abs(euler_angles(matrix).theta - theta) < ROUNDING:
                yield matrix


def _about_two_axes(unitary: np.ndarray) -> Iterator[_Factors]:
    """Yield U = R_a(φ) R_b(θ) R_a(λ) for a = X or Y and any other axis b, with both signs of θ.

    The products with a = Z are those of `_with_one_pulse`.
    """
    for frame in _FRAMES:
        theta, phi, lam = euler_angles(frame.conj().T @ unitary @ frame)
        for sign, shift in ((1, 0.0), (-1, math.pi)):
            factors = [rz(lam + shift), r(sign * theta, axis=math.pi / 2), rz(phi + shift)]
            yield [frame @ factor @ frame.conj().T for factor in factors]


def _about_axes_in_the_plane(unitary: np.ndarray) -> Iterator[_Factors]:
    """Yield U as a product of r gates: two of any angle, or three that turn by π/2, π and π/2.

    Both use that two flips, about axes that are δ apart, make Rz(2δ).
    """
    theta, phi, lam = euler_angles(unitary)
    first_axis = math.pi / 2 - lam
    yield [r(theta - math.pi, first_axis), r(math.pi, first_axis + (phi + lam) / 2)]
    flip_axis = (phi + theta - lam) / 2
    yield [r(-math.pi / 2, -lam), r(math.pi, flip_axis), r(-math.pi / 2, phi)]


def _as_repeated_gate(unitary: np.ndarray, gate_set: GateSet) -> list[Step] | None:
    """Return the cheapest run of one gate that makes a unitary, or None if there is none."""
    if equal_up_to_phase(unitary, IDENTITY):
        return []
    euler = euler_angles(unitary)
    options = []
    for source in gate_set.gates:
        for angles in _possible_angles(source.gate, euler):
            if equal_up_to_phase(unitary, source.gate.matrix(angles)):
                options.append(_within_bounds(source, angles))
    return min(filter(None, options), key=_cost, default=None)


def _possible_angles(gate: DeviceGate, euler: EulerAngles) -> list[tuple[float, ...]]:
    """Return the angles, modulo 2π, at which a gate could equal a rotation."""
    theta, phi, lam = euler
    if gate.kind in VIRTUAL:
        return [(phi + lam,)]
    if gate.kind in ("rx", "ry"):
        return [(theta,), (-theta,)]
    if gate.kind == "r":
        axis = (phi - lam + math.pi) / 2  # which this gives only modulo π
        return [(theta, axis), (theta, axis + math.pi), (-theta, axis), (-theta, axis + math.pi)]
    if gate.kind in ("u", "u3"):
        return [(theta, phi, lam), (-theta, phi + math.pi, lam + math.pi)]
    if gate.kind == "u2":
        return [(phi, lam)]
    return [gate.smallest_angles]  # it has no angle that can change


def _within_bounds(source: QubitGate, angles: tuple[float, ...]) -> list[Step] | None:
    """Return a gate at equal angles that are allowed, or else a rotation split into equal parts."""
    bounds = source.gate.bounds
    max_repeats = _MAX_REPEATS if source.gate.kind in _ROTATIONS else 1
    for repeats in range(1, max_repeats + 1):
        allowed_angles = []
        for index, angle in enumerate(angles):
            num_parts = repeats if index == 0 else 1
            allowed = within(bounds[index], angle / num_parts, period=TURN / num_parts)
            if allowed is None:
                break
            allowed_angles.append(allowed)
        else:
            return [Step(source, tuple(allowed_angles))] * repeats
    return None
