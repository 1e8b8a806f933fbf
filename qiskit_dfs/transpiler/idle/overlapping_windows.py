"""Entangled qubits that wait at the same time, whose fidelities do not simply multiply.

A window is a time in which one qubit is idle. The qubit is bare if it is not encoded then.

Protecting one qubit of a GHZ state is useless while the others lose its phase, and |01⟩ + |10⟩ is
safe from shared dephasing only while both qubits stay bare. Under Gaussian phases of covariance Σ,
a state in which the bit string x has the population p_x keeps the fidelity

    F = Σ_xy p_x p_y exp(−(x − y)ᵀ Σ (x − y) / 2).

Only fast noise counts here. A decoupling pulse reverses the sign with which a qubit gathers it.
"""

import math
from bisect import bisect_left, bisect_right, insort
from collections import deque
from collections.abc import Collection, Mapping, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from qiskit_dfs.scheduling import TimedInstruction, Window
from qiskit_dfs.transpiler.idle.channels import phase_variance
from qiskit_dfs.transpiler.idle.gains import Gain, Selection
from qiskit_dfs.transpiler.idle.ideal_state import IdealState, qubits_in
from qiskit_dfs.transpiler.idle.pulses import pulse_gates, pulses_of
from qiskit_dfs.transpiler.idle.storage import Storage

# A wide superposition is cut down to this many of its likeliest bit strings. The cost grows as the
# square of the number, and a lower one represents the state less well.
_MAX_BIT_STRINGS = 256


class _Group(NamedTuple):
    """Idle windows that are open at one time, on qubits that have interacted.

    Attributes:
        windows: One window for each qubit.
        populations: The probability of each bit string, whose bit i is the qubit of window i.
    """

    windows: list[Window]
    populations: np.ndarray


class OverlappingWindows:
    """The idle windows of a circuit, in groups that overlap in time and may be entangled.

    Args:
        instructions: The circuit, with its boxes opened.
        windows: The windows in which a qubit has a phase to lose.
        storage: The noise.
        tick: The length of a tick, in seconds.
        is_laid_out: Whether the circuit's qubits are those of the device, and not typical ones.
    """

    def __init__(
        self,
        instructions: Sequence[TimedInstruction],
        windows: Sequence[Window],
        storage: Storage,
        *,
        tick: float,
        is_laid_out: bool,
    ) -> None:
        self._instructions = instructions
        self._windows = windows
        self._storage = storage
        self._tick = tick
        self._is_laid_out = is_laid_out

    def select(self, gains: Mapping[Window, Gain]) -> Selection:
        """Return which of the windows that gain separately are still worth encoding together."""
        selected = set(gains)
        overestimate = 1.0
        for group in _interacting_groups(self._instructions, self._windows, gains):
            candidates = [window for window in group.windows if window in gains]
            if not candidates:
                continue
            joint_gain = _JointGain(group, self._phase_covariance(group.windows), gains)
            best = _best_subset(candidates, joint_gain)
            selected.difference_update(candidates)
            selected.update(best)

            separate_gain = math.prod(gains[window].factor for window in best)
            overestimate *= max(1.0, separate_gain / joint_gain(best))
        return Selection(selected, overestimate)

    def _phase_covariance(self, windows: list[Window]) -> np.ndarray:
        """Return the covariance matrix of the phases that bare qubits gather in these windows.

        It has a row and a column for each window. The windows must all overlap in time.
        """
        longest = max(window.end - window.start for window in windows)
        noise = self._storage.phase_noise(longest * self._tick)
        covariance = np.zeros((len(windows), len(windows)))
        for i, window in enumerate(windows):
            # None stands for a typical qubit, which has the device's median T1 and T2.
            device_qubit = window.qubit if self._is_laid_out else None
            decay_rate, decoherence_rate = self._storage.errors.lifetimes(device_qubit).rates
            rate = noise.fast_variance + 2 * decoherence_rate - decay_rate
            covariance[i, i] = rate * (window.end - window.start) * self._tick

        for i, j in combinations(range(len(windows)), 2):
            seconds = _signed_overlap(windows[i], windows[j]) * self._tick
            covariance[i, j] = noise.fast_covariance * seconds
            covariance[j, i] = covariance[i, j]
        return covariance


def _signed_overlap(first: Window, second: Window) -> float:
    """Return the ticks in which two windows overlap, with a sign that each pulse reverses."""
    start = max(first.start, second.start)
    end = min(first.end, second.end)
    pulse_ticks = sorted(pulse.tick for pulse in [*pulses_of(first), *pulses_of(second)])
    lengths = np.diff(np.clip([start, *pulse_ticks, end], start, end))
    return lengths[::2].sum() - lengths[1::2].sum()


class _JointGain:
    """The factor by which encoding some windows of a group raises the fidelity of its joint state.

    Args:
        group: The windows, and the populations of their qubits.
        bare_covariance: The covariance matrix of their phases if none is encoded.
        gains: The separate gain of each window that may be encoded.
    """

    def __init__(
        self, group: _Group, bare_covariance: np.ndarray, gains: Mapping[Window, Gain]
    ) -> None:
        self._windows = group.windows
        self._gains = gains

        # Keep the likeliest bit strings, as the rows of a matrix with one column for each window.
        likeliest = np.argsort(-group.populations)[:_MAX_BIT_STRINGS]
        bit_positions = np.arange(len(group.windows))
        self._bit_strings = (likeliest[:, None] >> bit_positions) & 1
        populations = group.populations[likeliest]
        self._populations = populations / populations.sum()

        # The noise may or may not be correlated between these qubits, so both cases are tried.
        uncorrelated = np.diag(bare_covariance.diagonal())
        self._bare_covariances = [bare_covariance, uncorrelated]
        self._bare_corrections = [self._correction(bare_covariance), self._correction(uncorrelated)]

    def __call__(self, encoded: Collection[Window]) -> float:
        """Return the joint gain if these windows are encoded, and the others stay bare."""
        # An encoded qubit keeps a residual phase, which is independent of all the others.
        is_bare = np.array([window not in encoded for window in self._windows])
        both_bare = np.outer(is_bare, is_bare)
        residual = np.zeros(both_bare.shape)
        for i, window in enumerate(self._windows):
            if window in encoded:
                # The variance of a Gaussian phase that dephases as much as that channel does.
                residual[i, i] = phase_variance(self._gains[window].channel)

        # Correct the product of the separate gains. Do so for correlated and for uncorrelated
        # noise, and keep the lower result.
        ratios = []
        for bare_covariance, bare_correction in zip(
            self._bare_covariances, self._bare_corrections, strict=True
        ):
            covariance = np.where(both_bare, bare_covariance, residual)
            ratios.append(self._correction(covariance) / bare_correction)
        separate_gain = math.prod(self._gains[window].factor for window in encoded)
        return separate_gain * min(ratios)

    def _correction(self, covariance: np.ndarray) -> float:
        """Return F / Π_i F_i, the joint fidelity over the product of each qubit's own.

        Under Gaussian phases with the matrix `covariance` Σ,

            F = Σ_xy p_x p_y exp(−(x − y)ᵀ Σ (x − y) / 2),
            F_i = 1 + 2 q_i (1 − q_i) (exp(−Σ_ii / 2) − 1),

        where p_x is the population of the bit string x, and q_i the probability that qubit i is 1.
        """
        # Expand (x − y)ᵀ Σ (x − y) as xᵀΣx + yᵀΣy − 2 xᵀΣy, which rounding may make negative.
        cross_terms = self._bit_strings @ covariance @ self._bit_strings.T
        square_terms = cross_terms.diagonal()
        variances = square_terms[:, None] + square_terms - 2 * cross_terms  # axes (x, y)
        coherences = np.exp(-np.maximum(variances, 0) / 2)
        joint_fidelity = self._populations @ coherences @ self._populations

        chance_of_one = self._populations @ self._bit_strings
        coherence_changes = np.expm1(-covariance.diagonal() / 2)
        qubit_fidelities = 1 + 2 * chance_of_one * (1 - chance_of_one) * coherence_changes
        return joint_fidelity / np.prod(qubit_fidelities)


def _best_subset(candidates: list[Window], joint_gain: _JointGain) -> list[Window]:
    """Return the subset of some windows whose encoding gains most fidelity, by a greedy search.

    Starting from all of them, it drops one window at a time, always the one that leaves the highest
    joint gain, until none is left. The result is the subset of highest joint gain among those that
    it has passed through, which include the full set and the empty one.
    """
    subsets = [candidates]
    current = candidates
    while current:
        one_smaller = [current[:i] + current[i + 1 :] for i in range(len(current))]
        current = max(one_smaller, key=joint_gain)
        subsets.append(current)
    # Of subsets that gain equally, take the smallest.
    return max(reversed(subsets), key=joint_gain)


def _interacting_groups(
    instructions: Sequence[TimedInstruction],
    windows: Sequence[Window],
    candidates: Collection[Window],
) -> list[_Group]:
    """Return the groups of windows that are open at one time, on qubits that have interacted.

    A group has at least two windows, and no window is in two groups. A qubit whose noiseless state
    cannot be computed is in no group. A window's populations are those before its pulses. Times at
    which none of the `candidates` is open are skipped.
    """
    open_windows_at = {
        time: open_windows
        for time, open_windows in _simultaneous_windows(windows).items()
        if any(window in candidates for window in open_windows)
    }
    # This follows the circuit's state without noise, starting with all its qubits in state 0.
    ideal_state = IdealState(qubits_in(instructions))
    last_time = max(open_windows_at, default=0)
    tick_of = {item: item.start for item in instructions if item.start < last_time}
    for window in windows:
        tick_of.update(dict.fromkeys(pulse_gates(window), window.end))
    upcoming = deque(sorted(tick_of, key=tick_of.__getitem__))
    groups = []
    for time in sorted(open_windows_at):
        # Run the noiseless circuit up to this time, to see which qubits have interacted by then.
        while upcoming and tick_of[upcoming[0]] < time:
            ideal_state.apply(upcoming.popleft())

        window_of = {window.qubit: window for window in open_windows_at[time]}
        waiting_qubits = list(window_of)
        for qubits in ideal_state.interacting_groups(waiting_qubits):
            group_windows = [window_of[qubit] for qubit in qubits]
            groups.append(_Group(group_windows, ideal_state.populations(qubits)))
    return groups


def _simultaneous_windows(windows: Sequence[Window]) -> dict[float, list[Window]]:
    """Divide windows into groups that overlap in time, and return ``{time: windows open then}``.

    The first group is all the windows that are open at the middle of the longest window. The next
    is formed likewise from the rest. So each window is in exactly one group.

    For example, windows over the ticks 0–10, 4–6 and 7–9 give {5: [0–10, 4–6], 8: [7–9]}.
    """
    open_windows_at: dict[float, list[Window]] = {}
    times: list[float] = []  # its keys, sorted
    rank_of: dict[float, int] = {}
    for window in sorted(windows, key=lambda window: window.end - window.start, reverse=True):
        times_inside = times[bisect_right(times, window.start) : bisect_left(times, window.end)]
        if times_inside:
            open_windows_at[min(times_inside, key=rank_of.__getitem__)].append(window)
        else:
            middle = (window.start + window.end) / 2
            open_windows_at[middle] = [window]
            rank_of[middle] = len(times)
            insort(times, middle)
    return open_windows_at
