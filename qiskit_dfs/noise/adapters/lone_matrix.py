"""A plain matrix is one operator, though its author may have meant a whole map."""

import math
from collections.abc import Iterator

import numpy as np
from qiskit.quantum_info import PTM, Chi, Choi, SuperOp

from qiskit_dfs.algebra.linalg import Matrix, dagger, rms_norm, to_dense
from qiskit_dfs.exceptions import warn
from qiskit_dfs.noise.precision import trace_defect
from qiskit_dfs.utils.resources import require_dense

_VALID = 1e-3
"""How close to a channel a matrix must be; one that was typed to four digits still is."""

_UNITARY = 1e-10
"""A superoperator departs from unitarity by its error probability, which may be this small."""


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
    """Whether a matrix keeps states Hermitian and of one trace, and only turns or damps them.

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
