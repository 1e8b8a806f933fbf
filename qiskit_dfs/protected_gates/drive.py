"""A code with one set of safe interactions, and the pulses that they offer."""

from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from qiskit_dfs.algebra.linalg import dagger, rms_norm, traceless, unitary_evolution
from qiskit_dfs.algebra.tolerance import CLEAN, VISIBLE
from qiskit_dfs.exceptions import DFSError
from qiskit_dfs.protected_gates.cartan import Cartan
from qiskit_dfs.protected_gates.entangler import entangling_words, refitted
from qiskit_dfs.protected_gates.fitting import Task
from qiskit_dfs.protected_gates.interactions import Interaction, logical_action
from qiskit_dfs.protected_gates.pulses import Pulse, exact_action, pulse_cost, shortened
from qiskit_dfs.protected_gates.reach import entangles, logical_algebra
from qiskit_dfs.protected_gates.reduction import Reduced, reduced
from qiskit_dfs.protected_gates.search import Search, Word
from qiskit_dfs.protected_gates.swapping import Swap, block_swap
from qiskit_dfs.utils.resources import progress_bar

T = TypeVar("T")

LONG_WORK = 90.0
"""The allowance, in the units of `Search`, for a gate that is known to be within reach."""

_LARGEST_FITTED = 32
# Searches magnify rounding. So they start from the rounded numbers under which they are kept, and
# an answer does not depend on which of two near-equal questions came first.
_TASK_DECIMALS = 13
_INTERACTION_DECIMALS = 14
_FINGERPRINT_DECIMALS = 8
_AXIS_DECIMALS = 3


class Entangler(NamedTuple):
    """Pulses for a gate like CZ, and the logical gate that they make."""

    pulses: list[Pulse]
    gate: Cartan


class Memo(Generic[T]):
    """The most recent results, by a key that is cheaper than their arguments."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._results: dict[Hashable, T] = {}

    def get(self, key: Hashable, compute: Callable[[], T]) -> T:
        """Return the result for `key`, which is computed only if it is new."""
        result = self._results.pop(key) if key in self._results else compute()
        self._results[key] = result
        if len(self._results) > self._size:
            del self._results[next(iter(self._results))]
        return result


def _rounded(array: np.ndarray, decimals: int) -> np.ndarray:
    return array.round(decimals) + 0j  # adding zero turns −0 into 0


def _key_of(*arrays: np.ndarray) -> Hashable:
    return tuple((array.shape, array.tobytes()) for array in arrays)


_ENTANGLERS: Memo[list[Word]] = Memo(64)
_DRIVES: "Memo[Drive]" = Memo(32)


def drive_of(code: np.ndarray, interactions: Sequence[Interaction]) -> "Drive":
    """Return the drive of a code, with whatever has been found for it already."""
    kept = [Interaction(i.qubits, _rounded(i.matrix, _INTERACTION_DECIMALS)) for i in interactions]
    key = _key_of(code, *(i.matrix for i in kept)), tuple(i.qubits for i in kept)
    return _DRIVES.get(key, lambda: Drive(code, kept))


class Drive:
    """A code of shape (d, gauge, logical), and interactions that are safe in any order."""

    def __init__(self, code: np.ndarray, interactions: Sequence[Interaction]) -> None:
        self.code, self.interactions = code, interactions
        self._supports = [interaction.qubits for interaction in interactions]
        self._sequences: Memo[list[Pulse] | None] = Memo(4096)
        self._entanglers: Memo[list[Entangler]] = Memo(1)

    @cached_property
    def _reduced(self) -> Reduced:
        return reduced(self.interactions, self.code)

    @property
    def is_small(self) -> bool:
        """Whether the code reaches few enough dimensions for a fit."""
        return len(self._reduced.code) <= _LARGEST_FITTED

    @property
    def system(self) -> Reduced:
        """The space in which sequences are fitted."""
        system = self._reduced
        if not self.is_small:
            raise DFSError(
                f"Pulses take this code through {len(system.code)} dimensions, and they can be "
                f"fitted in at most {_LARGEST_FITTED}. Take a code on fewer qubits, or accept "
                'unprotected gates with synthesis="compact".'
            )
        return system

    @cached_property
    def algebra(self) -> np.ndarray:
        """A basis of the logical Hamiltonians that sequences can imitate."""
        return logical_algebra(self.system)

    @cached_property
    def natives(self) -> list[tuple[Interaction, np.ndarray]]:
        """The interactions that never leave the code, each with its logical Hamiltonian."""
        actions = [logical_action(self.code, each.apply(self.code)) for each in self.interactions]
        return [
            (interaction, action)
            for interaction, (action, departure) in zip(self.interactions, actions, strict=True)
            if np.abs(departure).max() < CLEAN and rms_norm(traceless(action)) > VISIBLE
        ]

    @cached_property
    def swap(self) -> Swap | None:
        """Pulses that exchange the two halves of the qubits, if that keeps the code."""
        return block_swap(self.code, self.interactions)

    def sequence(self, task: Task, work: float = LONG_WORK) -> list[Pulse] | None:
        """Return few pulses that do a task, if any are found."""
        task = Task(*(_rounded(side, _TASK_DECIMALS) for side in task))

        def find() -> list[Pulse] | None:
            with progress_bar("Fitting pulses", unit="fit") as bar:
                search = Search(self.system, task, self._supports, work, bar.update)
                word = search.shortest(self._distinct_letters)
            return None if word is None else self._pulses(word)

        return self._sequences.get((_key_of(*task), work), find)

    def pruned(
        self, drafts: Sequence[list[Pulse]], gate: np.ndarray, goal: float, boundary: int
    ) -> list[Pulse] | None:
        """Return the best draft of a gate, less the pulses that a loss of `goal` can spare.

        The first block ends before qubit `boundary`. The result is None if some of the pulses are
        not of this drive.
        """
        words = []
        for pulses in drafts:
            letters = [self._letter(pulse.interaction) for pulse in pulses]
            if None in letters:
                return None
            words.append(Word(np.array(letters), np.array([pulse.angle for pulse in pulses])))

        def find() -> list[Pulse]:
            with progress_bar("Pruning pulses", unit="fit") as bar:
                task = Task.of_gate(gate)
                search = Search(self.system, task, self._supports, LONG_WORK, bar.update)
                trimmed = [search.with_fewer_at_the_ends(word, boundary, goal) for word in words]
                best = min(trimmed, key=lambda word: pulse_cost(self._pulses(word)))
                return self._pulses(search.pruned(best, goal))

        key = _key_of(gate, *(part for word in words for part in word)), goal, boundary
        return self._sequences.get(key, find)

    def entanglers(self, boundary: int) -> list[Entangler]:
        """Return sequences for CZ, up to a gate on each of two blocks of one logical qubit.

        The second block starts at qubit `boundary`. One search serves every local frame and every
        logical basis.
        """

        def find() -> list[Word]:
            if not entangles(self.algebra):
                return []
            with progress_bar("Searching for an entangling sequence", unit="fit") as bar:
                return entangling_words(self.system, self._supports, boundary, bar.update)

        def distinct() -> list[Entangler]:
            found: dict[Hashable, Entangler] = {}
            words = _ENTANGLERS.get((tuple(self._supports), boundary, self._fingerprint), find)
            for word in refitted(self.system, self._supports, boundary, words):
                pulses = self._pulses(word)
                gate = Cartan.of(exact_action(self.code, pulses))
                lines = [np.kron(axis, axis) for side in gate.axes() for axis in side]  # no sign
                key = _key_of(_rounded(np.array(lines), _AXIS_DECIMALS))
                found.setdefault(key, Entangler(pulses, gate))
            return list(found.values())

        return self._entanglers.get(boundary, distinct)

    @cached_property
    def _fingerprint(self) -> Hashable:
        """The overlap of the code with its images under some arbitrary pulses, in any basis."""
        rng, states = np.random.default_rng(0), self.system.code
        overlaps = []
        for hamiltonian in [*self.system.hamiltonians] * 3:
            states = np.tensordot(unitary_evolution(hamiltonian, rng.normal()), states, 1)
            overlaps.append(np.vdot(self.system.code, states))
        return _key_of(_rounded(np.array(overlaps), _FINGERPRINT_DECIMALS))

    @cached_property
    def _distinct_letters(self) -> list[int]:
        """The interactions that do more than a phase, and not just what an earlier one does."""
        kept: dict[int, np.ndarray] = {}
        for letter, hamiltonian in enumerate(map(traceless, self.system.hamiltonians)):
            if (size := np.linalg.norm(hamiltonian)) > VISIBLE and all(
                abs(np.trace(dagger(other) @ hamiltonian)) < (1 - CLEAN) * size
                for other in kept.values()
            ):
                kept[letter] = hamiltonian / size
        return list(kept)

    def _letter(self, wanted: Interaction) -> int | None:
        for letter, each in enumerate(self.interactions):
            if each.qubits == wanted.qubits and np.abs(each.matrix - wanted.matrix).max() < CLEAN:
                return letter
        return None

    def _pulses(self, word: Word) -> list[Pulse]:
        return [shortened(self.interactions[k], angle) for k, angle in zip(*word, strict=True)]
