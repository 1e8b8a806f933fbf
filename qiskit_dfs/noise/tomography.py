"""Maps from process tomography: how large their shot noise is, and the nearest channel.

Choi matrices are in Qiskit's convention, J = Σ |i⟩⟨j| ⊗ E(|i⟩⟨j|), of size d² and trace d.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
import scipy.optimize

from qiskit_dfs.algebra.linalg import Matrix, eigh, restore_trace, to_dense
from qiskit_dfs.algebra.tolerance import RESIDUE, VISIBLE

_LARGEST_PROJECTED = 16
"""Beyond this d no tomography is done, and each step of a projection takes seconds."""

_MOST_SHOT_NOISE = 0.15
"""The shot noise σ of some 25 shots for each setting, since N shots give σ ≈ 0.75 / √N."""

_ENOUGH_EIGENVALUES = 5


@dataclass(frozen=True, eq=False)
class ChoiSpectrum:
    """The spectrum of a measured Choi matrix J, and what it shows of the shot noise.

    Attributes:
        dim: The dimension d that the map acts on.
        values: The eigenvalues of J, of which zeros may be left out.
        defect: ‖Σ K†K − I‖_F / √d.
    """

    dim: int
    values: np.ndarray
    defect: float

    @property
    def negativity(self) -> float:
        """The size of the most negative eigenvalue, over d."""
        return max(0.0, -float(self.values.min())) / self.dim

    @property
    def was_made_positive(self) -> bool:
        """Whether J is positive, so that only its failure to preserve the trace shows errors."""
        return self.negativity < self.defect / self.dim**2

    @property
    def shot_noise(self) -> float:
        """An estimate of σ, the root mean square error of the entries of J as it was measured.

        Where the true J is nearly zero, the noise shows as a random Hermitian matrix. If k of its
        eigenvalues are negative, it has a size of about 2k, and they have the norm √2 k σ.

        A fit that sets k eigenvalues to zero and keeps r leaves a defect of about k r σ / (2d²).
        That law is empirical, from simulated tomography of 1 to 3 qubits.
        """
        dim, count = self.dim, self._unphysical_count
        if not count:
            return self.defect / dim
        if self.was_made_positive:
            return 2 * dim**2 * self.defect / (count * max(1, dim**2 - count))
        return max(
            float(np.linalg.norm(self._negative)) / (math.sqrt(2) * count), self.defect / dim
        )

    @property
    def standard_error(self) -> float:
        """The uncertainty of a stored qubit's fidelity, which is tr(J A) with ‖A‖_F = ½.

        An estimate from few eigenvalues is often too low, and is raised.
        """
        return self.shot_noise / 2 * max(1, _ENOUGH_EIGENVALUES / max(1, self._unphysical_count))

    @property
    def is_raw_estimate(self) -> bool:
        """Whether shot noise explains the negative eigenvalues, which it spreads out from zero."""
        norm = np.linalg.norm(self._negative)
        is_spread = self.negativity * self.dim * math.sqrt(len(self._negative)) > 1.3 * norm
        return bool(is_spread and norm < self.dim / 2 and self.shot_noise < _MOST_SHOT_NOISE)

    @property
    def is_positive_fit(self) -> bool:
        """Whether shot noise explains the defect, after a fit that fixed only the trace of J."""
        has_trace = abs(self.values.sum() / self.dim - 1) < 1e-3 * self.defect + VISIBLE / 10
        is_plausible = VISIBLE < self.defect < 0.5 and self.shot_noise < _MOST_SHOT_NOISE
        return bool(self.was_made_positive and has_trace and is_plausible)

    @property
    def _negative(self) -> np.ndarray:
        return self.values[self.values < -RESIDUE * self.dim]

    @property
    def _unphysical_count(self) -> int:
        """How many eigenvalues are negative, or were set to zero by a fit."""
        if not self.was_made_positive:
            return len(self._negative)
        zero = self.dim * max(2 * self.negativity, RESIDUE)
        return self.dim**2 - int(np.count_nonzero(self.values > zero))


def projection(
    positive: Sequence[Matrix], negative: Sequence[Matrix] = ()
) -> Callable[[], Sequence[Matrix]] | None:
    """Return a function that finds, once, the channel nearest to ρ ↦ Σ A ρ A† − Σ B ρ B†.

    The operators A are `positive`, and the B `negative`. For a map that is too wide there is none.
    """
    if positive[0].shape[0] > _LARGEST_PROJECTED:
        return None
    vectors = np.array([to_dense(matrix).T.ravel() for matrix in (*positive, *negative)])
    signs = np.repeat([1, -1], [len(positive), len(negative)])
    return cache(lambda: list(nearest_channel((vectors.T * signs) @ vectors.conj())))


def nearest_channel(choi: np.ndarray) -> np.ndarray:
    """Return the Kraus operators of the channel nearest to a Hermitian J, in Frobenius norm.

    Its Choi matrix is the positive part (J + Y ⊗ I)₊, for the Hermitian Lagrange multiplier Y that
    makes it preserve the trace. That Y minimises the convex dual ½ ‖(J + Y ⊗ I)₊‖² − tr Y. It is
    varied as the real matrix Re Y + Im Y.
    """
    dim = math.isqrt(len(choi))
    identity = np.eye(dim)

    def positive_part(point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        square = point.reshape(dim, dim)
        multiplier = (square + square.T) / 2 + 0.5j * (square - square.T)
        values, vectors = eigh(choi + np.kron(multiplier, identity))
        kept = np.flatnonzero(values > RESIDUE * dim)[::-1]
        columns = vectors[:, kept] * np.sqrt(values[kept])
        return values[kept], columns.T.reshape(-1, dim, dim).swapaxes(1, 2)

    def dual(point: np.ndarray) -> tuple[float, np.ndarray]:
        values, kraus = positive_part(point)
        stacked = kraus.reshape(-1, dim)
        excess = stacked.T @ stacked.conj() - identity
        return values @ values / 2 - point[:: dim + 1].sum(), (excess.real + excess.imag).ravel()

    options = {"ftol": 0, "gtol": VISIBLE / 10}
    best = scipy.optimize.minimize(
        dual, np.zeros(dim**2), jac=True, method="L-BFGS-B", options=options
    )
    return restore_trace(positive_part(best.x)[1])
