"""L-BFGS from one start."""

import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import scipy.optimize

from qiskit_dfs.adfs.geometry import retract
from qiskit_dfs.exceptions import DFSError

Objective: TypeAlias = Callable[[np.ndarray, int], tuple[float, np.ndarray]]
"""From an isometry W and its `gauge_dim`, to a value J and a G with dJ = Re tr(G† dW)."""

_FIRST_STEP = 0.3
_LEAST_PROGRESS = 1e-10
_ZERO = 1e-15


class Descent:
    """One start's search, which always holds the best isometry that it has seen.

    Attributes:
        origin: Where the start came from.
        gauge_dim: The gauge dimension.
        start: The first isometry.
        isometry: The best so far.
        value: The objective there.
        history: The objective at the start and after each iteration.
        converged: Whether the search has stopped making progress.
        error: What made it fail, if anything did.
    """

    def __init__(self, origin: str, start: np.ndarray, gauge_dim: int) -> None:
        self.origin, self.gauge_dim = origin, gauge_dim
        self.start = self.isometry = np.ascontiguousarray(start, dtype=complex)
        self.error: str | None = None
        self.value = math.inf
        self.history: list[float] = []
        self.converged = False

    def run(
        self, objective: Objective, max_iterations: int, on_step: Callable[[], object] | None = None
    ) -> None:
        """Continue until convergence, or until `max_iterations` have been made in all."""
        if not self.history:
            self._evaluate(objective, self.start.copy())
            self.history.append(self.value)
        try:
            while not self.converged and len(self.history) <= max_iterations:
                self._run_at_one_scale(objective, max_iterations + 1 - len(self.history), on_step)
        finally:
            if self.value < self.history[-1]:  # found in a line search that did not finish
                self.history.append(self.value)

    def _run_at_one_scale(
        self, objective: Objective, iterations: int, on_step: Callable[[], object] | None
    ) -> None:
        # The solver's stopping rule is absolute below 1, so it sees the objective relative to its
        # value here. If that falls a long way, the caller starts it again.
        origin, before = self.isometry, self.value
        if abs(before) < _ZERO and before >= 0:
            self.converged = True
            return
        scale = abs(before)

        def value_and_gradient(step: np.ndarray) -> tuple[float, np.ndarray]:
            isometry, pull_back = retract(
                origin + _FIRST_STEP * step.view(complex).reshape(origin.shape)
            )
            value, gradient = self._evaluate(objective, isometry)
            return value / scale, (_FIRST_STEP / scale) * pull_back(gradient).ravel().view(float)

        def record(_: np.ndarray) -> None:
            self.history.append(self.value)
            if on_step:
                on_step()

        options = {
            "maxiter": iterations,
            "maxfun": 20 * iterations + 20,
            "ftol": _LEAST_PROGRESS,
            "gtol": 1e-12,
        }
        result = scipy.optimize.minimize(
            value_and_gradient,
            np.zeros(2 * origin.size),
            jac=True,
            method="L-BFGS-B",
            callback=record,
            options=options,
        )
        out_of_iterations = result.status == 1
        self.converged = not out_of_iterations and (
            self.value == before or abs(self.value) > scale / 30
        )

    def _evaluate(self, objective: Objective, isometry: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = objective(isometry, self.gauge_dim)
        if (
            np.shape(gradient) != isometry.shape
            or not np.isfinite(gradient).all()
            or not math.isfinite(value)
        ):
            raise DFSError(
                "The objective must return a finite value, and a gradient shaped like the isometry."
            )
        if value < self.value:
            self.isometry, self.value = isometry, float(value)
        return value, np.asarray(gradient, dtype=complex)
