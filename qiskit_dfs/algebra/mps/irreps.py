"""A table of the irreducible representations (irreps) that appear as qubits are added.

An irrep is held as the matrices in it of the noise's left factors, as `Mpo` defines them.
"""

from collections import defaultdict

import numpy as np

from qiskit_dfs.algebra.basis import simple_isometry
from qiskit_dfs.algebra.generators import Generators
from qiskit_dfs.algebra.linalg import dagger, polar_factor
from qiskit_dfs.algebra.tolerance import Tolerance
from qiskit_dfs.algebra.wedderburn.engine import block_diagonalize

Branches = list[tuple[int, np.ndarray]]
"""The edges out of an irrep: each child, with an isometry of shape (parent's size, 2, child's)."""


class IrrepTable:
    """Inequivalent irreps by number. Number 0 is that of the empty register.

    Attributes:
        factors: For each irrep, the matrices of the left factors other than the identity.
        residual: The largest residual of any decomposition or identification so far.
    """

    def __init__(self, tolerance: Tolerance, rng: np.random.Generator) -> None:
        self._tolerance, self._rng = tolerance, rng
        self.factors = [np.empty((0, 1, 1))]
        self.residual = 0.0
        self._by_shape: dict[tuple[int, ...], list[int]] = defaultdict(list, {(0, 1, 1): [0]})
        self._invariants = {(0, 1, 1): np.empty((1, 2, 0))}

    def gauge_dim(self, number: int) -> int:
        """Return the dimension of an irrep."""
        return self.factors[number].shape[1]

    def branches(self, parent: int, tensor: np.ndarray, weights: np.ndarray) -> Branches:
        """Add a qubit with this MPO tensor to an irrep, and split the result into irreps."""
        size, extended = self.gauge_dim(parent), with_site(self.factors[parent], tensor)
        found = []
        for columns in self._blocks(extended, weights):
            copies = simple_isometry(columns).reshape(columns.shape).transpose(2, 0, 1)
            number, unitary = self._identify(dagger(copies[0]) @ extended @ copies[0], weights)
            found += [(number, _fix_phase(c @ unitary).reshape(size, 2, -1)) for c in copies]
        return found

    def _blocks(self, matrices: np.ndarray, weights: np.ndarray) -> list[np.ndarray]:
        if not len(matrices):
            return [np.eye(matrices.shape[1])[:, None]]
        generators = Generators(list(matrices), weights)
        frame, residual = block_diagonalize(generators, self._tolerance, self._rng)
        self.residual = max(self.residual, residual)
        return [frame.columns(block) for block in frame.blocks]

    def _identify(self, factors: np.ndarray, weights: np.ndarray) -> tuple[int, np.ndarray]:
        """Return the number of an irrep, listing it if new, and a unitary into the listed basis."""
        shape, size = factors.shape, factors.shape[1]
        means = np.trace(factors, axis1=1, axis2=2) / size
        invariants = np.array([means, np.linalg.norm(factors, axis=(1, 2)) / np.sqrt(size)])
        known = self._invariants.get(shape, np.empty((0, *invariants.shape)))
        distances = np.abs((known - invariants) * weights).max(axis=(1, 2), initial=0)
        near = np.flatnonzero(distances < self._tolerance.beyond_doubt)
        for index in near[np.argsort(distances[near])]:
            number = self._by_shape[shape][index]
            unitary = self._intertwiner(
                self.factors[number], factors, weights, float(distances[index])
            )
            if unitary is not None:
                return number, unitary
        self._invariants[shape] = np.concatenate([known, [invariants]])
        self._by_shape[shape].append(len(self.factors))
        self.factors.append(factors)
        return len(self.factors) - 1, np.eye(size)

    def _intertwiner(
        self, known: np.ndarray, new: np.ndarray, weights: np.ndarray, distance: float
    ) -> np.ndarray | None:
        """Return U with U† `new` U = `known`, which exists if their direct sum is one block."""
        size = known.shape[1]
        if size == 1:  # the invariants then determine the irrep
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
    """Return L′_j = Σ_i L_i ⊗ tensor[i, j] for the left factors L, both without the identity."""
    size = factors.shape[1]
    before = np.concatenate([np.eye(size)[None], factors])
    extended = np.tensordot(tensor, before, (0, 0)).transpose(0, 3, 1, 4, 2)
    return extended.reshape(len(extended), 2 * size, 2 * size)


def _fix_phase(states: np.ndarray) -> np.ndarray:
    """Make the first large amplitude positive, so that real noise gets real states."""
    sizes = np.abs(states.ravel())
    return states * np.exp(-1j * np.angle(states.flat[np.argmax(sizes > 0.7 * sizes.max())]))
