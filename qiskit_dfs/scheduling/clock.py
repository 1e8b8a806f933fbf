"""When the instructions of a circuit run on a device. Start at `device_schedule`.

A schedule is a list of `TimedInstruction`, whose times are whole ticks. Qiskit's own analyses
refuse control flow, stores and unknown durations, so times are worked out here. They are tested
against Qiskit's.

Control flow is one instruction, which holds all its qubits from start to end, and no others.

- A branch lasts as long as its longest body, whichever one runs. Reading its condition takes no
  time, since a target cannot state a feed-forward latency.
- A `for` loop lasts as long as all its passes.
- A loop whose number of passes is only known at run time counts as one pass.
- A box lasts as long as its body, or as its own duration if that is longer.
"""

import numbers
from collections import defaultdict
from collections.abc import Hashable, Sequence

from qiskit import QuantumCircuit
from qiskit.circuit import (
    BoxOp,
    Clbit,
    ControlFlowOp,
    Delay,
    ForLoopOp,
    Operation,
    Qubit,
    Store,
    WhileLoopOp,
)
from qiskit.converters import circuit_to_dag
from qiskit.utils import apply_prefix

from qiskit_dfs.calibration import Calibration, Qubits
from qiskit_dfs.exceptions import DFSError
from qiskit_dfs.instructions import contains, delay_length, is_barrier, is_delay, is_loop_exit
from qiskit_dfs.scheduling.padding import (
    is_padded,
)
from qiskit_dfs.scheduling.timeline import (
    TimedInstruction,
    busy_qubits,
    duration,
    round_up,
)


def seconds(operation: Operation, qubits: Qubits, calibration: Calibration) -> float | None:
    """Return how long an instruction takes, or None if that is unknown."""
    if is_barrier(operation):
        return 0.0
    if not is_delay(operation):
        return calibration.duration(operation.name, qubits)
    length = _stated_seconds(operation, calibration.dt)
    if length is None and calibration.dt is None:
        # Try again with a made-up dt, to see whether its absence is the reason.
        only_dt_is_missing = _stated_seconds(operation, dt=1.0) is not None
        if only_dt_is_missing:
            raise DFSError(
                "A delay is given in dt. Pass a target that has dt, or give delays in seconds."
            )
    return length


def _stated_seconds(operation: Delay | BoxOp, dt: float | None) -> float | None:
    """Return the seconds that a delay or a box states as its duration.

    That is None if the duration is not a number, or if it is in units of a `dt` that is None.
    """
    try:
        length, unit = delay_length(operation)  # the unit is "dt", or one such as "s" or "ns"
    except DFSError:  # a stretch or a formula
        return None
    if not isinstance(length, numbers.Real):
        return None
    if unit != "dt":
        return float(apply_prefix(length, unit))
    if dt is None:
        return None
    return float(length) * dt


def has_known_length(instruction: TimedInstruction, calibration: Calibration) -> bool:
    """Return whether the length of an instruction is known before the circuit runs.

    It is not for a gate with no duration, a delay that is not a number, a loop whose number of
    passes is decided at run time, or control flow that holds any of these.
    """
    operation = instruction.operation
    if isinstance(operation, Store):
        return True
    if not isinstance(operation, ControlFlowOp):
        return seconds(operation, instruction.qubits, calibration) is not None
    if _num_passes(operation) is None:
        return False
    for block in instruction.blocks:
        if not all(has_known_length(inner, calibration) for inner in block):
            return False
    return True


def _num_passes(operation: ControlFlowOp) -> int | None:
    """Return how often control flow runs a body, or None if that is decided at run time."""
    if isinstance(operation, WhileLoopOp):
        return None
    if not isinstance(operation, ForLoopOp):
        return 1
    values = operation.params[0]
    if not isinstance(values, range | tuple) or contains(operation, is_loop_exit):
        return None
    return len(values)


def device_schedule(circuit: QuantumCircuit, calibration: Calibration) -> list[TimedInstruction]:
    """Return the times at which a device runs a circuit, in units of ``calibration.tick``.

    A circuit with a delay in every gap has the times that its delays give. In any other, each
    instruction starts as late as possible, on the device's grid.
    """
    instructions = schedule(circuit, calibration, calibration.tick, late=True)
    if calibration.alignment == 1:
        return instructions
    if is_padded(instructions, busy_qubits(instructions), calibration):
        return instructions
    return schedule(
        circuit, calibration, calibration.tick, late=True, alignment=calibration.alignment
    )


def schedule(
    circuit: QuantumCircuit,
    calibration: Calibration,
    tick: float,
    *,
    late: bool,
    alignment: int = 1,
    qubits: Sequence[int] | None = None,
    clbits: Sequence[Clbit] | None = None,
) -> list[TimedInstruction]:
    """Return a circuit's instructions with their times, in its order. Unknown lengths count as 0.

    Args:
        circuit: Any circuit.
        calibration: The durations of its instructions.
        tick: The length of a tick, in seconds.
        late: Whether each instruction starts as late as possible. If not, it starts as soon as
            possible.
        alignment: The ticks at whose multiples an instruction may start.
        qubits: The device's number for each qubit of the circuit; by default, its index.
        clbits: The clbit that stands for each of the circuit's; by default, its own.
    """
    number_of = dict(zip(circuit.qubits, qubits or range(circuit.num_qubits), strict=True))
    outer_clbit = dict(zip(circuit.clbits, clbits or circuit.clbits, strict=True))

    # Give each instruction its length, as if it started at tick 0.
    instructions = []
    gate_ticks: dict[tuple[str, Qubits], int] = {}
    for item in circuit.data:
        operation = item.operation
        operands = tuple([number_of[qubit] for qubit in item.qubits])
        if item.is_standard_gate():
            # Most instructions are such gates, whose length depends only on name and qubits.
            key = (item.name, operands)
            if key not in gate_ticks:
                gate_ticks[key] = round((calibration.duration(*key) or 0) / tick)
            instructions.append(TimedInstruction(operation, operands, 0, gate_ticks[key]))
            continue

        outputs = tuple([outer_clbit[clbit] for clbit in item.clbits])
        blocks = []
        if isinstance(operation, ControlFlowOp):
            for block in operation.blocks:
                timed_block = schedule(
                    block,
                    calibration,
                    tick,
                    late=late,
                    alignment=alignment,
                    qubits=operands,
                    clbits=outputs,
                )
                blocks.append(tuple(timed_block))
            ticks = _control_flow_ticks(operation, blocks, calibration, tick)
        else:
            ticks = round((seconds(operation, operands, calibration) or 0) / tick)
        instructions.append(TimedInstruction(operation, operands, 0, ticks, outputs, tuple(blocks)))

    # Move each to its start.
    lengths = [instruction.end for instruction in instructions]
    wires = wires_of(circuit, instructions)
    find_starts = _latest_starts if late else _earliest_starts
    starts = find_starts(lengths, wires, alignment)
    for index, start in enumerate(starts):
        instruction = instructions[index]
        if instruction.blocks:
            instructions[index] = instruction.shifted(start)
        else:  # in place, since a copy of every gate would take as long as all the rest
            instruction.start += start
            instruction.end += start
    return instructions


def _control_flow_ticks(
    operation: ControlFlowOp,
    blocks: Sequence[Sequence[TimedInstruction]],
    calibration: Calibration,
    tick: float,
) -> int:
    """Return the length of a branch, a loop or a box, whose `blocks` are timed from tick 0."""
    longest = max((duration(block) for block in blocks), default=0)
    if isinstance(operation, BoxOp):
        stated_seconds = _stated_seconds(operation, calibration.dt) or 0
        return max(longest, round(stated_seconds / tick))
    num_passes = _num_passes(operation)
    return longest if num_passes is None else num_passes * longest


def wires_of(
    circuit: QuantumCircuit, instructions: Sequence[TimedInstruction]
) -> list[Sequence[Hashable]]:
    """Return the qubits, clbits and variables that each of a circuit's `instructions` occupies."""
    wires: list[Sequence[Hashable]] = []
    dag = None
    for index, instruction in enumerate(instructions):
        reads_expressions = instruction.blocks or type(instruction.operation) is Store
        if not reads_expressions and not instruction.clbits:
            wires.append(instruction.qubits)
            continue
        # An instruction does not list the bits and variables that its expressions read; a DAG does.
        if dag is None:
            dag = circuit_to_dag(circuit.copy_empty_like())
        item = circuit.data[index]
        node = dag.apply_operation_back(item.operation, item.qubits, item.clbits)
        classical = [wire for _, _, wire in dag.edges(node) if not isinstance(wire, Qubit)]
        wires.append([*instruction.qubits, *classical])
    return wires


def _earliest_starts(
    lengths: list[int], wires: list[Sequence[Hashable]], alignment: int
) -> list[int]:
    """Return each instruction's start tick, if it runs as soon as all its wires are free.

    Instruction i occupies ``wires[i]`` for ``lengths[i]`` ticks. Each start is rounded up to a
    multiple of `alignment`.
    """
    free_since: dict[Hashable, int] = defaultdict(int)
    starts = []
    for length, own_wires in zip(lengths, wires, strict=True):
        ready = max([free_since[wire] for wire in own_wires], default=0)
        start = round_up(ready, alignment)
        for wire in own_wires:
            free_since[wire] = start + length
        starts.append(start)
    return starts


def _latest_starts(
    lengths: list[int], wires: list[Sequence[Hashable]], alignment: int
) -> list[int]:
    """Return each instruction's start tick, if it runs as late as possible.

    The arguments are as for `_earliest_starts`. This works backwards, and counts in ticks before
    the finish of the circuit, so that a larger count is an earlier time.
    """
    needed_at: dict[Hashable, int] = defaultdict(int)
    starts_before_finish = []
    for length, own_wires in zip(reversed(lengths), reversed(wires), strict=True):
        end_before_finish = 0
        for wire in own_wires:
            if needed_at[wire] > end_before_finish:
                end_before_finish = needed_at[wire]
        start_before_finish = round_up(end_before_finish + length, alignment)
        for wire in own_wires:
            needed_at[wire] = start_before_finish
        starts_before_finish.append(start_before_finish)
    finish = max(starts_before_finish, default=0)
    return [finish - ticks for ticks in reversed(starts_before_finish)]
