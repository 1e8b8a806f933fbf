"""QuTiP's operators and superoperators.

Matrices are taken as they are, so QuTiP's first tensor factor is Qiskit's highest subsystem.
"""

import math
import sys
from functools import reduce
from itertools import chain
from typing import Any

import numpy as np
from qiskit.quantum_info import PTM, SuperOp

from qiskit_dfs.algebra.linalg import Matrix
from qiskit_dfs.exceptions import DFSError
from qiskit_dfs.noise.adapters.object_types import is_from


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
    if len(superoperator.dims[0]) > 2:
        superoperator = _as_super_tensor(superoperator)
    stacked = sys.modules["qutip"].to_super(superoperator)
    # A space of restricted excitations is smaller than its subsystems, and counts as one.
    outputs, inputs = (
        tuple(dims[0][::-1]) if math.prod(dims[0]) ** 2 == size else (math.isqrt(size),)
        for dims, size in zip(stacked.dims, stacked.shape, strict=True)
    )
    return SuperOp(stacked.full(), input_dims=inputs, output_dims=outputs)


def _as_super_tensor(product: Any) -> Any:
    """Return what ``super_tensor`` makes of the factors that ``tensor`` has joined.

    ``tensor`` keeps the two indices of each factor together. One map on the whole space has the
    first index of every factor, and then the second of every factor.
    """
    shape = [math.prod(index) for side in product.dims for index in side]
    if math.prod(shape) != math.prod(product.shape):
        raise DFSError(
            "A tensor of superoperators on restricted spaces does not say how large its factors "
            "are. Convert each to Qiskit's SuperOp, and join those with its tensor."
        )
    matrix = product.full()
    if product.superrep != "chi":  # whose one index for each factor counts Pauli strings
        order = np.arange(len(shape)).reshape(2, -1, 2).swapaxes(1, 2).ravel()
        matrix = matrix.reshape(shape).transpose(order).reshape(product.shape)
    dims = [[list(chain(*side[first::2])) for first in (0, 1)] for side in product.dims]
    return sys.modules["qutip"].Qobj(matrix, dims=dims, superrep=product.superrep)


def _transfer_matrix(matrix: np.ndarray) -> PTM:
    """Undo ``to_superpauli``, which QuTiP cannot. Its basis may hold −Y in place of Y."""
    qutip = sys.modules["qutip"]
    turns_x_to_y = qutip.Qobj(np.diag([1, 1j]))
    sign_of_y = round(qutip.core.superop_reps.to_superpauli(turns_x_to_y)[2, 1].real)
    num_qubits = len(matrix).bit_length() // 2
    signs = reduce(np.kron, [np.array([1, 1, sign_of_y, 1])] * num_qubits)
    return PTM(matrix * np.outer(signs, signs))
