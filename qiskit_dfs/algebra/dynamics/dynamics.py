"""A channel or master equation, as the matrices from which its invariant subspaces follow."""

from collections.abc import Callable, Container, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from qiskit_dfs.algebra.generators import Generators
from qiskit_dfs.algebra.linalg import Matrix, dagger, rms_norm
from qiskit_dfs.algebra.tolerance import VISIBLE, Tolerance

_MOST_DRIFT_BOOST = 1e3


@dataclass(frozen=True, eq=False)
class Process:
    """A channel E whose Kraus operators are too many to list.

    Attributes:
        change: The map ρ ↦ E(ρ) − ρ.
        likeliest: Returns the Kraus operator of the likeliest history.
    """

    change: Callable[[np.ndarray], np.ndarray]
    likeliest: Callable[[], np.ndarray]

    def within(self, basis: np.ndarray) -> "Process":
        """Return the process on an invariant subspace."""
        adjoint = dagger(basis)
        return Process(
            lambda state: adjoint @ self.change(basis @ state @ adjoint) @ basis,
            lambda: adjoint @ self.likeliest() @ basis,
        )


@dataclass(frozen=True, eq=False)
class Dynamics:
    """Kraus operators; or jump operators and a Hamiltonian.

    Attributes:
        operators: The operators √γ L; or the Kraus operators of one or more channels.
        hamiltonian: H alone, for a master equation.
        process: The channel itself, if `operators` only generate its algebra.
        rates: The size of each γ L†L, on the whole space.
        frequency: The size of H on the whole space.
    """

    operators: Generators
    hamiltonian: Generators | None = None
    process: Process | None = None
    rates: Sequence[float] = ()
    frequency: float = 0.0

    @classmethod
    def of_equation(cls, jumps: Sequence[Matrix], hamiltonian: Matrix) -> "Dynamics":
        """Weigh each term of a master equation to unit size, so that no rate matters."""
        rates = [rms_norm(jump) ** 2 for jump in jumps]
        weighted = Generators.normalized(jumps), Generators.normalized([hamiltonian])
        return cls(*weighted, rates=rates, frequency=rms_norm(hamiltonian))

    @property
    def speed(self) -> float:
        """The size of a master equation's generator."""
        return self.frequency + sum(self.rates)

    @property
    def dim(self) -> int:
        """The size of the matrices."""
        return self.operators.dim

    @property
    def algebra(self) -> Generators:
        """Generators of the noise *-algebra."""
        return self.operators + self.hamiltonian if self.hamiltonian else self.operators

    @cached_property
    def drift(self) -> Matrix:
        """The generator −iH − ½ Σ L†L of a master equation's evolution between jumps."""
        assert self.hamiltonian
        damping = sum(dagger(jump) @ jump for jump in self.operators.matrices)
        return -1j * self.hamiltonian.matrices[0] - damping / 2

    def flow(self, tolerance: Tolerance) -> Generators:
        """Return the Kraus operators, or the jumps and the drift, which keep the same subspaces."""
        if not self.hamiltonian or not any(self.rates):
            return self.algebra
        # The terms of the drift may cancel, so they share one weight. Exact input leaves room to
        # magnify it, which keeps a weak term above the threshold.
        wanted = VISIBLE * self.speed / min(rate for rate in self.rates if rate)
        boost = 1.0 if tolerance.is_given else np.clip(wanted, 1, _MOST_DRIFT_BOOST)
        return self.operators + Generators([self.drift], np.array([boost / self.speed]))

    def without(self, positions: Container[int]) -> "Dynamics":
        """Return the dynamics with zero in place of some jump or Kraus operators."""
        matrices = [0 * m if k in positions else m for k, m in enumerate(self.operators.matrices)]
        rates = [0.0 if k in positions else rate for k, rate in enumerate(self.rates)]
        return replace(self, operators=Generators(matrices, self.operators.weights), rates=rates)

    def map(self, function: Callable[[Matrix], Matrix]) -> "Dynamics":
        """Apply `function` to every matrix. The result has no `process`."""
        hamiltonian = self.hamiltonian and self.hamiltonian.map(function)
        return replace(
            self, operators=self.operators.map(function), hamiltonian=hamiltonian, process=None
        )

    def within(self, basis: np.ndarray) -> "Dynamics":
        """Return the dynamics on an invariant subspace, in the given basis of it."""
        adjoint = dagger(basis)
        restricted = self.map(lambda matrix: adjoint @ (matrix @ basis))
        return replace(restricted, process=self.process and self.process.within(basis))
