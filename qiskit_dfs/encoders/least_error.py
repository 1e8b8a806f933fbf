"""The choice among compact encoders by the errors of the couplers that they use."""

import numbers
from collections.abc import Callable, Iterator, Mapping

import numpy as np
from qiskit import QuantumCircuit
from scipy.sparse.csgraph import minimum_spanning_tree, shortest_path

from qiskit_dfs.encoders.ansatz import Ansatz
from qiskit_dfs.encoders.compact.cz_patterns import MAX_FITTED_DIM
from qiskit_dfs.encoders.compact.encoder import cheaper_encoder
from qiskit_dfs.encoders.connectivity import Couplings
from qiskit_dfs.exceptions import DFSError

_RESOLUTION = 10**6  # costs are whole numbers up to this, so that equal sums compare as equal


def coupler_costs(coupling_map: Couplings, num_qubits: int) -> np.ndarray | None:
    """Return whole numbers in proportion to -log(1 - error) at [control, target], and else 0.

    A coupler keeps only its better direction, and an unknown error counts as the median. The
    result is None unless the map, which `adjacency` has accepted, gives errors that differ.
    """
    if not isinstance(coupling_map, Mapping):
        return None
    known = {pair: e for pair, e in coupling_map.items() if isinstance(e, numbers.Real)}
    errors = np.array(list(known.values()), dtype=float)
    if not ((errors >= 0) & (errors < 1)).all():
        raise DFSError(
            "Each error in the coupling map must be at least 0 and below 1. Give None for one "
            "that is unknown, and leave out a coupler that is dead."
        )
    if len(set(errors)) < 2:
        return None
    costs = np.full((num_qubits, num_qubits), np.inf)
    for control, target in coupling_map:
        loss = np.log1p(-float(known.get((control, target), np.median(errors))))
        costs[control, target] = max(1, round(_RESOLUTION * loss / np.log1p(-errors.max())))
    return np.where((costs <= costs.T) & (costs < np.inf), costs, 0).astype(int)


def least_error_encoder(
    shortest: Callable[[np.ndarray], QuantumCircuit],
    isometry: Callable[[], np.ndarray],
    costs: np.ndarray,
    budget: float,
) -> QuantumCircuit:
    """Return the encoder found whose CX gates are least likely to fail.

    The candidates are the shortest encoders with and without the worse couplers. For a small code,
    the search then goes on from the best of them, with each CX weighted by its error.

    Args:
        shortest: Gives the encoder with the fewest CX, for a matrix of where they are allowed.
        isometry: Gives the code, with shape (d, n, m).
        costs: As `coupler_costs` returns them.
        budget: The infidelity that an encoder may have without any errors.
    """
    graph = np.maximum(costs, costs.T)
    candidates = (shortest(kept & (costs > 0)) for kept in _subgraphs(graph))
    best = min(candidates, key=lambda circuit: graph[*Ansatz.from_circuit(circuit).pairs.T].sum())
    if 2 ** len(graph) > MAX_FITTED_DIM or len(np.unique(graph[graph > 0])) == 1:
        return best
    return cheaper_encoder(best, isometry(), costs, budget)


def _subgraphs(graph: np.ndarray) -> Iterator[np.ndarray]:
    """Yield all couplers, those that no path of others beats, and the best that form a tree."""
    yield graph > 0
    yield graph <= shortest_path(graph)
    tree = minimum_spanning_tree(graph).toarray()
    yield tree + tree.T > 0
