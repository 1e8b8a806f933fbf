"""Sharing a device's spare qubits among the plans that protect idle windows.

A plan stores one waiting qubit in a code block, whose other qubits are its spares. A spare must be
in state 0 when the encoder starts, or the stored state counts as lost. It may serve several plans
in turn, since a decoder returns it to state 0 unless there was an error. It is reset in between if
there is time, and if that makes state 0 likelier. Times are in the device's ticks.

A plan's `window` is the time in which its qubit is idle, and its `timing` holds the ticks at which
its encoder and decoder start and end. Its `gain` holds the fidelity of its waiting qubit with and
without encoding. `bare_channel` is the noise on a qubit that waits without encoding.
"""

import math
from bisect import bisect_left, insort
from collections import defaultdict
from collections.abc import Collection, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from qiskit.circuit import Reset

from qiskit_dfs.scheduling import TimedInstruction, Window
from qiskit_dfs.transpiler.idle.gains import MIN_GAIN
from qiskit_dfs.transpiler.idle.reduced_states import ZERO
from qiskit_dfs.transpiler.idle.storage import Storage
from qiskit_dfs.transpiler.idle.window_plans import WindowPlan, latest_start


class _FreeSpare(NamedTuple):
    """A spare that is free from the tick `since`, with its chance of being in state 0 then."""

    since: int = 0
    chance_of_zero: float = 1.0


class _Preparation(NamedTuple):
    """A spare's chance of being in state 0 when a plan starts, and the reset for that, if any."""

    chance_of_zero: float
    reset: TimedInstruction | None = None


class PreparedPlans(NamedTuple):
    """Plans whose gains count the errors in preparing their spares, and the resets of those."""

    plans: list[WindowPlan]
    resets: list[TimedInstruction]


class SpareBookings:
    """The plans that have been accepted, and the qubits that each of them occupies.

    Args:
        storage: The noise and the device.
    """

    def __init__(self, storage: Storage) -> None:
        self._storage = storage
        self._calibration = storage.calibration
        self._tick = storage.calibration.tick  # the seconds in one tick
        self._zz_neighbours = storage.errors.zz_neighbours
        # The gains of these plans are for spares that start in state 0.
        self._plan_for: dict[Window, WindowPlan] = {}
        # Each of them is also listed under each of its spares, in order of time.
        self._plans_on: dict[int, list[WindowPlan]] = defaultdict(list)
        self._return_chances: dict[WindowPlan, float] = {}

    def book_best(self, candidates: list[WindowPlan]) -> None:
        """Accept plans in order of falling gain, if they still gain beside those before them."""
        for candidate in sorted(candidates, key=_fidelity_increase, reverse=True):
            if candidate.window in self._plan_for or not self._has_free_spares(candidate):
                continue
            plan = _reduced_by(candidate, self._crosstalk_fidelity(candidate))
            fidelity = math.prod(self._sharing_fidelity(plan, spare) for spare in plan.spares)
            if _gains(_reduced_by(plan, fidelity)):
                self._plan_for[plan.window] = plan
                for spare in plan.spares:
                    insort(self._plans_on[spare], plan, key=_encoder_start)

    def prepared(self, windows: Collection[Window] | None = None) -> PreparedPlans:
        """Return the accepted plans for some windows, or for all, with their spares prepared.

        This follows each spare through its uses, in which its errors add up until it is reset. A
        plan that then gains nothing is left out.
        """
        free_spares: dict[int, _FreeSpare] = defaultdict(_FreeSpare)
        plans = []
        resets = []
        for plan in sorted(self._plan_for.values(), key=_encoder_start):
            if windows is not None and plan.window not in windows:
                continue
            preparations = [self._prepare(plan, spare, free_spares[spare]) for spare in plan.spares]
            chance_of_zeros = math.prod(each.chance_of_zero for each in preparations)
            prepared_plan = _reduced_by(plan, chance_of_zeros)
            if not _gains(prepared_plan):
                continue
            plans.append(prepared_plan)
            resets += [each.reset for each in preparations if each.reset is not None]
            for spare in plan.spares:
                free_spares[spare] = self._after(plan, chance_of_zeros)
        return PreparedPlans(plans, resets)

    def _has_free_spares(self, plan: WindowPlan) -> bool:
        """Return whether no accepted plan uses any of a plan's spares while it runs."""
        return not any(any(self._plans_during(plan, spare)) for spare in plan.spares)

    def _crosstalk_fidelity(self, plan: WindowPlan) -> float:
        """Return a lower bound on the fidelity that a plan's spares keep under ZZ.

        It counts ZZ with the spares of each accepted plan, for as long as both plans are running.
        """
        seconds_in_use: dict[int, float] = defaultdict(float)
        neighbours = {other for spare in plan.spares for other in self._zz_neighbours[spare]}
        for neighbour in neighbours:
            for other in self._plans_during(plan, neighbour):
                overlap_start = max(plan.timing.encoder_start, other.timing.encoder_start)
                overlap_end = min(plan.timing.decoder_end, other.timing.decoder_end)
                seconds_in_use[neighbour] += (overlap_end - overlap_start) * self._tick
        return self._storage.errors.crosstalk_fidelity(plan.spares, seconds_in_use)

    def _plans_during(self, plan: WindowPlan, spare: int) -> Iterator[WindowPlan]:
        """Yield the accepted plans that use a spare while `plan` runs, the latest first."""
        others = self._plans_on[spare]
        num_started = bisect_left(others, plan.timing.decoder_end, key=_encoder_start)
        for index in reversed(range(num_started)):
            if others[index].timing.decoder_end <= plan.timing.encoder_start:
                return
            yield others[index]

    def _sharing_fidelity(self, plan: WindowPlan, spare: int) -> float:
        """Estimate the fidelity that is left if a new plan is fitted between a spare's other uses.

        It is the chance that the spare starts the plan in state 0, times the factor by which the
        plan lowers that chance for the next use. Errors from before the last use are left out.
        """
        others = self._plans_on[spare]
        num_earlier = bisect_left(others, _encoder_start(plan), key=_encoder_start)
        before = self._after(others[num_earlier - 1], 1.0) if num_earlier else _FreeSpare()
        own_chance = self._prepare(plan, spare, before).chance_of_zero
        if num_earlier == len(others):
            return own_chance

        next_plan = others[num_earlier]
        old_chance = self._prepare(next_plan, spare, before).chance_of_zero
        new_chance = self._prepare(next_plan, spare, self._after(plan, own_chance)).chance_of_zero
        if new_chance >= old_chance:
            return own_chance
        return own_chance * new_chance / old_chance

    def _after(self, plan: WindowPlan, chance_of_zeros: float) -> _FreeSpare:
        """Return each spare as a plan leaves it, if all started in state 0 with this chance."""
        if plan not in self._return_chances:
            gain = plan.gain
            seconds = plan.timing.encoded_ticks * self._tick
            chance = self._storage.spares_return(gain.block, gain.encoding, seconds)
            # Errors that are taken to spoil the state lower the trace of the plan's channel.
            trace = np.einsum("aacc", gain.channel).real / 2
            self._return_chances[plan] = float(chance * trace)
        return _FreeSpare(plan.timing.decoder_end, chance_of_zeros * self._return_chances[plan])

    def _prepare(self, plan: WindowPlan, spare: int, free: _FreeSpare) -> _Preparation:
        """Return the better way to get a spare ready for a plan: to leave it alone, or reset it."""
        idle_seconds = (plan.timing.encoder_start - free.since) * self._tick
        idle_channel = self._storage.bare_channel(spare, idle_seconds)
        chance_if_left_alone = free.chance_of_zero * ZERO.fidelity(idle_channel)  # `ZERO` is |0⟩

        reset = self._reset_before(plan, spare)
        if reset is not None and reset.start >= free.since:
            chance_if_reset = self._storage.errors.gate_fidelity("reset", (spare,))
            if chance_if_reset > chance_if_left_alone:
                return _Preparation(chance_if_reset, reset)
        return _Preparation(chance_if_left_alone)

    def _reset_before(self, plan: WindowPlan, spare: int) -> TimedInstruction | None:
        """Return the reset of a spare that ends just before a plan's encoder starts.

        Return None if the device gives no duration for a reset of that qubit.
        """
        seconds = self._calibration.duration("reset", (spare,))
        if seconds is None:
            return None
        ticks = round(seconds / self._tick)
        grid = self._calibration.alignment  # an instruction may start only at its multiples
        start = latest_start(deadline=plan.timing.encoder_start, length=ticks, alignment=grid)
        return TimedInstruction(Reset(), qubits=(spare,), start=start, end=start + ticks)


def _reduced_by(plan: WindowPlan, fidelity: float) -> WindowPlan:
    """Return a plan whose encoded state also has to survive an error, with this chance."""
    return replace(plan, gain=plan.gain.reduced_by(fidelity))


def _gains(plan: WindowPlan) -> bool:
    """Return whether a plan raises the fidelity by more than rounding could."""
    return _fidelity_increase(plan) > MIN_GAIN


def _fidelity_increase(plan: WindowPlan) -> float:
    """Return by how much a plan raises the fidelity of its waiting qubit."""
    return plan.gain.encoded_fidelity - plan.gain.bare_fidelity


def _encoder_start(plan: WindowPlan) -> int:
    """Return the tick at which a plan's encoder starts, by which plans are put in order of time."""
    return plan.timing.encoder_start
