"""The default objective."""

import numpy as np

from qiskit_dfs.adfs.davidson import WorkingSpace, is_narrow
from qiskit_dfs.adfs.postselection import PostselectedInfidelity, Postselection
from qiskit_dfs.codes.fidelity import KrausInfidelity, Losses, infidelity_of
from qiskit_dfs.noise.channel import Channel


class CodeInfidelity:
    """J = 1 − F of a channel, as an `Objective` that can be sent to other processes."""

    def __init__(self, channel: Channel) -> None:
        self.infidelity = infidelity_of(channel)

    def __call__(self, isometry: np.ndarray, gauge_dim: int) -> tuple[float, np.ndarray]:
        """Return J and its gradient."""
        code = isometry.reshape(len(isometry), gauge_dim, -1)
        value, gradient = self.infidelity.value_and_gradient(code)
        return value, gradient.reshape(isometry.shape)

    def losses(self, isometry: np.ndarray, gauge_dim: int) -> Losses:
        """Return the two parts of J."""
        return self.infidelity.losses(isometry.reshape(len(isometry), gauge_dim, -1))

    def under(
        self, postselection: Postselection | None
    ) -> "CodeInfidelity | PostselectedInfidelity":
        """Return the objective with this post-selection, if there is one."""
        return PostselectedInfidelity(self.infidelity, postselection) if postselection else self

    def working_space(self, isometry: np.ndarray, gauge_dim: int) -> WorkingSpace | None:
        """Return a small space in which to continue the search from here, if one pays."""
        if isinstance(self.infidelity, KrausInfidelity) and is_narrow(*isometry.shape):
            return WorkingSpace(self.infidelity, isometry.reshape(len(isometry), gauge_dim, -1))
        return None
