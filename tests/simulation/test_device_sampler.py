"""`DeviceSampler` as a Qiskit sampler, and as the stand-in for a device in whole experiments."""

import numpy as np
import pytest
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister, transpile
from qiskit.circuit import Parameter
from qiskit.circuit.library import GlobalPhaseGate
from qiskit.providers import JobStatus
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.transpiler import InstructionProperties, Target
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_dfs import (
    DeviceSampler,
    DFSError,
    DFSWarning,
    Lindbladian,
    collective_dephasing,
    correlated_noise,
    find_device_code,
    learn_noise,
)
from tests.dynamic_circuits import DYNAMIC_CIRCUITS
from tests.ion_trap import ion_trap
from tests.planted import WAIT, Planted, PlantedSampler, line
from tests.simulation.test_sampler_model import PERFECT, chip


def coin():
    circuit = QuantumCircuit(1)
    circuit.sx(0)
    circuit.measure_all()
    return circuit


def test_pubs_keep_their_shapes_shots_registers_and_metadata():
    angle = Parameter("angle")
    first = ClassicalRegister(1, "first")
    second = ClassicalRegister(9, "second")
    circuit = QuantumCircuit(QuantumRegister(3), first, second, metadata={"run": 7})
    circuit.sx(0)
    circuit.rz(angle, 0)
    circuit.sx(0)
    circuit.x(2)
    circuit.measure([0, 2], [first[0], second[8]])
    sampler = DeviceSampler(PERFECT, seed=0, default_shots=5)
    job = sampler.run([(circuit, [[[0], [np.pi]]], 3), coin()])
    swept, tossed = job.result()

    assert swept.data.shape == (1, 2)
    assert swept.data.first.get_counts((0, 0)) == {"1": 3}
    assert swept.data.first.get_counts((0, 1)) == {"0": 3}
    assert swept.data.second.get_counts() == {"100000000": 6}
    assert swept.metadata == {"shots": 3, "circuit_metadata": {"run": 7}}
    assert tossed.data.meas.num_shots == 5
    assert job.status() is JobStatus.DONE
    assert job.job_id() != sampler.run([coin()]).job_id()


def test_a_seed_repeats_a_series_of_jobs_whose_shots_are_in_random_order():
    def two_jobs():
        sampler = DeviceSampler(PERFECT, seed=1)
        return [sampler.run([coin()]).result()[0].data.meas.array.ravel() for _ in range(2)]

    first, second = two_jobs()
    assert np.array_equal([first, second], two_jobs())
    assert not np.array_equal(first, second)
    assert 400 < np.count_nonzero(np.diff(first)) < 620


def test_independent_groups_are_simulated_apart():
    width = 60
    circuit = QuantumCircuit(width)
    for qubit in range(0, width, 3):
        circuit.sx(qubit)
        circuit.cx(qubit, qubit + 1)
    circuit.measure_all()
    zz = {(qubit, qubit + 1): 50e3 for qubit in range(width - 1)}  # no bridge in state 0 counts
    sampler = DeviceSampler(chip(width, error=0, lifetime=1e9), seed=0, zz=zz)
    bits = sampler.run([circuit]).result()[0].data.meas.to_bool_array("little")
    assert np.array_equal(bits[:, 0::3], bits[:, 1::3])
    assert not bits[:, 2::3].any()
    assert abs(np.corrcoef(bits[:, 0::3].T) - np.eye(20)).max() < 0.15


def test_qubits_that_only_wait_in_a_branch_are_not_simulated():
    circuit = QuantumCircuit(60, 2)
    circuit.x(5)
    circuit.measure(5, 0)
    with circuit.if_test((circuit.clbits[0], 1)):
        circuit.x(6)
        circuit.delay(100, range(60))
    circuit.measure(6, 1)
    job = DeviceSampler(chip(60, error=0, lifetime=1e9)).run([circuit], shots=10)
    assert job.result()[0].data.c.get_counts() == {"11": 10}


def test_a_target_needs_no_size_and_no_calibration():
    target = Target.from_configuration(["h", "cx", "measure", "global_phase"])
    circuit = QuantumCircuit(2)
    circuit.h(0)
    circuit.cx(0, 1)
    circuit.append(GlobalPhaseGate(1))
    circuit.measure_all()
    with pytest.warns(DFSWarning, match="understated"):
        job = DeviceSampler(target, seed=0).run([circuit])
    assert set(job.result()[0].data.meas.get_counts()) == {"00", "11"}


@pytest.mark.filterwarnings("ignore:Qubit . has no T1")
@pytest.mark.parametrize("name", DYNAMIC_CIRCUITS)
def test_dynamic_circuits_run_on_an_ion_trap(name):
    circuit, answer = DYNAMIC_CIRCUITS[name]
    trap = ion_trap(3, bounded=False)
    job = DeviceSampler(trap, seed=0).run([transpile(circuit, target=trap, seed_transpiler=0)])
    assert 0.93 < job.result()[0].data.answer.get_counts()[answer] / 1024 < 1


@pytest.mark.parametrize("backend", [FakeManilaV2(), GenericBackendV2(2, seed=0)])
def test_a_job_measures_its_forecast(backend):
    found = find_device_code(backend, 40e-6, qubits=[0, 1], num_qubits=2, decoupling=True, seed=0)
    run = found.run(DeviceSampler(backend, seed=0), shots=200_000)
    forecast = found.forecast()
    assert abs(run.fidelity - forecast.fidelity) < 4 * run.fidelity_error
    assert abs(run.bare_fidelity - forecast.bare_fidelity) < 4 * run.bare_fidelity_error


def test_learned_noise_replaces_the_calibration_and_is_learned_again():
    backend = FakeManilaV2()
    field = correlated_noise(2, 1.0, rate=20e3)
    sampler = DeviceSampler(backend, field, seed=0, qubits=[2, 1], detunings={1: 8e3})
    learned = learn_noise(sampler, backend, [1, 2], 5e-6, shots=100_000, seed=0)
    again = learn_noise(DeviceSampler(backend, learned, 1), backend, [1, 2], 5e-6, seed=0)

    errors = learned.standard_errors
    assert abs(learned.rates["dephasing"][0, 1] - 40e3) < 4 * errors["dephasing"][0, 1]
    assert abs(learned.rates["detuning"][0] - 8e3) < 4 * errors["detuning"][0]
    for name in ("decay", "dephasing", "detuning", "zz"):
        assert np.all(abs(again.rates[name] - learned.rates[name]) <= 4 * errors[name])
    with pytest.raises(DFSError, match=r"learned on qubits \[1, 2\]"):
        DeviceSampler(backend, learned, qubits=[0, 1])


@pytest.mark.filterwarnings("ignore:The dephasing is not exponential")
def test_an_echo_removes_the_slow_part_of_learned_noise():
    spread = 30e3  # of a detuning that is fixed in each shot, in radians per second
    planted = Planted.typical(1, 0.0, hertz=0.0, static=np.array([[spread**2]]))
    learned = learn_noise(PlantedSampler(planted), line(1), [0], WAIT, seed=0)
    contrasts = []
    for echo in (False, True):
        circuit = QuantumCircuit(1)
        circuit.sx(0)
        circuit.delay(WAIT, 0, "s")
        if echo:
            circuit.x(0)
        circuit.delay(WAIT, 0, "s")
        circuit.sx(0)
        circuit.measure_all()
        job = DeviceSampler(PERFECT, learned, seed=0).run([circuit], shots=50_000)
        contrasts.append(abs(1 - 2 * job.result()[0].data.meas.array.mean()))
    fast_rate = planted.rates["dephasing"][0, 0] + planted.rates["decay"][0] / 2
    with_echo = np.exp(-2 * WAIT * fast_rate)
    without_echo = with_echo * np.exp(-((2 * WAIT * spread) ** 2) / 2)
    assert contrasts == pytest.approx([without_echo, with_echo], abs=0.04)


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda circuit: circuit.h(0), r"no h on qubits \[0\]. Pass transpile"),
        (lambda circuit: circuit.cx(1, 0), r"no cx on qubits \[1, 0\]"),
        (lambda circuit: circuit.cx(1, 2), "dead"),
        (lambda circuit: circuit.add_bits(list(QuantumRegister(1))), "device has 3"),
        (lambda circuit: circuit.delay(circuit.add_stretch("s"), 0), "stretch"),
        (lambda circuit: circuit.rz(Parameter("a"), 0), "parameter"),
    ],
)
def test_what_the_device_could_not_run_is_refused(write, message):
    target = chip()
    target.update_instruction_properties("cx", (1, 2), InstructionProperties(1e-7, error=1))
    circuit = QuantumCircuit(3, 1)
    write(circuit)
    with pytest.raises(DFSError, match=message):
        DeviceSampler(target).run([circuit])


def test_an_angle_out_of_bounds_is_refused():
    circuit = QuantumCircuit(2, 1)
    circuit.rxx(-0.1, 0, 1)
    with pytest.raises(DFSError, match="rxx does not take the angles"):
        DeviceSampler(ion_trap()).run([circuit])


def test_too_many_connected_qubits_are_refused():
    circuit = QuantumCircuit(20)
    circuit.cx(range(19), range(1, 20))
    circuit.measure_all()
    with pytest.raises(DFSError, match="these 20 qubits"):
        DeviceSampler(chip(20)).run([circuit])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"noise": collective_dephasing(2)}, "Lindbladian"),
        ({"noise": Lindbladian([np.diag([0, 1, 2])])}, "for qubits"),
        ({"noise": correlated_noise(2, 1), "qubits": [0]}, "names 1"),
        ({"noise": correlated_noise(4, 1)}, "the last is 2"),
        ({"qubits": [0]}, "Pass noise too"),
        ({"detunings": [5e3]}, "must map qubits"),
        ({"detunings": {0: np.nan}}, "finite"),
        ({"default_shots": 0}, "at least 1"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(DFSError, match=message):
        DeviceSampler(chip(), **arguments)


def test_an_error_that_is_not_reported_gives_a_warning():
    target = chip()
    target.update_instruction_properties("sx", (0,), InstructionProperties(1e-7))
    with pytest.warns(DFSWarning, match="no error for sx"):
        DeviceSampler(target).run([coin()])
