"""Simple gauge and logical bases for a block."""

import numpy as np

from qiskit_dfs.algebra.linalg import dagger
from qiskit_dfs.algebra.local_basis import local_basis
from qiskit_dfs.algebra.tolerance import NEGLIGIBLE, VISIBLE

_LARGEST_LOCALIZED = 2**8  # beyond this, no encoder is short enough to gain from it


def simple_isometry(columns: np.ndarray) -> np.ndarray:
    """Turn a block's gauge and logical bases towards computational states and real amplitudes.

    Args:
        columns: The block's states, with shape (d, gauge_dim, logical_dim).

    Returns:
        A complex d × (gauge_dim · logical_dim) isometry for the same block.
    """
    dim, gauge_dim, logical_dim = columns.shape
    weights = np.linalg.norm(columns.reshape(dim, -1), axis=1)
    support = np.flatnonzero(weights > NEGLIGIBLE)
    # Symmetric codes are full of ties. The tilt gives them to the lower state, not to rounding.
    tilt = 1 - VISIBLE * np.arange(len(support)) / len(support)
    states = columns[support]
    if logical_dim > 1:
        heaviest = states[np.argmax(weights[support] * tilt)]
        gauge_state = np.linalg.svd(heaviest, full_matrices=False)[0][:, 0].conj()
        rotation = _pivoted_basis(gauge_state @ states, tilt)
        states = (states.reshape(-1, logical_dim) @ rotation).reshape(states.shape)
        if dim <= _LARGEST_LOCALIZED:
            states = local_basis(_widened(states, support, dim), gauge_dim)[support].reshape(
                states.shape
            )
    rotation = _pivoted_basis(states[:, :, 0], tilt)
    states = np.tensordot(states, rotation, (1, 0)).swapaxes(1, 2)
    return _widened(states, support, dim)


def _widened(states: np.ndarray, support: np.ndarray, dim: int) -> np.ndarray:
    isometry = np.zeros((dim, states[0].size), dtype=complex)
    isometry[support] = states.reshape(len(support), -1)
    return isometry


def _pivoted_basis(states: np.ndarray, tilt: np.ndarray) -> np.ndarray:
    """Return the rotation that brings each column, in turn, nearest to a computational state."""
    rows = np.flatnonzero(np.linalg.norm(states, axis=1) > NEGLIGIBLE)
    if len(rows) == states.shape[1]:
        return dagger(states[rows])
    axes = states[rows].conj()
    unexplained = (np.linalg.norm(axes, axis=1) * tilt[rows]) ** 2
    basis = np.zeros((axes.shape[1],) * 2, dtype=axes.dtype)
    for index, vector in enumerate(basis):
        vector += axes[np.argmax(unexplained)]
        for _ in range(2):  # Gram-Schmidt, twice for accuracy
            vector -= (basis[:index] @ vector.conj()).conj() @ basis[:index]
        vector /= np.linalg.norm(vector)
        unexplained -= np.abs(tilt[rows] * (axes @ vector.conj())) ** 2
    return basis.T
