"""Bratteli diagrams: how the irreducible representations (irreps) branch as qubits are added.

Level k has a node for each irrep on the first k qubits, and an edge for each copy of a child irrep
in a parent with one more qubit. A path to a final irrep is one logical state of that block, and the
product of the isometries on its edges is that state as a matrix product state.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

Branches = list[tuple[int, np.ndarray]]
"""The edges out of an irrep: each child, with an isometry of shape (parent's size, 2, child's)."""

FinalIrreps = Sequence[tuple[int, np.ndarray]]
"""The irreps of the noise in which a code lies, each with an isometry from its gauge into them."""


@dataclass(frozen=True, eq=False)
class BratteliDiagram:
    """The diagram of a whole noise algebra, with irreps numbered as in an `IrrepTable`.

    Attributes:
        order: The qubit that each level adds.
        frames: For each level, the unitary from the basis of its kind of site to that of its qubit.
        kinds: For each level, its kind of site, as `SiteKinds` numbers them.
        parents: For each level, the irreps to which its qubit is added.
        branches: The edges for each parent and kind of site.
        multiplicities: For each final irrep, the number of paths to it: its logical dimension.
        actions: For each final irrep, the matrices of the generators in it.
        residual: That of the whole register; or the largest of any step, if it is only rounding.
    """

    order: list[int]
    frames: np.ndarray
    kinds: list[int]
    parents: list[list[int]]
    branches: dict[tuple[int, int], Branches]
    multiplicities: dict[int, int]
    actions: dict[int, np.ndarray]
    residual: float

    def fewest_excitations(self) -> dict[int, float]:
        """Return for each final irrep the mean number of qubits in state 1, on its lowest path."""
        # Each edge's density matrix on its last qubit, as plain numbers, as there are many levels.
        densities = {
            key: [(child, *_site_density(states).ravel().tolist()) for child, states in copies]
            for key, copies in self.branches.items()
        }
        fewest = {0: 0.0}
        for kind, frame in zip(self.kinds, self.frames, strict=True):
            low, mixed, _, high = np.outer(frame[1], frame[1].conj()).ravel().tolist()
            before, fewest = fewest, {}
            for parent, count in before.items():
                for child, zero, coherence, _, one in densities[parent, kind]:
                    total = count + (low * zero + 2 * mixed * coherence + high * one).real
                    fewest[child] = min(total, fewest.get(child, total))
        return fewest

    def leading_to(self, finals: FinalIrreps) -> "CodeDiagram":
        """Return the part of the diagram whose paths end in one code."""
        tensors: dict[int, tuple[int, np.ndarray]] = {}  # by id, as most recur at many levels
        levels: list[np.ndarray] = []
        children: dict[int, int] = {}
        for kind, candidates in zip(self.kinds[::-1], self.parents[::-1], strict=True):
            parents: dict[int, int] = {}
            rows = []
            for parent in candidates:
                for child, tensor in self.branches[parent, kind]:
                    if levels:
                        edges = [(children[child], tensor)] if child in children else []
                    else:
                        edges = [(0, tensor @ gauge) for irrep, gauge in finals if irrep == child]
                    for node, step in edges:
                        number, _ = tensors.setdefault(id(step), (len(tensors), step))
                        rows.append((parents.setdefault(parent, len(parents)), node, number))
            levels.append(np.array(rows))
            children = parents
        return CodeDiagram(self.order, self.frames, [t for _, t in tensors.values()], levels[::-1])


def _site_density(states: np.ndarray) -> np.ndarray:
    return np.tensordot(states, states.conj(), ((0, 2), (0, 2))) / states.shape[2]


@dataclass(frozen=True, eq=False)
class CodeDiagram:
    """The Bratteli diagram of one code, whose last level is a single node.

    Nodes are numbered from 0 in each level. The paths into a node are ordered by their last edge,
    and then as those into that edge's parent.

    Attributes:
        order: The qubit that each level adds.
        frames: For each level, a unitary that acts on its qubit after the tensors.
        tensors: Isometries of shape (parent's gauge, 2, child's gauge).
        edges: For each level, rows of (parent, child, tensor).
    """

    order: Sequence[int]
    frames: np.ndarray
    tensors: Sequence[np.ndarray]
    edges: Sequence[np.ndarray]

    @property
    def gauge_dim(self) -> int:
        """The gauge dimension of the code."""
        return self.tensors[self.edges[-1][0, 2]].shape[2]

    @cached_property
    def counts(self) -> list[list[int]]:
        """For each level from the empty register on, the number of paths into each node."""
        counts = [[1]]
        for edges in self.edges:
            counts.append([0] * (edges[:, 1].max() + 1))
            for parent, child, _ in edges.tolist():
                counts[-1][child] += counts[-2][parent]
        return counts

    def offsets(self, level: int) -> list[int]:
        """Return what taking each edge of a level adds to the number of a path."""
        taken, offsets = [0] * len(self.counts[level + 1]), []
        for parent, child, _ in self.edges[level].tolist():
            offsets.append(taken[child])
            taken[child] += self.counts[level][parent]
        return offsets

    def all_states(self) -> np.ndarray:
        """Return the states of all paths as (basis state with level 0 highest, gauge, path)."""
        nodes: list[np.ndarray] = [np.ones((1, 1, 1))]
        for level, edges in enumerate(self.edges):
            counts, before, nodes = self.counts[level + 1], nodes, []
            gauges = {child: self.tensors[t].shape[2] for _, child, t in edges.tolist()}
            for child, count in enumerate(counts):
                nodes.append(np.empty((2**level, 2, gauges[child], count), dtype=complex))
            for (parent, child, t), offset in zip(edges.tolist(), self.offsets(level), strict=True):
                tensor = self.frames[level] @ self.tensors[t]
                step = tensor.reshape(len(tensor), -1).T @ before[parent]
                columns = slice(offset, offset + step.shape[-1])
                nodes[child][..., columns] = step.reshape(2**level, 2, -1, step.shape[-1])
            nodes = [node.reshape(-1, *node.shape[2:]) for node in nodes]
        return nodes[0]

    def along(self, start: int, path: Sequence[int], *, framed: bool) -> np.ndarray:
        """Return the product of the tensors on a path that begins at level `start`.

        Its axes are the first gauge, the qubits with the earliest highest, and the last gauge.
        The `frames` are applied if `framed`.
        """
        tensors = [
            self.tensors[self.edges[start + step][edge, 2]] for step, edge in enumerate(path)
        ]
        states = np.eye(len(tensors[0]))[:, None]
        for tensor, frame in zip(tensors, self.frames[start:], strict=False):
            states = np.tensordot(states, frame @ tensor if framed else tensor, 1)
            states = states.reshape(len(states), -1, states.shape[-1])
        return states
