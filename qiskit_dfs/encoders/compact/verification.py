"""Check a finished circuit against a code, gate by gate and apart from the fitting."""

from collections.abc import Iterator

import numpy as np
from qiskit import QuantumCircuit, transpile

from qiskit_dfs.encoders.unitary import input_slots

_MAX_WORK = 2**31  # gates times amplitudes
_SPARE_PROBES = 3


def evolve(circuit: QuantumCircuit, states: np.ndarray) -> np.ndarray:
    """Apply a circuit of CX and one-qubit gates along the first axis, up to its global phase."""
    index = {qubit: i for i, qubit in enumerate(circuit.qubits)}
    rows = np.arange(len(states))
    for instruction in circuit.data:
        qubits = [index[qubit] for qubit in instruction.qubits]
        if len(qubits) == 2:
            states = states[rows ^ ((rows >> qubits[0] & 1) << qubits[1])]
        else:
            split = states.reshape(len(rows) >> (qubits[0] + 1), 2, -1)
            states = (instruction.matrix @ split).reshape(states.shape)
    return states


def encoder_errors(
    circuit: QuantumCircuit, code: np.ndarray, rng: np.random.Generator
) -> tuple[float, float]:
    """Compare ``C S`` with ``W (V ⊗ I)``, for the inputs S and the best unitary V.

    A circuit too large to run on every input is run on enough random superpositions of them to
    overdetermine V.

    Args:
        circuit: The encoder C.
        code: The isometry W, of shape (d, n, m).
        rng: The source of the superpositions.

    Returns:
        The largest error in an amplitude, and the entanglement infidelity.
    """
    dim, gauge_dim, logical_dim = code.shape
    probes: np.ndarray = np.eye(gauge_dim * logical_dim)
    if len(circuit) * code.size > _MAX_WORK:
        count = gauge_dim // logical_dim + _SPARE_PROBES
        probes = np.linalg.qr(rng.normal(size=(len(probes), count)))[0]
    probes = probes.reshape(gauge_dim, logical_dim, -1)
    inputs = np.zeros((dim, probes.shape[-1]), dtype=complex)
    inputs[input_slots(gauge_dim, logical_dim)] = probes
    outputs = evolve(circuit, inputs)
    decoded = np.tensordot(code.conj(), outputs, (0, 0))
    left, values, right = np.linalg.svd(np.tensordot(decoded, probes, ((1, 2), (1, 2))))
    expected = np.tensordot(code, np.tensordot(left @ right, probes, 1), 2)
    return float(abs(outputs - expected).max()), float(1 - (values.sum() / inputs.shape[1]) ** 2)


def optimized_forms(encoder: QuantumCircuit) -> Iterator[QuantumCircuit]:
    """Yield an encoder, then what Qiskit's optimiser makes of it, forwards and as a decoder."""
    options = {"basis_gates": ["rz", "sx", "cx"], "optimization_level": 2, "seed_transpiler": 0}
    yield encoder
    yield transpile(encoder, **options)
    yield transpile(encoder.inverse(), **options).inverse()
