"""Weighted least squares from counts to rates, with their covariance and a test of the model.

Counts have the axes (setting, outcome), and an outcome's lowest bit is that of qubit 0.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np
import scipy.optimize
import scipy.special

from qiskit_dfs.devices.learning.model import RateModel
from qiskit_dfs.devices.learning.settings import Setting
from qiskit_dfs.exceptions import DFSError

SIGNIFICANCE = 1e-3
"""A model is rejected if shot noise would depart as far from it with less than this chance."""

_LEAST_VARIANCE = 0.02  # of one reading, so that a nearly certain one cannot outweigh all others
_FIRST_GUESS = 0.02  # for the chances of decay and of misreading
_LEAST_RESPONSE = 5  # standard errors between a qubit's readings in states 0 and 1
_STEP = 1e-7


class Estimate(NamedTuple):
    """A model, its best physical parameters, and their covariance."""

    model: RateModel
    vector: np.ndarray
    covariance: np.ndarray


class Misfit(NamedTuple):
    """The parity that the model describes worst.

    Attributes:
        p_value: A bound on the chance that shot noise alone would make any parity as bad.
        wires: Its qubits.
        held_out: Whether it fails in the settings that were held out, or in the fitted ones.
        reduced_chi_square: Its mean squared residual there, which is about 1 for a good model.
    """

    p_value: float
    wires: tuple[int, ...]
    held_out: bool
    reduced_chi_square: float


def stuck_wires(model: RateModel, settings: Sequence[Setting], counts: np.ndarray) -> list[int]:
    """Return the qubits whose readings do not follow their state in the settings with no wait."""
    at_once = [not each.wait for each in settings]
    prepared = np.array([list(each.state[::-1]) for each in settings])[at_once]
    totals = counts[at_once] @ _signs(model)[:, np.equal(*model.parities)]
    response = np.where(prepared == "1", -totals, totals).sum(axis=0)
    return np.flatnonzero(response <= _LEAST_RESPONSE * np.sqrt(counts[at_once].sum())).tolist()


def best_estimate(model: RateModel, settings: Sequence[Setting], counts: np.ndarray) -> Estimate:
    """Fit `model`, and again with slow noise if a score test shows some.

    Slow noise is not always fitted, because long waits then say much less about a short one.
    """

    def fit_twice(model: RateModel, start: np.ndarray) -> Estimate:
        """The second fit has better weights."""
        return fit(model, settings, counts, fit(model, settings, counts, start).vector)

    plain = fit_twice(model, _first_guess(model, settings, counts))
    wider = replace(model, is_slow=True)
    slow = wider.parts["slow"]
    start = np.pad(plain.vector, (0, len(slow)))
    residuals = _Residuals(wider, settings, counts, start)
    influences = np.linalg.pinv(scipy.optimize.approx_fprime(start, residuals))[slow]
    step = influences @ residuals(start)
    chi_square = step @ np.linalg.pinv(residuals.covariance(influences)) @ step
    is_slow = scipy.special.chdtrc(len(slow), chi_square) < SIGNIFICANCE
    return fit_twice(wider, start) if is_slow else plain


def fit(
    model: RateModel, settings: Sequence[Setting], counts: np.ndarray, start: np.ndarray
) -> Estimate:
    """Fit the settings that are not held out, with weights from the parameters `start`.

    The covariance is the sandwich J⁺ Cov(residuals) J⁺ᵀ. That is the one without the bounds, which
    can only lower an error.
    """
    residuals = _Residuals(model, settings, counts, start)
    best = scipy.optimize.least_squares(residuals, start, x_scale="jac", ftol=1e-5, max_nfev=50)
    if not best.success or np.linalg.matrix_rank(best.jac) < len(start):
        raise DFSError(
            "The counts do not determine the rates. The qubits may have lost their state within "
            "the shortest wait. Try a shorter duration, or other qubits."
        )
    vector = _nearest_physical(model, best.x, metric=np.linalg.qr(best.jac).R)
    return Estimate(model, vector, residuals.covariance(np.linalg.pinv(best.jac)))


def worst_misfit(estimate: Estimate, settings: Sequence[Setting], counts: np.ndarray) -> Misfit:
    """Test each parity by its binomial deviance, in the held-out and in the fitted settings."""
    model, vector, covariance = estimate
    predict, shots = model.predictor(settings), counts.sum(axis=1, keepdims=True)
    means = predict(vector)
    slopes = np.stack([predict(vector + s) - means for s in _STEP * np.eye(len(vector))], -1)
    seen = (1 + mean_parities(model, counts)) / 2
    chance = np.clip((1 + means) / 2, 1 / (shots + 2), 1 - 1 / (shots + 2))
    entropy = scipy.special.rel_entr([seen, 1 - seen], [chance, 1 - chance]).sum(axis=0)
    residuals = np.sign(seen - chance) * np.sqrt(2 * shots * abs(entropy))
    slopes *= np.sqrt(shots / (4 * chance * (1 - chance)))[..., None] / _STEP
    misfits = []
    for held_out in (True, False):
        group = [each.held_out == held_out for each in settings]
        own, moves, size = residuals[group].T, slopes[group].swapaxes(0, 1), sum(group)
        # The error of the fit adds to the shot noise, and moves many residuals together.
        spread = np.eye(size) + moves @ covariance @ moves.mT
        squares = (own * np.linalg.solve(spread, own[..., None])[..., 0]).sum(axis=1)
        worst = int(squares.argmax())
        p_value = float(scipy.special.chdtrc(size, squares[worst])) * 2 * len(squares)
        wires = tuple(sorted({int(each[worst]) for each in model.parities}))
        misfits.append(Misfit(min(1.0, p_value), wires, held_out, squares[worst] / size))
    return min(misfits, key=lambda each: (each.p_value, -each.reduced_chi_square))


class _Residuals:
    """The function from parameters to the weighted errors of the settings that are not held out.

    They are errors in each qubit's mean and each pair's covariance, which are nearly independent.
    """

    def __init__(
        self, model: RateModel, settings: Sequence[Setting], counts: np.ndarray, start: np.ndarray
    ) -> None:
        chosen = [not each.held_out for each in settings]
        self._predict = model.predictor(list(compress(settings, chosen)))
        self._counts, self._signs = counts[chosen], _signs(model)
        self._observed, shots = mean_parities(model, self._counts), self._counts.sum(axis=1)
        self._weights = _weights(model, self._predict(start)) * np.sqrt(shots)[:, None, None]

    def __call__(self, vector: np.ndarray) -> np.ndarray:
        return (self._weights @ (self._predict(vector) - self._observed)[..., None]).ravel()

    def covariance(self, matrix: np.ndarray) -> np.ndarray:
        """Return the covariance of `matrix` times the residuals, as the counts show it."""
        blocks = matrix.reshape(len(matrix), *self._observed.shape).swapaxes(0, 1) @ self._weights
        # One more shot, spread over all outcomes, stands for those too rare to have been seen.
        counts, total = self._counts + 1 / len(self._signs), np.zeros((len(matrix),) * 2)
        for block, seen in zip(blocks, counts, strict=True):
            total += np.cov(block @ self._signs.T, aweights=seen, ddof=0) / seen.sum()
        return total


def _first_guess(model: RateModel, settings: Sequence[Setting], counts: np.ndarray) -> np.ndarray:
    """Return rough parameters, from ever longer waits so that no phase is off by whole turns."""
    parts = model.parts
    vector = np.zeros(parts["readout"][-1] + 1)
    vector[parts["decay"]] = vector[parts["readout"]] = _FIRST_GUESS
    waits = np.array([np.inf if each.held_out else each.wait for each in settings])
    observed = mean_parities(model, counts)

    def refine(longest: float, free: np.ndarray) -> None:
        chosen = waits <= longest
        predict = model.predictor(list(compress(settings, chosen)))

        def residuals(values: np.ndarray) -> np.ndarray:
            vector[free] = values
            return (predict(vector) - observed[chosen]).ravel()

        vector[free] = scipy.optimize.least_squares(residuals, vector[free], ftol=1e-2).x

    frequencies = np.concatenate([parts["detuning"], parts["zz"]])
    for wait in np.unique(waits[(waits > 0) & (waits < np.inf)])[:-1]:
        # Short waits say too little about the other rates.
        refine(wait, frequencies if wait < model.duration / 2 else np.arange(len(vector)))
    return vector


def _signs(model: RateModel) -> np.ndarray:
    """Return the ±1 of each (outcome, parity)."""
    first, second = model.parities
    outcomes = np.arange(2**model.width)[:, None]
    return 1 - 2 * ((outcomes >> first ^ (outcomes >> second) * (first != second)) & 1)


def mean_parities(model: RateModel, counts: np.ndarray) -> np.ndarray:
    """Return the measured mean of each (setting, parity)."""
    return counts @ _signs(model) / counts.sum(axis=1, keepdims=True)


def _weights(model: RateModel, means: np.ndarray) -> np.ndarray:
    """Return each setting's matrix from errors of parities to residuals of about unit variance."""
    first, second = model.parities
    singles, pairs = np.flatnonzero(first == second), np.flatnonzero(first != second)
    own = np.clip(means[:, singles], -1, 1)
    weights = np.tile(np.eye(len(first)), (len(means), 1, 1))
    weights[:, pairs, singles[first[pairs]]] = -own[:, second[pairs]]
    weights[:, pairs, singles[second[pairs]]] = -own[:, first[pairs]]
    spread = np.sqrt(np.maximum(1 - own**2, _LEAST_VARIANCE))
    return weights / (spread[:, first] * np.where(first == second, 1, spread[:, second]))[..., None]


def _nearest_physical(model: RateModel, vector: np.ndarray, metric: np.ndarray) -> np.ndarray:
    """Return the v with the least ‖metric (v − vector)‖ that has Γ = UᵀU and no negative chance."""
    parts, upper = model.parts, model.parities
    lowest = np.full(len(vector), -np.inf)
    lowest[parts["decay"]] = lowest[parts["readout"]] = 0
    values, modes = np.linalg.eigh(model.rates(vector)["dephasing"] * model.duration)
    if values[0] >= 0 and (vector >= lowest).all():
        return vector

    def squared(point: np.ndarray) -> np.ndarray:
        root, result = np.zeros_like(modes), point.copy()
        root[upper] = point[parts["dephasing"]]
        result[parts["dephasing"]] = (root.T @ root)[upper]
        return result

    start = np.maximum(vector, lowest + _STEP)
    start[parts["dephasing"]] = np.linalg.qr((modes * np.sqrt(abs(values) + _STEP)).T).R[upper]
    best = scipy.optimize.least_squares(
        lambda point: metric @ (squared(point) - vector), start, bounds=(lowest, np.inf), ftol=1e-5
    )
    return squared(best.x)
