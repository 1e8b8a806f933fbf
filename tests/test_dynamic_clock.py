"""The clock for circuits with control flow, and for targets with no dt."""

import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Clbit, Parameter, Qubit
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit_aer import AerSimulator

from qiskit_dfs.calibration import Calibration
from qiskit_dfs.scheduling import (
    busy_qubits,
    device_schedule,
    duration,
    has_known_length,
    idle_windows,
    is_padded,
    padded_circuit,
)
from tests.dynamic_circuits import DYNAMIC_CIRCUITS, teleportation

DELAYS_ALONE = Calibration(dt=1e-9)


def times(instructions):
    return [(instruction.start, instruction.end) for instruction in instructions]


@pytest.mark.parametrize(
    ("circuit", "answer"), [*DYNAMIC_CIRCUITS.values(), (teleportation(3), "0")]
)
def test_the_circuits_have_one_right_answer(circuit, answer):
    counts = AerSimulator().run(circuit, shots=50, seed_simulator=0).result().get_counts()
    assert {outcome.split()[0] for outcome in counts} == {answer}


def test_a_branch_lasts_as_long_as_its_longest_body():
    circuit = QuantumCircuit(2, 2)
    circuit.delay(5, 1)
    with circuit.if_test((0, 1)):
        circuit.delay(10, 1)
    with circuit.if_test((0, 1)) as otherwise:
        circuit.delay(10, 1)
    with otherwise:
        circuit.delay(30, 0)
    with circuit.switch(circuit.cregs[0]) as case:
        for value, ticks in enumerate([7, 20, 3]):
            with case(value):
                circuit.delay(ticks, 1)
    instructions = device_schedule(circuit, DELAYS_ALONE)
    assert times(instructions) == [(0, 5), (5, 15), (15, 45), (45, 65)]
    assert [times(block) for block in instructions[2].blocks] == [[(15, 25)], [(15, 45)]]
    assert [block[0].qubits for block in instructions[2].blocks] == [(1,), (0,)]
    assert all(has_known_length(instruction, DELAYS_ALONE) for instruction in instructions)


def test_a_body_is_given_on_the_outer_bits():
    body = QuantumCircuit([Qubit(), Clbit()])
    body.measure(0, 0)
    circuit = QuantumCircuit(3, 2)
    circuit.if_test((0, 1), body, [2], [1])
    [branch] = device_schedule(circuit, DELAYS_ALONE)
    [[inner]] = branch.blocks
    assert (inner.qubits, inner.clbits) == ((2,), (circuit.clbits[1],))


def test_only_a_loop_with_a_fixed_number_of_passes_has_a_known_length():
    circuit = QuantumCircuit(1, 1)
    with circuit.for_loop(range(4)):
        circuit.delay(10, 0)
    with circuit.while_loop((0, 1)):
        circuit.delay(10, 0)
    with circuit.for_loop(range(4)):
        circuit.delay(10, 0)
        with circuit.if_test((0, 1)):
            circuit.break_loop()
    with circuit.box():
        circuit.delay(Parameter("t"), 0)
    instructions = device_schedule(circuit, DELAYS_ALONE)
    assert [instruction.length for instruction in instructions] == [40, 10, 10, 0]
    known = [has_known_length(instruction, DELAYS_ALONE) for instruction in instructions]
    assert known == [True, False, False, False]


@pytest.mark.parametrize("has_dt", [True, False])
def test_the_receiver_of_a_teleportation_waits_for_the_measurements(has_dt):
    target = GenericBackendV2(3, control_flow=True, seed=0).target
    if not has_dt:
        target.dt = None
    calibration = Calibration.of(target)
    circuit = transpile(teleportation(), target=target, initial_layout=[0, 1, 2])
    instructions = device_schedule(circuit, calibration)
    longest = max(window.end - window.start for window in idle_windows(instructions, [2]))
    expected = target["cx"][0, 1].duration + target["measure"][(1,)].duration
    assert longest * calibration.tick >= expected * (1 - 1e-3)
    assert not is_padded(instructions, busy_qubits(instructions), calibration)

    in_order = sorted(instructions, key=lambda instruction: instruction.start)
    padded = padded_circuit(circuit, in_order, duration(instructions), calibration)
    again = device_schedule(padded, calibration)
    assert is_padded(again, range(3), calibration)
    assert times(each for each in again if not each.is_passive) == times(in_order)
