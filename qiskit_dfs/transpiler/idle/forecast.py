"""Whether protection that was chosen before layout still pays after layout and routing."""

import math
from collections import defaultdict
from collections.abc import Mapping
from functools import cache
from typing import NamedTuple

from qiskit import QuantumCircuit
from qiskit.quantum_info import Operator
from qiskit.transpiler import TranspilerError, generate_preset_pass_manager

from qiskit_dfs.exceptions import warn
from qiskit_dfs.transpiler.idle.schedule import Window, idle_windows, timed
from qiskit_dfs.transpiler.idle.stakes import PASSIVE, Stake, stakes_at
from qiskit_dfs.transpiler.idle.storage import Storage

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
        storage: The noise and the device.
    """

    def __init__(self, circuit: QuantumCircuit, encoder: Operator, storage: Storage) -> None:
        self._circuit, self._encoder, self._storage = circuit, encoder, storage
        self._bare: dict[int, _Loss] = {}

    def favours(
        self, protected: QuantumCircuit, held: Mapping[str, Stake], excess: float, *, swaps: bool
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

    def _try(self, circuit: QuantumCircuit, held: Mapping[str, Stake], level: int) -> _Loss:
        target = self._storage.calibration.target
        manager = generate_preset_pass_manager(level, target=target, seed_transpiler=level)
        manager.scheduling = None
        return _loss(manager.run(circuit), held, self._encoder, self._storage)


def _loss(
    circuit: QuantumCircuit, held: Mapping[str, Stake], encoder: Operator, storage: Storage
) -> _Loss:
    calibration = storage.calibration
    steps = timed(circuit, calibration, _TICK)
    windows = idle_windows(steps)
    stakes = stakes_at(circuit, [window.point for window in windows])

    @cache
    def during_gate(ticks: int) -> float:  # relaxation is part of a gate's own error
        return Stake().fidelity(storage.bare(None, ticks * _TICK, relaxing=False))

    def waiting(stake: Stake, qubit: int, ticks: int) -> float:
        return stake.fidelity(storage.bare(qubit, float(f"{ticks * _TICK:.{_DIGITS}g}")))

    running, readout = [], []
    for operation, qubits, _, start, end in steps:
        if operation.name == "measure":
            readout.append(calibration.survival("measure", qubits))
        elif operation.name not in PASSIVE:
            exposure = 1.0 if operation.name == "reset" else during_gate(end - start)
            running.append(calibration.survival(operation.name, qubits) * exposure ** len(qubits))

    blocks: dict[tuple[str, tuple[int, ...]], list[Window]] = defaultdict(list)
    for window in windows:
        if (fence := window.fence) and fence.operation.label in held:
            blocks[fence.operation.label, fence.qubits].append(window)
        elif window.point in stakes:
            running.append(waiting(stakes[window.point], window.qubit, window.end - window.start))
    for (label, block), parts in blocks.items():
        shared = min(part.end for part in parts) - max(part.start for part in parts)
        running.append(held[label].fidelity(storage.encoded(block, encoder, shared * _TICK)))
        running += [waiting(Stake(), part.qubit, part.end - part.start - shared) for part in parts]
    moves = [] if circuit.layout is None else circuit.layout.routing_permutation()
    return _Loss(_minus_log(running), _minus_log(readout), moves != sorted(moves))


def _minus_log(chances: list[float]) -> float:
    return -sum(math.log(max(chance, _LEAST_CHANCE)) for chance in chances)
