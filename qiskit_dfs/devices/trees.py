"""The shapes of encoder that a search tries, and the qubits on which it tries each.

Each shape is a tree: wire 0 holds the state, and every two-qubit gate joins one new wire to an
earlier one. A placement of a tree gives each wire a qubit, so that each gate has a coupler.

Of `UsableQubits`, this file reads two tables. ``misreadings`` has an entry for every qubit that
works, and ``links[a][b]`` is the two-qubit gate of least `error` between a and b.
A qubit's *idle error* is the infidelity that relaxation gives it over the wait.
"""

import heapq
from collections import defaultdict
from collections.abc import Collection, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from qiskit_dfs.calibration import Qubits
from qiskit_dfs.devices.placement import MAX_PLACEMENTS, UsableQubits

Pattern: TypeAlias = tuple[tuple[int, int], ...]
"""The wires of each two-qubit gate of an encoder, in order."""

Trees: TypeAlias = dict[Pattern, list[Qubits]]
"""The pattern of each tree, and its placements with the most promising first."""

_MAX_TREES_PER_WIDTH = 14
"""Each tree is tuned several times, so more cost time, and fewer may miss the best. Five wires have
just this many trees, so only wider trees are dropped."""

_MAX_TREES_ON_FIXED_QUBITS = 16
"""The same limit when each wire's qubit is given. Four fully coupled qubits have this many."""


class _RankedPlacement(NamedTuple):
    """The qubit of each wire, and a rough estimate of a code's error there, by which they sort."""

    estimate: float
    qubits: Qubits


def encoder_trees(
    usable: UsableQubits,
    pool: Qubits,
    max_width: int,
    noise_width: int | None,
    fixed_qubits: Qubits | None,
    avoided: Collection[int],
) -> Trees:
    """Return the trees to try, and their placements.

    Args:
        usable: The qubits and couplers that work.
        pool: The qubits to choose from.
        max_width: The most wires of a tree, unless there is noise.
        noise_width: The width of the caller's noise, if any, which every tree must then have.
        fixed_qubits: The qubit of each wire of that noise, if the caller has fixed them.
        avoided: Qubits that no placement may use.
    """
    if noise_width is None:
        return _without_renumberings(_grow_trees(usable, pool, max_width, avoided))
    roots = fixed_qubits[:1] if fixed_qubits else pool
    trees = _grow_trees(usable, roots, noise_width, avoided)
    num_gates = noise_width - 1
    full_trees = {pattern: trees[pattern] for pattern in trees if len(pattern) == num_gates}
    if fixed_qubits:
        return _renumbered_trees(full_trees, fixed_qubits)
    return full_trees


def _grow_trees(
    usable: UsableQubits, roots: Sequence[int], max_width: int, avoided: Collection[int]
) -> Trees:
    """Return trees of 2 to `max_width` wires, whose wire 0 is on one of the qubits `roots`.

    They are grown one wire at a time. At each width only the trees and the placements with the
    lowest estimates of the error are kept. No placement has a qubit that is `avoided`.
    """
    working_qubits = usable.misreadings.keys()
    idle_superoperator = usable.waits.idle_superoperator
    idle_errors = {qubit: _infidelity(idle_superoperator(qubit)) for qubit in working_qubits}
    single_qubits = []
    for root in roots:
        if root in usable.links and root not in avoided:
            # A code detects one idle error, so such errors count only in pairs.
            estimate = _readout_error(usable, root) + idle_errors[root] ** 2
            single_qubits.append(_RankedPlacement(estimate, (root,)))

    trees: Trees = {}
    widest: dict[Pattern, list[_RankedPlacement]] = {(): single_qubits}
    for new_wire in range(1, max_width):
        grown = _with_one_more_wire(widest, new_wire, usable, idle_errors, avoided)

        # Keep the trees whose lowest estimates are lowest, and the best placements of each tree.
        kept = heapq.nsmallest(_MAX_TREES_PER_WIDTH, grown, key=lambda pattern: min(grown[pattern]))
        widest = {pattern: heapq.nsmallest(MAX_PLACEMENTS, grown[pattern]) for pattern in kept}
        for pattern, placements in widest.items():
            trees[pattern] = [placement.qubits for placement in placements]
    return trees


def _with_one_more_wire(
    trees: dict[Pattern, list[_RankedPlacement]],
    new_wire: int,
    usable: UsableQubits,
    idle_errors: dict[int, float],
    avoided: Collection[int],
) -> dict[Pattern, list[_RankedPlacement]]:
    """Return the trees that join `new_wire` to one of `trees`, each with all its placements.

    A gate is a pair (parent, new wire). So that each tree occurs once, wires are numbered breadth
    first: a gate's parent is never lower than that of the gate before it. For example, the pattern
    ((0, 1),) grows into ((0, 1), (0, 2)) and ((0, 1), (1, 2)). Trees that fit nowhere are left out.
    """
    grown = defaultdict(list)
    for pattern, placements in trees.items():
        last_parent = pattern[-1][0] if pattern else 0
        for parent in range(last_parent, new_wire):
            longer_pattern = (*pattern, (parent, new_wire))
            for placement in placements:
                for wider in _extensions(placement, parent, usable, idle_errors, avoided):
                    grown[longer_pattern].append(wider)
    return grown


def _extensions(
    placement: _RankedPlacement,
    parent: int,
    usable: UsableQubits,
    idle_errors: dict[int, float],
    avoided: Collection[int],
) -> list[_RankedPlacement]:
    """Return the placement with one more qubit, for each free neighbour of the wire `parent`.

    A code misses some errors of the new gate, and idle errors that come in pairs. So the estimate
    grows by the gate's error, and by the new qubit's idle error times the sum of the others'.
    """
    qubits = placement.qubits
    other_idle_errors = sum(idle_errors[qubit] for qubit in qubits)
    extensions = []
    gate_to_neighbour = usable.links.get(qubits[parent], {})
    for neighbour, gate in gate_to_neighbour.items():
        if neighbour in qubits or neighbour in avoided:
            continue
        added_error = gate.error + idle_errors[neighbour] * other_idle_errors
        extensions.append(_RankedPlacement(placement.estimate + added_error, (*qubits, neighbour)))
    return extensions


def _without_renumberings(trees: Trees) -> Trees:
    """Keep only one of the placements that have the same couplers, and the state on the same qubit.

    They differ only in how the other wires are numbered, which matters only to the caller's noise.
    """
    seen = set()
    distinct = defaultdict(list)
    for pattern, placements in trees.items():
        for qubits in placements:
            # Each gate leads away from the state, so these pairs also tell which qubit holds it.
            couplers = frozenset((qubits[parent], qubits[child]) for parent, child in pattern)
            if couplers not in seen:
                seen.add(couplers)
                distinct[pattern].append(qubits)
    return dict(distinct)


def _renumbered_trees(trees: Trees, fixed_qubits: Qubits) -> Trees:
    """Return each placement of each tree as a tree of its own, whose wire i is ``fixed_qubits[i]``.

    Every placement in `trees` must be a permutation of `fixed_qubits`. Qubits that are all coupled
    have very many trees, so only a few are kept: each tree's best placement, then its second best,
    and so on.

    For example, with `fixed_qubits` (5, 7), the pattern ((0, 1),) placed on (7, 5) becomes the
    pattern ((1, 0),) placed on (5, 7).
    """
    ranked = []
    for pattern, placements in trees.items():
        for rank, qubits in enumerate(placements):
            new_wires = [fixed_qubits.index(qubit) for qubit in qubits]
            renumbered = tuple((new_wires[a], new_wires[b]) for a, b in pattern)
            ranked.append((rank, renumbered))
    ranked.sort()
    # Patterns that differ only in the order of their gates are the same tree.
    # Each keeps the place of its first occurrence in the ranking.
    by_gates = {frozenset(pattern): pattern for _, pattern in ranked}
    kept = list(by_gates.values())[:_MAX_TREES_ON_FIXED_QUBITS]
    return {pattern: [fixed_qubits] for pattern in kept}


def _readout_error(usable: UsableQubits, qubit: int) -> float:
    """Return the infidelity that a qubit's best readout gives to a perfectly stored state."""
    perfect_memory = np.eye(4)
    weights = [readout.weights(postselect=False) for readout in usable.readouts((qubit,))]
    return 1 - max(each.fidelity(perfect_memory) for each in weights)


def _infidelity(superoperator: np.ndarray) -> float:
    """Return 1 − Tr S / 4, the entanglement infidelity of a one-qubit superoperator S."""
    return float(1 - superoperator.trace().real / 4)
