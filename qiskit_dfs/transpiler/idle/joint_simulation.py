"""How well a few qubits run their part of a circuit, if some of their waits are encoded.

Coherent and slow noise add up as amplitudes, across waits, gates and qubits. So this simulates the
qubits from start to end, and needs no rule for what cancels. The circuit's own gates are taken to
be perfect, since their errors are the same with and without a code.

The fidelity is Hellinger's, (Σ √(p q))² for the chances p and q of the outcomes with and without
noise. For a circuit with one right answer, that is the chance of that answer. For a circuit with no
measurements, it is the fidelity of the final state.
"""

import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from qiskit.circuit import Clbit, Gate

from qiskit_dfs.instructions import is_measure_and_reset, is_measurement, is_reset
from qiskit_dfs.scheduling import TimedInstruction, Window
from qiskit_dfs.transpiler.idle.channels import unitary_channel
from qiskit_dfs.transpiler.idle.feed_forward import deciding_clbits, possible_gates
from qiskit_dfs.transpiler.idle.gains import Gain
from qiskit_dfs.transpiler.idle.ideal_state import gate_matrices
from qiskit_dfs.transpiler.idle.joint_noise import JointNoise, NoiseCases
from qiskit_dfs.transpiler.idle.joint_state import JointState
from qiskit_dfs.transpiler.idle.pulses import net_unitary, pulse_gates
from qiskit_dfs.transpiler.idle.storage import Storage

# The largest phase variance that a qubit gathers before all clocks are brought up to date. A higher
# one loses digits where shared noise cancels a qubit's own, and a lower one takes more steps.
_MAX_VARIANCE_PER_STEP = 4.0

# NumPy takes about as long to start an operation as to work on this many numbers.
_OVERHEAD_IN_ELEMENTS = 3000

_RESET_CHANNEL = np.einsum("ab,cd->abcd", np.eye(2), np.diag([1.0, 0.0]))


class CircuitPart(NamedTuple):
    """Qubits that nothing links to the rest of a circuit, and their instructions.

    Attributes:
        qubits: The qubits.
        instructions: All but their delays and barriers, by their positions in the circuit.
        duration: The ticks that the whole circuit takes.
        is_measured: Whether the circuit's result is its classical bits, and not its final state.
    """

    qubits: list[int]
    instructions: dict[int, TimedInstruction]
    duration: int
    is_measured: bool


class _Event(NamedTuple):
    """A step of the simulation. Those of one tick run in the order of their `position`."""

    tick: float
    position: float
    run: Callable[[], None]


class JointSimulation:
    """Simulates one part of a circuit in each scenario of noise.

    Args:
        part: The part.
        cases: The scenarios, and their draws of slow noise.
        storage: The noise and the device.
        tick: The length of a tick, in seconds.
        is_laid_out: Whether the circuit's qubits are those of the device, and not typical ones.
    """

    def __init__(
        self,
        part: CircuitPart,
        cases: NoiseCases,
        storage: Storage,
        *,
        tick: float,
        is_laid_out: bool,
    ) -> None:
        self._part = part
        self._cases = cases
        self._new_noise = partial(
            JointNoise,
            qubits=part.qubits,
            cases=cases,
            storage=storage,
            tick=tick,
            is_laid_out=is_laid_out,
        )
        self._final_measurements = _final_measurements(list(part.instructions.values()))
        seconds = part.duration * tick
        fast_steps = cases.noise.fast_variance * seconds / _MAX_VARIANCE_PER_STEP
        slow_steps = math.sqrt(cases.noise.slow_variance(seconds) / _MAX_VARIANCE_PER_STEP)
        self._num_steps = max(1, math.ceil(fast_steps + slow_steps))

    @property
    def cost(self) -> int:
        """The work of one run: the numbers in the state, times the operations on them."""
        history_clbits: set[Clbit] = set()
        for instruction in self._part.instructions.values():
            is_final = instruction in self._final_measurements
            if instruction.clbits and not instruction.blocks and not is_final:
                history_clbits.update(instruction.clbits)
        width = len(self._part.qubits)
        num_elements = 4**width * len(self._cases) + _OVERHEAD_IN_ELEMENTS
        num_events = len(self._part.instructions) + width * self._num_steps
        return 2 ** len(history_clbits) * num_elements * num_events * (width + 1)

    @property
    def is_possible(self) -> bool:
        """Whether each instruction is a known gate, a measurement, a reset or a branch of gates."""
        return self._gate_channels is not None

    def fidelities(self, encoded: Mapping[Window, Gain]) -> np.ndarray:
        """Return the fidelity in each scenario, if these windows are encoded."""
        state = JointState(self._part.qubits, len(self._cases), self._gate_channels or {})
        noise = self._new_noise(state)
        for event in sorted(self._events(state, noise, encoded), key=lambda event: event[:2]):
            event.run()

        result = self._cases.mean_by_scenario(self._result_of(state))
        ideal = self._ideal_result
        if self._part.is_measured:
            return np.sqrt((ideal * result).clip(0)).sum(axis=0) ** 2
        return (ideal.conj() * result).sum(axis=0).real

    @cached_property
    def _gate_channels(self) -> dict[TimedInstruction, np.ndarray] | None:
        """The superoperator of each gate, or None if some instruction cannot be simulated."""
        gates = []
        for instruction in self._part.instructions.values():
            if deciding_clbits(instruction) is not None:
                gates += possible_gates(instruction)
            elif not is_measurement(instruction.operation) and not is_reset(instruction.operation):
                gates.append(instruction)
        matrices = gate_matrices(gates)
        if matrices is None:
            return None
        return {gate: np.kron(matrix, matrix.conj()) for gate, matrix in matrices.items()}

    @cached_property
    def _ideal_result(self) -> np.ndarray:
        """The result of a run without noise, as one column."""
        state = JointState(self._part.qubits, 1, self._gate_channels or {})
        for instruction in self._part.instructions.values():
            self._apply(state, instruction)
        return self._result_of(state)

    def _result_of(self, state: JointState) -> np.ndarray:
        """Return the chances of the outcomes, or else the final state, with a column per case."""
        if not self._part.is_measured:
            return state.elements()
        return state.chances([measurement.qubits[0] for measurement in self._final_measurements])

    def _events(
        self, state: JointState, noise: JointNoise, encoded: Mapping[Window, Gain]
    ) -> list[_Event]:
        """Return the steps of one run: instructions, encodings, and updates of all the clocks."""
        events = []
        dropped_gates = set()
        for window, gain in encoded.items():
            dropped_gates.update(pulse_gates(window))
            position = window.position - 1 / 2  # just before the instruction that ends the wait
            timing = gain.timing
            encode = partial(noise.encode, window.qubit, gain)
            decode = partial(noise.decode, window.qubit)
            pulses = partial(
                state.apply_channel, window.qubit, unitary_channel(net_unitary(window))
            )
            events.append(_Event(timing.encoder_start, position, encode))
            events.append(_Event(timing.decoder_start, position, decode))
            events.append(_Event(timing.decoder_end, position, pulses))

        for position, instruction in self._part.instructions.items():
            if instruction not in dropped_gates:
                run = partial(self._apply_with_noise, state, noise, instruction)
                events.append(_Event(_tick_of_action(instruction), position, run))

        for tick in np.linspace(0, self._part.duration, self._num_steps + 1).tolist():
            for qubit in self._part.qubits:
                events.append(_Event(tick, math.inf, partial(noise.advance, qubit, tick)))
        return events

    def _apply_with_noise(
        self, state: JointState, noise: JointNoise, instruction: TimedInstruction
    ) -> None:
        """Add the noise that comes before an instruction, and then apply it."""
        for qubit in instruction.qubits:
            noise.advance(qubit, _tick_of_action(instruction))
        self._apply(state, instruction)

        operation = instruction.operation
        is_wide_gate = isinstance(operation, Gate) and len(instruction.qubits) > 1
        for qubit in instruction.qubits:
            if is_wide_gate or is_reset(operation):
                noise.pause(qubit, instruction.end)
            elif instruction in self._final_measurements:
                noise.finish(qubit)

    def _apply(self, state: JointState, instruction: TimedInstruction) -> None:
        """Apply an instruction without noise. A final measurement is left to `_result_of`."""
        operation = instruction.operation
        if isinstance(operation, Gate) or instruction.blocks:
            state.apply_gates(instruction)
        elif instruction not in self._final_measurements:
            (qubit,) = instruction.qubits
            for clbit in instruction.clbits:
                state.measure(qubit, clbit)
            if is_reset(operation) or is_measure_and_reset(operation):
                state.apply_channel(qubit, _RESET_CHANNEL)


def _tick_of_action(instruction: TimedInstruction) -> float:
    """Return the middle of a one-qubit gate, and the start of any other instruction."""
    if isinstance(instruction.operation, Gate) and len(instruction.qubits) == 1:
        return (instruction.start + instruction.end) / 2
    return instruction.start


def _final_measurements(instructions: Sequence[TimedInstruction]) -> list[TimedInstruction]:
    """Return the measurements that end their qubits, and whose clbits nothing else uses."""
    uses_of_clbit: Counter = Counter()
    last_on = {}
    for instruction in instructions:
        uses_of_clbit.update([*instruction.clbits, *(deciding_clbits(instruction) or ())])
        last_on.update(dict.fromkeys(instruction.qubits, instruction))
    return [
        instruction
        for instruction in last_on.values()
        if is_measurement(instruction.operation) and uses_of_clbit[instruction.clbits[0]] == 1
    ]
