"""Searches and jobs on any gate set: every circuit is supported, and no pulse is wasted."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Delay, Parameter
from qiskit.quantum_info import Operator
from qiskit.transpiler import Layout, Target

from qiskit_dfs import (
    DFSError,
    DFSWarning,
    NoiseExperiment,
    ProtectIdleQubits,
    correlated_noise,
    find_device_code,
    find_dfs,
    simulate,
)
from qiskit_dfs.adfs.postselection import Postselection
from qiskit_dfs.calibration import Calibration
from qiskit_dfs.codes.circuit_code import TunedCode
from qiskit_dfs.devices.placement import UsableQubits
from qiskit_dfs.devices.tuning import pruned, tuned, untuned_candidate
from qiskit_dfs.devices.wait import Uncertainty
from qiskit_dfs.devices.wait_model import WaitModel
from qiskit_dfs.encoders.ansatz import Ansatz
from qiskit_dfs.translation import translate
from tests.gate_sets import GATE_SETS, device_with, num_pulses
from tests.ion_trap import ion_trap, unsupported

WAIT = 4e-6
FIELD = correlated_noise(2, correlation=1, rate=2e5)

# Half of the devices list their gates on any qubits and have no dt.
DEVICES = {
    name: device_with(name, anywhere=True) if index % 2 else device_with(name, dt=4e-9)
    for index, name in enumerate(GATE_SETS)
}
NEAR_REPEATS = {"sx cx", "sx cz, no x", "r rxx", "rx ry rxx", "fixed angles"}  # left out for speed


def without_gates(circuit, *names):
    kept = circuit.copy_empty_like()
    for item in circuit.data:
        if item.name not in names:
            kept.append(item)
    return kept


@pytest.mark.parametrize("gate_set", [name for name in GATE_SETS if name not in NEAR_REPEATS])
def test_the_circuits_of_a_job_are_supported(gate_set):
    target = DEVICES[gate_set]
    options = {"qubits": [1, 2], "copy_answer": True, "decoupling": "XY4", "seed": 0}
    found = find_device_code(target, WAIT, num_qubits=2, **options)
    assert found.helps
    assert Operator(without_gates(found.round_trip, "delay")).equiv(np.eye(8))
    circuits = found.circuits()
    assert len(circuits) == 18  # the echo is among them
    for circuit in [found.round_trip, *circuits]:
        assert not unsupported(circuit, target)


@pytest.mark.parametrize("gate_set", GATE_SETS)
def test_the_circuits_that_learn_noise_are_supported(gate_set):
    target = DEVICES[gate_set]
    for circuit in NoiseExperiment(target, [2, 1], WAIT, seed=0).circuits():
        assert not unsupported(circuit, target)


@pytest.mark.parametrize("gate_set", GATE_SETS)
def test_a_protected_circuit_is_supported(gate_set):
    target = DEVICES[gate_set]
    rotation = QuantumCircuit(3)
    rotation.h(1)
    rotation = translate(rotation, range(3), Calibration.of(target))
    circuit = QuantumCircuit(3, 1).compose(rotation)
    circuit.delay(WAIT, 1, unit="s")
    circuit.compose(rotation, inplace=True)
    circuit.measure(1, 0)
    protect = ProtectIdleQubits(find_dfs(FIELD)[0], FIELD, target=target)
    protected = protect(circuit, {"layout": Layout.generate_trivial_layout(*circuit.qubits)})
    assert protected.num_qubits == 3
    assert protected.num_nonlocal_gates() == 2 * GATE_SETS[gate_set][2]
    assert not unsupported(protected, target)
    unitary = Operator(without_gates(protected, "delay", "measure")).data
    assert unitary[0, 0] == pytest.approx(1)


@pytest.mark.parametrize(
    "gate_set", ["sx ecr", "r cz", "r rz rxx", "rx ry rz rxx", "rx rz rzz", "u cx", "renamed"]
)
def test_the_objective_counts_the_pulses_that_are_emitted(gate_set):
    target = device_with(gate_set)
    calibration = Calibration.of(target)
    usable = UsableQubits(calibration, [0, 1], WaitModel(calibration, WAIT), False, Uncertainty())
    ansatz = Ansatz.random(2, np.array([[1, 0]]), np.random.default_rng(0))
    placement = usable.placement((1, 0), None)
    candidate = pruned(tuned(untuned_candidate(ansatz, placement, Postselection(0.5))))
    assert candidate.encoder.entanglers
    encoder = candidate.encoder.to_circuit()
    for circuit in encoder, encoder.inverse():
        assert num_pulses(translate(circuit, (1, 0), calibration), target) == candidate.pulses.sum()
    options = {"qubits": [1, 0], "duration": WAIT, "postselect": True}
    simulated = simulate(TunedCode(candidate.encoder), device=target, **options)
    assert candidate.cost == pytest.approx(1 - simulated.fidelity, rel=0.01)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    ("gate_set", "by_hand"), [("r cz", 4), ("sx cz, no x", 4), ("r rz rxx", 0)]
)
def test_the_phase_flip_code_takes_no_more_pulses_than_by_hand(gate_set, by_hand, seed):
    # With cz, a pulse before it and one after it encode. An rxx encodes by itself.
    target = device_with(gate_set)
    found = find_device_code(target, WAIT, num_qubits=2, qubits=[1, 2], seed=seed)
    assert found.helps
    assert num_pulses(found.round_trip, target) == by_hand


def test_ions_with_no_t1_get_the_dual_rail_code_in_their_own_gates():
    trap = ion_trap(2, t2=10.0)
    field = correlated_noise(2, correlation=1, rate=5.0)
    with pytest.warns(DFSWarning, match="has no T1") as caught:
        found = find_device_code(trap, 20e-3, noise=field, seed=0)
    # Loading Qiskit's plugins for the first time may warn too.
    ours = [warning for warning in caught if warning.category is DFSWarning]
    assert {warning.filename for warning in ours} == {__file__}
    assert found.fidelity > 0.99
    assert found.bare_fidelity == pytest.approx((1 + np.exp(-2 * 5.0 * 20e-3)) / 2, abs=2e-3)
    assert set(found.code.encoder().count_ops()) <= {"u", "rxx"}
    assert not unsupported(found.round_trip, trap)


def with_delay_on(qubits):
    full = device_with("sx cx")
    target = Target(num_qubits=3, qubit_properties=full.qubit_properties)
    for name in set(full) - {"delay"}:
        target.add_instruction(full.operation_from_name(name), full[name])
    if qubits:
        target.add_instruction(Delay(Parameter("t")), {(qubit,): None for qubit in qubits})
    return target


def test_a_qubit_that_takes_no_delay_is_not_used():
    target = with_delay_on([0, 1])  # qubit 2 lives longest
    found = find_device_code(target, WAIT, copy_answer=True, seed=0)
    assert set(found.qubits) == {0, 1}
    assert not any(unsupported(circuit, target) for circuit in found.circuits())
    with pytest.raises(DFSError, match=r"no delay on qubits \[2\]"):
        NoiseExperiment(target, [1, 2], WAIT).circuits()


def test_a_target_with_no_delay_at_all_is_searched_but_its_circuits_come_with_a_warning():
    found = find_device_code(with_delay_on([]), WAIT, num_qubits=2, seed=0)
    assert found.helps
    with pytest.warns(DFSWarning, match="lists no delay"):
        found.circuits()
