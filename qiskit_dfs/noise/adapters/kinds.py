"""The types that users may pass as operators."""

from collections.abc import Iterable
from typing import Protocol, TypeAlias

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike
from qiskit.quantum_info import (
    Clifford,
    Operator,
    Pauli,
    PauliList,
    QubitSparsePauli,
    QubitSparsePauliList,
    ScalarOp,
    SparseObservable,
    SparsePauliOp,
)


class QobjLike(Protocol):
    """QuTiP's ``Qobj``, which is not imported."""

    def full(self) -> np.ndarray:
        """Return the matrix."""


OperatorLike: TypeAlias = (
    ArrayLike
    | scipy.sparse.sparray
    | scipy.sparse.spmatrix
    | Operator
    | ScalarOp
    | Clifford
    | Pauli
    | QubitSparsePauli
    | SparsePauliOp
    | SparseObservable
    | QobjLike
    | str
)
"""A square matrix, an operator of Qiskit or QuTiP, or a Pauli label."""

OperatorsLike: TypeAlias = OperatorLike | PauliList | QubitSparsePauliList | Iterable[OperatorLike]
"""One operator, or several."""
