"""The forms of a one-qubit gate u(θ, φ, λ) that take fewer pulses than a general one.

A form is a set of linear conditions on the angles, such as θ = π/2 or φ + λ = 0. Which forms save
pulses depends on the device. With sx and a free rz, θ = π/2 takes one pulse in place of two. With r
alone, φ + λ = 0 does. The pulses are counted on what `translation` emits.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
from qiskit.circuit.library import UGate

from qiskit_dfs.calibration import VIRTUAL
from qiskit_dfs.translation.one_qubit import GateSet, QubitGate, pulses_among

_GENERIC_ANGLES = np.array([[0.9, 0.5, 1.3], [-2.3, 2.1, 0.7]])
"""Two gates with no special angles. They turn in opposite senses, which bounds may not allow."""


@dataclass(frozen=True, eq=False)
class GateForm:
    """The `u` gates whose angles a = (θ, φ, λ) obey ``conditions @ a = values``, modulo 2π.

    Attributes:
        conditions: A row for each condition, of shape (conditions, 3).
        values: One for each condition.
        num_pulses: How many pulses such a gate takes.
    """

    conditions: np.ndarray
    values: np.ndarray
    num_pulses: int = 0

    @cached_property
    def free_directions(self) -> np.ndarray:
        """The 3 × 3 projector onto the changes of the angles that keep the form."""
        return np.eye(3) - np.linalg.pinv(self.conditions) @ self.conditions

    def nearest(self, angles: np.ndarray) -> np.ndarray:
        """Return the angles of a gate of this form that is near to u(`angles`)."""
        theta, phi, lam = angles
        same_gate = np.array([-theta, phi + np.pi, lam + np.pi])
        options = [self._projected(angles), self._projected(same_gate)]
        return max(options, key=lambda option: overlap(option, angles))

    def _projected(self, angles: np.ndarray) -> np.ndarray:
        """Return the angles after the least change that makes them obey the conditions."""
        excess = self.conditions @ angles - self.values
        least_excess = (excess + np.pi) % (2 * np.pi) - np.pi
        return angles - np.linalg.pinv(self.conditions) @ least_excess


def overlap(first: np.ndarray, second: np.ndarray) -> float:
    """Return |Tr U†V| / 2 for the `u` gates with these angles, which is 1 if they are the same."""
    return abs(np.vdot(UGate(*first).to_matrix(), UGate(*second).to_matrix())) / 2


def _form(*conditions: tuple[Sequence[int], float]) -> GateForm:
    """Return the form with these conditions, each given as its row and its value."""
    rows = np.array([row for row, _ in conditions], dtype=float).reshape(-1, 3)
    return GateForm(rows, values=np.array([value for _, value in conditions], dtype=float))


_THETA = (1, 0, 0)
_PHI = (0, 1, 0)
_LAMBDA = (0, 0, 1)
_PHI_PLUS_LAMBDA = (0, 1, 1)

_ALL_FORMS = [
    _form(),  # any gate
    _form((_THETA, 0)),  # Rz
    _form((_THETA, np.pi / 2)),  # Rz · sx · Rz
    _form((_THETA, np.pi)),  # Rz · x
    _form((_PHI_PLUS_LAMBDA, 0)),  # r
    _form((_LAMBDA, 0)),  # Rz · Ry
    _form((_PHI, 0)),  # Ry · Rz
    _form((_LAMBDA, np.pi / 2)),  # Rz · Rx
    _form((_PHI, -np.pi / 2)),  # Rx · Rz
    _form((_PHI, 0), (_LAMBDA, 0)),  # Ry
    _form((_PHI, -np.pi / 2), (_LAMBDA, np.pi / 2)),  # Rx
    _form((_THETA, 0), (_PHI_PLUS_LAMBDA, 0)),  # no gate
]
"""Each stands after those that contain it."""


def gate_forms(gate_set: GateSet, pulse_error: float) -> list[GateForm]:
    """Return the form of any gate, and then the cheaper forms, with their pulses on some qubit.

    A gate whose error is n times `pulse_error` counts as n pulses. The list is empty if the qubit's
    gates of known error cannot make every rotation.
    """
    # Errors that are rounded to whole pulses are the same on most qubits, so the cache serves.
    return _cached_forms(GateSet(tuple(_in_whole_pulses(gate_set.gates, pulse_error))))


def _in_whole_pulses(gates: Iterable[QubitGate], pulse_error: float) -> Iterable[QubitGate]:
    """Yield the gates of known error, each with its number of pulses in place of that error."""
    for gate in gates:
        if not gate.is_pulse:
            yield QubitGate(gate.gate, error=0, duration=0)
        elif gate.error is not None or gate.gate.kind in VIRTUAL:
            ratio = gate.error / pulse_error if gate.error and pulse_error else 1
            yield QubitGate(gate.gate, error=max(1, round(ratio)), duration=None)


@cache
def _cached_forms(gate_set: GateSet) -> list[GateForm]:
    """Return `gate_forms`, for gates whose errors are their numbers of pulses."""
    forms: list[GateForm] = []
    for form in _ALL_FORMS:
        examples = [form.nearest(angles) for angles in _GENERIC_ANGLES]
        counts = [_num_pulses(angles, gate_set) for angles in examples]
        if None in counts:
            return []
        num_pulses = max(count or 0 for count in counts)
        wider_forms = [wider for wider in forms if _contains(wider, examples[0])]
        if all(num_pulses < wider.num_pulses for wider in wider_forms):
            forms.append(replace(form, num_pulses=num_pulses))
    return forms


def _num_pulses(angles: np.ndarray, gate_set: GateSet) -> int | None:
    """Return the summed errors of the pulses of u(`angles`), or None if it cannot be made."""
    steps = gate_set.steps(UGate(*angles).to_matrix())
    if steps is None:
        return None
    return round(sum(pulse.error or 0 for pulse in pulses_among(steps)))


def _contains(form: GateForm, angles: np.ndarray) -> bool:
    """Return whether u(`angles`) has a form."""
    return bool(np.isclose(overlap(form.nearest(angles), angles), 1))
