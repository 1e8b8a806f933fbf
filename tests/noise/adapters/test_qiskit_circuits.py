"""Noisy circuits are read by what they do, however they are wrapped or named."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Instruction

from qiskit_dfs import Code, DFSError, collective_dephasing, find_dfs


@pytest.mark.parametrize("name", ["id", "delay", "barrier", "x", "pauli", "reset", "kraus"])
def test_the_name_of_a_subcircuit_does_not_matter(name):
    inner, circuit = QuantumCircuit(2, name=name), QuantumCircuit(2)
    inner.append(collective_dephasing(2), [0, 1])
    with circuit.box():
        circuit.append(inner, [0, 1])
    assert [(code.gauge_dim, code.logical_dim) for code in find_dfs(circuit)] == [(1, 2)]


def test_a_loop_acts_once_for_each_value():
    circuit = QuantumCircuit(1)
    with circuit.for_loop((1, 2, 4)) as value:
        circuit.rz(value / 10, 0)
    assert Code(np.eye(2)).fidelity(circuit) == pytest.approx(np.cos(0.7 / 2) ** 2)


def test_the_reset_of_a_device_is_a_reset():
    circuit = QuantumCircuit(1)
    circuit.append(Instruction("reset_2", 1, 0, []), [0])
    assert Code(np.eye(2)).fidelity(circuit) == pytest.approx(1 / 4)


def test_a_loop_that_may_end_early_is_refused():
    circuit = QuantumCircuit(1)
    with circuit.for_loop(range(2)):
        circuit.x(0)
        circuit.break_loop()
    with pytest.raises(DFSError, match="control flow"):
        find_dfs(circuit)
