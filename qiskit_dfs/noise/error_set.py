"""Operators that generate errors but do not form a channel."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from qiskit_dfs.algebra.generators import Generators
from qiskit_dfs.algebra.linalg import rms_norm
from qiskit_dfs.exceptions import warn
from qiskit_dfs.noise.operators import Operand, pauli_strings, to_matrices
from qiskit_dfs.noise.precision import Flaw


@dataclass(frozen=True, eq=False)
class ErrorSet:
    """Error generators, whose sizes mean nothing unless `weights` are given."""

    operators: Sequence[Operand]
    flaw: Flaw = field(default_factory=Flaw)
    weights: np.ndarray | None = None

    def pauli_errors(self, tol: float | None) -> tuple[np.ndarray, np.ndarray] | None:
        """Return x and z of the strings, if each operator is one."""
        strings = pauli_strings(self.operators)
        if strings is None:
            return None
        x, z, sizes = strings
        return x & (sizes > 0), z & (sizes > 0)

    def generators(self) -> Generators:
        """Return the weighted matrices."""
        matrices = to_matrices(self.operators)
        if self.weights is not None:
            return Generators(matrices, self.weights)
        sizes = np.array([rms_norm(matrix) for matrix in matrices])
        residue = np.flatnonzero((sizes > 0) & (sizes < 1e-14 * sizes.max()))
        if len(residue):
            warn(
                f"Operator {residue[0]} is over 1e14 times smaller than another, and counts as an "
                "error all the same. Leave it out if it is only rounding residue."
            )
        return Generators.normalized(matrices)
