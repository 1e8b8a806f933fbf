"""The tensor factors of a space: indexing them, and extending or tracing out operators.

A subsystem, or site, is a qubit or a qudit. They are numbered from the lowest, as in Qiskit: site 0
is the last tensor factor, and its level changes fastest along the basis.
"""

import math
from collections.abc import Iterable, Sequence

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from qiskit_dfs.algebra.linalg import Matrix, group_indices
from qiskit_dfs.exceptions import warn
from qiskit_dfs.utils.dimensions import Sites, sites_of


def site_table(qubits: Sequence[int], sites: Sites) -> np.ndarray:
    """Return the index of each basis state, as a (state of `qubits`, state of the rest) table.

    The first of `qubits` is the lowest digit of the row number. The rest keep their order.
    """
    # There is one axis for each site, with the highest site first.
    indices = np.arange(np.prod(sites)).reshape(sites[::-1])
    chosen_axes = [len(sites) - 1 - qubit for qubit in reversed(qubits)]
    chosen_first = np.moveaxis(indices, chosen_axes, range(len(chosen_axes)))
    chosen_dim = math.prod(sites[qubit] for qubit in qubits)
    return chosen_first.reshape(chosen_dim, -1)


def embed(matrix: Matrix, qubits: Sequence[int], sites: Sites) -> Matrix:
    """Extend an operator on `qubits` by the identity on the other sites, as a sparse matrix.

    If `qubits` are all the sites in order, the matrix is returned as it is.
    """
    if tuple(qubits) == tuple(range(len(sites))):
        return matrix
    table = site_table(qubits, sites)
    dim = table.size
    rest_dim = table.shape[1]
    # Each entry appears once for every state of the other sites.
    entries = scipy.sparse.coo_array(matrix)
    rows = table[entries.row].ravel()
    columns = table[entries.col].ravel()
    values = np.repeat(entries.data, rest_dim)
    return scipy.sparse.csr_array((values, (rows, columns)), shape=(dim, dim))


def submatrix(
    matrix: Matrix, qubits: Sequence[int], sites: Sites, states: np.ndarray
) -> scipy.sparse.csr_array:
    """Return the entries of an operator on `qubits` between some basis `states` of all sites."""
    on_all_sites = scipy.sparse.csr_array(embed(matrix, qubits, sites))
    return on_all_sites[states][:, states]


def partial_trace(matrix: Matrix, kept: Sequence[int], sites: Sites) -> Matrix:
    """Return the trace over the sites that are not `kept`, divided by their dimension."""
    table = site_table(kept, sites)
    kept_dim, traced_dim = table.shape
    # Invert the table: find the state of the kept and of the traced sites in each basis state.
    position_in_table = np.argsort(table.ravel())
    kept_state, traced_state = np.divmod(position_in_table, traced_dim)

    entries = scipy.sparse.coo_array(matrix)
    contributes = traced_state[entries.row] == traced_state[entries.col]
    rows = kept_state[entries.row[contributes]]
    columns = kept_state[entries.col[contributes]]
    values = entries.data[contributes] / traced_dim
    # SciPy sums the values that share a row and a column.
    return scipy.sparse.csr_array((values, (rows, columns)), shape=(kept_dim, kept_dim))


def connected_groups(supports: Iterable[Sequence[int]], num_sites: int) -> list[list[int]]:
    """Return the smallest groups of sites such that each of `supports` lies within one."""
    # Join every site of a support to its first. The edge (0, 0) keeps the list from being empty.
    edges = [(support[0], site) for support in supports for site in support] or [(0, 0)]
    starts, ends = np.array(edges).T
    weights = np.ones(len(edges))
    graph = scipy.sparse.csr_array((weights, (starts, ends)), shape=(num_sites, num_sites))
    _, group_of_site = connected_components(graph, directed=False)
    return [group.tolist() for group in group_indices(group_of_site)]


def common_sites(factorisations: Iterable[Sites], dim: int) -> Sites:
    """Return the finest of several factorisations of one space, with a warning if they conflict.

    Those whose product is not `dim` are ignored, and so are sites of dimension 1.
    """
    distinct: list[Sites] = []
    for sites in factorisations:
        nontrivial_sites = tuple(int(size) for size in sites if size > 1)
        if math.prod(sites) == dim and nontrivial_sites not in distinct:
            distinct.append(nontrivial_sites)
    finest = max(distinct, key=len, default=()) or sites_of(dim)
    for other in distinct:
        if not are_compatible(finest, other):
            warn(
                f"Parts of the noise have subsystems of dimensions {finest} and {other}, lowest "
                "first. The former are used. Check the order of the tensor factors."
            )
    return finest


def are_compatible(first: Sites, second: Sites) -> bool:
    """Return whether one of two factorisations of a space only splits the other's sites further."""
    return _cuts(first) <= _cuts(second) or _cuts(second) <= _cuts(first)


def _cuts(sites: Sites) -> set[int]:
    """Return where a factorisation cuts the space, as the dimension that lies below each cut."""
    cuts = set()
    dim_below = 1
    for size in sites:
        dim_below *= size
        cuts.add(dim_below)
    return cuts
