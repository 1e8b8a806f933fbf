"""Sharing a device's spare qubits among the plans that protect idle windows.

A plan stores one waiting qubit in a code block, whose other qubits are its spares. A spare must be
in state 0 when the encoder starts, and may serve several plans in turn, with a reset in between.
Times are in ticks of the device's ``dt``.

A plan's `window` is the time in which its qubit is idle, and its `timing` holds the ticks at which
its encoder and decoder start and end. Its `gain` holds the fidelity of its waiting qubit with and
without encoding. `bare_channel` is the noise on a qubit that waits without encoding.
"""

import math
from bisect import bisect_left, insort
from collections import defaultdict
from collections.abc import Collection, Iterator
from dataclasses import replace

from qiskit.circuit import Reset

from qiskit_dfs.scheduling import TimedInstruction, Window
from qiskit_dfs.transpiler.idle.gains import MIN_GAIN
from qiskit_dfs.transpiler.idle.reduced_states import ZERO
from qiskit_dfs.transpiler.idle.storage import Storage
from qiskit_dfs.transpiler.idle.window_plans import WindowPlan, latest_start


class SpareBookings:
    """The plans that have been accepted, and the qubits that each of them occupies.

    Args:
        storage: The noise and the device.
    """

    def __init__(self, storage: Storage) -> None:
        self._storage = storage
        self._calibration = storage.calibration
        self._dt = storage.calibration.tick  # the seconds in one tick
        self._plan_for: dict[Window, WindowPlan] = {}
        # Each accepted plan is also listed under each of its spares, in order of time.
        self._plans_on: dict[int, list[WindowPlan]] = defaultdict(list)
        self._zz_neighbours = storage.errors.zz_neighbours

    def plans(self) -> list[WindowPlan]:
        """Return the accepted plans."""
        return list(self._plan_for.values())

    def book_best(self, candidates: list[WindowPlan]) -> None:
        """Accept plans in order of falling gain, if they still gain beside those before them."""
        for candidate in sorted(candidates, key=_fidelity_increase, reverse=True):
            if candidate.window in self._plan_for:
                continue
            plan = self._beside_others(candidate)
            # `MIN_GAIN` is a tiny margin, so that rounding alone cannot count as a gain.
            if _fidelity_increase(plan) > MIN_GAIN:
                self._plan_for[plan.window] = plan
                for spare in plan.spares:
                    insort(self._plans_on[spare], plan, key=_encoder_start)

    def keep_only(self, windows: Collection[Window]) -> None:
        """Cancel every plan that is not for one of these windows."""
        self._plan_for = {plan.window: plan for plan in self.plans() if plan.window in windows}
        for spare, plans in self._plans_on.items():
            self._plans_on[spare] = [plan for plan in plans if plan.window in windows]

    def resets(self) -> list[TimedInstruction]:
        """Return the resets that put the spares into state 0 for the accepted plans."""
        resets = []
        for spare, plans in self._plans_on.items():
            for plan in plans:
                was_used = plan is not plans[0]
                if was_used or self._first_reset_helps(plan, spare):
                    reset = self._reset_before(plan, spare)
                    if reset is not None:
                        resets.append(reset)
        return resets

    def _beside_others(self, plan: WindowPlan) -> WindowPlan:
        """Return a plan with the gain that is left to it, given the plans accepted so far.

        This counts two errors that the plan's own `gain` leaves out: its spares may not start in
        state 0, and they have ZZ with the spares of the accepted plans.
        """
        spare_fidelities = [self._spare_fidelity(plan, spare) for spare in plan.spares]
        fidelity = math.prod(spare_fidelities) * self._crosstalk_fidelity(plan)
        return replace(plan, gain=plan.gain.reduced_by(fidelity))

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
                seconds_in_use[neighbour] += (overlap_end - overlap_start) * self._dt
        return self._storage.errors.crosstalk_fidelity(plan.spares, seconds_in_use)

    def _plans_during(self, plan: WindowPlan, spare: int) -> Iterator[WindowPlan]:
        """Yield the accepted plans that use a spare while `plan` runs, the latest first."""
        others = self._plans_on[spare]
        num_started = bisect_left(others, plan.timing.decoder_end, key=_encoder_start)
        for index in reversed(range(num_started)):
            if others[index].timing.decoder_end <= plan.timing.encoder_start:
                return
            yield others[index]

    def _spare_fidelity(self, plan: WindowPlan, spare: int) -> float:
        """Return the chance of no error in the preparations of a spare that a new plan adds.

        It is 0 if the plan and an accepted one leave no time to reset the spare between them.
        """
        other_plans = self._plans_on[spare]
        if not other_plans:
            # Before its only use, the spare is reset or left alone, whichever is better.
            return max(self._reset_fidelity(plan, spare), self._untouched_fidelity(plan, spare))

        # Only the uses just before and just after the new one can be too close to it.
        num_earlier = bisect_left(other_plans, _encoder_start(plan), key=_encoder_start)
        for other in other_plans[max(0, num_earlier - 1) : num_earlier + 1]:
            earlier, later = sorted([plan, other], key=_encoder_start)
            if not self._reset_fits(later, spare, not_before=earlier.timing.decoder_end):
                return 0.0

        # One more use of the spare costs one more reset.
        reset_fidelity = self._storage.errors.gate_fidelity("reset", (spare,))
        if num_earlier > 0:
            return reset_fidelity
        # The plan is now the spare's first use, so it also bears the cost of the first preparation.
        first_preparation_fidelity = max(reset_fidelity, self._untouched_fidelity(plan, spare))
        return reset_fidelity * first_preparation_fidelity

    def _first_reset_helps(self, plan: WindowPlan, spare: int) -> bool:
        """Return whether a spare that is unused so far is likelier in state 0 after a reset."""
        return self._reset_fidelity(plan, spare) > self._untouched_fidelity(plan, spare)

    def _untouched_fidelity(self, plan: WindowPlan, spare: int) -> float:
        """Return the probability that an unused spare is still in state 0 when a plan starts."""
        seconds = plan.timing.encoder_start * self._dt
        channel_since_start = self._storage.bare_channel(spare, seconds)
        return ZERO.fidelity(channel_since_start)  # `ZERO` is the state |0⟩

    def _reset_fidelity(self, plan: WindowPlan, spare: int) -> float:
        """Return the fidelity of a spare's reset before a plan, or 0 if there is no time for it."""
        if not self._reset_fits(plan, spare, not_before=0):
            return 0.0
        return self._storage.errors.gate_fidelity("reset", (spare,))

    def _reset_fits(self, plan: WindowPlan, spare: int, *, not_before: int) -> bool:
        """Return whether a spare can be reset between the tick `not_before` and a plan's start."""
        reset = self._reset_before(plan, spare)
        return reset is not None and reset.start >= not_before

    def _reset_before(self, plan: WindowPlan, spare: int) -> TimedInstruction | None:
        """Return the reset of a spare that ends just before a plan's encoder starts.

        Return None if the device gives no duration for a reset of that qubit.
        """
        seconds = self._calibration.duration("reset", (spare,))
        if seconds is None:
            return None
        ticks = round(seconds / self._dt)
        grid = self._calibration.alignment  # an instruction may start only at its multiples
        start = latest_start(deadline=plan.timing.encoder_start, length=ticks, alignment=grid)
        return TimedInstruction(Reset(), qubits=(spare,), start=start, end=start + ticks)


def _fidelity_increase(plan: WindowPlan) -> float:
    """Return by how much a plan raises the fidelity of its waiting qubit."""
    return plan.gain.encoded_fidelity - plan.gain.bare_fidelity


def _encoder_start(plan: WindowPlan) -> int:
    """Return the tick at which a plan's encoder starts, by which plans are put in order of time."""
    return plan.timing.encoder_start
