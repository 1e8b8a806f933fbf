"""States and operators taken through a code's isometry W: encoding, decoding and lifting.

Each function takes W as an array `code` of shape (d, gauge_dim, logical_dim).
"""

import numpy as np
from qiskit.circuit.library import UnitaryGate
from qiskit.quantum_info import DensityMatrix, Operator, SparsePauliOp, Statevector

from qiskit_dfs.algebra.linalg import dagger, rms_norm
from qiskit_dfs.algebra.tolerance import ROUNDING
from qiskit_dfs.utils.resources import require_dense

_UNENTANGLED = 1e-8
"""Schmidt coefficients up to this have a probability of 1e-16, which is lost in rounding."""

# Qiskit drops Pauli terms by their absolute size, so they are found at a large one.
_WORKING_SIZE = 1e6
_DROPPED_SIZE = ROUNDING * _WORKING_SIZE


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


def lifted_gate(code: np.ndarray, unitary: np.ndarray) -> UnitaryGate:
    """Return the gate that is I ⊗ `unitary` on the code and the identity elsewhere."""
    change = _lifted(code, unitary - np.eye(len(unitary)))
    return UnitaryGate(change + np.eye(len(code)), check_input=False)


def lifted_observable(code: np.ndarray, observable: np.ndarray) -> SparsePauliOp:
    """Return the Pauli sum that is I ⊗ `observable` on the code and zero elsewhere."""
    lifted = _lifted(code, observable)
    size = rms_norm(lifted) or 1.0
    scaled = Operator(lifted * (_WORKING_SIZE / size))
    terms = SparsePauliOp.from_operator(scaled, atol=_DROPPED_SIZE, rtol=_DROPPED_SIZE)
    return SparsePauliOp(terms.paulis, terms.coeffs.real * (size / _WORKING_SIZE))


def _lifted(code: np.ndarray, logical: np.ndarray) -> np.ndarray:
    """Return W (I ⊗ `logical`) W†."""
    return (code @ logical).reshape(len(code), -1) @ dagger(code.reshape(len(code), -1))
