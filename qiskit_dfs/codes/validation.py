"""Reading and checking the isometries, states and logical operators that users hand to a code."""

from functools import partial
from typing import TypeAlias

import numpy as np
import scipy.linalg
import scipy.sparse
from numpy.typing import ArrayLike
from qiskit.circuit import Gate, QuantumCircuit
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import (
    DensityMatrix,
    Operator,
    Pauli,
    SparseObservable,
    SparsePauliOp,
    Statevector,
)

from qiskit_dfs.algebra.linalg import dagger, gaussian, polar_factor, to_dense
from qiskit_dfs.algebra.result import Block
from qiskit_dfs.algebra.tolerance import CLEAN, VISIBLE
from qiskit_dfs.exceptions import DFSError
from qiskit_dfs.noise.adapters.single_operators import read_operator
from qiskit_dfs.noise.operators import dimension, to_matrices
from qiskit_dfs.utils.arguments import require_finite, whole_number
from qiskit_dfs.utils.display import format_count
from qiskit_dfs.utils.resources import COMPLEX_BYTES, require_dense, require_memory

StateLike: TypeAlias = Statevector | DensityMatrix | QuantumCircuit | str | ArrayLike
"""A state, the circuit that prepares it, a label such as ``"0+"``, a vector or a density matrix."""

ObservableLike: TypeAlias = (
    SparsePauliOp
    | SparseObservable
    | Pauli
    | Operator
    | str
    | scipy.sparse.sparray
    | scipy.sparse.spmatrix
    | ArrayLike
)
"""A Hermitian operator, a Pauli label or a matrix."""

GateLike: TypeAlias = Gate | QuantumCircuit | ObservableLike
"""A gate, a circuit of gates, or a unitary in any form that an observable may have."""

_NEARLY_UNITARY = 1e-4
"""Qiskit lets U†U miss the identity by 1e-5, and a few such gates or entries add up."""

_NEARLY_HERMITIAN = 1e-8
"""The tolerance of Qiskit's own comparisons, here relative to the largest entry."""


def read_block(isometry: ArrayLike | Block, gauge_dim: int) -> Block:
    """Return the block of a code, given as itself or as a d × (gauge_dim · m) isometry."""
    gauge_dim = whole_number(gauge_dim, "gauge_dim")
    if isinstance(isometry, Block):
        if gauge_dim not in (1, isometry.gauge_dim):
            raise DFSError(f"{isometry} has its own gauge_dim, not {gauge_dim}. Leave it out.")
        return isometry
    matrix = _read_isometry(isometry)
    dim, width = matrix.shape
    if width % gauge_dim:
        raise DFSError(
            f"gauge_dim must divide the isometry's {width} columns; {gauge_dim} does not."
        )
    return Block(dim, gauge_dim, width // gauge_dim, partial(np.asarray, matrix))


def _read_isometry(isometry: ArrayLike) -> np.ndarray:
    """Return a checked copy, with any visible rounding removed."""
    try:
        matrix = np.array(isometry, dtype=complex, order="C")
    except (TypeError, ValueError) as error:
        raise DFSError(f"The isometry must be a matrix of numbers ({error}).") from error
    if matrix.ndim != 2 or not 0 < matrix.shape[1] <= matrix.shape[0]:
        raise DFSError(
            f"The isometry must be d × (n·m), with the states as columns, not {matrix.shape}."
        )
    require_finite(matrix)
    probes = gaussian(np.random.default_rng(0), (matrix.shape[1], 8))
    defect = np.abs(dagger(dagger(matrix @ probes) @ matrix) - probes).max()
    if not defect < _NEARLY_UNITARY:
        raise DFSError(
            f"The isometry's columns are not orthonormal (off by {defect:.1e}). Orthonormalise "
            "them, for example with scipy.linalg.polar."
        )
    return polar_factor(matrix)[0] if defect > CLEAN else matrix


def read_state(state: StateLike, dims: set[int]) -> np.ndarray:
    """Return a state's vector or density matrix, padded with zeros to the largest of `dims`."""
    # Checked first, because a short label or circuit stands for a vector of this size.
    require_memory(
        COMPLEX_BYTES * max(dims),
        f"A state of dimension {format_count(max(dims))}",
        "Work with circuits, as encode_circuit does",
    )
    try:
        if isinstance(state, str):
            state = Statevector.from_label(state)
        elif not isinstance(state, Statevector | DensityMatrix):
            is_matrix = not isinstance(state, QuantumCircuit) and np.ndim(state) == 2
            state = DensityMatrix(state) if is_matrix else Statevector(state)
    except (QiskitError, TypeError, ValueError) as error:
        raise DFSError(
            f"The state could not be read ({error}). Pass a Statevector, a DensityMatrix, a label "
            "or an array."
        ) from error
    require_finite(state.data)
    _require_size(len(state.data), dims, "state")
    return np.pad(state.data, (0, max(dims) - len(state.data)))


def read_pure_state(state: StateLike, dims: set[int]) -> np.ndarray:
    """Return the unit vector of a pure state, padded as in `read_state`."""
    data = read_state(state, dims)
    if data.ndim == 2:
        values, vectors = np.linalg.eigh(data)
        data = values[-1] * vectors[:, -1]
    if abs(np.linalg.norm(data) - 1) > VISIBLE:
        raise DFSError("The state must be pure and normalised. Pass a Statevector of norm 1.")
    return data / np.linalg.norm(data)


def read_logical_operator(operator: GateLike, dims: set[int], *, unitary: bool) -> np.ndarray:
    """Return the nearest unitary padded with the identity, or an observable padded with zeros."""
    require_dense(max(dims), 4)
    if isinstance(operator, Gate | QuantumCircuit):
        try:
            operator = Operator(operator)
        except (QiskitError, TypeError) as error:
            raise DFSError(
                f"The logical gate has no matrix ({error}). Bind its parameters, and leave out "
                "whatever is not a gate."
            ) from error
    operand = read_operator(operator)
    _require_size(dimension(operand), dims, "operator")
    matrix = to_dense(to_matrices([operand])[0])
    identity = np.eye(len(matrix))
    if unitary:
        defect = np.abs(dagger(matrix) @ matrix - identity).max()
        if defect > _NEARLY_UNITARY:
            raise DFSError(
                f"The logical operator is not unitary (off by {defect:.1e}). Pass a gate or a "
                "unitary matrix."
            )
        matrix = polar_factor(matrix)[0] if defect > CLEAN else matrix
        return scipy.linalg.block_diag(matrix, np.eye(max(dims) - len(matrix)))
    if np.abs(matrix - dagger(matrix)).max() > _NEARLY_HERMITIAN * np.abs(matrix).max():
        raise DFSError("The logical operator is not Hermitian. Pass an observable.")
    return np.pad(matrix, (0, max(dims) - len(matrix)))


def _require_size(size: int, dims: set[int], what: str) -> None:
    if size not in dims:
        sizes = " or ".join(map(format_count, sorted(dims)))
        raise DFSError(
            f"The {what} has dimension {format_count(size)}. Give one of dimension {sizes}."
        )
