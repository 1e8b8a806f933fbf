"""A family of devices that differ in their gates: three qubits in a row, or all coupled."""

from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Delay, Gate, Measure, Parameter, Reset
from qiskit.circuit import library as gates
from qiskit.transpiler import InstructionProperties, QubitProperties, Target

A, B, C = (Parameter(name) for name in "abc")
PI = np.pi


class Listed(NamedTuple):
    """A gate as a target lists it."""

    gate: Gate
    name: str | None = None
    bounds: list | None = None
    is_free: bool = False


class MakersPulse(Gate):
    """Qiskit's r gate, as a maker's own class."""

    def __init__(self, theta, phi):
        super().__init__("prx", 1, [theta, phi])

    def _define(self):
        self.definition = QuantumCircuit(1)
        self.definition.r(*self.params, 0)


def molmer_sorensen():
    """A gate with no standard twin, which equals a CZ up to one-qubit gates."""
    circuit = QuantumCircuit(2, name="ms")
    circuit.rz(0.4, 0)
    circuit.rxx(PI / 2, 0, 1)
    circuit.rz(-0.4, 0)
    return circuit.to_gate()


RZ = Listed(gates.RZGate(A), is_free=True)
IBM = [RZ, Listed(gates.SXGate()), Listed(gates.XGate())]
R = Listed(gates.RGate(A, B))
BOUNDED_R = Listed(gates.RGate(A, B), bounds=[(0, PI), (0, 2 * PI)])
RX, RY = Listed(gates.RXGate(A)), Listed(gates.RYGate(A))
CX, CZ = Listed(gates.CXGate()), Listed(gates.CZGate())
RXX = Listed(gates.RXXGate(A))
BOUNDED_RXX = Listed(gates.RXXGate(A), bounds=[(0, PI / 2)])

# For each: the pulses of a general rotation, those of an X, the gates of a CZ, and the gate set.
GATE_SETS = {
    "sx cx": (2, 1, 1, [*IBM, CX]),
    "sx ecr": (2, 1, 1, [*IBM, Listed(gates.ECRGate())]),
    "sx cz, no x": (2, 2, 1, [RZ, Listed(gates.SXGate()), CZ]),
    "r cz": (2, 1, 1, [R, CZ]),
    "r rz rxx": (1, 1, 1, [BOUNDED_R, RZ, BOUNDED_RXX]),
    "r rxx": (2, 1, 1, [BOUNDED_R, BOUNDED_RXX]),
    "rx ry rz rxx": (3, 1, 1, [RX, RY, Listed(gates.RZGate(A)), RXX]),
    "rx ry rxx": (3, 1, 1, [RX, RY, BOUNDED_RXX]),
    "rx rz rzz": (1, 1, 1, [RX, RZ, Listed(gates.RZZGate(A), bounds=[(-PI / 2, -0.1)])]),
    "u cx": (1, 1, 1, [Listed(gates.UGate(A, B, C), bounds=[(0, PI), (0, 2 * PI), None]), CX]),
    "sx iswap": (2, 1, 2, [*IBM, Listed(gates.iSwapGate())]),
    "narrow bounds": (
        2,
        2,
        2,
        [
            Listed(gates.RYGate(A), bounds=[(0, PI / 2)]),
            Listed(gates.PhaseGate(A), bounds=[(0, PI)], is_free=True),
            Listed(gates.RXXGate(A), bounds=[(0, PI / 4)]),
        ],
    ),
    "fixed angles": (
        3,
        1,
        2,
        [
            Listed(gates.RGate(PI / 2, A), name="half_flip"),
            Listed(gates.RGate(PI, A), name="flip"),
            Listed(gates.XXPlusYYGate(PI / 2, 0.0), name="root_iswap"),
        ],
    ),
    "renamed": (
        2,
        1,
        1,
        [
            Listed(gates.RZGate(A), name="frame", is_free=True),
            Listed(gates.RXGate(-PI / 2), name="rx_90"),
            Listed(gates.RXGate(PI), name="rx_180"),
            Listed(gates.CZGate(), name="entangle"),
        ],
    ),
    "maker's classes": (1, 1, 1, [Listed(MakersPulse(A, B)), RZ, Listed(molmer_sorensen())]),
}


def device_with(gate_set, *, anywhere=False, dt=None):
    """Return three qubits with a gate set. Couplers run 0 → 1 and 2 → 1, unless `anywhere`."""
    lifetimes = [QubitProperties(t1=(60 + 5 * q) * 1e-6, t2=(20 + q) * 1e-6) for q in range(3)]
    target = Target(num_qubits=3, dt=dt, qubit_properties=lifetimes)
    places = {1: [(0,), (1,), (2,)], 2: [(0, 1), (2, 1)]}
    figures = {1: (40e-9, 5e-4), 2: (80e-9, 3e-3)}

    def listing(width, properties):
        return dict.fromkeys([None] if anywhere else places[width], properties)

    for gate, name, bounds, is_free in GATE_SETS[gate_set][-1]:
        properties = InstructionProperties(*((0, 0) if is_free else figures[gate.num_qubits]))
        target.add_instruction(
            gate, listing(gate.num_qubits, properties), name=name, angle_bounds=bounds
        )
    target.add_instruction(Measure(), listing(1, InstructionProperties(1e-6, 2e-3)))
    target.add_instruction(Reset(), listing(1, InstructionProperties(1e-6, 1e-3)))
    target.add_instruction(Delay(Parameter("t")), listing(1, None))
    return target


def num_pulses(circuit, target):
    """Return how many one-qubit gates of a circuit take time on the target."""
    count = 0
    for item in circuit.data:
        if isinstance(item.operation, Gate) and len(item.qubits) == 1:
            count += any(properties.duration for properties in target[item.name].values())
    return count
