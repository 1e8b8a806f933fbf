"""The kinds of argument that the methods of a code take."""

from typing import TypeAlias

import scipy.sparse
from numpy.typing import ArrayLike
from qiskit.circuit import Gate, QuantumCircuit
from qiskit.quantum_info import (
    DensityMatrix,
    Operator,
    Pauli,
    SparseObservable,
    SparsePauliOp,
    Statevector,
)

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
