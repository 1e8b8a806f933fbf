"""A wait meets its noise however it is wrapped."""

import pytest
from qiskit import QuantumCircuit, transpile
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, pauli_error

from qiskit_dfs import DFSError, collective_dephasing, find_dfs, simulate, survival_circuit

RAIL = find_dfs(collective_dephasing(2))[0]


def thrice(wrapper):
    if wrapper == "qasm":
        return QuantumCircuit.from_qasm_str(
            'include "qelib1.inc"; gate pause a { id a; id a; id a; } qreg q[2]; pause q[0];'
        )
    wait = QuantumCircuit(2)
    with wait.box(), wait.for_loop(range(3)) as turn:
        wait.id(0)
        wait.delay(turn, 1)
    return wait


@pytest.mark.parametrize("wrapper", ["qasm", "loop"])
def test_the_noise_strikes_and_no_warning_says_otherwise(wrapper):
    model = NoiseModel()
    model.add_all_qubit_quantum_error(pauli_error([("Z", 1)]), "id")
    simulator, wait = AerSimulator(noise_model=model), thrice(wrapper)
    assert simulate(RAIL, simulator=simulator, wait=wait, states="+", shots=9).fidelity == 0
    compiled = transpile(survival_circuit(RAIL, wait=wait), simulator, optimization_level=3)
    assert compiled.count_ops()["id"] == 3


def test_a_box_with_a_duration_is_refused():
    wait = QuantumCircuit(2)
    with wait.box(duration=1, unit="us"):
        wait.noop(0)
    with pytest.raises(DFSError, match="delays in place"):
        survival_circuit(RAIL, wait=wait)
