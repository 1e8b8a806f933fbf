"""Which qubits sums of Pauli strings act on, and their restrictions to groups of qubits."""

from collections.abc import Sequence

import numpy as np
from qiskit.quantum_info import PauliList, SparsePauliOp

from qiskit_dfs.algebra.tolerance import ROUNDING
from qiskit_dfs.noise.operators import Operand, size_of


def are_pauli_sums(operators: Sequence[Operand]) -> bool:
    """Return whether none of the operators is a matrix."""
    return all(isinstance(operator, SparsePauliOp) for operator in operators)


def at_unit_size(operators: Sequence[Operand]) -> list[SparsePauliOp] | None:
    """Return each operator divided by its size, unless one of them is a matrix."""
    if not are_pauli_sums(operators):
        return None
    return [operator / (size_of(operator) or 1) for operator in operators]


def support_of(operator: SparsePauliOp) -> list[int]:
    """Return the qubits that an operator acts on."""
    return np.flatnonzero(_acts(operator).any(axis=0)).tolist()


def term_supports(operator: SparsePauliOp) -> list[list[int]]:
    """Return the qubits that each term acts on."""
    return [np.flatnonzero(row).tolist() for row in _acts(operator)]


def by_group(
    operators: Sequence[SparsePauliOp], groups: Sequence[list[int]]
) -> list[list[SparsePauliOp]]:
    """Return, on each group's own qubits, the operators that act there; or zero if none does."""
    home = {qubit: index for index, group in enumerate(groups) for qubit in group}
    found: list[list[SparsePauliOp]] = [[] for _ in groups]
    for operator in operators:
        if support := support_of(operator):
            index = home[support[0]]
            found[index].append(_restricted(operator, _counts(operator), groups[index]))
    return [own or [_zero(group)] for own, group in zip(found, groups, strict=True)]


def summands(operator: SparsePauliOp, groups: Sequence[list[int]]) -> list[SparsePauliOp]:
    """Return the part on each group of a traceless operator, no term of which spans two groups."""
    acts = _acts(operator)
    return [_restricted(operator, np.any(acts[:, group], axis=1), group) for group in groups]


def _counts(operator: SparsePauliOp) -> np.ndarray:
    """Return which terms are more than rounded zeros."""
    return np.abs(operator.coeffs) > ROUNDING * size_of(operator)


def _acts(operator: SparsePauliOp) -> np.ndarray:
    return (operator.paulis.x | operator.paulis.z) & _counts(operator)[:, None]


def _restricted(operator: SparsePauliOp, terms: np.ndarray, group: list[int]) -> SparsePauliOp:
    if not terms.any():
        return _zero(group)
    z, x = (bits[terms][:, group] for bits in (operator.paulis.z, operator.paulis.x))
    return SparsePauliOp(PauliList.from_symplectic(z, x), operator.coeffs[terms])


def _zero(group: list[int]) -> SparsePauliOp:
    return SparsePauliOp("I" * len(group), np.zeros(1))
