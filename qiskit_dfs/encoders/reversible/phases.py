"""Phase gates that give each bit string of a reversible circuit the phase that it needs.

A phase gate between two flips is free, and sees the bit that its qubit holds at that time. One on
the parity of several qubits takes CX gates, and is used only if the free ones fall short.
"""

from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from qiskit_dfs.algebra.tolerance import CLEAN, NEGLIGIBLE, VISIBLE
from qiskit_dfs.encoders.reversible.flips import Flip, flipped

# A parity nearer than this to the span of the others would need large, imprecise angles. Until that
# span is everything, some parity of the inputs is at least 1/2 away from it.
_LEAST_DISTANCE = 0.3
_FEW = 32
_PRUNING_WORK = 2**19  # the number of fits, times the square of the number of strings


class Parity(NamedTuple):
    """The sum of the bits of a target and some other qubits, after `time` flips."""

    time: int
    target: int
    others: frozenset[int] = frozenset()


def phase_gates(
    inputs: np.ndarray,
    flips: Sequence[Flip],
    phases: np.ndarray,
    gauges: np.ndarray,
    costs: np.ndarray,
) -> dict[Parity, float]:
    """Return the angle of a phase gate on each of a few parities.

    Args:
        inputs: The numbers 0, 1, 2, ... in binary, as columns with a row for each qubit.
        flips: The circuit.
        phases: The angle that each string needs.
        gauges: Labels of the groups of strings that may share any other angle.
        costs: The CX gates that a CZ takes on each pair of qubits.
    """
    groups = gauges == np.unique(gauges)[:, None]
    basis = groups / np.sqrt(groups.sum(axis=1, keepdims=True))
    rows: dict[Parity, np.ndarray] = {}
    for parity, bits in _parities(inputs, flips, costs):
        if len(basis) == len(phases):
            break
        if len(basis := _extended(basis, bits, _LEAST_DISTANCE)) > len(groups) + len(rows):
            rows[parity] = bits

    def fit(parities: list[Parity]) -> tuple[np.ndarray, bool]:
        return _fitted(np.array([*groups, *map(rows.get, parities)]), phases)

    # These parities can make any phases. The given ones, which count mod 2π, often need fewer.
    chosen = [parity for parity in rows if not parity.others]
    if not fit(chosen)[1]:
        costly, chosen = list(rows)[len(chosen) :], list(rows)
        for parity in costly[::-1][: _PRUNING_WORK // len(phases) ** 2]:
            if fit(fewer := [other for other in chosen if other != parity])[1]:
                chosen = fewer
        # A Gray code visits all parities of the inputs with one CX each, and with small angles.
        if sum(bool(parity.others) for parity in chosen) > max(_FEW, len(phases) / 2):
            rows = dict(_input_parities(inputs))
            chosen = list(rows)
    angles = dict(zip(chosen, fit(chosen)[0][len(groups) :].tolist(), strict=True))
    return {p: angle for p, angle in angles.items() if abs(np.exp(1j * angle) - 1) > NEGLIGIBLE}


def _parities(
    inputs: np.ndarray, flips: Sequence[Flip], costs: np.ndarray
) -> Iterator[tuple[Parity, np.ndarray]]:
    """Yield parities with their bits, the cheapest first, until they span all functions."""
    tables = [inputs]
    for flip in flips:
        tables.append(flipped(tables[-1], [flip]))
    changes = [(0, qubit) for qubit in np.flatnonzero(inputs.any(axis=1)).tolist()]
    changes += [(time, flip.target) for time, flip in enumerate(flips, 1)]
    for time, target in changes:
        yield Parity(time, target), tables[time][target]
    for time, target in changes:
        for other in np.flatnonzero(costs[target] == 1).tolist():
            bits = tables[time][target] ^ tables[time][other]
            yield Parity(time, target, frozenset([other])), bits
    yield from _input_parities(inputs)


def _input_parities(inputs: np.ndarray) -> Iterator[tuple[Parity, np.ndarray]]:
    """Yield all parities before the first flip with their bits, those of fewest qubits first."""
    num_bits = int(inputs.any(axis=1).sum())
    for size in range(1, num_bits + 1):
        for target, *others in combinations(range(num_bits), size):
            bits = np.logical_xor.reduce(inputs[[*others, target]])
            yield Parity(0, target, frozenset(others)), bits


def _extended(basis: np.ndarray, row: np.ndarray, distance: float) -> np.ndarray:
    """Return orthonormal rows that also span `row`, unless it is within a distance of the span."""
    rest = row - basis @ row @ basis
    if np.linalg.norm(rest) < distance:
        return basis
    rest -= basis @ rest @ basis
    return np.vstack([basis, rest / np.linalg.norm(rest)])


def _fitted(rows: np.ndarray, phases: np.ndarray) -> tuple[np.ndarray, bool]:
    """Return angles that fit the first independent strings, and whether they fit all, mod 2π."""
    basis = np.empty((0, len(rows)))
    strings: list[int] = []
    for string, column in enumerate(rows.T):
        if len(basis := _extended(basis, column, VISIBLE)) > len(strings):
            strings.append(string)
    kept = strings if len(rows) < len(phases) else slice(None)
    angles = np.linalg.lstsq(rows.T[kept], phases[kept])[0]
    return angles, bool(abs(np.exp(1j * (angles @ rows - phases)) - 1).max() < CLEAN)
