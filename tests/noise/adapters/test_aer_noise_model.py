"""Aer's noise models, against Aer."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import RXGate
from qiskit.quantum_info import Kraus
from qiskit_aer import AerSimulator
from qiskit_aer.noise import (
    NoiseModel,
    QuantumError,
    amplitude_damping_error,
    pauli_error,
    reset_error,
)
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_dfs import (
    Code,
    DFSError,
    DFSWarning,
    decompose,
    find_dfs,
    noise_from_model,
)
from tests import theory


def test_errors_land_where_aer_puts_them():
    rng = np.random.default_rng(0)
    model = NoiseModel()
    model.add_all_qubit_quantum_error(amplitude_damping_error(0.2), "id")
    model.add_quantum_error(
        QuantumError([(RXGate(0.3), 0.5), (RXGate(0.1), 0.5)]), "id", [1], warnings=False
    )
    model.add_quantum_error(QuantumError(Kraus(theory.random_kraus(rng, 4, 2))), "cz", [2, 0])
    model.add_quantum_error(pauli_error([("IX", 0.3), ("ZI", 0.7)]), "cz", [1, 2])
    model.add_quantum_error(reset_error(0.1, 0.2), "x", [0])

    circuit = QuantumCircuit(3)
    circuit.id(range(3))
    for gate, qubits in (("cz", [2, 0]), ("cz", [1, 2]), ("x", [0])):
        circuit.unitary(np.eye(2 ** len(qubits)), qubits, label=gate)
    circuit.save_superop()
    result = AerSimulator(method="superop", noise_model=model).run(circuit).result()
    kraus = Kraus(result.data()["superop"]).data
    code = Code(theory.haar(rng, 8, 4), 2)
    assert code.fidelity(model) == pytest.approx(theory.plain_fidelity(code, kraus), abs=1e-10)


def test_chosen_qubits_and_instructions():
    model = NoiseModel()
    model.add_quantum_error(pauli_error([("II", 0.9), ("IX", 0.1)]), "cx", [5, 3])
    model.add_quantum_error(pauli_error([("I", 0.9), ("Z", 0.1)]), "sx", [5])
    noise = noise_from_model(model, qubits=[3, 5], instructions="cx")
    assert Code(np.eye(4)[:, [0, 1, 2, 3]], 2).fidelity(noise) == pytest.approx(1)
    assert decompose(noise).structure == {(1, 2): 2}
    assert decompose(noise_from_model(model, qubits=[3, 5])).structure == {(2, 2): 1}
    assert decompose(model).structure == {(2, 32): 1}
    with pytest.raises(DFSError, match="Choose from"):
        noise_from_model(model, instructions=["cz"])
    with pytest.raises(DFSError, match="within qubits"):
        noise_from_model(model, qubits=[0])
    with pytest.raises(DFSError, match="no quantum errors"):
        decompose(NoiseModel())


def test_a_device_model_has_no_dfs_and_says_what_it_ignores():
    model = NoiseModel.from_backend(FakeManilaV2())
    with pytest.warns(DFSWarning, match="Readout"):
        assert not find_dfs(noise_from_model(model, qubits=[0, 1, 2]))
    noise = noise_from_model(model, qubits=[1, 2], instructions=["id", "cx"])
    assert decompose(noise).structure == {(4, 1): 1}


def test_a_wide_model_that_is_not_pauli_is_refused_before_it_is_read():
    model = NoiseModel()
    model.add_quantum_error(amplitude_damping_error(0.1).tensor(reset_error(0.1)), "cz", [40, 41])
    with pytest.raises(DFSError, match="qubits="):
        find_dfs(model)


def test_an_error_that_leaves_one_of_its_qubits_alone():
    flip, model = QuantumCircuit(2), NoiseModel()
    flip.x(0)
    model.add_all_qubit_quantum_error(QuantumError([(flip, 0.1), (QuantumCircuit(2), 0.9)]), "cx")
    assert decompose(model).structure == {(1, 2): 2}


def test_a_labelled_error_is_as_wide_as_it_says():
    flip, model = QuantumCircuit(2), NoiseModel()
    flip.z(0)
    model.add_all_qubit_quantum_error(QuantumError([(flip, 0.1), (QuantumCircuit(2), 0.9)]), "wait")
    assert Code(np.eye(4)).fidelity(model) == pytest.approx(0.9)
    assert decompose(model).structure == {(1, 2): 2}


def test_a_local_error_overrides_only_its_own_order_of_qubits():
    model = NoiseModel()
    model.add_all_qubit_quantum_error(pauli_error([("IX", 0.3), ("II", 0.7)]), "cx")
    model.add_quantum_error(pauli_error([("ZZ", 0.2), ("II", 0.8)]), "cx", [0, 1], warnings=False)
    circuit = QuantumCircuit(2)
    for qubits in ([1, 0], [0, 1]):
        circuit.unitary(np.eye(4), qubits, label="cx")
    circuit.save_superop()
    result = AerSimulator(method="superop", noise_model=model).run(circuit).result()
    code = Code(theory.haar(np.random.default_rng(0), 4, 2))
    expected = theory.plain_fidelity(code, Kraus(result.data()["superop"]).data)
    assert code.fidelity(model) == pytest.approx(expected, abs=1e-10)
