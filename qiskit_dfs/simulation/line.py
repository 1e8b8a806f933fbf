"""Laying a circuit out on a line, so that a matrix product state of it stays small.

Left to itself, Aer pulls qubits together for each gate, which stretches every Bell pair of a test
across the register. Qiskit's routers count swaps and not entanglement, so they do the same.
"""

from collections import Counter

from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction, Gate, Qubit


def on_a_line(circuit: QuantumCircuit) -> QuantumCircuit:
    """Return a circuit with the same counts, whose two-qubit gates act on neighbours."""
    pairs = [item.qubits for item in circuit.data if _is_pair(item)]
    line = _starting_line(circuit.qubits, pairs)
    places = {qubit: place for place, qubit in enumerate(line)}
    remaining = Counter(qubit for pair in pairs for qubit in pair)
    routed = circuit.copy_empty_like()
    for item in circuit.data:
        if _is_pair(item):
            # The busier qubit travels, as a gauge does along a row of isometries.
            resting, moving = sorted(item.qubits, key=remaining.__getitem__)
            while abs(distance := places[resting] - places[moving]) > 1:
                here, there = places[moving], places[moving] + (1 if distance > 0 else -1)
                routed.swap(here, there)
                line[here], line[there] = line[there], moving
                places[line[here]], places[moving] = here, there
            remaining.subtract(item.qubits)
        wires = [routed.qubits[places[qubit]] for qubit in item.qubits]
        routed.append(item.replace(qubits=wires), copy=False)
    return routed


def _is_pair(item: CircuitInstruction) -> bool:
    return len(item.qubits) == 2 and isinstance(item.operation, Gate)


def _starting_line(qubits: list[Qubit], pairs: list[tuple[Qubit, ...]]) -> list[Qubit]:
    """Put two groups of qubits end to end when a gate first joins them, the smaller last."""
    groups = {qubit: [qubit] for qubit in qubits}
    for first, second in pairs:
        left, right = groups[first], groups[second]
        if left is not right:
            if len(left) < len(right):
                first, second, left, right = second, first, right, left
            # A travelling qubit ends up where the group last grew, so it goes on growing there.
            left += right if 2 * right.index(second) < len(right) else right[::-1]
            groups |= dict.fromkeys(right, left)
    return list(dict.fromkeys(qubit for group in groups.values() for qubit in group))
