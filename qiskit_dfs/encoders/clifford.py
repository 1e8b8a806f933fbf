"""The encoder circuit of a Pauli code."""

from qiskit import QuantumCircuit

from qiskit_dfs.algebra.symplectic import PauliFrame


def clifford_encoder(frame: PauliFrame, syndrome: int) -> QuantumCircuit:
    """Return the encoder of the block whose check qubits hold the bits of `syndrome`."""
    width, inputs = len(frame.roles), frame.num_logical + frame.num_gauge
    circuit = QuantumCircuit(width)
    # Logical and gauge inputs arrive on the lowest qubits, and move to those that have their roles.
    destinations = frame.roles[:inputs].tolist() + [None] * frame.num_checks
    for wire in range(inputs):
        while (other := destinations[wire]) not in (wire, None):
            circuit.swap(wire, other)
            destinations[wire], destinations[other] = destinations[other], other
    for bit, qubit in enumerate(frame.roles[inputs:].tolist()):
        if syndrome >> bit & 1:
            circuit.x(qubit)
    for kind, qubits, hub in reversed(frame.steps):
        if kind == "h":
            circuit.h(qubits.tolist())
        elif kind == "s":
            circuit.sdg(qubits.tolist())
        elif kind == "into":
            circuit.cx(qubits.tolist(), hub)
        else:
            circuit.cx(hub, qubits.tolist())
    return circuit
