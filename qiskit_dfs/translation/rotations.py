"""Rotations of one qubit, equality up to a phase, and angles within bounds."""

import cmath
import math
from typing import NamedTuple

import numpy as np
from qiskit.synthesis import OneQubitEulerDecomposer

from qiskit_dfs.calibration.gates import Bounds

ROUNDING = 1e-11
"""Angles and matrix entries that differ by less are equal. With less, rounding errors would cost
pulses; with more, a translated circuit would differ visibly from the original."""

IDENTITY = np.eye(2, dtype=complex)
TURN = 2 * math.pi

_ZYZ = OneQubitEulerDecomposer("ZYZ")


class EulerAngles(NamedTuple):
    """The angles of U = Rz(φ) Ry(θ) Rz(λ), up to a phase. θ, in [0, π], is how far Z is tilted."""

    theta: float
    phi: float
    lam: float


def euler_angles(unitary: np.ndarray) -> EulerAngles:
    """Return the Euler angles of a 2 × 2 unitary."""
    return EulerAngles(*_ZYZ.angles(unitary))


def rz(angle: float) -> np.ndarray:
    """Return the rotation about Z."""
    phase = cmath.exp(0.5j * angle)
    return np.array([[phase.conjugate(), 0], [0, phase]])


def r(theta: float, axis: float) -> np.ndarray:
    """Return the rotation by θ about X cos(axis) + Y sin(axis)."""
    cosine = math.cos(theta / 2)
    lower_left = -1j * cmath.exp(1j * axis) * math.sin(theta / 2)
    return np.array([[cosine, -lower_left.conjugate()], [lower_left, cosine]])


def phase_between(first: np.ndarray, second: np.ndarray) -> float:
    """Return the α for which `first` is e^(iα) times `second`, if there is one."""
    return cmath.phase(np.vdot(second, first))


def equal_up_to_phase(first: np.ndarray, second: np.ndarray) -> bool:
    """Return whether two unitaries differ by only a phase."""
    phase = np.vdot(second, first) / len(first)
    if abs(phase) < 1 - ROUNDING:  # a quick test, which sees only the square of a difference
        return False
    return bool(np.abs(first - phase * second).max() < ROUNDING)


def within(bounds: Bounds, angle: float, period: float = TURN) -> float | None:
    """Return the smallest allowed angle that equals `angle` modulo `period`, or None if none does.

    An angle that misses a bound by a rounding error is moved onto it.
    """
    smallest_allowed = bounds.nearest(0.0)
    nearest_equal = smallest_allowed + math.remainder(angle - smallest_allowed, period)
    for equal_angle in (nearest_equal, nearest_equal + period, nearest_equal - period):
        allowed = bounds.nearest(equal_angle)
        if abs(allowed - equal_angle) < ROUNDING:
            return allowed
    return None
