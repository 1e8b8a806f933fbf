"""Weighted least squares from counts to rates, with their covariance and a test of the model.

Counts have the axes (setting, outcome), and an outcome's lowest bit is that of qubit 0.
"""

from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np
import scipy.optimize
import scipy.special

from qiskit_dfs.devices.learning.model import RateModel
from qiskit_dfs.devices.learning.settings import Setting
from qiskit_dfs.exceptions import DFSError

_LEAST_VARIANCE = 0.02  # of one reading, so that a nearly certain one cannot outweigh all others
_FIRST_GUESS = 0.02  # for the chances of decay and of misreading
_STEP = 1e-7


class Estimate(NamedTuple):
    """The best physical parameters of a `RateModel`, and their covariance."""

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


def first_guess(model: RateModel, settings: Sequence[Setting], counts: np.ndarray) -> np.ndarray:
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


def fit(
    model: RateModel, settings: Sequence[Setting], counts: np.ndarray, start: np.ndarray
) -> Estimate:
    """Fit the settings that are not held out, with weights from the parameters `start`.

    The residuals are each qubit's mean and each pair's covariance, which are nearly independent.
    What dependence is left is measured on the counts, and enters the sandwich covariance
    J⁺ Cov(residuals) J⁺ᵀ. That is the covariance without the bounds, which can only lower an error.
    """
    chosen = [not each.held_out for each in settings]
    predict, counts = model.predictor(list(compress(settings, chosen))), counts[chosen]
    observed, shots = mean_parities(model, counts), counts.sum(axis=1)
    weights = _weights(model, predict(start)) * np.sqrt(shots)[:, None, None]

    def residuals(vector: np.ndarray) -> np.ndarray:
        return (weights @ (predict(vector) - observed)[..., None]).ravel()

    best = scipy.optimize.least_squares(residuals, start, x_scale="jac", ftol=1e-5, max_nfev=50)
    if not best.success or np.linalg.matrix_rank(best.jac) < len(start):
        raise DFSError(
            "The counts do not determine the rates. The qubits may have lost their state within "
            "the shortest wait, or may not respond. Try a shorter duration, or other qubits."
        )
    influences = np.linalg.pinv(best.jac).reshape(len(start), *observed.shape).swapaxes(0, 1)
    covariance, signs = np.zeros((len(start),) * 2), _signs(model)
    # One more shot, spread over all outcomes, stands for those that are too rare to have been seen.
    for influence, seen in zip(influences @ weights, counts + 1 / len(signs), strict=True):
        covariance += np.cov(influence @ signs.T, aweights=seen, ddof=0) / seen.sum()
    metric = np.linalg.qr(best.jac).R
    return Estimate(_nearest_physical(model, best.x, metric), covariance)


def worst_misfit(
    model: RateModel, settings: Sequence[Setting], counts: np.ndarray, estimate: Estimate
) -> Misfit:
    """Test each parity by its binomial deviance, in the held-out and in the fitted settings."""
    predict, shots = model.predictor(settings), counts.sum(axis=1, keepdims=True)
    vector, covariance = estimate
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
