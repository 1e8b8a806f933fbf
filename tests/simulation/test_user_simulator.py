"""On the caller's simulator, only the code's encoder, wait and decoder are noisy."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, PauliError, depolarizing_error, pauli_error
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_dfs import (
    Code,
    DFSWarning,
    collective_channel,
    collective_dephasing,
    find_dfs,
    simulate,
)

DUAL_RAIL = Code(np.eye(4)[:, [1, 2]])
QUIET = [np.eye(4)]


def assert_near(sampled, fidelity, unencoded):
    assert abs(sampled.fidelity - fidelity) < 4 * sampled.fidelity_error
    assert abs(sampled.unencoded_fidelity - unencoded) < 4 * sampled.unencoded_fidelity_error


def test_the_reference_pair_has_perfect_gates():
    model = NoiseModel()
    model.add_all_qubit_quantum_error(depolarizing_error(0.1, 2), "cx")
    simulator = AerSimulator(noise_model=model)
    result = simulate(
        DUAL_RAIL, QUIET, simulator=simulator, synthesis="compact", shots=8000, seed=0
    )
    assert_near(result, 0.81 + 0.19 / 8, 1)  # one CX each way; a scrambled state is right 1 in 8
    assert result.unencoded_fidelity == 1


@pytest.mark.parametrize("states", [None, "r", [[0.6, 0.8j]]])
def test_preparing_a_state_and_a_gauge_is_perfect(states):
    model = NoiseModel(basis_gates=["rz", "sx", "cx", "unitary"])
    model.add_all_qubit_quantum_error(depolarizing_error(0.5, 1), ["rz", "sx"])
    model.add_all_qubit_quantum_error(depolarizing_error(0.5, 2), "cx")
    noise, simulator = collective_channel(3), AerSimulator(noise_model=model)
    code = find_dfs(noise)[0]  # its encoder is one unitary, which has no error
    assert simulate(code, noise, simulator=simulator, states=states, shots=100).survived


@pytest.mark.parametrize("kind", ["classical", "quantum"])
def test_readout_errors_count_on_request_and_only_on_the_code(kind):
    model = NoiseModel()
    for chance, qubits in (0.1, None), (0.2, [0]), (0.4, [2]):
        if kind == "classical":
            add = model.add_readout_error if qubits else model.add_all_qubit_readout_error
            error = [[[1 - chance, chance], [chance, 1 - chance]]]
        else:
            add = model.add_quantum_error if qubits else model.add_all_qubit_quantum_error
            error = [pauli_error([("X", chance), ("I", 1 - chance)]), "measure"]
        add(*error, *([qubits] if qubits else []), warnings=False)
    before, options = model.to_dict(True), {"simulator": AerSimulator(noise_model=model), "seed": 0}
    ignored = simulate(DUAL_RAIL, QUIET, **options)
    assert (ignored.fidelity, ignored.unencoded_fidelity) == (1, 1)
    counted = simulate(DUAL_RAIL, QUIET, readout=True, shots=4000, **options)
    assert_near(counted, (1 - 1.5 * 0.2) * 0.9, 1 - 1.5 * 0.1)
    assert model.to_dict(True) == before


def test_pauli_noise_acts_beside_the_model():
    model = NoiseModel()
    model.add_all_qubit_quantum_error(pauli_error([("Z", 0.2), ("I", 0.8)]), "id")
    wait = QuantumCircuit(1)
    wait.id(0)
    noise, simulator = PauliError(["I", "X"], [0.7, 0.3]), AerSimulator(noise_model=model)
    result = simulate(Code(np.eye(2)), noise, simulator=simulator, wait=wait, seed=0)
    assert_near(result, 0.56, 0.56)


@pytest.mark.parametrize("readout", [False, True])
def test_a_backends_simulator_agrees_with_the_device(readout):
    # Aer has no ZZ, which a target does not report either, and no relaxation of a qubit that
    # pauses for others' gates, which two qubits hardly do.
    backend, code = FakeManilaV2(), DUAL_RAIL
    wait = QuantumCircuit(2)
    wait.delay(8, unit="us")
    exact = simulate(code, device=backend.target, duration=8e-6, readout=readout)
    sampled = simulate(
        code,
        simulator=AerSimulator.from_backend(backend),
        wait=wait,
        synthesis="compact",
        readout=readout,
        shots=20_000,
        seed=0,
    )
    assert_near(sampled, exact.fidelity, exact.unencoded_fidelity)


def waits(name, length=500):
    wait = QuantumCircuit(2)
    wait.delay(length, unit="us") if name == "delay" else wait.id([0, 1])
    return wait


@pytest.mark.parametrize("noise", [None, collective_dephasing(2)])
@pytest.mark.parametrize(
    ("noisy", "qubit", "wait"), [("id", 0, "delay"), ("delay", 0, "id"), ("id", 2, "id")]
)
def test_a_wait_that_is_noiseless_warns(noise, noisy, qubit, wait):
    model = NoiseModel()
    model.add_quantum_error(depolarizing_error(0.5, 1), noisy, [qubit])
    simulator = AerSimulator(noise_model=model)
    with pytest.warns(DFSWarning, match="adds no error to the wait"):
        assert simulate(DUAL_RAIL, noise, simulator=simulator, wait=waits(wait), shots=20).survived


def test_delays_on_a_backend_warn_only_without_relaxation():
    backend = GenericBackendV2(3, seed=0)
    relaxing = AerSimulator.from_backend(backend)
    assert simulate(DUAL_RAIL, simulator=relaxing, wait=waits("delay"), seed=0).fidelity < 0.5
    model = NoiseModel.from_backend(backend, thermal_relaxation=False)
    frozen = AerSimulator.from_backend(backend, noise_model=model)
    for simulator, length in (frozen, 500), (relaxing, 0), (AerSimulator(), 500):
        with pytest.warns(DFSWarning, match="adds no error to the wait"):
            simulate(DUAL_RAIL, simulator=simulator, wait=waits("delay", length), shots=20)
