"""Starts from small codes on good subsets of the qubits, while the other qubits rest.

A search on few qubits is cheap, and finds its best code far more often than one on many. So the
width grows by one qubit at a time, and the best code so far is always among the next starts.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, combinations, islice

import numpy as np

from qiskit_dfs.adfs.local_search import LocalSearch, Objective, run_with_halving
from qiskit_dfs.adfs.objective import CodeInfidelity
from qiskit_dfs.adfs.postselection import Postselection
from qiskit_dfs.adfs.starts import random_start, symmetry_starts
from qiskit_dfs.algebra.tolerance import VISIBLE
from qiskit_dfs.codes.bare import qubits_needed, quietest_qubits
from qiskit_dfs.noise.channel import Channel
from qiskit_dfs.noise.reduced_channels import (
    is_local,
    most_stable_state,
    padding,
    reduced_with_spectators,
)
from qiskit_dfs.utils.resources import tracked

_CHEAP_WIDTH = 4  # up to here the interpreter sets the cost, and beyond it the size of the space
_MOST_SUBSETS = 70  # all that 8 qubits have of 4
_SUBSET_ITERATIONS = 12
_BEST_SUBSETS = 3
_RANDOM_STARTS = 4


@dataclass(frozen=True, eq=False)
class _Subset:
    """Some qubits, with their search so far, and the leakage that the resting ones add."""

    qubits: tuple[int, ...]
    objective: Objective
    starts: list[LocalSearch]
    offset: float

    @property
    def best(self) -> LocalSearch:
        return min(self.starts, key=lambda start: start.value)

    @property
    def value(self) -> float:
        return self.best.value + self.offset


def rests_in_zero(channel: Channel, error: float) -> bool:
    """Return whether the noise is on qubits, and moves state 0 with a chance below `error`."""
    stays = (sum(abs(matrix[0, 0]) ** 2 for matrix in layer.kraus) for layer in channel.layers)
    return set(channel.sites) == {2} and sum(1 - stay for stay in stays) < error


class SubsetSearch:
    """The search on ever more of the qubits, up to all but one."""

    def __init__(
        self,
        channel: Channel,
        shape: tuple[int, int],
        postselection: Postselection | None,
        rng: np.random.Generator,
    ) -> None:
        self._channel, self._shape = channel, shape
        self._postselection, self._rng = postselection, rng
        rough = channel.first_order()
        self._order = quietest_qubits(rough)
        resting = [
            most_stable_state(rough, qubit) if is_local(channel) else (np.array([1, 0]), 0.0)
            for qubit in range(len(channel.sites))
        ]
        self._states, self._leaks = zip(*resting, strict=True)

    def starts(self, max_iterations: int) -> Iterator[LocalSearch]:
        """Yield, padded to the whole register, each code that beats those on fewer qubits."""
        gauge_dim, logical_dim = self._shape
        leader = None
        for width in range(qubits_needed(gauge_dim * logical_dim), len(self._order)):
            is_cheap = width <= _CHEAP_WIDTH
            choices = tracked(self._choices(width, leader), f"Codes on {width} qubits", "subset")
            tried = sorted((self._tried(each, leader) for each in choices), key=lambda s: s.value)
            finalists = tried[: _BEST_SUBSETS if is_cheap else 1]
            for subset in finalists:
                for _ in range(_RANDOM_STARTS if is_cheap else 1):
                    subset.starts.append(random_start(2**width, *self._shape, self._rng))
                run_with_halving(subset.starts, subset.objective, max_iterations)
            best = min(finalists, key=lambda subset: subset.value)
            if leader is None or best.value < leader.value * (1 - VISIBLE):
                leader = best
                yield self._padded(best, range(len(self._order)))

    def _choices(self, width: int, leader: _Subset | None) -> list[tuple[int, ...]]:
        """Return the subsets to try: first those that hold the best code, and then quiet ones."""
        held = leader.qubits if leader else ()
        others = [qubit for qubit in self._order if qubit not in held]
        larger = ((*held, *more) for more in combinations(others, width - len(held)))
        count = max(1, _MOST_SUBSETS // 6 ** max(0, width - _CHEAP_WIDTH))
        every = islice(chain(larger, combinations(self._order, width)), 2 * count)
        return list(dict.fromkeys(tuple(sorted(qubits)) for qubits in every))[:count]

    def _tried(self, qubits: tuple[int, ...], leader: _Subset | None) -> _Subset:
        small = reduced_with_spectators(self._channel, qubits, self._states)
        objective = CodeInfidelity(small).under(self._postselection)
        gauge_dim, logical_dim = self._shape
        starts = [*symmetry_starts(small.first_order(), [gauge_dim], logical_dim, self._rng)]
        if leader and set(leader.qubits) <= set(qubits):
            starts.append(self._padded(leader, qubits))
        for start in starts:
            start.attempt(objective, _SUBSET_ITERATIONS)
        leaks = sum(leak for qubit, leak in enumerate(self._leaks) if qubit not in qubits)
        return _Subset(qubits, objective, starts, 0.0 if self._postselection else leaks)

    def _padded(self, subset: _Subset, qubits: Sequence[int]) -> LocalSearch:
        kept = [qubits.index(qubit) for qubit in subset.qubits]
        inlet = padding(kept, [self._states[qubit] for qubit in qubits])
        return LocalSearch("padded", inlet @ subset.best.isometry, self._shape[0])
