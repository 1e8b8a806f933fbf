"""What encoding gains in the idle windows of a circuit, before layout and after scheduling.

An idle window is a time in which one qubit meets nothing but delays and barriers. Windows that only
decoupling pulses separate count as one. Each window is first judged alone, which gives its `Gain`.
Those that gain are then judged together, within each part of the circuit that gates, classical bits
and ZZ hold together: by simulation if the part is small, and otherwise by cautious rules.
"""

import math
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import cached_property

from qiskit_dfs.instructions import is_barrier
from qiskit_dfs.scheduling import TimedInstruction, Window
from qiskit_dfs.transpiler.encoder_gates import ENCODED_LABEL
from qiskit_dfs.transpiler.idle.cautious_gains import cautious_gains
from qiskit_dfs.transpiler.idle.channels import angle_of
from qiskit_dfs.transpiler.idle.crosstalk import Crosstalk
from qiskit_dfs.transpiler.idle.gains import MIN_GAIN, Gain, Selection, Timing
from qiskit_dfs.transpiler.idle.joint_choice import JointChoice
from qiskit_dfs.transpiler.idle.overlapping_windows import OverlappingWindows
from qiskit_dfs.transpiler.idle.pulses import joined_across_pulses, pulses_of
from qiskit_dfs.transpiler.idle.reduced_states import ReducedState, reduced_states
from qiskit_dfs.transpiler.idle.report import Reason, WaitLog
from qiskit_dfs.transpiler.idle.storage import Encoding, Storage
from qiskit_dfs.transpiler.idle.wait_evolution import Block


def encoding_barrier(window: Window) -> TimedInstruction | None:
    """Return a barrier in a window that marks its qubit as encoded already, if there is one."""
    for instruction in window.instructions:
        if is_barrier(instruction.operation):
            label = instruction.operation.label or ""
            if label.startswith(ENCODED_LABEL):
                return instruction
    return None


def with_stretches(
    instructions: Sequence[TimedInstruction],
    states: Mapping[Window, ReducedState],
    *,
    across_barriers: bool,
) -> dict[Window, ReducedState]:
    """Return the states in a circuit's windows, with each decoupled stretch joined into one.

    A stretch has the state before its first pulse. It takes in no window in state 0, where there is
    no phase to echo, and it spans barriers only if `across_barriers`.
    """
    in_zero = {window: state for window, state in states.items() if state.is_zero}
    others = [window for window in states if window not in in_zero]
    first_window_of = joined_across_pulses(instructions, others, across_barriers=across_barriers)
    return in_zero | {window: states[first] for window, first in first_window_of.items()}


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
        states: The state in each window or decoupled stretch that may be worth encoding.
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
        on_device = instructions if is_laid_out else []  # typical qubits have no ZZ
        self._crosstalk = Crosstalk(storage.errors, on_device, tick)
        self._bare_fidelities: dict[Window, float] = {}

        raw_states = reduced_states(instructions, windows)
        for window in windows:
            if window not in raw_states:
                log.note(window, Reason.NOT_USED_AGAIN)
        self._used_states = with_stretches(instructions, raw_states, across_barriers=is_laid_out)
        self.states = {}
        for window, state in self._used_states.items():
            if state.is_zero:
                log.note(window, Reason.IN_STATE_ZERO)
            elif state.is_undecided:
                log.note(window, Reason.UNKNOWN_STATE)
            else:
                self.states[window] = state

    def gain(
        self,
        window: Window,
        block: Block,
        encoding: Encoding,
        timing: Timing,
        overhead_fidelity: float,
    ) -> Gain | None:
        """Return what a window gains if its qubit is stored in a code block, or None if nothing.

        Args:
            window: One of `states`.
            block: The device's qubits, with None for a typical one. The first holds the state.
            encoding: The encoder and the decoder.
            timing: When they run.
            overhead_fidelity: The chance of no error in the gates that `encoding` leaves out.
        """
        storage = self._storage
        state = self.states[window]
        if window not in self._bare_fidelities:
            bare_channel = storage.window_channel(block[0], window, self._tick)
            self._bare_fidelities[window] = state.fidelity(bare_channel)

        channel = storage.encoded_channel(block, encoding, timing.encoded_ticks * self._tick)
        bare_fidelity = self._bare_fidelities[window]
        gain = Gain(bare_fidelity, state.fidelity(channel), channel, block, encoding, timing)
        gain = self._with_side_effects(window, gain.reduced_by(overhead_fidelity))

        self._log.note_forecast(window, bare_fidelity, gain.encoded_fidelity)
        if gain.encoded_fidelity - bare_fidelity <= MIN_GAIN:
            self._log.note(window, Reason.DECOUPLED if pulses_of(window) else Reason.NO_GAIN)
            return None

        # Without this check, the pass would move a state 1 to a spare just for its longer T1.
        seconds = (window.end - window.start) * self._tick
        given_noise = storage.bare_channel(None, seconds, relaxation=False)
        if 1 - state.fidelity(given_noise) <= MIN_GAIN:
            self._log.note(window, Reason.HARMLESS_NOISE)
            return None
        return gain

    def select(self, gains: Mapping[Window, Gain]) -> Selection:
        """Return which of the windows that gain separately are still worth encoding together."""
        if not gains:
            return Selection(windows=set(), overestimate=1.0)
        num_windows_on = Counter(window.qubit for window in self.states)
        selections = []
        sure_gains = {}
        for part, windows in self._joint_choice.parts_with(gains):
            num_windows = sum(num_windows_on[qubit] for qubit in part.qubits)
            has_inner_waits = any(item.blocks for item in part.instructions.values())
            if len(part.qubits) == 1 and num_windows == 1 and not has_inner_waits:
                # There is nothing with which the phase of this wait could cancel.
                selections.append(Selection(set(windows), overestimate=1.0))
                continue
            part_gains = {window: gains[window] for window in windows}
            selection = self._joint_choice.select(part, part_gains)
            if selection is None:
                remaining = cautious_gains(
                    part, part_gains, self.states, self._storage, self._crosstalk, self._tick
                )
                sure_gains.update(remaining)
                self._note_others(part_gains, remaining, Reason.MAY_CANCEL)
            else:
                selections.append(selection)
                self._note_others(part_gains, selection.windows, Reason.NO_JOINT_GAIN)
        if sure_gains:
            selections.append(self._overlapping_windows().select(sure_gains))
            self._note_others(sure_gains, selections[-1].windows, Reason.ENTANGLED)

        selected = {window for selection in selections for window in selection.windows}
        return Selection(selected, math.prod(selection.overestimate for selection in selections))

    def _with_side_effects(self, window: Window, gain: Gain) -> Gain:
        """Return a gain less ZZ with other qubits, and the time in which the qubit is bare."""
        start = gain.timing.encoder_start
        end = gain.timing.decoder_end
        own_qubit = [window.qubit]
        if gain.encoding.codeword_bits is None:
            # ZZ can take the state out of such a code, which no later step follows.
            gain = gain.reduced_by(self._crosstalk.fidelity(own_qubit + gain.spares, start, end))
            fidelity = 1.0
        else:
            fidelity = self._crosstalk.fidelity(gain.spares, start, end, without=own_qubit)

        bare_ticks = (start - window.start) + (window.end - end)
        if bare_ticks:
            bare_channel = self._storage.bare_channel(gain.block[0], bare_ticks * self._tick)
            fidelity *= self.states[window].fidelity(bare_channel)
        # A simulation follows these two errors itself, so they stay out of the gain's channel.
        gain = replace(gain, encoded_fidelity=fidelity * gain.encoded_fidelity)

        earliest = end - gain.encoding.unpaused_ticks
        in_gates = self._crosstalk.fidelity(own_qubit + gain.spares, earliest, end)
        return replace(gain, unfollowed_angle=angle_of(in_gates))

    def _note_others(
        self, windows: Collection[Window], kept: Collection[Window], reason: Reason
    ) -> None:
        """Note why those of the windows stay bare that are not kept."""
        for window in windows:
            if window not in kept:
                self._log.note(window, reason)

    @cached_property
    def _joint_choice(self) -> JointChoice:
        """The simulations of the circuit's small parts."""
        return JointChoice(
            self._instructions, self._storage, tick=self._tick, is_laid_out=self._is_laid_out
        )

    def _overlapping_windows(self) -> OverlappingWindows:
        """Return the groups of windows whose qubits wait together and may share a phase."""
        # A harmless axis is one about which any rotation of the qubit leaves the result unchanged,
        # as Z before a measurement. A qubit that has one shares no phase with others.
        windows = [
            window
            for window, state in self._used_states.items()
            if state.is_known and not state.harmless_axes
        ]
        return OverlappingWindows(
            self._instructions,
            windows,
            self._storage,
            tick=self._tick,
            is_laid_out=self._is_laid_out,
        )
