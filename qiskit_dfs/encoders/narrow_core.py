"""A routed encoder for a code whose inputs become entangled with only a few qubits.

Those qubits are its *core*, and the others are left in a fixed state, such as the singlets of a
chained subcode. The core's encoder is searched for as if its qubits lay side by side on a line, so
that routing has to bring them together only once.
"""

import numpy as np
import rustworkx as rx
from qiskit import QuantumCircuit
from qiskit.quantum_info import Operator

from qiskit_dfs.encoders.backward_routing import routed_encoder
from qiskit_dfs.encoders.compact.encoder import compact_encoder
from qiskit_dfs.encoders.moves import move_inputs, without_moves
from qiskit_dfs.encoders.unitary import input_slots
from qiskit_dfs.utils.dimensions import num_qubits_for

# The search on a wider core takes far longer, and seldom beats the gates that it would replace.
_MAX_CORE_QUBITS = 5


def narrow_core_encoder(
    encoder: QuantumCircuit, gauge_dim: int, logical_dim: int, allowed: np.ndarray, budget: float
) -> QuantumCircuit | None:
    """Return an encoder of the same code with a searched core; None if it has no narrow core.

    Args:
        encoder: A circuit of swaps, CX and one-qubit gates.
        gauge_dim: The number of gauge states.
        logical_dim: The number of logical levels.
        allowed: True at [control, target] where a CX may act.
        budget: The infidelity that may be spent on fewer gates.
    """
    num_qubits = encoder.num_qubits
    num_inputs = num_qubits_for(gauge_dim * logical_dim)
    gates, input_wires = without_moves(encoder, range(num_inputs))
    core = _joined_qubits(gates, input_wires)
    if not 1 < len(core) <= _MAX_CORE_QUBITS or len(core) == num_qubits:
        return None

    # Part the gates into those on the core, whose qubits are renumbered, and all the others.
    input_positions = [core.index(wire) for wire in input_wires]
    on_core = move_inputs(dict(enumerate(input_positions)), len(core))
    on_others = QuantumCircuit(num_qubits)
    for instruction in gates.data:
        wires = [gates.find_bit(qubit).index for qubit in instruction.qubits]
        if wires[0] in core:
            on_core.append(instruction.operation, [core.index(wire) for wire in wires])
        else:
            on_others.append(instruction.operation, wires)

    isometry = Operator(on_core).data[:, input_slots(gauge_dim, logical_dim)]
    next_qubit = np.eye(len(core), k=1, dtype=bool)
    searched_core = compact_encoder(isometry, next_qubit | next_qubit.T, budget)

    circuit = move_inputs(dict(enumerate(core[:num_inputs])), num_qubits)
    circuit.compose(searched_core, core, inplace=True)
    circuit.compose(on_others, inplace=True)
    return routed_encoder(circuit, num_inputs, allowed)


def _joined_qubits(circuit: QuantumCircuit, wires: list[int]) -> list[int]:
    """Return, in order, some wires and all others that a sequence of gates joins to them."""
    graph: rx.PyGraph = rx.PyGraph()
    graph.add_nodes_from(range(circuit.num_qubits))
    for instruction in circuit.data:
        qubits = [circuit.find_bit(qubit).index for qubit in instruction.qubits]
        graph.add_edge(qubits[0], qubits[-1], None)

    joined: set[int] = set()
    for wire in wires:
        joined |= rx.node_connected_component(graph, wire)
    return sorted(joined)
