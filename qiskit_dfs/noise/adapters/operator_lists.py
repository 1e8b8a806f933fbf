"""Lists of operators: a channel if Σ K†K = I, and otherwise error generators.

A lone matrix is one operator, though its author may have meant a whole map, which gets a warning.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from qiskit.quantum_info import PTM, Chi, Choi, SparsePauliOp, SuperOp

from qiskit_dfs.algebra.linalg import Matrix, dagger, rms_norm, to_dense
from qiskit_dfs.algebra.tolerance import NEAR_CHANNEL, ROUNDING, VISIBLE, Tolerance
from qiskit_dfs.exceptions import warn
from qiskit_dfs.noise.adapters.single_operators import operator_sites, read_operators
from qiskit_dfs.noise.channel import Channel
from qiskit_dfs.noise.channel_layers import KrausLayer, PauliLayer
from qiskit_dfs.noise.error_set import ErrorSet
from qiskit_dfs.noise.input_errors import rounding_error, trace_defect, trace_error
from qiskit_dfs.noise.operators import pauli_strings, size_of, to_matrices
from qiskit_dfs.noise.tomography import ChoiSpectrum, projection
from qiskit_dfs.utils.resources import require_dense

_MOST_PAIR_WORK = 10**8
"""The most letters of Pauli strings that are multiplied to check Σ K†K = I."""

_VALID = 1e-3
"""How close to a channel a matrix must be; one that was typed to four digits still is."""

_UNITARY = 1e-10
"""A superoperator departs from unitarity by its error probability, which may be this small."""


def read_operator_list(
    items: Sequence[object], tolerance: Tolerance, *, claims_channel: bool = False
) -> Channel | ErrorSet:
    """Read operators, each in any accepted form.

    With `claims_channel` they came in a channel class, and may be as far from trace-preserving as
    a fit to tomography with few shots is.
    """
    operators = read_operators(items)
    if (strings := pauli_strings(operators)) is not None:
        x, z, sizes = strings
        if sizes.max() > 2 or abs(sizes @ sizes - 1) > VISIBLE:
            return ErrorSet(operators)
        occurs, qubits = sizes > ROUNDING, tuple(range(len(x)))
        layer = PauliLayer(x[:, occurs], z[:, occurs], sizes[occurs] ** 2 / (sizes @ sizes), qubits)
        return Channel((2,) * len(x), [[layer]])
    farthest = max(NEAR_CHANNEL, min(3 * tolerance.input_error, 0.5))
    sums = [operator for operator in operators if isinstance(operator, SparsePauliOp)]
    if len(sums) == len(operators) and _pauli_trace_defect(sums) > farthest:
        return ErrorSet(sums, rounding_error([each.coeffs for each in sums]))  # at any width
    matrices = to_matrices(operators)
    defect, rounding = trace_defect(matrices), rounding_error(matrices)
    input_error, dim, nearest = max(trace_error(defect), rounding), matrices[0].shape[0], None
    if VISIBLE < defect < (1 if claims_channel else farthest):
        # The Kraus operators of a fit are the eigenvectors of its Choi matrix.
        spectrum = ChoiSpectrum(dim, dim * np.square([rms_norm(k) for k in matrices]), defect)
        if spectrum.is_positive_fit:
            input_error = input_error._replace(standard_error=spectrum.standard_error)
            nearest = projection(matrices)
    if defect > farthest and not nearest:
        return ErrorSet(matrices, rounding)
    sites = operator_sites(items, dim)
    return Channel(
        sites, [[KrausLayer(matrices, tuple(range(len(sites))), input_error, None, nearest)]]
    )


def _pauli_trace_defect(sums: list[SparsePauliOp]) -> float:
    """Return ‖Σ K†K − I‖_F / √d, or a lower bound if that is large or the products are too many."""
    if max(map(size_of, sums)) > 2:
        return math.inf
    width, bound = sums[0].num_qubits, abs(sum(size_of(each) ** 2 for each in sums) - 1)
    if bound > 0.5 or width * sum(each.size**2 for each in sums) > _MOST_PAIR_WORK:
        return bound
    products = [each.adjoint().dot(each) for each in sums]
    return size_of(SparsePauliOp.sum([*products, SparsePauliOp("I" * width, -1)]).simplify())


def warn_if_superoperator(matrix: Matrix) -> None:
    """Warn if a matrix is a Liouvillian, or a channel that is not unitary as a matrix."""
    dim = math.isqrt(matrix.shape[0])
    if dim < 2 or dim**2 != matrix.shape[0]:
        return
    if _is_liouvillian(matrix, dim):
        warn(
            f"The matrix is read as one operator of dimension {dim**2}, but it is also the "
            f"Liouvillian of a system of dimension {dim}. For that, pass Lindbladian("
            "jump_operators, hamiltonian), or SuperOp(expm(time * matrix)) if it acts on stacked "
            "columns. For the operator, pass [matrix]."
        )
        return
    forms = list(_forms_that_fit_the_trace(matrix, dim))
    if not forms or trace_defect([matrix]) < _UNITARY:
        return
    require_dense(dim**2, 4)
    valid = [form.__name__ for form in forms if _is_channel(Choi(form(to_dense(matrix))).data, dim)]
    if valid:
        warn(
            f"The matrix is read as one operator of dimension {dim**2}, but it is also a valid "
            f"{' or '.join(valid)} of a channel of dimension {dim}. Pass {valid[0]}(matrix) for "
            "the channel, or [matrix] for the operator."
        )


def _is_liouvillian(matrix: Matrix, dim: int) -> bool:
    """Whether a matrix keeps states Hermitian and of one trace, and only rotates or damps them.

    The test is the same whether it acts on stacked rows or on stacked columns.
    """
    slack = _VALID * rms_norm(matrix)
    if not np.abs(np.eye(dim).ravel() @ matrix).max() < slack:
        return False
    transposed = np.arange(dim**2).reshape(dim, dim).T.ravel()
    if rms_norm(matrix[transposed][:, transposed].conj() - matrix) > slack:
        return False
    # The Hermitian part comes from the jumps alone, and each of them lowers the matrix's trace.
    return bool(rms_norm(matrix + dagger(matrix)) < slack - 4 * matrix.diagonal().real.sum() / dim)


def _forms_that_fit_the_trace(matrix: Matrix, dim: int) -> Iterator[type]:
    """Yield the forms that pass a cheap part of the test for preserving the trace."""

    def fixes(row: np.ndarray) -> bool:
        return bool(np.abs(row @ matrix - row).max() < _VALID)

    on_qubits = dim.bit_count() == 1
    if fixes(np.eye(dim).ravel()):
        yield SuperOp
    if on_qubits and fixes(np.eye(1, dim**2)[0]):
        yield PTM
    if abs(matrix.diagonal().sum() / dim - 1) < _VALID:
        yield from (Choi, Chi) if on_qubits else (Choi,)


def _is_channel(choi: np.ndarray, dim: int) -> bool:
    marginal = np.einsum("iaja->ij", choi.reshape((dim,) * 4))
    if max(np.abs(marginal - np.eye(dim)).max(), np.abs(choi - dagger(choi)).max()) > _VALID:
        return False
    try:
        np.linalg.cholesky(choi + dim * _VALID * np.eye(dim**2))
    except np.linalg.LinAlgError:
        return False
    return True
