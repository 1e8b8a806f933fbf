"""Which qubits may share a CX, and how to move states between them."""

import itertools
import numbers
from collections.abc import Iterable, Sequence
from typing import TypeAlias

import numpy as np
from qiskit import QuantumCircuit
from qiskit.transpiler import CouplingMap
from scipy.sparse.csgraph import shortest_path

from qiskit_dfs.exceptions import DFSError

Couplings: TypeAlias = CouplingMap | Iterable[Sequence[int]] | None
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
    return np.isfinite(distances(graph)[0])


def distances(graph: np.ndarray) -> np.ndarray:
    """Return the number of edges between each two qubits, whatever their direction."""
    return shortest_path(np.ascontiguousarray(graph, dtype=float), directed=False)


def undirected_edges(graph: np.ndarray) -> list[tuple[int, int]]:
    """Return each edge of a symmetric adjacency matrix once."""
    return [(a, b) for a, b in np.argwhere(np.triu(graph)).tolist()]


def removable(graph: np.ndarray) -> list[int]:
    """Return the qubits without which the others stay connected."""
    others = ~np.eye(len(graph), dtype=bool)
    return [
        qubit
        for qubit, keep in enumerate(others)
        if np.isfinite(distances(graph[np.ix_(keep, keep)])).all()
    ]


def moving_swaps(wires: list[int], wire: int, end: int, graph: np.ndarray) -> list[tuple[int, int]]:
    """Return swaps that take `wire` to qubit `end`; ``wires[q]`` tracks what qubit q holds."""
    remaining, swaps = distances(graph)[end], []
    while (here := wires.index(wire)) != end:
        step = int(np.flatnonzero(graph[here] & (remaining < remaining[here]))[0])
        swaps.append((here, step))
        wires[here], wires[step] = wires[step], wires[here]
    return swaps


def restoring_swaps(wires: list[int], graph: np.ndarray) -> list[tuple[int, int]]:
    """Return swaps that take each wire back to the qubit of its own number."""
    graph, swaps = graph.copy(), []
    # Farthest from qubit 0 first, so that the unfinished qubits stay connected.
    for qubit in np.argsort(-distances(graph)[0], kind="stable").tolist():
        swaps += moving_swaps(wires, qubit, qubit, graph)
        graph[qubit, :] = graph[:, qubit] = False
    return swaps


def append_swaps(circuit: QuantumCircuit, swaps: Iterable[tuple[int, int]]) -> None:
    """Append each swap as three CX."""
    for first, second in swaps:
        for pair in (first, second), (second, first), (first, second):
            circuit.cx(*pair)
