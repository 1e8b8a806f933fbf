"""Encoders from Qiskit's own synthesis: the counts to beat, and the fallback for large codes."""

import itertools
from collections.abc import Iterator

import numpy as np
import scipy.linalg
from qiskit import QuantumCircuit
from qiskit.circuit import Instruction
from qiskit.circuit.library import Isometry, UCRYGate, UCRZGate, UnitaryGate
from qiskit.exceptions import QiskitError

from qiskit_dfs.encoders.ansatz import Ansatz
from qiskit_dfs.encoders.compact.verification import evolve
from qiskit_dfs.encoders.connectivity import undirected_edges
from qiskit_dfs.encoders.routing import transpiled
from qiskit_dfs.encoders.unitary import encoding_unitary, input_slots
from qiskit_dfs.utils.resources import require_memory

# Synthesis takes up to about one CX per matrix entry, and this much memory for each.
_BYTES_PER_ENTRY = 4096
_SMALL_DIM = 2**8


def require_synthesis_memory(dim: int, columns: int) -> None:
    """Refuse a code whose circuit would not fit in memory."""
    require_memory(
        _BYTES_PER_ENTRY * dim * _padded(columns),
        f"Synthesizing an encoder of {columns} states in dimension {dim}",
        "Use a smaller code or subcode",
    )


def generic_encoders(
    code: np.ndarray, graph: np.ndarray, rng: np.random.Generator
) -> Iterator[QuantumCircuit]:
    """Yield Qiskit's circuits for a code of shape (d, n, m), with no qubit left permuted.

    They need checking. The optimizer rounds nearly special gates, and isometry synthesis can fail
    or go wrong on nearly degenerate columns, so each circuit comes with a more robust version.
    """
    dim, gauge_dim, _ = code.shape
    isometry = code.reshape(dim, -1)
    columns = _padded(isometry.shape[1])
    # A unitary takes about d²/2 CX, 3/4 of that with an ancilla, and an isometry about d for each
    # column. Isometry synthesis is far slower, so it runs only where it wins clearly. Of a large
    # code, only the one that should win is worth its time.
    small, narrow = dim <= _SMALL_DIM, 8 * columns <= dim
    if small or not narrow:
        unitary = encoding_unitary(isometry, gauge_dim)
        circuits = [_with_ancilla(unitary)] if 2 * columns <= dim and dim > 4 else []
        if small or not circuits:
            circuits.append(_circuit_of(UnitaryGate(unitary)))
        for circuit, level in itertools.product(circuits, (3, 0)):
            yield from _attempted(circuit, graph, level)
    if narrow:
        padded = np.linalg.qr(np.hstack([isometry, np.eye(dim, columns)])[:, :columns])[0]
        padded[:, input_slots(*code.shape[1:]).ravel()] = isometry
        pairs = np.resize(undirected_edges(graph), (len(graph) ** 2, 2))
        scrambler = Ansatz.random(len(graph), pairs, rng).to_circuit(graph)
        for tail, level in (QuantumCircuit(len(graph)), 3), (scrambler, 0):
            circuit = _circuit_of(Isometry(evolve(tail.inverse(), padded), 0, 0))
            yield from _attempted(circuit.compose(tail), graph, level)


def _attempted(circuit: QuantumCircuit, graph: np.ndarray, level: int) -> list[QuantumCircuit]:
    """Return the transpiled circuit, or nothing if Qiskit's synthesis fails on it."""
    try:
        return [transpiled(circuit, graph, level)]
    except BaseException as error:
        # A panic of Qiskit's Rust code is no Exception, and its class cannot be imported.
        if isinstance(error, QiskitError) or type(error).__name__ == "PanicException":
            return []
        raise


def _circuit_of(gate: Instruction) -> QuantumCircuit:
    circuit = QuantumCircuit(gate.num_qubits)
    circuit.append(gate, circuit.qubits)
    return circuit


def _with_ancilla(unitary: np.ndarray) -> QuantumCircuit:
    """Take one Shannon step for a last qubit in |0>, which needs three of the four factors.

    The cosine-sine decomposition gives ``(A0 ⊕ A1) RY (B0 ⊕ B1)``, in which B1 never acts, and
    ``A0 ⊕ A1 = (I ⊗ Q) (D ⊕ D†) (I ⊗ D Q† A1)`` for ``A0 A1† = Q D² Q†``.
    """
    half = len(unitary) // 2
    (a0, a1), angles, (b0, _) = scipy.linalg.cossin(unitary, half, half, separate=True)
    squares, q = scipy.linalg.schur(a0 @ a1.conj().T, output="complex")
    phases = np.angle(squares.diagonal())
    *low, last = range(half.bit_length())
    circuit = QuantumCircuit(last + 1)
    circuit.unitary(b0, low)
    circuit.append(UCRYGate(list(2 * angles)), [last, *low])
    circuit.unitary(np.exp(0.5j * phases)[:, None] * q.conj().T @ a1, low)
    circuit.append(UCRZGate(list(-phases)), [last, *low])
    circuit.unitary(q, low)
    return circuit


def _padded(columns: int) -> int:
    return 1 << (columns - 1).bit_length()
