"""The encoder circuit of a Pauli code."""

from qiskit import QuantumCircuit

from qiskit_dfs.algebra.symplectic import PauliFrame


def clifford_encoder(frame: PauliFrame, syndrome: int) -> QuantumCircuit:
    """Return the encoder of the block whose check qubits hold the bits of `syndrome`."""
    width = len(frame.roles)
    circuit = QuantumCircuit(width)
    for bit in range(frame.num_checks):
        if syndrome >> bit & 1:
            circuit.x(width - frame.num_checks + bit)
    # Inputs arrive in the order of their roles, and move to the qubits that have those roles.
    destinations = frame.roles.tolist()
    for wire in range(width):
        while (other := destinations[wire]) != wire:
            circuit.swap(wire, other)
            destinations[wire], destinations[other] = destinations[other], other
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
