"""The objective when runs that left the code are discarded."""

from dataclasses import dataclass

import numpy as np

from qiskit_dfs.algebra.tolerance import NEGLIGIBLE, VISIBLE
from qiskit_dfs.codes.fidelity import Infidelity, Losses
from qiskit_dfs.exceptions import DFSError
from qiskit_dfs.utils.arguments import real_number

# The penalty sets in this share of the allowed leakage before the limit, and is steep enough to
# stop a descent within that margin.
_MARGIN = 2e-3
_STEEPNESS = 1e3


@dataclass(frozen=True)
class Postselection:
    """1 − F/P, with a penalty that keeps the leakage 1 − P at or below `most_leakage`."""

    most_leakage: float

    @classmethod
    def of(cls, postselect: bool, min_acceptance: float) -> "Postselection | None":
        """Read a caller's two options."""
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
    """A `Postselection` under one channel, as an `Objective`."""

    infidelity: Infidelity
    postselection: Postselection

    def __call__(self, isometry: np.ndarray, gauge_dim: int) -> tuple[float, np.ndarray]:
        """Return the cost and its gradient."""
        code = isometry.reshape(len(isometry), gauge_dim, -1)
        losses, error, leakage = self.infidelity.losses_and_gradients(code)
        value, by_error, by_leakage = self.postselection.cost(losses)
        return value, (by_error * error + by_leakage * leakage).reshape(isometry.shape)
