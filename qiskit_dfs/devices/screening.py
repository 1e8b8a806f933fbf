"""Successive halving over encoders and their placements, down to a few tuned candidates.

A pattern lists the wires of an encoder's two-qubit gates, and a placement gives each wire a qubit.
The patterns come from trees, in which each gate brings in a new wire, by reordering their gates.
Tuning every pattern on every placement would take too long, so there are four rounds:

1. Each pattern is tuned on its most promising placement. The result is called its template.
2. The good templates are scored, without further tuning, on all their placements. Longer
   encoders of Clifford gates are sought on the same placements.
3. The best of each kind, the finalists, are tuned and pruned, each on its own placement.
4. The best finalists are tuned once more, under errors of calibration.

A `Candidate` is an encoder on a placement. Its *cost* is the infidelity of encoder, wait and
decoder there. To *tune* it is to lower that cost by changing its angles, and to *prune* it is to
drop the gates that do not pay. `survivors` sorts by cost, lowest first. It keeps at most `most`
items, and none that costs over `ratio` times the lowest.

``usable.placement(qubits, noise)`` builds the placement on a tuple of qubits, with all their noise.
Errors of calibration are ZZ rates and detunings that differ from the reported ones.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, permutations
from typing import NamedTuple, TypeAlias

import numpy as np

from qiskit_dfs.adfs.postselection import Postselection
from qiskit_dfs.adfs.successive_halving import describe, report_failures, run_round, survivors
from qiskit_dfs.devices.clifford_search import clifford_proposals
from qiskit_dfs.devices.placement import Placement, UsableQubits
from qiskit_dfs.devices.trees import Pattern, Trees
from qiskit_dfs.devices.tuning import (
    Candidate,
    from_clifford,
    from_idle_code,
    from_random_cliffords,
    fully_tuned,
    made_robust,
    untuned_candidate,
    without_unused_qubits,
)
from qiskit_dfs.encoders.ansatz import Ansatz
from qiskit_dfs.noise.added_noise import CodeNoise
from qiskit_dfs.utils.resources import progress_bar, with_progress

_Task: TypeAlias = Callable[[], Candidate]

_MAX_GATE_ORDERS = 8
"""How many orders of one tree's gates are tried. Each costs a template; with fewer, the best order
is more often missed."""

_STARTS_PER_TEMPLATE = 3
"""More starts cost a descent each; with fewer, a good pattern is lost to a poor local minimum."""

_TEMPLATE_COST_RATIO = 2.5
"""A template is dropped if it costs this many times as much as the best. Higher scores more of them
on every placement; lower drops some that a better placement would have saved."""

_FINALIST_COST_RATIO = 1.4
"""The same limit for finalists. It is tighter, because their placements can no longer improve."""

_MAX_FINALISTS = 8
"""Tuning and pruning are the slowest part, so more finalists cost time. Fewer trust the untuned
scores too far."""

_MAX_CLIFFORD_FINALISTS = 4
"""The same for Clifford encoders, which need fewer, since tuning changes their cost little."""

_PULSE_COUNTS_TUNED = 2
"""How many numbers of decoupling pulses a finalist is tuned for. Each costs a slow descent, but the
best number before tuning need not be the best after it."""

_MAX_IDLE_CODE_WIDTH = 4
"""If the caller's noise has at most this many qubits, the code that would be best with perfect
gates is tuned too. A wider code's encoder has too many gates to prune; a lower limit would miss
codes that no tree can encode."""


class _Finalists(NamedTuple):
    """The untuned candidates that are worth tuning, by where they came from."""

    from_templates: list[Candidate]
    cliffords: list[Candidate]


@dataclass(frozen=True, eq=False)
class Screening:
    """One search's settings. Seeds are drawn here, so that the executor changes no result.

    Attributes:
        usable: The qubits and couplers that work, with their noise.
        noise: The caller's further noise, on the wires of the code.
        postselection: The limit on discarded runs, or None if no run is discarded.
        executor: Runs the tuning of candidates in parallel, if given.
        rng: The source of all random choices.
    """

    usable: UsableQubits
    noise: CodeNoise | None
    postselection: Postselection | None
    executor: Executor | None
    rng: np.random.Generator

    def run(self, trees: Trees) -> list[Candidate]:
        """Return the best few candidates that these trees give, tuned, with the cheapest first.

        `trees` maps the pattern of each tree to its placements, with the most promising first.
        """
        orders = {tree: self._gate_orders(tree) for tree in trees}
        first_placements: dict[Pattern, Placement] = {}
        for tree, choices in trees.items():
            placement = self.usable.placement(choices[0], self.noise)
            first_placements |= dict.fromkeys(orders[tree], placement)
        templates = self._templates(first_placements)
        finalists = self._finalists(trees, orders, templates)
        tuned_finalists = self._tune_finalists(finalists)
        return self._tune_under_uncertainty(tuned_finalists)

    def _gate_orders(self, tree: Pattern) -> list[Pattern]:
        """Return up to `_MAX_GATE_ORDERS` random orders of a tree's gates, all different circuits.

        The tree's own order starts at the wire that holds the state. Others are worth trying, since
        the best encoder often entangles the other wires first, and brings in the state last.
        """
        wires = sorted(set(chain.from_iterable(tree)))
        # Two orders are the same circuit if each wire meets its gates in the same order.
        by_circuit = {}
        for order in permutations(tree):
            gates_by_wire = []
            for wire in wires:
                gates_by_wire.append(tuple(pair for pair in order if wire in pair))
            by_circuit[tuple(gates_by_wire)] = order
        orders = list(by_circuit.values())
        shuffled_indices = self.rng.permutation(len(orders))
        return [orders[index] for index in shuffled_indices[:_MAX_GATE_ORDERS]]

    def _templates(self, placements: dict[Pattern, Placement]) -> dict[Pattern, Candidate]:
        """Return each pattern's template: its encoder, tuned on the placement given for it.

        Each pattern is tuned from a few random starts, and the cheapest outcome is kept. A pattern
        is left out if every one of those tasks raised an error.
        """
        # Each task draws random Clifford circuits of one pattern, and tunes the cheapest of them.
        patterns = list(placements) * _STARTS_PER_TEMPLATE
        tasks = []
        for pattern in patterns:
            placement = placements[pattern]
            seed = self._next_seed()
            tasks.append(
                partial(from_random_cliffords, pattern, placement, self.postselection, seed)
            )

        templates: dict[Pattern, Candidate] = {}
        outcomes = self._run_tasks(tasks, description="Trying")
        for pattern, candidate in zip(patterns, outcomes, strict=True):
            if candidate is None:
                continue
            best_so_far = templates.get(pattern, candidate)
            if candidate.cost <= best_so_far.cost:
                templates[pattern] = candidate
        return templates

    def _finalists(
        self,
        trees: Trees,
        orders: dict[Pattern, list[Pattern]],
        templates: dict[Pattern, Candidate],
    ) -> _Finalists:
        """Score the good templates, and Clifford encoders, on all the placements of their trees.

        `orders` has the patterns of each tree. The finalists from templates start with the few
        cheapest overall. Those may all have the same pattern. So the best few patterns follow, each
        on its own best placement.
        """
        good_patterns = survivors(
            templates, lambda pattern: templates[pattern].cost, ratio=_TEMPLATE_COST_RATIO
        )
        scored = []
        best_of_each_pattern = []
        cliffords = []
        for tree in with_progress(list(trees), description="Placing", unit="tree"):
            placements = [self.usable.placement(qubits, self.noise) for qubits in trees[tree]]
            for pattern in orders[tree]:
                if pattern in good_patterns:
                    candidates = self._best_placements(templates[pattern], placements)
                    scored += candidates
                    best_of_each_pattern.append(candidates[0])
            cliffords += self._best_cliffords(tree, placements)

        with_repeats = _leaders(scored) + _leaders(best_of_each_pattern)
        leading_cliffords = _leaders(cliffords)[:_MAX_CLIFFORD_FINALISTS]
        return _Finalists(list(dict.fromkeys(with_repeats)), leading_cliffords)

    def _best_placements(self, template: Candidate, placements: list[Placement]) -> list[Candidate]:
        """Return the template's circuit, untuned, on its few best placements, cheapest first."""
        ansatz = template.encoder.to_ansatz()  # the same circuit in CZ gates, for any placement
        candidates = (self._before_tuning(ansatz, placement) for placement in placements)
        return survivors(candidates, _cost_of, most=_MAX_FINALISTS)

    def _best_cliffords(self, tree: Pattern, placements: list[Placement]) -> list[Candidate]:
        """Return a few Clifford encoders on a tree, no two of one length on the same qubits."""
        proposals = clifford_proposals(tree, placements, self.postselection)
        candidates = [
            self._before_tuning(proposal.ansatz, proposal.placement) for proposal in proposals
        ]
        distinct: dict[tuple[frozenset[int], int], Candidate] = {}
        for candidate in survivors(candidates, _cost_of):
            qubits_and_length = frozenset(candidate.placement.qubits), len(candidate.encoder.pairs)
            distinct.setdefault(qubits_and_length, candidate)
        return _leaders(list(distinct.values()))

    def _before_tuning(self, ansatz: Ansatz, placement: Placement) -> Candidate:
        """Return a circuit on a placement, with the one pulse per gate that pruning will leave."""
        return untuned_candidate(ansatz, placement, self.postselection, pulses_per_gate=1)

    def _tune_finalists(self, finalists: _Finalists) -> list[Candidate]:
        """Tune and prune the finalists, and return the outcomes with the cheapest first."""
        tasks: list[_Task] = []
        for finalist in finalists.from_templates:
            tasks.append(partial(fully_tuned, finalist, self._next_seed()))
        for finalist in finalists.cliffords:
            tasks.append(partial(from_clifford, finalist, self._next_seed()))
        # A good code for the caller's noise may need more gates than a tree has. So also tune an
        # encoder of the code that would be best with perfect gates.
        num_noise_qubits = len(self.noise.sites) if self.noise else 0
        if self.noise and num_noise_qubits <= _MAX_IDLE_CODE_WIDTH:
            best_placement = finalists.from_templates[0].placement
            seed = self._next_seed()
            tasks.append(partial(from_idle_code, best_placement, self.postselection, seed))
        outcomes = self._run_tasks(tasks, description="Tuning")
        candidates = [candidate for candidate in outcomes if candidate is not None]

        # Pruning may have left qubits unused. Remove them, unless the caller gave noise, since the
        # code must then have as many qubits as that noise. An encoder with no two-qubit gates
        # (`entanglers`) left is a bare qubit, and is dropped.
        if not self.noise:
            narrowed = [without_unused_qubits(candidate, self.usable) for candidate in candidates]
            candidates = [candidate for candidate in narrowed if candidate.encoder.entanglers]
        return survivors(candidates, _cost_of)

    def _tune_under_uncertainty(self, candidates: list[Candidate]) -> list[Candidate]:
        """Tune the best candidates for errors of calibration, with their best decoupling pulses.

        With neither pulses nor ZZ there is nothing to do, and all are returned as they are.
        """
        uncertainty = self.usable.uncertainty
        has_pulses = self.usable.waits.sequence is not None
        has_zz = any(candidate.placement.zz for candidate in candidates)
        if not has_pulses and not has_zz:
            return candidates
        tasks: list[_Task] = []
        for candidate in _leaders(candidates):
            for placement in self._with_best_pulse_counts(candidate):
                # This tunes the candidate on that placement, for its mean cost under those errors.
                tasks.append(partial(made_robust, candidate, placement, uncertainty))
        outcomes = self._run_tasks(tasks, description="Checking")
        robust = [candidate for candidate in outcomes if candidate is not None]
        return survivors(robust, _cost_of)

    def _with_best_pulse_counts(self, candidate: Candidate) -> list[Placement]:
        """Return copies of the candidate's placement that differ in the number of pulses.

        Those are the decoupling pulses of the wait. Only the `_PULSE_COUNTS_TUNED` copies on which
        the candidate's encoder costs least are returned, with the cheapest first.
        """
        # Compare with no limit on the discarded runs. The tuning that follows enforces that limit.
        postselects = candidate.postselection is not None
        postselection = Postselection.of(postselects, min_acceptance=0)

        def cost_at(placement: Placement) -> float:
            """Return the cost of the candidate's encoder, untuned, at another placement."""
            trial = replace(candidate, placement=placement, postselection=postselection)
            return trial.outcome.cost.value

        qubits = candidate.placement.qubits
        options = self.usable.waits.pulse_options(qubits)
        placements = [self.usable.placement(qubits, self.noise, pulses) for pulses in options]
        return survivors(placements, cost_at, most=_PULSE_COUNTS_TUNED)

    def _next_seed(self) -> int:
        """Draw the seed of one task."""
        return int(self.rng.integers(2**63))

    def _run_tasks(self, tasks: Sequence[_Task], description: str) -> list[Candidate | None]:
        """Run the tasks, and return the candidate of each, or None for one that raised an error.

        `description` labels the progress bar. If some tasks fail, warn once. If all fail, raise.
        """
        with progress_bar(description, total=len(tasks), unit="encoder") as bar:
            # `run_round` yields each task's index, with its result or the exception it raised.
            outcome_by_index = dict(run_round(tasks, self.executor, bar))
        candidates: list[Candidate | None] = []
        errors = []
        for index in range(len(tasks)):
            outcome = outcome_by_index[index]
            if isinstance(outcome, Exception):
                errors.append(describe(outcome))  # the exception's type and message
                candidates.append(None)
            else:
                candidates.append(outcome)
        report_failures(errors, total=len(tasks), noun="candidate", remedy="Check the executor")
        return candidates


def _leaders(candidates: list[Candidate]) -> list[Candidate]:
    """Return the few cheapest candidates, best first, without any that are far behind the best."""
    return survivors(candidates, _cost_of, most=_MAX_FINALISTS, ratio=_FINALIST_COST_RATIO)


def _cost_of(candidate: Candidate) -> float:
    """Return the key by which candidates are ranked."""
    return candidate.cost
