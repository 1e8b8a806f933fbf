"""Protecting the idle windows of a laid-out circuit, without moving any of its instructions.

An idle window is a time in which one qubit meets nothing but delays and barriers, whatever
measurements, resets and branches run on others. That qubit may be encoded together with some free
qubits of the device, its spares. A plan says on which spares, and holds the timed gates that encode
and decode one window.

A `TimedInstruction` is an operation on numbered qubits, from the tick `start` to the tick `end`.
Only control flow has `blocks`.
"""

from bisect import bisect_left
from collections.abc import Collection, Sequence
from functools import cache
from itertools import accumulate
from typing import NamedTuple

from qiskit.circuit import Barrier, BoxOp

from qiskit_dfs.instructions import is_barrier
from qiskit_dfs.scheduling import (
    TimedInstruction,
    Window,
    busy_qubits,
    has_known_length,
    idle_windows,
    qubits_with_delay,
)
from qiskit_dfs.transpiler.idle.native_blocks import CodeBlockFinder
from qiskit_dfs.transpiler.idle.pulses import pulse_gates
from qiskit_dfs.transpiler.idle.report import Reason, WaitLog
from qiskit_dfs.transpiler.idle.spare_bookings import SpareBookings
from qiskit_dfs.transpiler.idle.storage import Storage
from qiskit_dfs.transpiler.idle.window_plans import WindowPlan, WindowPlanner
from qiskit_dfs.transpiler.idle.windows import BareWindows, encoding_barrier


class ProtectedSchedule(NamedTuple):
    """A circuit's instructions with encoders and decoders among them.

    Attributes:
        instructions: All of them, in order of time.
        added_phase: The global phase that the added gates bring with them.
    """

    instructions: list[TimedInstruction]
    added_phase: float


class WindowProtector:
    """Fits encoders and decoders into idle windows, on a device's free qubits.

    Args:
        storage: The code, the noise and the device.
    """

    def __init__(self, storage: Storage) -> None:
        self._storage = storage
        self._block_finder = CodeBlockFinder(storage)

    def protect(
        self, instructions: list[TimedInstruction], free_qubits: Collection[int], log: WaitLog
    ) -> ProtectedSchedule | None:
        """Return a schedule with its worthwhile windows encoded, or None if it has none.

        Args:
            instructions: The schedule of a circuit on the device's qubits, in the device's ticks.
            free_qubits: The qubits that may serve as spares, which the circuit does not use.
            log: Where to note what is decided about each window.
        """
        first_use = busy_qubits(instructions)  # for each qubit in use, the tick of its first use
        windows = self._bare_windows(instructions, first_use.keys(), log)
        log.note_inner_delays(instructions)

        # Plan every window on every code block around its qubit.
        planner = WindowPlanner(windows, self._storage)
        uncertain_times = _Periods(self._of_uncertain_length(instructions))
        # Without delays, the device would run the decoder straight after the encoder.
        can_wait = set(qubits_with_delay([*first_use, *free_qubits], self._storage.calibration))
        spares = can_wait.intersection(free_qubits)
        blocks_of = cache(lambda qubit: self._block_finder.blocks_around(qubit, spares))
        candidates = []
        for window in windows.states:
            if window.qubit not in can_wait:
                log.note(window, Reason.NO_DELAY)
                continue
            if uncertain_times.overlap(window):
                log.note(window, Reason.UNKNOWN_LENGTH)
                continue
            blocks = blocks_of(window.qubit)
            # If the gates fit, the planner's forecast replaces this note.
            log.note(window, Reason.TOO_SHORT if blocks else Reason.NO_SPARE)
            for block in blocks:
                plan = planner.plan(window, block)
                if plan is not None:
                    candidates.append(plan)

        # Give the spares to the best plans.
        for plan in candidates:
            log.note(plan.window, Reason.SPARES_IN_USE)  # unless it is booked
        bookings = SpareBookings(self._storage)
        bookings.book_best(candidates)

        # Together, the windows may gain less than they would separately.
        gains = {plan.window: plan.gain for plan in bookings.prepared().plans}
        selection = windows.select(gains)
        if not selection.windows:
            return None

        plans, resets = bookings.prepared(selection.windows)
        for plan in plans:
            gain = plan.gain
            log.note_encoded(plan.window, plan.spares, gain.bare_fidelity, gain.encoded_fidelity)
        merged = _with_plans(instructions, plans, resets)
        return ProtectedSchedule(merged, added_phase=sum(plan.global_phase for plan in plans))

    def _bare_windows(
        self, instructions: list[TimedInstruction], qubits: Collection[int], log: WaitLog
    ) -> BareWindows:
        """Return the idle windows of some qubits, other than those that are encoded already.

        A window is encoded already if it holds a barrier that is labelled so. The result also gives
        the noiseless state of the qubit in each window, and what encoding it would gain.
        """
        unencoded = []
        for window in idle_windows(instructions, qubits):
            if encoding_barrier(window) is None:
                unencoded.append(window)
            else:
                log.note(window, Reason.ENCODED_ALREADY)
        tick = self._storage.calibration.tick
        return BareWindows(instructions, unencoded, self._storage, log, tick=tick, is_laid_out=True)

    def _of_uncertain_length(self, instructions: list[TimedInstruction]) -> list[TimedInstruction]:
        """Return the control flow whose length is too uncertain to encode another qubit across it.

        That includes every branch and loop if the code rotates. The rotation must be undone for the
        exact time, and the device may add a latency that its target does not state.
        """
        code_rotates = self._storage.code.logical_hamiltonian is not None
        uncertain = []
        for instruction in instructions:
            if not instruction.blocks:
                continue
            is_known = has_known_length(instruction, self._storage.calibration)
            has_latency = not isinstance(instruction.operation, BoxOp)
            if not is_known or (code_rotates and has_latency):
                uncertain.append(instruction)
        return uncertain


class _Periods:
    """The times at which some instructions run."""

    def __init__(self, instructions: Sequence[TimedInstruction]) -> None:
        in_order = sorted(instructions, key=lambda instruction: instruction.start)
        self._starts = [instruction.start for instruction in in_order]
        # An instruction of length 0 counts as one tick, so that a window can overlap it.
        ends = [max(instruction.end, instruction.start + 1) for instruction in in_order]
        self._latest_ends = list(accumulate(ends, max))

    def overlap(self, window: Window) -> bool:
        """Return whether any of the instructions runs during a window."""
        num_started = bisect_left(self._starts, window.end)
        return num_started > 0 and self._latest_ends[num_started - 1] > window.start


def _with_plans(
    instructions: list[TimedInstruction], plans: list[WindowPlan], resets: list[TimedInstruction]
) -> list[TimedInstruction]:
    """Return a circuit's instructions merged with the plans' gates and the `resets` of spares.

    The result is sorted by start time. The circuit's own barriers no longer cover the spares, and
    the decoupling pulses of the encoded windows are gone.
    """
    encoding = []
    decoding = []
    spares: set[int] = set()
    dropped: set[TimedInstruction] = set()
    for plan in plans:
        encoding += plan.encoding_instructions()
        decoding += plan.decoding_instructions()
        spares.update(plan.spares)
        dropped.update(pulse_gates(plan.window))
    kept = [instruction for instruction in instructions if instruction not in dropped]
    original = _with_barriers_off_spares(kept, spares)

    # The sort is stable. So within one tick a decoder ends, then the circuit's own instructions
    # run, and then an encoder starts.
    merged = decoding + original + resets + encoding
    return sorted(merged, key=lambda instruction: instruction.start)


def _with_barriers_off_spares(
    instructions: list[TimedInstruction], spares: set[int]
) -> list[TimedInstruction]:
    """Return the instructions, with the spare qubits taken out of every barrier.

    A barrier across the whole device would otherwise cut through the gates that a spare is given.
    """
    result = []
    for instruction in instructions:
        if not is_barrier(instruction.operation) or spares.isdisjoint(instruction.qubits):
            result.append(instruction)
            continue
        other_qubits = tuple(qubit for qubit in instruction.qubits if qubit not in spares)
        if other_qubits:
            barrier = Barrier(len(other_qubits), label=instruction.operation.label)
            narrowed = TimedInstruction(barrier, other_qubits, instruction.start, instruction.end)
            result.append(narrowed)
    return result
