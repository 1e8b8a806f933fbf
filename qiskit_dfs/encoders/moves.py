"""Moving the states of qubits to other wires, with CX gates.

A swap of two states takes three CX. If one of the two qubits is known to be |0>, two are enough.
"""

from collections.abc import Iterable, Sequence

import numpy as np
from qiskit import QuantumCircuit

from qiskit_dfs.encoders.connectivity import routing_swaps


def move_inputs(
    destinations: dict[int, int], num_qubits: int, graph: np.ndarray | None = None
) -> QuantumCircuit:
    """Return the CX gates that take each input to its destination, if all other qubits are |0>.

    Args:
        destinations: For the wire of each input, the wire on which it must end.
        num_qubits: The width of the circuit.
        graph: The adjacency matrix of the pairs on which a CX may act, in either direction, or
            None if it may act on any pair.
    """
    swaps = _direct_swaps(destinations) if graph is None else routing_swaps(graph, destinations)
    circuit = QuantumCircuit(num_qubits)
    occupied = set(destinations)
    for first, second in swaps:
        append_cheapest_swap(circuit, first, second, occupied)
    return circuit


def append_cheapest_swap(
    circuit: QuantumCircuit, first: int, second: int, occupied: set[int]
) -> None:
    """Append the CX that swap two qubits, and update the `occupied` wires. All others are |0>."""
    if first in occupied and second in occupied:
        append_swaps(circuit, [(first, second)])
    elif first in occupied or second in occupied:
        source, empty = (first, second) if first in occupied else (second, first)
        circuit.cx(source, empty)
        circuit.cx(empty, source)
        occupied.remove(source)
        occupied.add(empty)


def append_swaps(circuit: QuantumCircuit, swaps: Iterable[tuple[int, int]]) -> None:
    """Append a swap of each pair of qubits, as three CX."""
    for first, second in swaps:
        circuit.cx(first, second)
        circuit.cx(second, first)
        circuit.cx(first, second)


def without_moves(
    circuit: QuantumCircuit, input_wires: Sequence[int]
) -> tuple[QuantumCircuit, list[int]]:
    """Return a circuit with its swaps and moves left out, and the wires of its inputs then.

    Each qubit stays throughout on the wire on which it would have ended. All but the `input_wires`
    start in |0>.
    """
    names = [instruction.name for instruction in circuit.data]
    wires_of_gate = [
        [circuit.find_bit(qubit).index for qubit in instruction.qubits]
        for instruction in circuit.data
    ]
    # A qubit is known by the wire on which it starts.
    qubit_on_wire = np.arange(circuit.num_qubits)
    occupied_qubits = set(input_wires)  # those that may not be |0>

    def is_cx_on(pair: list[int], position: int) -> bool:
        return position < len(names) and names[position] == "cx" and wires_of_gate[position] == pair

    def length_of_move(position: int) -> int:
        """Return how many gates from this one on form a swap or a move, or 0 if none do."""
        if names[position] == "swap":
            return 1
        pair = wires_of_gate[position]
        if names[position] != "cx" or not is_cx_on(pair[::-1], position + 1):
            return 0
        if is_cx_on(pair, position + 2):
            return 3
        _, target = pair
        return 0 if qubit_on_wire[target] in occupied_qubits else 2

    kept_gates = []  # each with its qubits
    position = 0
    while position < len(names):
        length = length_of_move(position)
        if length:
            pair = wires_of_gate[position]
            qubit_on_wire[pair] = qubit_on_wire[pair[::-1]]
            position += length
        else:
            qubits = qubit_on_wire[wires_of_gate[position]].tolist()
            kept_gates.append((circuit.data[position].operation, qubits))
            occupied_qubits.update(qubits)
            position += 1

    final_wires = np.argsort(qubit_on_wire).tolist()
    result = QuantumCircuit(circuit.num_qubits, global_phase=circuit.global_phase)
    for gate, qubits in kept_gates:
        result.append(gate, [final_wires[qubit] for qubit in qubits])
    return result, [final_wires[qubit] for qubit in input_wires]


def _direct_swaps(destinations: dict[int, int]) -> list[tuple[int, int]]:
    """Return swaps (source, destination), each of which takes one input straight to its place.

    Args:
        destinations: For the wire of each input, the wire on which it must end.
    """
    pending = {source: end for source, end in destinations.items() if source != end}
    swaps = []
    while pending:
        # A move to an empty wire is cheaper. If there is none, the inputs left form cycles.
        unblocked = (source for source, end in pending.items() if end not in pending)
        source = next(unblocked, min(pending))
        destination = pending.pop(source)
        swaps.append((source, destination))

        # An input that was at the destination is now at the source, and may have to move on.
        if destination in pending:
            next_destination = pending.pop(destination)
            if next_destination != source:
                pending[source] = next_destination
    return swaps
