"""The coupling graph, as an adjacency matrix: reading it, paths in it, and swaps along it."""

import itertools
import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import TypeAlias

import numpy as np
import rustworkx as rx
from qiskit import QuantumCircuit
from qiskit.transpiler import CouplingMap

from qiskit_dfs.exceptions import DFSError

CouplerErrors: TypeAlias = Mapping[tuple[int, int], float | None]
"""The error of a CX on each (control, target) pair, or None where it is unknown."""

Couplings: TypeAlias = CouplingMap | Iterable[Sequence[int]] | CouplerErrors | None
"""The (control, target) pairs on which a CX may act, or None for all of them."""


def adjacency(coupling_map: Couplings, num_qubits: int) -> np.ndarray:
    """Return the matrix that is true at [control, target] where a CX is allowed."""
    if coupling_map is None:
        return ~np.eye(num_qubits, dtype=bool)
    edges, qubits = _read(coupling_map)
    if not qubits <= set(range(num_qubits)):
        raise DFSError(
            f"The coupling map has qubits {sorted(qubits)}, but the code has 0..{num_qubits - 1}. "
            "Pick the code's qubits with CouplingMap.reduce."
        )
    allowed = graph_of(edges, num_qubits)
    cut_off = np.flatnonzero(~reachable(allowed))
    if cut_off.size:
        raise DFSError(
            f"The coupling map does not connect qubit 0 to qubits {cut_off.tolist()}. "
            f"Give a connected map on all {num_qubits} qubits of the code."
        )
    return allowed


def _read(
    coupling_map: CouplingMap | Iterable[Sequence[int]],
) -> tuple[list[tuple[int, int]], set[int]]:
    """Return a map's edges and qubits."""
    message = (
        "The coupling map must be a CouplingMap or a list of (control, target) pairs of "
        f"different qubits, not {coupling_map!r}."
    )
    try:
        edges = [(control, target) for control, target in coupling_map]
    except (TypeError, ValueError):
        raise DFSError(message) from None
    ends = list(itertools.chain(*edges, getattr(coupling_map, "physical_qubits", ())))
    if not all(isinstance(q, numbers.Integral) for q in ends) or any(a == b for a, b in edges):
        raise DFSError(message)
    return [(int(a), int(b)) for a, b in edges], {int(q) for q in ends}


def graph_of(edges: Iterable[Sequence[int]], num_qubits: int) -> np.ndarray:
    """Return the matrix that is true at each edge, in the direction given."""
    graph = np.zeros((num_qubits, num_qubits), dtype=bool)
    for first, second in edges:
        graph[first, second] = True
    return graph


def reachable(graph: np.ndarray) -> np.ndarray:
    """Return for each qubit whether edges of either direction join it to qubit 0."""
    return np.isin(range(len(graph)), list(shortest_paths(graph, 0)))


def shortest_paths(graph: np.ndarray, start: int) -> dict[int, list[int]]:
    """Return a shortest path from `start` to each qubit that edges of either direction reach."""
    paths = rx.dijkstra_shortest_paths(_undirected(graph), start)
    return {start: [start]} | {end: list(path) for end, path in paths.items()}


def undirected_edges(graph: np.ndarray) -> list[tuple[int, int]]:
    """Return each edge of a symmetric adjacency matrix once."""
    return [(a, b) for a, b in np.argwhere(np.triu(graph)).tolist()]


def removable(graph: np.ndarray) -> list[int]:
    """Return the qubits without which the others stay connected."""
    return sorted(set(range(len(graph))) - rx.articulation_points(_undirected(graph)))


def permuting_swaps(graph: np.ndarray, destinations: Iterable[int]) -> list[tuple[int, int]]:
    """Return swaps along edges that take the state of each qubit q to ``destinations[q]``."""
    return list(rx.graph_token_swapper(_undirected(graph), dict(enumerate(destinations)), seed=0))


def routed_moves(graph: np.ndarray, destinations: dict[int, int]) -> QuantumCircuit:
    """Return CX gates along edges that take some qubits to their destinations; the rest are 0."""
    circuit, held = QuantumCircuit(len(graph)), set(destinations)
    for pair in rx.graph_token_swapper(_undirected(graph), destinations, seed=0):
        if held.issuperset(pair):
            append_swaps(circuit, [pair])
        elif held.intersection(pair):
            source, end = pair if pair[0] in held else pair[::-1]
            circuit.cx([source, end], [end, source])
            held ^= {source, end}
    return circuit


def append_swaps(circuit: QuantumCircuit, swaps: Iterable[tuple[int, int]]) -> None:
    """Append each swap as three CX."""
    for first, second in swaps:
        for pair in (first, second), (second, first), (first, second):
            circuit.cx(*pair)


def _undirected(graph: np.ndarray) -> rx.PyGraph:
    return rx.PyGraph.from_adjacency_matrix((graph | graph.T).astype(float))
