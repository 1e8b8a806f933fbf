"""QuTiP's operators and superoperators.

Matrices are taken as they are, so QuTiP's first tensor factor is Qiskit's highest subsystem.
"""

import sys
from functools import reduce
from typing import Any

import numpy as np
from qiskit.quantum_info import PTM, SuperOp

from qiskit_dfs.algebra.linalg import Matrix
from qiskit_dfs.exceptions import DFSError
from qiskit_dfs.noise.adapters.foreign import is_from


def is_qobj(source: object) -> bool:
    """Whether `source` is a QuTiP ``Qobj``."""
    return is_from(source, "qutip", "Qobj")


def qobj_dims(operator: Any) -> tuple[int, ...]:
    """Return the dimensions of an operator's subsystems, lowest first."""
    return tuple(operator.dims[1][::-1])


def qobj_matrix(operator: Any) -> Matrix:
    """Return an operator's matrix, which is sparse if QuTiP's is."""
    if not operator.isoper:
        raise DFSError(
            f"A Qobj of type '{operator.type}' is not an operator. Pass Qobjs of type 'oper', "
            "such as the collapse operators and the Hamiltonian."
        )
    return operator.data_as()


def qobj_channel(superoperator: Any) -> SuperOp | PTM:
    """Return a superoperator, in any of QuTiP's representations, as Qiskit's."""
    if superoperator.superrep == "pauli":
        return _transfer_matrix(superoperator.full())
    stacked = sys.modules["qutip"].to_super(superoperator)
    outputs, inputs = (tuple(dims[0][::-1]) for dims in stacked.dims)
    return SuperOp(stacked.full(), input_dims=inputs, output_dims=outputs)


def _transfer_matrix(matrix: np.ndarray) -> PTM:
    """Undo ``to_superpauli``, which QuTiP cannot. Its basis may hold −Y in place of Y."""
    qutip = sys.modules["qutip"]
    turns_x_to_y = qutip.Qobj(np.diag([1, 1j]))
    sign_of_y = round(qutip.core.superop_reps.to_superpauli(turns_x_to_y)[2, 1].real)
    num_qubits = len(matrix).bit_length() // 2
    signs = reduce(np.kron, [np.array([1, 1, sign_of_y, 1])] * num_qubits)
    return PTM(matrix * np.outer(signs, signs))
