"""Limited-memory BFGS on complex arrays, one step at a time.

SciPy's took over 4 times as long on 8 qubits, as its own BLAS threads compete with NumPy's.
"""

from collections import deque
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

Function: TypeAlias = Callable[[np.ndarray], tuple[float, np.ndarray]]

_MEMORY = 10
_FIRST_STEP = 0.3
_MOST_TRIALS = 12
_LEAST_SHRINK = 0.05  # a parabola fitted to one far point can ask for almost no step
_LEAST_RELATIVE_GAIN = 1e-11  # a step that promises less changes no digit that is reported
_LEAST_GAIN = 1e-18  # ends an approach to 0, where the relative gain never becomes small

# The usual Wolfe conditions, as fractions of the slope at the start of a step.
_SUFFICIENT_DECREASE = 1e-4
_SUFFICIENT_FLATTENING = 0.9


class LBFGS:
    """A minimisation at `point`. No step depends on the scale of the function."""

    def __init__(self, point: np.ndarray, value: float, gradient: np.ndarray) -> None:
        self.point, self.value, self.gradient = point, value, gradient
        self._pairs: deque[tuple[np.ndarray, np.ndarray, float]] = deque(maxlen=_MEMORY)

    def step(self, function: Function) -> bool:
        """Move to a lower point, or return False if there is nothing left to gain."""
        direction = self._direction()
        slope = _dot(self.gradient, direction)
        if -slope <= _LEAST_RELATIVE_GAIN * abs(self.value) + _LEAST_GAIN:
            return False
        found = self._line_search(function, direction, slope)
        if found is None:
            retry = bool(self._pairs)
            self._pairs.clear()
            return retry and self.step(function)
        move, change = found[0] - self.point, found[2] - self.gradient
        if (curvature := _dot(move, change)) > 0:
            self._pairs.append((move, change, curvature))
        self.point, self.value, self.gradient = found
        return True

    def _direction(self) -> np.ndarray:
        """Return −H⁻¹ times the gradient, for the estimated Hessian H (two-loop recursion)."""
        direction, weights = -self.gradient, []
        if not self._pairs:
            return direction * (_FIRST_STEP / (np.linalg.norm(direction) or 1))
        for move, change, curvature in reversed(self._pairs):
            weights.append(_dot(move, direction) / curvature)
            direction -= weights[-1] * change
        _, change, curvature = self._pairs[-1]
        direction *= curvature / _dot(change, change)
        for move, change, curvature in self._pairs:
            direction += (weights.pop() - _dot(change, direction) / curvature) * move
        return direction

    def _line_search(
        self, function: Function, direction: np.ndarray, slope: float
    ) -> tuple[np.ndarray, float, np.ndarray] | None:
        """Return a point that meets the weak Wolfe conditions, or failing that any lower one."""
        length, found, may_grow = 1.0, None, True
        for _ in range(_MOST_TRIALS):
            point = self.point + length * direction
            value, gradient = function(point)
            if value < self.value + _SUFFICIENT_DECREASE * length * slope:
                found = point, value, gradient
                if not may_grow or _dot(gradient, direction) > _SUFFICIENT_FLATTENING * slope:
                    break
                length *= 3
            elif found:
                break
            else:  # back to the minimum of the parabola through what is known
                excess = max(value - self.value - length * slope, -length * slope)
                length *= max(_LEAST_SHRINK, -length * slope / (2 * excess))
                may_grow = False
        return found


def _dot(first: np.ndarray, second: np.ndarray) -> float:
    return float(np.vdot(first, second).real)
