"""A code as the paths through a chain that end in it; its states are matrix product states."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qiskit_dfs.algebra.mps.engine import Chain

Ends = Sequence[tuple[int, np.ndarray]]
"""Blocks of a chain, each with an isometry from the code's gauge into its own."""


@dataclass(frozen=True, eq=False)
class CodeDiagram:
    """A graph in levels, from the empty register to one code.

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

    @classmethod
    def into(cls, chain: Chain, ends: Ends) -> "CodeDiagram":
        """Return the part of a chain that leads to `ends`."""
        tensors: list[np.ndarray] = []
        numbers: dict[int, int] = {}  # the tensors of a chain recur, and are kept once

        def number_of(tensor: np.ndarray) -> int:
            if numbers.setdefault(id(tensor), len(tensors)) == len(tensors):
                tensors.append(tensor)
            return numbers[id(tensor)]

        levels: list[np.ndarray] = []
        children: dict[int, int] = {}
        for kind, candidates in zip(chain.kinds[::-1], chain.parents[::-1], strict=True):
            parents: dict[int, int] = {}
            rows = []
            for parent in candidates:
                for child, tensor in chain.branches[parent, kind]:
                    if levels:
                        leads = [(children[child], tensor)] if child in children else []
                    else:
                        leads = [(0, tensor @ gauge) for end, gauge in ends if end == child]
                    for node, step in leads:
                        rows.append(
                            (parents.setdefault(parent, len(parents)), node, number_of(step))
                        )
            levels.append(np.array(rows))
            children = parents
        return cls(chain.order, chain.frames, tensors, levels[::-1])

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
        """Return every path's states as (level 0 highest, gauge, path)."""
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
        """Return the isometry of a run of edges, as (first gauge, level `start` highest, gauge)."""
        tensors = [
            self.tensors[self.edges[start + step][edge, 2]] for step, edge in enumerate(path)
        ]
        states = np.eye(len(tensors[0]))[:, None]
        for tensor, frame in zip(tensors, self.frames[start:], strict=False):
            states = np.tensordot(states, frame @ tensor if framed else tensor, 1)
            states = states.reshape(len(states), -1, states.shape[-1])
        return states

    def qubit_rows(self) -> np.ndarray:
        """Return, for each state in Qiskit's order, its index with level 0 highest."""
        width = len(self.order)
        return (
            np.arange(2**width)
            .reshape((2,) * width)
            .transpose(np.argsort(self.order)[::-1])
            .ravel()
        )
