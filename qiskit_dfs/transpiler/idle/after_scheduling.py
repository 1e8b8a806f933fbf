"""Protecting the idle windows of a scheduled circuit, without moving any of its instructions."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Reset
from qiskit.transpiler import Target

from qiskit_dfs.transpiler.idle.blocks import Block, Blocks, Sequenced
from qiskit_dfs.transpiler.idle.entangled import Benefit, Company
from qiskit_dfs.transpiler.idle.schedule import (
    CLOSING,
    OPENING,
    Step,
    Window,
    idle_windows,
)
from qiskit_dfs.transpiler.idle.stakes import ZERO, Stake, stakes_at
from qiskit_dfs.transpiler.idle.storage import LEAST_GAIN, Storage


@dataclass(frozen=True, eq=False)
class _Plan:
    """One window's protection: the encoder begins at `start`, and the decoder at `release`."""

    window: Window
    block: Block
    start: int
    release: int
    undo: Sequenced
    undo_start: int
    bare: float
    encoded: float
    process: np.ndarray

    @property
    def end(self) -> int:
        return self.release + self.block.decoder.length


class WindowProtector:
    """Fits encoders and decoders into idle windows, on a device's free qubits.

    Args:
        target: The device, which has a ``dt``.
        storage: The code, the noise and the device's calibration.
    """

    def __init__(self, target: Target, storage: Storage) -> None:
        self._storage = storage
        self._dt, self._grid = target.dt, target.pulse_alignment
        self._blocks = Blocks(target, storage)

    def additions(
        self, circuit: QuantumCircuit, steps: list[Step], free: Collection[int]
    ) -> tuple[list[tuple[int, Step]], float]:
        """Return the ranked steps that encode the worthwhile windows, and their global phase."""
        windows = [window for window in idle_windows(steps) if not window.fence]
        stakes = stakes_at(circuit, [window.point for window in windows])
        plans = [
            plan
            for window in windows
            if (stake := stakes.get(window.point)) and not stake.is_zero
            for block in self._blocks.around(window.qubit, free)
            if (plan := self._plan(window, stake, block))
        ]
        booked = self._chosen(plans)
        benefits = {
            plan.window: Benefit(plan.encoded / max(plan.bare, LEAST_GAIN), plan.process)
            for plan in _distinct(booked)
        }
        if benefits:
            starts = [step.start for step in steps]
            company = Company(
                circuit, starts, windows, stakes, self._storage, tick=self._dt, placed=True
            )
            kept = company.prune(benefits)[0]
            booked = {q: [p for p in each if p.window in kept] for q, each in booked.items()}
        parts = [(p.block.encoder, p.block.decoder, p.undo) for p in _distinct(booked)]
        return list(self._added(booked)), sum(part.phase for each in parts for part in each)

    def _plan(self, window: Window, stake: Stake, block: Block) -> _Plan | None:
        """Return the plan that keeps the state in this block for as long as it can, if it gains."""
        storage, grid = self._storage, self._grid
        barriers = [barrier.start for barrier in window.barriers]
        # The rotation depends on the time that is left, so the longest one gets its room first.
        room = self._longest_undo(block)
        start = _first_clear(window.start, block.encoder.length, barriers, grid)
        undo_start = _last_clear(window.end, room, barriers, grid) if room else window.end
        release = _last_clear(undo_start, block.decoder.length, barriers, grid)
        held = release - start - block.encoder.length
        if held <= 0:
            return None
        undo = block.native(storage.undo(held * self._dt)) if room else Sequenced([], 0.0, 1.0)
        if undo.length > room:
            return None
        bare = stake.fidelity(storage.bare(window.qubit, (window.end - window.start) * self._dt))
        process = storage.encoded(block.qubits, block.unitary, held * self._dt)
        encoded = stake.fidelity(process)
        encoded *= block.encoder.survival * block.decoder.survival * undo.survival
        # Outside the code, and halfway into it, a qubit is taken to be as exposed as any.
        exposed = dict.fromkeys(block.qubits, block.encoder.length + block.decoder.length)
        exposed[window.qubit] = window.end - window.start - held
        for qubit, ticks in exposed.items():
            encoded *= Stake().fidelity(storage.bare(qubit, ticks * self._dt))
        if encoded - bare <= LEAST_GAIN:
            return None
        return _Plan(window, block, start, release, undo, undo_start, bare, encoded, process)

    def _longest_undo(self, block: Block) -> int:
        if self._storage.code.logical_hamiltonian is None:
            return 0
        generic = QuantumCircuit(1)
        generic.u(1, 1, 1, 0)
        return max(1, block.native(generic).length)

    def _chosen(self, plans: list[_Plan]) -> dict[int, list[_Plan]]:
        """Take the best plans first, and return them by each qubit of their blocks."""
        booked: dict[int, list[_Plan]] = defaultdict(list)
        for plan in sorted(plans, key=lambda plan: plan.bare - plan.encoded):
            qubit, *spares = plan.block.qubits
            if any(other.window is plan.window for other in booked[qubit]):
                continue
            clean = math.prod(self._clean_chance(plan, spare, booked[spare]) for spare in spares)
            if plan.encoded * clean - plan.bare > LEAST_GAIN:
                for member in plan.block.qubits:
                    booked[member].append(plan)
        return booked

    def _clean_chance(self, plan: _Plan, spare: int, others: Sequence[_Plan]) -> float:
        """Return the chance that a spare is in state 0 whenever it is needed, if it also serves."""
        reset, waited = self._reset_survival(plan, spare, 0), self._still_zero(plan, spare)
        if not others:
            return max(reset, waited)
        for other in others:
            first, second = sorted((plan, other), key=lambda each: each.start)
            if not (reset := self._reset_survival(second, spare, first.end)):
                return 0.0
        return reset * (1.0 if any(o.start < plan.start for o in others) else max(reset, waited))

    def _still_zero(self, plan: _Plan, spare: int) -> float:
        return ZERO.fidelity(self._storage.bare(spare, plan.start * self._dt))

    def _reset_survival(self, plan: _Plan, spare: int, earliest: int) -> float:
        reset = self._reset(plan, spare)
        fits = reset is not None and reset.start >= earliest
        return self._storage.calibration.survival("reset", (spare,)) if fits else 0.0

    def _reset(self, plan: _Plan, spare: int) -> Step | None:
        """Return the reset that ends just before the plan's encoder, if the device has one."""
        if (seconds := self._storage.calibration.seconds(Reset(), (spare,))) is None:
            return None
        length = round(seconds / self._dt)
        start = _last_clear(plan.start, length, [], self._storage.calibration.grid)
        return Step(Reset(), (spare,), (), start, start + length)

    def _added(self, booked: dict[int, list[_Plan]]) -> Iterator[tuple[int, Step]]:
        """Yield the steps of all plans, each with its rank among the steps of its tick."""
        for qubit, plans in booked.items():
            for turn, plan in enumerate(sorted(plans, key=lambda plan: plan.start)):
                if qubit == plan.window.qubit:
                    continue
                is_better = self._reset_survival(plan, qubit, 0) > self._still_zero(plan, qubit)
                if (turn or is_better) and (reset := self._reset(plan, qubit)):
                    yield OPENING, reset
        for plan in _distinct(booked):
            block = plan.block
            opening = [
                *block.encoder.at(plan.start),
                block.fence(plan.start + block.encoder.length),
            ]
            closing = [block.fence(plan.release), *block.decoder.at(plan.release)]
            yield from ((OPENING, step) for step in opening)
            yield from ((CLOSING, step) for step in closing + plan.undo.at(plan.undo_start))


def _distinct(booked: dict[int, list[_Plan]]) -> list[_Plan]:
    return list(dict.fromkeys(plan for plans in booked.values() for plan in plans))


def _first_clear(earliest: int, length: int, barriers: Sequence[int], grid: int) -> int:
    """Return the first start on the grid from which gates of this length cross no barrier."""
    start = -(-earliest // grid) * grid
    for tick in sorted(barriers):
        if start < tick < start + length:
            start = -(-tick // grid) * grid
    return start


def _last_clear(latest_end: int, length: int, barriers: Sequence[int], grid: int) -> int:
    """Return the last start on the grid from which they end in time, and cross no barrier."""
    start = (latest_end - length) // grid * grid
    for tick in sorted(barriers, reverse=True):
        if start < tick < start + length:
            start = (tick - length) // grid * grid
    return start
