"""Circuits in the gates of any device: the same unitary, supported, and with the fewest pulses."""

import json

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Gate
from qiskit.circuit.library import XGate, YGate
from qiskit.circuit.random import random_circuit
from qiskit.quantum_info import Operator, random_clifford, random_unitary
from qiskit.transpiler import InstructionProperties
from qiskit_aer import AerSimulator

from qiskit_dfs import DFSError
from qiskit_dfs.calibration import Calibration
from qiskit_dfs.translation import one_qubit_gates, translate
from tests.gate_sets import GATE_SETS, device_with, num_pulses
from tests.ion_trap import unsupported


def on_one_qubit(unitary, target):
    circuit = QuantumCircuit(1)
    for gate in one_qubit_gates(unitary, 0, Calibration.of(target)):
        circuit.append(gate, [0])
    assert Operator(circuit).equiv(Operator(unitary), rtol=0, atol=1e-10)
    assert not unsupported(circuit, target)
    return circuit


@pytest.mark.parametrize("gate_set", GATE_SETS)
def test_one_qubit_takes_the_fewest_pulses(gate_set):
    target = device_with(gate_set)
    general, flip, _, _ = GATE_SETS[gate_set]
    unitaries = [random_unitary(2, seed=seed).data for seed in range(5)]
    unitaries += [random_clifford(1, seed=seed).to_matrix() for seed in range(12)]
    assert max(num_pulses(on_one_qubit(u, target), target) for u in unitaries) == general
    for pauli in XGate(), YGate():
        assert num_pulses(on_one_qubit(pauli.to_matrix(), target), target) == flip
    assert not on_one_qubit(1j * np.eye(2), target).data


@pytest.mark.parametrize("gate_set", ["rx ry rz rxx", "rx ry rxx"])
def test_a_product_of_two_rotations_takes_two_pulses(gate_set):
    target = device_with(gate_set)
    names = [name for name in ("rx", "ry", "rz") if name in target]
    for first in names:
        for second in names:
            circuit = QuantumCircuit(1)
            getattr(circuit, first)(-0.7, 0)
            getattr(circuit, second)(-2.1, 0)
            assert len(on_one_qubit(Operator(circuit).data, target)) == len({first, second})


@pytest.mark.parametrize("gate_set", GATE_SETS)
def test_a_circuit_keeps_its_unitary_and_is_supported(gate_set):
    target = device_with(gate_set)
    qubits = (1, 2)  # against the coupler's direction
    for seed in range(2):
        circuit = random_circuit(2, depth=4, seed=seed)
        circuit.barrier(0)
        circuit.ecr(0, 1)
        translated = translate(circuit, qubits, Calibration.of(target))
        assert np.allclose(Operator(translated), Operator(circuit), rtol=0, atol=1e-9)
        assert not unsupported(translated, target, qubits)


@pytest.mark.parametrize("gate_set", GATE_SETS)
def test_a_gate_like_a_cz_takes_the_fewest_couplings(gate_set):
    target = device_with(gate_set, anywhere=True)
    circuit = QuantumCircuit(2)
    circuit.cx(1, 0)
    circuit.cy(0, 1)
    for add_gate in circuit.rxx, circuit.ryy, circuit.rzz, circuit.rzx:
        add_gate(np.pi / 2, 0, 1)
        add_gate(-np.pi / 2, 1, 0)
    translated = translate(circuit, (2, 0), Calibration.of(target))
    assert np.allclose(Operator(translated), Operator(circuit), rtol=0, atol=1e-9)
    assert not unsupported(translated, target, (2, 0))
    assert translated.num_nonlocal_gates() == GATE_SETS[gate_set][2] * len(circuit)


def test_a_simulator_with_every_gate_keeps_the_couplings_as_they_are():
    simulator = AerSimulator()
    circuit = QuantumCircuit(2)
    circuit.u(1, 2, 3, 0)
    circuit.cx(1, 0)
    translated = translate(circuit, (0, 1), Calibration.of(simulator))
    assert np.allclose(Operator(translated), Operator(circuit), rtol=0, atol=1e-9)
    assert translated.data[-1] == circuit.data[-1]
    assert not unsupported(translated, simulator.target)


def test_z_rotations_that_take_pulses_are_moved_through_cz():
    target = device_with("r cz")
    rng = np.random.default_rng(0)
    circuit = QuantumCircuit(2)
    for _ in range(3):
        circuit.u(*rng.normal(size=3), 0)
        circuit.cz(0, 1)
    translated = translate(circuit, (0, 1), Calibration.of(target))
    assert np.allclose(Operator(translated), Operator(circuit), rtol=0, atol=1e-9)
    assert num_pulses(translated, target) == 3 + 2  # one for each gate, and two for the last Rz


@pytest.mark.parametrize("gate_set", ["r rz rxx", "rx rz rzz", "rx ry rz rxx"])
def test_the_sign_of_a_coupling_costs_no_pulse(gate_set):
    target = device_with(gate_set)
    circuit = QuantumCircuit(2)
    for angle in np.pi / 2, -np.pi / 2:
        getattr(circuit, gate_set[-3:])(angle, 1, 0)
    assert num_pulses(translate(circuit, (0, 1), Calibration.of(target)), target) == 0


@pytest.mark.parametrize("gate_set", GATE_SETS)
def test_the_gates_survive_as_plain_data(gate_set):
    calibration = Calibration.of(device_with(gate_set), zz={(0, 1): 1e3, (1, 2): 2e3})
    part = calibration.restricted_to([1, 2])
    assert Calibration.from_data(json.loads(json.dumps(part.to_data()))) == part
    assert part.zz == {(1, 2): 2e3}
    assert not part.qubit_works(0)
    circuit = random_circuit(2, depth=2, seed=0)
    assert translate(circuit, (2, 1), part) == translate(circuit, (2, 1), calibration)


def test_a_dead_or_uncalibrated_or_opaque_gate_is_avoided():
    target = device_with("sx cx")
    target.add_instruction(Gate("mystery", 1, []), {(0,): InstructionProperties(0, 0)})
    flip = XGate().to_matrix()
    for error in 1.0, None:
        target.update_instruction_properties("x", (0,), InstructionProperties(40e-9, error))
        assert on_one_qubit(flip, target).count_ops()["sx"] == 2

    target.update_instruction_properties("sx", (0,), InstructionProperties(40e-9, 1.0))
    circuit = QuantumCircuit(2)
    circuit.h(0)
    with pytest.raises(DFSError, match=r"qubit 0 cannot express.*mystery.*not recognised"):
        translate(circuit, (0, 1), Calibration.of(target))
    circuit.cx(0, 1)
    with pytest.raises(DFSError, match=r"qubits \[0, 2\]"):
        translate(circuit, (0, 2), Calibration.of(target))
