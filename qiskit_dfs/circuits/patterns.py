"""Search for a short CZ pattern that fits a code."""

import math
from collections.abc import Callable, Iterable

import numpy as np

from qiskit_dfs.circuits.ansatz import Ansatz, random_gates
from qiskit_dfs.circuits.connectivity import undirected_edges
from qiskit_dfs.circuits.fitting import Fit, fit, step_work

_TRIAL_STEPS = 60
_FULL_STEPS = 400
_MAX_DIM = 2**7


class PatternSearch:
    """Searches on one code, each limited to an amount of `work` as `step_work` counts it.

    Args:
        code: The isometry, of shape (d, n, m).
        graph: The symmetric adjacency matrix of the qubits.
        goal: The loss at which a circuit counts as an encoder.
        rng: The source of patterns and starting points.
        on_fit: Called after each fit.
    """

    def __init__(
        self,
        code: np.ndarray,
        graph: np.ndarray,
        goal: float,
        rng: np.random.Generator,
        on_fit: Callable[[], object],
    ) -> None:
        self._code, self._goal, self._rng, self._on_fit = code, goal, rng, on_fit
        self._width = len(graph)
        self._edges = np.array(undirected_edges(graph), dtype=int).reshape(-1, 2)
        self._work = 0.0

    def saturate(self, limit: int, work: float) -> Ansatz | None:
        """Fit a pattern shorter than `limit` with enough angles for any code of this shape."""
        dim, gauge_dim, logical_dim = self._code.shape
        columns = gauge_dim * logical_dim
        freedom = 2 * dim * columns - columns**2 - gauge_dim**2
        length = max(0, math.ceil(1.02 * (freedom - 3 * self._width) / 4))
        self._work = work
        while length < limit and self._affords(length, _TRIAL_STEPS):
            pairs = np.resize(self._rng.permutation(self._edges), (length, 2))
            result = self._fit(self._random(pairs), _FULL_STEPS, min_gain=0.02)
            if result.loss <= self._goal:
                return result.ansatz
            length += 1 + length // 20
        return None

    def grow(self, limit: int, work: float) -> Ansatz | None:
        """Add the best of a few random CZ at a time, for an encoder shorter than `limit`."""
        self._work = work
        best = None
        for _ in range(RESTARTS):
            if limit == 0 or not self._affords(0, _TRIAL_STEPS):
                break
            current = self._fit(self._random(self._edges[:0]))
            while current.loss > self._goal and len(current.ansatz) + 1 < limit:
                trial = self._best(self._insert(current.ansatz) for _ in range(TRIES))
                if trial is None:
                    return best
                current = trial
            if current.loss <= self._goal:
                best, limit = current.ansatz, len(current.ansatz)
        return best

    def prune(self, ansatz: Ansatz, work: float) -> Ansatz:
        """Remove CZ gates from an encoder, moving others to make up for them where needed."""
        self._work = work
        while len(ansatz):
            order = self._rng.permutation(len(ansatz))[:REMOVALS]
            current = self._best(map(ansatz.without, order))
            for _ in range(MOVES * (len(ansatz) - 1)):
                if current is None or current.loss <= self._goal:
                    break
                position = int(self._rng.integers(len(current.ansatz)))
                trial = self._best([self._insert(current.ansatz.without(position))])
                if trial is None or trial.loss < SLACK * current.loss:
                    current = trial
            if current is None or current.loss > self._goal:
                break
            ansatz = current.ansatz
        return ansatz

    def polish(self, ansatz: Ansatz, work: float) -> Ansatz:
        """Refit an encoder as closely as rounding allows, if that is affordable."""
        self._work = work
        if not self._affords(len(ansatz), 3):
            return ansatz
        steps = min(_TRIAL_STEPS, int(work / self._step_work(len(ansatz))))
        return fit(ansatz, self._code, goal=1e-28, max_steps=steps).ansatz

    def _best(self, starts: Iterable[Ansatz]) -> Fit | None:
        """Fit each start until one reaches the goal, or return None if no work is left."""
        best = None
        for start in starts:
            if not self._affords(len(start), _TRIAL_STEPS // 4):
                break
            result = self._fit(start)
            if best is None or result.loss < best.loss:
                best = result
            if best.loss <= self._goal:
                break
        return best

    def _fit(self, start: Ansatz, max_steps: int = _TRIAL_STEPS, min_gain: float = 0.15) -> Fit:
        work = self._step_work(len(start))
        max_steps = min(max_steps, int(self._work / work))
        result = fit(start, self._code, goal=self._goal, max_steps=max_steps, min_gain=min_gain)
        self._work -= (result.steps + 1) * work
        self._on_fit()
        return result

    def _random(self, pairs: np.ndarray) -> Ansatz:
        return Ansatz(pairs, random_gates(self._width + pairs.size, self._rng))

    def _insert(self, ansatz: Ansatz) -> Ansatz:
        position = int(self._rng.integers(len(ansatz) + 1))
        return ansatz.with_cz(position, self._rng.choice(self._edges), random_gates(2, self._rng))

    def _step_work(self, length: int) -> float:
        return step_work(length, len(self._code), self._code[0].size)

    def _affords(self, length: int, steps: int) -> bool:
        return len(self._code) <= _MAX_DIM and steps * self._step_work(length) <= self._work


RESTARTS, TRIES, REMOVALS, MOVES, SLACK = 4, 6, 12, 8, 1.1
