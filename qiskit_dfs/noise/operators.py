"""Reading operators in any of the forms that users hold them."""

from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import (
    Clifford,
    Operator,
    Pauli,
    PauliList,
    ScalarOp,
    SparseObservable,
    SparsePauliOp,
)

from qiskit_dfs.algebra.linalg import Matrix, entries, to_dense
from qiskit_dfs.display import format_count
from qiskit_dfs.exceptions import DFSError
from qiskit_dfs.resources import COMPLEX_BYTES, require_memory

Operand: TypeAlias = Any
"""A checked operator: a `Matrix`, or a `SparsePauliOp`, which may be too wide to be one."""

_SINGLE = (str, Operator, ScalarOp, Clifford, Pauli, SparsePauliOp, SparseObservable)
_BYTES_PER_SPARSE_ENTRY = 100  # with the copies and products that the engine makes
_BYTES_PER_STATE = 400


def read_operators(source: Any) -> list[Operand]:
    """Return one operator, or each of many, checked to be finite, square and of one size."""
    if isinstance(source, PauliList):
        source = list(source)
    elif _is_single(source):
        source = [source]
    elif not isinstance(source, Iterable) or isinstance(source, dict):
        raise DFSError(
            f"A {type(source).__name__} cannot be read as noise. Pass a Qiskit channel, an Aer "
            "error or noise model, a circuit, a Lindbladian, or one or more square matrices."
        )
    operators = [
        read_operator(each)
        for item in source
        for each in (item if isinstance(item, PauliList) else [item])
    ]
    if not operators:
        raise DFSError("The list of operators is empty. Pass at least one.")
    dims = sorted({dimension(operator) for operator in operators})
    if len(dims) > 1:
        sizes = " and ".join(map(format_count, dims))
        raise DFSError(f"The operators have mismatched dimensions, {sizes}. Give them one size.")
    return operators


def _is_single(source: Any) -> bool:
    if isinstance(source, _SINGLE) or scipy.sparse.issparse(source):
        return True
    if isinstance(source, np.ndarray):
        return source.ndim < 3 and source.size > 0 and (source.ndim == 2 or source.dtype != object)
    if not isinstance(source, list | tuple) or not source:
        return False
    row = source[0]  # of a nested list, if this is one matrix
    if isinstance(row, np.ndarray):
        return row.ndim == 1
    return isinstance(row, list | tuple) and not (row and isinstance(row[0], Iterable))


def read_operator(source: Any) -> Operand:
    """Return one checked operator. A dense array of the right type is not copied."""
    if isinstance(source, str | Pauli | SparsePauliOp | SparseObservable):
        return _read_pauli_sum(source)
    if isinstance(source, Operator | ScalarOp | Clifford):
        require_dense(source.dim[0], 1)
        source = source.data if isinstance(source, Operator) else source.to_matrix()
    try:
        matrix: Matrix = (
            scipy.sparse.csr_array(source, copy=True)
            if scipy.sparse.issparse(source)
            else np.asarray(source)
        )
        matrix = matrix.astype(float if matrix.dtype.kind in "biuf" else complex, copy=False)
    except (TypeError, ValueError) as error:
        raise DFSError(
            f"A {type(source).__name__} could not be read as a matrix of numbers ({error}). Check "
            "that its rows have equal lengths and that all parameters are bound."
        ) from error
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.shape[0]:
        raise DFSError(
            f"Operators must be non-empty square matrices; one has shape {matrix.shape}."
        )
    if scipy.sparse.issparse(matrix):
        matrix.sum_duplicates()
    require_finite(entries(matrix))
    return matrix


def _read_pauli_sum(source: str | Pauli | SparsePauliOp | SparseObservable) -> SparsePauliOp:
    if isinstance(source, SparseObservable):
        source = SparsePauliOp.from_sparse_observable(source)
    try:
        terms = source if isinstance(source, SparsePauliOp) else SparsePauliOp(source)
    except QiskitError as error:
        raise DFSError(
            f"{source!r} is not a Pauli label. Use the letters I, X, Y and Z."
        ) from error
    if terms.coeffs.dtype == object and terms.parameters:
        raise DFSError("An operator has unbound parameters. Call assign_parameters first.")
    coefficients = terms.coeffs.astype(complex)
    require_finite(coefficients)
    terms = SparsePauliOp(terms.paulis, coefficients)
    return terms.simplify(atol=0, rtol=0) if terms.size > 1 else terms


def require_finite(values: np.ndarray) -> None:
    """Refuse NaN and infinity."""
    if not np.isfinite(values).all():
        raise DFSError("The input holds NaN or infinite entries. All must be finite numbers.")


def require_dense(dim: int, count: int) -> None:
    """Refuse to hold `count` dense matrices of size `dim` if they do not fit."""
    require_memory(
        count * COMPLEX_BYTES * dim**2,
        f"Holding {format_count(count)} dense operator(s) of dimension {format_count(dim)}",
        "Use fewer qubits, or Pauli errors, which work at any size",
    )


def require_sparse(dim: int, entries_per_row: int) -> None:
    """Refuse to work on sparse matrices of size `dim` if they do not fit."""
    require_memory(
        dim * (_BYTES_PER_STATE + _BYTES_PER_SPARSE_ENTRY * entries_per_row),
        f"Noise of dimension {format_count(dim)} that is not made of single Pauli strings",
        "Use fewer qubits, or Pauli errors, which work at any size",
    )


def dimension(operator: Operand) -> int:
    """Return the size of an operator."""
    return 2**operator.num_qubits if isinstance(operator, SparsePauliOp) else operator.shape[0]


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
    """Return x and z, as (qubits, strings), and |coefficients|, if each is a single string."""
    if not all(isinstance(each, SparsePauliOp) and each.size == 1 for each in operators):
        return None
    x = np.array([each.paulis.x[0] for each in operators]).T
    z = np.array([each.paulis.z[0] for each in operators]).T
    return x, z, np.abs([each.coeffs[0] for each in operators])
