"""Whether protection that was chosen before layout still pays after layout and routing."""

import math
from collections import defaultdict
from collections.abc import Mapping
from functools import cache
from typing import NamedTuple

from qiskit import QuantumCircuit
from qiskit.circuit import BoxOp
from qiskit.quantum_info import Operator
from qiskit.transpiler import Target, TranspilerError, generate_preset_pass_manager

from qiskit_dfs.exceptions import warn
from qiskit_dfs.instructions import flatten, is_measurement, is_reset
from qiskit_dfs.scheduling import Window, busy_qubits, idle_windows, schedule, unboxed
from qiskit_dfs.transpiler.idle.reduced_states import ReducedState, reduced_states
from qiskit_dfs.transpiler.idle.storage import Storage
from qiskit_dfs.transpiler.idle.windows import encoding_barrier

_LEVELS = range(4)
_NOTICEABLE = 0.005  # a forecast loss of fidelity; the forecast overstates the cost of gates
_TICK = 1e-9  # seconds; a trial's target need not have a dt
_DIGITS = 3  # of a bare wait's length; fewer distinct lengths need fewer channels
_LEAST_CHANCE = 1e-300  # keeps the logarithm of a broken gate finite


class _Loss(NamedTuple):
    """Minus the logarithm of a circuit's chance to succeed, in two parts, and if it has swaps."""

    running: float
    readout: float
    routed: bool


class Forecast:
    """Trial transpilations of one circuit, at each optimisation level.

    Args:
        circuit: The circuit as it was given.
        encoder: The encoder's unitary.
        storage: The noise and the device's errors.
        target: The device, for Qiskit's transpiler.
    """

    def __init__(
        self, circuit: QuantumCircuit, encoder: Operator, storage: Storage, target: Target
    ) -> None:
        self._circuit, self._encoder, self._storage, self._target = (
            circuit,
            encoder,
            storage,
            target,
        )
        self._bare: dict[int, _Loss] = {}

    def favours(
        self,
        protected: QuantumCircuit,
        held: Mapping[str, ReducedState],
        excess: float,
        *,
        swaps: bool,
    ) -> bool:
        """Return whether the protected circuit wins on average, and never loses noticeably.

        Args:
            protected: The circuit with some waits encoded.
            held: What each of those waits holds, by the label of its barriers.
            excess: The factor by which it must win.
            swaps: Whether it may need routing.
        """
        gains = []
        for level in _LEVELS:
            try:
                if level not in self._bare:
                    self._bare[level] = self._try(self._circuit, {}, level)
                before, after = self._bare[level], self._try(protected, held, level)
            except TranspilerError as error:
                if level in self._bare:
                    return False
                warn(  # the caller's own pipeline may know more than a preset one
                    f"The cost of layout and routing is not counted, as a trial failed: {error} "
                    "Run ProtectIdleQubits after scheduling instead."
                )
                return True
            # Better readout is the luck of one layout, and must not pay for worse storage.
            readout = max(0.0, after.readout - before.readout)
            gains.append(before.running - after.running - readout - math.log(excess))
            at_risk = min(1.0, excess * math.exp(-before.running))
            loss = -at_risk * math.expm1(min(0.0, gains[-1]))
            if loss > _NOTICEABLE or (after.routed and not swaps):
                return False
        return sum(gains) > 0

    def _try(self, circuit: QuantumCircuit, held: Mapping[str, ReducedState], level: int) -> _Loss:
        if not self._storage.errors.calibration.works("box", ()):  # so they must go before a run
            circuit = flatten(circuit, lambda operation: isinstance(operation, BoxOp))
        manager = generate_preset_pass_manager(level, target=self._target, seed_transpiler=level)
        manager.scheduling = None
        return _loss(manager.run(circuit), held, self._encoder, self._storage)


def _loss(
    circuit: QuantumCircuit, held: Mapping[str, ReducedState], encoder: Operator, storage: Storage
) -> _Loss:
    errors, calibration = storage.errors, storage.errors.calibration
    steps = list(unboxed(schedule(circuit, calibration, _TICK, late=True)))
    busy = busy_qubits(steps)
    windows = idle_windows(steps, busy)
    states = reduced_states(steps, windows)

    @cache
    def during_gate(ticks: int) -> float:  # relaxation is part of a gate's own error
        return ReducedState().fidelity(storage.bare(None, ticks * _TICK, relaxing=False))

    def waiting(state: ReducedState, qubit: int, ticks: int) -> float:
        return state.fidelity(storage.bare(qubit, float(f"{ticks * _TICK:.{_DIGITS}g}")))

    running, readout = [], []
    for step in steps:
        name, qubits = step.operation.name, step.qubits
        if is_measurement(step.operation):
            readout.append(1 - (calibration.error(name, qubits) or 0.0))
        elif not step.is_passive:
            exposure = 1.0 if is_reset(step.operation) else during_gate(step.end - step.start)
            running.append(errors.survival(name, qubits) * exposure ** len(qubits))

    blocks: dict[tuple[str, tuple[int, ...]], list[Window]] = defaultdict(list)
    for window in windows:
        if (barrier := encoding_barrier(window)) and barrier.operation.label in held:
            blocks[barrier.operation.label, barrier.qubits].append(window)
        elif window in states:
            running.append(waiting(states[window], window.qubit, window.end - window.start))
    for (label, block), parts in blocks.items():
        start, end = max(part.start for part in parts), min(part.end for part in parts)
        shared, in_use = end - start, {q: (end - max(start, busy[q])) * _TICK for q in busy}
        running.append(errors.crosstalk_survival(block, in_use))
        running.append(held[label].fidelity(storage.encoded(block, encoder, shared * _TICK)))
        running += [
            waiting(ReducedState(), part.qubit, part.end - part.start - shared) for part in parts
        ]
    moves = [] if circuit.layout is None else circuit.layout.routing_permutation()
    return _Loss(_minus_log(running), _minus_log(readout), moves != sorted(moves))


def _minus_log(chances: list[float]) -> float:
    return -sum(math.log(max(chance, _LEAST_CHANCE)) for chance in chances)
