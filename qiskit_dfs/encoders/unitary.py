"""The encoder convention, and the unitary that carries a whole code."""

import numpy as np
import scipy.linalg
from qiskit import QuantumCircuit
from qiskit.circuit.library import UnitaryGate

from qiskit_dfs.utils.resources import COMPLEX_BYTES, require_memory


def input_slots(gauge_dim: int, logical_dim: int) -> np.ndarray:
    """Return the encoder's input basis state for each (gauge, logical) pair.

    With k = floor(log2 m), levels l < 2**k enter at ``g * 2**k + l``. Higher levels take the next
    free inputs, gauge state by gauge state.
    """
    levels = 1 << (logical_dim.bit_length() - 1)
    low = np.arange(gauge_dim * levels).reshape(gauge_dim, levels)
    high = np.arange(low.size, gauge_dim * logical_dim).reshape(gauge_dim, logical_dim - levels)
    return np.hstack([low, high])


def encoding_unitary(isometry: np.ndarray, gauge_dim: int) -> np.ndarray:
    """Put the isometry's columns at their input slots, and complete them to a unitary."""
    dim, used = isometry.shape
    require_memory(
        3 * COMPLEX_BYTES * dim**2,
        f"An encoder matrix of dimension {dim}",
        "Work with the code's isometry instead",
    )
    unitary = scipy.linalg.qr(isometry)[0].astype(complex, copy=False)
    unitary[:, input_slots(gauge_dim, used // gauge_dim).ravel()] = isometry
    return unitary


def unitary_encoder(isometry: np.ndarray, gauge_dim: int) -> QuantumCircuit:
    """Return the encoder that is one `UnitaryGate`."""
    circuit = QuantumCircuit(len(isometry).bit_length() - 1, name="encoder")
    gate = UnitaryGate(encoding_unitary(isometry, gauge_dim), check_input=False)
    circuit.append(gate, circuit.qubits)
    return circuit
