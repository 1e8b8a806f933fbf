"""From a backend to a code."""

import pickle
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Delay, Measure, Parameter
from qiskit.circuit.library import CXGate, CZGate, ECRGate, RXXGate, RZGate, SXGate, XGate
from qiskit.providers import QubitProperties
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import Kraus, Operator
from qiskit.transpiler import InstructionProperties, Target
from qiskit_aer.noise import depolarizing_error

from qiskit_dfs import (
    Code,
    DFSError,
    DFSWarning,
    LocalNoise,
    collective_dephasing,
    find_device_code,
    simulate,
)
from qiskit_dfs.adfs.postselection import Postselection
from qiskit_dfs.calibration import Calibration
from qiskit_dfs.codes.circuit_code import TunedCode
from qiskit_dfs.decoupling import Pulses
from qiskit_dfs.devices.job import MemoryExperiment
from qiskit_dfs.devices.placement import UsableQubits
from qiskit_dfs.devices.trees import encoder_trees
from qiskit_dfs.devices.tuning import pruned, tuned, untuned_candidate, without_unused_qubits
from qiskit_dfs.devices.wait import Uncertainty
from qiskit_dfs.devices.wait_model import WaitModel
from qiskit_dfs.encoders.ansatz import Ansatz
from qiskit_dfs.noise.added_noise import read_code_noise
from tests import theory
from tests.master_equation import Register

WAIT = 20e-6
GATES = [CZGate(), CXGate(), ECRGate()]
ZZ = {(0, 1): 6e4, (1, 2): -4e4}


def line(errors, gate=GATES[0], t1=None, t2=None, pulse=2e-4, readout=None):
    """Qubits in a row, with a gate of each error from the higher neighbour to the lower."""
    count = len(errors) + 1
    t1, t2 = t1 or [200e-6] * count, t2 or t1 or [200e-6] * count
    target = Target(num_qubits=count, qubit_properties=list(map(QubitProperties, t1, t2)))
    for one_qubit_gate, error in (SXGate(), pulse), (XGate(), pulse), (RZGate(Parameter("a")), 0):
        properties = InstructionProperties(3e-8 if error else 0, error)
        target.add_instruction(one_qubit_gate, {(qubit,): properties for qubit in range(count)})
    flips = enumerate(readout or [0.01] * count)
    target.add_instruction(Measure(), {(q,): InstructionProperties(1e-6, e) for q, e in flips})
    links = {(q + 1, q): InstructionProperties(7e-8, error) for q, error in enumerate(errors)}
    target.add_instruction(gate, links)
    target.add_instruction(Delay(Parameter("t")))
    return target


def confirm(found, target, noise=None, postselect=True, **options):
    where = {"device": target, "qubits": found.qubits, "duration": WAIT}
    options |= {"num_pulses": found.num_pulses}
    seen = simulate(found.code, noise, postselect=postselect, **where, **options)
    assert seen.fidelity == pytest.approx(found.fidelity, abs=1e-12)
    assert found.acceptance == pytest.approx(seen.acceptance if postselect else 1)
    return seen


def usable_qubits(target, zz=None, readout=True):
    calibration = Calibration.of(target, zz)
    waits = WaitModel(calibration, WAIT, "X")
    return UsableQubits(calibration, calibration.qubits, waits, readout, Uncertainty())


def random_candidate(target, postselection, noise=None, zz=None, num_pulses=0, readout=True):
    placement = usable_qubits(target, zz, readout).placement((1, 0, 2), noise, Pulses(num_pulses))
    ansatz = Ansatz.random(3, np.array([[0, 1], [0, 2], [1, 0]]), np.random.default_rng(0))
    return ansatz, untuned_candidate(ansatz, placement, postselection)


@pytest.mark.parametrize("gate", GATES, ids=lambda gate: gate.name)
@pytest.mark.parametrize(("zz", "num_pulses", "tolerance"), [(None, 0, 1e-12), (ZZ, 4, 1e-5)])
def test_the_objective_is_the_model_of_simulate(gate, zz, num_pulses, tolerance):
    target = line([0.01, 0.02], gate, pulse=0)
    rng = np.random.default_rng(0)
    for qubit in range(3):
        target.update_instruction_properties("x", (qubit,), InstructionProperties(4e-8, 0.002))
    noise = LocalNoise(3, [(Kraus(theory.random_kraus(rng, 4, 2)), [2, 0])])
    ansatz, candidate = random_candidate(
        target, None, read_code_noise(noise), zz, num_pulses, False
    )
    wanted = Operator(ansatz.to_circuit(np.ones((3, 3), dtype=bool)))
    assert Operator(candidate.encoder.to_circuit()).equiv(wanted)
    code = TunedCode(candidate.encoder)
    assert Operator(code.encoder("compact")).equiv(wanted)
    options = {"duration": WAIT, "zz": zz, "num_pulses": num_pulses}
    seen = simulate(code, noise, device=target, qubits=[1, 0, 2], **options)
    assert candidate.cost == pytest.approx(1 - seen.fidelity, abs=tolerance)
    losses = replace(candidate, postselection=Postselection(0.5)).outcome.losses
    assert losses.leakage == pytest.approx(seen.leakage, abs=tolerance)


def test_the_objective_under_errors_of_calibration_is_the_master_equations():
    # With no wait, only the encoder and the decoder feel these errors.
    target = line([0.01, 0.02], pulse=0)
    qubits = (1, 0, 2)
    calibration = Calibration.of(target, ZZ)
    uncertainty = Uncertainty(zz=5, detuning=2e5)
    placement = UsableQubits(
        calibration, qubits, WaitModel(calibration, 0), False, uncertainty
    ).placement(qubits, None)
    placement = replace(placement, samples=uncertainty.samples(placement.zz, 3))
    candidate = untuned_candidate(random_candidate(target, None)[0], placement, None)
    encoder = candidate.encoder.to_circuit()
    circuit = MemoryExperiment(calibration, qubits, encoder, 0, Pulses(), True).round_trip()
    runs = [
        Register(target, qubits, {(0, 1): a, (1, 2): b}, detunings).stored(circuit)
        for (a, b), detunings in zip(*placement.samples, strict=True)
    ]
    assert candidate.cost == pytest.approx(1 - np.prod(runs, axis=1).mean(), abs=1e-4)
    assert candidate.cost > 0.07


@pytest.mark.parametrize("postselection", [None, Postselection(0.99), Postselection(0.01)])
def test_the_gradient(postselection):
    rng = np.random.default_rng(0)
    noise = read_code_noise(Kraus(theory.random_kraus(rng, 8, 2)))
    candidate = random_candidate(line([0.01, 0.02], pulse=0.01), postselection, noise, ZZ, 2)[1]
    samples = Uncertainty(0.5, 1e5).samples(candidate.placement.zz, 3)
    candidate = replace(candidate, placement=replace(candidate.placement, samples=samples))
    cost = candidate.objective
    angles = candidate.encoder.angles
    step = 1e-5 * rng.normal(size=angles.shape)
    change = (cost(angles + step)[0] - cost(angles - step)[0]) / 2
    assert np.vdot(cost(angles)[1], step) == pytest.approx(change, rel=1e-6)


def test_a_code_does_not_rest_on_zz_making_a_whole_turn():
    target = line([3e-3] * 2)
    whole_turn = dict.fromkeys([(0, 1), (1, 2)], 1 / WAIT)
    found = find_device_code(target, WAIT, zz=whole_turn, seed=0)
    confirm(found, target, zz=whole_turn)
    assert "relaxation, ZZ;" in str(found)
    errors = []
    for factors in [(1, 1), *product([0.8, 1.2], repeat=2)]:
        off = dict(zip(whole_turn, np.divide(factors, WAIT), strict=True))
        errors.append(1 - Register(target, found.qubits, off).stored(found.round_trip)[0])
    immune = simulate(Code(np.eye(4)[:, [1, 2]]), device=target, duration=WAIT, postselect=True)
    assert np.mean(errors) < 1 - immune.fidelity
    assert max(errors) < 1 - found.bare_fidelity


def test_decoupling_withstands_detunings_and_wrong_zz():
    target = line([3e-3] * 3)
    zz = {**ZZ, (2, 3): 7e4}
    found = find_device_code(target, WAIT, decoupling=True, zz=zz, seed=0)
    confirm(found, target, zz=zz)
    assert len(found.qubits) == 4
    assert found.round_trip.count_ops()["x"] >= 4 * found.num_pulses > 0
    exact = Register(target, found.qubits, zz).stored(found.round_trip)
    assert exact == pytest.approx((found.fidelity, found.acceptance), abs=1e-9)
    off = {pair: 1.2 * rate for pair, rate in zz.items()}
    fidelity, _ = Register(target, found.qubits, off, [5e3, -5e3, 3e3, 5e3]).stored(
        found.round_trip
    )
    # A longer encoder feels the detunings more, and must still beat the best tree, which has this.
    error_of_best_tree = 0.010218
    assert 1 - fidelity < error_of_best_tree
    without_detunings, _ = Register(target, found.qubits, off).stored(found.round_trip)
    assert 1 - without_detunings < 1.05 * (1 - found.fidelity) < (1 - found.bare_fidelity) / 4
    bare = [simulate(Code(np.eye(2)), device=target, duration=WAIT, num_pulses=n) for n in (0, 2)]
    assert found.bare_fidelity == pytest.approx(max(each.fidelity for each in bare), abs=1e-12)


@pytest.mark.parametrize("wait", [0, 1e-7])
def test_a_wait_that_is_too_short_gets_no_pulses(wait):
    found = find_device_code(line([3e-3]), wait, decoupling=True, seed=0)
    assert (found.helps, found.num_pulses, found.bare_num_pulses) == (False, 0, 0)


def test_an_unphysical_t2_is_used_only_on_request():
    target = line([3e-3, 2e-3], t2=[4e-4, 4e-4, 5e-4])
    assert sorted(find_device_code(target, WAIT, num_qubits=2, seed=0).qubits) == [0, 1]
    with pytest.warns(DFSWarning, match="T2 > 2·T1"):
        assert 2 in find_device_code(target, WAIT, num_qubits=2, qubits=range(3), seed=0).qubits
    with pytest.warns(DFSWarning, match="T2 > 2·T1"):
        assert find_device_code(line([3e-3], t2=[5e-4] * 2), WAIT, seed=0).helps


def test_gates_that_give_nothing_are_dropped():
    candidate = random_candidate(line([0.2, 0.2], pulse=0.01), None)[1]
    assert not pruned(tuned(candidate)).encoder.to_circuit().num_nonlocal_gates()
    assert not pruned(tuned(candidate)).pulses.any()


def test_four_qubits_beat_the_textbook_code_and_survive_a_file(tmp_path):
    target = line([3e-3] * 3)
    found = find_device_code(target, WAIT, seed=0)
    seen = confirm(found, target)
    shor = Code(np.transpose([np.kron(pair, pair) for pair in ([1, 0, 0, 1], [1, 0, 0, -1])]) / 2)
    textbook = simulate(shor, device=target, duration=WAIT, postselect=True)
    assert found.fidelity > textbook.fidelity > found.bare_fidelity
    assert found.bare_fidelity == pytest.approx(seen.unencoded_fidelity)
    assert 1 - found.bare_fidelity > 8 * (1 - found.fidelity)
    assert f"acceptance     {found.acceptance:.6f}" in str(found)
    np.testing.assert_allclose(Operator(found.encoder).data[:, :2], found.code.isometry, atol=1e-12)
    found.code.save(tmp_path / "code")
    for copy in Code.load(tmp_path / "code"), pickle.loads(pickle.dumps(found)).code:
        assert copy.encoder() == found.encoder
        where = {"device": target, "qubits": found.qubits, "duration": WAIT}
        assert simulate(copy, postselect=True, **where).fidelity == pytest.approx(found.fidelity)


@pytest.mark.parametrize("gate", [*GATES, RXXGate(Parameter("a"))], ids=lambda gate: gate.name)
def test_the_best_working_coupler_is_chosen(gate):
    # The best coupler of all leads to a qubit with no T2, and the two best qubits share a dead one.
    t1 = [900e-6, 900e-6, 100e-6, 100e-6, 100e-6, 100e-6, 100e-6]
    t2 = [100e-6, 100e-6, 200e-6, 200e-6, 200e-6, 200e-6, None]
    target = line([1, 0.2, None, 0.02, 2e-3, 1e-4], gate, t1, t2)
    found = find_device_code(target, WAIT, num_qubits=2, seed=0)
    confirm(found, target)
    assert sorted(found.qubits) == [4, 5]
    assert found.encoder.num_nonlocal_gates() == 1
    assert found.fidelity > 0.99
    inside = find_device_code(target, WAIT, num_qubits=2, qubits=[2, 3, 4], seed=0)
    assert sorted(inside.qubits) == [3, 4]


@pytest.mark.parametrize("options", [{"postselect": False}, {"num_qubits": 1}, {"qubits": [3]}])
def test_it_says_when_nothing_beats_the_best_qubit(options):
    target = line([3e-3, 1, 1], t1=[1e-4, 1e-4, 1e-4, 2e-4])
    found = find_device_code(target, WAIT, seed=0, **options)
    assert (found.helps, found.qubits, found.bare_qubit) == (False, (3,), 3)
    assert found.fidelity == found.bare_fidelity == pytest.approx((1 + 3 * np.exp(-0.1)) / 4)
    assert found.encoder == QuantumCircuit(1)
    assert "gains nothing" in str(found)
    confirm(found, target)


@pytest.mark.parametrize(
    ("target", "options", "cause"),
    [
        (line([None]), {}, "no working coupler"),
        (line([3e-3, 3e-3]), {"qubits": [0, 2]}, "no working coupler"),
        (line([3e-3]), {"noise": depolarizing_error(0.01, 1)}, "LocalNoise"),
    ],
)
def test_it_says_when_no_code_could_be_tried(target, options, cause):
    with pytest.warns(DFSWarning, match=cause):
        assert not find_device_code(target, WAIT, seed=0, **options).helps


def test_a_qubit_that_takes_no_part_is_given_up():
    target = line([3e-3] * 3)
    rng = np.random.default_rng(0)
    usable = usable_qubits(target)
    ansatz = Ansatz.random(4, np.array([[1, 2], [0, 3]]), rng)
    wide = tuned(
        untuned_candidate(ansatz, usable.placement((1, 2, 3, 0), None), Postselection(0.9))
    )
    narrow = without_unused_qubits(wide, usable)
    assert narrow.placement.qubits == (1, 0)
    options = {"device": target, "duration": WAIT, "readout": True, "postselect": True}
    before, after = (
        simulate(TunedCode(candidate.encoder), qubits=candidate.placement.qubits, **options)
        for candidate in (wide, narrow)
    )
    assert after.fidelity == pytest.approx(before.fidelity, abs=1e-3)
    assert after.acceptance > before.acceptance + 0.01


def test_every_qubit_of_the_result_is_used():
    found = find_device_code(line([3e-3] * 2, t2=[4e-4] * 3), 1e-3, min_acceptance=0, seed=0)
    used = {wire for gate in found.encoder.data if len(gate.qubits) == 2 for wire in gate.qubits}
    assert len(used) == len(found.qubits)


@pytest.mark.parametrize("count", [4, 6])
def test_qubits_that_are_all_coupled_give_few_trees(count):
    order = tuple(range(count))[::-1]
    usable = usable_qubits(GenericBackendV2(count, seed=0))
    trees = encoder_trees(usable, order, count, noise_width=count, fixed_qubits=order, avoided=())
    assert len(set(map(frozenset, trees))) == len(trees) == 4**2  # Cayley's count for four


@pytest.mark.parametrize("least", [0.92, 0.95])
def test_enough_runs_are_kept(least):
    target = line([3e-3], t2=[4e-4] * 2, pulse=2e-3)
    found = find_device_code(target, WAIT, min_acceptance=least, seed=0)
    assert found.helps
    assert least <= confirm(found, target).acceptance < least + 0.005


def test_readout_errors_move_the_state():
    target = line([3e-3], t2=[4e-4] * 2, readout=[0.05, 0.005])
    found = find_device_code(target, WAIT, readout=True, seed=0)
    assert found.qubits == (1, 0)
    assert found.bare_qubit == 1
    seen = simulate(found)
    assert seen.fidelity == pytest.approx(found.fidelity, abs=1e-12)
    assert seen.unencoded_fidelity == pytest.approx(found.bare_fidelity)


@pytest.mark.parametrize("qubits", [None, [2, 1]])
def test_the_callers_noise_counts(qubits):
    target = line([2e-3, 4e-3], t1=[1e-3] * 3)
    noise = [collective_dephasing(2), LocalNoise(2, [(depolarizing_error(0.01, 1), [0])])]
    found = find_device_code(target, WAIT, noise=noise, qubits=qubits, postselect=False, seed=0)
    seen = confirm(found, target, noise, postselect=False)
    assert found.qubits in ([(2, 1)] if qubits else [(0, 1), (1, 0)])
    assert found.bare_fidelity == pytest.approx(seen.unencoded_fidelity)
    assert found.bare_fidelity < 0.81 < 0.95 < found.fidelity


def test_an_executor_changes_nothing_and_one_failure_loses_no_other():
    class Flaky(ThreadPoolExecutor):
        calls = 0

        def submit(self, task):
            self.calls += 1
            if self.calls > 1:
                return super().submit(pickle.loads(pickle.dumps(task)))
            failed = Future()
            failed.set_exception(ZeroDivisionError())
            return failed

    target = line([3e-3])
    serial = find_device_code(target, WAIT, seed=1)
    with ThreadPoolExecutor(2) as pool:
        assert find_device_code(target, WAIT, seed=1, executor=pool).encoder == serial.encoder
    with Flaky(1) as pool, pytest.warns(DFSWarning, match="ZeroDivisionError"):
        found = find_device_code(target, WAIT, seed=1, executor=pool)
    assert found.fidelity == pytest.approx(serial.fidelity, abs=1e-4)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"backend": "torino"}, "BackendV2"),
        ({"backend": Target(num_qubits=2)}, "calibration"),
        ({"duration": -1}, "duration"),
        ({"num_qubits": 0}, "num_qubits"),
        ({"num_qubits": 20}, "Lower num_qubits"),
        ({"qubits": [0, 7]}, "names qubit 7"),
        ({"min_acceptance": 2}, "from 0 to 1"),
        ({"zz": {(0, 9): 1e4}}, "names qubit 9"),
        ({"backend": Target(num_qubits=2), "decoupling": True}, "X pulse"),
        ({"decoupling": 4}, "True or False"),
        ({"executor": 2}, "Executor"),
        ({"noise": collective_dephasing(5)}, "at most 4"),
        ({"noise": collective_dephasing(3)}, "needs 3 calibrated"),
    ],
)
def test_bad_input(options, cause):
    with pytest.raises(DFSError, match=cause):
        find_device_code(**{"backend": line([3e-3, 1]), "duration": WAIT, **options})
