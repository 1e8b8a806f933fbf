"""`ProtectIdleQubits` does no harm where phases cancel, and follows states through measurements."""

from dataclasses import replace

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.circuit.classical import expr
from qiskit.quantum_info import Operator, SparsePauliOp, Statevector, SuperOp
from qiskit.transpiler import QubitProperties
from qiskit_aer import AerSimulator

from qiskit_dfs import DFSError, Lindbladian, ProtectIdleQubits, correlated_noise
from qiskit_dfs.calibration import Calibration
from qiskit_dfs.noise.device_model import DeviceModel
from qiskit_dfs.simulation.sampler.outcomes import outcome_chances
from qiskit_dfs.transpiler.idle import joint_choice, wait_evolution
from qiskit_dfs.transpiler.idle.device_errors import DeviceErrors
from tests import waiting_circuits as waiting
from tests.benchmarks import idle
from tests.dynamic_circuits import phase_estimation
from tests.transpiler.test_idle import NOISE, RAIL, line
from tests.transpiler.test_scheduled import scheduled

FIELD = SparsePauliOp(["ZI", "IZ"])
HERTZ = 25e3  # a quarter of a turn in 10 µs
DETUNED = Lindbladian([FIELD], hamiltonian=np.pi * HERTZ * FIELD)
SLOW = idle.Noise(slow=20).on([False, True], slowdown=1).channel
CIRCUITS = waiting.waiting_circuits()

pytestmark = pytest.mark.filterwarnings("ignore:Duration is rounded")


@pytest.fixture(params=["simulated", "cautious"])
def _either_rule(request, monkeypatch):
    if request.param == "cautious":
        monkeypatch.setattr(joint_choice, "_MAX_PART_QUBITS", 0)


def protected(circuit, noise, is_laid_out):
    """The pass's result and its report, with a spare beside each of up to two qubits."""
    target = line(4, error=1e-4, lifetime=1).target
    protect = ProtectIdleQubits(
        RAIL, noise, target=target if is_laid_out else None, gate_error=1e-4
    )
    if is_laid_out:
        circuit = scheduled(circuit, target, initial_layout=[1, 2][: circuit.num_qubits])
    return protect(circuit), protect.report


def chance_of_zeros(circuit, hertz):
    """With perfect gates, and every qubit detuned in every delay."""
    detuned = QuantumCircuit(circuit.qubits)
    for item in circuit:
        if item.name == "delay":
            seconds = item.operation.duration * {"us": 1e-6, "dt": 1e-9}[item.operation.unit]
            detuned.rz(2 * np.pi * hertz * seconds, item.qubits)
        elif item.name != "measure":
            detuned.append(item.operation, item.qubits)
    read = [circuit.find_bit(item.qubits[0]).index for item in circuit.get_instructions("measure")]
    return Statevector(detuned).probabilities(read)[0]


@pytest.mark.usefixtures("_either_rule")
@pytest.mark.parametrize("is_laid_out", [False, True])
@pytest.mark.parametrize("noise", [DETUNED, SLOW], ids=["detuned", "slow"])
@pytest.mark.parametrize(
    "name", ["Hahn echo", "controlled echo", "swapped echo", "XY4 padding", "singlet"]
)
def test_phases_that_cancel_are_left_alone(name, noise, is_laid_out):
    result, report = protected(CIRCUITS[name], noise, is_laid_out)
    assert chance_of_zeros(result, HERTZ) > 0.99
    assert not any(wait.encoded for wait in report)


@pytest.mark.parametrize("is_laid_out", [False, True])
@pytest.mark.parametrize("noise", [DETUNED, SLOW], ids=["detuned", "slow"])
def test_phases_that_add_up_are_removed(noise, is_laid_out):
    circuit = waiting.around(waiting.ghz(2), waiting.wait(2, 10))
    assert chance_of_zeros(circuit, HERTZ) < 0.01
    assert chance_of_zeros(protected(circuit, noise, is_laid_out)[0], HERTZ) > 0.99


@pytest.mark.usefixtures("_either_rule")
@pytest.mark.parametrize("is_laid_out", [False, True])
@pytest.mark.parametrize("pulses", ["y", "xx", "xyx", "xyxy"])
def test_a_decoupled_stretch_is_replaced_as_a_whole_under_fast_noise(pulses, is_laid_out):
    circuit = waiting.plus(1)
    circuit.t(0)
    circuit.compose(waiting.decoupled(1, 40, pulses), inplace=True)
    result, report = protected(circuit, NOISE, is_laid_out)
    (wait,) = [wait for wait in report if wait.encoded]
    assert wait.duration == pytest.approx(40e-6, rel=0.01)
    assert wait.bare_fidelity == pytest.approx((1 + np.exp(-2e4 * 40e-6)) / 2, abs=2e-3)
    state = Operator(result).data[:, 0]
    np.testing.assert_allclose(state[[0, 2 if is_laid_out else 1]], Statevector(circuit), atol=1e-9)


@pytest.mark.usefixtures("_either_rule")
def test_pulses_that_cancel_zz_stay():
    target = line(4, error=1e-4, lifetime=1).target
    bare = scheduled(CIRCUITS["X padding"], target, initial_layout=[1, 2])
    for hertz, is_encoded in (0, True), (2.5e4, False):
        protect = ProtectIdleQubits(RAIL, NOISE, target=target, zz={(1, 2): hertz})
        assert ("cx" in protect(bare).count_ops()) == is_encoded


@pytest.mark.usefixtures("_either_rule")
def test_a_spare_does_not_turn_the_echo_of_its_neighbour():
    target = line(3, error=1e-4, lifetime=1).target
    circuit = waiting.around(waiting.plus(2), waiting.wait(2, 20))
    bare = scheduled(circuit, target, initial_layout=[0, 2])
    for hertz, is_encoded in (0, True), (2.5e4, False):
        zz = {(0, 1): hertz, (1, 2): hertz}
        protect = ProtectIdleQubits(RAIL, NOISE, target=target, zz=zz)
        assert ("cx" in protect(bare).count_ops()) == is_encoded


def test_a_lone_wait_gains_under_slow_noise_even_if_it_cannot_be_simulated():
    circuit = QuantumCircuit(1)
    circuit.ry(Parameter("theta"), 0)
    circuit.delay(20, 0, "us")
    assert protected(circuit, SLOW, is_laid_out=False)[0].num_qubits == 2


def test_state_one_is_not_moved_to_a_spare_for_its_lifetime():
    target = line(2).target
    target.qubit_properties = [QubitProperties(2e-5, 2e-5), QubitProperties(1, 1)]
    excited = QuantumCircuit(1)
    excited.x(0)
    circuit = waiting.around(excited, waiting.wait(1, 20))
    protect = ProtectIdleQubits(RAIL, NOISE, target=target)
    assert "cx" not in protect(scheduled(circuit, target, initial_layout=[0])).count_ops()


def test_the_forecast_is_that_of_the_device_model():
    device = idle.device("FakeTorino")
    noise = idle.NOISES["fast partial"]
    protect = device.protect(noise)
    bare = device.bare("ramsey", 1, 0)
    result = protect(bare)
    (wait,) = [wait for wait in protect.report if wait.encoded]
    qubits = [wait.qubit, *wait.spares]
    calibration = device.calibration.with_figures({}, {("measure", (wait.qubit,)): 0.0})
    model = DeviceModel.of(calibration, noise.on([False, True], 1), qubits)
    assert wait.bare_fidelity == pytest.approx(outcome_chances(model, bare)[0], abs=1e-3)
    assert wait.encoded_fidelity == pytest.approx(outcome_chances(model, result)[0], abs=5e-3)


@pytest.mark.parametrize("seed", range(3))
def test_the_generator_of_a_block_gives_the_layers_of_its_wait(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    jump, hamiltonian = rng.normal(size=(2, 4, 4)) + 1j * rng.normal(size=(2, 4, 4))
    noise = Lindbladian([10 * jump], 1e3 * (hamiltonian + hamiltonian.conj().T))
    device = Calibration.of(line(2).target, zz={(0, 1): 5e4})
    basis = wait_evolution.outer_products(np.eye(4))
    alone = wait_evolution.WaitEvolution(noise, 2, DeviceErrors(device, 0, True))
    superoperator = alone.apply((), 1e-4, basis).transpose(3, 2, 1, 0).reshape(16, 16)
    np.testing.assert_allclose(superoperator, SuperOp(noise.channel(1e-4)).data, atol=1e-9)

    by_generator = alone.apply((0, 1), 1e-7, basis)
    monkeypatch.setattr(wait_evolution, "_MAX_GENERATOR_QUBITS", 0)
    by_layers = wait_evolution.WaitEvolution(noise, 2, DeviceErrors(device, 0, True))
    np.testing.assert_allclose(by_generator, by_layers.apply((0, 1), 1e-7, basis), atol=1e-6)


def test_learned_noise_is_used_only_on_the_spare_that_it_was_learned_with(monkeypatch):
    learned = replace(idle.NOISES["fast shared"].on([False, True], 1), learned_on=(1, 2))
    monkeypatch.setattr(wait_evolution, "wait_noise_of", lambda _: learned)
    _, report = protected(CIRCUITS["ramsey"], NOISE, is_laid_out=True)
    assert [wait.spares for wait in report if wait.encoded] == [(2,)]


def after_a_bell_measurement(basis):
    """Qubit 1 is left in an eigenstate of Z or of X, whose sign is in clbit 0."""
    circuit = QuantumCircuit(2, 2).compose(waiting.ghz(2))
    if basis == "x":
        circuit.h(0)
    circuit.measure(0, 0)
    circuit.barrier()
    return circuit


def reason_for_the_wait(circuit):
    circuit.delay(50, 1, "us")
    circuit.h(1)
    circuit.measure(1, 1)
    protect = ProtectIdleQubits(RAIL, NOISE, gate_error=1e-3)
    protect(circuit)
    return protect.report[0].reason


@pytest.mark.usefixtures("_either_rule")
def test_the_state_is_followed_through_measurements_and_branches():
    assert "would not gain" in reason_for_the_wait(after_a_bell_measurement("z"))
    assert "the code gains" in reason_for_the_wait(after_a_bell_measurement("x"))

    corrected = after_a_bell_measurement("z")
    with corrected.if_test(expr.lift(corrected.clbits[0])):
        corrected.x(1)
    assert "state 0" in reason_for_the_wait(corrected)

    repeated = after_a_bell_measurement("z")
    with repeated.while_loop((0, 1)):
        repeated.h(1)
        repeated.measure(1, 0)
    assert "unknown after a branch" in reason_for_the_wait(repeated)


def test_an_instruction_on_the_whole_state_gets_no_spare_that_it_lacks():
    protect = ProtectIdleQubits(RAIL, correlated_noise(2, 1, rate=2e4), gate_error=0.002)
    whole = waiting.plus(1).compose(waiting.wait(1, 30))
    part = whole.copy()
    whole.save_statevector()
    with pytest.raises(DFSError, match=r"save_statevector.*save_density_matrix"):
        protect(whole)
    part.save_density_matrix()
    state = AerSimulator().run(protect(part)).result().data()["density_matrix"]
    np.testing.assert_allclose(state, np.full((2, 2), 1 / 2), atol=1e-9)


@pytest.mark.parametrize("stage", idle.STAGES)
@pytest.mark.parametrize("name", ["ramsey", "X padding"])
def test_a_slice_of_the_benchmark(name, stage):
    gain = idle.device("ion trap").gain(name, idle.NOISES["fast shared"], stage, level=1, seed=0)
    assert gain > 0.05


@pytest.mark.parametrize(
    ("device", "name", "kilohertz"),
    [("FakeSherbrooke", "phase estimation", 20), ("ion trap", "teleportation", 100)],
)
def test_it_gains_where_the_gates_fill_much_of_the_wait(device, name, kilohertz):
    noise = idle.Noise(fast=kilohertz)
    assert idle.device(device).gain(name, noise, "scheduled", level=2, seed=0) > 0.05


@pytest.mark.parametrize("kilohertz", [20, 100, 1000])
def test_slow_gates_are_no_shelter_from_independent_noise(kilohertz):
    noise = idle.Noise(fast=kilohertz, fast_correlation=0)
    assert idle.device("ion trap").gain("teleportation", noise, "scheduled", 2, 0) is None


def test_a_gain_that_zz_in_the_encoder_could_outweigh_does_no_harm():
    device = idle.device("FakeSherbrooke")
    bare = device.manager(2, 0, True).run(phase_estimation("10111"))
    noise = idle.NOISES["fast shared"]
    before, after = (
        device.chance(circuit, noise, "10111", own_qubits=())
        for circuit in (bare, device.protect(noise)(bare))
    )
    assert after >= before


@pytest.mark.usefixtures("_either_rule")
def test_an_echo_stays_if_a_partner_has_turned_the_answer_around():
    noise = Lindbladian([FIELD], hamiltonian=np.pi * HERTZ * FIELD, rates=2e3)
    middle = QuantumCircuit(2)
    with middle.box(duration=20, unit="us"):  # half a turn, which cannot be encoded
        middle.delay(20, 1, "us")
    middle.compose(waiting.decoupled(1, 20, "xx"), [0], inplace=True)
    protect = ProtectIdleQubits(RAIL, noise, gate_error=1e-4)
    with pytest.warns(match="fixed duration"):
        assert protect(waiting.around(waiting.ghz(2), middle)).num_qubits == 2
