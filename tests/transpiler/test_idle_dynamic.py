"""`ProtectIdleQubits` on circuits that it times itself: dynamic ones, and on targets with no dt."""

import warnings

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Delay, ForLoopOp, IfElseOp, Parameter, SwitchCaseOp, WhileLoopOp
from qiskit.circuit.classical import expr
from qiskit.quantum_info import SparsePauliOp
from qiskit.transpiler import (
    InstructionProperties,
    PassManager,
    Target,
    generate_preset_pass_manager,
)
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime.fake_provider import FakeMarrakesh
from qiskit_ibm_runtime.transpiler.passes import scheduling as runtime

from qiskit_dfs import (
    DeviceSampler,
    DFSError,
    DFSWarning,
    Lindbladian,
    ProtectIdleQubits,
    collective_spin,
    correlated_noise,
    find_dfs,
)
from qiskit_dfs.calibration import Calibration
from qiskit_dfs.noise.device_model import DeviceModel
from qiskit_dfs.scheduling import busy_qubits, device_schedule, duration
from qiskit_dfs.simulation.sampler.outcomes import outcome_chances
from tests.dynamic_circuits import DYNAMIC_CIRCUITS
from tests.ion_trap import ion_trap, unsupported
from tests.transpiler.test_idle import RAIL, line, ramsey

STRONG = correlated_noise(2, correlation=1, rate=1e5)


def dynamic_line(width):
    target = line(width).target
    names = {IfElseOp: "if_else", SwitchCaseOp: "switch_case"}
    names |= {ForLoopOp: "for_loop", WhileLoopOp: "while_loop"}
    for kind, name in names.items():
        target.add_instruction(kind, name=name)
    for qubit in range(width):
        target.update_instruction_properties("reset", (qubit,), InstructionProperties(1e-6, 0))
    return target


def beside(kind):
    """Qubit 0 holds |+⟩ while qubit 1 is measured and then runs `kind`. Bit 2 should read 0."""
    circuit = QuantumCircuit(2, 3)
    circuit.h([0, 1])
    circuit.barrier()
    circuit.measure(1, 0)
    if kind == "reset":
        circuit.reset(1)
    elif kind == "if":
        with circuit.if_test((0, 1)):
            circuit.measure(1, 1)
    elif kind == "else":
        with circuit.if_test((0, 1)) as otherwise:
            circuit.x(1)
        with otherwise:
            circuit.measure(1, 1)
    elif kind == "switch":
        with circuit.switch(circuit.clbits[0]) as case, case(1):
            circuit.measure(1, 1)
    elif kind == "store":
        circuit.store(circuit.clbits[1], expr.lift(circuit.clbits[0]))
        circuit.measure(1, 1)
    elif kind == "for":
        with circuit.for_loop(range(3)):
            circuit.measure(1, 1)
    elif kind == "while":
        with circuit.while_loop((0, 1)):
            circuit.h(1)
            circuit.measure(1, 0)
    circuit.barrier()
    circuit.h(0)
    circuit.measure(0, 2)
    return circuit


def first_bits(circuit, phase=0.0):
    """The values of the last register, if each long delay turns its qubit by the same `phase`."""
    turned = circuit.copy_empty_like()
    for item in circuit:
        if item.name != "delay":
            turned.append(item)
        elif item.operation.unit == "dt" and item.operation.duration > 900:
            turned.rz(phase, item.qubits)
    counts = AerSimulator().run(turned, shots=30, seed_simulator=0).result().get_counts()
    return {outcome.split()[0] for outcome in counts}


def ticks(circuit, target):
    return duration(device_schedule(circuit, Calibration.of(target)))


@pytest.mark.parametrize(
    ("kind", "num_measurements"),
    [("reset", 2), ("if", 2), ("else", 2), ("switch", 2), ("store", 2), ("for", 4)],
)
def test_a_qubit_is_protected_through_what_does_not_touch_it(kind, num_measurements):
    target = dynamic_line(3)
    bare = transpile(beside(kind), target=target, initial_layout=[1, 2], optimization_level=1)
    protect = ProtectIdleQubits(RAIL, STRONG, target=target)
    protected = protect(bare)

    [wait] = [wait for wait in protect.report if wait.encoded]
    assert (wait.qubit, wait.spares) == (1, (0,))
    assert wait.duration == pytest.approx(num_measurements * 1e-6, rel=0.02)
    assert {bits[0] for bits in first_bits(protected, phase=np.pi)} == {"0"}
    assert [name for name, *_ in unsupported(protected, target) if name != "store"] == []
    assert protected.layout == bare.layout
    assert ticks(protected, target) == ticks(bare, target)
    assert protect(protected) == protected


@pytest.mark.parametrize(
    ("name", "layout"), [("teleportation", [14, 13, 12]), ("phase estimation", [12, 13])]
)
def test_the_right_answer_is_likelier_on_the_sampler(name, layout):
    backend = FakeMarrakesh()
    circuit, answer = DYNAMIC_CIRCUITS[name]
    bare = transpile(circuit, backend, initial_layout=layout, seed_transpiler=0)
    protected = ProtectIdleQubits(RAIL, correlated_noise(2, 1, rate=2e4), target=backend)(bare)
    qubits = sorted(busy_qubits(device_schedule(protected, Calibration.of(backend))))
    noise = correlated_noise(len(qubits), 1, rate=2e4)
    sampler = DeviceSampler(backend, noise, seed=0, qubits=qubits)
    shots = 40_000  # for a standard error of under 0.0025 in the gain
    results = sampler.run([bare, protected], shots=shots).result()
    before, after = (result.data.answer.get_counts()[answer] / shots for result in results)
    assert after > before + 0.01


def test_a_spare_serves_again_where_no_reset_fits():
    target = dynamic_line(3)
    circuit = QuantumCircuit(2, 2)
    circuit.h(0)
    for _ in range(4):
        circuit.barrier()
        circuit.measure(1, 0)
        circuit.barrier()
        circuit.s(0)
        circuit.sx(0)
        circuit.sxdg(0)
    circuit.h(0)
    circuit.measure(0, 1)
    bare = transpile(circuit, target=target, initial_layout=[1, 2], optimization_level=0)
    protect = ProtectIdleQubits(RAIL, STRONG, target=target)
    protected = protect(bare)
    forecasts = [wait.encoded_fidelity for wait in protect.report if wait.encoded]
    assert len(forecasts) == 4
    assert "reset" not in protected.count_ops()
    assert forecasts == sorted(forecasts, reverse=True)  # the spare's errors add up

    model = DeviceModel.of(target, correlated_noise(3, 1, rate=1e5))
    chance_of_right_answer = outcome_chances(model, protected)[0]
    assert chance_of_right_answer >= np.prod(forecasts) > outcome_chances(model, bare)[0]


def test_a_wait_beside_a_while_loop_is_left_bare():
    target = dynamic_line(3)
    bare = transpile(beside("while"), target=target, initial_layout=[1, 2])
    protect = ProtectIdleQubits(RAIL, STRONG, target=target)
    assert protect(bare) == bare
    assert "its length is only known at run time" in str(protect.report)


@pytest.mark.parametrize(("kind", "is_encoded"), [("reset", True), ("if", False)])
def test_a_rotating_code_is_not_kept_across_a_branch(kind, is_encoded):
    noise = Lindbladian(collective_spin(2, "z"), SparsePauliOp("ZI", 3e4), rates=1e5)
    target = dynamic_line(3)
    protect = ProtectIdleQubits(find_dfs(noise, rotating=True)[0], noise, target=target)
    protect(transpile(beside(kind), target=target, initial_layout=[1, 2]))
    assert any(wait.encoded for wait in protect.report) == is_encoded


@pytest.mark.parametrize("pulses", ["r", "xyz"])
@pytest.mark.parametrize("name", DYNAMIC_CIRCUITS)
def test_on_an_ion_trap_with_no_dt(name, pulses):
    circuit, answer = DYNAMIC_CIRCUITS[name]
    target = ion_trap(4, pulses, bounded=False)
    for place in target["measure"].values():
        place.duration = 3e-3
    bounded = ion_trap(4, pulses)
    for place in bounded["measure"].values():
        place.duration = 3e-3
    bare = transpile(circuit, target=target, seed_transpiler=0)
    protect = ProtectIdleQubits(RAIL, correlated_noise(2, 1, rate=50), target=bounded)
    protected = protect(bare)
    assert any(wait.encoded for wait in protect.report)
    assert sorted(unsupported(protected, bounded)) == sorted(unsupported(bare, bounded))
    assert first_bits(transpile(protected, AerSimulator(), optimization_level=0)) == {answer}


@pytest.mark.parametrize("method", [None, "alap", "asap"])
def test_a_target_with_no_dt_gives_the_same_waits(method):
    waits = []
    for has_dt in (True, False):
        target = line(3).target
        if not has_dt:
            target.dt = None
        protect = ProtectIdleQubits(RAIL, STRONG, target=target)
        manager = generate_preset_pass_manager(
            1, target=target, initial_layout=[0], scheduling_method=method
        )
        manager.post_scheduling = PassManager([protect])
        protected = manager.run(ramsey(20))
        assert unsupported(protected, target) == []
        assert protected.estimate_duration(target) == pytest.approx(21.008e-6)
        if method:
            assert max(protected.op_start_times) * (target.dt or 1) > 20e-6
        waits.append([(wait.duration, wait.encoded_fidelity) for wait in protect.report])
    np.testing.assert_allclose(*waits)


def test_a_qubit_that_takes_no_delay_is_neither_encoded_nor_a_spare():
    for qubits, reason in ([0], "no delay on this qubit"), ([1], "no free qubit"):
        target = Target(num_qubits=3, dt=1e-9)
        full = dynamic_line(3)
        for name in ("cx", "sx", "rz", "measure", "reset"):
            target.add_instruction(full.operation_from_name(name), dict(full[name]))
        target.add_instruction(Delay(Parameter("t")), {(qubit,): None for qubit in qubits})
        protect = ProtectIdleQubits(RAIL, STRONG, target=target)
        bare = transpile(beside(None), target=target, initial_layout=[1, 2])
        assert protect(bare) == bare
        assert reason in str(protect.report)


@pytest.mark.filterwarnings("ignore:.*DAGCircuit.(unit|duration).* is deprecated")  # Runtime 0.43
@pytest.mark.parametrize("is_padded", [False, True])
def test_after_runtimes_scheduler_for_dynamic_circuits(is_padded):
    target = dynamic_line(3)
    protect = ProtectIdleQubits(RAIL, STRONG, target=target)
    passes = [runtime.ALAPScheduleAnalysis(target=target)]
    if is_padded:
        passes.append(runtime.PadDelay(target=target))
    manager = generate_preset_pass_manager(1, target=target, initial_layout=[1, 2])
    manager.scheduling = PassManager([*passes, protect])
    protected = manager.run(beside("if"))
    assert any(wait.encoded for wait in protect.report)
    assert {bits[0] for bits in first_bits(protected)} == {"0"}


def test_before_layout_the_warning_has_a_remedy_that_works():
    target = dynamic_line(3)
    protect = ProtectIdleQubits(RAIL, STRONG, target=target)
    with pytest.warns(DFSWarning, match=r"saw no wait.*protect\(transpile\(.*post_scheduling"):
        protect(beside("if"))
    manager = generate_preset_pass_manager(2, target=target, initial_layout=[1, 2])
    with warnings.catch_warnings(action="error"):
        direct = protect(manager.run(beside("if")))
        manager.post_scheduling = PassManager([protect])
        assert manager.run(beside("if")) == direct
    assert direct.count_ops()["cx"] == 2


def test_a_delay_of_unknown_length_is_refused_and_not_dropped():
    target = dynamic_line(3)
    circuit = beside("if")
    circuit.delay(circuit.add_stretch("s"), 0)
    manager = generate_preset_pass_manager(1, target=target)
    manager.post_scheduling = PassManager([ProtectIdleQubits(RAIL, STRONG, target=target)])
    with pytest.raises(DFSError, match="no duration for delay"):
        manager.run(circuit)
