"""Weighted operators that generate a *-algebra.

Sizes are measured by `rms_norm`, the root mean square singular value. A relative size below
`NEGLIGIBLE` is rounding, and one above `VISIBLE` is nonzero beyond doubt.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import scipy.sparse

from qiskit_dfs.algebra.linalg import (
    Matrix,
    dagger,
    entries,
    gaussian,
    multiply,
    plus_adjoint,
    probe_vectors,
    rms_norm,
    traceless,
)
from qiskit_dfs.algebra.tolerance import NEGLIGIBLE, VISIBLE, Tolerance

_ENTRIES_PER_STRIP = 2**14
"""Dense matrices are summed by strips. Larger strips leave the cache; smaller ones cost calls."""


@dataclass(frozen=True, eq=False)
class Generators:
    """Square matrices, each weighted so that one tolerance separates structure from error.

    Attributes:
        matrices: All dense or all sparse, and never modified.
        weights: The engines work on ``weights[k] * matrices[k]``.
    """

    matrices: Sequence[Matrix]
    weights: np.ndarray

    @classmethod
    def normalized(cls, matrices: Sequence[Matrix]) -> Self:
        """Weigh each matrix so that its `rms_norm` becomes 1. A zero matrix gets the weight 1."""
        norms = [rms_norm(matrix) for matrix in matrices]
        weights = [1 / norm if norm else 1.0 for norm in norms]
        return cls(matrices, np.array(weights))

    @property
    def dim(self) -> int:
        """The size of the matrices."""
        return self.matrices[0].shape[0]

    @cached_property
    def is_real(self) -> bool:
        """Whether every matrix is stored as real."""
        return not any(np.iscomplexobj(matrix) for matrix in self.matrices)

    @cached_property
    def spreads(self) -> np.ndarray:
        """How far each weighted matrix is from a multiple of the identity, in `rms_norm`."""
        return self.weights * [rms_norm(traceless(matrix)) for matrix in self.matrices]

    def map(self, function: Callable[[Matrix], Matrix]) -> "Generators":
        """Apply `function` to each matrix, and keep the weights."""
        return Generators([function(matrix) for matrix in self.matrices], self.weights)

    def sandwiched(self, basis: np.ndarray) -> "Generators":
        """Return B† A B for each matrix A, where B is `basis`."""
        return self.map(lambda matrix: dagger(basis) @ matrix @ basis)

    def __add__(self, other: "Generators") -> "Generators":
        """Return one list that holds the generators of both."""
        weights = np.concatenate([self.weights, other.weights])
        return Generators([*self.matrices, *other.matrices], weights)

    def realified(self) -> "Generators":
        """Return real generators of the same algebra, if each matrix is real or purely imaginary.

        If some matrix is neither, the generators are returned as they are.
        """
        real_views = []
        for matrix in self.matrices:
            if not np.iscomplexobj(matrix) or not entries(matrix).imag.any():
                real_views.append(matrix.real)
            elif not entries(matrix).real.any():
                real_views.append(matrix.imag)
            else:
                return self
        return Generators([view.copy() for view in real_views], self.weights)

    def combine(self, coefficients: np.ndarray) -> Matrix:
        """Return Σ_k ``coefficients[k] * weights[k] * matrices[k]``."""
        factors = coefficients * self.weights
        if not self.is_real:
            factors = factors.astype(complex)
        terms = list(zip(factors, self.matrices, strict=True))
        if scipy.sparse.issparse(self.matrices[0]):
            return sum(factor * matrix for factor, matrix in terms)

        # Sum a strip of rows at a time, so that it stays in the cache.
        total = np.zeros((self.dim, self.dim), dtype=factors.dtype)
        strip_height = max(1, _ENTRIES_PER_STRIP // self.dim)
        for start in range(0, self.dim, strip_height):
            rows = slice(start, start + strip_height)
            for factor, matrix in terms:
                total[rows] += factor * matrix[rows]
        return total

    def sample(self, emphasis: np.ndarray, rng: np.random.Generator, real: bool) -> Matrix:
        """Return a random element Σ a_k A_k + (Σ b_k A_k)†, for the weighted matrices A_k.

        The coefficients are Gaussian, and are then scaled so that ‖a‖² + ‖b‖² = 1.

        Args:
            emphasis: The relative widths of the Gaussians, one for each matrix.
            rng: The source of the coefficients.
            real: Whether a and b are real and independent. If not, they are complex and equal, so
                that the element is Hermitian; such elements already span the whole algebra.
        """
        coefficients = emphasis / emphasis.max() * gaussian(rng, (2, len(emphasis)), real)
        if not real:
            coefficients[1] = coefficients[0]
        a, b = coefficients / np.linalg.norm(coefficients)
        first_sum = self.combine(a)
        second_sum = self.combine(b) if real else first_sum
        return plus_adjoint(first_sum, second_sum)

    def are_balanced(self, tolerance: Tolerance, rng: np.random.Generator) -> bool:
        """Return True if Σ w_k [A_k, A_k†] = 0 for some positive w, so that no state decays.

        Each subspace then loses as much population as it gains. Only three cases are tested, on
        random vectors:

        - Every commutator vanishes.
        - Their sum vanishes once all matrices are scaled to one size, as for a thermal bath.
        - Their sum vanishes with the matrices as they are, as for a unital channel.
        """
        probes = probe_vectors(rng, self.dim, most=4)
        sum_at_unit_size = np.zeros_like(probes)
        sum_at_given_size = np.zeros_like(probes)
        squared_sizes = []  # of the traceless matrices whose commutators do not vanish
        for matrix, weight, spread in zip(self.matrices, self.weights, self.spreads, strict=True):
            if spread <= tolerance.threshold:
                continue
            unit_matrix = traceless(matrix) * (weight / spread)
            commutator = _commutator_with_adjoint(unit_matrix, probes)
            if spread * rms_norm(commutator) > tolerance.threshold / 10:
                squared_size = (spread / weight) ** 2
                squared_sizes.append(squared_size)
                sum_at_unit_size += commutator
                sum_at_given_size += squared_size * commutator

        if not squared_sizes or rms_norm(sum_at_unit_size) < NEGLIGIBLE:
            return True
        # The last sum proves nothing if a weak term could hide in the rounding of a strong one.
        largest = max(squared_sizes)
        all_terms_show = min(squared_sizes) > VISIBLE * largest
        return all_terms_show and rms_norm(sum_at_given_size) < NEGLIGIBLE * largest


def _commutator_with_adjoint(matrix: Matrix, vectors: np.ndarray) -> np.ndarray:
    """Return (A A† − A† A) times `vectors`, without multiplying the matrix A by its adjoint."""
    adjoint = dagger(matrix)
    images = multiply(matrix, multiply(adjoint, vectors))
    images -= multiply(adjoint, multiply(matrix, vectors))
    return images
