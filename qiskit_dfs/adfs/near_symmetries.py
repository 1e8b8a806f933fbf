"""Starts from the noise's near-symmetries.

A good code is m copies w of one small, nearly invariant subspace, on which each Kraus operator K
acts as some n × n matrix M, so that K w ≈ w M. Random starts mostly fail by reaching the wrong M. A
single copy is cheap, so many are optimised at once; with M fixed, finding m is a linear problem.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse

from qiskit_dfs.algebra.linalg import (
    Matrix,
    dagger,
    gaussian,
    multiply,
    polar_factor,
    rms_norm,
    traceless,
)
from qiskit_dfs.noise.channel import Channel
from qiskit_dfs.noise.subsystems import embed

_MOST_OPERATORS = 24
_COPIES = 40
_COPY_STEPS = 35
_CANDIDATES = 6
_EXTENSION_STEPS = 12
_MOMENTUM = 0.6


class NearSymmetries:
    """The strongest errors of a channel, scaled so that weak and strong noise search alike."""

    def __init__(self, channel: Channel, rng: np.random.Generator) -> None:
        local = [(traceless(k), layer.qubits) for layer in channel.layers for k in layer.kraus]
        local.sort(key=lambda error: -rms_norm(error[0]))
        errors = [embed(*error, channel.sites) for error in local[:_MOST_OPERATORS]]
        self._dim, self._rng = channel.dim, rng
        self._stacked = _stack(errors or [np.zeros((self._dim, self._dim))])
        self._adjoint = dagger(self._stacked)
        vector = gaussian(rng, (self._dim, 1))
        for _ in range(10):  # the largest eigenvalue of Σ K†K sets a stable step
            vector = self._adjoint @ (self._stacked @ (vector / (np.linalg.norm(vector) or 1)))
        self._step = 0.4 / (np.linalg.norm(vector) or 1)

    def starts(self, gauge_dim: int, logical_dim: int, count: int) -> list[np.ndarray]:
        """Return up to `count` isometries of this shape, the most promising first."""
        free, tiled = gaussian(self._rng, (2, _COPIES, self._dim, gauge_dim))
        # Copies that must stay orthogonal cannot all fall into the largest basin.
        tiled = self._minimize(tiled[: self._dim // gauge_dim], _COPY_STEPS, _jointly_orthonormal)
        copies = np.concatenate([self._minimize(free, _COPY_STEPS, _orthonormal), tiled])
        residuals, actions = self._residuals(copies)
        candidates = _most_distinct(actions, np.linalg.norm(residuals, axis=(2, 3)) ** 2)
        extended = [self._extend(copies[i], actions[:, [i]], logical_dim) for i in candidates]
        extended.sort(key=lambda found: found[0])
        return [isometry for _, isometry in extended[:count]]

    def _extend(self, copy: np.ndarray, action: np.ndarray, count: int) -> tuple[float, np.ndarray]:
        """Return the residual and the isometry of `count` copies on which M is `action`."""
        copies = gaussian(self._rng, (count, *copy.shape)) / np.sqrt(self._dim)
        copies[0] = copy
        copies = self._minimize(copies, _EXTENSION_STEPS, _jointly_orthonormal, action)
        return float(np.linalg.norm(self._residuals(copies, action)[0])), _isometry_of(copies)

    def _minimize(
        self,
        copies: np.ndarray,
        steps: int,
        normalize: Callable[[np.ndarray], np.ndarray],
        action: np.ndarray | None = None,
    ) -> np.ndarray:
        """Lower Σ ‖K w − w M‖² for each copy w, by gradient steps with momentum."""
        previous = copies = normalize(copies)
        for _ in range(steps):
            residuals, actions = self._residuals(copies, action)
            columns = residuals.swapaxes(1, 2).reshape(self._stacked.shape[0], -1)
            back = multiply(self._adjoint, columns).reshape(self._dim, len(copies), -1)
            gradient = back.swapaxes(0, 1) - (residuals @ dagger(actions)).sum(axis=0)
            moved = copies - self._step * gradient + _MOMENTUM * (copies - previous)
            previous, copies = copies, normalize(moved)
        return copies

    def _residuals(
        self, copies: np.ndarray, action: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return K w − w M and M, by operator and copy; M is the best fit unless it is given."""
        count, dim, gauge_dim = copies.shape
        images = multiply(self._stacked, copies.swapaxes(0, 1).reshape(dim, -1))
        images = images.reshape(-1, dim, count, gauge_dim).swapaxes(1, 2)
        action = dagger(copies) @ images if action is None else action
        return images - copies @ action, action


def _stack(matrices: list[Matrix]) -> Matrix:
    if any(map(scipy.sparse.issparse, matrices)):
        return scipy.sparse.vstack(list(map(scipy.sparse.csr_array, matrices)), format="csr")
    return np.vstack(matrices)


def _orthonormal(copies: np.ndarray) -> np.ndarray:
    return copies @ dagger(np.linalg.inv(np.linalg.cholesky(dagger(copies) @ copies)))


def _isometry_of(copies: np.ndarray) -> np.ndarray:
    return copies.transpose(1, 2, 0).reshape(copies.shape[1], -1)


def _jointly_orthonormal(copies: np.ndarray) -> np.ndarray:
    count, dim, gauge_dim = copies.shape
    return polar_factor(_isometry_of(copies))[0].reshape(dim, gauge_dim, count).transpose(2, 0, 1)


def _most_distinct(actions: np.ndarray, residuals: np.ndarray) -> list[int]:
    """Return the best copies, passing over those whose traces show the same M as a better one."""
    traces = np.trace(actions, axis1=2, axis2=3).T
    apart = 0.25 * np.linalg.norm(actions) / np.sqrt(actions[0, :, 0].size)
    chosen: list[int] = []
    for index in np.argsort(residuals.sum(axis=0), kind="stable").tolist():
        if all(np.linalg.norm(traces[index] - traces[other]) > apart for other in chosen):
            chosen.append(index)
    return chosen[:_CANDIDATES]
