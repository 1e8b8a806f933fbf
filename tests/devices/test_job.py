"""The circuits of a found code, and their run through samplers."""

import copy
import pickle
from pathlib import Path

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import RXGate, RZGate
from qiskit.primitives import StatevectorSampler
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import Kraus, Operator
from qiskit_aer.noise import NoiseModel, ReadoutError, pauli_error
from qiskit_aer.primitives import SamplerV2 as AerSampler
from qiskit_ibm_runtime import SamplerV2
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_dfs import (
    DFSError,
    LearnedNoise,
    LocalNoise,
    collective_dephasing,
    find_device_code,
    simulate,
)
from qiskit_dfs.calibration import Calibration
from qiskit_dfs.decoupling import Pulses
from qiskit_dfs.devices.job import MemoryExperiment
from tests.devices.test_device_code import WAIT, line
from tests.exact_job import exact_experiment
from tests.master_equation import Register, reported_zz


@pytest.fixture(scope="module")
def backend():
    return FakeManilaV2()


@pytest.fixture(scope="module")
def found(backend):
    return find_device_code(backend, WAIT, num_qubits=2, readout=True, decoupling=True, seed=0)


def test_the_round_trip_is_native_on_the_grid_and_has_the_claimed_figures(backend, found):
    circuit = found.round_trip
    target = backend.target
    assert found.helps
    assert (circuit.num_qubits, circuit.num_clbits) == (backend.num_qubits, 0)
    for item in circuit.data:
        qubits = tuple(circuit.find_bit(qubit).index for qubit in item.qubits)
        assert set(qubits) <= set(found.qubits)
        assert item.name == "barrier" or target.instruction_supported(item.name, qubits)
        if item.name == "delay":
            assert (item.operation.unit, item.params[0] % target.pulse_alignment) == ("dt", 0)
    exact = Register(target, found.qubits, reported_zz(backend)).stored(circuit)
    where = {"qubits": found.qubits, "duration": WAIT, "num_pulses": found.num_pulses}
    seen = simulate(found.code, device=backend, postselect=True, **where)
    assert exact == pytest.approx((seen.fidelity, seen.acceptance), abs=1e-9)
    assert WAIT < circuit.estimate_duration(target) < WAIT + 2e-6


def test_runtimes_sampler_measures_the_claimed_figures(backend, found):
    sampler = SamplerV2(backend, options={"simulator": {"seed_simulator": 1}})
    options = copy.deepcopy(sampler.options)
    run = found.run(sampler, shots=2000)
    assert sampler.options == options
    forecast = found.forecast()
    assert abs(forecast.fidelity - run.fidelity) < 4 * run.fidelity_error < 0.02
    assert abs(forecast.bare_fidelity - run.bare_fidelity) < 4 * run.bare_fidelity_error
    assert run.acceptance == pytest.approx(forecast.acceptance, abs=0.03)  # the fake has no ZZ
    assert "2000 shots" in str(run)
    copied = found.run(sampler, shots=2000, copy_answer=True)
    assert copied.fidelity > run.fidelity
    assert copied.bare_acceptance < run.bare_acceptance == 1


def test_the_forecast_is_an_exact_run_of_the_jobs_circuits(backend, found):
    forecast = found.forecast(copy_answer=True)
    circuits = found.circuits(copy_answer=True)
    code, bare, echo = (
        exact_experiment(backend.target, circuits[start : start + 6], True, reported_zz(backend))
        for start in (0, 6, 12)
    )
    assert (1 - forecast.fidelity, forecast.acceptance) == pytest.approx(code, abs=1e-9)
    better = min(bare, echo)
    assert (1 - forecast.bare_fidelity, forecast.bare_acceptance) == pytest.approx(better, abs=1e-9)
    assert 1 - forecast.plain_fidelity == pytest.approx(bare[0], abs=1e-9)
    assert 1 - forecast.echo_fidelity == pytest.approx(echo[0], abs=1e-9)
    assert forecast.gain == pytest.approx(better[0] / code[0])
    assert "±" not in str(forecast)


@pytest.mark.parametrize("postselect", [False, True])
def test_without_errors_at_its_ends_a_job_measures_the_fidelity(postselect):
    turn = Operator(RXGate(0.3)).dot(RZGate(0.2))
    noise = [collective_dephasing(2), LocalNoise(2, [(Kraus(turn), [0])])]
    target = line([2e-3], t1=[1e-3, 2e-3], pulse=0, readout=[0, 0])
    found = find_device_code(target, WAIT, noise=noise, postselect=postselect, seed=0)
    assert found.helps
    forecast = pickle.loads(pickle.dumps(found)).forecast()
    for name in "fidelity", "acceptance", "bare_fidelity":
        assert getattr(forecast, name) == pytest.approx(getattr(found, name), abs=1e-9)


def test_learned_noise_takes_the_place_of_the_wait_in_a_forecast():
    noise = LearnedNoise.load(Path(__file__).parent / "saved" / "v1_noise.npz")
    target = line([2e-3] * max(noise.qubits), pulse=0, readout=[0] * (max(noise.qubits) + 1))
    found = find_device_code(target, noise.duration, noise=noise, seed=0)
    forecast = found.forecast()
    assert forecast.fidelity == pytest.approx(found.fidelity, abs=1e-9)
    assert forecast.bare_fidelity == pytest.approx(found.bare_fidelity, abs=1e-9)


def test_the_copy_goes_to_the_wire_with_the_best_gate():
    target = line([0.02, 0], t1=[1e9] * 3, pulse=0, readout=[0, 0.1, 0.2])
    stored = MemoryExperiment(
        Calibration.of(target), (1, 0, 2), QuantumCircuit(3), 0, Pulses(), True
    )
    fidelity, _, kept, *_ = stored.with_copy(True).forecast()
    assert (fidelity, kept) == pytest.approx((1 - 1.5 * 0.02 / 0.74, 0.74))


def test_a_few_perfect_shots_still_have_an_error_bar(found):
    run = found.run(StatevectorSampler(), shots=10)
    assert run.fidelity == run.acceptance == run.bare_acceptance == 1
    assert (run.fidelity_error, run.acceptance_error) == pytest.approx((0.75 / 61, 0.5 / 61))
    assert run.bare_acceptance_error == 0


def sampler_with(noise_model):
    return AerSampler(seed=0, options={"backend_options": {"noise_model": noise_model}})


@pytest.mark.parametrize("copy_answer", [False, True])
def test_misreading_in_closed_form(copy_answer):
    found = find_device_code(line([3e-3]), WAIT, seed=0)
    model = NoiseModel()
    model.add_all_qubit_readout_error(ReadoutError([[0.9, 0.1], [0.1, 0.9]]))
    run = found.run(sampler_with(model), shots=2000, copy_answer=copy_answer)
    wrong, kept = (0.01 / 0.82, 0.82) if copy_answer else (0.1, 0.9)
    assert abs(run.fidelity - (1 - 1.5 * wrong)) < 4 * run.fidelity_error
    assert abs(run.bare_fidelity - (1 - 1.5 * wrong)) < 4 * run.bare_fidelity_error
    assert abs(run.acceptance - kept) < 4 * run.acceptance_error
    expected = 1.5 * np.sqrt(wrong * (1 - wrong) / (12000 * kept))
    assert run.fidelity_error == pytest.approx(expected, rel=0.15)


@pytest.mark.parametrize("pauli", "XYZ")
def test_every_pauli_error_costs_its_chance(pauli):
    found = find_device_code(line([3e-3]), WAIT, num_qubits=1)
    model = NoiseModel()
    model.add_all_qubit_quantum_error(pauli_error([("I", 0.8), (pauli, 0.2)]), "delay")
    run = found.run(sampler_with(model), shots=1000)
    assert abs(run.bare_fidelity - 0.8) < 4 * run.bare_fidelity_error < 0.04


def test_bad_input():
    found = find_device_code(GenericBackendV2(1, ["rz", "sx"], seed=0), WAIT)
    with pytest.raises(DFSError, match="BaseSamplerV2"):
        found.run(GenericBackendV2(2))
    with pytest.raises(DFSError, match="shots"):
        found.run(StatevectorSampler(), shots=0)
    with pytest.raises(DFSError, match="no working coupler"):
        found.run(StatevectorSampler(), copy_answer=True)
