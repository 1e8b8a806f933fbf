"""The run of one group of qubits, event by event, down every path of its control flow.

An `Ensemble` holds a density matrix for each *member*, which is a set of shots with the same
measured bits and slow detunings. Its *weight* is its number of shots, or its chance in an exact
run. A wire is a position in the group's qubits. A layer is a channel on a few wires.
"""

import math
from collections import defaultdict, deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Clbit, ForLoopOp, WhileLoopOp

from qiskit_dfs.classical import Scope
from qiskit_dfs.exceptions import DFSError
from qiskit_dfs.noise.channel_layers import KrausLayer
from qiskit_dfs.noise.device import GateEvent, NoisyGates
from qiskit_dfs.noise.device_model import DeviceModel
from qiskit_dfs.noise.shared_evolution import SharedEvolution
from qiskit_dfs.scheduling import TimedInstruction
from qiskit_dfs.simulation.sampler.ensemble import Ensemble, Split
from qiskit_dfs.simulation.sampler.events import Event, Kind, events_of, in_order, postponed
from qiskit_dfs.simulation.sampler.groups import Group
from qiskit_dfs.simulation.sampler.slow_draws import Draws

_MOST_ENTRIES = 2**20
"""The most entries in the density matrices of members that are evolved together. More would take
more memory, and fewer would build the same layers more often."""

_MOST_PASSES = 1000
"""The most further passes of `while` loops in one shot. More would take longer to find a loop that
never ends, and fewer would refuse some that do."""


@dataclass(eq=False)
class _Path:
    """Members that have taken the same way through the control flow.

    Attributes:
        ensemble: Their state, before the layers that `evolution` still holds.
        evolution: The noise and the gates since then.
        events: What is still to come, in order.
        num_passes: How many further passes of `while` loops they have made.
    """

    ensemble: Ensemble
    evolution: SharedEvolution
    events: deque[Event]
    num_passes: int = 0

    def apply_layers(self) -> None:
        """Bring the ensemble up to date with the evolution."""
        self.ensemble = self.ensemble.evolved(self.evolution.layers)
        self.evolution.layers = []

    def of_members(self, indices: Sequence[int]) -> "_Path":
        """Return a path of its own for some of the members."""
        ensemble = self.ensemble.members(indices)
        return _Path(ensemble, self.evolution.copy(), self.events.copy(), self.num_passes)


class Execution:
    """The run of a group of a circuit's qubits. `split` shares a weight among outcomes."""

    def __init__(
        self, group: Group, circuit: QuantumCircuit, model: DeviceModel, split: Split
    ) -> None:
        self.rates = model.idle_rates(group.qubits)
        self._group = group
        self._lifetimes = [model.lifetimes(qubit) for qubit in group.qubits]
        self._calibration = model.calibration
        self._gates = NoisyGates(model.calibration, group.qubits, model.calibration.tick)
        self._split = split
        self._place_values = {clbit: 1 << index for index, clbit in enumerate(circuit.clbits)}

    def outcome_weights(self, draws: Draws) -> dict[int, Any]:
        """Return the weight of each outcome, whose bit i is the circuit's clbit i.

        The `draws` are those of the slow detunings, with all the weight. Clbits that belong to
        other groups are 0.
        """
        evolution = SharedEvolution(self._lifetimes, self.rates)
        first_path = _Path(Ensemble.in_state_zero(draws), evolution, deque(self._group.events))
        weights: dict[int, Any] = defaultdict(int)
        # Each entry yields paths that are still to be followed, and builds them only when asked.
        forks = [iter([first_path])]
        while forks:
            path = next(forks[-1], None)
            if path is None:
                forks.pop()
                continue
            fork = self._follow(path)
            if fork is not None:
                forks.append(fork)
                continue
            for outcome, weight in self._final_outcomes(path):
                weights[outcome] += weight
        return weights

    def _follow(self, path: _Path) -> Iterator[_Path] | None:
        """Go along a path until it divides, and return its parts. Return None if it ends first."""
        most_members = max(1, _MOST_ENTRIES // 4**path.ensemble.width)
        while 0 < len(path.ensemble) <= most_members:
            if not path.events:
                return None
            event = path.events.popleft()
            if event.kind in (Kind.CONTROL_FLOW, Kind.FURTHER_PASS):
                return self._branches(path, event)
            self._apply(event, path)
        members = range(len(path.ensemble))
        batches = [members[first : first + most_members] for first in members[::most_members]]
        return map(path.of_members, batches)

    def _apply(self, event: Event, path: _Path) -> None:
        """Let an event other than control flow happen on a path."""
        instruction = event.instruction
        if event.kind in (Kind.GATE_START, Kind.GATE):
            gate_event = GateEvent(event.ticks, instruction, event.kind is Kind.GATE_START)
            self._gates.add(gate_event, path.evolution)
            return
        if event.kind is Kind.STORE:
            store = instruction.operation
            memories = [event.scope.after_store(store, old) for old in path.ensemble.memories]
            path.ensemble = replace(path.ensemble, memories=memories)
            return

        wire = self._wire_of(instruction)
        error = self._error_of(instruction)
        seconds = event.ticks * self._calibration.tick
        path.evolution.advance([wire], seconds)
        if event.kind is Kind.FINAL_MEASUREMENT:  # all of these are read together at the end
            path.evolution.freeze(wire, seconds)
        elif event.kind is Kind.RESET:
            path.evolution.layers.append(_reset_layer(wire, error))
        else:
            path.apply_layers()
            path.ensemble = path.ensemble.measured(wire, instruction.clbits[0], error, self._split)

    def _branches(self, path: _Path, event: Event) -> Iterator[_Path]:
        """Yield a path for each body of control flow that some members choose, or for none."""
        path.apply_layers()
        members_by_choice = defaultdict(list)
        for index, memory in enumerate(path.ensemble.memories):
            choice = event.scope.chosen_body(event.instruction.operation, memory)
            members_by_choice[choice].append(index)
        for choice, members in members_by_choice.items():
            branch = path.of_members(members)
            if choice is not None:
                _enter_body(branch, event, choice)
            yield branch

    def _final_outcomes(self, path: _Path) -> Iterator[tuple[int, Any]]:
        """Yield outcomes with their weights, from the final measurements at the end of a path."""
        path.apply_layers()
        final_events = [
            event for event in self._group.events if event.kind is Kind.FINAL_MEASUREMENT
        ]
        measurements = [event.instruction for event in final_events]
        wires = [self._wire_of(measurement) for measurement in measurements]
        errors = [self._error_of(measurement) for measurement in measurements]
        final_clbits = [measurement.clbits[0] for measurement in measurements]
        chances = path.ensemble.reading_chances(wires, errors)
        weights = self._split(path.ensemble.weights, chances)  # (member, reading of the wires)

        weights_by_earlier_bits: dict[int, Any] = defaultdict(int)
        for memory, member_weights in zip(path.ensemble.memories, weights, strict=True):
            set_clbits = [bit for bit in memory if isinstance(bit, Clbit) and memory[bit]]
            kept_clbits = set(set_clbits).difference(final_clbits)
            earlier_bits = sum(self._place_values[clbit] for clbit in kept_clbits)
            weights_by_earlier_bits[earlier_bits] += member_weights

        final_bits = [0]  # for each reading of the wires
        for clbit in final_clbits:
            final_bits += [bits + self._place_values[clbit] for bits in final_bits]
        for earlier_bits, reading_weights in weights_by_earlier_bits.items():
            for reading in np.flatnonzero(reading_weights):
                yield earlier_bits + final_bits[reading], reading_weights[reading].item()

    def _wire_of(self, instruction: TimedInstruction) -> int:
        """Return the wire of a measurement or a reset."""
        return self._group.qubits.index(instruction.qubits[0])

    def _error_of(self, instruction: TimedInstruction) -> float:
        """Return the chance that a measurement is misread, or that a reset leaves state 1."""
        return self._calibration.error(instruction.operation.name, instruction.qubits) or 0.0


def _reset_layer(wire: int, error: float) -> KrausLayer:
    """Return the channel that leaves a wire in state 1 with the chance `error`, and else in 0."""
    basis = np.eye(2)
    kraus = []
    for final_state, chance in zip(basis, [1 - error, error], strict=True):
        kraus += [math.sqrt(chance) * np.outer(final_state, state) for state in basis]
    return KrausLayer(kraus, (wire,))


def _enter_body(path: _Path, event: Event, index: int) -> None:
    """Add the events of one body of control flow to a path, with all the passes of a `for` loop."""
    instruction = event.instruction
    operation = instruction.operation
    body_clbits = operation.blocks[index].clbits
    scope = Scope(dict(zip(body_clbits, instruction.clbits, strict=True)))
    body = _unrolled(instruction) if isinstance(operation, ForLoopOp) else instruction.blocks[index]
    new_events = events_of(body, scope)
    later_events = list(path.events)

    if isinstance(operation, WhileLoopOp):
        next_pass = instruction.shifted(instruction.length)
        new_events.append(Event(next_pass.start, Kind.FURTHER_PASS, next_pass, event.scope))
    if event.kind is Kind.FURTHER_PASS:  # the schedule has left room for the first pass alone
        later_events = postponed(later_events, now=instruction.start, ticks=instruction.length)
        path.num_passes += 1
        if path.num_passes > _MOST_PASSES:
            raise DFSError(
                f"A while loop has not ended after {_MOST_PASSES} passes. Check its condition."
            )
    path.events = deque(in_order(new_events + later_events))


def _unrolled(loop: TimedInstruction) -> list[TimedInstruction]:
    """Return the instructions of all the passes of a `for` loop that has no variable."""
    num_passes = len(loop.operation.params[0])
    instructions = []
    for index in range(num_passes):
        ticks = index * loop.length // num_passes
        instructions += [instruction.shifted(ticks) for instruction in loop.blocks[0]]
    return instructions
