"""A master equation on qubits, sorted into the kinds of term that have a solution in closed form.

Those are decay, detunings, ZZ and correlated dephasing. With n = |1⟩⟨1|, they make up

    H = 2π Σ δ_i n_i + 2π Σ ζ_ij n_i n_j,    the jumps √γ_i |0⟩⟨1|_i,    and
    ½ Σ Γ_ij (Z_i ρ Z_j − ½ {Z_j Z_i, ρ}).

All other terms are kept as sums of Pauli strings. A wire is the number of a qubit in these arrays.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from qiskit.quantum_info import PauliList, SparsePauliOp

from qiskit_dfs.algebra.linalg import to_dense
from qiskit_dfs.algebra.tolerance import ROUNDING
from qiskit_dfs.calibration import ZZRates
from qiskit_dfs.noise.adapters.lindbladian import master_equation
from qiskit_dfs.noise.operators import Operand, dimension, size_of
from qiskit_dfs.noise.pauli_sums import support_of, term_supports
from qiskit_dfs.noise.wait_noise import WaitNoise
from qiskit_dfs.utils.resources import require_dense


@dataclass(frozen=True, eq=False)
class IdleRates:
    """The noise of some wires per unit of time. Each matrix has the axes (wire, wire).

    Attributes:
        decay: γ of each wire, per second.
        detunings: δ of each wire, in hertz.
        zz: The symmetric matrix ζ, in hertz.
        dephasing: The symmetric matrix Γ, per second.
        slow: The covariance, in Hz², of further detunings that are constant within a shot.
        other_jumps: The jump operators of any other form, with their rates inside.
        other_hamiltonian: The terms of H of any other form. It may be zero.
    """

    decay: np.ndarray
    detunings: np.ndarray
    zz: np.ndarray
    dephasing: np.ndarray
    slow: np.ndarray
    other_jumps: Sequence[SparsePauliOp]
    other_hamiltonian: SparsePauliOp

    @classmethod
    def zero(cls, width: int) -> "IdleRates":
        """Return no noise on this many wires."""
        return cls(
            decay=np.zeros(width),
            detunings=np.zeros(width),
            zz=np.zeros((width, width)),
            dephasing=np.zeros((width, width)),
            slow=np.zeros((width, width)),
            other_jumps=[],
            other_hamiltonian=_zero_operator(width),
        )

    @classmethod
    def of(cls, noise: WaitNoise) -> "IdleRates":
        """Sort the terms of noise on qubits."""
        equation = master_equation(noise.fast)
        width = len(noise.slow)
        decay = np.zeros(width)
        dephasing = np.zeros((width, width))
        other_jumps = []
        for operator in equation.jumps:
            jump = _pauli_sum(operator)
            if _is_decay(jump):
                decay[support_of(jump)] += 2 * size_of(jump) ** 2  # |0⟩⟨1| has the size √½
            elif _is_linear_dephasing(jump):
                couplings = jump.coeffs @ jump.paulis.z  # v, in the jump c I + Σ v_i Z_i
                dephasing += 2 * np.outer(couplings, couplings.conj()).real
            else:
                other_jumps.append(jump)

        if equation.hamiltonian is None:
            hamiltonian = _zero_operator(width)
        else:
            hamiltonian = _pauli_sum(equation.hamiltonian)
        has_flips = hamiltonian.paulis.x.any(axis=1)
        is_other = has_flips | (hamiltonian.paulis.z.sum(axis=1) > 2)
        z_bits = hamiltonian.paulis.z[~is_other]  # (term, wire)
        hertz = hamiltonian.coeffs[~is_other].real / (2 * np.pi)
        # Z_i = 1 − 2 n_i, and Z_i Z_j = 1 − 2 n_i − 2 n_j + 4 n_i n_j.
        detunings = -2 * hertz @ z_bits
        zz = 4 * (z_bits.T * hertz) @ z_bits
        np.fill_diagonal(zz, 0)
        other_hamiltonian = SparsePauliOp(hamiltonian.paulis, is_other * hamiltonian.coeffs)
        return cls(decay, detunings, zz, dephasing, noise.slow, other_jumps, other_hamiltonian)

    @property
    def zz_by_pair(self) -> ZZRates:
        """The entries of `zz` that are not zero, with the lower wire of each pair first."""
        pairs = combinations(range(len(self.zz)), 2)
        return {pair: self.zz[pair] for pair in pairs if self.zz[pair]}

    @property
    def other_supports(self) -> list[list[int]]:
        """The wires of each of the other jumps, and of each of the other terms of H."""
        supports = [support_of(jump) for jump in self.other_jumps]
        supports += term_supports(self.other_hamiltonian)
        return [support for support in supports if support]

    def selected(self, selection: np.ndarray) -> "IdleRates":
        """Return the noise on new wires, while the wires that are left out rest in state 0.

        ``selection[new, old]`` is True if the new wire is that old one. A new wire that is none of
        the old ones has no noise.
        """
        jumps = [_selected_operator(jump, selection) for jump in self.other_jumps]
        return IdleRates(
            decay=selection @ self.decay,
            detunings=selection @ self.detunings,
            zz=selection @ self.zz @ selection.T,
            dephasing=selection @ self.dephasing @ selection.T,
            slow=selection @ self.slow @ selection.T,
            other_jumps=[jump for jump in jumps if support_of(jump)],
            other_hamiltonian=_selected_operator(self.other_hamiltonian, selection),
        )


def _pauli_sum(operator: Operand) -> SparsePauliOp:
    """Return an operator as a sum of distinct Pauli strings, without terms that are rounding."""
    rounding = ROUNDING * size_of(operator)
    if isinstance(operator, SparsePauliOp):
        return operator.simplify(atol=rounding, rtol=0)
    require_dense(dimension(operator), count=2, remedy="Give the operators as SparsePauliOp")
    return SparsePauliOp.from_operator(to_dense(operator), atol=rounding, rtol=0)


def _is_decay(jump: SparsePauliOp) -> bool:
    """Return whether a jump is a multiple of |0⟩⟨1| = (X + iY) / 2 on one wire."""
    if len(support_of(jump)) != 1 or jump.size != 2 or not jump.paulis.x.any(axis=1).all():
        return False
    is_y = jump.paulis.z.any(axis=1)
    difference = jump.coeffs[is_y][0] - 1j * jump.coeffs[~is_y][0]
    return abs(difference) <= ROUNDING * size_of(jump)


def _is_linear_dephasing(jump: SparsePauliOp) -> bool:
    """Return whether a jump is c I + Σ v_i Z_i, with c and v real but for a common phase."""
    if jump.paulis.x.any() or jump.paulis.z.sum(axis=1).max() > 1:
        return False
    products = np.outer(jump.coeffs, jump.coeffs.conj())
    return np.abs(products.imag).max() <= ROUNDING * size_of(jump) ** 2


def _selected_operator(operator: SparsePauliOp, selection: np.ndarray) -> SparsePauliOp:
    """Return ⟨0|A|0⟩ on the wires that `selection` leaves out, as an operator on the new wires."""
    is_left_out = ~selection.any(axis=0)
    flips_one_left_out = operator.paulis.x[:, is_left_out].any(axis=1)
    strings = PauliList.from_symplectic(
        z=operator.paulis.z @ selection.T, x=operator.paulis.x @ selection.T
    )
    coefficients = np.where(flips_one_left_out, 0, operator.coeffs)
    return _pauli_sum(SparsePauliOp(strings, coefficients))


def _zero_operator(width: int) -> SparsePauliOp:
    """Return the zero operator on this many wires."""
    return SparsePauliOp("I" * width, np.zeros(1))
