"""Operators as sums of Pauli strings: the qubits that they act on, and their parts on groups."""

from collections.abc import Sequence

import numpy as np
import scipy.linalg
import scipy.sparse
from qiskit.quantum_info import PauliList, SparsePauliOp

from qiskit_dfs.algebra.linalg import Matrix
from qiskit_dfs.algebra.tolerance import ROUNDING
from qiskit_dfs.noise.operators import Operand, qubits_of, size_of
from qiskit_dfs.noise.subsystems import connected_groups

_MOST_TERMS = 2**12  # of a matrix that is expanded
_MOST_TRANSFORMED = 2**26  # entries, over all matrices
_BITS_PER_PASS = 4


def as_pauli_sums(
    operators: Sequence[Operand], hamiltonian: Operand | None = None
) -> list[SparsePauliOp] | None:
    """Return the operators, and then any H, as Pauli sums; None if that would not help a split.

    Sparse matrices are expanded, unless the qubits that they flip already couple all qubits.
    """
    given = [*operators] if hamiltonian is None else [*operators, hamiltonian]
    if all(isinstance(each, SparsePauliOp) for each in given):
        return given
    if any(isinstance(each, np.ndarray) for each in given):
        return None
    width, supports, work = qubits_of(given[0]) or 0, [], 0
    for matrix in filter(scipy.sparse.issparse, given):
        flips = np.flatnonzero(np.bincount(np.bitwise_xor(*matrix.nonzero())))
        if (work := work + (len(flips) << width)) > _MOST_TRANSFORMED:
            return None
        masks = flips if matrix is hamiltonian else [np.bitwise_or.reduce(flips)]
        supports += [np.flatnonzero(mask >> np.arange(width) & 1).tolist() for mask in masks]
    if len(connected_groups(supports, width)) == 1:
        return None
    sums = [each if isinstance(each, SparsePauliOp) else _expanded(each, width) for each in given]
    return None if any(each is None for each in sums) else sums


def _expanded(matrix: Matrix, width: int) -> SparsePauliOp | None:
    """Return a sparse matrix as a Pauli sum, if it has few terms."""
    entries = scipy.sparse.coo_array(matrix)
    flips, terms = entries.row ^ entries.col, [(0, 0, 0j)]
    for x in np.flatnonzero(np.bincount(flips)).tolist():
        # Row r of Z^z X^x holds (−1)^(z·r), so a Walsh-Hadamard transform gives the coefficients.
        values = np.zeros(2**width, dtype=np.result_type(entries.dtype, float))
        np.add.at(values, entries.row[flips == x], entries.data[flips == x] / 2**width)
        for done in range(0, width, _BITS_PER_PASS):
            size = 2 ** min(_BITS_PER_PASS, width - done)
            values = (values.reshape(size, -1).T @ scipy.linalg.hadamard(size, float)).ravel()
        kept = np.flatnonzero(np.abs(values) > ROUNDING * np.linalg.norm(values))
        if len(terms) + len(kept) > _MOST_TERMS:
            return None
        terms += [(z, x, values[z] * 1j ** (z & x).bit_count()) for z in kept.tolist()]
    *masks, coeffs = zip(*(terms[1:] or terms), strict=True)
    z_bits, x_bits = (np.array(masks)[:, :, None] >> np.arange(width) & 1).astype(bool)
    return SparsePauliOp(PauliList.from_symplectic(z_bits, x_bits), np.array(coeffs))


def at_unit_size(operators: Sequence[Operand]) -> list[SparsePauliOp] | None:
    """Return each operator divided by its size, unless one of them is a matrix."""
    if not all(isinstance(operator, SparsePauliOp) for operator in operators):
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
