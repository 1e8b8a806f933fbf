"""The report of `ProtectIdleQubits`: each wait that it saw, what it chose and why.

The parts of the pass write into a `WaitLog` as they decide, and the log becomes an `IdleReport`. A
`Window` is a time in which one `qubit` is idle, from the tick `start` to the tick `end`.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from enum import Enum
from typing import NamedTuple

from qiskit_dfs.instructions import is_delay
from qiskit_dfs.scheduling import TimedInstruction, Window
from qiskit_dfs.utils.display import Summary

# The most waits that a report prints one by one. The others are only counted, by their reason.
_MAX_ROWS = 10


class Reason(Enum):
    """Why a wait was encoded or left bare, in the words of the report."""

    GAINS = "the code gains"
    NO_GAIN = "the code would not gain"
    IN_STATE_ZERO = "the qubit is in state 0"
    NOT_USED_AGAIN = "the qubit's state is not used again"
    ENCODED_ALREADY = "the state is in a code already"
    TOO_SHORT = "too short for the encoder and the decoder"
    NO_SPARE = "no free qubit can serve as a spare"
    NO_DELAY = "the device has no delay on this qubit"
    SPARES_IN_USE = "no gain once the spares' other uses and resets count"
    ENTANGLED = "no gain together with the entangled qubits that wait too"
    HARMLESS_NOISE = "the given noise does not harm its state"
    DECOUPLED = "its own pulses do at least as well as the code"
    NO_JOINT_GAIN = "no gain in a simulation with its other waits and qubits"
    MAY_CANCEL = "no sure gain, as its phase or ZZ may cancel elsewhere"
    UNKNOWN_STATE = "its state is unknown after a branch"
    LOST_IN_ROUTING = "no gain after trial layout and routing"
    IN_CONTROL_FLOW = "inside a branch, a loop or a box"
    IN_TIMED_BOX = "inside a box of fixed duration"
    UNKNOWN_LENGTH = "its length is only known at run time"


@dataclass(frozen=True)
class IdleWait:
    """One wait of one qubit, as an entry of an `IdleReport`.

    Attributes:
        qubit: The index of the qubit in the circuit that the pass was given.
        start: When the wait starts, in seconds. Before layout, only delays count as time.
        duration: Its length, in seconds.
        bare_fidelity: The forecast fidelity of the qubit's state after the wait, with no code. It
            is None if the wait was ruled out before any forecast.
        encoded_fidelity: The same in the code, on the best spares and with the errors of the added
            gates.
        spares: The qubits on which it was encoded. There are none if it stayed bare.
        encoded: Whether the pass encoded it.
        reason: Why, in words.

    Examples:
        >>> from qiskit import QuantumCircuit
        >>> from qiskit_dfs import ProtectIdleQubits, correlated_noise, find_dfs
        >>> noise = correlated_noise(2, correlation=1, rate=2e4)
        >>> protect = ProtectIdleQubits(find_dfs(noise)[0], noise, gate_error=0.005)
        >>> waiting = QuantumCircuit(1)
        >>> _ = waiting.delay(20, 0, "us")
        >>> _ = protect(waiting)
        >>> wait = protect.report[0]
        >>> wait.encoded, wait.reason
        (False, 'the qubit is in state 0')
    """

    qubit: int
    start: float
    duration: float
    bare_fidelity: float | None
    encoded_fidelity: float | None
    spares: tuple[int, ...]
    encoded: bool
    reason: str


@dataclass(frozen=True, repr=False)
class IdleReport(Summary):
    """What `ProtectIdleQubits` did with each wait of one circuit.

    Iterate over it or index it for the `IdleWait` entries, in order of time. It prints at most ten
    of them, and counts the rest by their reason.

    Attributes:
        circuit_name: The name of the circuit.
        on_device: Whether the circuit was laid out, so that the pass saw all idle time. If not, it
            saw only the circuit's own delays.
        waits: All the entries.

    Examples:
        >>> from qiskit import QuantumCircuit
        >>> from qiskit_dfs import ProtectIdleQubits, correlated_noise, find_dfs
        >>> noise = correlated_noise(2, correlation=1, rate=2e4)
        >>> protect = ProtectIdleQubits(find_dfs(noise)[0], noise, gate_error=0.005)
        >>> waiting = QuantumCircuit(1, name="ramsey")
        >>> _ = waiting.h(0)
        >>> _ = waiting.delay(20, 0, "us")
        >>> _ = protect(waiting)
        >>> protect.report
        <IdleReport: 1 of 1 wait(s) encoded in "ramsey", before layout>
        >>> [wait.spares for wait in protect.report]
        [(1,)]
    """

    circuit_name: str
    on_device: bool
    waits: tuple[IdleWait, ...]

    def __len__(self) -> int:
        """Return the number of waits."""
        return len(self.waits)

    def __iter__(self) -> Iterator[IdleWait]:
        """Yield the waits in order of time."""
        return iter(self.waits)

    def __getitem__(self, index: int) -> IdleWait:
        """Return one wait."""
        return self.waits[index]

    def __repr__(self) -> str:
        """Return the number of waits, and of those that were encoded."""
        return f"<IdleReport: {self._headline()}>"

    def __str__(self) -> str:
        """Return a table of the encoded waits and the longest others, and a count of the rest."""
        if not self.waits:
            return self._headline()
        by_interest = sorted(self.waits, key=_interest, reverse=True)
        shown = sorted(by_interest[:_MAX_ROWS], key=lambda wait: (wait.start, wait.qubit))
        lines = [self._headline(), "qubit  start (µs)  length (µs)    bare  in code  choice"]
        lines += [_row(wait) for wait in shown]

        others = Counter(_choice(wait, with_spares=False) for wait in by_interest[_MAX_ROWS:])
        for choice, count in others.most_common():
            lines.append(f"and {count} more {choice}")
        return "\n".join(lines)

    def _headline(self) -> str:
        """Return one line that says how many waits were seen and encoded, and where."""
        stage = "on the device" if self.on_device else "before layout"
        where = f'in "{self.circuit_name}", {stage}'
        if not self.waits:
            return f"no wait seen {where}"
        num_encoded = sum(wait.encoded for wait in self.waits)
        return f"{num_encoded} of {len(self.waits)} wait(s) encoded {where}"


def _interest(wait: IdleWait) -> tuple[bool, bool, float]:
    """Return a key that ranks encoded waits highest, then those with a forecast, then long ones."""
    return wait.encoded, wait.bare_fidelity is not None, wait.duration


def _row(wait: IdleWait) -> str:
    """Return the line of the printed table for one wait."""
    bare = "-" if wait.bare_fidelity is None else f"{wait.bare_fidelity:.4f}"
    encoded = "-" if wait.encoded_fidelity is None else f"{wait.encoded_fidelity:.4f}"
    times = f"{wait.start * 1e6:10.3f}  {wait.duration * 1e6:11.3f}"
    return f"{wait.qubit:5}  {times}  {bare:>6}  {encoded:>7}  {_choice(wait, with_spares=True)}"


def _choice(wait: IdleWait, *, with_spares: bool) -> str:
    """Return what was done with a wait, and why."""
    if not wait.encoded:
        return f"left alone: {wait.reason}"
    if with_spares and wait.spares:
        return f"encoded with {list(wait.spares)}: {wait.reason}"
    return f"encoded: {wait.reason}"


class _Forecast(NamedTuple):
    """The fidelity of a waiting qubit without and with the code, each None if it is unknown."""

    bare: float | None = None
    encoded: float | None = None


class WaitLog:
    """Collects what is decided about each window of one circuit.

    Args:
        tick: The length of a tick, in seconds.
    """

    def __init__(self, tick: float) -> None:
        self._tick = tick
        self._reasons: dict[Window, Reason] = {}
        self._forecasts: dict[Window, _Forecast] = {}
        self._spares: dict[Window, tuple[int, ...]] = {}

    def note(self, window: Window, reason: Reason) -> None:
        """Record why a window stays bare. A later note replaces an earlier one."""
        self._reasons[window] = reason

    def note_forecast(self, window: Window, bare: float, encoded: float) -> None:
        """Record a window's fidelity without and with a code, unless a better code block has."""
        best_so_far = self._forecasts.get(window, _Forecast()).encoded
        if best_so_far is None or encoded > best_so_far:
            self._forecasts[window] = _Forecast(bare, encoded)

    def note_encoded(
        self, window: Window, spares: Sequence[int], bare: float, encoded: float
    ) -> None:
        """Record that a window is encoded on some spares, and its two fidelities there."""
        self._reasons[window] = Reason.GAINS
        self._spares[window] = tuple(spares)
        self._forecasts[window] = _Forecast(bare, encoded)

    def note_inner_delays(self, instructions: Iterable[TimedInstruction]) -> None:
        """Record each delay inside the control flow of a schedule, at any depth, as left bare."""
        for instruction in instructions:
            for block in instruction.blocks:
                for inner in block:
                    if is_delay(inner.operation) and inner.length > 0:
                        window = Window(inner.qubits[0], inner.start, inner.end)
                        self.note(window, Reason.IN_CONTROL_FLOW)
                self.note_inner_delays(block)

    def report(self, circuit_name: str, *, on_device: bool) -> IdleReport:
        """Return the report of all the windows that have a note."""
        waits = []
        for window in sorted(self._reasons, key=lambda window: (window.start, window.qubit)):
            reason = self._reasons[window]
            forecast = self._forecasts.get(window, _Forecast())
            wait = IdleWait(
                qubit=window.qubit,
                start=window.start * self._tick,
                duration=(window.end - window.start) * self._tick,
                bare_fidelity=forecast.bare,
                encoded_fidelity=forecast.encoded,
                spares=self._spares.get(window, ()),
                encoded=reason is Reason.GAINS,
                reason=reason.value,
            )
            waits.append(wait)
        return IdleReport(circuit_name, on_device, tuple(waits))
