"""Weighted operators that generate a *-algebra."""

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
    rms_norm,
    traceless,
)
from qiskit_dfs.algebra.tolerance import NEGLIGIBLE, VISIBLE, Tolerance

_CACHED_ENTRIES = 2**14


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
        """Weigh each matrix to unit size."""
        return cls(matrices, np.array([1 / (rms_norm(matrix) or 1) for matrix in matrices]))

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
        """How far each weighted matrix is from a multiple of the identity."""
        return self.weights * [rms_norm(traceless(matrix)) for matrix in self.matrices]

    def map(self, function: Callable[[Matrix], Matrix]) -> "Generators":
        """Apply `function` to each matrix, and keep the weights."""
        return Generators([function(matrix) for matrix in self.matrices], self.weights)

    def sandwiched(self, basis: np.ndarray) -> "Generators":
        """Return B† A B for each matrix A."""
        return self.map(lambda matrix: dagger(basis) @ matrix @ basis)

    def __add__(self, other: "Generators") -> "Generators":
        weights = np.concatenate([self.weights, other.weights])
        return Generators([*self.matrices, *other.matrices], weights)

    def realified(self) -> "Generators":
        """Return real generators of the same algebra if each is real or imaginary, else self."""
        parts = []
        for matrix in self.matrices:
            if not np.iscomplexobj(matrix) or not entries(matrix).imag.any():
                parts.append(matrix.real)
            elif not entries(matrix).real.any():
                parts.append(matrix.imag)
            else:
                return self
        return Generators([part.copy() for part in parts], self.weights)

    def combine(self, coefficients: np.ndarray) -> Matrix:
        """Return a linear combination of the weighted matrices."""
        factors = coefficients * self.weights
        if not self.is_real:
            factors = factors.astype(complex)
        if scipy.sparse.issparse(self.matrices[0]):
            return sum(
                factor * matrix for factor, matrix in zip(factors, self.matrices, strict=True)
            )
        total = np.zeros((self.dim, self.dim), dtype=factors.dtype)
        height = max(1, _CACHED_ENTRIES // self.dim)
        for start in range(0, self.dim, height):  # by strips, which stay in the cache
            rows = slice(start, start + height)
            for factor, matrix in zip(factors, self.matrices, strict=True):
                total[rows] += factor * matrix[rows]
        return total

    def sample(self, emphasis: np.ndarray, rng: np.random.Generator, real: bool) -> Matrix:
        """Return a random unit combination of the weighted matrices and their adjoints.

        Coefficient k is drawn in proportion to ``emphasis[k]``.
        """
        coefficients = emphasis / emphasis.max() * gaussian(rng, (2, len(emphasis)), real)
        if not real:  # complex coefficients reach everything through Hermitian elements
            coefficients[1] = coefficients[0]
        direct, adjoint = coefficients / np.linalg.norm(coefficients)
        total = self.combine(direct)
        return plus_adjoint(total, self.combine(adjoint) if real else total)

    def are_balanced(self, tolerance: Tolerance, rng: np.random.Generator) -> bool:
        """Whether Σ w [A, A†] = 0 for some positive w, which proves that nothing decays.

        Each subspace then loses as much as it gains. Three choices are tried on random vectors:
        each matrix alone, all at one size (a thermal bath), and all as they are (a unital channel).
        """
        probes = gaussian(rng, (self.dim, 4)) / np.sqrt(self.dim)
        equal, natural, sizes = np.zeros_like(probes), np.zeros_like(probes), []
        for matrix, weight, spread in zip(self.matrices, self.weights, self.spreads, strict=True):
            if spread > tolerance.threshold:
                unit = traceless(matrix) * (weight / spread)
                adjoint = dagger(unit)
                commutator = multiply(unit, multiply(adjoint, probes))
                commutator -= multiply(adjoint, multiply(unit, probes))
                if spread * rms_norm(commutator) > tolerance.threshold / 10:
                    sizes.append((spread / weight) ** 2)
                    equal += commutator
                    natural += sizes[-1] * commutator
        return not sizes or (
            rms_norm(equal) < NEGLIGIBLE
            or (min(sizes) > VISIBLE * max(sizes) and rms_norm(natural) < NEGLIGIBLE * max(sizes))
        )
