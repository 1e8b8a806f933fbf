"""The clock for circuits, against Qiskit's schedule analyses."""

from dataclasses import replace

import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Duration, Parameter
from qiskit.circuit.classical import expr
from qiskit.circuit.library import XGate
from qiskit.circuit.random import random_circuit
from qiskit.converters import circuit_to_dag, dag_to_circuit
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.transpiler import PassManager
from qiskit.transpiler.passes import ALAPScheduleAnalysis, ASAPScheduleAnalysis

from qiskit_dfs.calibration import Calibration
from qiskit_dfs.scheduling import (
    TimedInstruction,
    circuit_of_stages,
    duration,
    idle_windows,
    padded_circuit,
    schedule,
    seconds,
    unboxed,
)
from qiskit_dfs.transpiler.idle.start_times import analysed_schedule

NANOSECOND = 1e-9
DELAYS_ALONE = Calibration(dt=NANOSECOND)


def times(instructions):
    return [(instruction.start, instruction.end) for instruction in instructions]


@pytest.mark.parametrize("analysis", [ALAPScheduleAnalysis, ASAPScheduleAnalysis])
@pytest.mark.parametrize("seed", range(3))
def test_the_times_are_qiskits(analysis, seed):
    target = GenericBackendV2(4, seed=seed).target
    circuit = random_circuit(4, 4, max_operands=2, measure=True, seed=seed)
    circuit.delay(1000, 1)
    circuit.barrier(1, 2)
    circuit.measure(2, 0)
    native = transpile(circuit, target=target, optimization_level=0)
    timed = PassManager([analysis(target=target)]).run(native)
    calibration = Calibration.of(target)
    instructions = schedule(timed, calibration, target.dt, late=analysis is ALAPScheduleAnalysis)
    assert [instruction.start for instruction in instructions] == timed.op_start_times
    padded = padded_circuit(timed, instructions, duration(instructions), calibration)
    assert padded.estimate_duration(target, "dt") == duration(instructions)


@pytest.mark.parametrize("late", [False, True])
def test_a_condition_waits_for_the_variable_that_it_reads(late):
    circuit = QuantumCircuit(2, 1)
    circuit.delay(100, 0)
    circuit.measure(0, 0)
    flag = circuit.add_var("flag", expr.lift(circuit.clbits[0]))
    with circuit.if_test(flag):
        circuit.x(1)
    circuit.delay(50, 1)
    instructions = schedule(circuit, DELAYS_ALONE, NANOSECOND, late=late)
    assert times(instructions) == [(0, 100), (100, 100), (100, 100), (100, 100), (100, 150)]


@pytest.mark.parametrize(("late", "starts"), [(False, [0, 32, 0]), (True, [0, 32, 32])])
def test_starts_keep_to_the_grid(late, starts):
    circuit = QuantumCircuit(2)
    for ticks, qubit in (17, 0), (5, 0), (3, 1):
        circuit.delay(ticks, qubit)
    instructions = schedule(circuit, DELAYS_ALONE, NANOSECOND, late=late, alignment=16)
    assert [instruction.start for instruction in instructions] == starts


@pytest.mark.parametrize(("stated", "end"), [(None, 40), (100, 110)])
def test_a_box_runs_as_one_instruction(stated, end):
    circuit = QuantumCircuit(3)
    circuit.delay(10, 1)
    with circuit.box(duration=stated):
        circuit.delay(30, 2)
        circuit.x(1)
    circuit.x(2)
    instructions = schedule(circuit, DELAYS_ALONE, NANOSECOND, late=False)
    assert times(instructions) == [(0, 10), (10, end), (end, end)]
    assert {(s.qubits, s.start, s.end) for s in instructions[1].body} == {
        ((2,), 10, 40),
        ((1,), 10, 10),
    }
    assert times(idle_windows(list(unboxed(instructions)), [1, 2])) == [
        (0, 10),
        (0, end),
        (10, end),
    ]


def test_the_length_of_each_kind_of_delay():
    circuit = QuantumCircuit(1)
    circuit.delay(2, 0, "us")
    circuit.delay(2000, 0)
    for length in Duration.us(2), Duration.dt(2000):
        circuit.delay(expr.lift(length), 0)
    circuit.delay(Parameter("t"), 0)
    circuit.delay(circuit.add_stretch("s"), 0)
    circuit.append(QuantumCircuit(1, name="delay").to_instruction(), [0])
    found = [seconds(item.operation, (0,), DELAYS_ALONE) for item in circuit]
    assert found == [pytest.approx(2e-6)] * 4 + [None] * 3


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ([0, 15, 0], [0, 15, 0]),
        ([(1, 0), (2, 0), (2, 5)], [0, 10, 15]),  # Runtime's sections run in turn
        ([0, 10.5, 0], [0, 10, 20]),
        ([0, 5, 0], [0, 10, 20]),  # these overlap, and give way to the latest times
    ],
)
def test_times_from_an_analysis(given, expected):
    circuit = QuantumCircuit(2)
    for ticks, qubit in (10, 0), (20, 0), (10, 1):
        circuit.delay(ticks, qubit)
    dag = circuit_to_dag(circuit)
    assert list(dag_to_circuit(dag)) == list(circuit)
    found = dict(zip(dag.topological_op_nodes(), given, strict=True))
    instructions = analysed_schedule(dag, found, DELAYS_ALONE)
    assert [instruction.start for instruction in instructions] == expected
    found.popitem()
    assert analysed_schedule(dag, found, DELAYS_ALONE) is None


def test_stages_run_in_turn_on_the_grid_with_a_delay_in_every_gap():
    target = GenericBackendV2(3, seed=0).target
    calibration = replace(Calibration.of(target), pulse_alignment=16, acquire_alignment=16)
    stage = [TimedInstruction(XGate(), (2,), 16, 36)]
    expected = QuantumCircuit(3)
    for _ in range(2):
        expected.delay(16, 2)
        expected.x(2)
        expected.delay(12, 2)
        expected.delay(48, 0)
        expected.barrier(2, 0)
    assert circuit_of_stages([stage, stage], (2, 0), calibration) == expected
