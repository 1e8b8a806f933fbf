"""The order in which to add the qubits, and which of them the noise treats alike."""

from collections.abc import Sequence

import numpy as np
import scipy.linalg

from qiskit_dfs.algebra.linalg import cluster_labels, dagger, gaussian
from qiskit_dfs.algebra.mps.mpo import Mpo, PauliSum, SupportsMpo
from qiskit_dfs.algebra.tolerance import NEGLIGIBLE, VISIBLE, Tolerance


def qubit_orders(operators: Sequence[SupportsMpo], tolerance: Tolerance) -> list[list[int]]:
    """Return the orders in which to try adding the qubits.

    An encoder takes its inputs on the lowest qubits, and each of its steps needs a fresh qubit. So
    if no qubit stands out, they are taken from the lower and the upper half in turn. Sums of
    one-qubit terms are as simple in any order, and their codes pair up qubits of like coupling.
    """
    strengths = np.array([operator.site_strengths() for operator in operators])
    natural = list(range(strengths.shape[1]))
    if (np.ptp(strengths, axis=1) > VISIBLE * strengths.max(axis=1) + NEGLIGIBLE).any():
        if not all(isinstance(each, PauliSum) and each.is_one_body for each in operators):
            return [natural]
        # The strongest go first, or the errors of a weak coupling would be weighed at unit size.
        relative = strengths / np.maximum(strengths.max(axis=1, keepdims=True), NEGLIGIBLE)
        gap = max(NEGLIGIBLE, tolerance.input_error)
        ranks = [cluster_labels(-row, gap) for row in sorted(relative, key=np.ptp)]
        return [np.lexsort(ranks).tolist()]
    half, odd = divmod(len(natural), 2)
    pairs = [qubit for low in range(half) for qubit in (low, half + odd + low)]
    return [[half] * odd + pairs, natural]


def joint_site(mpos: Sequence[Mpo], position: int) -> tuple[np.ndarray, np.ndarray]:
    """Return a site's tensor and weights for all the MPOs, which share the identity as factor 0."""
    parts = [mpo.tensors[position] for mpo in mpos]
    shape = 1 + sum(len(part) - 1 for part in parts), sum(part.shape[1] for part in parts)
    tensor, row, column = np.zeros((*shape, 2, 2), dtype=complex), 1, 0
    for part in parts:
        columns = slice(column, column + part.shape[1])
        tensor[0, columns], tensor[row : row + len(part) - 1, columns] = part[0], part[1:]
        row, column = row + len(part) - 1, columns.stop
    return tensor, np.concatenate([mpo.weights[position] for mpo in mpos])


def joint_boundary(mpos: Sequence[Mpo]) -> np.ndarray:
    """Return each operator as a combination of the identity and the last factors of all MPOs."""
    own = scipy.linalg.block_diag(*(mpo.boundary[None, 1:] for mpo in mpos))
    return np.column_stack([[mpo.boundary[0] for mpo in mpos], own])


def carried_gram(gram: np.ndarray, tensor: np.ndarray) -> np.ndarray:
    """Given the Gram matrix of errors in the left factors, return it with one more site added."""
    carried = np.tensordot(gram, tensor[1:], 1)
    return np.tensordot(tensor[1:].conj(), carried, ((0, 2, 3), (0, 2, 3))) / 2


class SiteKinds:
    """The site tensors met so far that no one-qubit change of basis turns into one another."""

    def __init__(self) -> None:
        self.tensors: list[np.ndarray] = []
        self._axes: list[np.ndarray] = []

    def identify(self, tensor: np.ndarray) -> tuple[int, np.ndarray]:
        """Return a site's kind k, and the unitary u for which `tensor` = u ``tensors[k]`` u†."""
        places = np.nonzero(tensor.any(axis=(2, 3)))
        matrices = tensor[places]
        sizes = np.linalg.norm(matrices, axis=(1, 2), keepdims=True)
        axes = _principal_axes(matrices / sizes)
        for kind, known in enumerate(self.tensors):
            if np.array_equal(known.any(axis=(2, 3)), tensor.any(axis=(2, 3))):
                for frame in (np.eye(2, dtype=complex), axes @ dagger(self._axes[kind])):
                    misfit = frame @ known[places] @ dagger(frame) - matrices
                    if (np.abs(misfit) <= NEGLIGIBLE * sizes).all():
                        return kind, frame
        self.tensors.append(tensor)
        self._axes.append(axes)
        return len(self.tensors) - 1, np.eye(2, dtype=complex)


def _principal_axes(matrices: np.ndarray) -> np.ndarray:
    """Return the basis in which one fixed combination is diagonal, and a second one real."""
    first, second = np.tensordot(
        gaussian(np.random.default_rng(0), (2, len(matrices))), matrices, 1
    )
    axes = np.linalg.eigh(first + dagger(first))[1]
    coupling = axes[:, 0].conj() @ (second + dagger(second)) @ axes[:, 1]
    return axes * [1, np.exp(-1j * np.angle(coupling))]
