"""The split of fitted dephasing into a fast part, and a slow part that an echo removes.

Let c be the vector of charges of a coherence: its row minus its column, on each qubit. By the
fitted model, a wait t shrinks that coherence by

    exp(−t cᵀ(Γ − ΣT)c − t² cᵀΣc),

where T is the model's `duration`. The first term is fast dephasing. The second is the effect of
Gaussian detunings that are constant within a shot, and whose covariance is Σ / 2π².
"""

import numpy as np
import scipy.optimize

from qiskit_dfs.devices.learning.fit import Estimate
from qiskit_dfs.noise.adapters.fitted_noise import Fit


def fast_and_slow(estimate: Estimate) -> Fit:
    """Return fitted noise in its two parts, which together give the same wait of length T."""
    model = estimate.model
    rates = model.rates(estimate.vector)
    if not model.is_slow:
        return Fit(model.master_equation(rates), slow=np.zeros((model.width, model.width)))

    # These matrices are exponents in the measured wait: ΓT of all dephasing, and ΣT² of the slow.
    seconds = model.duration
    slow_exponents = _nearest_share(
        part=rates["slow"] * seconds**2,
        errors=_errors_of_fast_part(estimate),
        total=rates["dephasing"] * seconds,
    )
    fast_rates = rates | {"dephasing": rates["dephasing"] - slow_exponents / seconds}
    detuning_covariance = slow_exponents / (2 * np.pi**2 * seconds**2)
    return Fit(model.master_equation(fast_rates), slow=detuning_covariance)


def _errors_of_fast_part(estimate: Estimate) -> np.ndarray:
    """Return the standard error of each entry in the upper triangle of ΓT − ΣT²."""
    total = estimate.model.positions["dephasing"]
    slow = estimate.model.positions["slow"]
    covariance = estimate.covariance
    return np.sqrt(covariance[total, total] + covariance[slow, slow] - 2 * covariance[total, slow])


def _nearest_share(part: np.ndarray, errors: np.ndarray, total: np.ndarray) -> np.ndarray:
    """Return the nearest symmetric S for which neither S nor `total` − S is negative.

    Shot noise can give the fitted `part`, or the rest, a negative eigenvalue. The allowed matrices
    are S = R sin²(A) R, where R² is the total and A is any symmetric matrix. Each entry in the
    upper triangle is measured in units of its `errors`, so the uncertain ones move most.

    Their correlations are left out on purpose. Under a shared field one combination of entries is
    known so well that all others would move by many errors to match it, and hide the echo's gain.
    """
    is_allowed = min(np.linalg.eigvalsh(part)[0], np.linalg.eigvalsh(total - part)[0]) >= 0
    if is_allowed:
        return part
    upper = np.triu_indices(len(total))
    eigenvalues, eigenvectors = np.linalg.eigh(total)
    root = (eigenvectors * np.sqrt(eigenvalues.clip(min=0))) @ eigenvectors.T  # R

    def share_at(entries: np.ndarray) -> np.ndarray:
        """Return S, from the entries in the upper triangle of A."""
        triangle = np.zeros_like(total)
        triangle[upper] = entries
        angles, vectors = np.linalg.eigh(triangle, UPLO="U")
        factor = root @ (vectors * np.sin(angles))
        return factor @ factor.T

    def residuals(entries: np.ndarray) -> np.ndarray:
        """Return the distance of each entry from `part`, in standard errors."""
        return (share_at(entries) - part)[upper] / errors

    half_of_total = np.pi / 4 * np.eye(len(total))[upper]
    solution = scipy.optimize.least_squares(residuals, half_of_total, ftol=1e-5)
    return share_at(solution.x)
