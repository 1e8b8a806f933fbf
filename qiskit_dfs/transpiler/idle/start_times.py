"""Reading and writing the start times that Qiskit's scheduling passes keep in a property set.

A `TimedInstruction` is an operation on numbered qubits, from the tick `start` to the tick `end`.
"""

import numbers
from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence

from qiskit.converters import dag_to_circuit
from qiskit.dagcircuit import DAGCircuit, DAGOpNode
from qiskit.transpiler import PropertySet

from qiskit_dfs.calibration import Calibration
from qiskit_dfs.scheduling import TimedInstruction, schedule, wires_of


def analysed_schedule(
    dag: DAGCircuit, times: Mapping, calibration: Calibration
) -> list[TimedInstruction] | None:
    """Return the instructions at the `times` that a schedule analysis found, or None if stale.

    `times` maps nodes to their starts, and is stale unless it has exactly the nodes of `dag`.
    Qiskit's analysis gives each node a tick. That of Qiskit Runtime gives a numbered section of the
    circuit and a tick within it, and the sections run in turn. If some time is not whole, or lets
    dependent instructions overlap, all instructions start as late as possible instead.
    """
    nodes = list(dag.topological_op_nodes())
    if len(times) != len(nodes) or not all(node in times for node in nodes):
        return None
    circuit = dag_to_circuit(dag)  # its instructions are in the order of `nodes`
    latest = schedule(
        circuit, calibration, calibration.tick, late=True, alignment=calibration.alignment
    )

    section_times = []
    for node in nodes:
        time = times[node]
        section_times.append(time if isinstance(time, tuple) else (0, time))
    if not all(isinstance(start, numbers.Integral) for _, start in section_times):
        return latest  # Runtime 0.43 adds delays in seconds to the ticks of gates

    analysed = _at_section_times(latest, section_times)
    return latest if _has_overlaps(analysed, wires_of(circuit, analysed)) else analysed


def _has_overlaps(instructions: list[TimedInstruction], wires: list[Sequence[Hashable]]) -> bool:
    """Return whether some instruction i starts before an earlier one has left ``wires[i]``."""
    free_since: dict[Hashable, int] = defaultdict(int)
    for instruction, own_wires in zip(instructions, wires, strict=True):
        for wire in own_wires:
            if instruction.start < free_since[wire]:
                return True
            free_since[wire] = instruction.end
    return False


def _at_section_times(
    instructions: list[TimedInstruction], section_times: list[tuple[int, int]]
) -> list[TimedInstruction]:
    """Return the instructions moved to new times, each given as (section, tick within it).

    A section is a numbered part of the circuit whose ticks count from 0. The sections run one after
    another, in the order of their numbers, and each lasts until its last instruction ends.
    """
    section_lengths: dict[int, int] = defaultdict(int)
    for instruction, (section, start) in zip(instructions, section_times, strict=True):
        section_lengths[section] = max(section_lengths[section], start + instruction.length)

    section_starts = {}
    elapsed = 0
    for section in sorted(section_lengths):
        section_starts[section] = elapsed
        elapsed += section_lengths[section]

    moved = []
    for instruction, (section, start) in zip(instructions, section_times, strict=True):
        new_start = section_starts[section] + start
        moved.append(instruction.shifted(new_start - instruction.start))
    return moved


def record_start_times(
    nodes: Sequence[DAGOpNode],
    instructions: Sequence[TimedInstruction],
    calibration: Calibration,
    property_set: PropertySet,
) -> None:
    """Replace the start times in a `property_set` by those of a circuit, for later passes.

    Node i of the circuit is ``instructions[i]``. The new times have the form of the old ones: a
    time as in Qiskit, or a pair of a section and a time as in Runtime. They are in seconds if the
    device has no ``dt``.
    """
    old_times = property_set["node_start_time"] or {}
    has_sections = any(isinstance(time, tuple) for time in old_times.values())
    new_times = {}
    for node, instruction in zip(nodes, instructions, strict=True):
        time = instruction.start if calibration.dt else instruction.start * calibration.tick
        new_times[node] = (0, time) if has_sections else time
    property_set["node_start_time"] = new_times
    property_set["time_unit"] = "dt" if calibration.dt else "s"
