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
from qiskit.quantum_info import PauliList

from qiskit_dfs.algebra.linalg import dagger
from qiskit_dfs.algebra.tolerance import CLEAN
from qiskit_dfs.protected_gates.dimension_reduction import ReducedSystem
from qiskit_dfs.protected_gates.pulse_search import (
    LONG_WORK,
    STARTS,
    PulseSequence,
    Search,
    StateTransfer,
)

_ENDS = np.array([-4, -3, -4, -2, -1, -2])  # Z Y Z on each logical qubit, by the last generators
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


def entangling_sequences(
    system: ReducedSystem, boundary: int, on_fit: Callable[[], object], seed: int = 0
) -> list[PulseSequence]:
    """Return the shortest sequences found, which differ in the one-qubit gates around their CZ.

    Each still has the free logical rotations at its ends, which `refitted` removes.

    Args:
        system: The interactions, and the joint code of two logical qubits.
        boundary: The first qubit of the second block.
        on_fit: Called after each fit.
        seed: That of the random starts.
    """
    if (search := _search_for_cz(system, boundary, on_fit, seed)) is None:
        return []
    for layer in _brickwork_layers(system.supports, boundary):
        if (generic := _generic_solution(search, layer)) is not None:
            sequences = _special_solutions(search, layer, generic)
            return [variant for sequence in sequences for variant in _variants(search, sequence)]
    return []


def refitted(
    system: ReducedSystem, boundary: int, sequences: Sequence[PulseSequence]
) -> list[PulseSequence]:
    """Adapt `entangling_sequences` that may come from another frame or basis to this system.

    Their angles are rounded and fitted again, so that no trace is left of where they were found.
    """
    if (search := _search_for_cz(system, boundary, lambda: None)) is None:
        return []
    fits = (search.attempt(k[None], angles.round(_KEPT_DECIMALS)[None]) for k, angles in sequences)
    return [_core(sequence) for sequence, _ in fits if sequence is not None]


def _search_for_cz(
    system: ReducedSystem, boundary: int, on_fit: Callable[[], object], seed: int = 0
) -> Search | None:
    """Return a search with four more generators, which rotate the logical qubits at no cost."""
    code = system.code @ _natural_basis(system, boundary)
    if (free := _logical_rotations(code)) is None:
        return None
    supports = [*system.supports, *[()] * len(free)]
    extended = ReducedSystem(np.concatenate([system.hamiltonians, free]), code, supports)
    transfer = StateTransfer.of_gate(np.diag([1, 1, 1, -1]))
    return Search(extended, transfer, LONG_WORK, on_fit, seed)


def _natural_basis(system: ReducedSystem, boundary: int) -> np.ndarray:
    """Return the logical basis that the interactions within each block single out.

    One cached search serves a code in every basis, so it must not depend on the given one.
    """
    actions, supports = system.on_code(system.hamiltonians)[0], system.supports
    actions = actions.reshape(-1, 2, 2, 2, 2)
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
    logical = PauliList(["IZ", "IY", "ZI", "YI"]).to_matrix(array=True)
    flat = code.reshape(len(code), -1)
    images = np.array([(code @ pauli).reshape(flat.shape) for pauli in logical])
    lifted = images @ np.linalg.pinv(flat, rtol=CLEAN)
    defect = max(np.abs(lifted @ flat - images).max(), np.abs(lifted - dagger(lifted)).max())
    return lifted if defect < CLEAN else None


def _brickwork_layers(supports: Sequence[tuple[int, ...]], boundary: int) -> Iterator[list[int]]:
    """Yield a layer of brickwork for each set of qubits around the boundary, the smallest first."""
    pairs = [qubits for qubits in supports if len(qubits) == 2]
    nearest = list(dict.fromkeys(q for a, b in pairs if a < boundary <= b for q in (a, b)))
    for qubit in nearest:  # breadth first, as the list grows
        nearest += sorted({q for pair in pairs if qubit in pair for q in pair} - set(nearest))
    low, high = [q for q in nearest if q < boundary], [q for q in nearest if q >= boundary]
    for a, b in sorted(product(range(1, len(low) + 1), range(1, len(high) + 1)), key=sum):
        window = {*low[:a], *high[:b]}
        inside = [index for index, qubits in enumerate(supports) if window >= set(qubits)]
        inside.sort(key=lambda index: max(map(nearest.index, supports[index])))
        layer = []
        while inside:  # one round of pulses that share no qubit
            busy: set[int] = set()
            for index in inside.copy():
                if busy.isdisjoint(supports[index]):
                    busy.update(supports[index])
                    layer.append(index)
                    inside.remove(index)
        yield layer


def _attempt(
    search: Search, indices: np.ndarray, angles: np.ndarray
) -> tuple[PulseSequence | None, float]:
    """Fit one pattern from a stack of angles, with random free rotations before and after it."""
    before, after = search.rng.uniform(-np.pi, np.pi, (2, len(angles), len(_ENDS)))
    pattern = np.tile(np.concatenate([_ENDS, indices, _ENDS]), (len(angles), 1))
    return search.attempt(pattern, np.hstack([before, angles, after]))


def _generic_solution(search: Search, layer: list[int]) -> PulseSequence | None:
    """Return a fit of about the least brickwork at which most fits succeed, if they ever do."""

    def attempt(length: int) -> tuple[PulseSequence | None, float]:
        angles = search.rng.uniform(-np.pi, np.pi, (STARTS // 2, length))
        return _attempt(search, np.resize(layer, length), angles)

    losses = [np.inf, np.inf]
    for layers in _LAYERS:
        sequence, loss = attempt(layers * len(layer))
        if sequence is not None:
            for length in range(layers * len(layer) - 2, 0, -2):
                if (shorter := attempt(length)[0]) is None:
                    break
                sequence = shorter
            return sequence
        if search.work <= 0 or loss > _PLATEAU * losses[-2]:
            break
        losses.append(loss)
    return None


def _special_solutions(
    search: Search, layer: list[int], generic: PulseSequence
) -> list[PulseSequence]:
    """Fit brickwork that is too short for generic solutions; return the best, once pruned."""
    solutions = [search.pruned(generic, fixed=len(_ENDS))]

    def cost(sequence: PulseSequence) -> int:
        return sum(len(search.system.supports[index]) == 2 for index in sequence.indices)

    def best() -> list[PulseSequence]:
        return [sequence for sequence in solutions if cost(sequence) == min(map(cost, solutions))]

    for rounds in range(_MOST_ROUNDS):
        if search.work <= 0 or (rounds >= _LEAST_ROUNDS and len(best()) >= _CONFIRMATIONS):
            break
        length = math.ceil(len(_core(generic).indices) * search.rng.uniform(*_SHORTENING))
        shape = search.num_starts(length), length
        angles = search.rng.normal(np.pi, search.rng.uniform(*_SPREAD), shape)
        sequence, _ = _attempt(search, np.resize(layer, length), angles)
        if sequence is not None:
            solutions.append(search.pruned(sequence, fixed=len(_ENDS)))
    return best()[:_CONFIRMATIONS]


def _core(sequence: PulseSequence) -> PulseSequence:
    """Return a sequence without the free rotations at its ends."""
    return PulseSequence(*(part[len(_ENDS) : -len(_ENDS)] for part in sequence))


def _variants(search: Search, sequence: PulseSequence) -> Iterator[PulseSequence]:
    """Yield a sequence, and those of its reversed, negated and mirrored forms that work too."""
    yield sequence
    sequence, supports = _core(sequence), list(search.system.supports)
    last = max(q for qubits in supports for q in qubits)
    mirrored = [tuple(last - q for q in reversed(supports[index])) for index in sequence.indices]
    patterns = [sequence.indices]
    if set(mirrored) <= set(supports):
        patterns.append(np.array([supports.index(qubits) for qubits in mirrored]))
    for indices, step, sign in list(product(patterns, (1, -1), (1, -1)))[1:]:
        angles = np.tile(sign * sequence.angles[::step], (STARTS // 4, 1))
        found, _ = _attempt(search, indices[::step], angles)
        if found is not None:
            yield found
