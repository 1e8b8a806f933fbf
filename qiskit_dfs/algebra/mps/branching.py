"""The branching of irreducible representations (irreps) at each site, within a limit on size."""

from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

import numpy as np

from qiskit_dfs.algebra.mps.irreps import Branches, IrrepTable
from qiskit_dfs.algebra.mps.mpo import Mpo
from qiskit_dfs.algebra.mps.sites import SiteKinds, joint_site
from qiskit_dfs.utils.resources import COMPLEX_BYTES, require_memory

Affordable = Callable[[int, int, int], bool]
"""Whether to go on, given the qubits so far, and the largest size and number of new irreps."""

_BYTES_PER_NODE = 200
_CHEAP_GAUGE = 16  # up to this size, all irreps take about as long to branch


class Site(NamedTuple):
    """A qubit of the noise.

    Attributes:
        kind: Its number in `SiteKinds`.
        is_first: Whether no earlier qubit is of that kind.
        tensor: The MPO tensor of its kind.
        frame: The unitary from the basis of that tensor to its own.
        weights: The weights of the left factors after it.
    """

    kind: int
    is_first: bool
    tensor: np.ndarray
    frame: np.ndarray
    weights: np.ndarray


class Branching:
    """The branches of each irrep at each kind of site, found once and when first needed."""

    def __init__(self, mpos: Sequence[Mpo], irreps: IrrepTable, affordable: Affordable) -> None:
        self._mpos, self._irreps, self._affordable = mpos, irreps, affordable
        self._kinds, self._width, self._num_bytes = SiteKinds(), len(mpos[0].tensors), 0
        self._sites: list[Site] = []
        self._branches: dict[tuple[int, int], Branches] = {}
        self._seen_ahead: dict[int, set[int]] = defaultdict(set)

    def site(self, position: int) -> Site:
        """Return the qubit that a level adds."""
        while len(self._sites) <= position:
            tensor, weights = joint_site(self._mpos, len(self._sites))
            known = len(self._kinds.tensors)
            kind, frame = self._kinds.identify(tensor)
            self._sites.append(Site(kind, kind == known, self._kinds.tensors[kind], frame, weights))
        return self._sites[position]

    def level(self, position: int, parents: Collection[int]) -> dict[int, Branches] | None:
        """Return the branches of all irreps of a level; None if it or a later one is too large."""
        kind, gauge_dim = self.site(position).kind, self._irreps.gauge_dim
        new = [parent for parent in parents if (parent, kind) not in self._branches]
        new.sort(key=gauge_dim, reverse=True)
        if not self._affordable(position, max(map(gauge_dim, new), default=1), len(new)):
            return None
        # Up to half the level's own work goes into looking ahead. None of it is done twice.
        budget = sum(map(self._work, new)) / 2
        for parent in new:
            stop = self._width if budget > 0 else position + 1
            if (spent := self._look_ahead(parent, position, stop)) is None:
                return None
            budget -= spent - self._work(parent)
        self._num_bytes += _BYTES_PER_NODE * len(parents)
        return {parent: self._branch(position, parent) for parent in parents}

    def _look_ahead(self, irrep: int, start: int, stop: int) -> float | None:
        """Follow an irrep's largest descendants, and return the work; None if they are too much."""
        spent = 0.0
        for position in range(start, min(stop, self._width - 1)):
            if (irrep, self.site(position).kind) in self._branches:
                break
            spent += self._work(irrep)
            children = [child for child, _ in self._branch(position, irrep)]
            irrep, seen = max(children, key=self._irreps.gauge_dim), self._seen_ahead[position + 1]
            if self.site(position + 1).is_first:  # so that every irrep there will be new
                seen.update(children)
            if not self._affordable(position + 1, self._irreps.gauge_dim(irrep), len(seen)):
                return None
        return spent

    def _work(self, irrep: int) -> float:
        return 1 + (self._irreps.gauge_dim(irrep) / _CHEAP_GAUGE) ** 2

    def _branch(self, position: int, irrep: int) -> Branches:
        site = self.site(position)
        if (irrep, site.kind) not in self._branches:
            entries = (len(site.weights) + 2) * (2 * self._irreps.gauge_dim(irrep)) ** 2
            self._num_bytes += COMPLEX_BYTES * entries
            require_memory(
                self._num_bytes, "Decomposing this noise qubit by qubit", "Use fewer qubits"
            )
            self._branches[irrep, site.kind] = self._irreps.branches(
                irrep, site.tensor, site.weights
            )
        return self._branches[irrep, site.kind]
