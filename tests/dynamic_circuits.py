"""Dynamic circuits with no delay written by hand, each of which has one right answer.

The answer is in the register "answer", which comes last, and so is first in a string of counts.
"""

import math

from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister


def teleportation(hops=1):
    """Teleport a state to and fro on a line of three qubits. The right answer is "0".

    The receiver holds the state, up to a Pauli operator, while the two others are measured.
    """
    qubits = QuantumRegister(3, "q")
    bell = ClassicalRegister(2, "bell")
    answer = ClassicalRegister(1, "answer")
    circuit = QuantumCircuit(qubits, bell, answer)
    sender, middle, receiver = qubits
    circuit.u(1.3, 0.7, 0, sender)
    for hop in range(hops):
        if hop:
            circuit.reset([middle, receiver])
        circuit.h(middle)
        circuit.cx(middle, receiver)
        circuit.cx(sender, middle)
        circuit.h(sender)
        circuit.measure([sender, middle], bell)
        with circuit.if_test((bell[1], 1)):
            circuit.x(receiver)
        with circuit.if_test((bell[0], 1)):
            circuit.z(receiver)
        sender, receiver = receiver, sender
    circuit.u(-1.3, 0, -0.7, sender)
    circuit.measure(sender, answer)
    return circuit


def phase_estimation(digits="101"):
    """Iterative estimation of the phase 0.`digits` of an X rotation. The right answer is `digits`.

    Qubit 0 holds the eigenstate |−⟩ while qubit 1 is measured and reset, once for each digit.
    """
    qubits = QuantumRegister(2, "q")
    answer = ClassicalRegister(len(digits), "answer")
    circuit = QuantumCircuit(qubits, answer)
    system, probe = qubits
    phase = 2 * math.pi * int(digits, 2) / 2 ** len(digits)
    circuit.x(system)
    circuit.h(system)
    for digit in range(len(digits)):  # the least significant first
        if digit:
            circuit.reset(probe)
        circuit.h(probe)
        circuit.h(system)
        circuit.cp(phase * 2 ** (len(digits) - 1 - digit), probe, system)
        circuit.h(system)
        for known in range(digit):
            with circuit.if_test((answer[known], 1)):
                circuit.p(-math.pi / 2 ** (digit - known), probe)
        circuit.h(probe)
        circuit.measure(probe, answer[digit])
    return circuit


# Each circuit, and its right answer.
DYNAMIC_CIRCUITS = {
    "teleportation": (teleportation(), "0"),
    "phase estimation": (phase_estimation("101"), "101"),
}
