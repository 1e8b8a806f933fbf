"""Logical gates and observables as physical ones."""

import numpy as np
from qiskit.circuit.library import UnitaryGate
from qiskit.quantum_info import Operator, SparsePauliOp

from qiskit_dfs.algebra.linalg import dagger, rms_norm
from qiskit_dfs.algebra.result import Block
from qiskit_dfs.algebra.tolerance import ROUNDING

# Qiskit drops Pauli terms by their absolute size, so they are found at a large one.
_WORKING_SIZE = 1e6
_DROPPED_SIZE = ROUNDING * _WORKING_SIZE


def lifted_gate(block: Block, unitary: np.ndarray) -> UnitaryGate:
    """Return the gate that is I ⊗ `unitary` on the block and the identity elsewhere."""
    change = _lifted(block, unitary - np.eye(block.logical_dim))
    return UnitaryGate(change + np.eye(block.dim), check_input=False)


def lifted_observable(block: Block, observable: np.ndarray) -> SparsePauliOp:
    """Return the Pauli sum that is I ⊗ `observable` on the block and zero elsewhere."""
    lifted = _lifted(block, observable)
    size = rms_norm(lifted) or 1.0
    scaled = Operator(lifted * (_WORKING_SIZE / size))
    terms = SparsePauliOp.from_operator(scaled, atol=_DROPPED_SIZE, rtol=_DROPPED_SIZE)
    return SparsePauliOp(terms.paulis, terms.coeffs.real * (size / _WORKING_SIZE))


def _lifted(block: Block, logical: np.ndarray) -> np.ndarray:
    """Return W (I ⊗ `logical`) W†."""
    images = block.isometry.reshape(block.dim, block.gauge_dim, -1) @ logical
    return images.reshape(block.dim, -1) @ dagger(block.isometry)
