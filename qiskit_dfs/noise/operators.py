"""Functions on operators that are either matrices or sums of Pauli strings."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse
from qiskit.quantum_info import SparsePauliOp

from qiskit_dfs.algebra.linalg import Matrix, rms_norm, to_dense, traceless
from qiskit_dfs.algebra.tolerance import ROUNDING
from qiskit_dfs.utils.resources import require_dense, require_sparse

Operand: TypeAlias = Any
"""A checked operator: a `Matrix`, or a `SparsePauliOp`, which may be too wide to be one."""


def dimension(operator: Operand) -> int:
    """Return the dimension of the space that an operator acts on."""
    return 2**operator.num_qubits if isinstance(operator, SparsePauliOp) else operator.shape[0]


def qubits_of(operator: Operand) -> int | None:
    """Return the number of qubits of an operator whose size is a power of 2."""
    dim = dimension(operator)
    return dim.bit_length() - 1 if dim.bit_count() == 1 else None


def size_of(operator: Operand) -> float:
    """Return the root mean square singular value."""
    return rms_norm(operator.coeffs[:, None] if isinstance(operator, SparsePauliOp) else operator)


def without_offset(operator: Operand) -> Operand:
    """Return A − (Tr A / d) I, or zero if that is only the rounding of A."""
    if isinstance(operator, SparsePauliOp):
        acts = (operator.paulis.x | operator.paulis.z).any(axis=1)
        rest = SparsePauliOp(operator.paulis, operator.coeffs * acts)
    else:
        rest = traceless(operator)
    return 0 * rest if size_of(rest) < ROUNDING * size_of(operator) else rest


def to_matrices(operators: Sequence[Operand]) -> list[Matrix]:
    """Return matrices that are all sparse, if the operators are and it pays, or all dense."""
    dim = dimension(operators[0])
    sparse = dim > 64 and not any(isinstance(operator, np.ndarray) for operator in operators)
    if sparse:
        require_sparse(dim, sum(map(_entries_per_row, operators)))
    else:
        require_dense(dim, sum(not isinstance(operator, np.ndarray) for operator in operators))
    matrices = [
        operator.to_matrix(sparse=sparse) if isinstance(operator, SparsePauliOp) else operator
        for operator in operators
    ]
    return [scipy.sparse.csr_array(matrix) if sparse else to_dense(matrix) for matrix in matrices]


def _entries_per_row(operator: Operand) -> int:
    if isinstance(operator, SparsePauliOp):
        return len({flips.tobytes() for flips in operator.paulis.x})
    return -(-operator.nnz // operator.shape[0])


def pauli_strings(operators: Sequence[Operand]) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """Return X and Z bits, as (qubits, strings), and |coefficients|, if each is one string."""
    if not all(isinstance(each, SparsePauliOp) and each.size == 1 for each in operators):
        return None
    x = np.array([each.paulis.x[0] for each in operators]).T
    z = np.array([each.paulis.z[0] for each in operators]).T
    return x, z, np.abs([each.coeffs[0] for each in operators])
