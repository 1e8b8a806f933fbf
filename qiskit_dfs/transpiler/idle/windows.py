"""What encoding gains in the idle windows of a circuit, before layout and after scheduling.

An idle window is a time in which one qubit meets nothing but delays and barriers.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property

from qiskit.quantum_info import Operator

from qiskit_dfs.instructions import is_barrier
from qiskit_dfs.scheduling import TimedInstruction, Window
from qiskit_dfs.transpiler.encoder_gates import ENCODED_LABEL
from qiskit_dfs.transpiler.idle.overlapping_windows import Gain, OverlappingWindows, Selection
from qiskit_dfs.transpiler.idle.reduced_states import reduced_states
from qiskit_dfs.transpiler.idle.report import Reason, WaitLog
from qiskit_dfs.transpiler.idle.storage import Storage

MIN_GAIN = 1e-12
"""The least gain in fidelity that counts.

If it were lower, rounding could add an encoder; if higher, real but small gains would be passed up.
"""


def encoding_barrier(window: Window) -> TimedInstruction | None:
    """Return a barrier in a window that marks its qubit as encoded already, if there is one."""
    for instruction in window.instructions:
        if is_barrier(instruction.operation):
            label = instruction.operation.label or ""
            if label.startswith(ENCODED_LABEL):
                return instruction
    return None


def seconds_in_use(
    first_use: Mapping[int, int], start: int, end: int, tick: float
) -> dict[int, float]:
    """Return for how long each qubit may be out of state 0 between the ticks `start` and `end`.

    `first_use` gives the tick at which each qubit leaves state 0. If that is after `end`, the
    qubit's time is negative.
    """
    return {qubit: (end - max(start, first)) * tick for qubit, first in first_use.items()}


class BareWindows:
    """The idle windows in which a qubit that is not encoded has a state to lose.

    Args:
        instructions: The circuit, with its boxes opened.
        windows: The windows to consider, none of which is encoded.
        storage: The code and the noise.
        log: Where to note each window's forecast, and why it stays bare.
        tick: The length of a tick, in seconds.
        is_laid_out: Whether the circuit's qubits are those of the device, and not typical ones.

    Attributes:
        states: The state in each window, unless it is state 0 or is never used.
    """

    def __init__(
        self,
        instructions: Sequence[TimedInstruction],
        windows: Sequence[Window],
        storage: Storage,
        log: WaitLog,
        *,
        tick: float,
        is_laid_out: bool,
    ) -> None:
        self._instructions = instructions
        self._storage = storage
        self._log = log
        self._tick = tick
        self._is_laid_out = is_laid_out
        # The qubit's noiseless state in each window, if that qubit still affects the result.
        self._used_states = reduced_states(instructions, windows)
        self.states = {}
        for window in windows:
            state = self._used_states.get(window)
            if state is None:
                log.note(window, Reason.NOT_USED_AGAIN)
            elif state.is_zero:
                log.note(window, Reason.IN_STATE_ZERO)
            else:
                self.states[window] = state

    def gain(
        self,
        window: Window,
        block: Sequence[int | None],
        encoder: Operator | None,
        encoded_ticks: int,
        overhead_fidelity: float,
    ) -> Gain | None:
        """Return what a window gains if its qubit is stored in a code block, or None if nothing.

        Args:
            window: One of `states`.
            block: The device's qubits, with None for a typical one. The first holds the state.
            encoder: The encoder's unitary, or None for a wide code.
            encoded_ticks: For how long the state is encoded.
            overhead_fidelity: The probability that encoding and decoding cause no error.
        """
        state = self.states[window]
        window_seconds = (window.end - window.start) * self._tick
        bare_fidelity = state.fidelity(self._storage.bare_channel(block[0], window_seconds))

        channel = self._storage.encoded_channel(block, encoder, encoded_ticks * self._tick)
        encoded_fidelity = overhead_fidelity * state.fidelity(channel)

        self._log.note_forecast(window, bare_fidelity, encoded_fidelity)
        if encoded_fidelity - bare_fidelity <= MIN_GAIN:
            self._log.note(window, Reason.NO_GAIN)
            return None
        # The floor keeps the ratio of the two fidelities finite.
        return Gain(max(bare_fidelity, MIN_GAIN), encoded_fidelity, channel)

    def select(self, gains: Mapping[Window, Gain]) -> Selection:
        """Return which of the windows that gain separately are still worth encoding together."""
        if not gains:
            return Selection(windows=set(), overestimate=1.0)
        selection = self._overlapping_windows.select(gains)
        for window in gains.keys() - selection.windows:
            self._log.note(window, Reason.ENTANGLED)
        return selection

    @cached_property
    def _overlapping_windows(self) -> OverlappingWindows:
        """The groups of windows whose qubits wait together and may share a phase."""
        # A harmless axis is one about which any rotation of the qubit leaves the result unchanged,
        # as Z before a measurement. A qubit that has one shares no phase with others.
        windows = [window for window, state in self._used_states.items() if not state.harmless_axes]
        return OverlappingWindows(
            self._instructions,
            windows,
            self._storage,
            tick=self._tick,
            is_laid_out=self._is_laid_out,
        )
