"""When a master equation's evolution is kept as an equation, and how it falls into parts."""

import math
from collections.abc import Sequence

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from qiskit_dfs.algebra.dynamics.dynamics import Dynamics
from qiskit_dfs.algebra.dynamics.liouvillian import Evolution
from qiskit_dfs.algebra.dynamics.propagator import algebra_size
from qiskit_dfs.algebra.linalg import Matrix, group_indices, rms_norm, to_dense
from qiskit_dfs.algebra.tolerance import DEFAULT_THRESHOLD, ROUNDING
from qiskit_dfs.noise.channel_layers import EvolutionLayer, KrausLayer, Layer
from qiskit_dfs.noise.subsystems import Sites, embed, site_table

_SMALL_SPACE = 16
_FEW_OPERATORS = 64
_OPERATORS_PER_STEP = 32  # one step of the series costs about as much as applying these


def has_many_operators(evolution: Evolution, sites: Sites) -> bool:
    """Return whether the evolution is cheaper to apply as an equation than as Kraus operators."""
    dynamics = evolution.dynamics
    # Over a very long time, only the Kraus operators show whether rounding has swamped it.
    if dynamics.dim <= _SMALL_SPACE or dynamics.speed * evolution.time * DEFAULT_THRESHOLD > 1:
        return False
    if evolution.is_diagonal or len(_groups(evolution, sites)) > 1:
        return algebra_size(dynamics) > _FEW_OPERATORS
    least = max(8 * _FEW_OPERATORS, _OPERATORS_PER_STEP * evolution.steps)
    return least < dynamics.dim**2 and least < algebra_size(dynamics)


def independent_layers(layer: EvolutionLayer, all_sites: Sites) -> list[Layer]:
    """Return a layer, in its cheaper form, for each group of sites that the equation connects."""
    evolution, sites = layer.evolution, tuple(all_sites[qubit] for qubit in layer.qubits)
    groups = _groups(evolution, sites)
    if len(groups) == 1:
        return [layer]
    layers: list[Layer] = []
    for group in groups:
        jumps = [_averaged(j, group, sites) for j in evolution.jumps if _acts_on(j, group, sites)]
        hamiltonian = _averaged(evolution.hamiltonian, group, sites)
        dynamics = Dynamics.of_equation(jumps or [0 * hamiltonian], hamiltonian)
        part = Evolution(dynamics.map(to_dense), evolution.time)
        qubits = tuple(layer.qubits[site] for site in group)
        if has_many_operators(part, tuple(sites[site] for site in group)):
            layers.append(EvolutionLayer(part, qubits))
        else:
            layers.append(KrausLayer(list(part.kraus), qubits))
    return layers


def _groups(evolution: Evolution, sites: Sites) -> list[list[int]]:
    linked = np.eye(len(sites), dtype=bool)
    for jump in evolution.jumps:
        touched = [site for site in range(len(sites)) if _acts_on(jump, [site], sites)]
        linked[np.ix_(touched, touched)] = True
    rounding = ROUNDING * rms_norm(evolution.hamiltonian)
    for site in range(len(sites) if rounding else 0):
        terms = _terms_on(evolution.hamiltonian, [site], sites)
        for other in range(site):
            linked[site, other] |= rms_norm(_terms_on(terms, [other], sites)) > rounding
    labels = connected_components(scipy.sparse.csr_array(linked), directed=False)[1]
    return [group.tolist() for group in group_indices(labels)]


def _acts_on(matrix: Matrix, group: Sequence[int], sites: Sites) -> bool:
    return rms_norm(_terms_on(matrix, group, sites)) > ROUNDING * rms_norm(matrix)


def _terms_on(matrix: Matrix, group: Sequence[int], sites: Sites) -> Matrix:
    """Return an operator less the part of it that is the identity on `group`."""
    others = [site for site in range(len(sites)) if site not in group]
    if not others:
        return matrix
    return scipy.sparse.csr_array(matrix) - embed(_averaged(matrix, others, sites), others, sites)


def _averaged(matrix: Matrix, kept: Sequence[int], sites: Sites) -> Matrix:
    """Return the normalised partial trace over the sites that are not `kept`."""
    table, entries = site_table(kept, sites), scipy.sparse.coo_array(matrix)
    inner, outer = np.divmod(np.argsort(table.ravel()), table.shape[1])
    same = outer[entries.row] == outer[entries.col]
    ends = inner[entries.row[same]], inner[entries.col[same]]
    dim = math.prod(sites[site] for site in kept)
    return scipy.sparse.csr_array((entries.data[same] / table.shape[1], ends), shape=(dim, dim))
