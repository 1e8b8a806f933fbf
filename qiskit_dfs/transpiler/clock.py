"""How long a block waits when its logical qubits wait side by side."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import TypeAlias

from qiskit import QuantumCircuit
from qiskit.circuit import (
    Bit,
    CircuitInstruction,
    Delay,
    Gate,
    Instruction,
    ParameterExpression,
    Qubit,
)

from qiskit_dfs.compat.kept_identity import KeptIdentity
from qiskit_dfs.exceptions import warn

Length: TypeAlias = float | ParameterExpression

WAITS = ("id", "delay")

_PICOSECONDS = {"s": 10**12, "ms": 10**9, "us": 10**6, "ns": 10**3, "ps": 1}
# Typical lengths, which only put waits of different kinds in some order.
_NOMINAL_PICOSECONDS = {**_PICOSECONDS, "dt": 10**3, "id": 5 * 10**4}
_ROUNDING = 1e-12  # the share by which two sums of the same lengths may differ
_LONGEST_FORMULA = 300  # characters; each maximum doubles a formula, and Qiskit slows sharply


def in_time_order(circuit: QuantumCircuit) -> list[CircuitInstruction]:
    """Return the instructions in the order in which they end, if only waits take time."""
    clocks: dict[Bit, int] = defaultdict(int)
    timed = []
    for item in _unwrapped(circuit):
        bits = (*item.qubits, *item.clbits)
        end = max((clocks[bit] for bit in bits), default=0) + _nominal_length(item.operation)
        clocks.update(dict.fromkeys(bits, end))
        timed.append((end, not _nominal_length(item.operation), item))
    return [item for *_, item in sorted(timed, key=lambda entry: entry[:2])]


class BlockClock:
    """The time that each logical qubit of a block has waited; the block has waited the longest.

    Seconds, ``dt`` and `id` gates cannot be compared without a device, so each has its own count.
    """

    def __init__(self) -> None:
        self._waited: dict[str, dict[Qubit, Length]] = defaultdict(dict)
        self._origins: dict[str, Length] = defaultdict(int)

    def advance(self, wait: Instruction, qubit: Qubit) -> Instruction | None:
        """Let one qubit wait, and return the wait that this adds to the block, if any."""
        unit, length = (wait.unit, wait.duration) if wait.name == "delay" else ("id", 1)
        if unit in _PICOSECONDS:
            given, unit = unit, next((u for u in self._waited if u in _PICOSECONDS), unit)
            if given != unit:
                length = length * _PICOSECONDS[given] / _PICOSECONDS[unit]
        waited = self._waited[unit]
        before = self._now(unit)
        waited[qubit] = waited.get(qubit, self._origins[unit]) + length
        after = self._now(unit)
        extra = _simplified(after - before)
        if isinstance(extra, ParameterExpression):
            # Rounding must not make a difference negative when it is bound.
            return Delay(extra if before == 0 else _bindable(abs(extra)), unit)
        if extra <= _ROUNDING * _nominal(after):
            return None
        return KeptIdentity(wait.label) if unit == "id" else Delay(extra, unit)

    def meet(self, qubits: Sequence[Qubit], *, alone: bool) -> None:
        """Note that these qubits act together, so that their next waits start at one time.

        If they are `alone`, that is when the last of them is ready. Otherwise they also act with
        bits that this clock does not follow, and start when the whole block is ready.
        """
        for unit, waited in self._waited.items():
            origin = self._origins[unit]
            now = _longest([waited.get(q, origin) for q in qubits]) if alone else self._now(unit)
            self._origins[unit] = _simplified(origin - now)
            waited.update({q: _simplified(t - now) for q, t in waited.items() if q not in qubits})
            waited.update(dict.fromkeys(qubits, 0))
            if any(len(str(time)) > _LONGEST_FORMULA for time in waited.values()):
                warn(
                    "The unbound delays of one block depend on each other too deeply to run side "
                    "by side, so the block may wait too long. Bind their lengths before encoding."
                )
                waited.clear()
                self._origins[unit] = 0

    def _now(self, unit: str) -> Length:
        return _longest(list(self._waited[unit].values()) or [0])


def _longest(lengths: Sequence[Length]) -> Length:
    """Return the maximum, taken by halves so that its formula stays short."""
    if not (half := len(lengths) // 2):
        return lengths[0]
    first, second = _longest(lengths[:half]), _longest(lengths[half:])
    excess = _simplified(first - second)
    if not isinstance(excess, ParameterExpression):
        return first if excess >= 0 else second
    return (first + second + abs(excess)) / 2


def _bindable(length: ParameterExpression) -> ParameterExpression:
    """Add zeros, as Qiskit 2.3 fails on a delay that is a number before its last value is bound."""
    if len(length.parameters) == 1:
        return length
    return sum((abs(2 * p) - 2 * abs(p) for p in sorted(length.parameters, key=str)), length)


def _simplified(length: Length) -> Length:
    """Return a number if the parameters cancel."""
    if isinstance(length, ParameterExpression):
        try:
            return length.numeric(strict=False)
        except TypeError:
            pass
    return length


def _nominal(length: Length) -> float:
    if isinstance(length, ParameterExpression):
        return length.bind(dict.fromkeys(length.parameters, 1)).numeric()
    return length


def _nominal_length(operation: Instruction) -> int:
    if operation.name == "delay":
        return max(1, round(_nominal(operation.duration) * _NOMINAL_PICOSECONDS[operation.unit]))
    return _NOMINAL_PICOSECONDS["id"] if operation.name == "id" else 0


def _unwrapped(circuit: QuantumCircuit) -> Iterator[CircuitInstruction]:
    """Yield the instructions, with those of any subcircuit that holds a wait in its place."""
    for item in circuit.data:
        body = item.operation.definition if type(item.operation) in (Gate, Instruction) else None
        inner = [] if body is None else list(_unwrapped(body))
        if body is None or not any(each.name in WAITS for each in inner):
            yield item
            continue
        outer = dict(zip((*body.qubits, *body.clbits), (*item.qubits, *item.clbits), strict=True))
        for each in inner:
            yield each.replace(
                qubits=[outer[bit] for bit in each.qubits],
                clbits=[outer[bit] for bit in each.clbits],
            )
