"""The search from one start."""

import copy
import math
from collections.abc import Callable
from concurrent.futures import Executor
from functools import partial
from typing import TypeAlias

import numpy as np

from qiskit_dfs.adfs.davidson import WorkingSpace
from qiskit_dfs.adfs.geometry import retract
from qiskit_dfs.adfs.lbfgs import LBFGS
from qiskit_dfs.adfs.objective import CodeInfidelity
from qiskit_dfs.adfs.successive_halving import describe, run_round, survivors
from qiskit_dfs.algebra.linalg import dagger
from qiskit_dfs.exceptions import DFSError
from qiskit_dfs.utils.resources import progress_bar

Objective: TypeAlias = Callable[[np.ndarray, int], tuple[float, np.ndarray]]
"""From an isometry W and its `gauge_dim`, to a value J and a G with dJ = Re tr(G† dW)."""

_ROUNDS = ((20, 8), (60, 4), (200, 2))
"""The successive halving: after this many iterations, only this many searches go on."""

_WORST_RATIO = 3.0
"""A search also stops there if its objective is more than this many times the lowest."""

_SETTLING_ITERATIONS = 2
_SEARCHING_ITERATIONS = 20
_MOST_EXTENSIONS = 30
_INNER_ITERATIONS = 100
_LEAST_RELATIVE_GAIN = 1e-8  # below this, a larger working space is not worth building


class LocalSearch:
    """One start's search, which can be paused and always holds the best isometry so far.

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
            elif space := self._working_space(objective):
                self._solver = None
                self._run_within(space, objective, max_iterations)
            elif self._solver.step(function):
                self._record(retract(self._solver.point)[0], self._solver.value)
            else:
                self.converged, self._solver = True, None
            if on_step:
                on_step()

    def _working_space(self, objective: Objective) -> WorkingSpace | None:
        blind = self.origin in ("random", "bare")  # these must first find their basin
        wait = _SEARCHING_ITERATIONS if blind else _SETTLING_ITERATIONS
        if len(self.history) - 1 == wait and isinstance(objective, CodeInfidelity):
            return objective.working_space(self.isometry, self.gauge_dim)
        return None

    def _run_within(self, space: WorkingSpace, objective: Objective, max_iterations: int) -> None:
        """Count each minimisation within the growing space as one iteration."""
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
        sound = (index for index in running if not searches[index].error)
        best = survivors(sound, lambda index: searches[index].value, most, _WORST_RATIO)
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
