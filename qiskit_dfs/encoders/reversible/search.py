"""A beam search for CX and Toffoli gates that turn a code's bit strings into its inputs.

Each qubit's bit is a polynomial over GF(2) in the bits of the input: its algebraic normal form.
The search keeps, for each number of CX spent, the tables with the fewest wrong terms.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from qiskit_dfs.encoders.reversible.flips import Flip, cz_costs

_COSTLIEST_MOVE = 20  # in CX, which allows for controls a few couplers away
_PATIENCE = 24  # CX gates spent without progress, after which the search ends
_WIDEST_BEAM = 600
# The work of expanding a beam, in entries of arrays, and the most that one table may take.
_BEAM_WORK = 4e5
_TABLE_WORK = 5e6
_FLOPS_PER_ENTRY = 200
# A qubit counts this much more for each coupler between it and the inputs. The farthest are then
# cleared first, while the nearer ones still hold the bits that this takes.
_DISTANCE_WEIGHT = 1.7
_LEAST_PROGRESS = 1e-6


class _Beam(NamedTuple):
    """Tables of strings, each with its score and the move that made it from an earlier one."""

    tables: np.ndarray
    scores: np.ndarray
    parent_costs: np.ndarray
    parents: np.ndarray
    targets: np.ndarray
    moves: np.ndarray


def short_sequence(start: np.ndarray, goal: np.ndarray, distances: np.ndarray) -> list[Flip]:
    """Return the cheapest flips found that reach the goal, or else those that come nearest.

    Args:
        start: The strings, as columns with a row for each qubit. The first is all 0.
        goal: Likewise the numbers 0, 1, 2, ... in binary.
        distances: The number of couplers between each two qubits.
    """
    search = _Search(goal, distances)
    return search.run(start) if search.table_work <= _TABLE_WORK else []


class _Search:
    """The moves on one coupling graph, and the score of a table.

    A move is a function by which any other qubit may be flipped: the bit of one qubit, or one of
    the four nonlinear functions of two that leave the first string alone.
    """

    def __init__(self, goal: np.ndarray, distances: np.ndarray) -> None:
        width, count = goal.shape
        numbers = np.arange(count)
        self._goal, self._costs = goal, cz_costs(distances)
        self._moebius = (numbers[:, None] & numbers == numbers[:, None]).astype(np.float32)
        to_inputs = distances[:, : max(1, (count - 1).bit_length())].min(axis=1)
        self._weights = _DISTANCE_WEIGHT ** (to_inputs.clip(1) - to_inputs.max())
        near = (self._costs <= _COSTLIEST_MOVE).astype(np.float32)
        self._pairs = np.argwhere(np.triu(near @ near, 1))
        num_moves = width + 4 * len(self._pairs)
        self.table_work = num_moves * (width + count + count**2 / _FLOPS_PER_ENTRY)
        self._size = int(np.clip(_BEAM_WORK / self.table_work, 1, _WIDEST_BEAM))

    def run(self, start: np.ndarray) -> list[Flip]:
        """Expand the beams in the order of their cost."""
        controls = self._costs[:, self._pairs]
        prices = np.hstack([self._costs, *4 * [controls.sum(axis=2) + controls.min(axis=2)]])
        affordable = np.unique(prices[prices <= _COSTLIEST_MOVE])
        moves = {int(price): np.nonzero(prices == price) for price in affordable}

        score = np.sqrt(self._terms(start ^ self._goal).sum(axis=1)) @ self._weights
        waiting = defaultdict(list)
        waiting[0].append(_Beam(start[None], np.array([score]), *np.zeros((4, 1), dtype=int)))
        beams: dict[int, _Beam] = {}
        seen: set[bytes] = set()
        best = 0
        while waiting and (cost := min(waiting)) <= best + _PATIENCE:
            beams[cost] = beam = self._selected(waiting.pop(cost), seen)
            if not len(beam.tables):
                continue
            if beam.scores[0] < beams[best].scores[0] * (1 - _LEAST_PROGRESS):
                best = cost
            if (beam.tables[0] == self._goal).all():
                break
            for price, children in self._children(beam, cost, moves):
                waiting[cost + price].append(children)
        return self._history(beams, best)

    def _terms(self, functions: np.ndarray) -> np.ndarray:
        """Return the coefficients of the algebraic normal form of each row."""
        sums = functions.reshape(-1, len(self._moebius)).astype(np.float32) @ self._moebius
        return (sums.astype(np.int16) & 1).astype(np.float32).reshape(functions.shape)

    def _functions(self, tables: np.ndarray) -> np.ndarray:
        """Return the strings that each move flips."""
        a, b = (tables[..., qubits, :] for qubits in self._pairs.T)
        return np.concatenate([tables, a & b, a & ~b, ~a & b, a | b], axis=-2)

    def _children(
        self, beam: _Beam, cost: int, moves: dict[int, tuple[np.ndarray, ...]]
    ) -> Iterator[tuple[int, _Beam]]:
        """Yield each price with the best tables after one of the targets and moves that have it."""
        functions, wrong = self._functions(beam.tables), self._terms(beam.tables ^ self._goal)
        terms = self._terms(functions)
        before = wrong.sum(axis=2, keepdims=True)
        after = before + (1 - 2 * wrong) @ terms.mT
        # The root favours finishing one qubit over improving many.
        totals = np.sqrt(before[..., 0]) @ self._weights
        changes, is_idle = np.sqrt(after) - np.sqrt(before), terms.sum(axis=2) == 0
        for price, (targets, kinds) in moves.items():
            scores = totals[:, None] + changes[:, targets, kinds] * self._weights[targets]
            chosen = np.flatnonzero(~is_idle[:, kinds])
            if len(chosen) > (most := 4 * self._size):  # many will turn out to be the same table
                chosen = chosen[np.argsort(scores.ravel()[chosen], kind="stable")[:most]]
            parents, picks = np.unravel_index(chosen, scores.shape)
            tables = beam.tables[parents]
            tables[np.arange(len(chosen)), targets[picks]] ^= functions[parents, kinds[picks]]
            origins = np.full(len(chosen), cost), parents, targets[picks], kinds[picks]
            yield price, _Beam(tables, scores[parents, picks], *origins)

    def _selected(self, parts: list[_Beam], seen: set[bytes]) -> _Beam:
        """Return the best tables that no beam has held before."""
        beam = _Beam(*map(np.concatenate, zip(*parts, strict=True)))
        keys = np.packbits(beam.tables.reshape(-1, self._goal.size), axis=1)
        kept: list[int] = []
        for index in np.argsort(beam.scores, kind="stable").tolist():
            if (key := keys[index].tobytes()) not in seen:
                seen.add(key)
                kept.append(index)
                if len(kept) == self._size:
                    break
        return _Beam(*(field[kept] for field in beam))

    def _history(self, beams: dict[int, _Beam], cost: int) -> list[Flip]:
        """Return the flips that made the best table of one beam."""
        flips, index = [], 0
        while cost:
            cost, index, target, move = (int(field[index]) for field in beams[cost][2:])
            controls: tuple[int, ...] = (move,)
            if move >= len(self._goal):
                pair = self._pairs[(move - len(self._goal)) % len(self._pairs)]
                near, far = pair[np.argsort(self._costs[target, pair])].tolist()
                controls = near, far, near
            flips.append(Flip(target, controls, self._functions(beams[cost].tables[index])[move]))
        return flips[::-1]
