"""Which pulses to use, and in which order."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from qiskit_dfs.protected_gates.fitting import EXACT, Task, fit
from qiskit_dfs.protected_gates.reduction import Reduced

STARTS = 16
"""How many random starts are fitted side by side."""

_MOST_PULSES = 400
_RESHUFFLES = 6
_MOST_ENTRIES = 2**20  # in the partial products of all the starts


class Word(NamedTuple):
    """A sequence of pulses: the index of each one's interaction, and its angle."""

    letters: np.ndarray
    angles: np.ndarray


class Search:
    """Fits of one task, with one random stream and one allowance of work.

    Work is counted in estimated seconds and not read from a clock, so that results repeat.

    Args:
        system: The interactions and the code.
        task: What the pulses must do.
        supports: The qubits of each interaction.
        work: The allowance.
        on_fit: Called after each fit.
        seed: That of the random starts.
    """

    def __init__(
        self,
        system: Reduced,
        task: Task,
        supports: Sequence[tuple[int, ...]],
        work: float,
        on_fit: Callable[[], object],
        seed: int = 0,
    ) -> None:
        self.system, self.task, self.supports, self.work = system, task, supports, work
        self.rng, self._on_fit = np.random.default_rng(seed), on_fit

    def attempt(
        self, letters: np.ndarray, angles: np.ndarray, goal: float = EXACT
    ) -> tuple[Word | None, float]:
        """Fit a stack of sequences; return one that reaches the goal if any, and the least loss."""
        fits = fit(self.system, self.task, letters, angles, goal)
        dim, length = len(self.system.code), letters.shape[1]
        self.work -= fits.steps * length * (3e-6 + 1e-9 * dim**3 + 5e-9 * dim * length)
        self._on_fit()
        best = fits.losses.argmin()
        loss = float(fits.losses[best])
        return Word(letters[best], fits.points[best]) if loss <= goal else None, loss

    def stack_height(self, length: int) -> int:
        """Return how many sequences of this length to fit side by side."""
        return int(np.clip(_MOST_ENTRIES // (1 + length * len(self.system.code) ** 2), 1, STARTS))

    def shortest(self, alphabet: Sequence[int]) -> Word | None:
        """Try ever more two-qubit pulses, with all one-qubit pulses around each, and prune."""
        free = [letter for letter in alphabet if len(self.supports[letter]) == 1]
        costly = [letter for letter in alphabet if letter not in free]
        for count in _counts() if costly else [0]:
            length = count + (count + 1) * len(free)
            if self.work <= 0 or length > _MOST_PULSES:
                break
            # Each start cycles through the two-qubit interactions in an order of its own.
            orders = [
                np.resize(self.rng.permutation(costly), count)
                for _ in range(self.stack_height(length))
            ]
            letters = np.array(
                [free + [each for pulse in order for each in (pulse, *free)] for order in orders],
                dtype=int,
            )
            word, _ = self.attempt(letters, self.rng.uniform(-np.pi, np.pi, letters.shape))
            if word is not None:
                return self.pruned(word)
        return None

    def pruned(self, word: Word, goal: float = EXACT, fixed: int = 0) -> Word:
        """Drop pulses while the others can make up for it, except `fixed` ones at each end."""
        while self.work > 0:
            word = self._merged(word, fixed)
            shorter = next(self._without_one(word, goal, fixed), None)
            if shorter is None:
                break
            word = shorter
        return word

    def with_fewer_at_the_ends(self, word: Word, boundary: int, goal: float) -> Word:
        """Shorten what comes before the first pulse across a boundary, and after the last.

        Those pulses are gates on one block, which have several solutions far apart, so they are
        shuffled and start from new angles.
        """
        for _ in range(_RESHUFFLES):
            ends = (self.supports[letter] for letter in word.letters)
            crossing = np.flatnonzero([qubits[0] < boundary <= qubits[-1] for qubits in ends])
            if not crossing.size or self.work <= 0:
                break
            head, core, tail = np.split(
                np.arange(len(word.letters)), [crossing[0], crossing[-1] + 1]
            )
            if not (outer := [*head, *tail]):
                break
            orders = [
                np.concatenate([self.rng.permutation(head), core, self.rng.permutation(tail)])
                for _ in range(self.stack_height(len(word.letters)))
            ]
            kept = np.array([order[order != self.rng.choice(outer)] for order in orders])
            fresh = self.rng.uniform(-np.pi, np.pi, kept.shape)
            angles = np.where(np.isin(kept, core), word.angles[kept], fresh)
            if (shorter := self.attempt(word.letters[kept], angles, goal)[0]) is not None:
                word = shorter
        return word

    def _without_one(self, word: Word, goal: float, fixed: int) -> Iterator[Word]:
        """Yield fits that lack one pulse: a two-qubit one if possible, and the weakest first."""
        length = len(word.letters)
        phases = np.exp(-0.5j * word.angles[:, None] * self.system.spectra[0][word.letters])
        idleness = np.abs(phases.mean(axis=1))
        order = sorted(
            range(fixed, length - fixed),
            key=lambda k: (-len(self.supports[word.letters[k]]), -idleness[k]),
        )
        done = 0
        while done < length - 2 * fixed:  # one of the first few usually goes
            dropped = order[done : done + min(2 + 2 * done, self.stack_height(length))]
            kept = np.array([np.delete(np.arange(length), k) for k in dropped])
            shorter, _ = self.attempt(word.letters[kept], word.angles[kept], goal)
            if shorter is not None:
                yield shorter
            done += len(dropped)

    def _merged(self, word: Word, fixed: int) -> Word:
        """Join pulses of one interaction between which nothing touches their qubits."""
        letters, angles = word.letters.tolist(), word.angles.tolist()
        for late in range(len(letters) - fixed - 1, fixed, -1):
            qubits = set(self.supports[letters[late]])
            before = range(late - 1, fixed - 1, -1)
            early = next((k for k in before if qubits & set(self.supports[letters[k]])), None)
            if early is not None and letters[early] == letters[late]:
                letters.pop(late)
                angles[early] += angles.pop(late)
        return Word(np.array(letters, dtype=int), np.array(angles))


def _counts() -> Iterator[int]:
    count = 0
    while True:
        yield count
        count += 1 + count // 5
