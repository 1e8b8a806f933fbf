"""Few pulses that make CZ between two logical qubits, up to a gate on each.

Counting constraints says how many pulses a generic solution has. Much shorter ones exist, and
three things bring them out. The gates on each logical qubit are left free. Only the fewest qubits
around the boundary of the blocks are used. And fits start near half turns, which for exchange are
swaps, at lengths where no generic solution is left to find.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import product

import numpy as np

from qiskit_dfs.algebra.linalg import dagger
from qiskit_dfs.algebra.tolerance import CLEAN
from qiskit_dfs.protected_gates.fitting import Task
from qiskit_dfs.protected_gates.interactions import PAULIS, logical_action
from qiskit_dfs.protected_gates.reduction import Reduced
from qiskit_dfs.protected_gates.search import STARTS, Search, Word

_WORK = 90.0
_EULER = np.array([0, 1, 0, 2, 3, 2])  # Z Y Z on each logical qubit, among the four free letters
_LAYERS = (3, 5, 9, 15, 25, 40)
_PLATEAU = 0.8  # more layers that leave this share of the loss are not going to remove it
_SHORTENING = 0.65, 0.82  # the lengths to try, as shares of that of a generic solution
_SPREAD = 0.4, 0.8  # of the starting angles around π
# For exchange, about one round in ten finds a sequence within a pulse of the shortest known. The
# search ends once it has had enough rounds to expect several, and has met its best length again.
_LEAST_ROUNDS = 50
_CONFIRMATIONS = 3
_MOST_ROUNDS = 300
_KEPT_DECIMALS = 3  # searches in different frames agree to about seven


def entangling_words(
    system: Reduced,
    supports: Sequence[tuple[int, ...]],
    boundary: int,
    on_fit: Callable[[], object],
    seed: int = 0,
) -> list[Word]:
    """Return the shortest sequences found, which differ in the gates that they leave to be done.

    Each still has free rotations at its ends, which `refitted` removes.

    Args:
        system: The interactions, and the joint code of two logical qubits.
        supports: The qubits of each interaction.
        boundary: The first qubit of the second block.
        on_fit: Called after each fit.
        seed: That of the random starts.
    """
    if (search := _search_for_cz(system, supports, boundary, on_fit, seed)) is None:
        return []
    ends = len(supports) + _EULER
    for layer in _windows(supports, boundary):
        if (generic := _generic_solution(search, ends, layer)) is not None:
            words = _special_solutions(search, ends, layer, generic)
            return [variant for word in words for variant in _variants(search, ends, word)]
    return []


def refitted(
    system: Reduced, supports: Sequence[tuple[int, ...]], boundary: int, words: Sequence[Word]
) -> list[Word]:
    """Return `entangling_words` that may come from another frame or basis, as pulses for this one.

    Their angles are rounded and fitted again, so that no trace is left of where they were found.
    """
    if (search := _search_for_cz(system, supports, boundary, lambda: None)) is None:
        return []
    fits = (search.attempt(w.letters[None], w.angles.round(_KEPT_DECIMALS)[None]) for w in words)
    return [_core(word) for word, _ in fits if word is not None]


def _search_for_cz(
    system: Reduced,
    supports: Sequence[tuple[int, ...]],
    boundary: int,
    on_fit: Callable[[], object],
    seed: int = 0,
) -> Search | None:
    """Return a search whose last four letters are free rotations of the logical qubits."""
    code = system.code @ _natural_basis(system, supports, boundary)
    if (free := _logical_rotations(code)) is None:
        return None
    extended = Reduced(np.concatenate([system.hamiltonians, free]), code)
    task = Task.of_gate(np.diag([1, 1, 1, -1]))
    return Search(extended, task, [*supports, *[()] * len(free)], _WORK, on_fit, seed)


def _natural_basis(
    system: Reduced, supports: Sequence[tuple[int, ...]], boundary: int
) -> np.ndarray:
    """Return the logical basis that the interactions within each block single out.

    A search serves a code in every basis, so it must not depend on which of them asks first.
    """
    actions = np.array(
        [
            logical_action(system.code, np.tensordot(h, system.code, 1))[0]
            for h in system.hamiltonians
        ]
    ).reshape(-1, 2, 2, 2, 2)
    weights = np.random.default_rng(0).normal(size=(2, len(supports)))
    low = np.einsum("wk,kaiaj->wij", weights * [max(q) < boundary for q in supports], actions)
    high = np.einsum("wk,kiaja->wij", weights * [min(q) >= boundary for q in supports], actions)
    bases = []
    for first, second in high, low:  # the first becomes diagonal, and the second real
        basis = np.linalg.eigh(first)[1]
        bases.append(basis * [1, np.exp(1j * np.angle((dagger(basis) @ second @ basis)[1, 0]))])
    return np.kron(*bases)


def _logical_rotations(code: np.ndarray) -> np.ndarray | None:
    """Return Hamiltonians that are Z and Y of each logical qubit, if the reduced space has any."""
    identity, _, y, z = PAULIS
    logical = [
        np.kron(identity, z),
        np.kron(identity, y),
        np.kron(z, identity),
        np.kron(y, identity),
    ]
    flat = code.reshape(len(code), -1)
    images = np.array([(code @ pauli).reshape(flat.shape) for pauli in logical])
    lifted = images @ np.linalg.pinv(flat, rtol=CLEAN)
    defect = max(np.abs(lifted @ flat - images).max(), np.abs(lifted - dagger(lifted)).max())
    return lifted if defect < CLEAN else None


def _windows(supports: Sequence[tuple[int, ...]], boundary: int) -> Iterator[list[int]]:
    """Yield a layer of brickwork for each set of qubits around the boundary, the smallest first."""
    pairs = [qubits for qubits in supports if len(qubits) == 2]
    nearest = list(dict.fromkeys(q for a, b in pairs if a < boundary <= b for q in (a, b)))
    for qubit in nearest:  # breadth first, as the list grows
        nearest += sorted({q for pair in pairs if qubit in pair for q in pair} - set(nearest))
    low, high = [q for q in nearest if q < boundary], [q for q in nearest if q >= boundary]
    for a, b in sorted(product(range(1, len(low) + 1), range(1, len(high) + 1)), key=sum):
        window = {*low[:a], *high[:b]}
        inside = [letter for letter, qubits in enumerate(supports) if window >= set(qubits)]
        inside.sort(key=lambda letter: max(map(nearest.index, supports[letter])))
        layer = []
        while inside:  # one row of bricks that share no qubit
            busy: set[int] = set()
            for letter in inside.copy():
                if busy.isdisjoint(supports[letter]):
                    busy.update(supports[letter])
                    layer.append(letter)
                    inside.remove(letter)
        yield layer


def _attempt(
    search: Search, ends: np.ndarray, letters: np.ndarray, angles: np.ndarray
) -> tuple[Word | None, float]:
    """Fit one pattern from a stack of angles, with random free rotations before and after it."""
    before, after = search.rng.uniform(-np.pi, np.pi, (2, len(angles), len(ends)))
    pattern = np.tile(np.concatenate([ends, letters, ends]), (len(angles), 1))
    return search.attempt(pattern, np.hstack([before, angles, after]))


def _generic_solution(search: Search, ends: np.ndarray, layer: list[int]) -> Word | None:
    """Return a fit of about the least brickwork at which most fits succeed, if they ever do."""

    def attempt(length: int) -> tuple[Word | None, float]:
        angles = search.rng.uniform(-np.pi, np.pi, (STARTS // 2, length))
        return _attempt(search, ends, np.resize(layer, length), angles)

    losses = [np.inf, np.inf]
    for layers in _LAYERS:
        word, loss = attempt(layers * len(layer))
        if word is not None:
            for length in range(layers * len(layer) - 2, 0, -2):
                if (shorter := attempt(length)[0]) is None:
                    break
                word = shorter
            return word
        if search.work <= 0 or loss > _PLATEAU * losses[-2]:
            break
        losses.append(loss)
    return None


def _special_solutions(
    search: Search, ends: np.ndarray, layer: list[int], generic: Word
) -> list[Word]:
    """Fit brickwork that is too short for generic solutions; return the best, once pruned."""
    hits = [search.pruned(generic, fixed=len(ends))]

    def cost(word: Word) -> int:
        return sum(len(search.supports[letter]) == 2 for letter in word.letters)

    def best() -> list[Word]:
        return [word for word in hits if cost(word) == min(map(cost, hits))]

    for rounds in range(_MOST_ROUNDS):
        if search.work <= 0 or (rounds >= _LEAST_ROUNDS and len(best()) >= _CONFIRMATIONS):
            break
        length = math.ceil(len(_core(generic).letters) * search.rng.uniform(*_SHORTENING))
        shape = search.stack_height(length), length
        angles = search.rng.normal(np.pi, search.rng.uniform(*_SPREAD), shape)
        word, _ = _attempt(search, ends, np.resize(layer, length), angles)
        if word is not None:
            hits.append(search.pruned(word, fixed=len(ends)))
    return best()[:_CONFIRMATIONS]


def _core(word: Word) -> Word:
    """Return a sequence without the free rotations at its ends."""
    return Word(*(part[len(_EULER) : -len(_EULER)] for part in word))


def _variants(search: Search, ends: np.ndarray, word: Word) -> Iterator[Word]:
    """Yield a sequence, and those of its reversed, negated and mirrored forms that work too."""
    yield word
    word, supports = _core(word), list(search.supports)
    last = max(q for qubits in supports for q in qubits)
    mirrored = [tuple(last - q for q in reversed(supports[letter])) for letter in word.letters]
    patterns = [word.letters]
    if set(mirrored) <= set(supports):
        patterns.append(np.array([supports.index(qubits) for qubits in mirrored]))
    for letters, step, sign in list(product(patterns, (1, -1), (1, -1)))[1:]:
        angles = np.tile(sign * word.angles[::step], (STARTS // 4, 1))
        found, _ = _attempt(search, ends, letters[::step], angles)
        if found is not None:
            yield found
