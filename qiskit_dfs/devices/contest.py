"""From all the places of a chip to a few finished candidates."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from itertools import permutations
from typing import TypeAlias

import numpy as np

from qiskit_dfs.adfs.postselection import Postselection
from qiskit_dfs.devices.chip import Chip, Pattern
from qiskit_dfs.devices.tuning import (
    Candidate,
    finished,
    from_idle_code,
    from_scratch,
    placed,
    without_bystanders,
)
from qiskit_dfs.exceptions import DFSError, warn
from qiskit_dfs.noise.channel import Channel
from qiskit_dfs.utils.resources import tracked

Task: TypeAlias = Callable[[], Candidate]

_TRIES = 3
_MOST_ORDERS = 8
_FINALISTS = 8
_WIDEST_COMPACT = 4  # a wider code's encoder has too many gates to prune
# How many times the leader's cost is too much: before the choice of a place, and after it.
_HOPELESS, _BEATEN = 2.5, 1.4


@dataclass(frozen=True, eq=False)
class Contest:
    """One search's settings. Seeds are drawn here, so that the executor changes no result."""

    chip: Chip
    noise: Channel | None
    postselection: Postselection | None
    executor: Executor | None
    rng: np.random.Generator

    def run(self, trees: dict[Pattern, list[tuple[int, ...]]]) -> list[Candidate]:
        """Tune each pattern at one place, try it at all others, and finish the best; best first."""
        places = {order: trees[tree] for tree in trees for order in self._orders(tree)}
        templates = self._templates(places)
        cutoff = _HOPELESS * min(template.cost for template in templates.values())
        hopeful = [pattern for pattern in templates if templates[pattern].cost <= cutoff]
        screened = [
            self._at_each_place(templates[pattern], places[pattern])
            for pattern in tracked(hopeful, "Placing", "encoder")
        ]
        ranked = _best_first([candidate for each in screened for candidate in each])
        leaders = _best_first([each[0] for each in screened])
        chosen = dict.fromkeys([*ranked[:_FINALISTS], *leaders[:_FINALISTS]])
        tasks: list[Task] = [
            partial(finished, candidate, self._seed())
            for candidate in chosen
            if candidate.cost <= _BEATEN * ranked[0].cost
        ]
        # The codes of the caller's noise may need more gates than a tree has.
        if self.noise and len(self.noise.sites) <= _WIDEST_COMPACT:
            tasks.append(partial(from_idle_code, ranked[0].place, self.postselection, self._seed()))
        results = [each for each in self._results(tasks, "Tuning") if each]
        if self.noise:  # which fixes the width
            return _best_first(results)
        trimmed = (without_bystanders(each, self.chip) for each in results)
        return _best_first([each for each in trimmed if each.encoder.entanglers])

    def _orders(self, tree: Pattern) -> list[Pattern]:
        """Return orders of a tree's gates that differ as circuits.

        The best encoder often entangles the other qubits first, and brings in the state last.
        """
        wires = sorted({wire for pair in tree for wire in pair})
        distinct = {
            tuple(tuple(pair for pair in order if wire in pair) for wire in wires): order
            for order in permutations(tree)
        }
        orders = list(distinct.values())
        return [orders[index] for index in self.rng.permutation(len(orders))[:_MOST_ORDERS]]

    def _templates(self, trees: dict[Pattern, list[tuple[int, ...]]]) -> dict[Pattern, Candidate]:
        """Return each pattern with the best angles found at its likeliest place."""
        patterns = list(trees) * _TRIES
        places = {pattern: self.chip.place(trees[pattern][0], self.noise) for pattern in trees}
        tasks = [
            partial(from_scratch, pattern, places[pattern], self.postselection, self._seed())
            for pattern in patterns
        ]
        templates: dict[Pattern, Candidate] = {}
        for pattern, found in zip(patterns, self._results(tasks, "Trying"), strict=True):
            if found and found.cost <= templates.get(pattern, found).cost:
                templates[pattern] = found
        return templates

    def _at_each_place(
        self, template: Candidate, places: Sequence[tuple[int, ...]]
    ) -> list[Candidate]:
        ansatz = template.encoder.to_ansatz()
        at_each = (self.chip.place(qubits, self.noise) for qubits in places)
        return _best_first(
            [placed(ansatz, place, self.postselection, pulses_each=1) for place in at_each]
        )

    def _seed(self) -> int:
        return int(self.rng.integers(2**63))

    def _results(self, tasks: Sequence[Task], description: str) -> list[Candidate | None]:
        """Return each task's candidate, or None where it failed, so that the others go on."""
        futures = [self.executor.submit(task) for task in tasks] if self.executor else []
        results: list[Candidate | None] = []
        errors = []
        try:
            for result in tracked([f.result for f in futures] or tasks, description, "encoder"):
                try:
                    results.append(result())
                except Exception as error:
                    results.append(None)
                    errors.append(f"{type(error).__name__}: {error}")
        finally:
            for future in futures:
                future.cancel()
        if len(errors) == len(tasks):
            raise DFSError(f"Every candidate failed. Check the executor: {errors[0]}")
        if errors:
            warn(f"{len(errors)} candidate(s) failed, the first with {errors[0]}")
        return results


def _best_first(candidates: list[Candidate]) -> list[Candidate]:
    return sorted(candidates, key=lambda candidate: candidate.cost)
