"""The default objective, and the bare qubits that it is measured against."""

import math

import numpy as np

from qiskit_dfs.adfs.postselection import PostselectedInfidelity, Postselection
from qiskit_dfs.adfs.subspace import WorkingSpace, is_narrow
from qiskit_dfs.codes.bare import bare_tables, sufficient_sites
from qiskit_dfs.codes.fidelity import KrausInfidelity, Losses, basis_states, infidelity_of
from qiskit_dfs.noise.channel import Channel


class CodeInfidelity:
    """J = 1 − F of a channel, as an `Objective` that can be sent to other processes."""

    def __init__(self, channel: Channel) -> None:
        self._infidelity, self._sites = infidelity_of(channel), channel.sites
        self._bare: dict[tuple[int, int], tuple[float, np.ndarray]] = {}

    def __call__(self, isometry: np.ndarray, gauge_dim: int) -> tuple[float, np.ndarray]:
        """Return J and its gradient."""
        code = isometry.reshape(len(isometry), gauge_dim, -1)
        value, gradient = self._infidelity.value_and_gradient(code)
        return value, gradient.reshape(isometry.shape)

    def losses(self, isometry: np.ndarray, gauge_dim: int) -> Losses:
        """Return the two parts of J."""
        return self._infidelity.losses(isometry.reshape(len(isometry), gauge_dim, -1))

    def under(
        self, postselection: Postselection | None
    ) -> "CodeInfidelity | PostselectedInfidelity":
        """Return the objective with this post-selection, if there is one."""
        return PostselectedInfidelity(self._infidelity, postselection) if postselection else self

    def working_space(self, isometry: np.ndarray, gauge_dim: int) -> WorkingSpace | None:
        """Return a small space in which to continue the search from here, if one pays."""
        if isinstance(self._infidelity, KrausInfidelity) and is_narrow(*isometry.shape):
            return WorkingSpace(self._infidelity, isometry.reshape(len(isometry), gauge_dim, -1))
        return None

    def bare_value(self, gauge_dim: int, logical_dim: int) -> float:
        """Return J of the best bare qubits of this shape."""
        return self._best_bare(gauge_dim, logical_dim)[0]

    def bare_isometry(self, gauge_dim: int, logical_dim: int) -> np.ndarray:
        """Return the isometry of the best bare qubits of this shape."""
        dim = math.prod(self._sites)
        return basis_states(dim, self._best_bare(gauge_dim, logical_dim)[1]).reshape(dim, -1)

    def full_gauge(self, logical_dim: int) -> int:
        """Return the gauge dimension at which the best bare sites ignore all the others."""
        gauges = {
            math.prod(self._sites) // math.prod(self._sites[site] for site in chosen)
            for chosen in sufficient_sites(self._sites, logical_dim)
        }
        return min(sorted(gauges), key=lambda gauge_dim: self.bare_value(gauge_dim, logical_dim))

    def _best_bare(self, gauge_dim: int, logical_dim: int) -> tuple[float, np.ndarray]:
        shape = gauge_dim, logical_dim
        if shape not in self._bare:
            scored = [(self._infidelity.bare_value(t), t) for t in bare_tables(self._sites, *shape)]
            self._bare[shape] = min(scored, key=lambda pair: pair[0])
        return self._bare[shape]
