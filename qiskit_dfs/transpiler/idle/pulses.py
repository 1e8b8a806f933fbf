"""Decoupled stretches: waits that only pulses separate, which count as one wait.

A *pulse* is a series of one-qubit gates, of any names, whose product turns Z into −Z. It reverses
the phase that a detuning or ZZ has given the qubit, so the waits on its two sides cannot be judged
apart. A stretch is left alone, or it is encoded as a whole and its pulses are dropped.

A `Window` is a time in which one `qubit` is idle, from the tick `start` to the tick `end`. Its
`position` is the index in the schedule at which it ends.
"""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from qiskit_dfs.scheduling import TimedInstruction, Window
from qiskit_dfs.transpiler.idle.ideal_state import gate_matrices

# The most amplitude that a pulse may leave unflipped. A higher limit would take other rotations
# for pulses, and a lower one would overlook pulses whose angles were written with few digits.
_MAX_UNFLIPPED = 1e-3


class Pulse(NamedTuple):
    """The middle of a pulse in ticks, and the product of its gates."""

    tick: float
    unitary: np.ndarray


class Period(NamedTuple):
    """A time between pulses, in ticks. Its sign is −1 after an odd number of them, and else 1."""

    start: float
    end: float
    sign: int


@dataclass(eq=False)
class Stretch(Window):
    """Windows of one qubit with a pulse between each two.

    Its `instructions` hold the gates of the pulses too. Its `position` is that of its first window,
    so that the state there is the one before any pulse.
    """

    pulses: list[Pulse] = field(default_factory=list)


def pulses_of(window: Window) -> list[Pulse]:
    """Return a window's pulses, of which only a stretch has any."""
    return window.pulses if isinstance(window, Stretch) else []


def pulse_gates(window: Window) -> list[TimedInstruction]:
    """Return the gates that make up a window's pulses."""
    return [instruction for instruction in window.instructions if not instruction.is_passive]


def net_unitary(window: Window) -> np.ndarray:
    """Return the product of a window's pulses."""
    product = np.eye(2, dtype=complex)
    for pulse in pulses_of(window):
        product = pulse.unitary @ product
    return product


def unflipped_periods(window: Window) -> list[Period]:
    """Return the periods into which its pulses divide a window."""
    ticks = [window.start, *(pulse.tick for pulse in pulses_of(window)), window.end]
    return [Period(start, end, (-1) ** index) for index, (start, end) in enumerate(pairwise(ticks))]


def unbalanced_ticks(window: Window) -> float:
    """Return for how long a fixed detuning acts in a window without its pulses cancelling it."""
    periods = unflipped_periods(window)
    return abs(sum(period.sign * (period.end - period.start) for period in periods))


def joined_across_pulses(
    instructions: Sequence[TimedInstruction], windows: Collection[Window], *, across_barriers: bool
) -> dict[Window, Window]:
    """Join the windows that only pulses separate into stretches.

    Args:
        instructions: The circuit, with its boxes opened.
        windows: Some of its windows, with those of each qubit in order of time.
        across_barriers: Whether there may also be barriers between two windows.

    Returns:
        Each stretch with its first window, and each other window with itself.
    """
    positions_on: dict[int, list[int]] = defaultdict(list)
    for position, instruction in enumerate(instructions):
        for qubit in instruction.qubits:
            positions_on[qubit].append(position)
    windows_on: dict[int, list[Window]] = defaultdict(list)
    for window in windows:
        windows_on[window.qubit].append(window)

    first_window_of: dict[Window, Window] = {}
    for qubit, own_windows in windows_on.items():
        positions = positions_on[qubit]
        current = own_windows[0]  # the stretch so far, or a plain window
        first_window_of[current] = current
        for earlier, later in pairwise(own_windows):
            start = bisect_left(positions, earlier.position)
            end = bisect_left(positions, later.position) - len(later.instructions)
            between = [instructions[position] for position in positions[start:end]]
            unitary = _pulse_unitary(between, across_barriers)
            if unitary is None:
                current = later
                first_window_of[current] = current
            else:
                first_window = first_window_of.pop(current)
                current = _extended(current, between, unitary, later)
                first_window_of[current] = first_window
    return first_window_of


def _pulse_unitary(between: list[TimedInstruction], across_barriers: bool) -> np.ndarray | None:
    """Return the product of the instructions between two windows, or None if it is no pulse."""
    gates = [instruction for instruction in between if not instruction.is_passive]
    if any(len(gate.qubits) > 1 for gate in gates):
        return None
    for instruction in between:
        # A delay that takes time belongs to a window that may not be encoded.
        if instruction.is_passive and (instruction.length > 0 or not across_barriers):
            return None

    matrices = gate_matrices(gates)
    if matrices is None:
        return None
    product = np.eye(2, dtype=complex)
    for matrix in matrices.values():
        product = matrix @ product
    return product if abs(product[0, 0]) < _MAX_UNFLIPPED else None


def _extended(
    window: Window, between: list[TimedInstruction], unitary: np.ndarray, later: Window
) -> Stretch:
    """Return a window with a pulse and a later window added. A stretch is extended in place."""
    if isinstance(window, Stretch):
        stretch = window
    else:
        own_instructions = list(window.instructions)
        stretch = Stretch(window.qubit, window.start, window.end, window.position, own_instructions)
    stretch.pulses.append(Pulse((stretch.end + later.start) / 2, unitary))
    stretch.instructions += between + later.instructions
    stretch.end = later.end
    return stretch
