"""The channel exp(t 𝓛) of a master equation: its independent parts, and how best to hold each.

It is applied either through its Kraus operators, or as a series in 𝓛 if those are too many.
"""

from collections.abc import Sequence

import scipy.sparse

from qiskit_dfs.algebra.dynamics.dynamics import Dynamics
from qiskit_dfs.algebra.dynamics.liouvillian import Evolution
from qiskit_dfs.algebra.dynamics.propagator import algebra_size
from qiskit_dfs.algebra.linalg import Matrix, rms_norm, to_dense
from qiskit_dfs.algebra.tolerance import DEFAULT_THRESHOLD, ROUNDING
from qiskit_dfs.noise.channel_layers import EvolutionLayer, KrausLayer, Layer
from qiskit_dfs.noise.subsystems import Sites, connected_groups, embed, partial_trace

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
        jumps = [
            partial_trace(j, group, sites) for j in evolution.jumps if _acts_on(j, group, sites)
        ]
        hamiltonian = partial_trace(evolution.hamiltonian, group, sites)
        dynamics = Dynamics.of_equation(jumps or [0 * hamiltonian], hamiltonian)
        part = Evolution(dynamics.map(to_dense), evolution.time)
        qubits = tuple(layer.qubits[site] for site in group)
        if has_many_operators(part, tuple(sites[site] for site in group)):
            layers.append(EvolutionLayer(part, qubits))
        else:
            layers.append(KrausLayer(list(part.kraus), qubits))
    return layers


def _groups(evolution: Evolution, sites: Sites) -> list[list[int]]:
    """Return the groups of sites that a jump operator or a term of the Hamiltonian connects."""
    every = range(len(sites))
    supports = [[s for s in every if _acts_on(jump, [s], sites)] for jump in evolution.jumps]
    rounding = ROUNDING * rms_norm(evolution.hamiltonian)
    for site in every if rounding else ():
        terms = _terms_on(evolution.hamiltonian, [site], sites)
        coupled = [s for s in range(site) if rms_norm(_terms_on(terms, [s], sites)) > rounding]
        supports.append([site, *coupled])
    return connected_groups(supports, len(sites))


def _acts_on(matrix: Matrix, group: Sequence[int], sites: Sites) -> bool:
    return rms_norm(_terms_on(matrix, group, sites)) > ROUNDING * rms_norm(matrix)


def _terms_on(matrix: Matrix, group: Sequence[int], sites: Sites) -> Matrix:
    """Return an operator less the part of it that is the identity on `group`."""
    others = [site for site in range(len(sites)) if site not in group]
    if not others:
        return matrix
    return scipy.sparse.csr_array(matrix) - embed(
        partial_trace(matrix, others, sites), others, sites
    )
