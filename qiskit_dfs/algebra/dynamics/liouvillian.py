"""A master equation's evolution as a map on matrices, for when its Kraus operators are too many."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg
import scipy.sparse

from qiskit_dfs.algebra.dynamics.dynamics import Dynamics
from qiskit_dfs.algebra.dynamics.propagator import evolution_kraus
from qiskit_dfs.algebra.linalg import Matrix, restore_trace, to_dense
from qiskit_dfs.algebra.tolerance import EPSILON
from qiskit_dfs.utils.resources import require_dense

_LONGEST_STEP = 4.0  # the norm of one step's generator; its series then loses under two digits
_MOST_TERMS = 40
_MOST_ENTRIES_PER_ROW = 512


@dataclass(frozen=True, eq=False)
class Evolution:
    """The channel exp(`time` · L) of a master equation."""

    dynamics: Dynamics
    time: float

    @property
    def jumps(self) -> Sequence[Matrix]:
        """The operators √γ L."""
        return self.dynamics.operators.matrices

    @property
    def hamiltonian(self) -> Matrix:
        """The Hamiltonian H."""
        assert self.dynamics.hamiltonian
        return self.dynamics.hamiltonian.matrices[0]

    @cached_property
    def kraus(self) -> np.ndarray:
        """The stack of all Kraus operators, which may take long."""
        return evolution_kraus(self.dynamics, self.time)

    @cached_property
    def is_diagonal(self) -> bool:
        """Whether the evolution only multiplies each entry of a density matrix by a number."""
        matrices = [self.hamiltonian, *self.jumps]
        return all(_count(matrix) == _count(matrix.diagonal()) for matrix in matrices)

    @cached_property
    def steps(self) -> float:
        """Into how many steps `change` cuts the time; infinite unless the equation is sparse."""
        dim, drift = self.dynamics.dim, self.dynamics.drift
        entries = sum(_count(jump) ** 2 for jump in self.jumps) + 2 * dim * _count(drift)
        if entries > _MOST_ENTRIES_PER_ROW * dim**2:
            return math.inf
        norm = 2 * _norm(drift) + sum(_norm(jump) ** 2 for jump in self.jumps)
        return max(1, math.ceil(self.time * norm / _LONGEST_STEP))

    def first_order(self) -> np.ndarray:
        """Return a few Kraus operators with the same symmetries, right for short times."""
        require_dense(self.dynamics.dim, 3 * len(self.jumps) + 8)
        jumps = [math.sqrt(self.time) * to_dense(jump) for jump in self.jumps]
        stay = scipy.linalg.expm(self.time * to_dense(self.dynamics.drift))
        return restore_trace(np.array([stay, *jumps]))

    def change(self, columns: np.ndarray, adjoint: bool) -> np.ndarray:
        """Return what the evolution, or its adjoint, adds to matrices flattened to columns."""
        if self.is_diagonal:
            return (self._factors.conj() if adjoint else self._factors) * columns
        generator = self._adjoint if adjoint else self._generator
        total = np.zeros(columns.shape, dtype=complex)
        for _ in range(int(self.steps)):
            term = generator @ (columns + total)
            total += term
            enough = EPSILON**2 * np.vdot(term, term).real
            for order in range(2, _MOST_TERMS):
                term = generator @ term
                term *= 1 / order
                total += term
                if np.vdot(term, term).real <= enough:
                    break
        return total

    @cached_property
    def _factors(self) -> np.ndarray:
        require_dense(self.dynamics.dim, 4)
        energies = self.hamiltonian.diagonal().real
        rates = -1j * (energies[:, None] - energies)
        for jump in (jump.diagonal() for jump in self.jumps):
            # Written with differences, so that it vanishes exactly within a DFS.
            apart = jump[:, None] - jump
            rates += 1j * (apart * jump.conj()).imag - np.abs(apart) ** 2 / 2
        return np.expm1(self.time * rates).reshape(-1, 1)

    @cached_property
    def _generator(self) -> Matrix:
        """The generator of one step."""
        dim = self.dynamics.dim
        drift, *jumps = map(scipy.sparse.csr_array, [self.dynamics.drift, *self.jumps])
        require_dense(
            dim, 3 * (max(jump.nnz for jump in jumps) ** 2 + 2 * dim * drift.nnz) // dim**2
        )
        identity = scipy.sparse.eye_array(dim)
        pairs = [(drift, identity), (identity, drift), *zip(jumps, jumps, strict=True)]
        total = sum(scipy.sparse.kron(left, right.conj(), format="csr") for left, right in pairs)
        return total * (self.time / self.steps)

    @cached_property
    def _adjoint(self) -> Matrix:
        return self._generator.conj().T.tocsr()


def _count(matrix: Matrix) -> int:
    return int(
        matrix.count_nonzero() if scipy.sparse.issparse(matrix) else np.count_nonzero(matrix)
    )


def _norm(matrix: Matrix) -> float:
    """Return a bound on the spectral norm."""
    sizes = abs(matrix)
    return math.sqrt(sizes.sum(axis=0).max() * sizes.sum(axis=1).max())
