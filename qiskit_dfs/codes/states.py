"""States into and out of a code, which is an array of shape (d, gauge_dim, logical_dim)."""

import numpy as np
from qiskit.quantum_info import DensityMatrix, Statevector

from qiskit_dfs.algebra.linalg import dagger
from qiskit_dfs.utils.resources import require_dense

_UNENTANGLED = 1e-8
"""Schmidt coefficients up to this have a probability of 1e-16, which is lost in rounding."""


def encoded_state(code: np.ndarray, logical: np.ndarray) -> Statevector | DensityMatrix:
    """Return the physical state of a logical vector or density matrix, in gauge state 0."""
    levels = code[:, 0]
    if logical.ndim == 1:
        return Statevector(levels @ logical)
    require_dense(len(code), 1)
    return DensityMatrix(levels @ logical @ dagger(levels))


def decoded_state(code: np.ndarray, physical: np.ndarray) -> Statevector | DensityMatrix:
    """Return the logical part of a physical vector or density matrix, as a vector if it is one."""
    if physical.ndim == 2:
        images = np.tensordot(physical, code, 1)
        return DensityMatrix(np.tensordot(code.conj(), images, ([0, 1], [0, 1])))
    amplitudes = np.tensordot(physical, code.conj(), 1)
    gauge, schmidt, logical = np.linalg.svd(amplitudes, full_matrices=False)
    if schmidt[1:].sum() > _UNENTANGLED:
        return DensityMatrix(amplitudes.T @ amplitudes.conj())
    phase = np.sign(max(gauge[:, 0], key=abs))  # leaves the largest gauge amplitude positive
    return Statevector(phase * schmidt[0] * logical[0])
