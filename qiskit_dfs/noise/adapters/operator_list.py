"""Plain operators: a channel if they preserve the trace, and otherwise error generators."""

import math
from collections.abc import Sequence

import numpy as np
from qiskit.quantum_info import SparsePauliOp

from qiskit_dfs.algebra.linalg import rms_norm
from qiskit_dfs.algebra.tolerance import NEAR_CHANNEL, ROUNDING, VISIBLE, Tolerance
from qiskit_dfs.noise.adapters.operators import read_operators
from qiskit_dfs.noise.adapters.sites import operator_sites
from qiskit_dfs.noise.channel import Channel
from qiskit_dfs.noise.error_set import ErrorSet
from qiskit_dfs.noise.layers import KrausLayer, PauliLayer
from qiskit_dfs.noise.measured import ChoiSpectrum, projection
from qiskit_dfs.noise.operands import pauli_strings, size_of, to_matrices
from qiskit_dfs.noise.precision import rounding_flaw, trace_defect, trace_flaw

_MOST_PAIR_WORK = 10**8


def read_operator_list(
    items: Sequence[object], tolerance: Tolerance, *, claims_channel: bool = False
) -> Channel | ErrorSet:
    """Read operators, each in any accepted form.

    Those that are claimed to be a channel may be as far from one as a fit to few shots is.
    """
    operators = read_operators(items)
    if (strings := pauli_strings(operators)) is not None:
        x, z, sizes = strings
        if sizes.max() > 2 or abs(sizes @ sizes - 1) > VISIBLE:
            return ErrorSet(operators)
        occurs, qubits = sizes > ROUNDING, tuple(range(len(x)))
        strikes = PauliLayer(
            x[:, occurs], z[:, occurs], sizes[occurs] ** 2 / (sizes @ sizes), qubits
        )
        return Channel((2,) * len(x), [[strikes]])
    farthest = max(NEAR_CHANNEL, min(3 * tolerance.input_error, 0.5))
    sums = [operator for operator in operators if isinstance(operator, SparsePauliOp)]
    if len(sums) == len(operators) and _pauli_trace_defect(sums) > farthest:
        return ErrorSet(sums, rounding_flaw([each.coeffs for each in sums]))  # at any width
    matrices = to_matrices(operators)
    defect, rounding = trace_defect(matrices), rounding_flaw(matrices)
    flaw, dim, nearest = max(trace_flaw(defect), rounding), matrices[0].shape[0], None
    if VISIBLE < defect < (1 if claims_channel else farthest):
        # The Kraus operators of a fit are the eigenvectors of its Choi matrix.
        spectrum = ChoiSpectrum(dim, dim * np.square([rms_norm(k) for k in matrices]), defect)
        if spectrum.is_positive_fit:
            flaw = flaw._replace(standard_error=spectrum.standard_error)
            nearest = projection(matrices)
    if defect > farthest and not nearest:
        return ErrorSet(matrices, rounding)
    sites = operator_sites(items, dim)
    return Channel(sites, [[KrausLayer(matrices, tuple(range(len(sites))), flaw, None, nearest)]])


def _pauli_trace_defect(sums: list[SparsePauliOp]) -> float:
    """Return ‖Σ K†K − I‖_F / √d, or a lower bound if that is large or the products are too many."""
    if max(map(size_of, sums)) > 2:
        return math.inf
    width, bound = sums[0].num_qubits, abs(sum(size_of(each) ** 2 for each in sums) - 1)
    if bound > 0.5 or width * sum(each.size**2 for each in sums) > _MOST_PAIR_WORK:
        return bound
    products = [each.adjoint().dot(each) for each in sums]
    return size_of(SparsePauliOp.sum([*products, SparsePauliOp("I" * width, -1)]).simplify())
