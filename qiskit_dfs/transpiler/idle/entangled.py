"""Entangled qubits that wait side by side, whose losses do not simply multiply.

Protecting one qubit of a GHZ state is useless while the others lose its phase, and |01⟩ + |10⟩ is
safe from shared dephasing only while both qubits stay bare. For Gaussian phases of covariance Σ, a
state with the populations p keeps the fidelity Σ p_x p_y exp(−(x − y)ᵀ Σ (x − y) / 2).
"""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit

from qiskit_dfs.transpiler.idle.schedule import Window
from qiskit_dfs.transpiler.idle.stakes import Point, Stake, populations_at
from qiskit_dfs.transpiler.idle.storage import Storage, phase_variance

_MOST_LEVELS = 256  # the likeliest basis states that stand for a wide superposition


class Benefit(NamedTuple):
    """The factor by which encoding raises one qubit's fidelity, and the channel that it leaves."""

    factor: float
    process: np.ndarray


class Company:
    """The waits of a circuit, grouped by entanglement.

    Args:
        circuit: The circuit.
        starts: The tick at which each instruction starts.
        windows: The waits.
        stakes: What is at stake at the point of each window that matters.
        storage: The noise.
        tick: The length of a tick, in seconds.
        placed: Whether the circuit's qubits are those of the device.
    """

    def __init__(
        self,
        circuit: QuantumCircuit,
        starts: Sequence[int],
        windows: Sequence[Window],
        stakes: Mapping[Point, Stake],
        storage: Storage,
        *,
        tick: float,
        placed: bool,
    ) -> None:
        self._storage, self._tick, self._placed = storage, tick, placed
        # A qubit with a harmless axis shares no phase with others.
        phased = [w for w in windows if w.point in stakes and stakes[w.point].axis is None]
        moments = dict(_side_by_side(phased))
        self._groups = [
            ([moments[moment][qubit] for qubit in qubits], populations)
            for moment, qubits, populations in populations_at(circuit, starts, moments)
        ]

    def prune(self, benefits: Mapping[Window, Benefit]) -> tuple[set[Window], float]:
        """Return the windows still worth encoding, and the factor by which the gains overstate."""
        kept, excess = set(benefits), 1.0
        for windows, populations in self._groups:
            if chosen := [window for window in windows if window in benefits]:
                kept.difference_update(chosen)
                chosen, gain = self._best_part(windows, populations, chosen, benefits)
                kept.update(chosen)
                excess *= max(1.0, math.prod(benefits[window].factor for window in chosen) / gain)
        return kept, excess

    def _best_part(
        self,
        windows: list[Window],
        populations: np.ndarray,
        chosen: list[Window],
        benefits: Mapping[Window, Benefit],
    ) -> tuple[list[Window], float]:
        """Drop one window after another, and return the best choice on the way, with its gain."""
        levels = np.argsort(-populations)[:_MOST_LEVELS]
        weights = populations[levels] / populations[levels].sum()
        bits = (levels[:, None] >> np.arange(len(windows))) & 1
        shared = self._covariance(windows)
        # The noise may or may not reach from block to block, so the worse case counts.
        cases = shared, np.diag(shared.diagonal())
        before = [_correction(weights, bits, case) for case in cases]

        def gain(part: Collection[Window]) -> float:
            bare = np.array([window not in part for window in windows])
            left = np.diag(
                [phase_variance(benefits[w].process) if w in part else 0 for w in windows]
            )
            after = [
                _correction(weights, bits, case * np.outer(bare, bare) + left) for case in cases
            ]
            return math.prod(benefits[w].factor for w in part) * min(np.divide(after, before))

        parts = [chosen]
        while last := parts[-1]:
            parts.append(max(([w for w in last if w is not out] for out in last), key=gain))
        best = max(reversed(parts), key=gain)
        return best, gain(best)

    def _covariance(self, windows: list[Window]) -> np.ndarray:
        """Return the covariance of the phases that bare qubits gather in these windows."""
        storage, tick = self._storage, self._tick
        covariance = np.diag(
            [
                storage.bare_variance(w.qubit if self._placed else None, (w.end - w.start) * tick)
                for w in windows
            ]
        )
        for (i, first), (j, second) in combinations(enumerate(windows), 2):
            overlap = min(first.end, second.end) - max(first.start, second.start)
            covariance[i, j] = covariance[j, i] = storage.shared_variance(overlap * tick)
        return covariance


def _side_by_side(windows: Sequence[Window]) -> Iterator[tuple[float, dict[int, Window]]]:
    """Yield the middle of the longest window that is left, and those open then, by qubit."""
    left = sorted(windows, key=lambda window: window.start - window.end)
    while left:
        middle = (left[0].start + left[0].end) / 2
        yield middle, {w.qubit: w for w in left if w.start < middle < w.end}
        left = [w for w in left if not w.start < middle < w.end]


def _correction(weights: np.ndarray, bits: np.ndarray, covariance: np.ndarray) -> float:
    """Return the joint fidelity under dephasing, over the product of each qubit's own."""
    products = bits @ covariance @ bits.T
    spread = products.diagonal()[:, None] + products.diagonal() - 2 * products
    joint = weights @ np.exp(-np.maximum(spread, 0) / 2) @ weights
    ones = weights @ bits
    return joint / np.prod(1 + 2 * ones * (1 - ones) * np.expm1(-covariance.diagonal() / 2))
