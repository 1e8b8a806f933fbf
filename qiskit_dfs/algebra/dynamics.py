"""What the search for noiseless subsystems needs to know of a channel or master equation."""

from collections.abc import Callable
from dataclasses import dataclass

from qiskit_dfs.algebra.generators import Generators
from qiskit_dfs.algebra.linalg import Matrix


@dataclass(frozen=True, eq=False)
class Dynamics:
    """Kraus operators; or jump operators, a Hamiltonian and the evolution between jumps.

    Attributes:
        operators: The Kraus or jump operators.
        hamiltonian: H alone, for a master equation.
        drift: −iH − ½ Σ L†L alone, for a master equation.
    """

    operators: Generators
    hamiltonian: Generators | None = None
    drift: Generators | None = None

    @property
    def algebra(self) -> Generators:
        """Generators of the noise *-algebra."""
        return self.operators + self.hamiltonian if self.hamiltonian else self.operators

    @property
    def flow(self) -> Generators:
        """Operators whose common invariant subspaces are those that no state leaves."""
        return self.operators + self.drift if self.drift else self.operators

    def map(self, function: Callable[[Matrix], Matrix]) -> "Dynamics":
        """Apply `function` to every matrix."""
        return Dynamics(
            self.operators.map(function),
            self.hamiltonian and self.hamiltonian.map(function),
            self.drift and self.drift.map(function),
        )
