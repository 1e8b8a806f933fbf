"""Minimising an objective over isometries, from one start or from many.

The isometry W is the polar factor of an unconstrained matrix X, so plain L-BFGS can vary it.
"""

import copy
import math
from collections.abc import Callable
from concurrent.futures import Executor
from functools import partial

import numpy as np

from qiskit_dfs.adfs.davidson import DavidsonSpace
from qiskit_dfs.adfs.lbfgs import LBFGS
from qiskit_dfs.adfs.objective import CodeInfidelity, Objective
from qiskit_dfs.adfs.successive_halving import describe, run_round, survivors
from qiskit_dfs.algebra.linalg import dagger
from qiskit_dfs.exceptions import DFSError
from qiskit_dfs.utils.resources import progress_bar

_ROUNDS = ((20, 8), (60, 4), (200, 2))
"""The successive halving: after this many iterations, only this many searches go on."""

_WORST_RATIO = 3.0
"""A search also stops there if its objective is more than this many times the lowest."""

# The iterations before a Davidson space is built. A poor start must first find its basin.
_DAVIDSON_DELAY, _POOR_START_DELAY = 2, 20
_MOST_EXTENSIONS = 30
_INNER_ITERATIONS = 100
_LEAST_RELATIVE_GAIN = 1e-8  # below this, a larger Davidson space is not worth building
_LEAST_SQUARE = 1e-16  # beside the largest: rounding can leave an eigenvalue of X†X at or below 0


def retract(matrix: np.ndarray) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
    """Return the isometry W = X (X†X)^(-1/2), and the map from a gradient in W to that in X."""
    squares, basis = np.linalg.eigh(dagger(matrix) @ matrix)
    lengths = np.sqrt(np.maximum(squares, _LEAST_SQUARE * squares[-1]))
    left = matrix @ (basis / lengths)

    def pull_back(gradient: np.ndarray) -> np.ndarray:
        turned = gradient @ basis
        inside = dagger(left) @ turned
        rotation = (inside - dagger(inside)) / (lengths[:, None] + lengths)
        return (turned / lengths + left @ (rotation - inside / lengths)) @ dagger(basis)

    return left @ dagger(basis), pull_back


class LocalSearch:
    """The minimisation from one start. It can be paused, and holds the best isometry so far.

    Attributes:
        origin: Where the start came from.
        gauge_dim: The gauge dimension.
        start: The first isometry.
        isometry: The best so far.
        history: The objective at the start and after each iteration.
        converged: Whether the search has stopped making progress.
        error: What made it fail, if anything did.
    """

    def __init__(self, origin: str, start: np.ndarray, gauge_dim: int) -> None:
        self.origin, self.gauge_dim = origin, gauge_dim
        self.start = self.isometry = np.array(start, dtype=complex)
        self.history: list[float] = []
        self.converged = False
        self.error: str | None = None
        self._solver: LBFGS | None = None

    @property
    def value(self) -> float:
        """The objective at `isometry`; infinite before it is known."""
        return self.history[-1] if self.history else math.inf

    def attempt(
        self, objective: Objective, max_iterations: int, on_step: Callable[[], object] | None = None
    ) -> "LocalSearch":
        """Like `run`, but keep an exception in `error`, and return this search."""
        try:
            self.run(objective, max_iterations, on_step)
        except Exception as error:
            self.error = describe(error)
        return self

    def run(
        self, objective: Objective, max_iterations: int, on_step: Callable[[], object] | None = None
    ) -> None:
        """Continue until convergence, or until `max_iterations` have been made in all."""
        function = partial(self._through_retraction, objective)
        while not self.converged and len(self.history) <= max_iterations:
            if self._solver is None:
                self._solver = LBFGS(self.isometry, *function(self.isometry))
                self.history = self.history or [self._solver.value]
            elif space := self._davidson_space(objective):
                self._solver = None
                self._run_within(space, objective, max_iterations)
            elif self._solver.step(function):
                self._record(retract(self._solver.point)[0], self._solver.value)
            else:
                self.converged, self._solver = True, None
            if on_step:
                on_step()

    def _davidson_space(self, objective: Objective) -> DavidsonSpace | None:
        delay = _POOR_START_DELAY if self.origin in ("random", "bare") else _DAVIDSON_DELAY
        if len(self.history) - 1 == delay and isinstance(objective, CodeInfidelity):
            return DavidsonSpace.if_faster(objective.infidelity, self.isometry, self.gauge_dim)
        return None

    def _run_within(self, space: DavidsonSpace, objective: Objective, max_iterations: int) -> None:
        """Extend the space by the gradient and minimise in it, which counts as one iteration."""
        for _ in range(min(_MOST_EXTENSIONS, max_iterations + 1 - len(self.history))):
            space.extend(objective(self.isometry, self.gauge_dim)[1])
            inner = LocalSearch(self.origin, dagger(space.basis) @ self.isometry, self.gauge_dim)
            inner.run(space, _INNER_ITERATIONS)
            before = self.value
            self._record(space.basis @ inner.isometry, min(inner.value, before))
            if inner.converged and before - self.value <= _LEAST_RELATIVE_GAIN * before:
                self.converged = True
                return

    def _record(self, isometry: np.ndarray, value: float) -> None:
        self.isometry = isometry
        self.history.append(value)

    def _through_retraction(
        self, objective: Objective, point: np.ndarray
    ) -> tuple[float, np.ndarray]:
        isometry, pull_back = retract(point)
        value, gradient = objective(isometry, self.gauge_dim)
        if np.shape(gradient) != point.shape or not np.isfinite(value + np.sum(gradient)):
            raise DFSError(
                "The objective must return a finite value, and a gradient shaped like the isometry."
            )
        return float(value), pull_back(np.asarray(gradient))


def run_with_halving(
    searches: list[LocalSearch],
    objective: Objective,
    max_iterations: int,
    executor: Executor | None = None,
) -> None:
    """Advance the searches in place, in rounds after each of which the worst are stopped.

    Those from the caller's own `initial` are never stopped.
    """
    running = list(range(len(searches)))
    given = [index for index in running if searches[index].origin == "initial"]
    for iterations, most in _ROUNDS:
        if iterations >= max_iterations or running == given:
            break
        _advance(searches, running, objective, iterations, executor)
        alive = (index for index in running if not searches[index].error)
        best = survivors(alive, lambda index: searches[index].value, most, _WORST_RATIO)
        running = given + [index for index in best if index not in given]
    _advance(searches, running, objective, max_iterations, executor)


def _advance(
    searches: list[LocalSearch],
    running: list[int],
    objective: Objective,
    iterations: int,
    executor: Executor | None,
) -> None:
    running = [i for i in running if not (searches[i].converged or searches[i].error)]
    with progress_bar("Searching", len(running), "start") as bar:
        # A thread gets a copy, so that it cannot change a result that Ctrl-C has returned.
        tasks = [
            partial(copy.deepcopy(searches[index]).attempt, objective, iterations)
            if executor
            else partial(searches[index].attempt, objective, iterations, lambda: bar.update(0))
            for index in running
        ]
        for position, outcome in run_round(tasks, executor, bar):
            if isinstance(outcome, Exception):
                searches[running[position]].error = describe(outcome)
            else:
                searches[running[position]] = outcome
