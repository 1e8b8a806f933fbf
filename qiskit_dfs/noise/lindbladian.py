"""Master equations."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from qiskit.quantum_info import Kraus, SparsePauliOp

from qiskit_dfs.algebra.dynamics import Dynamics
from qiskit_dfs.algebra.generators import Generators
from qiskit_dfs.algebra.linalg import Matrix, dagger, rms_norm, traceless
from qiskit_dfs.algebra.propagator import evolution_kraus
from qiskit_dfs.arguments import real_number
from qiskit_dfs.display import format_count
from qiskit_dfs.exceptions import DFSError
from qiskit_dfs.noise.error_set import ErrorSet
from qiskit_dfs.noise.operators import (
    Operand,
    dimension,
    members,
    read_operator,
    read_operators,
    to_matrices,
)
from qiskit_dfs.noise.precision import Flaw, rounding_flaw
from qiskit_dfs.noise.sites import operator_sites


class Lindbladian:
    """The master equation dρ/dt = −i[H, ρ] + Σ γ (L ρ L† − ½ {L†L, ρ}).

    Args:
        jump_operators: One or more operators L, as arrays, `Operator`, `SparsePauliOp` or QuTiP's
            ``Qobj``. The list may be empty if there is a Hamiltonian.
        hamiltonian: The Hermitian operator H, if any.
        rates: The rate γ of each jump operator, or one rate for all. By default 1.

    Attributes:
        jump_operators: Copies of the operators L, as a tuple.
        hamiltonian: A copy of H, or None.
        rates: The rates, as a tuple.
    """

    def __init__(
        self,
        jump_operators: Any,
        hamiltonian: Any = None,
        *,
        rates: float | Sequence[float] | None = None,
    ) -> None:
        self.hamiltonian = None if hamiltonian is None else _hermitian(read_operator(hamiltonian))
        given_jumps = members(jump_operators)
        jumps = read_operators(given_jumps) if given_jumps or hamiltonian is None else []
        self.jump_operators = tuple(jump.copy() for jump in jumps)
        if jumps and hamiltonian is not None and dimension(jumps[0]) != dimension(self.hamiltonian):
            raise DFSError("The Hamiltonian and the jump operators differ in size. Give them one.")
        dim = dimension((*jumps, self.hamiltonian)[0])
        self._sites = operator_sites([*given_jumps, hamiltonian], dim)
        given: Any = 1.0 if rates is None else rates
        listed = list(given) if np.ndim(given) else [given] * len(jumps)
        if len(listed) != len(jumps):
            raise DFSError(
                f"There are {len(listed)} rates for {len(jumps)} jump operators. Give one each."
            )
        self.rates = tuple(real_number(rate, "Each rate") for rate in listed)

    def channel(self, time: float) -> Kraus:
        """Return the evolution over `time`.

        It is computed block by block, so its cost follows the noise algebra and not d⁴. Errors
        less likely than about 1e-14 are below rounding, and are lost.
        """
        time = real_number(time, "time")
        equation = MasterEquation(self)
        jumps, hamiltonian = equation.matrices()
        kraus = evolution_kraus(equation.dynamics(None), jumps, hamiltonian, time)
        return Kraus(list(kraus), input_dims=self._sites, output_dims=self._sites)

    def __repr__(self) -> str:
        dim = format_count(dimension((*self.jump_operators, self.hamiltonian)[0]))
        drive = "no" if self.hamiltonian is None else "a"
        return f"<Lindbladian: dimension {dim}, {len(self.rates)} jump(s), {drive} Hamiltonian>"


def _hermitian(operator: Operand) -> Operand:
    if isinstance(operator, SparsePauliOp):
        skew, size = rms_norm(operator.coeffs.imag[:, None]), rms_norm(operator.coeffs[:, None])
        result = SparsePauliOp(operator.paulis, operator.coeffs.real)
    else:
        result = (operator + dagger(operator)) / 2
        skew, size = rms_norm(operator - result), rms_norm(operator)
    if skew > 1e-6 * size:
        raise DFSError("The Hamiltonian is not Hermitian. Put dissipation in the jump operators.")
    return result


class MasterEquation:
    """A `Lindbladian` as the engines see it."""

    def __init__(self, lindbladian: Lindbladian) -> None:
        pairs = zip(lindbladian.jump_operators, lindbladian.rates, strict=True)
        self._jumps = [jump * float(np.sqrt(rate)) for jump, rate in pairs]
        self._hamiltonian = lindbladian.hamiltonian
        given = [*lindbladian.jump_operators, self._hamiltonian]
        arrays = [operator for operator in given if isinstance(operator, np.ndarray)]
        self.flaw = rounding_flaw(arrays) if arrays else Flaw()

    def pauli_errors(self, tol: float | None) -> tuple[np.ndarray, np.ndarray] | None:
        """Return x and z of the jump operators, if each is a Pauli string and there is no H."""
        return ErrorSet(self._jumps).pauli_errors(tol) if self._hamiltonian is None else None

    def matrices(self) -> tuple[list[Matrix], Matrix]:
        """Return the operators √γ L, and H without its trace."""
        if self._hamiltonian is None:
            jumps = to_matrices(self._jumps)
            return jumps, 0 * jumps[0]
        *jumps, given = to_matrices([*self._jumps, self._hamiltonian])
        hamiltonian = traceless(given)
        is_offset = rms_norm(hamiltonian) < 1e-14 * rms_norm(given)
        return jumps or [0 * given], 0 * given if is_offset else hamiltonian

    def dynamics(self, tol: float | None) -> Dynamics:
        """Return the operators at unit size, so that no rate matters."""
        jumps, hamiltonian = self.matrices()
        damping = sum(dagger(jump) @ jump for jump in jumps) / 2
        drift = -1j * hamiltonian - damping
        largest = max(rms_norm(hamiltonian), rms_norm(damping)) or 1.0
        weakest = min((rms_norm(jump) ** 2 for jump in jumps if rms_norm(jump)), default=largest)
        # The terms may cancel, so they share one weight. Exact input leaves room to keep a weak
        # one in sight.
        boost = 1.0 if tol else np.clip(1e-6 * largest / weakest, 1, 1e3)
        return Dynamics(
            Generators.normalized(jumps),
            Generators.normalized([hamiltonian]),
            Generators([drift], np.array([boost / largest])),
        )
