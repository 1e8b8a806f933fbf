"""`ProtectIdleQubits` on scheduled circuits, and its effect on simulated devices."""

import io

import numpy as np
import pytest
from qiskit import QuantumCircuit, qpy, transpile
from qiskit.circuit.random import random_circuit
from qiskit.quantum_info import DensityMatrix, SparsePauliOp, Statevector
from qiskit.transpiler import InstructionProperties, PassManager, QubitProperties
from qiskit.transpiler.passes import ALAPScheduleAnalysis, ASAPScheduleAnalysis
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime.fake_provider import FakeManilaV2
from scipy.sparse import diags

from qiskit_dfs import (
    Code,
    DFSError,
    DFSWarning,
    Lindbladian,
    ProtectIdleQubits,
    collective_spin,
    correlated_noise,
    find_dfs,
)
from tests.benchmarks import idle
from tests.master_equation import Register
from tests.transpiler.test_idle import NOISE, RAIL, line, ramsey
from tests.waiting_circuits import ghz


def scheduled(circuit, target, method="alap", **options):
    return transpile(circuit, target=target, scheduling_method=method, seed_transpiler=0, **options)


def timetable(circuit):
    """Each instruction but the delays and barriers, as its start, name and qubits."""
    return {
        (start, item.name, tuple(circuit.find_bit(qubit).index for qubit in item.qubits))
        for start, item in zip(circuit.op_start_times, circuit.data, strict=True)
        if item.name not in ("delay", "barrier")
    }


def unmeasured(circuit):
    return [item for item in circuit if item.name != "measure"]


def touched(circuit):
    return {qubit for *_, qubits in timetable(circuit) for qubit in qubits}


@pytest.mark.parametrize("method", ["alap", "asap"])
@pytest.mark.parametrize("backend", idle.BACKENDS)
def test_the_result_is_the_same_isa_circuit_with_more_inside(backend, method):
    device = idle.device(backend)
    circuit = QuantumCircuit(2)
    target = device.target
    for seed in range(3):
        layer = random_circuit(2, 2, seed=seed)
        circuit.compose(layer, inplace=True)
        circuit.h([0, 1])
        circuit.delay(16 * round(5e-7 / target.dt) + 3, 0)  # 8 µs, and off the pulse grid
        circuit.barrier()
        circuit.h([0, 1])
        circuit.compose(layer.inverse(), inplace=True)
    circuit.ry(0.5, 0)
    circuit.measure_all()
    bare = scheduled(circuit, target, method, optimization_level=1)
    protected = ProtectIdleQubits(RAIL, correlated_noise(2, 1, rate=5e4), target=target)(bare)

    # Off the grid, Qiskit's start times are a few ticks away from those that its delays imply.
    before = timetable(PassManager([ALAPScheduleAnalysis(target=target)]).run(bare))
    assert before < timetable(protected)
    assert protected.estimate_duration(target, "dt") == bare.estimate_duration(target, "dt")
    assert protected.layout.final_index_layout() == bare.layout.final_index_layout()
    for start, name, qubits in timetable(protected) - before:
        assert target.instruction_supported(name, qubits)
        assert start % target.pulse_alignment == 0
    ideal = Statevector(circuit.remove_final_measurements(inplace=False)).probabilities_dict()
    counts = AerSimulator().run(protected, shots=4000, seed_simulator=0).result().get_counts()
    assert {k: counts.get(k, 0) / 4000 for k in ideal} == pytest.approx(ideal, abs=0.03)


def test_every_way_to_hand_over_a_schedule():
    target = line(3).target
    protect = ProtectIdleQubits(RAIL, NOISE, target=target)
    padded = scheduled(ramsey(50), target, initial_layout=[0])
    expected = timetable(protect(padded))
    assert touched(protect(padded)) == {0, 1}
    unpadded = transpile(ramsey(50), target=target, initial_layout=[0])
    for analysis in (ALAPScheduleAnalysis, ASAPScheduleAnalysis):
        assert timetable(PassManager([analysis(target=target), protect]).run(unpadded)) == expected
    file = io.BytesIO()
    qpy.dump(padded, file)
    for circuit in (padded, qpy.load(io.BytesIO(file.getvalue()))[0]):
        assert timetable(PassManager([protect]).run(circuit)) == expected
    assert timetable(protect(protect(padded))) == expected
    assert PassManager([protect]).run(protect(padded)) == protect(padded)
    results = PassManager([protect]).run([padded] * 2)
    assert [timetable(result) for result in results] == [expected] * 2


@pytest.mark.parametrize("poor", [0, 2])
@pytest.mark.parametrize("flaw", ["lifetime", "gate", "withheld"])
def test_the_better_neighbour_serves(poor, flaw):
    target = line(3).target
    if flaw == "lifetime":
        properties = list(target.qubit_properties)
        properties[poor] = QubitProperties(1e-4, 1e-4)
        target.qubit_properties = properties
    elif flaw == "gate":
        edge = tuple(sorted((1, poor)))
        target.update_instruction_properties("cx", edge, InstructionProperties(4e-9, 0.02))
    spares = [2 - poor] if flaw == "withheld" else None
    protect = ProtectIdleQubits(RAIL, NOISE, target=target, spare_qubits=spares)
    assert touched(protect(scheduled(ramsey(50), target, initial_layout=[1]))) == {1, 2 - poor}


@pytest.mark.parametrize("poor", [0, 2])
def test_a_neighbour_whose_zz_would_turn_the_code_is_avoided(poor):
    backend = line(3)
    even = Code(np.eye(4)[:, [0, 3]])
    noise = Lindbladian([100 * SparsePauliOp(["ZI", "IZ"], [1, -1]).to_matrix()])
    bare = scheduled(ramsey(50), backend.target, initial_layout=[1])
    half_turn = 1e4
    protect = ProtectIdleQubits(even, noise, target=backend, zz={(1, poor): half_turn})
    assert touched(protect(bare)) == {1, 2 - poor}
    everywhere = {(0, 1): half_turn, (1, 2): half_turn}
    assert touched(ProtectIdleQubits(even, noise, target=backend, zz=everywhere)(bare)) == {1}
    # Dual rail never has both qubits in state 1.
    assert len(touched(ProtectIdleQubits(RAIL, NOISE, target=backend, zz=everywhere)(bare))) == 2
    with pytest.raises(DFSError, match="Pass target"):
        ProtectIdleQubits(even, noise, gate_error=0.01, zz=everywhere)


def chance_of_zeros(circuit, target, zz):
    """By the master equation, with the collective dephasing of `NOISE` on all qubits."""
    width = circuit.num_qubits
    gates = circuit.copy_empty_like()
    gates.data = unmeasured(circuit)
    register = Register(target, range(width), zz)
    excited = np.array([index.bit_count() for index in range(2**width)] * 2)
    register.detuning += diags(-2e4 * np.subtract.outer(excited, excited).ravel() ** 2)
    final = register.run(DensityMatrix.from_int(0, 2 ** (width + 1)), gates)
    return final.probabilities(circuit.layout.final_index_layout())[0]


@pytest.mark.parametrize(("width", "layout"), [(3, [0, 2]), (4, [1, 2]), (4, [0, 3])])
def test_zz_with_qubits_outside_the_block_makes_no_loss(width, layout):
    # The ZZ joins a spare to a busy qubit, two busy qubits, or two spares.
    target = line(width).target
    bare = scheduled(ramsey(50, 50), target, initial_layout=layout)
    for hertz, least_gain in (500, 0.04), (1e4, 0):
        zz = dict.fromkeys([(width - 3, width - 2), (1, 2)], hertz)
        protected = ProtectIdleQubits(RAIL, NOISE, target=target, zz=zz)(bare)
        before = chance_of_zeros(bare, target, zz)
        after = chance_of_zeros(protected, target, zz)
        assert after >= before + least_gain


def test_a_trial_layout_counts_zz_with_qubits_outside_the_block():
    target = line(3).target
    circuit = ramsey(50, 50)
    for hertz, width in (500, 3), (1e4, 2):
        zz = dict.fromkeys([(0, 1), (1, 2)], hertz)
        assert ProtectIdleQubits(RAIL, NOISE, target=target, zz=zz)(circuit).num_qubits == width


def test_a_spare_is_reset_between_two_qubits_and_never_shared():
    target = line(3).target
    target.update_instruction_properties("reset", (1,), InstructionProperties(1e-6, 0))
    circuit = QuantumCircuit(2)
    for qubit in (0, 1):
        circuit.h(qubit)
        circuit.delay(30, qubit, "us")
        circuit.h(qubit)
        circuit.barrier()
        circuit.delay(2, circuit.qubits, "us")
        circuit.barrier()
    circuit.measure_all()
    protect = ProtectIdleQubits(RAIL, NOISE, target=target)
    counts = protect(scheduled(circuit, target, initial_layout=[0, 2])).count_ops()
    assert (counts["cx"], counts["reset"]) == (4, 1)
    assert protect(scheduled(ramsey(30, 30), target, initial_layout=[0, 2])).count_ops()["cx"] == 2


def test_a_qubit_that_an_observable_may_read_is_no_spare():
    target = line(2).target
    circuit = QuantumCircuit(2)
    circuit.h(0)
    circuit.delay(50, 0, "us")
    bare = scheduled(circuit, target)
    assert ProtectIdleQubits(RAIL, NOISE, target=target)(bare) == bare


def test_a_circuit_scheduled_for_another_target_warns():
    protect = ProtectIdleQubits(RAIL, NOISE, target=line(4).target)
    with pytest.warns(DFSWarning, match="loses its layout"):
        protect(scheduled(ramsey(50), line(3).target))


def test_a_known_detuning_is_undone():
    noise = Lindbladian(collective_spin(2, "z"), SparsePauliOp("ZI", 3e4), rates=1e4)
    target = line(2).target
    protect = ProtectIdleQubits(find_dfs(noise, rotating=True)[0], noise, target=target)
    protected = protect(scheduled(ramsey(50), target, initial_layout=[0]))
    turned = QuantumCircuit(2)
    for item in unmeasured(protected):
        if item.name == "delay":
            qubit = protected.find_bit(item.qubits[0]).index
            turned.rz(2 * (7e4 + 3e4 * qubit) * item.operation.duration * target.dt, qubit)
        else:
            turned.append(item)
    assert Statevector(turned).probabilities([0])[0] == pytest.approx(1, abs=1e-4)


def test_a_three_qubit_code_against_collective_rotations():
    noise = Lindbladian(collective_spin(3), rates=3e3)
    target = line(4, error=1e-4, lifetime=1).target
    protect = ProtectIdleQubits(find_dfs(noise)[0], noise, target=target)
    protected = protect(scheduled(ramsey(50), target, initial_layout=[1]))
    turned = QuantumCircuit(4)
    for item in unmeasured(protected):
        is_hold = item.name == "delay" and item.operation.duration > 40_000
        turned.u(1, 2, 3, item.qubits) if is_hold else turned.append(item)
    assert len(touched(protected)) == 3
    assert Statevector(turned).probabilities([1])[0] == pytest.approx(1)


@pytest.mark.parametrize(("rate", "microseconds", "pays"), [(2e4, 20, True), (1e3, 100, False)])
def test_before_layout_on_a_small_device(rate, microseconds, pays):
    circuit = ghz(1)
    circuit.delay(microseconds, 0, "us")
    noise = correlated_noise(2, 1, rate=rate)
    protect = ProtectIdleQubits(RAIL, noise, target=FakeManilaV2().target)
    assert protect(circuit).num_qubits == 1 + pays
