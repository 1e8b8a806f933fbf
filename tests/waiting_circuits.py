"""Small circuits whose qubits wait, and whose right answer is all zeros. Waits are in µs."""

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit.library import QFTGate


def ghz(width):
    circuit = QuantumCircuit(width)
    circuit.h(0)
    for qubit in range(1, width):
        circuit.cx(qubit - 1, qubit)
    return circuit


def singlet():
    """Its own decoherence-free state, if the noise is shared."""
    circuit = ghz(2)
    circuit.x(1)
    return circuit


def triangle():
    """No snapshot has three qubits that all touch, so this one is routed there."""
    circuit = QuantumCircuit(3)
    circuit.ry(0.4, 0)
    circuit.ry(1.1, 1)
    circuit.append(QFTGate(3), circuit.qubits)
    return circuit.decompose("qft")


def plus(width):
    circuit = QuantumCircuit(width)
    circuit.h(circuit.qubits)
    return circuit


def around(preparation, middle):
    """Prepare a state, run something that leaves it as it is, undo the preparation, and measure."""
    circuit = preparation.compose(middle).compose(preparation.inverse())
    circuit.measure_all()
    return circuit


def wait(width, length):
    circuit = QuantumCircuit(width)
    circuit.delay(length, circuit.qubits, "us")
    return circuit


def decoupled(width, length, pulses):
    """Evenly spaced pulses. Those of odd qubits come later, so that ZZ cancels too."""
    circuit = QuantumCircuit(width)
    spacing = length / len(pulses)
    for qubit in range(width):
        first = spacing * (3 / 4 if qubit % 2 else 1 / 4)
        lengths = [first] + [spacing] * (len(pulses) - 1)
        for pulse, before in zip(pulses, lengths, strict=True):
            circuit.delay(before, qubit, "us")
            getattr(circuit, pulse)(qubit)
        circuit.delay(spacing - first, qubit, "us")
    return circuit


def hahn_echo(length):
    """The pulse is an X, written in other gates."""
    circuit = wait(1, length / 2)
    circuit.ry(np.pi, 0)
    circuit.z(0)
    return circuit.compose(wait(1, length / 2))


def controlled_echo(length):
    """The pulse is a CX from a qubit in state 1, so that no rule about one qubit can see it."""
    circuit = QuantumCircuit(2)
    circuit.x(1)
    circuit.delay(length / 2, 0, "us")
    circuit.barrier()
    circuit.cx(1, 0)
    circuit.barrier()
    circuit.delay(length / 2, 0, "us")
    circuit.x(1)
    return circuit


def swapped_echo(length):
    """The state gathers a phase on one qubit, and its opposite on another."""
    circuit = QuantumCircuit(2)
    circuit.delay(length / 2, 0, "us")
    circuit.barrier()
    circuit.swap(0, 1)
    circuit.x(1)
    circuit.barrier()
    circuit.delay(length / 2, 1, "us")
    circuit.barrier()
    circuit.cx(1, 0)
    circuit.cx(0, 1)
    return circuit


def spectator():
    """No delay of its own: qubit 0 idles only because the two others are busy."""
    circuit = QuantumCircuit(3)
    circuit.ry(1.2, 0)
    for _ in range(40):
        circuit.cx(1, 2)
        circuit.barrier()
    circuit.ry(-1.2, 0)
    circuit.measure_all()
    return circuit


def twice(scale):
    """Unequal waits, and a second use of each spare."""
    circuit = QuantumCircuit(2)
    for lengths in ((12, 4), (8, 16)):
        for qubit, length in enumerate(lengths):
            circuit.delay(scale * length, qubit, "us")
        circuit.cz(0, 1)
    return circuit


def waiting_circuits(scale=1):
    """All of them by name, with their waits longer by the factor `scale`."""
    first_in_plus = QuantumCircuit(2).compose(plus(1))
    return {
        "ramsey": around(plus(1), wait(1, 40 * scale)),
        "ghz": around(ghz(3), wait(3, 20 * scale)),
        "singlet": around(singlet(), wait(2, 20 * scale)),
        "short": around(ghz(2), wait(2, 1.5 * scale)),
        "triangle": around(triangle(), wait(3, 8 * scale)),
        "twice": around(plus(2), twice(scale)),
        "spectator": spectator(),
        "Hahn echo": around(plus(1), hahn_echo(20 * scale)),
        "controlled echo": around(first_in_plus, controlled_echo(20 * scale)),
        "swapped echo": around(first_in_plus, swapped_echo(20 * scale)),
        "X padding": around(plus(2), decoupled(2, 20 * scale, "xx")),
        "XY4 padding": around(ghz(2), decoupled(2, 20 * scale, "xyxy")),
    }
