"""The tensor factors of a space: indexing them, and extending or tracing out operators.

A subsystem, or site, is a qubit or a qudit. They are numbered from the lowest, as in Qiskit.
"""

import math
from collections.abc import Iterable, Sequence
from itertools import accumulate
from operator import mul
from typing import TypeAlias

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from qiskit_dfs.algebra.linalg import Matrix, group_indices
from qiskit_dfs.exceptions import warn

Sites: TypeAlias = tuple[int, ...]
"""The dimension of each subsystem, lowest first."""


def sites_of(dim: int) -> Sites:
    """Return qubits if `dim` is a power of two, and otherwise a single site."""
    return (2,) * (dim.bit_length() - 1) if dim > 1 and dim & (dim - 1) == 0 else (dim,)


def site_table(qubits: Sequence[int], sites: Sites) -> np.ndarray:
    """Return the index of each basis state, as a (state of `qubits`, state of the rest) table."""
    indices = np.arange(np.prod(sites)).reshape(sites[::-1])
    axes = [len(sites) - 1 - qubit for qubit in reversed(qubits)]
    local_dim = np.prod([sites[qubit] for qubit in qubits])
    return np.moveaxis(indices, axes, range(len(axes))).reshape(local_dim, -1)


def embed(matrix: Matrix, qubits: Sequence[int], sites: Sites) -> Matrix:
    """Extend an operator on `qubits` by the identity; the result is sparse if it changes."""
    if tuple(qubits) == tuple(range(len(sites))):
        return matrix
    table, local = site_table(qubits, sites), scipy.sparse.coo_array(matrix)
    ends = table[local.row].ravel(), table[local.col].ravel()
    return scipy.sparse.csr_array(
        (np.repeat(local.data, table.shape[1]), ends), shape=(table.size,) * 2
    )


def partial_trace(matrix: Matrix, kept: Sequence[int], sites: Sites) -> Matrix:
    """Return the trace over the sites that are not `kept`, divided by their dimension."""
    table, entries = site_table(kept, sites), scipy.sparse.coo_array(matrix)
    inner, outer = np.divmod(np.argsort(table.ravel()), table.shape[1])
    same = outer[entries.row] == outer[entries.col]
    ends = inner[entries.row[same]], inner[entries.col[same]]
    values = entries.data[same] / table.shape[1]
    return scipy.sparse.csr_array((values, ends), shape=(len(table),) * 2)


def connected_groups(supports: Iterable[Sequence[int]], num_sites: int) -> list[list[int]]:
    """Return the smallest groups of sites such that each of `supports` lies within one."""
    pairs = np.array([(support[0], site) for support in supports for site in support] or [(0, 0)])
    graph = scipy.sparse.csr_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(num_sites,) * 2)
    labels = connected_components(graph, directed=False)[1]
    return [group.tolist() for group in group_indices(labels)]


def common_sites(named: Iterable[Sites], dim: int) -> Sites:
    """Return the finest of several factorisations of one space, with a warning if they conflict."""
    divisions = dict.fromkeys(
        tuple(int(size) for size in sites if size > 1) for sites in named if math.prod(sites) == dim
    )
    finest = max(divisions, key=len, default=()) or sites_of(dim)
    for other in divisions:
        if not set(accumulate(other, mul)) <= set(accumulate(finest, mul)):
            warn(
                f"Parts of the noise have subsystems of dimensions {finest} and {other}, lowest "
                "first. The former are used. Check the order of the tensor factors."
            )
    return finest
