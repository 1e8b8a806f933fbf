"""Encoders from Qiskit's own synthesis: the counts to beat, and the fallback for large codes."""

from collections.abc import Iterator

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.circuit.library import Isometry, UnitaryGate
from qiskit.transpiler import CouplingMap

from qiskit_dfs.circuits.connectivity import restore_order
from qiskit_dfs.circuits.unitary import encoding_unitary, input_slots
from qiskit_dfs.resources import require_memory

# Synthesis takes up to about one CX per matrix entry, and this much memory for each.
_BYTES_PER_ENTRY = 4096
_MAX_UNITARY_DIM = 2**8


def require_synthesis_memory(dim: int, columns: int) -> None:
    """Refuse a code whose circuit would not fit in memory."""
    require_memory(
        _BYTES_PER_ENTRY * dim * _padded(columns),
        f"Synthesizing an encoder of {columns} states in dimension {dim}",
        "Use a smaller code or subcode",
    )


def generic_encoders(code: np.ndarray, graph: np.ndarray) -> Iterator[QuantumCircuit]:
    """Yield Qiskit's circuits for a code of shape (d, n, m), with no qubit left permuted.

    The optimizer rounds nearly special gates, so its circuits may be inexact. Each comes with a
    version that was not optimized.
    """
    dim, gauge_dim, _ = code.shape
    isometry = code.reshape(dim, -1)
    columns = _padded(isometry.shape[1])
    gates = []
    # A unitary takes about d²/2 CX and an isometry about d per column: of a large code, only the
    # one that can win is worth its time.
    if dim <= _MAX_UNITARY_DIM or 4 * columns > dim:
        gates.append(UnitaryGate(encoding_unitary(isometry, gauge_dim)))
    if 4 * columns <= dim:
        padded = np.linalg.qr(np.hstack([isometry, np.eye(dim, columns)])[:, :columns])[0]
        padded[:, input_slots(*code.shape[1:]).ravel()] = isometry
        gates.append(Isometry(padded, 0, 0))
    for gate in gates:
        circuit = QuantumCircuit(len(graph))
        circuit.append(gate, circuit.qubits)
        for level in 3, 0:
            yield _transpile(circuit, graph, level)


def _padded(columns: int) -> int:
    return 1 << (columns - 1).bit_length()


def _transpile(circuit: QuantumCircuit, graph: np.ndarray, level: int) -> QuantumCircuit:
    width = len(graph)
    complete = graph.sum() == width * (width - 1)
    result = transpile(
        circuit,
        basis_gates=["u", "cx"],
        coupling_map=None if complete else CouplingMap(np.argwhere(graph).tolist()),
        initial_layout=None if complete else list(range(width)),
        optimization_level=level,
        seed_transpiler=0,
        qubits_initially_zero=False,
    )
    if result.layout is not None:
        restore_order(result, np.argsort(result.layout.final_index_layout()).tolist(), graph)
    return result
