"""A schedule, and what can be read from it: its length, the qubits in use, and their idle windows.

A schedule is a list of `TimedInstruction`, whose times are whole ticks.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field

from qiskit.circuit import (
    Barrier,
    BoxOp,
    Clbit,
    Operation,
)

from qiskit_dfs.calibration import Qubits
from qiskit_dfs.instructions import is_barrier, is_delay


# Not frozen, since that would double the time to schedule a circuit. Only `schedule` changes one.
@dataclass(eq=False, slots=True)
class TimedInstruction:
    """An instruction on numbered qubits, from tick `start` to tick `end`.

    For control flow, `blocks` has the schedule of each of ``operation.blocks``, on the outer
    circuit's qubits, clbits and clock. That of a loop is its first pass.

    It `is_passive` if it leaves its qubits idle, as a delay and a barrier do.
    """

    operation: Operation
    qubits: Qubits
    start: int
    end: int
    clbits: tuple[Clbit, ...] = ()
    blocks: tuple[tuple["TimedInstruction", ...], ...] = ()
    is_passive: bool = field(init=False)

    def __post_init__(self) -> None:
        self.is_passive = is_delay(self.operation) or is_barrier(self.operation)

    @property
    def length(self) -> int:
        """How many ticks it takes."""
        return self.end - self.start

    @property
    def body(self) -> tuple["TimedInstruction", ...]:
        """The instructions inside a box. Any other instruction has none."""
        return self.blocks[0] if isinstance(self.operation, BoxOp) else ()

    def shifted(self, ticks: int) -> "TimedInstruction":
        """Return the same instruction, that many ticks later."""
        blocks: tuple[tuple[TimedInstruction, ...], ...] = ()
        for block in self.blocks:
            blocks += (tuple(inner.shifted(ticks) for inner in block),)
        start = self.start + ticks
        end = self.end + ticks
        return TimedInstruction(self.operation, self.qubits, start, end, self.clbits, blocks)


@dataclass(eq=False)
class Window:
    """A time in which a qubit meets nothing but delays and barriers.

    Attributes:
        qubit: The qubit.
        start: The tick at which it falls idle.
        end: The tick at which it is needed again.
        position: The index in the schedule of the instruction that needs it, or the number of
            instructions if none does.
        instructions: The delays and barriers inside.
    """

    qubit: int
    start: int
    end: int = 0
    position: int = 0
    instructions: list[TimedInstruction] = field(default_factory=list)


def unboxed(instructions: Iterable[TimedInstruction]) -> Iterator[TimedInstruction]:
    """Yield the instructions with each box replaced by its body, between two barriers."""
    for instruction in instructions:
        if not isinstance(instruction.operation, BoxOp):
            yield instruction
            continue
        qubits = instruction.qubits
        barrier = Barrier(len(qubits))
        yield TimedInstruction(barrier, qubits, instruction.start, instruction.start)
        yield from unboxed(instruction.body)
        yield TimedInstruction(barrier, qubits, instruction.end, instruction.end)


def idle_windows(instructions: Sequence[TimedInstruction], qubits: Iterable[int]) -> list[Window]:
    """Return the idle windows of some qubits, leaving out those of length 0.

    The schedule must have no boxes; `unboxed` removes them.
    """
    windows = []
    open_windows = {qubit: Window(qubit, start=0) for qubit in sorted(qubits)}
    for position, instruction in enumerate(instructions):
        for qubit in instruction.qubits:
            if qubit not in open_windows:
                continue
            window = open_windows[qubit]
            if instruction.is_passive:
                window.instructions.append(instruction)
            else:
                # The instruction closes this window, and the next one opens when it ends.
                window.end = instruction.start
                window.position = position
                windows.append(window)
                open_windows[qubit] = Window(qubit, start=instruction.end)

    total = duration(instructions)
    for window in open_windows.values():
        window.end = total
        window.position = len(instructions)
        windows.append(window)
    return [window for window in windows if window.end > window.start]


def busy_qubits(instructions: Sequence[TimedInstruction]) -> dict[int, int]:
    """Return the qubits with more than delays and barriers, each with the tick of its first use."""
    first_use = {}
    for instruction in reversed(instructions):  # so that earlier ticks overwrite later ones
        if not instruction.is_passive:
            for qubit in instruction.qubits:
                first_use[qubit] = instruction.start
    return first_use


def duration(instructions: Iterable[TimedInstruction]) -> int:
    """Return the tick at which the last instruction ends."""
    return max((instruction.end for instruction in instructions), default=0)


def round_up(tick: int, alignment: int) -> int:
    """Return the first multiple of `alignment` that is no earlier than `tick`."""
    return (tick + alignment - 1) // alignment * alignment
