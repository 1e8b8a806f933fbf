"""Schedules and circuits with a delay in every gap, which fixes their times on a device.

A schedule is a list of `TimedInstruction`: an operation on numbered qubits, from the tick `start`
to the tick `end`. One that `is_passive` is a delay or a barrier.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence

from qiskit import QuantumCircuit
from qiskit.circuit import (
    Barrier,
    Delay,
)

from qiskit_dfs.calibration import Calibration, Qubits
from qiskit_dfs.exceptions import DFSError, warn
from qiskit_dfs.instructions import is_barrier, is_delay
from qiskit_dfs.scheduling.timeline import TimedInstruction, duration, round_up


def is_padded(
    instructions: Sequence[TimedInstruction], qubits: Iterable[int], calibration: Calibration
) -> bool:
    """Return whether a schedule fills some qubits from start to end, as Qiskit's padding does.

    Qubits on which the device has no delay are exempt.
    """
    filled_ticks: dict[int, int] = defaultdict(int)
    num_barriers = 0
    for instruction in instructions:
        operation = instruction.operation
        if instruction.is_passive:
            if is_barrier(operation):
                num_barriers += 1
            elif calibration.dt and operation.unit != "dt":
                return False
        for qubit in instruction.qubits:
            filled_ticks[qubit] += instruction.length

    # Qiskit's own padding can be off by less than one step of the grid at each barrier.
    slack = (calibration.alignment - 1) * num_barriers
    if not calibration.dt:
        slack += len(instructions)  # each length in seconds was rounded to whole ticks
    paddable = qubits_with_delay(qubits, calibration)
    least_filled = min((filled_ticks[qubit] for qubit in paddable), default=0)
    return least_filled > 0 and least_filled >= duration(instructions) - slack


def padded_schedule(
    instructions: Iterable[TimedInstruction],
    total: int,
    calibration: Calibration,
    padded_qubits: Collection[int],
) -> list[TimedInstruction]:
    """Return a schedule with one delay in every gap of some qubits.

    Args:
        instructions: In order of time. Delays among them are dropped, and count as gaps.
        total: The tick at which the schedule ends.
        calibration: The device, whose `tick` is the unit of all times.
        padded_qubits: Those that get delays.
    """
    padded = []
    free_since = dict.fromkeys(padded_qubits, 0)

    def pad(qubit: int, until: int) -> None:
        """Add a delay from the end of the qubit's last instruction to the tick `until`."""
        since = free_since[qubit]
        if until > since:
            delay = _delay_of(until - since, calibration)
            padded.append(TimedInstruction(delay, (qubit,), since, until))

    for instruction in instructions:
        if instruction.is_passive and is_delay(instruction.operation):
            continue
        for qubit in instruction.qubits:
            if qubit in free_since:
                pad(qubit, instruction.start)
                free_since[qubit] = instruction.end
        padded.append(instruction)
    for qubit in padded_qubits:
        pad(qubit, total)
    return padded


def _delay_of(ticks: int, calibration: Calibration) -> Delay:
    """Return a delay in ``dt``, or else in seconds, as Qiskit's scheduled circuits have it."""
    if calibration.dt:
        return Delay(ticks, "dt")
    return Delay(ticks * calibration.tick, "s")


def padded_circuit(
    like: QuantumCircuit,
    instructions: Iterable[TimedInstruction],
    total: int,
    calibration: Calibration,
    padded_qubits: Collection[int] | None = None,
) -> QuantumCircuit:
    """Return a `padded_schedule` as a circuit, with the bits and the global phase of `like`.

    By default, every qubit on which the device has a delay is padded.
    """
    if padded_qubits is None:
        padded_qubits = qubits_with_delay(range(like.num_qubits), calibration)
    circuit = like.copy_empty_like()
    for instruction in padded_schedule(instructions, total, calibration, padded_qubits):
        circuit.append(instruction.operation, instruction.qubits, instruction.clbits)
    return circuit


def circuit_of_stages(
    stages: Iterable[Sequence[TimedInstruction]], qubits: Qubits, calibration: Calibration
) -> QuantumCircuit:
    """Return a `padded_circuit` as wide as the device, in which schedules run one after another.

    Each stage is a schedule on `qubits` that starts at tick 0. Its own barriers and delays count
    only towards its length. It ends on the device's grid, with one barrier across `qubits`.
    """
    _require_delays(qubits, calibration)
    instructions = []
    elapsed = 0
    for stage in stages:
        for instruction in stage:
            if not instruction.is_passive:
                instructions.append(instruction.shifted(elapsed))
        elapsed += round_up(duration(stage), calibration.alignment)
        instructions.append(TimedInstruction(Barrier(len(qubits)), qubits, elapsed, elapsed))
    empty = QuantumCircuit(calibration.num_qubits)
    return padded_circuit(
        empty, instructions, total=elapsed, calibration=calibration, padded_qubits=qubits
    )


def _require_delays(qubits: Qubits, calibration: Calibration) -> None:
    """Refuse qubits that take no delay. Only warn on a device that lists none at all."""
    refusing = [qubit for qubit in qubits if not calibration.can_wait(qubit)]
    if refusing:
        raise DFSError(f"The device has no delay on qubits {refusing}. Choose other qubits.")
    if not qubits_with_delay(qubits, calibration):
        warn(
            "The target lists no delay, so the device may refuse this circuit. If it can wait, add "
            "Delay to the target."
        )


def qubits_with_delay(qubits: Iterable[int], calibration: Calibration) -> list[int]:
    """Return those of the qubits on which the device has a delay instruction."""
    return [qubit for qubit in qubits if calibration.works("delay", (qubit,))]
