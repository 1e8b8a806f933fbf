"""A logical basis adapted to the order of the qubits, which makes encoders short."""

import numpy as np

_RESOLUTION = 1e-8  # weights closer than this, relative to the largest, count as equal


def local_basis(isometry: np.ndarray, gauge_dim: int) -> np.ndarray:
    """Rotate a code's logical basis so that its first levels have small reduced supports.

    Let ρ_j be the code's projector traced down to qubits 0..j-1. The levels are sorted into
    eigenspaces of ``Tr_gauge(W† (I ⊗ ρ_j) W)``, heaviest first, from the longest such run of qubits
    to the shortest. These spaces do not depend on the qubits' local frames. Under collective noise
    they are the states in which each run has a definite spin.

    Within each space the basis stays close to the given one. A real isometry stays real, and
    computational states stay computational states.

    Args:
        isometry: The code W, of shape (d, n*m). It is returned as it is unless d is a power of 2.
        gauge_dim: The gauge dimension n.

    Returns:
        ``W (I ⊗ L)`` for a unitary L.
    """
    dim = len(isometry)
    if dim.bit_count() != 1:
        return isometry
    code = isometry.reshape(dim * gauge_dim, -1)
    spaces = [np.eye(code.shape[1])]
    for kept in range(dim.bit_length() - 2, 0, -1):
        if len(spaces) == code.shape[1]:
            break
        # Rows: the kept qubits. Columns: the other qubits, gauge and logical level.
        split = isometry.reshape(dim >> kept, 1 << kept, -1).swapaxes(0, 1).reshape(1 << kept, -1)
        weighted = np.linalg.multi_dot([split, split.conj().T, split])
        weights = split.reshape(code.shape).conj().T @ weighted.reshape(code.shape)
        spaces = [part for space in spaces for part in _eigenspaces(weights, space)]
    rotation = np.hstack([_nearest_axes(space) for space in spaces])
    return (code @ rotation).reshape(isometry.shape)


def _eigenspaces(weights: np.ndarray, space: np.ndarray) -> list[np.ndarray]:
    """Split `space` by the eigenvalues of `weights` within it, largest first."""
    if space.shape[1] == 1:
        return [space]
    values, vectors = np.linalg.eigh(-space.conj().T @ weights @ space)
    gaps = np.flatnonzero(np.diff(values) > _RESOLUTION * abs(values).max())
    return np.split(space @ vectors, gaps + 1, axis=1)


def _nearest_axes(space: np.ndarray) -> np.ndarray:
    """Return a basis of `space`: Gram-Schmidt on the projected axes, the first long one first."""
    rest = space.conj().T.copy()
    basis = []
    for _ in range(len(rest)):
        lengths = np.linalg.norm(rest, axis=0)
        pivot = np.argmax(lengths > lengths.max() / 2)
        basis.append(rest[:, pivot] / lengths[pivot])
        rest -= np.outer(basis[-1], basis[-1].conj() @ rest)
    return space @ np.transpose(basis)
