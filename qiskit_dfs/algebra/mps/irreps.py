"""The irreducible representations of the left factors, each kept once."""

from collections import defaultdict

import numpy as np

from qiskit_dfs.algebra.basis import simple_isometry
from qiskit_dfs.algebra.generators import Generators
from qiskit_dfs.algebra.linalg import dagger, polar_factor
from qiskit_dfs.algebra.tolerance import Tolerance
from qiskit_dfs.algebra.wedderburn.engine import block_diagonalize

Branches = list[tuple[int, np.ndarray]]
"""Irreducible copies, each as its number and a (parent state, site state, state) array."""

# Fingerprints further apart than both of these are not even a close call.
_WORTH_COMPARING = 10  # times the tolerance
_ALWAYS_COMPARED = 1e-5


class IrrepTable:
    """Representations by number; number 0 is the empty register.

    Attributes:
        factors: For each, the matrices of the left factors other than the identity.
        residual: The largest residual of any decomposition or identification so far.
    """

    def __init__(self, tolerance: Tolerance, rng: np.random.Generator) -> None:
        self._tolerance, self._rng = tolerance, rng
        self.factors = [np.empty((0, 1, 1))]
        self.residual = 0.0
        self._alike: dict[tuple[int, ...], list[int]] = defaultdict(list, {(0, 1, 1): [0]})
        self._fingerprints = {(0, 1, 1): np.empty((1, 2, 0))}

    def gauge_dim(self, number: int) -> int:
        """Return the size of a representation."""
        return self.factors[number].shape[1]

    def branches(self, parent: int, tensor: np.ndarray, weights: np.ndarray) -> Branches:
        """Add a site to a representation, and return each irreducible copy that results."""
        size, piece = self.gauge_dim(parent), with_site(self.factors[parent], tensor)
        found = []
        for columns in self._blocks(piece, weights):
            copies = simple_isometry(columns).reshape(columns.shape).transpose(2, 0, 1)
            number, turn = self._identify(dagger(copies[0]) @ piece @ copies[0], weights)
            found += [(number, _without_phase(c @ turn).reshape(size, 2, -1)) for c in copies]
        return found

    def _blocks(self, matrices: np.ndarray, weights: np.ndarray) -> list[np.ndarray]:
        if not len(matrices):
            return [np.eye(matrices.shape[1])[:, None]]
        generators = Generators(list(matrices), weights)
        frame, residual = block_diagonalize(generators, self._tolerance, self._rng)
        self.residual = max(self.residual, residual)
        return [frame.columns(block) for block in frame.blocks]

    def _identify(self, factors: np.ndarray, weights: np.ndarray) -> tuple[int, np.ndarray]:
        """Return the number of a representation, and the basis in which it equals that entry."""
        shape, size = factors.shape, factors.shape[1]
        means = np.trace(factors, axis1=1, axis2=2) / size
        fingerprint = np.array([means, np.linalg.norm(factors, axis=(1, 2)) / np.sqrt(size)])
        known = self._fingerprints.get(shape, np.empty((0, *fingerprint.shape)))
        distances = np.abs((known - fingerprint) * weights).max(axis=(1, 2), initial=0)
        reach = max(_WORTH_COMPARING * self._tolerance.threshold, _ALWAYS_COMPARED)
        near = np.flatnonzero(distances < reach)
        for index in near[np.argsort(distances[near])]:
            number = self._alike[shape][index]
            turn = self._intertwiner(
                self.factors[number], factors, weights, float(distances[index])
            )
            if turn is not None:
                return number, turn
        self._fingerprints[shape] = np.concatenate([known, [fingerprint]])
        self._alike[shape].append(len(self.factors))
        self.factors.append(factors)
        return len(self.factors) - 1, np.eye(size)

    def _intertwiner(
        self, known: np.ndarray, new: np.ndarray, weights: np.ndarray, distance: float
    ) -> np.ndarray | None:
        """Return U with U† `new` U = `known`. There is one if their direct sum is one block."""
        size = known.shape[1]
        if size == 1:  # the fingerprint is all there is
            if not self._tolerance.accepts(distance / 2):
                return None
            self.residual = max(self.residual, distance / 2)
            return np.eye(1)
        both = np.zeros((len(known), 2 * size, 2 * size), dtype=complex)
        both[:, :size, :size], both[:, size:, size:] = known, new
        blocks = self._blocks(both, weights)
        if [block.shape[1:] for block in blocks] != [(size, 2)]:
            return None
        # Each logical state is a combination of the two copies; take the one most in each.
        first, second = (
            half[:, :, np.argmax(np.linalg.norm(half, axis=(0, 1)))]
            for half in np.split(blocks[0], 2)
        )
        return polar_factor(second @ dagger(first))[0]


def with_site(factors: np.ndarray, tensor: np.ndarray) -> np.ndarray:
    """Return the left factors after one more site, given those before it; the identity left out."""
    size = factors.shape[1]
    before = np.concatenate([np.eye(size)[None], factors])
    piece = np.tensordot(tensor, before, (0, 0)).transpose(0, 3, 1, 4, 2)
    return piece.reshape(len(piece), 2 * size, 2 * size)


def _without_phase(states: np.ndarray) -> np.ndarray:
    """Make the first large amplitude positive, so that real noise gets real states."""
    sizes = np.abs(states.ravel())
    return states * np.exp(-1j * np.angle(states.flat[np.argmax(sizes > 0.7 * sizes.max())]))
