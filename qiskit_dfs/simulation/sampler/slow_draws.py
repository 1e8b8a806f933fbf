"""Values of slow detunings, with weights, that stand for their Gaussian distribution.

The detunings are δ = Σ_k z_k v_k. The vectors v_k are the *modes* of their covariance, and the z_k
are independent standard normal numbers. The chance of any outcome of a circuit is a sum of terms
exp(i x z_k), in which |x| is at most the *reach* 2π t Σ_i |v_k[i]| for a circuit of t seconds. So a
few *nodes* z with weights give its mean, if they give that of each such term.
"""

import math
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy.stats import norm, qmc

from qiskit_dfs.algebra.tolerance import NEGLIGIBLE

_QUADRATURE_ERROR = 1e-6
"""The error allowed in the mean of one term. A smaller one takes more nodes for each mode."""

_GAUSSIAN_TAIL = math.sqrt(-2 * math.log(_QUADRATURE_ERROR))
"""The z at which exp(−z²/2) has fallen to that error."""

_LONGEST_REACH = 1e6
"""A reach beyond this is treated as this one. Its nodes are as dense as a continuous draw, and a
higher limit would only take more memory."""


class Draws(NamedTuple):
    """Detunings in hertz, with the axes (draw, wire), and the chance or the shots of each draw."""

    detunings: np.ndarray
    weights: np.ndarray


class _Quadrature(NamedTuple):
    """The nodes of one mode, and their weights, whose sum is 1."""

    nodes: np.ndarray
    weights: np.ndarray


def sampled_draws(
    covariance: np.ndarray, seconds: float, shots: int, rng: np.random.Generator
) -> Draws:
    """Draw detunings for each shot of a circuit, and return the distinct ones with their shots."""
    modes = _modes(covariance)
    if len(modes) == 0:
        return Draws(np.zeros((1, len(covariance))), np.array([shots]))
    nodes_by_mode = []
    for mode in modes:
        quadrature = _quadrature(mode, seconds)
        nodes_by_mode.append(rng.choice(quadrature.nodes, size=shots, p=quadrature.weights))
    nodes, counts = np.unique(np.transpose(nodes_by_mode), axis=0, return_counts=True)
    return Draws(nodes @ modes, counts)


def weighted_draws(covariance: np.ndarray, seconds: float, most_draws: int) -> Draws:
    """Return every combination of the nodes of the modes, with its chance.

    If those are more than `most_draws`, which is a power of two, return that many points of a fixed
    Sobol sequence instead. A mean over them is only approximate.
    """
    modes = _modes(covariance)
    quadratures = [_quadrature(mode, seconds) for mode in modes]
    if math.prod(len(quadrature.nodes) for quadrature in quadratures) > most_draws:
        uniform = qmc.Sobol(len(modes), seed=0).random(most_draws)
        return Draws(norm.ppf(uniform) @ modes, np.full(most_draws, 1 / most_draws))
    nodes = list(product(*(quadrature.nodes for quadrature in quadratures)))
    weights = list(product(*(quadrature.weights for quadrature in quadratures)))
    return Draws(np.array(nodes) @ modes, np.prod(weights, axis=1))


def _modes(covariance: np.ndarray) -> np.ndarray:
    """Return the vectors v_k for which the covariance is Σ v_k v_kᵀ, as (mode, wire)."""
    variances, directions = np.linalg.eigh(covariance)
    is_kept = variances > NEGLIGIBLE * variances[-1]
    return (directions[:, is_kept] * np.sqrt(variances[is_kept])).T


def _quadrature(mode: np.ndarray, seconds: float) -> _Quadrature:
    """Return the fewest nodes that give the mean of exp(ixz) for every x within a mode's reach.

    An even grid of spacing h mistakes x for x − 2π/h, whose mean is negligible beyond the tail.
    Gauss and Hermite's n nodes err by at most x²ⁿ n! / (2n)!, and are fewer if the reach is short.
    """
    reach = min(2 * np.pi * seconds * np.abs(mode).sum(), _LONGEST_REACH)
    spacing = 2 * np.pi / (reach + _GAUSSIAN_TAIL)
    last = math.ceil(_GAUSSIAN_TAIL / spacing)
    nodes = spacing * np.arange(-last, last + 1)
    weights = np.exp(-(nodes**2) / 2)

    error_bound = 1.0
    for num_nodes in range(1, len(nodes)):
        error_bound *= reach**2 / (4 * num_nodes - 2)
        if error_bound < _QUADRATURE_ERROR:
            nodes, weights = hermegauss(num_nodes)
            break
        if error_bound > 1 / _QUADRATURE_ERROR:  # the reach is long, so the grid is better
            break
    return _Quadrature(nodes, weights / weights.sum())
