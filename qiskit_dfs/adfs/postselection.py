"""The objective when runs that left the code are discarded."""

from dataclasses import dataclass

import numpy as np

from qiskit_dfs.algebra.tolerance import NEGLIGIBLE, VISIBLE
from qiskit_dfs.codes.fidelity import Infidelity, Losses
from qiskit_dfs.exceptions import DFSError
from qiskit_dfs.utils.arguments import real_number

# The penalty begins this fraction below the limit on the leakage, and is steep enough to stop a
# search before the limit.
_MARGIN = 2e-3
_STEEPNESS = 1e3


@dataclass(frozen=True)
class Postselection:
    """The cost 1 − F/P of a code with fidelity F, where P is the chance of staying in the code.

    A quadratic penalty keeps the leakage 1 − P at or below `most_leakage`.
    """

    most_leakage: float

    @classmethod
    def of(cls, postselect: bool, min_acceptance: float) -> "Postselection | None":
        """Return the cost that these arguments ask for, or None if no runs are discarded."""
        if real_number(min_acceptance, "min_acceptance") > 1:
            raise DFSError(f"min_acceptance is a chance from 0 to 1, not {min_acceptance}.")
        return cls(min(max(1 - min_acceptance, NEGLIGIBLE), 1 - VISIBLE)) if postselect else None

    def allows(self, losses: Losses) -> bool:
        """Return whether enough runs are kept."""
        return losses.leakage <= self.most_leakage

    def cost(self, losses: Losses) -> tuple[float, float, float]:
        """Return the objective, and its derivatives by the error and by the leakage."""
        kept = max(1 - losses.leakage, NEGLIGIBLE)
        infidelity = max(losses.error, 0.0) / kept
        excess = max(0.0, losses.leakage / self.most_leakage - 1 + _MARGIN)
        penalty = _STEEPNESS * self.most_leakage * excess**2
        return infidelity + penalty, 1 / kept, infidelity / kept + 2 * _STEEPNESS * excess


@dataclass(frozen=True)
class PostselectedInfidelity:
    """The cost of a `Postselection` under one channel, as a function of the isometry."""

    infidelity: Infidelity
    postselection: Postselection

    def __call__(self, isometry: np.ndarray, gauge_dim: int) -> tuple[float, np.ndarray]:
        """Return the cost and its gradient."""
        code = isometry.reshape(len(isometry), gauge_dim, -1)
        losses, error, leakage = self.infidelity.losses_and_gradients(code)
        value, by_error, by_leakage = self.postselection.cost(losses)
        return value, (by_error * error + by_leakage * leakage).reshape(isometry.shape)
