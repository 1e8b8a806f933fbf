"""`ProtectIdleQubits` takes instructions by their meaning, and devices with untidy data."""

import io

import numpy as np
import pytest
from qiskit import QuantumCircuit, qasm3, qpy
from qiskit.circuit import (
    Annotation,
    BoxOp,
    Duration,
    Instruction,
    Measure,
    Parameter,
    Reset,
)
from qiskit.circuit.classical import expr
from qiskit.circuit.library import RYGate
from qiskit.quantum_info import Operator
from qiskit.transpiler import InstructionProperties, PassManager, QubitProperties
from qiskit.transpiler import generate_preset_pass_manager as preset
from qiskit_ibm_runtime.circuit import MidCircuitMeasure
from qiskit_ibm_runtime.transpiler.passes import scheduling as runtime

from qiskit_dfs import DFSWarning, ProtectIdleQubits, correlated_noise
from qiskit_dfs.instructions import flatten
from tests.transpiler.test_idle import NOISE, RAIL, counts_with_phase, line, ramsey
from tests.transpiler.test_scheduled import scheduled, timetable, touched

PROTECT = ProtectIdleQubits(RAIL, NOISE, gate_error=0.001)


def after(operation):
    """H, the operation, a wait that is worth protecting in a superposition, and H."""
    circuit = QuantumCircuit(1, 1)
    circuit.h(0)
    circuit.append(operation, [0], circuit.clbits[: operation.num_clbits])
    circuit.delay(50, 0, "us")
    circuit.h(0)
    circuit.measure(0, 0)
    return circuit


def by_runtime(circuit, target, analysis, *later):
    manager = preset(1, target=target, initial_layout=[0, 2][: circuit.num_qubits])
    manager.scheduling = PassManager([analysis(target=target), *later])
    return manager.run(circuit)


@pytest.mark.parametrize("is_scheduled", [False, True])
@pytest.mark.parametrize(
    "operation",
    [
        Reset(),
        RYGate(np.pi / 2),  # which leaves state 1
        Instruction("reset_2", 1, 0, []),
        Measure(),
        MidCircuitMeasure(),
        Instruction("measure_reset", 1, 1, []),
    ],
    ids=lambda operation: operation.name,
)
def test_a_basis_state_has_no_phase_to_protect(operation, is_scheduled):
    target = line(2, lifetime=1).target
    if operation.name not in (*target, "ry"):
        target.add_instruction(operation, {(q,): InstructionProperties(1e-6, 0) for q in (0, 1)})
    target.update_instruction_properties("reset", (0,), InstructionProperties(1e-6, 0))
    protect = ProtectIdleQubits(RAIL, NOISE, target=target)
    for circuit, added in (after(operation), 0), (ramsey(50), 2):
        if is_scheduled:
            circuit = scheduled(circuit, target, "asap", initial_layout=[0], optimization_level=0)
        assert protect(circuit).count_ops().get("cx", 0) == added


@pytest.mark.parametrize("target", [None, line(2).target], ids=["alone", "with a target"])
@pytest.mark.parametrize("name", ["delay", "reset", "measure", "barrier", "reset_2"])
def test_a_subcircuit_is_not_what_its_name_says(name, target):
    inner = QuantumCircuit(1, name=name)
    inner.z(0)
    protect = ProtectIdleQubits(RAIL, NOISE, target=target, gate_error=0.001)
    for operation in inner.to_gate(), inner.to_instruction():
        assert counts_with_phase(flatten(after(operation))) == {"0": 20}
        assert counts_with_phase(flatten(protect(after(operation)))) == {"1": 20}
    # If it were taken to be passive, the qubit would seem to be in state 0.
    inner.h(0)
    circuit = QuantumCircuit(1)
    circuit.append(inner.to_gate(), [0])
    circuit.delay(50, 0, "us")
    assert protect(circuit).num_qubits == 2


@pytest.mark.parametrize("boxed", [False, True])
@pytest.mark.parametrize("through", ["bit", "variable", "store"])
def test_a_condition_stays_behind_its_measurement(through, boxed):
    circuit = QuantumCircuit(2, 3)
    circuit.h(0)
    circuit.delay(50, 0, "us")
    circuit.z(0)
    circuit.h(0)
    circuit.measure(0, 0)
    condition = expr.lift(circuit.clbits[0])
    if through == "variable":
        condition = circuit.add_var("flag", condition)
    elif through == "store":
        circuit.store(circuit.clbits[2], condition)
        condition = expr.lift(circuit.clbits[2])
    with circuit.box() if boxed else circuit.for_loop(range(1)), circuit.if_test(condition):
        circuit.x(1)
    circuit.measure(1, 1)
    protected = flatten(PROTECT(circuit))
    order = [item.name for item in protected if item.name in ("cx", "measure", "store", "if_else")]
    assert order == ["cx", "cx", "measure", *["store"] * (through != "bit"), "if_else", "measure"]
    if through != "variable":  # which Aer cannot run
        assert counts_with_phase(protected) == {"111" if through == "store" else "011": 20}


@pytest.mark.parametrize("device", [None, "plain", "with boxes"])
def test_waits_in_boxes_are_protected_in_their_boxes(device):
    circuit = QuantumCircuit(2)
    circuit.h([0, 1])
    with circuit.box(label="outer"):
        circuit.delay(50, 1, "us")
        with circuit.box():
            circuit.z(0)
            circuit.delay(50, 0, "us")
        circuit.z(1)
    with circuit.box():
        circuit.delay(30, 1, "us")
        circuit.delay(30, 1, "us")
    circuit.delay(50, 0, "us")
    circuit.h([0, 1])
    circuit.measure_all()
    target = device and line(4, error=1e-4, lifetime=1).target
    if device == "with boxes":
        target.add_instruction(BoxOp, name="box")
    if target:
        for qubit in range(4):
            target.update_instruction_properties("reset", (qubit,), InstructionProperties(1e-7, 0))
    weak_noise = correlated_noise(2, 1, rate=1e3)
    protect = ProtectIdleQubits(RAIL, weak_noise, target=target, gate_error=1e-4)
    protected = protect(circuit)
    boxes = protected.get_instructions("box")
    assert [(box.label, len(box.qubits)) for box in boxes] == [("outer", 4), (None, 2)]
    counts = flatten(protected).count_ops()
    assert (counts["cx"], counts["reset"], counts["delay"]) == (8, 2, 10)
    assert counts_with_phase(flatten(protected), [0.7] * 4) == {"11": 20}
    assert protect(protected) == protected
    file = io.BytesIO()
    qpy.dump(protected, file)
    assert flatten(qpy.load(io.BytesIO(file.getvalue()))[0]).count_ops() == counts
    assert qasm3.dumps(protected).count("box") == 3


def test_a_box_keeps_its_annotations_and_its_duration():
    class Note(Annotation):
        namespace = "note"

    def boxed(*annotations, **options):
        circuit = QuantumCircuit(1)
        with circuit.box(list(annotations), **options):
            circuit.h(0)
            circuit.delay(50, 0, "us")
        return circuit

    (box,) = PROTECT(boxed(Note()))
    assert (len(box.qubits), list(map(type, box.operation.annotations))) == (2, [Note])
    with pytest.warns(DFSWarning, match="fixed duration"):
        assert PROTECT(boxed(duration=51, unit="us")).num_qubits == 1


@pytest.mark.parametrize("length", [Duration.us(50), Duration.dt(50_000)])
def test_a_duration_is_a_wait_like_any_other_and_a_stretch_is_kept(length):
    circuit = QuantumCircuit(1)
    circuit.h(0)
    circuit.delay(expr.lift(length), 0)
    circuit.delay(circuit.add_stretch("s"), 0)
    protected = ProtectIdleQubits(RAIL, NOISE, target=line(2).target)(circuit)
    lengths = [item.operation.duration for item in protected.get_instructions("delay")]
    assert lengths == [expr.lift(length)] * 2 + [circuit.get_stretch("s")]


@pytest.mark.parametrize("mode", ["plain", "box", "scheduled"])
def test_the_global_phase_is_kept(mode):
    inner = QuantumCircuit(1, global_phase=0.3)
    inner.h(0)
    inner.delay(50, 0, "us")
    circuit = QuantumCircuit(1, global_phase=Parameter("phase"))
    circuit.compose(BoxOp(inner) if mode == "box" else inner, [0], inplace=True)
    target = line(2).target
    if mode == "scheduled":
        circuit = scheduled(circuit, target, initial_layout=[0])
    protected = ProtectIdleQubits(RAIL, NOISE, target=target)(circuit)
    assert flatten(protected).count_ops()["cx"] == 2
    state = Operator(flatten(protected.assign_parameters([0.4]))).data[:, 0]
    np.testing.assert_allclose(state, np.exp(0.7j) * np.sqrt([0.5, 0.5, 0, 0]), atol=1e-9)


@pytest.mark.filterwarnings("ignore:.*DAGCircuit.(unit|duration).* is deprecated")  # Runtime 0.43
@pytest.mark.parametrize("analysis", [runtime.ALAPScheduleAnalysis, runtime.ASAPScheduleAnalysis])
@pytest.mark.parametrize("reset", [False, True])
def test_runtimes_schedules(analysis, reset):
    target = line(4).target
    target.update_instruction_properties("reset", (0,), InstructionProperties(1e-6, 0))
    circuit = QuantumCircuit(2, 2)
    if reset:  # which ends a section of Runtime's schedule
        circuit.x(0)
        circuit.reset(0)
    circuit.h([0, 1])
    circuit.delay(50_000, 0)
    circuit.barrier()
    circuit.h([0, 1])
    circuit.measure([0, 1], [0, 1])
    protect = ProtectIdleQubits(RAIL, NOISE, target=target)
    pad = runtime.PadDelay(target=target)
    bare = by_runtime(circuit, target, analysis, pad)
    orders = [pad, protect], [protect], [protect, pad]
    for protected in protect(bare), *(by_runtime(circuit, target, analysis, *o) for o in orders):
        assert protected.estimate_duration(target, "dt") == bare.estimate_duration(target, "dt")
        assert protected.layout.final_index_layout() == [0, 2]
        turned = protected.copy_empty_like()
        for item in protected:
            if item.name == "delay" and item.operation.duration > 40_000:
                turned.rz(1, item.qubits)
            turned.append(item)
        assert counts_with_phase(turned, [0] * 4) == {"00": 20}
        assert protected.count_ops()["cx"] >= 2


@pytest.mark.parametrize("value", [None, np.nan, np.inf, -0.5])
@pytest.mark.parametrize("name", ["rz", "sx", "cx", "measure", "lifetimes"])
def test_an_unknown_figure_does_not_stop_protection(name, value):
    target = line(3).target
    bare = scheduled(ramsey(50), target, initial_layout=[0])
    expected = timetable(ProtectIdleQubits(RAIL, NOISE, target=target)(bare))
    if name == "lifetimes":
        target.qubit_properties = [QubitProperties(value, value), *target.qubit_properties[1:]]
    for qubits in [(0, 1)] if name == "cx" else target.get(name) or []:
        properties = InstructionProperties(target[name][qubits].duration, value)
        target.update_instruction_properties(name, qubits, properties)
    protect = ProtectIdleQubits(RAIL, NOISE, target=target)
    assert timetable(protect(bare)) == expected
    assert protect(ramsey(50)).count_ops()["cx"] == 2


@pytest.mark.parametrize("gate_error", [None, 0.001])
@pytest.mark.parametrize("properties", [(4e-9, 1), (None, 0), (np.nan, 0), (-4e-9, 0)])
def test_a_dead_or_untimed_coupler_is_not_used(properties, gate_error):
    target = line(3).target
    bare = scheduled(ramsey(50), target, initial_layout=[1])
    target.update_instruction_properties("cx", (0, 1), InstructionProperties(*properties))
    protect = ProtectIdleQubits(RAIL, NOISE, target=target, gate_error=gate_error)
    assert touched(protect(bare)) == {1, 2}
