"""Encoders from Qiskit's own synthesis: the counts to beat, and the fallback for large codes.

A `graph` is the symmetric adjacency matrix of the qubits between which a CX may act. The *input
slot* of a code's state is the basis state from which the encoder makes it.
"""

from collections.abc import Iterator
from itertools import chain

import numpy as np
import scipy.linalg
from qiskit import QuantumCircuit
from qiskit.circuit import Instruction
from qiskit.circuit.library import Isometry, UCRYGate, UCRZGate, UnitaryGate
from qiskit.exceptions import QiskitError

from qiskit_dfs.algebra.linalg import dagger
from qiskit_dfs.encoders.ansatz import Ansatz
from qiskit_dfs.encoders.compact.verification import evolve
from qiskit_dfs.encoders.connectivity import undirected_edges
from qiskit_dfs.encoders.routing import transpiled
from qiskit_dfs.encoders.unitary import encoding_unitary, input_slots
from qiskit_dfs.utils.dimensions import num_qubits_for, num_qubits_in
from qiskit_dfs.utils.resources import require_memory

# Synthesis takes up to about one CX per matrix entry, and this much memory for each.
_BYTES_PER_ENTRY = 4096

# Up to this dimension, methods that are expected to lose are tried too, and sometimes win. Beyond
# it, only the one that should win is worth its time.
_SMALL_DIM = 2**8


def require_synthesis_memory(dim: int, num_states: int) -> None:
    """Refuse a code of `num_states` states in dimension `dim` if its circuit would be too large."""
    num_columns = 2 ** num_qubits_for(num_states)
    require_memory(
        _BYTES_PER_ENTRY * dim * num_columns,
        f"Synthesizing an encoder of {num_states} states in dimension {dim}",
        "Use a smaller code or subcode",
    )


def generic_encoders(
    isometry: np.ndarray, graph: np.ndarray, rng: np.random.Generator
) -> Iterator[QuantumCircuit]:
    """Return Qiskit's circuits for a code, with no qubit left permuted. Each is built when read.

    They need checking. The optimizer rounds nearly special gates, and isometry synthesis can fail
    or go wrong on nearly degenerate columns, so each circuit comes with a more robust version.

    Args:
        isometry: The code, of shape (d, gauge_dim, logical_dim).
        graph: The symmetric adjacency matrix of the qubits.
        rng: The source of the random gates in a robust version.
    """
    dim, gauge_dim, logical_dim = isometry.shape
    num_columns = 2 ** num_qubits_for(gauge_dim * logical_dim)
    # A unitary takes about d²/2 CX, 3/4 of that with an ancilla, and an isometry about d for each
    # column. Isometry synthesis is far slower, so it runs only where it wins clearly.
    has_few_columns = 8 * num_columns <= dim
    methods = []
    if dim <= _SMALL_DIM or not has_few_columns:
        methods.append(_from_unitary(isometry, num_columns, graph))
    if has_few_columns:
        num_qubits = len(graph)
        cz_pairs = np.resize(undirected_edges(graph), (num_qubits**2, 2))  # repeats them in turn
        scrambler = Ansatz.random(num_qubits, cz_pairs, rng).to_circuit(graph)
        methods.append(_from_isometry(isometry, num_columns, graph, scrambler))
    return chain.from_iterable(methods)


def _from_unitary(
    isometry: np.ndarray, num_columns: int, graph: np.ndarray
) -> Iterator[QuantumCircuit]:
    """Yield circuits on a graph for a unitary that completes an isometry, optimized and not.

    The isometry has the shape (d, gauge_dim, logical_dim). `num_columns` is the number of its
    states, rounded up to a power of two.
    """
    dim, gauge_dim, _ = isometry.shape
    # This unitary has each of the code's states in the column of its input slot.
    unitary = encoding_unitary(isometry.reshape(dim, -1), gauge_dim)

    # If the inputs fill at most half of the states, the last qubit starts in |0> as an ancilla. On
    # two qubits that is no help, since Qiskit's synthesis of any unitary is already short.
    can_use_ancilla = 2 * num_columns <= dim and dim > 4

    circuits = []
    if can_use_ancilla:
        circuits.append(_with_ancilla(unitary))
    if dim <= _SMALL_DIM or not can_use_ancilla:
        circuits.append(_circuit_of(UnitaryGate(unitary)))
    for circuit in circuits:
        yield from _try_transpiling(circuit, graph, optimization_level=3)
        yield from _try_transpiling(circuit, graph, optimization_level=0)


def _from_isometry(
    isometry: np.ndarray, num_columns: int, graph: np.ndarray, scrambler: QuantumCircuit
) -> Iterator[QuantumCircuit]:
    """Yield circuits on a graph from Qiskit's `Isometry`: a short one, and then a robust one.

    The isometry has the shape (d, gauge_dim, logical_dim). `num_columns` is the number of its
    states, rounded up to a power of two, as Qiskit needs it. `scrambler` is a random circuit.
    """
    dim, gauge_dim, logical_dim = isometry.shape

    # Pad with any orthonormal columns, and put each of the code's states at its input slot.
    states = isometry.reshape(dim, -1)
    extended = np.hstack([states, np.eye(dim, num_columns)])
    padded = np.linalg.qr(extended[:, :num_columns]).Q
    slot_of_state = input_slots(gauge_dim, logical_dim).ravel()
    padded[:, slot_of_state] = states

    plain = _circuit_of(Isometry(padded, num_ancillas_zero=0, num_ancillas_dirty=0))
    yield from _try_transpiling(plain, graph, optimization_level=3)

    # Qiskit can go wrong on nearly degenerate columns. For the padded isometry W and the scrambler
    # R, those of R† W are not degenerate. So the robust circuit makes those, and then runs R.
    scrambled_columns = evolve(scrambler.inverse(), padded)  # R† W
    scrambled = _circuit_of(Isometry(scrambled_columns, num_ancillas_zero=0, num_ancillas_dirty=0))
    yield from _try_transpiling(scrambled.compose(scrambler), graph, optimization_level=0)


def _try_transpiling(
    circuit: QuantumCircuit, graph: np.ndarray, optimization_level: int
) -> list[QuantumCircuit]:
    """Return a list of the transpiled circuit, or an empty one if Qiskit's synthesis fails.

    That circuit has `u` gates, and CX gates on the edges of `graph`. It leaves no qubit permuted.
    """
    try:
        return [transpiled(circuit, graph, optimization_level)]
    except BaseException as error:
        # A panic of Qiskit's Rust code is no Exception, and its class cannot be imported.
        if isinstance(error, QiskitError) or type(error).__name__ == "PanicException":
            return []
        raise


def _circuit_of(gate: Instruction) -> QuantumCircuit:
    """Return the circuit that consists of one gate."""
    circuit = QuantumCircuit(gate.num_qubits)
    circuit.append(gate, circuit.qubits)
    return circuit


def _with_ancilla(unitary: np.ndarray) -> QuantumCircuit:
    """Return a circuit that acts as `unitary` if its last qubit starts in |0>.

    This is one step of the quantum Shannon decomposition, which then needs only three of its four
    unitaries on the other qubits. The cosine-sine decomposition gives ``(A0 ⊕ A1) RY (B0 ⊕ B1)``,
    in which B1 never acts, and ``A0 ⊕ A1 = (I ⊗ Q) (D ⊕ D†) (I ⊗ D Q† A1)`` for
    ``A0 A1† = Q D² Q†``. RY and D ⊕ D† are rotations of the last qubit, controlled by the others.
    """
    half = len(unitary) // 2
    (a0, a1), angles, (b0, _) = scipy.linalg.cossin(unitary, half, half, separate=True)
    d_squared, q = scipy.linalg.schur(a0 @ dagger(a1), output="complex")
    phases = np.angle(d_squared.diagonal())
    d = np.exp(0.5j * phases)

    last_qubit = num_qubits_in(half)
    other_qubits = list(range(last_qubit))
    circuit = QuantumCircuit(last_qubit + 1)
    circuit.unitary(b0, other_qubits)
    circuit.append(UCRYGate(list(2 * angles)), [last_qubit, *other_qubits])
    d_times_q_dagger = d[:, None] * dagger(q)
    circuit.unitary(d_times_q_dagger @ a1, other_qubits)
    circuit.append(UCRZGate(list(-phases)), [last_qubit, *other_qubits])
    circuit.unitary(q, other_qubits)
    return circuit
