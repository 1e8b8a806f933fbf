"""Whether protection that was chosen before layout still gains after layout and routing.

The circuit is transpiled with and without protection. Each result is given a cost, −ln P, where P
is the product of the fidelities of all its gates, waits and measurements. Times are in ticks of
`_TICK` seconds.

A window is a time in which one qubit is idle, and it is bare if the qubit is not encoded. A
`ReducedState` is the state of one qubit, and its `fidelity` is the chance that a channel does that
state no harm. `MAXIMALLY_MIXED` is the state that every error harms.

An encoded wait is a time in which one qubit's state is stored in a code, on a block of qubits. It
lies between two barriers with the same label. `Storage` gives the one-qubit channel of a bare or an
encoded wait, under the user's noise and the device's T1, T2 and ZZ.
"""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from qiskit import QuantumCircuit
from qiskit.circuit import BoxOp
from qiskit.transpiler import Target, TranspilerError, generate_preset_pass_manager

from qiskit_dfs.calibration import Qubits
from qiskit_dfs.exceptions import warn
from qiskit_dfs.instructions import flatten, is_measurement, is_reset
from qiskit_dfs.scheduling import (
    TimedInstruction,
    Window,
    busy_qubits,
    idle_windows,
    schedule,
    unboxed,
)
from qiskit_dfs.transpiler.idle.crosstalk import Crosstalk
from qiskit_dfs.transpiler.idle.pulses import pulses_of
from qiskit_dfs.transpiler.idle.reduced_states import MAXIMALLY_MIXED, ReducedState, reduced_states
from qiskit_dfs.transpiler.idle.storage import Encoding, Storage
from qiskit_dfs.transpiler.idle.windows import encoding_barrier, with_stretches

_OPTIMIZATION_LEVELS = range(4)

# The most fidelity that protection may be forecast to lose at any one level. A higher limit risks
# real losses. A lower one rejects good circuits, since the forecast overstates the cost of gates.
_MAX_FIDELITY_LOSS = 0.005

# The unit of time, in seconds. The target need not have a ``dt``.
_TICK = 1e-9

# The significant digits to which the length of a bare wait is rounded. More digits give more
# distinct lengths, each of which costs a channel, and fewer make the forecast coarser.
_SIGNIFICANT_DIGITS = 3

# Keeps the logarithm finite for a broken gate, whose fidelity is 0.
_MIN_FIDELITY = 1e-300


class _Trial(NamedTuple):
    """The estimated errors of one transpiled circuit.

    Attributes:
        circuit_cost: −ln of the probability that no gate or wait makes an error.
        readout_cost: −ln of the probability that no measurement is misread.
        has_swaps: Whether routing has permuted the qubits.
    """

    circuit_cost: float
    readout_cost: float
    has_swaps: bool


class _EncodedWait(NamedTuple):
    """The label and the device's qubits of the barriers around one encoded wait."""

    label: str
    block: Qubits


class Forecast:
    """Trial transpilations of one circuit, at each optimisation level.

    Args:
        circuit: The circuit without protection.
        encoding: The encoder and the decoder, with no errors.
        storage: The noise and the device's errors.
        target: The device, for Qiskit's transpiler.
    """

    def __init__(
        self, circuit: QuantumCircuit, encoding: Encoding, storage: Storage, target: Target
    ) -> None:
        self._bare_circuit = circuit
        self._encoding = encoding
        self._storage = storage
        self._target = target
        self._bare_trials: dict[int, _Trial] = {}  # by optimisation level
        self._exposure_cache: dict[int, float] = {}  # by a gate's length

    def favours(
        self,
        protected: QuantumCircuit,
        stored_states: Mapping[str, ReducedState],
        overestimate: float,
        *,
        allow_swaps: bool,
    ) -> bool:
        """Return whether the protected circuit wins on average, and never loses noticeably.

        Args:
            protected: The circuit with some waits encoded.
            stored_states: The state in each of those waits, by the label of its barriers.
            overestimate: The factor by which multiplying the fidelities of single qubits is known
                to overstate the gain. The protected circuit must win by that much.
            allow_swaps: Whether the protected circuit may need routing.
        """
        log_gains = []
        for level in _OPTIMIZATION_LEVELS:
            try:
                bare_trial = self._bare_trial(level)
            except TranspilerError as error:
                # The user's own pass manager may still succeed where a preset one fails.
                warn(
                    f"The cost of layout and routing is not counted, as a trial failed: {error} "
                    "Run ProtectIdleQubits after scheduling instead."
                )
                return True
            try:
                protected_trial = self._trial(protected, stored_states, level)
            except TranspilerError:
                return False
            if protected_trial.has_swaps and not allow_swaps:
                return False

            log_gain = _log_gain(bare_trial, protected_trial) - math.log(overestimate)
            log_gains.append(log_gain)
            if log_gain < 0:
                # The bare circuit's true fidelity may exceed its estimate by that same factor.
                bare_fidelity = min(1.0, overestimate * math.exp(-bare_trial.circuit_cost))
                share_lost = -math.expm1(log_gain)
                if bare_fidelity * share_lost > _MAX_FIDELITY_LOSS:
                    return False
        return sum(log_gains) > 0

    def _bare_trial(self, level: int) -> _Trial:
        """Return the estimated errors of the unprotected circuit, cached by optimisation level."""
        if level not in self._bare_trials:
            self._bare_trials[level] = self._trial(
                self._bare_circuit, stored_states={}, level=level
            )
        return self._bare_trials[level]

    def _trial(
        self, circuit: QuantumCircuit, stored_states: Mapping[str, ReducedState], level: int
    ) -> _Trial:
        """Transpile a circuit at an optimisation level, and estimate the errors of the result.

        `stored_states` gives the state in each encoded wait, by the label of its barriers.
        """
        transpiled = self._transpile(circuit, level)
        boxed_instructions = schedule(transpiled, self._storage.calibration, _TICK, late=True)
        instructions = list(unboxed(boxed_instructions))  # each `BoxOp` is replaced by its body

        gate_fidelities = self._gate_fidelities(instructions)
        wait_fidelities = self._wait_fidelities(instructions, stored_states)
        return _Trial(
            circuit_cost=_cost(gate_fidelities + wait_fidelities),
            readout_cost=_cost(self._readout_fidelities(instructions)),
            has_swaps=_has_swaps(transpiled),
        )

    def _transpile(self, circuit: QuantumCircuit, level: int) -> QuantumCircuit:
        """Return a circuit as Qiskit's preset pass manager transpiles it, without scheduling."""
        supports_boxes = self._storage.calibration.works("box", qubits=())
        if not supports_boxes:
            # The device cannot run a `BoxOp`, so replace each by the instructions inside it.
            circuit = flatten(circuit, lambda operation: isinstance(operation, BoxOp))
        manager = generate_preset_pass_manager(level, target=self._target, seed_transpiler=level)
        manager.scheduling = None
        return manager.run(circuit)

    def _readout_fidelities(self, instructions: Sequence[TimedInstruction]) -> list[float]:
        """Return, for each measurement, the probability that it is read rightly."""
        calibration = self._storage.calibration
        fidelities = []
        for instruction in instructions:
            if is_measurement(instruction.operation):
                error = calibration.error(instruction.operation.name, instruction.qubits) or 0.0
                fidelities.append(1 - error)
        return fidelities

    def _gate_fidelities(self, instructions: Sequence[TimedInstruction]) -> list[float]:
        """Return the fidelity of each gate and reset.

        That of a gate is the device's figure, times the fidelity that each of its qubits keeps
        under the user's noise while the gate runs. That of a reset is the device's figure alone.
        """
        fidelities = []
        for instruction in instructions:
            operation = instruction.operation
            if instruction.is_passive or is_measurement(operation):
                continue  # delays, barriers and measurements are not gates
            fidelity = self._storage.errors.gate_fidelity(operation.name, instruction.qubits)
            if not is_reset(operation):
                fidelity_per_qubit = self._exposure_fidelity(ticks=instruction.length)
                fidelity *= fidelity_per_qubit ** len(instruction.qubits)
            fidelities.append(fidelity)
        return fidelities

    def _exposure_fidelity(self, ticks: int) -> float:
        """Return the fidelity of one qubit under the user's noise, during a gate of this length.

        Relaxation is left out, since it is part of the gate's own error.
        """
        if ticks not in self._exposure_cache:
            any_qubit = None  # without relaxation, all the device's qubits are alike
            channel = self._storage.bare_channel(any_qubit, ticks * _TICK, relaxation=False)
            self._exposure_cache[ticks] = MAXIMALLY_MIXED.fidelity(channel)
        return self._exposure_cache[ticks]

    def _wait_fidelities(
        self, instructions: Sequence[TimedInstruction], stored_states: Mapping[str, ReducedState]
    ) -> list[float]:
        """Return fidelities whose product is that of all a circuit's waits, bare and encoded.

        `stored_states` gives the state in each encoded wait, by the label of its barriers.
        """
        windows = idle_windows(instructions, qubits=busy_qubits(instructions))
        states = reduced_states(instructions, windows)  # the noiseless state in each window

        # Gather the windows that belong to the same encoded wait.
        encoded_waits: dict[_EncodedWait, list[Window]] = defaultdict(list)
        for window in windows:
            barrier = encoding_barrier(window)  # one that marks it as encoded, or None
            if barrier is not None and barrier.operation.label in stored_states:
                wait = _EncodedWait(label=barrier.operation.label, block=barrier.qubits)
                encoded_waits[wait].append(window)
                states.pop(window, None)

        fidelities = []
        for window, state in with_stretches(instructions, states, across_barriers=True).items():
            if pulses_of(window):
                channel = self._storage.window_channel(window.qubit, window, _TICK)
                fidelities.append(state.fidelity(channel))
            else:
                ticks = window.end - window.start
                fidelities.append(self._bare_wait_fidelity(state, window.qubit, ticks))

        crosstalk = Crosstalk(self._storage.errors, instructions, _TICK)
        for wait, block_windows in encoded_waits.items():
            state = stored_states[wait.label]
            fidelities += self._encoded_wait_fidelities(state, wait.block, block_windows, crosstalk)
        return fidelities

    def _encoded_wait_fidelities(
        self, state: ReducedState, block: Qubits, windows: list[Window], crosstalk: Crosstalk
    ) -> list[float]:
        """Return fidelities whose product is that of one encoded wait.

        Args:
            state: The state that is stored.
            block: The device's qubits that store it.
            windows: The idle window of each of those qubits.
            crosstalk: The ZZ with the circuit's other qubits.
        """
        # The code protects the state only while all the block's qubits are idle.
        start = max(window.start for window in windows)
        end = min(window.end for window in windows)
        encoded_ticks = end - start

        channel = self._storage.encoded_channel(block, self._encoding, encoded_ticks * _TICK)
        fidelities = [crosstalk.fidelity(block, start, end), state.fidelity(channel)]
        if crosstalk.may_reverse(block, start, end):
            fidelities.append(0.0)

        # For the rest of its window, each qubit is taken to be sensitive to every error.
        for window in windows:
            bare_ticks = window.end - window.start - encoded_ticks
            fidelities.append(self._bare_wait_fidelity(MAXIMALLY_MIXED, window.qubit, bare_ticks))
        return fidelities

    def _bare_wait_fidelity(self, state: ReducedState, qubit: int, ticks: int) -> float:
        """Return the fidelity of a state that waits on one qubit of the device, not encoded."""
        # Round the length, so that waits of almost equal length share one cached channel.
        seconds = float(f"{ticks * _TICK:.{_SIGNIFICANT_DIGITS}g}")
        return state.fidelity(self._storage.bare_channel(qubit, seconds))


def _log_gain(bare: _Trial, protected: _Trial) -> float:
    """Return ln(P_protected / P_bare), where P is the probability that a trial makes no error.

    Readout enters only if it is worse in the protected trial. If it is better there, the layout
    just happened to pick better qubits, and that must not make up for worse storage.
    """
    extra_readout_cost = max(0.0, protected.readout_cost - bare.readout_cost)
    return bare.circuit_cost - protected.circuit_cost - extra_readout_cost


def _cost(fidelities: list[float]) -> float:
    """Return −ln of the product of some fidelities."""
    return -sum(math.log(max(fidelity, _MIN_FIDELITY)) for fidelity in fidelities)


def _has_swaps(transpiled: QuantumCircuit) -> bool:
    """Return whether routing has left the qubits of a transpiled circuit permuted."""
    if transpiled.layout is None:
        return False
    permutation = transpiled.layout.routing_permutation()
    return permutation != sorted(permutation)
