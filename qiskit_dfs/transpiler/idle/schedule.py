"""When the instructions of a circuit run, and the windows in which its qubits are idle."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from qiskit import QuantumCircuit
from qiskit.circuit import Barrier, Bit, Clbit, Delay, Operation

from qiskit_dfs.transpiler.gates import ENCODED
from qiskit_dfs.transpiler.idle.calibration import Calibration
from qiskit_dfs.transpiler.idle.stakes import PASSIVE, Point

CLOSING, ORIGINAL, OPENING = range(3)
"""The order at one tick: a decoder ends, the circuit's own steps run, and an encoder starts."""


class Step(NamedTuple):
    """An instruction on the device's qubits, with its times in ticks."""

    operation: Operation
    qubits: tuple[int, ...]
    clbits: tuple[Clbit, ...]
    start: int
    end: int


@dataclass(eq=False)
class Window:
    """A stretch in which a qubit meets nothing but delays and barriers.

    Attributes:
        qubit: The qubit.
        start: The tick at which it falls idle.
        end: The tick at which it is needed again.
        position: The index of the instruction that needs it.
        barriers: The barriers inside.
    """

    qubit: int
    start: int
    end: int = 0
    position: int = 0
    barriers: list[Step] = field(default_factory=list)

    @property
    def point(self) -> Point:
        """Where to ask what is at stake."""
        return self.position, self.qubit

    @property
    def fence(self) -> Step | None:
        """A barrier which tells that the qubit is part of an encoded state, if there is one."""
        return next((step for step in self.barriers if is_fence(step.operation)), None)


def is_fence(operation: Operation) -> bool:
    """Return whether this is a barrier beside which the qubits are encoded."""
    return operation.name == "barrier" and (operation.label or "").startswith(ENCODED)


def timed(
    circuit: QuantumCircuit,
    calibration: Calibration,
    tick: float,
    starts: Sequence[int] | None = None,
) -> list[Step]:
    """Return the steps at the given starts, or as late as possible. Unknown lengths count as 0."""
    places = [tuple(circuit.find_bit(q).index for q in item.qubits) for item in circuit.data]
    lengths = [
        round((calibration.seconds(item.operation, qubits) or 0) / tick)
        for item, qubits in zip(circuit.data, places, strict=True)
    ]
    if starts is None:
        remaining: dict[Bit, int] = defaultdict(int)
        leads = []
        for item, length in zip(circuit.data[::-1], lengths[::-1], strict=True):
            bits = (*item.qubits, *item.clbits)
            leads.append(length + max((remaining[bit] for bit in bits), default=0))
            remaining.update(dict.fromkeys(bits, leads[-1]))
        total = max(leads, default=0)
        starts = [total - lead for lead in reversed(leads)]
    return [
        Step(item.operation, qubits, item.clbits, start, start + length)
        for item, qubits, start, length in zip(circuit.data, places, starts, lengths, strict=True)
    ]


def merged(
    circuit: QuantumCircuit,
    steps: Sequence[Step],
    added: Sequence[tuple[int, Step]],
    calibration: Calibration,
) -> QuantumCircuit:
    """Return a circuit's steps and added ones, which have ranks, with a delay in every gap."""
    spares = {qubit for _, step in added for qubit in step.qubits} - busy_qubits(steps)
    ranked = list(added)
    for step in steps:
        if step.operation.name == "barrier" and spares.intersection(step.qubits):
            # A barrier across the whole device would cut through the gates of a spare.
            if qubits := tuple(qubit for qubit in step.qubits if qubit not in spares):
                barrier = Barrier(len(qubits), label=step.operation.label)
                ranked.append((ORIGINAL, step._replace(operation=barrier, qubits=qubits)))
        elif step.operation.name != "delay":
            ranked.append((ORIGINAL, step))

    written, clocks = circuit.copy_empty_like(), [0] * circuit.num_qubits

    def pad(qubit: int, until: int) -> None:
        if until > clocks[qubit] and calibration.can_delay(qubit):
            written.append(Delay(until - clocks[qubit]), [qubit])

    for _, step in sorted(ranked, key=lambda entry: (entry[1].start, entry[0])):
        for qubit in step.qubits:
            pad(qubit, step.start)
            clocks[qubit] = step.end
        written.append(step.operation, step.qubits, step.clbits)
    total = duration(steps)
    for qubit in range(circuit.num_qubits):
        pad(qubit, total)
    return written


def busy_qubits(steps: Sequence[Step]) -> set[int]:
    """Return the qubits that have more than delays and barriers on them."""
    return {qubit for step in steps if step.operation.name not in PASSIVE for qubit in step.qubits}


def duration(steps: Sequence[Step]) -> int:
    """Return the tick at which the last step ends."""
    return max((step.end for step in steps), default=0)


def idle_windows(steps: Sequence[Step]) -> list[Window]:
    """Return the windows of every busy qubit."""
    windows = []
    current = {qubit: Window(qubit, 0) for qubit in sorted(busy_qubits(steps))}
    for position, step in enumerate(steps):
        for qubit in step.qubits:
            if step.operation.name not in PASSIVE:
                window, current[qubit] = current[qubit], Window(qubit, step.end)
                window.end, window.position = step.start, position
                windows.append(window)
            elif step.operation.name == "barrier" and qubit in current:
                current[qubit].barriers.append(step)
    total = duration(steps)
    for window in current.values():
        window.end, window.position = total, len(steps)
    return [window for window in (*windows, *current.values()) if window.end > window.start]
