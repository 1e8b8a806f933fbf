"""A forecast under the caller's noise is the job that `DeviceSampler` runs."""

from dataclasses import replace

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import Kraus, Pauli, SparsePauliOp, random_density_matrix

from qiskit_dfs import DeviceCodeResult, Lindbladian, correlated_noise, find_device_code, simulate
from qiskit_dfs.calibration import Calibration, Lifetimes
from qiskit_dfs.decoupling import Pulses
from qiskit_dfs.devices.figures import AXIS_STATES
from qiskit_dfs.devices.job import MemoryExperiment
from qiskit_dfs.noise.added_noise import NoiseOnWire
from qiskit_dfs.noise.device_model import DeviceModel
from qiskit_dfs.noise.idle_rates import IdleRates
from qiskit_dfs.noise.shared_evolution import SharedEvolution
from qiskit_dfs.noise.wait_noise import WaitNoise, wait_noise_of
from qiskit_dfs.simulation.sampler.outcomes import outcome_chances
from tests.devices.test_device_code import line
from tests.ion_trap import ion_trap

WAIT = 2e-6
NOISY_QUBITS = (2, 1)
DEVICE = Calibration.of(line([0.01, 0.01], t1=[1e-4] * 3), zz={(0, 1): 3e4, (1, 2): 5e4})
FIELD = correlated_noise(2, 0.8, rate=3e4)
DETUNINGS = SparsePauliOp(["IZ", "ZI"], [2e5, -1e5])
NOISES = {
    "a field": wait_noise_of(FIELD + Lindbladian([], DETUNINGS)),
    "flips": wait_noise_of(Lindbladian([SparsePauliOp(["IX", "XI"], [1, 0.5])], rates=[2e4])),
    "learned": WaitNoise(FIELD, slow=np.zeros((2, 2)), learned_on=NOISY_QUBITS),
}


def experiment_of(kind, noise):
    if kind == "code":
        encoder = QuantumCircuit(2)
        encoder.x(1)
        encoder.cx(0, 1)
        return MemoryExperiment(DEVICE, NOISY_QUBITS, encoder, WAIT, Pulses(2), True, noise)
    on_wire = NoiseOnWire(noise, wire=1, fixed_qubits=NOISY_QUBITS)
    bare = MemoryExperiment(DEVICE, (1,), QuantumCircuit(1), WAIT, Pulses(), False, on_wire)
    copy_qubits = {"bare": None, "copy in the noise": 2, "copy outside": 0}
    return replace(bare, copy_qubit=copy_qubits[kind])


@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize("kind", ["code", "bare", "copy in the noise", "copy outside"])
def test_the_chances_are_those_of_the_sampler(kind, noise):
    experiment = experiment_of(kind, NOISES[noise])
    model = DeviceModel.of(DEVICE, NOISES[noise], NOISY_QUBITS)
    for state in "-Z", "+Y":
        forecast = experiment.chances[list(AXIS_STATES).index(state)]
        sampled = outcome_chances(model, experiment.circuit(state))
        expected = [sampled.get(outcome, 0) for outcome in range(len(forecast))]
        assert forecast == pytest.approx(expected, abs=3e-5)


@pytest.mark.parametrize("exchange", [1e5, 3e7])
def test_a_strong_exchange_is_followed_as_by_the_whole_master_equation(exchange):
    t1 = 1e-5
    hamiltonian = SparsePauliOp(["XX", "YY", "IZ"], [exchange, exchange, 2e5])
    given = FIELD + Lindbladian([], hamiltonian)
    lowering = [SparsePauliOp(pair, [0.5, 0.5j]) for pair in (["IX", "IY"], ["XI", "YI"])]
    whole = given + Lindbladian(lowering, rates=[1 / t1] * 2)
    evolution = SharedEvolution([Lifetimes(t1, 2 * t1)] * 2, IdleRates.of(wait_noise_of(given)))
    evolution.advance([0, 1], WAIT)
    start = random_density_matrix(4, seed=0)
    state = start
    for layer in evolution.layers:
        state = state.evolve(Kraus(list(layer.kraus)), list(layer.qubits))
    assert np.allclose(state.data, start.evolve(whole.channel(WAIT)).data, atol=2e-5, rtol=0)


def test_slow_noise_is_gaussian_and_an_echo_removes_it():
    slow = WaitNoise(correlated_noise(2, 1, rate=0.0), slow=np.diag([0, 5e4**2]))
    plain = experiment_of("bare", slow)
    model = DeviceModel.of(DEVICE, slow, NOISY_QUBITS)
    for experiment in plain, replace(plain, pulses=Pulses(2)):
        forecast = experiment.chances[list(AXIS_STATES).index("+X")]
        sampled = outcome_chances(model, experiment.circuit("+X"))
        assert forecast[1] == pytest.approx(sampled[1], rel=0.05)


@pytest.mark.parametrize("qubits", [None, [1, 0]])
def test_the_copy_of_a_bare_qubit_detects_a_flip_that_both_share(qubits, tmp_path):
    """Under XX, the copy is flipped whenever the answer is, so the two then disagree."""
    flips = Kraus([np.sqrt(0.8) * np.eye(4), np.sqrt(0.2) * Pauli("XX").to_matrix()])
    trap = ion_trap(2, t1=np.inf, t2=100.0)
    found = find_device_code(trap, 1e-3, noise=flips, qubits=qubits, copy_answer=True, seed=0)
    found.save(tmp_path / "found.npz")
    job = DeviceCodeResult.load(tmp_path / "found.npz").forecast()
    assert job.bare_acceptance == pytest.approx(0.8, abs=0.01)
    assert job.bare_fidelity == pytest.approx(found.bare_fidelity, abs=1e-12)
    assert job.bare_fidelity > 0.99
    assert simulate(found).unencoded_fidelity == pytest.approx(job.bare_fidelity, abs=1e-9)
