"""Choosing where to cut a code's Bratteli diagram, so that few-qubit isometries encode it.

The diagram is a graph with one *level* of edges for each qubit, or *site*. Each edge leads from a
*parent* node to a *child* node, and holds a tensor. The product of the tensors along a path from
the *root* node to the single last node is a logical state. The bond at a node is its *gauge*.
``diagram.edges[level]`` has one row for each edge, with its nodes in columns `PARENT` and `CHILD`.

A *cut* is one node between two levels, and a `Segment(start, paths, bits)` is the paths from one
cut to the next. Each of its `paths` lists the edge taken in each of its `levels`, which begin at
`start`. With 2^b paths it stores b logical qubits, whose numbers are its `bits`. Its *width* is the
number of qubits that its isometry acts on, and the cost in gates grows as 4^width. It is *narrow*
if its width is at most `_MAX_NARROW_WIDTH`, or if it has a single level.

The first few sites, `gauge_sites` in number, carry the gauge from one segment to the next. A
logical qubit can enter only on one of the other sites. `end_gauges` gives the gauge dimensions at a
segment's two cuts. `num_qubits_in(x)` is log₂ x rounded down, and `num_qubits_for(x)` rounded up.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from qiskit_dfs.algebra.mps.bratteli import CHILD, PARENT, CodeDiagram
from qiskit_dfs.algebra.mps.sequential import (
    Path,
    Segment,
    SequentialPlan,
    end_gauges,
    num_gauge_sites,
)
from qiskit_dfs.utils.dimensions import num_qubits_for, num_qubits_in

_MAX_CHEAP_WIDTH = 3
"""Segments up to this width get the lowest logical qubits, so that small subcodes use only them.

A higher limit puts costly segments among them, and a lower one leaves out cheap ones.
"""

_MAX_NARROW_WIDTH = 4
"""The widest segment of the basic plan. Wider ones store more per site, but take far more gates."""

_MAX_WIDE_WIDTH = 9
"""The widest union of segments. Wider ones store a little more, but are too slow to synthesise."""

_NODES_PER_LEVEL = 8
"""How many nodes of a level are tried as cuts. More take longer; fewer may miss the best plan."""

_MAX_QUBITS_FOR_A_LINE = 6
"""Up to this width, a code of bit strings numbers its logical qubits to suit a line. That costs a
few CX if all pairs are coupled, and would cost more on more qubits."""


def plan_isometries(diagram: CodeDiagram) -> SequentialPlan:
    """Return the plan with the most logical qubits in narrow segments, the cheapest first."""
    segments = _best_segments(diagram)
    gauge_sites = num_gauge_sites(diagram, segments)

    cheap = [segment for segment in segments if _width(diagram, segment) <= _MAX_CHEAP_WIDTH]
    costly = [segment for segment in segments if _width(diagram, segment) > _MAX_CHEAP_WIDTH]
    narrow = _assign_logical_qubits(diagram, cheap, gauge_sites, first_qubit=0)
    num_in_cheap = sum(len(segment.bits) for segment in narrow)
    narrow += _assign_logical_qubits(diagram, costly, gauge_sites, first_qubit=num_in_cheap)
    narrow.sort(key=lambda segment: segment.start)

    wide = _wide_segments(diagram, narrow, gauge_sites)
    return SequentialPlan(tuple(narrow), tuple(wide))


def _width(diagram: CodeDiagram, segment: Segment) -> int:
    """Return how many qubits a segment's isometry acts on.

    They are its own sites, and any earlier sites that hold the gauge as it enters or leaves the
    segment. A gauge of dimension g is always held on the first ⌈log₂ g⌉ sites of the register.
    """
    gauge_before, gauge_after = end_gauges(diagram, segment)
    sites_of_gauge_before = num_qubits_for(gauge_before)
    sites_of_gauge_after = num_qubits_for(gauge_after)
    # Near the start of the register, the leaving gauge may reach into the segment's own sites.
    num_earlier_sites = max(sites_of_gauge_before, min(sites_of_gauge_after, segment.start))
    return num_earlier_sites + len(segment.levels)


def _input_levels(segment: Segment, gauge_sites: int) -> range:
    """Return a segment's levels whose sites can take a logical qubit: all but the gauge sites.

    `gauge_sites` is a count: the sites 0 to ``gauge_sites - 1`` carry the gauge.
    """
    return range(max(segment.start, gauge_sites), segment.levels.stop)


def _capacity(segment: Segment, gauge_sites: int) -> int:
    """Return how many logical qubits a segment has both the paths and the input sites for."""
    qubits_in_paths = num_qubits_in(len(segment.paths))
    num_input_sites = len(_input_levels(segment, gauge_sites))
    return min(qubits_in_paths, num_input_sites)


def _segments_into(
    diagram: CodeDiagram, stop: int, node: int, max_levels: int
) -> Iterator[tuple[int, Segment]]:
    """Yield every segment that ends at one node, the shortest first.

    Args:
        diagram: The code's diagram.
        stop: The number of levels before the node.
        node: Its number among the nodes there.
        max_levels: The most levels that a segment may span.

    Yields:
        A node where a segment starts, and the segment with all paths from there to the given node.
    """
    # For each node of the level reached so far, the paths from it to `node`.
    paths_from: dict[int, list[Path]] = {node: [()]}
    first_level = max(stop - max_levels, 0)
    for level in reversed(range(first_level, stop)):
        paths_from = _prepend_level(diagram, level, paths_from)
        for start_node, paths in paths_from.items():
            yield start_node, Segment(level, tuple(paths))


def _prepend_level(
    diagram: CodeDiagram, level: int, paths_from_child: dict[int, list[Path]]
) -> dict[int, list[Path]]:
    """Extend paths backwards by each edge of a level that leads to their start.

    `paths_from_child` maps children of the level to the paths that start there, and the result maps
    parents to the longer paths that start there.
    Among the edges into one child, those from a parent of smaller gauge are taken first.
    """
    edges = diagram.edges[level]

    def parent_gauge_dim(edge: int) -> int:
        isometry = diagram.edge_tensor(level, edge)  # axes (parent's gauge, qubit, child's gauge)
        return isometry.shape[0]

    paths_from_parent: dict[int, list[Path]] = defaultdict(list)
    for child, paths in paths_from_child.items():
        incoming_edges = np.flatnonzero(edges[:, CHILD] == child).tolist()
        for edge in sorted(incoming_edges, key=parent_gauge_dim):
            parent = int(edges[edge, PARENT])
            paths_from_parent[parent] += [(edge, *path) for path in paths]
    return paths_from_parent


class _Route(NamedTuple):
    """A sequence of segments from some node to the end of the diagram, as a linked list.

    Attributes:
        num_logical_qubits: How many logical qubits the segments have enough paths for.
        cost: The sum of 4^width over the segments.
        gauge_dim: The gauge dimension of the node where the route starts.
        segment: The first segment; None for the empty route at the end.
        rest: The route from the end of that segment on; None for the empty route.
    """

    num_logical_qubits: int
    cost: int
    gauge_dim: int
    segment: Segment | None = None
    rest: "_Route | None" = None

    def is_better_than(self, other: "_Route") -> bool:
        """Return whether it stores more logical qubits, or as many at a lower cost."""
        if self.num_logical_qubits != other.num_logical_qubits:
            return self.num_logical_qubits > other.num_logical_qubits
        return self.cost < other.cost


def _best_segments(diagram: CodeDiagram) -> list[Segment]:
    """Return narrow segments that span the diagram, with the most logical qubits at the least cost.

    They are found by dynamic programming, from the last level back.
    """
    # routes[k][node] is the best route found so far from a node that has k levels before it.
    num_levels = len(diagram.edges)
    routes: list[dict[int, _Route]] = [{} for _ in range(num_levels + 1)]
    routes[num_levels][0] = _Route(num_logical_qubits=0, cost=0, gauge_dim=diagram.gauge_dim)

    for stop in range(num_levels, 0, -1):
        paths_into_each_node = diagram.counts[stop]  # how many lead there from the root
        for node in _promising_cuts(routes[stop], paths_into_each_node):
            for start_node, segment in _segments_into(diagram, stop, node, _MAX_NARROW_WIDTH):
                route = _prepend_segment(diagram, segment, routes[stop][node])
                if route is None:
                    continue
                best_so_far = routes[segment.start].get(start_node)
                if best_so_far is None or route.is_better_than(best_so_far):
                    routes[segment.start][start_node] = route

    # Follow the best route from the root.
    segments = []
    remaining = routes[0][0]
    while remaining.segment is not None and remaining.rest is not None:
        segments.append(remaining.segment)
        remaining = remaining.rest
    return segments


def _promising_cuts(routes: dict[int, _Route], path_counts: list[int]) -> list[int]:
    """Return the few nodes of a level to try as cuts: least gauge first, and then most paths.

    Args:
        routes: The route onward from each node that has one.
        path_counts: The number of paths from the root into each node.
    """
    ranked = sorted(routes, key=lambda node: (routes[node].gauge_dim, -path_counts[node]))
    return ranked[:_NODES_PER_LEVEL]


def _prepend_segment(diagram: CodeDiagram, segment: Segment, rest: _Route) -> _Route | None:
    """Return the route that takes `segment` and then `rest`; None if the segment is too wide.

    A segment of a single level is allowed at any width, so that some route always exists.
    """
    width = _width(diagram, segment)
    if width > _MAX_NARROW_WIDTH and len(segment.levels) > 1:
        return None
    num_logical_qubits = rest.num_logical_qubits + num_qubits_in(len(segment.paths))
    cost = rest.cost + 4**width
    gauge_dim, _ = end_gauges(diagram, segment)
    return _Route(num_logical_qubits, cost, gauge_dim, segment, rest)


def _assign_logical_qubits(
    diagram: CodeDiagram, segments: list[Segment], gauge_sites: int, first_qubit: int
) -> list[Segment]:
    """Share out the logical qubits from `first_qubit` up, filling each segment to its capacity.

    A segment's *capacity* b is how many logical qubits it has both the paths and the sites for.

    Returns:
        The segments with their `bits` set, each with just the first 2^b of its paths.
    """
    suits_a_line = diagram.has_product_states and len(diagram.order) <= _MAX_QUBITS_FOR_A_LINE
    if suits_a_line:
        # On a line, an input travels as far as the highest qubit of its segment.
        segments = sorted(segments, key=lambda segment: _highest_qubit(diagram, segment))
    capacities = [_capacity(segment, gauge_sites) for segment in segments]
    unassigned = set(range(first_qubit, first_qubit + sum(capacities)))

    # Logical qubit k enters the encoder on physical qubit k. It need not be moved if it goes to the
    # segment that has that qubit, so make those assignments first, unless a line is to be suited.
    qubit_of_level = diagram.order
    qubits_by_segment = []
    for segment, capacity in zip(segments, capacities, strict=True):
        physical_qubits = [qubit_of_level[level] for level in _input_levels(segment, gauge_sites)]
        available = [qubit for qubit in physical_qubits if qubit in unassigned]
        in_place = [] if suits_a_line else available[:capacity]
        unassigned -= set(in_place)
        qubits_by_segment.append(in_place)

    # Fill the remaining places with the other logical qubits, in ascending order.
    leftover = iter(sorted(unassigned))
    assigned = []
    for segment, capacity, qubits in zip(segments, capacities, qubits_by_segment, strict=True):
        while len(qubits) < capacity:
            qubits.append(next(leftover))
        assigned.append(Segment(segment.start, segment.paths[: 2**capacity], tuple(qubits)))
    return assigned


def _highest_qubit(diagram: CodeDiagram, segment: Segment) -> int:
    """Return the highest of the qubits at a segment's sites."""
    return max(diagram.order[level] for level in segment.levels)


def _wide_segments(diagram: CodeDiagram, narrow: list[Segment], gauge_sites: int) -> list[Segment]:
    """Return disjoint unions of adjacent narrow segments, each of which stores more than its parts.

    A union gains the paths that miss the cuts between its parts. The extra logical qubits are
    numbered after those of all narrow segments.
    """
    next_qubit = sum(len(segment.bits) for segment in narrow)
    unions = []
    candidates: list[Segment] = []  # the narrow segments since the last union
    for segment in narrow:
        candidates.append(segment)
        match = _shortest_gainful_union(diagram, candidates, gauge_sites)
        if match is None:
            continue
        union, parts = match

        # The union keeps its parts' logical qubits as its low bits, and adds new ones above them.
        capacity = _capacity(union, gauge_sites)
        qubits = [qubit for part in parts for qubit in part.bits]
        while len(qubits) < capacity:
            qubits.append(next_qubit)
            next_qubit += 1
        paths = _paths_of_parts_first(diagram, union, parts)
        unions.append(Segment(union.start, paths[: 2**capacity], tuple(qubits)))
        candidates = []
    return unions


def _shortest_gainful_union(
    diagram: CodeDiagram, candidates: list[Segment], gauge_sites: int
) -> tuple[Segment, list[Segment]] | None:
    """Merge as few segments from the end of `candidates` as will make room for more logical qubits.

    The `candidates` are adjacent segments, in order. The union always includes the last one.

    Returns:
        The union, with all paths between its two ends, and the segments that it replaces. The
        result is None if no union of two or more gains anything without being too wide.
    """
    last = candidates[-1]
    stop = last.levels.stop
    last_edge = last.paths[0][-1]  # all the paths of a segment end at the same node
    end_node = int(diagram.edges[stop - 1][last_edge, CHILD])
    # A union must begin where one of the earlier candidates does, in both its level and its node.
    index_by_start = {segment.start: index for index, segment in enumerate(candidates[:-1])}

    for start_node, union in _segments_into(diagram, stop, end_node, _MAX_WIDE_WIDTH):
        if union.start not in index_by_start:
            continue
        first_part = index_by_start[union.start]
        parts = candidates[first_part:]
        if start_node != _start_node(diagram, parts[0]) or _width(diagram, union) > _MAX_WIDE_WIDTH:
            continue
        qubits_in_parts = sum(len(part.bits) for part in parts)
        if _capacity(union, gauge_sites) > qubits_in_parts:
            return union, parts
    return None


def _start_node(diagram: CodeDiagram, segment: Segment) -> int:
    """Return the node at which all the paths of a segment start."""
    first_edge = segment.paths[0][0]
    return diagram.edges[segment.start][first_edge, PARENT]


def _paths_of_parts_first(
    diagram: CodeDiagram, union: Segment, parts: list[Segment]
) -> tuple[Path, ...]:
    """Return the paths of `union`, beginning with those that its `parts` already hold.

    The `parts` are adjacent segments, and `union` has all paths between their two outer cuts. The
    parts hold all choices of one path from each, with the first part varying fastest. So the union
    encodes the same states as its parts, whenever the logical qubits that it adds are 0.
    """
    through_parts: list[Path] = [()]
    for part in parts:
        through_parts = [head + tail for tail in part.paths for head in through_parts]

    already_listed = set(through_parts)
    others = [path for path in union.paths if path not in already_listed]
    # Grouping keeps a reversible circuit for product states short. Other states gain nothing.
    if diagram.has_product_states:  # every gauge has dimension 1
        others = _grouped_by_missed_cuts(diagram, others, parts)
    return tuple(through_parts + others)


def _grouped_by_missed_cuts(
    diagram: CodeDiagram, paths: list[Path], parts: list[Segment]
) -> list[Path]:
    """Sort `paths` across the adjacent segments `parts` by which cuts between the parts they miss.

    A path *misses* a cut if it passes through another node of that level. Paths that miss fewer
    cuts come first, and those that miss the same cuts stay together.
    """
    first_level = parts[0].start
    cuts = [(part.start, _start_node(diagram, part)) for part in reversed(parts)]

    def sort_key(path: Path) -> tuple[int, list[bool]]:
        is_missed = []
        for level, cut_node in cuts:
            edge = path[level - first_level]
            is_missed.append(diagram.edges[level][edge, PARENT] != cut_node)
        return is_missed.count(True), is_missed

    return sorted(paths, key=sort_key)
