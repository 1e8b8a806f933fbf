"""How long a block waits when its logical qubits wait side by side."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import reduce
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

from qiskit_dfs.circuits.waiting import Wait

Length: TypeAlias = float | ParameterExpression

WAITS = ("id", "delay")

_PICOSECONDS = {"s": 10**12, "ms": 10**9, "us": 10**6, "ns": 10**3, "ps": 1}
# Typical lengths, which only put waits of different kinds in some order.
_NOMINAL_PICOSECONDS = {**_PICOSECONDS, "dt": 10**3, "id": 5 * 10**4}
_ROUNDING = 1e-12  # the share by which two sums of the same lengths may differ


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
            return Delay(extra if before == 0 else abs(extra), unit)
        if extra <= _ROUNDING * _nominal(after):
            return None
        return Wait(wait.label) if unit == "id" else Delay(extra, unit)

    def meet(self, qubits: Sequence[Qubit]) -> None:
        """Note that these qubits act with others, so that their next waits start no earlier."""
        for unit, waited in self._waited.items():
            now = self._now(unit)
            self._origins[unit] = _simplified(self._origins[unit] - now)
            waited.update({qubit: _simplified(time - now) for qubit, time in waited.items()})
            waited.update(dict.fromkeys(qubits, 0))

    def _now(self, unit: str) -> Length:
        return reduce(_longer, self._waited[unit].values() or [0])


def _longer(first: Length, second: Length) -> Length:
    excess = _simplified(first - second)
    if not isinstance(excess, ParameterExpression):
        return first if excess >= 0 else second
    return (first + second + abs(excess)) / 2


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
