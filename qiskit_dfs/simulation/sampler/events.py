"""The moments at which something happens in a schedule, in order of time.

A gate has two: its start, and the moment at which it acts. A measurement acts at its start, and a
reset at its end. Control flow chooses a body at its start, whose events then join the list.
"""

from collections.abc import Iterable, Sequence
from enum import Enum, auto
from typing import NamedTuple

from qiskit.circuit import ControlFlowOp, Store

from qiskit_dfs.classical import Scope
from qiskit_dfs.instructions import is_measure_and_reset, is_measurement, is_reset
from qiskit_dfs.noise.device import gate_events
from qiskit_dfs.scheduling import TimedInstruction


class Kind(Enum):
    """What happens at an event."""

    GATE_START = auto()
    GATE = auto()
    MEASUREMENT = auto()
    FINAL_MEASUREMENT = auto()  # nothing uses its qubit or its clbit afterwards
    RESET = auto()
    STORE = auto()
    CONTROL_FLOW = auto()
    FURTHER_PASS = auto()  # a `while` loop tests its condition again


class Event(NamedTuple):
    """A moment in an `instruction`, at the time `ticks`. Its expressions belong to the `scope`."""

    ticks: float
    kind: Kind
    instruction: TimedInstruction
    scope: Scope


def events_of(instructions: Iterable[TimedInstruction], scope: Scope) -> list[Event]:
    """Return the events of a schedule, in order of time and then of the circuit."""
    events = []
    for instruction in instructions:
        for ticks, kind in _moments(instruction):
            events.append(Event(ticks, kind, instruction, scope))
    return in_order(events)


def _moments(instruction: TimedInstruction) -> list[tuple[float, Kind]]:
    """Return the time and the kind of each event of one instruction."""
    operation = instruction.operation
    if isinstance(operation, ControlFlowOp):
        return [(instruction.start, Kind.CONTROL_FLOW)]
    if isinstance(operation, Store):
        return [(instruction.start, Kind.STORE)]
    if is_measure_and_reset(operation):
        return [(instruction.start, Kind.MEASUREMENT), (instruction.end, Kind.RESET)]
    if is_measurement(operation):
        return [(instruction.start, Kind.MEASUREMENT)]
    if is_reset(operation):
        return [(instruction.end, Kind.RESET)]
    return [
        (event.ticks, Kind.GATE_START if event.is_start else Kind.GATE)
        for event in gate_events([instruction])
    ]


def in_order(events: Iterable[Event]) -> list[Event]:
    """Return events sorted by time. Those at the same time keep their order."""
    return sorted(events, key=lambda event: event.ticks)


def postponed(events: Sequence[Event], now: int, ticks: int) -> list[Event]:
    """Return the events that are still to come at the tick `now`, made later by `ticks`.

    Those of an instruction that is already running keep their times.
    """
    later_events = []
    for event in events:
        is_running = event.instruction.start < now
        if is_running:
            later_events.append(event)
        else:
            instruction = event.instruction.shifted(ticks)
            later_events.append(event._replace(ticks=event.ticks + ticks, instruction=instruction))
    return later_events
