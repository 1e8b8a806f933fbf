"""When to encode and decode within one idle window of a scheduled circuit, and what that gains.

The waiting qubit is stored in a code block, whose other qubits are called spares. The encoder runs
as early as it can, and the decoder as late. An "undo" circuit after the decoder reverses any
rotation of the code, and stands in for any decoupling pulses. Times are in the device's ticks.

An idle `Window` is a time in which one `qubit` meets nothing but delays, barriers and decoupling
pulses, which are its `instructions`. A block's `encoder` and `decoder` are in the device's own
gates, and each has a `length` in ticks.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from qiskit_dfs.calibration import Qubits
from qiskit_dfs.instructions import is_barrier
from qiskit_dfs.scheduling import TimedInstruction, Window, round_up
from qiskit_dfs.transpiler.idle.gains import Gain, Timing
from qiskit_dfs.transpiler.idle.native_blocks import NativeCircuit, NativeCodeBlock
from qiskit_dfs.transpiler.idle.pulses import pulses_of
from qiskit_dfs.transpiler.idle.storage import Storage
from qiskit_dfs.transpiler.idle.windows import BareWindows


@dataclass(frozen=True, eq=False)
class WindowPlan:
    """One way to protect one idle window.

    Attributes:
        window: The window.
        block: The code block that stores the window's qubit.
        timing: When the added gates run.
        undo: The gates after the decoder, of which there may be none.
        gain: What the plan gains if its spare qubits start in state 0.
    """

    window: Window
    block: NativeCodeBlock
    timing: Timing
    undo: NativeCircuit
    gain: Gain

    @property
    def spares(self) -> Qubits:
        """The block's qubits other than the one that waits."""
        return self.block.qubits[1:]

    @property
    def global_phase(self) -> float:
        """The global phase that the added gates bring with them."""
        circuits = [self.block.encoder, self.block.decoder, self.undo]
        return sum(circuit.global_phase for circuit in circuits)

    def encoding_instructions(self) -> list[TimedInstruction]:
        """Return the encoder's gates, and a barrier after them."""
        encoder = self.block.encoder.starting_at(self.timing.encoder_start)
        barrier = self.block.barrier(self.timing.encoder_end)
        return [*encoder, barrier]

    def decoding_instructions(self) -> list[TimedInstruction]:
        """Return a barrier, the decoder's gates, and those of the undo circuit."""
        barrier = self.block.barrier(self.timing.decoder_start)
        decoder = self.block.decoder.starting_at(self.timing.decoder_start)
        undo = self.undo.starting_at(self.timing.undo_start)
        return [barrier, *decoder, *undo]


class WindowPlanner:
    """Plans the protection of single idle windows in one scheduled circuit.

    Args:
        windows: The circuit's idle windows, with the states of their qubits.
        storage: The code, the noise and the device.
    """

    def __init__(self, windows: BareWindows, storage: Storage) -> None:
        self._windows = windows
        self._storage = storage
        self._tick = storage.calibration.tick  # the seconds in one tick

    def plan(self, window: Window, block: NativeCodeBlock) -> WindowPlan | None:
        """Return the plan that keeps a window's qubit in a block for as long as possible.

        Return None if the gates do not fit into the window, or the plan gains nothing.
        """
        if window.end - window.start <= block.encoder.length + block.decoder.length:
            return None
        storage = self._storage
        needs_undo = storage.code.logical_hamiltonian is not None or bool(pulses_of(window))
        # The undo circuit depends on how long the state is encoded, which is not known yet. So
        # leave room for the longest one.
        undo_length = block.max_undo_length if needs_undo else 0
        timing = _widest_timing(window, block, undo_length, storage.calibration.pulse_alignment)
        if timing.encoded_ticks <= 0:
            return None

        undo = NativeCircuit(instructions=[], global_phase=0.0)
        if needs_undo:
            encoded_seconds = timing.encoded_ticks * self._tick
            undo = block.to_native(storage.closing_circuit(window, encoded_seconds))
        if undo.length > undo_length:
            return None
        undo_fidelity = storage.errors.survival(undo.instructions)
        gain = self._windows.gain(window, block.qubits, block.encoding, timing, undo_fidelity)
        return None if gain is None else WindowPlan(window, block, timing, undo, gain)


def latest_start(deadline: int, length: int, alignment: int, barriers: Sequence[int] = ()) -> int:
    """Return the last tick at which gates that take `length` ticks can start, to end by `deadline`.

    It is a multiple of `alignment`, and none of the ticks in `barriers` falls inside the gates.
    """
    start = _round_down(deadline - length, alignment)
    for barrier in sorted(barriers, reverse=True):
        if start < barrier < start + length:
            start = _round_down(barrier - length, alignment)
    return start


def _earliest_start(ready: int, length: int, alignment: int, barriers: Sequence[int]) -> int:
    """Return the first tick from `ready` on at which gates that take `length` ticks can start.

    It is a multiple of `alignment`, and none of the ticks in `barriers` falls inside the gates.
    """
    start = round_up(ready, alignment)
    for barrier in sorted(barriers):
        if start < barrier < start + length:
            start = round_up(barrier, alignment)
    return start


def _widest_timing(
    window: Window, block: NativeCodeBlock, undo_length: int, alignment: int
) -> Timing:
    """Return the timing with the encoder as early in a window as possible, and the decoder as late.

    Each starts at a multiple of `alignment`, and crosses none of the window's barriers. If the
    window is too short, the result's `encoded_ticks` is not positive. After the decoder, it leaves
    room for an undo circuit of `undo_length` ticks.
    """
    barrier_ticks = [
        instruction.start
        for instruction in window.instructions
        if is_barrier(instruction.operation)
    ]
    encoder_start = _earliest_start(window.start, block.encoder.length, alignment, barrier_ticks)

    undo_start = window.end
    if undo_length > 0:
        undo_start = latest_start(window.end, undo_length, alignment, barrier_ticks)
    decoder_start = latest_start(undo_start, block.decoder.length, alignment, barrier_ticks)

    return Timing(
        encoder_start=encoder_start,
        encoder_end=encoder_start + block.encoder.length,
        decoder_start=decoder_start,
        decoder_end=decoder_start + block.decoder.length,
        undo_start=undo_start,
    )


def _round_down(tick: int, alignment: int) -> int:
    """Return the last multiple of `alignment` that is no later than `tick`."""
    return tick // alignment * alignment
