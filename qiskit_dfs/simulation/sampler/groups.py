"""The qubits that a circuit uses, in groups that can be simulated apart.

Qubits share a group if an instruction, a classical value, ZZ or shared noise connects them. A qubit
that nothing can take out of state 0 is connected by no noise, and is left out unless it is read.
The *operands* of an instruction are the numbers of its qubits, its clbits and its variables.
"""

import math
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit

from qiskit_dfs.calibration import VIRTUAL, Qubits
from qiskit_dfs.classical import Scope
from qiskit_dfs.instructions import is_barrier, is_measure_and_reset, is_measurement
from qiskit_dfs.noise.device_model import DeviceModel
from qiskit_dfs.noise.subsystems import connected_groups
from qiskit_dfs.scheduling import TimedInstruction, device_schedule, duration, wires_of
from qiskit_dfs.simulation.sampler.events import Event, Kind, events_of, in_order
from qiskit_dfs.simulation.sampler.runnable import has_while_loop


class Group(NamedTuple):
    """Some `qubits` of the device, and their `events`, which take at most `seconds`."""

    qubits: Qubits
    events: list[Event]
    seconds: float


def independent_groups(circuit: QuantumCircuit, model: DeviceModel) -> list[Group]:
    """Schedule a circuit on the device, and return those of its groups that use classical bits."""
    instructions = device_schedule(circuit, model.calibration)
    operands_of: dict[TimedInstruction, list[Hashable]] = {}
    for instruction, wires in zip(instructions, wires_of(circuit, instructions), strict=True):
        classical = [wire for wire in wires if not isinstance(wire, int)]
        operands = [*_touched_qubits(instruction), *classical]
        if operands:
            operands_of[instruction] = operands

    links: list[Sequence[Hashable]] = [*operands_of.values(), *_noise_links(instructions, model)]
    seconds = duration(instructions) * model.calibration.tick
    if has_while_loop(circuit):  # each further pass makes all qubits wait
        links.append([operand for operands in operands_of.values() for operand in operands])
        seconds = math.inf

    events = _events_with_final_measurements(instructions, operands_of)
    groups = []
    for members in _connected(links):
        qubits = sorted(member for member in members if isinstance(member, int))
        if len(qubits) == len(members):  # nothing is read from it
            continue
        own_events = [event for event in events if operands_of[event.instruction][0] in members]
        # A group of classical values alone still needs a qubit, which stays in state 0.
        groups.append(Group(tuple(qubits) or (0,), own_events, seconds))
    return groups


def _touched_qubits(instruction: TimedInstruction) -> set[int]:
    """Return the qubits on which an instruction, or any of its bodies, does more than wait."""
    if instruction.is_passive:
        return set()
    if not instruction.blocks:
        return set(instruction.qubits)
    touched = set()
    for block in instruction.blocks:
        for inner in block:
            touched |= _touched_qubits(inner)
    return touched


def _noise_links(instructions: Sequence[TimedInstruction], model: DeviceModel) -> list[list[int]]:
    """Return lists of qubits that noise connects, among those that may leave state 0."""
    excited: set[int] = set()
    for instruction in instructions:
        operation = instruction.operation
        if operation.name not in VIRTUAL and not is_measurement(operation):
            excited |= _touched_qubits(instruction)
    for support in model.shared.other_supports:  # the terms that are not dephasing, ZZ or decay
        excited.update(model.shared_qubits[wire] for wire in support)
    if not excited:
        return []

    qubits = sorted(excited)
    rates = model.idle_rates(qubits)
    is_connected = (rates.zz != 0) | (rates.dephasing != 0) | (rates.slow != 0)
    supports = np.argwhere(is_connected).tolist() + rates.other_supports
    return [[qubits[wire] for wire in support] for support in supports]


def _connected(links: Sequence[Sequence[Hashable]]) -> list[set[Hashable]]:
    """Return the smallest sets such that all the members of each link are in one."""
    members = list(dict.fromkeys(member for link in links for member in link))
    if not members:
        return []
    index_of = {member: index for index, member in enumerate(members)}
    supports = [[index_of[member] for member in link] for link in links]
    groups = connected_groups(supports, len(members))
    return [{members[index] for index in group} for group in groups]


def _events_with_final_measurements(
    instructions: Sequence[TimedInstruction], operands_of: dict[TimedInstruction, list[Hashable]]
) -> list[Event]:
    """Return the events of a schedule, and mark each measurement whose operands then rest.

    Such a measurement acts at the barrier before it, if only that precedes it. So the measurements
    that end a circuit start together, even if they differ in length.
    """
    last_user = {}
    for instruction, operands in operands_of.items():
        last_user.update(dict.fromkeys(operands, instruction))

    final_ticks = {}
    previous: dict[int, TimedInstruction] = {}
    for instruction in instructions:
        operation = instruction.operation
        only_measures = is_measurement(operation) and not is_measure_and_reset(operation)
        if only_measures and all(
            last_user[each] is instruction for each in operands_of[instruction]
        ):
            before = previous.get(instruction.qubits[0], instruction)
            follows_barrier = is_barrier(before.operation)
            final_ticks[instruction] = before.end if follows_barrier else instruction.start
        previous.update(dict.fromkeys(instruction.qubits, instruction))

    events = []
    for event in events_of(operands_of, Scope()):
        if event.instruction in final_ticks:
            ticks = final_ticks[event.instruction]
            events.append(event._replace(ticks=ticks, kind=Kind.FINAL_MEASUREMENT))
        else:
            events.append(event)
    return in_order(events)
