"""Weighted least squares from counts to rates, with their covariance.

Counts have the axes (setting, outcome). They are reduced to the means of parities: the ±1 reading
of one qubit, or the product of two. A `RateModel` predicts those means from a vector of parameters.
A setting is one experiment: a prepared state, a wait and a basis of measurement. Settings that are
held out are never fitted. The `width` is the number of qubits.

`model.positions[name]` gives the indices of one kind of parameter in the vector. That holds the
chances of misreading, and each rate times `model.duration`, the wait whose noise is wanted. Slow
noise is dephasing whose rate depends on the length of the wait.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np
import scipy.optimize
import scipy.special

from qiskit_dfs.devices.learning.model import ParityPredictor, RateModel
from qiskit_dfs.devices.learning.parities import mean_parities, parity_qubits, parity_signs
from qiskit_dfs.devices.learning.settings import Setting
from qiskit_dfs.exceptions import DFSError

SIGNIFICANCE = 1e-3
"""A model is rejected if shot noise would depart as far from it with less than this chance. Higher
raises more false alarms, and lower misses more noise of other kinds."""

_LEAST_VARIANCE = 0.02
"""The floor on the variance of one reading. With a lower one, a nearly certain reading could
outweigh all others; a higher one wastes the precision of such readings."""

_INITIAL_CHANCE = 0.02
"""The first guess at the chances of decay within the duration, and of misreading. It is typical of
devices, and the fit soon leaves it."""

_WILD_CORRELATION = 1.5
"""A first guess at a correlation is dropped above this. Nearer to 1, shot noise would cost a shared
field its good guess; a higher limit keeps guesses from which the fit cannot return."""

_BOUND_MARGIN = 1e-7
"""How far inside its bounds the search for physical parameters starts. On a bound it could not
move, and far from it the start would be needlessly poor."""


class Estimate(NamedTuple):
    """A model, its best physical parameters, and their covariance."""

    model: RateModel
    vector: np.ndarray
    covariance: np.ndarray


def best_estimate(model: RateModel, settings: Sequence[Setting], counts: np.ndarray) -> Estimate:
    """Fit `model`, and again with slow noise if a score test shows some.

    Slow noise is not always fitted, because long waits then say much less about a short one.
    """
    estimate = _fit_and_reweight(model, settings, counts, _first_guess(model, settings, counts))
    slow_model = replace(model, is_slow=True)
    no_slow_noise = np.zeros(len(slow_model.positions["slow"]))
    extended_vector = np.concatenate([estimate.vector, no_slow_noise])
    if _slow_noise_p_value(slow_model, settings, counts, extended_vector) < SIGNIFICANCE:
        return _fit_and_reweight(slow_model, settings, counts, extended_vector)
    return estimate


def _fit_and_reweight(
    model: RateModel, settings: Sequence[Setting], counts: np.ndarray, start: np.ndarray
) -> Estimate:
    """Fit from the parameters `start`, and then fit again from the result.

    A fit takes its weights from the parameters at which it starts, so the second has better ones.
    """
    first_estimate = fit_rates(model, settings, counts, start)
    return fit_rates(model, settings, counts, first_estimate.vector)


def _slow_noise_p_value(
    slow_model: RateModel, settings: Sequence[Setting], counts: np.ndarray, vector: np.ndarray
) -> float:
    """Return the chance that shot noise alone would look as much like slow noise as the counts do.

    This is a score test. `vector` is the best fit without slow noise, padded with zeros. From there
    a Gauss-Newton step would move the slow parameters by −s, where s is their part of J⁺ r, for the
    residuals r and their Jacobian J. Without slow noise, sᵀ Cov(s)⁻¹ s has a χ² distribution.
    """
    slow_positions = slow_model.positions["slow"]
    residuals = _WeightedResiduals(slow_model, settings, counts, vector)
    jacobian = scipy.optimize.approx_fprime(vector, residuals)
    pseudoinverse = np.linalg.pinv(jacobian)  # J⁺, with the axes (parameter, residual)
    residuals_to_step = pseudoinverse[slow_positions]
    step = residuals_to_step @ residuals(vector)
    step_covariance = residuals.covariance(residuals_to_step)
    chi_square = step @ np.linalg.pinv(step_covariance) @ step
    degrees_of_freedom = len(slow_positions)
    chance_of_larger_chi_square = scipy.special.chdtrc(degrees_of_freedom, chi_square)
    return float(chance_of_larger_chi_square)


def fit_rates(
    model: RateModel, settings: Sequence[Setting], counts: np.ndarray, start: np.ndarray
) -> Estimate:
    """Fit the settings that are not held out, with weights from the parameters `start`.

    The covariance is J⁺ Cov(residuals) J⁺ᵀ, where J⁺ is the pseudoinverse of the residuals'
    Jacobian. It ignores the physical bounds on the parameters, which could only lower an error.
    """
    residuals = _WeightedResiduals(model, settings, counts, start)
    solution = scipy.optimize.least_squares(residuals, start, x_scale="jac", ftol=1e-5, max_nfev=50)
    jacobian = solution.jac
    if not solution.success or np.linalg.matrix_rank(jacobian) < len(start):
        raise DFSError(
            "The counts do not determine the rates. The qubits may have lost their state within "
            "the shortest wait. Try a shorter duration, or other qubits."
        )
    # With J = QR, a step d from the optimum adds ‖R d‖² to the sum of squares.
    vector = _nearest_physical(model, solution.x, metric=np.linalg.qr(jacobian).R)
    covariance = residuals.covariance(np.linalg.pinv(jacobian))
    return Estimate(model, vector, covariance)


class _WeightedResiduals:
    """The function from parameters to the weighted errors of the settings that are not held out.

    They are errors in each qubit's mean and each pair's covariance, which are nearly independent,
    scaled to about unit variance. The weights are computed once, from the parameters `start`.
    """

    def __init__(
        self, model: RateModel, settings: Sequence[Setting], counts: np.ndarray, start: np.ndarray
    ) -> None:
        is_fitted = [not setting.held_out for setting in settings]
        fitted_settings = list(compress(settings, is_fitted))
        # This takes a vector of parameters to the mean of each (setting, parity).
        self._predict = ParityPredictor(model, fitted_settings)
        self._counts = counts[is_fitted]
        self._signs = parity_signs(model.width)  # the value ±1 of each (outcome, parity)
        self._observed = mean_parities(model.width, self._counts)
        shots = self._counts.sum(axis=1)
        weights_of_one_shot = _whitening_matrices(model.width, self._predict(start))
        self._weights = weights_of_one_shot * np.sqrt(shots)[:, None, None]

    def __call__(self, vector: np.ndarray) -> np.ndarray:
        """Return the residual of each (setting, parity), flattened."""
        errors = self._predict(vector) - self._observed
        residuals = self._weights @ errors[..., None]  # each setting's matrix times its errors
        return residuals.ravel()

    def covariance(self, matrix: np.ndarray) -> np.ndarray:
        """Return the covariance of `matrix` times the residuals, as the counts show it.

        That product is linear in the observed parities. So each setting adds to it the mean over
        its shots of a vector that depends on the outcome alone, and the settings are independent.
        """
        num_rows = len(matrix)
        num_settings, num_parities = self._observed.shape
        num_outcomes = len(self._signs)
        by_row = matrix.reshape(num_rows, num_settings, num_parities)
        # The axes of these are (setting, row, parity).
        by_setting = by_row.swapaxes(0, 1)
        by_observed_parity = by_setting @ self._weights

        # One more shot, spread over all outcomes, stands for those too rare to have been seen.
        smoothed_counts = self._counts + 1 / num_outcomes
        total = np.zeros((num_rows, num_rows))
        for coefficients, counts in zip(by_observed_parity, smoothed_counts, strict=True):
            outcome_vectors = coefficients @ self._signs.T
            covariance_of_one_shot = np.cov(outcome_vectors, aweights=counts, ddof=0)
            total += covariance_of_one_shot / counts.sum()
        return total


def _whitening_matrices(width: int, means: np.ndarray) -> np.ndarray:
    """Return each setting's matrix from errors of parities to residuals of about unit variance.

    Let qubit a have the mean m_a and the deviation σ_a = √(1 − m_a²) in one shot. Its residual is
    δm_a / σ_a. That of a pair is the error of its covariance, δm_ab − m_b δm_a − m_a δm_b, divided
    by σ_a σ_b. The `means` have the axes (setting, parity), and the result has (setting, residual,
    parity).
    """
    num_settings, num_parities = means.shape
    first, second = parity_qubits(width)  # each parity's two qubits; equal for a single qubit
    is_single = first == second
    single_parities = np.flatnonzero(is_single)  # in the order of the qubits
    qubit_means = np.clip(means[:, single_parities], -1, 1)
    variances = np.maximum(1 - qubit_means**2, _LEAST_VARIANCE)
    deviations = np.sqrt(variances)  # with the axes (setting, qubit)

    # Start from an identity for each setting. Then fill in and scale the row of each parity.
    matrices = np.tile(np.eye(num_parities), (num_settings, 1, 1))
    for parity, (a, b) in enumerate(zip(first, second, strict=True)):
        if a == b:
            scale = deviations[:, a]
        else:
            matrices[:, parity, single_parities[a]] = -qubit_means[:, b]
            matrices[:, parity, single_parities[b]] = -qubit_means[:, a]
            scale = deviations[:, a] * deviations[:, b]
        matrices[:, parity] /= scale[:, None]
    return matrices


def _first_guess(model: RateModel, settings: Sequence[Setting], counts: np.ndarray) -> np.ndarray:
    """Return rough parameters, from a series of fits that each take in one longer wait.

    Each fit starts from the one before, so that no fitted phase is off by whole turns.

    Only the detunings and the ZZ rates are fitted while the waits are under half of the duration.
    """
    positions = model.positions
    vector = np.zeros(model.num_parameters)
    vector[positions["decay"]] = _INITIAL_CHANCE
    vector[positions["readout"]] = _INITIAL_CHANCE
    frequency_indices = np.concatenate([positions["detuning"], positions["zz"]])
    all_indices = np.arange(model.num_parameters)
    observed = mean_parities(model.width, counts)

    fitted_waits = {setting.wait for setting in settings if not setting.held_out}
    positive_waits = sorted(fitted_waits - {0.0})
    for longest in positive_waits[:-1]:  # the very longest is left to the weighted fit
        is_used = [not setting.held_out and setting.wait <= longest for setting in settings]
        used_settings = list(compress(settings, is_used))
        predict = ParityPredictor(model, used_settings)
        # Short waits say too little about any rates but the frequencies.
        free = frequency_indices if longest < model.duration / 2 else all_indices
        vector = _unweighted_fit(predict, observed[is_used], vector, free)
        vector = _with_possible_correlations(model, vector)
    return vector


def _with_possible_correlations(model: RateModel, vector: np.ndarray) -> np.ndarray:
    """Return the parameters with 0 for each shared rate Γ_ij that is far beyond √(Γ_ii Γ_jj).

    At some waits, ZZ with a third qubit wipes out a pair's signal. A fit can then give that pair
    any rate, from which the fit to the later waits would find no slope to lead it back.
    """
    dephasing = model.rates(vector)["dephasing"] * model.duration  # in the units of the vector
    roots = np.sqrt(abs(dephasing.diagonal()))
    is_impossible = abs(dephasing) > _WILD_CORRELATION * np.outer(roots, roots)
    mended = vector.copy()
    mended[model.positions["dephasing"][is_impossible[model.upper_triangle]]] = 0
    return mended


def _unweighted_fit(
    predict: ParityPredictor, observed: np.ndarray, start: np.ndarray, free: np.ndarray
) -> np.ndarray:
    """Return `start` with its entries at the indices `free` roughly fitted to `observed` means.

    `predict` takes a vector of parameters to the mean of each (setting, parity).
    """

    def with_values(free_values: np.ndarray) -> np.ndarray:
        """Return the whole vector of parameters."""
        vector = start.copy()
        vector[free] = free_values
        return vector

    def residuals(free_values: np.ndarray) -> np.ndarray:
        """Return the error of each (setting, parity), flattened."""
        predicted = predict(with_values(free_values))
        return (predicted - observed).ravel()

    solution = scipy.optimize.least_squares(residuals, start[free], ftol=1e-2)
    return with_values(solution.x)


def _nearest_physical(model: RateModel, vector: np.ndarray, metric: np.ndarray) -> np.ndarray:
    """Return the physical parameters v with the least ‖metric (v − vector)‖.

    They are physical if no rate of decay or chance of misreading is negative, and the matrix Γ of
    dephasing rates has no negative eigenvalue. To ensure the latter, the search holds an upper
    triangular matrix U in the place of Γ = UᵀU.
    """
    dephasing_positions = model.positions["dephasing"]
    upper = model.upper_triangle  # the rows and columns of the entries of Γ that the vector holds
    lower_bounds = np.full(len(vector), -np.inf)
    lower_bounds[model.positions["decay"]] = 0
    lower_bounds[model.positions["readout"]] = 0
    dephasing = model.rates(vector)["dephasing"] * model.duration  # in the units of the vector
    eigenvalues, eigenvectors = np.linalg.eigh(dephasing)
    is_physical_already = eigenvalues.min() >= 0 and (vector >= lower_bounds).all()
    if is_physical_already:
        return vector

    def parameters_at(point: np.ndarray) -> np.ndarray:
        """Return the parameters of a point of the search, with its U replaced by UᵀU."""
        factor = np.zeros_like(dephasing)
        factor[upper] = point[dephasing_positions]
        parameters = point.copy()
        gamma = factor.T @ factor
        parameters[dephasing_positions] = gamma[upper]
        return parameters

    def residuals(point: np.ndarray) -> np.ndarray:
        """Return the vector whose norm is lowered."""
        return metric @ (parameters_at(point) - vector)

    # Start inside the bounds, from Γ with its eigenvalues made positive. If that is AᵀA and
    # A = QR, then R is its triangular factor.
    start = np.maximum(vector, lower_bounds + _BOUND_MARGIN)
    positive_eigenvalues = abs(eigenvalues) + _BOUND_MARGIN
    square_root = (eigenvectors * np.sqrt(positive_eigenvalues)).T  # A
    triangular_factor = np.linalg.qr(square_root).R
    start[dephasing_positions] = triangular_factor[upper]
    bounds = (lower_bounds, np.inf)
    solution = scipy.optimize.least_squares(residuals, start, bounds=bounds, ftol=1e-5)
    return parameters_at(solution.x)
