"""A code with one set of safe interactions, and the cached pulse sequences that they make."""

from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from qiskit_dfs.algebra.linalg import dagger, polar_factor, rms_norm, traceless, unitary_evolution
from qiskit_dfs.algebra.tolerance import CLEAN, VISIBLE
from qiskit_dfs.encoders.connectivity import graph_of, permuting_swaps, reachable
from qiskit_dfs.exceptions import DFSError
from qiskit_dfs.protected_gates.cartan import Cartan
from qiskit_dfs.protected_gates.dimension_reduction import ReducedSystem, reduce_system
from qiskit_dfs.protected_gates.entangler import entangling_sequences, refitted
from qiskit_dfs.protected_gates.interactions import Interaction, logical_action
from qiskit_dfs.protected_gates.lie_algebra import entangles, logical_algebra
from qiskit_dfs.protected_gates.pulse_search import LONG_WORK, PulseSequence, Search, StateTransfer
from qiskit_dfs.protected_gates.pulses import Pulse, evolved, exact_action, pulse_cost, shortened
from qiskit_dfs.utils.resources import progress_bar

T = TypeVar("T")

_LARGEST_FITTED = 32
# Searches magnify rounding. So they start from the same rounded numbers as their cache keys, and a
# result does not depend on which of two nearly equal inputs came first.
_TRANSFER_DECIMALS = 13
_INTERACTION_DECIMALS = 14
_FINGERPRINT_DECIMALS = 8
_AXIS_DECIMALS = 3


class Entangler(NamedTuple):
    """Pulses for a gate like CZ, and the logical gate that they make."""

    pulses: list[Pulse]
    gate: Cartan


class Swap(NamedTuple):
    """Pulses, the logical gate that they make, and whether they also act on the gauge."""

    pulses: list[Pulse]
    gate: np.ndarray
    moves_gauge: bool


class Memo(Generic[T]):
    """A least-recently-used cache with explicit keys, since arrays cannot be hashed."""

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


_ENTANGLERS: Memo[list[PulseSequence]] = Memo(64)
_SYSTEMS: "Memo[ControlSystem]" = Memo(32)


def control_system(code: np.ndarray, interactions: Sequence[Interaction]) -> "ControlSystem":
    """Return the control system of a code, with whatever has been found for it already."""
    kept = [Interaction(i.qubits, _rounded(i.matrix, _INTERACTION_DECIMALS)) for i in interactions]
    key = _key_of(code, *(i.matrix for i in kept)), tuple(i.qubits for i in kept)
    return _SYSTEMS.get(key, lambda: ControlSystem(code, kept))


class ControlSystem:
    """A code of shape (d, gauge, logical), and interactions that are safe in any order."""

    def __init__(self, code: np.ndarray, interactions: Sequence[Interaction]) -> None:
        self.code, self.interactions = code, interactions
        self._sequences: Memo[list[Pulse] | None] = Memo(4096)
        self._entanglers: Memo[list[Entangler]] = Memo(1)

    @cached_property
    def _reduced(self) -> ReducedSystem:
        return reduce_system(self.interactions, self.code)

    @property
    def is_small(self) -> bool:
        """Whether the reduced system has few enough dimensions for a fit."""
        return len(self._reduced.code) <= _LARGEST_FITTED

    @property
    def reduced(self) -> ReducedSystem:
        """The reduced system, in which sequences are fitted."""
        if not self.is_small:
            raise DFSError(
                f"Pulses take this code through {len(self._reduced.code)} dimensions, and they can "
                f"be fitted in at most {_LARGEST_FITTED}. Take a code on fewer qubits, or accept "
                'unprotected gates with synthesis="compact".'
            )
        return self._reduced

    @cached_property
    def algebra(self) -> np.ndarray:
        """A basis of the logical Hamiltonians that sequences generate."""
        return logical_algebra(self.reduced)

    @cached_property
    def code_preserving(self) -> list[tuple[Interaction, np.ndarray]]:
        """The interactions that never leave the code, each with its logical Hamiltonian."""
        actions = [logical_action(self.code, each.apply(self.code)) for each in self.interactions]
        return [
            (interaction, action)
            for interaction, (action, leakage) in zip(self.interactions, actions, strict=True)
            if np.abs(leakage).max() < CLEAN and rms_norm(traceless(action)) > VISIBLE
        ]

    @cached_property
    def swap(self) -> Swap | None:
        """Pulses that exchange the two halves of the qubits one by one, if that keeps the code.

        This is much shorter than three entangling gates. An exchange pulse of angle π swaps two
        qubits, and one of XX + YY does so up to phases.
        """
        code, width = self.code, len(self.code).bit_length() - 1
        half_turns = (Pulse(each, np.pi) for each in self.interactions if len(each.qubits) == 2)
        swaps = {
            pulse.interaction.qubits: pulse
            for pulse in half_turns
            if abs(Cartan.of(pulse.gate().to_matrix()).angles[1]) > np.pi / 2 - CLEAN
        }
        graph = graph_of(swaps, width)
        if width % 2 or not reachable(graph).all():
            return None
        route = permuting_swaps(graph, np.roll(range(width), width // 2).tolist())
        pulses = [swaps[tuple(sorted(pair))] for pair in route]

        image = evolved(code, pulses)
        # At [g, h], the logical matrix that takes gauge state h to g. All must be proportional.
        parts = np.einsum("dgl,dhm->ghlm", code.conj(), image, optimize=True)
        gate = polar_factor(max(parts[:, 0], key=np.linalg.norm))[0]
        on_gauge = polar_factor(np.tensordot(parts, gate.conj()))[0]
        if np.abs(image - on_gauge.T @ code @ gate).max() > CLEAN:
            return None
        return Swap(pulses, gate, np.abs(on_gauge - np.eye(len(on_gauge))).max() > CLEAN)

    def sequence(self, transfer: StateTransfer, work: float = LONG_WORK) -> list[Pulse] | None:
        """Return few pulses that make a state transfer, if any are found."""
        transfer = StateTransfer(*(_rounded(side, _TRANSFER_DECIMALS) for side in transfer))

        def find() -> list[Pulse] | None:
            with progress_bar("Fitting pulses", unit="fit") as bar:
                search = Search(self.reduced, transfer, work, bar.update)
                sequence = search.shortest(self._distinct_generators)
            return None if sequence is None else self._pulses(sequence)

        return self._sequences.get((_key_of(*transfer), work), find)

    def pruned(
        self, candidates: Sequence[list[Pulse]], gate: np.ndarray, goal: float, boundary: int
    ) -> list[Pulse] | None:
        """Return the best candidate for a gate, less the pulses that a loss of `goal` can spare.

        The first block ends before qubit `boundary`. The result is None if some of the pulses are
        not of this system.
        """
        sequences = []
        for pulses in candidates:
            indices = [self._index_of(pulse.interaction) for pulse in pulses]
            if None in indices:
                return None
            sequences.append(PulseSequence(np.array(indices), np.array([p.angle for p in pulses])))

        def find() -> list[Pulse]:
            with progress_bar("Pruning pulses", unit="fit") as bar:
                search = Search(self.reduced, StateTransfer.of_gate(gate), LONG_WORK, bar.update)
                trimmed = [search.with_shorter_ends(each, boundary, goal) for each in sequences]
                best = min(trimmed, key=lambda each: pulse_cost(self._pulses(each)))
                return self._pulses(search.pruned(best, goal))

        key = _key_of(gate, *(part for sequence in sequences for part in sequence)), goal, boundary
        return self._sequences.get(key, find)

    def entanglers(self, boundary: int) -> list[Entangler]:
        """Return sequences for CZ, up to a gate on each of two blocks of one logical qubit.

        The second block starts at qubit `boundary`. One search serves every local frame and every
        logical basis.
        """

        def find() -> list[PulseSequence]:
            if not entangles(self.algebra):
                return []
            with progress_bar("Searching for an entangling sequence", unit="fit") as bar:
                return entangling_sequences(self.reduced, boundary, bar.update)

        def distinct() -> list[Entangler]:
            found: dict[Hashable, Entangler] = {}
            sequences = _ENTANGLERS.get((self._fingerprint, boundary), find)
            for sequence in refitted(self.reduced, boundary, sequences):
                pulses = self._pulses(sequence)
                gate = Cartan.of(exact_action(self.code, pulses))
                lines = [np.kron(axis, axis) for side in gate.axes() for axis in side]  # no sign
                key = _key_of(_rounded(np.array(lines), _AXIS_DECIMALS))
                found.setdefault(key, Entangler(pulses, gate))
            return list(found.values())

        return self._entanglers.get(boundary, distinct)

    @cached_property
    def _fingerprint(self) -> Hashable:
        """A key that ignores frames and bases: the code's overlaps after some random pulses."""
        rng, states = np.random.default_rng(0), self.reduced.code
        overlaps = []
        for hamiltonian in [*self.reduced.hamiltonians] * 3:
            states = np.tensordot(unitary_evolution(hamiltonian, rng.normal()), states, 1)
            overlaps.append(np.vdot(self.reduced.code, states))
        rounded = _rounded(np.array(overlaps), _FINGERPRINT_DECIMALS)
        return tuple(self.reduced.supports), _key_of(rounded)

    @cached_property
    def _distinct_generators(self) -> list[int]:
        """The interactions that do more than a phase, and not just what an earlier one does."""
        kept: dict[int, np.ndarray] = {}
        for index, hamiltonian in enumerate(map(traceless, self.reduced.hamiltonians)):
            if (size := np.linalg.norm(hamiltonian)) > VISIBLE and all(
                abs(np.trace(dagger(other) @ hamiltonian)) < (1 - CLEAN) * size
                for other in kept.values()
            ):
                kept[index] = hamiltonian / size
        return list(kept)

    def _index_of(self, wanted: Interaction) -> int | None:
        for index, each in enumerate(self.interactions):
            if each.qubits == wanted.qubits and np.abs(each.matrix - wanted.matrix).max() < CLEAN:
                return index
        return None

    def _pulses(self, sequence: PulseSequence) -> list[Pulse]:
        return [shortened(self.interactions[k], angle) for k, angle in zip(*sequence, strict=True)]
