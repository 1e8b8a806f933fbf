"""Targets of trapped ions, and a check that a circuit can run on a target as it stands."""

from itertools import permutations

import numpy as np
from qiskit.circuit import Delay, IfElseOp, Measure, Parameter, Reset
from qiskit.circuit.library import RGate, RXGate, RXXGate, RYGate, RZGate
from qiskit.transpiler import InstructionProperties, QubitProperties, Target


def ion_trap(num_ions=4, pulses="r", *, t1=None, t2=1.0, dt=None, bounded=True):
    """Return hyperfine qubits in one trap, with a Mølmer-Sørensen gate between any two.

    Each ion is a little worse than the one before it, so that no two choices of qubits tie.

    Args:
        num_ions: How many qubits there are.
        pulses: "r" for r(θ, φ) with a free rz, or "xyz" for rx, ry and rz that all take a pulse.
        t1: In seconds. Hyperfine qubits report none.
        t2: That of the first ion, in seconds.
        dt: The unit of time, of which most traps have none.
        bounded: Whether rxx takes only [0, π/2], and r only θ in [0, π] and φ in [0, 2π].
    """
    ions = range(num_ions)
    lifetimes = [QubitProperties(t1=t1, t2=t2 / (1 + ion / 20)) for ion in ions]
    target = Target(num_qubits=num_ions, dt=dt, qubit_properties=lifetimes)

    def add(operation, seconds, error, bounds=None):
        places = {
            place: InstructionProperties(seconds, error * (1 + sum(place) / 20))
            for place in permutations(ions, operation.num_qubits)
        }
        target.add_instruction(operation, places, angle_bounds=bounds if bounded else None)

    theta = Parameter("theta")
    if pulses == "r":
        add(RGate(theta, Parameter("phi")), 10e-6, 1e-4, bounds=[(0, np.pi), (0, 2 * np.pi)])
        add(RZGate(theta), 0.0, 0.0)
    else:
        for gate in {"xyz": (RXGate, RYGate, RZGate)}[pulses]:
            add(gate(theta), 10e-6, 1e-4)
    add(RXXGate(theta), 200e-6, 3e-3, bounds=[(0, np.pi / 2)])
    add(Measure(), 300e-6, 2e-3)
    add(Reset(), 50e-6, 1e-3)
    target.add_instruction(Delay(Parameter("t")), {(ion,): None for ion in ions})
    target.add_instruction(IfElseOp, name="if_else")
    return target


def unsupported(circuit, target, qubits=None):
    """Return the instructions that the target refuses, with their qubits and parameters.

    Barriers are directives, which no target lists. Wire i is on ``qubits[i]``, or else on qubit i.
    """
    qubits = qubits or range(circuit.num_qubits)
    refused = []
    for item in circuit.data:
        place = tuple(qubits[circuit.find_bit(qubit).index] for qubit in item.qubits)
        if item.name == "barrier":
            continue
        if item.is_control_flow():
            is_supported = target.instruction_supported(item.name, place)
            for block in item.operation.blocks:
                refused += unsupported(block, target, place)
        else:
            is_supported = target.instruction_supported(item.name, place, parameters=item.params)
        if item.name == "delay" and item.operation.unit == "dt" and target.dt is None:
            is_supported = False
        if not is_supported:
            refused.append((item.name, place, item.params))
    return refused
