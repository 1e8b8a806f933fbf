"""Aer noise models and calibration snapshots, against Aer."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import RXGate
from qiskit.providers import QubitProperties
from qiskit.quantum_info import Kraus, SuperOp
from qiskit.transpiler import Target
from qiskit_aer import AerSimulator
from qiskit_aer.noise import (
    NoiseModel,
    QuantumError,
    amplitude_damping_error,
    pauli_error,
    reset_error,
    thermal_relaxation_error,
)
from qiskit_ibm_runtime.fake_provider import FakeManilaV2, FakeTorino

from qiskit_dfs import (
    Code,
    DFSError,
    DFSWarning,
    collective_dephasing,
    decompose,
    find_dfs,
    idle_noise,
    noise_from_model,
    simulate,
)
from tests import theory


@pytest.fixture(scope="module")
def torino():
    return FakeTorino()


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
        assert not find_dfs(model)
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


def test_idle_noise_is_aers_thermal_relaxation(torino):
    qubits, duration = [7, 2], 30e-6
    low, high = (
        SuperOp(thermal_relaxation_error(p.t1, p.t2, duration))
        for p in torino.qubit_properties(qubits)
    )
    code = Code(theory.haar(np.random.default_rng(0), 4, 2))
    expected = theory.plain_fidelity(code, Kraus(high.tensor(low)).data)
    for device in (torino, torino.target):
        assert code.fidelity(idle_noise(device, qubits, duration)) == pytest.approx(
            expected, abs=1e-10
        )


@pytest.mark.parametrize("duration", [1e-13, 1e-6, 1.0])
def test_independent_relaxation_has_no_dfs(torino, duration):
    noise = idle_noise(torino, range(7), duration)
    assert decompose(noise).structure == {(128, 1): 1}
    assert "find_adfs" in str(decompose(noise))
    assert not find_dfs(noise)
    assert not find_dfs([idle_noise(torino, range(3), duration), collective_dephasing(3)])


def test_a_whole_device_with_unphysical_t2(torino):
    with pytest.warns(DFSWarning, match="T2 > 2·T1") as caught:
        noise = idle_noise(torino, range(torino.num_qubits), 1e-6)
    assert len(caught) == sum(p.t2 > 2 * p.t1 for p in torino.target.qubit_properties)
    assert not find_dfs(noise)


def test_missing_calibration_is_never_silently_noiseless():
    with pytest.raises(DFSError, match="neither T1 nor T2"):
        idle_noise(Target(num_qubits=2), [0], 1e-6)
    target = Target(qubit_properties=[QubitProperties(t1=1e-4), QubitProperties(t2=1e-4)])
    with pytest.warns(DFSWarning, match="no T[12]"):
        noise = idle_noise(target, [0, 1], 1e-4)
    expected = (1 + np.exp(-0.5)) ** 2 / 4 * (1 + np.exp(-1)) / 2
    assert simulate(Code(np.eye(4)), noise).fidelity == pytest.approx(expected)
    with pytest.raises(DFSError, match="qubit 2"):
        idle_noise(target, [2], 1e-6)
    with pytest.raises(DFSError, match="idle_noise"):
        decompose(target)
