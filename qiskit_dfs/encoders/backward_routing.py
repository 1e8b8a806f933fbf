"""Routing an encoder from its end, which makes use of the qubits that start in |0>.

An encoder's outputs must end on their own wires, but its ancillas may start on any. So its gates
are routed last to first, from the layout of the outputs, and only the inputs are then moved to
where that routing starts. A swap with a qubit that is still |0> takes two CX, and one of two such
qubits takes none.
"""

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Gate
from qiskit.transpiler import CouplingMap, PassManager
from qiskit.transpiler.passes import SabreSwap

from qiskit_dfs.encoders.ansatz import Ansatz
from qiskit_dfs.encoders.connectivity import is_complete
from qiskit_dfs.encoders.moves import append_cheapest_swap, move_inputs, without_moves
from qiskit_dfs.encoders.routing import cx_count, routed

# The random attempts of Qiskit's router. More take proportionally longer, and save a few swaps.
_SABRE_TRIALS = 16


def routed_encoder(encoder: QuantumCircuit, num_inputs: int, allowed: np.ndarray) -> QuantumCircuit:
    """Return an encoder with CX only where ``allowed[control, target]``, routed from either end.

    It acts as `encoder` does if all qubits but the first `num_inputs` start in |0>. The given one
    has swaps, CX and one-qubit gates.
    """
    forward = routed(encoder, allowed)
    if is_complete(allowed):
        return forward
    backward = _routed_backward(encoder, num_inputs, allowed | allowed.T)
    # Writing it out from an ansatz turns each CX in a direction that is allowed.
    backward = Ansatz.from_circuit(backward).to_circuit(allowed)
    return min(forward, backward, key=cx_count)


def _routed_backward(encoder: QuantumCircuit, num_inputs: int, graph: np.ndarray) -> QuantumCircuit:
    """Return an encoder whose CX act on the edges of a symmetric adjacency matrix."""
    gates, input_wires = without_moves(encoder, range(num_inputs))
    couplers = CouplingMap(np.argwhere(graph).tolist())
    router = SabreSwap(couplers, heuristic="decay", seed=0, trials=_SABRE_TRIALS)
    last_to_first = PassManager(router).run(gates.reverse_ops())

    # Follow the inputs back through the swaps, to the wires on which they must start.
    for instruction in last_to_first.data:
        if instruction.name == "swap":
            first, second = (last_to_first.find_bit(qubit).index for qubit in instruction.qubits)
            exchange = {first: second, second: first}
            input_wires = [exchange.get(wire, wire) for wire in input_wires]

    moves = move_inputs(dict(enumerate(input_wires)), len(graph), graph)
    return moves.compose(_with_cheapest_swaps(last_to_first.reverse_ops(), input_wires))


def _with_cheapest_swaps(circuit: QuantumCircuit, input_wires: list[int]) -> QuantumCircuit:
    """Return a circuit with CX gates for its swaps, if all but the `input_wires` start in |0>.

    Each one-qubit gate is held back until its qubit's next CX, so that ancillas stay |0> longer.
    """
    result = QuantumCircuit(circuit.num_qubits)
    occupied = set(input_wires)  # the wires that may not be |0>
    held_back: list[list[Gate]] = [[] for _ in range(circuit.num_qubits)]  # the gates of each wire

    def release(wire: int) -> None:
        for gate in held_back[wire]:
            result.append(gate, [wire])
        held_back[wire] = []

    for instruction in circuit.data:
        wires = [circuit.find_bit(qubit).index for qubit in instruction.qubits]
        if len(wires) == 1:
            held_back[wires[0]].append(instruction.operation)
            continue

        first, second = wires
        if instruction.name == "swap":
            append_cheapest_swap(result, first, second, occupied)
            held_back[first], held_back[second] = held_back[second], held_back[first]
        else:
            release(first)
            release(second)
            result.cx(first, second)
            occupied.update(wires)

    for wire in range(circuit.num_qubits):
        release(wire)
    return result
