"""A master equation as the engines see it."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np

from qiskit_dfs.algebra.dynamics.evolution import Dynamics
from qiskit_dfs.algebra.linalg import rms_norm, traceless, zero_like
from qiskit_dfs.algebra.tolerance import ROUNDING, Tolerance
from qiskit_dfs.noise.form import Noise
from qiskit_dfs.noise.operands import Operand, pauli_strings, to_matrices
from qiskit_dfs.noise.precision import NO_FLAW, Flaw, counted_terms


@dataclass(frozen=True, eq=False)
class MasterEquation(Noise):
    """The jump operators √γ L, and a Hamiltonian if there is one."""

    jumps: Sequence[Operand]
    hamiltonian: Operand | None
    flaw: Flaw = NO_FLAW

    def pauli_errors(self, tolerance: Tolerance) -> tuple[np.ndarray, np.ndarray] | None:
        """Return x and z of the jump operators, if each is a Pauli string and there is no H."""
        if self.hamiltonian is not None or (strings := pauli_strings(self.jumps)) is None:
            return None
        x, z, sizes = strings
        counts = counted_terms(sizes**2, self._name, tolerance)
        return x & counts, z & counts

    def dynamics(self, tolerance: Tolerance) -> Dynamics:
        """Return the weighted matrices, with H less its trace."""
        if self.hamiltonian is None:
            jumps = to_matrices(self.jumps)
            hamiltonian = zero = zero_like(jumps[0])
        else:
            *jumps, given = to_matrices([*self.jumps, self.hamiltonian])
            hamiltonian, zero = traceless(given), zero_like(given)
            if rms_norm(hamiltonian) < ROUNDING * rms_norm(given):  # an offset, and its rounding
                hamiltonian = zero
        sizes = np.array([*(rms_norm(jump) ** 2 for jump in jumps), rms_norm(hamiltonian)])
        *counts, has_hamiltonian = counted_terms(sizes, self._name, tolerance)
        jumps = list(compress(jumps, counts)) or [zero]
        return Dynamics.of_equation(jumps, hamiltonian if has_hamiltonian else zero)

    def _name(self, term: int) -> str:
        return "The Hamiltonian" if term == len(self.jumps) else f"The rate of jump operator {term}"
