"""Matrix product operators (MPOs) of Pauli sums, tensor products and dense matrices."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
import scipy.linalg

from qiskit_dfs.algebra.linalg import dagger, fewest_rows
from qiskit_dfs.algebra.tolerance import NEGLIGIBLE, ROUNDING, VISIBLE

MOST_FACTORS = 16
"""The largest bond dimension, or operator Schmidt rank, that is worth following."""

_PAULIS = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[1, 0], [0, -1]], [[0, -1j], [1j, 0]]])


class Mpo(NamedTuple):
    """A matrix product operator, as the recursion for its left factors.

    At each cut the operator is Σ_i L_i ⊗ R_i, where the left factors L_i act on the sites so far.
    L_0 is always the identity. With site k added, L_(j+1) becomes Σ_i L_i ⊗ ``tensors[k][i, j]``.

    Attributes:
        tensors: For each site, an array of shape (factors before, factors after − 1, 2, 2).
        weights: For each site, the weights of the factors after it, as in `Generators`.
        boundary: The operator, as a combination of the last factors.
    """

    tensors: list[np.ndarray]
    weights: list[np.ndarray]
    boundary: np.ndarray


class SupportsMpo(Protocol):
    """An operator on qubits whose MPO may have a small bond dimension."""

    def site_strengths(self) -> np.ndarray:
        """Return how strongly it acts on each qubit, whatever the basis of each."""

    def mpo(self, order: Sequence[int]) -> Mpo | None:
        """Return its MPO with the qubits in this order; None if it exceeds `MOST_FACTORS`."""


@dataclass(frozen=True, eq=False)
class ProductOperator:
    """A coefficient times one 2 × 2 unitary for each qubit."""

    factors: np.ndarray
    coefficient: float
    weight: float

    def site_strengths(self) -> np.ndarray:
        """See `SupportsMpo`."""
        return 1 - np.abs(np.trace(self.factors, axis1=1, axis2=2)) ** 2 / 4

    def mpo(self, order: Sequence[int]) -> Mpo:
        """See `SupportsMpo`."""
        # Phases would make every site look new, so they are gathered at the end.
        phases = np.sqrt(np.linalg.det(self.factors).astype(complex))
        phases *= np.where((np.trace(self.factors, axis1=1, axis2=2) / phases).real < 0, -1, 1)
        tensors = np.zeros((len(order), 2, 1, 2, 2), dtype=complex)
        tensors[:, 1, 0] = (self.factors / phases[:, None, None])[list(order)]
        weights = [np.array([self.weight * self.coefficient])] * len(order)
        boundary = np.array([0, self.coefficient * phases.prod()])
        return Mpo([tensors[0, 1:], *tensors[1:]], weights, boundary)


@dataclass(frozen=True, eq=False)
class PauliSum:
    """A sum of distinct Pauli strings; `paulis` has x + 2z for each (term, qubit)."""

    paulis: np.ndarray
    coefficients: np.ndarray

    @property
    def is_one_body(self) -> bool:
        """Whether no term acts on more than one qubit."""
        return bool((np.count_nonzero(self.paulis, axis=1) <= 1).all())

    def site_strengths(self) -> np.ndarray:
        """See `SupportsMpo`."""
        squares = np.abs(self.coefficients) ** 2
        return squares @ (self.paulis > 0) / (squares.sum() or 1)

    def mpo(self, order: Sequence[int]) -> Mpo | None:
        """See `SupportsMpo`.

        The factors are partial sums of the terms themselves, not orthonormal mixtures of them, so
        that sites which the operator treats alike get the same tensor.
        """
        kept = np.abs(self.coefficients) > ROUNDING * np.abs(self.coefficients).max()
        paulis = np.ascontiguousarray(self.paulis[kept].T[list(order)])
        suffixes = _suffix_numbers(paulis)
        # Row i is the right factor R_i, as the coefficient of each distinct suffix of the strings.
        right = np.zeros((1, suffixes[0].max(initial=0) + 1), dtype=complex)
        np.add.at(right[0], suffixes[0], self.coefficients[kept])
        gram, tensors, weights = np.ones((1, 1)), [], []
        for pauli, before, after in zip(paulis, suffixes, suffixes[1:], strict=False):
            table = np.zeros((len(right), 4, after.max(initial=0) + 1), dtype=complex)
            table[:, pauli, after] = right[:, before]
            table = table.reshape(-1, table.shape[-1])
            columns, mixing = _spanning_columns(table[1:])
            if len(mixing) > MOST_FACTORS:
                return None
            right = np.vstack([table[:1], mixing])
            factors = scipy.linalg.block_diag(1, columns)
            gram = dagger(factors) @ np.kron(gram, np.eye(4)) @ factors
            by_pauli = factors[:, 1:].reshape(len(factors) // 4, 4, len(mixing))
            tensors.append(np.einsum("ipj,pst->ijst", by_pauli, _PAULIS))
            weights.append(1 / np.sqrt(gram.diagonal().real[1:]))
        return Mpo(tensors, weights, right[:, 0])


def _suffix_numbers(paulis: np.ndarray) -> list[np.ndarray]:
    """Number the distinct suffixes of the strings from each site on; 0 is the identity."""
    suffixes = [np.zeros(paulis.shape[1], dtype=np.int64)]
    for pauli in paulis[::-1]:
        labels = np.append(4 * suffixes[-1] + pauli, 0)
        suffixes.append(np.unique(labels, return_inverse=True)[1][:-1])
    return suffixes[::-1]


def _spanning_columns(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return C and X with `table` = C X, for C a few of its columns, the earliest preferred.

    SciPy's pivoted QR prefers the longest, so rounding would give like sites different tensors.
    """
    sizes = np.linalg.norm(table, axis=0)
    live = np.flatnonzero(sizes)
    rest = table[:, live] / sizes[live]
    chosen: list[int] = []
    while len(chosen) <= MOST_FACTORS:
        lengths = np.linalg.norm(rest, axis=0)
        if lengths.max(initial=0) <= NEGLIGIBLE:
            break
        pivot = int(np.argmax(lengths > lengths.max() / 2))
        axis = rest[:, pivot] / lengths[pivot]
        rest -= np.outer(axis, axis.conj() @ rest)
        chosen.append(live[pivot])
    mixing = np.zeros((len(chosen), table.shape[1]), dtype=complex)
    if chosen:
        solved = np.linalg.lstsq(table[:, chosen] / sizes[chosen], table[:, live] / sizes[live])[0]
        solved[np.abs(solved) < NEGLIGIBLE] = 0
        mixing[:, live] = solved * sizes[live] / sizes[chosen, None]
        mixing[:, chosen] = np.eye(len(chosen))
    return table[:, chosen], mixing


@dataclass(frozen=True, eq=False)
class DenseOperator:
    """A matrix on qubits, with its weight as in `Generators`."""

    matrix: np.ndarray
    weight: float

    @property
    def _width(self) -> int:
        return len(self.matrix).bit_length() - 1

    def may_factor(self) -> bool:
        """Whether a small sample of the entries has low rank across the middle of the register."""
        rng, half = np.random.default_rng(0), self._width // 2
        low = rng.integers(1 << half, size=(2, 1, 4 * MOST_FACTORS))
        high = rng.integers(len(self.matrix) >> half, size=(2, 4 * MOST_FACTORS, 1))
        values = np.linalg.svd(self.matrix[tuple((high << half) + low)], compute_uv=False)
        return bool(values[MOST_FACTORS] <= VISIBLE * values[0])

    @cached_property
    def _entries(self) -> np.ndarray:
        """The matrix, or just its diagonal if it has no other entries."""
        diagonal = self.matrix.diagonal().copy()
        is_diagonal = np.count_nonzero(self.matrix != 0) == np.count_nonzero(diagonal)
        return diagonal if is_diagonal else self.matrix

    def site_strengths(self) -> np.ndarray:
        """See `SupportsMpo`."""
        entries, strengths = self._entries, []
        total = np.linalg.norm(entries) ** 2 or 1
        for qubit in range(self._width):
            split = entries.reshape((len(entries) >> qubit + 1, 2, 1 << qubit) * entries.ndim)
            zero, one = (split[(slice(None), bit, slice(None)) * entries.ndim] for bit in (0, 1))
            strengths.append(1 - np.linalg.norm(zero + one) ** 2 / (2 * total))
        return np.array(strengths)

    def mpo(self, order: Sequence[int]) -> Mpo | None:
        """See `SupportsMpo`. Each factor weighs as much as it adds to the operator."""
        width, sides = self._width, self._entries.ndim
        units = np.eye(4).reshape(4, 2, 2)[:: 3 if sides == 1 else 1]  # a qubit's matrix units
        axes = [side * width + width - 1 - qubit for qubit in order for side in range(sides)]
        rest = self._entries.reshape((2,) * len(axes)).transpose(axes).reshape(1, -1)
        rest = rest / np.sqrt(len(self.matrix))
        tensors: list[np.ndarray] = []
        weights = []
        for _ in order:
            table = rest.reshape(len(units) * len(rest), -1)
            used = table.any(axis=0)  # few, if the matrix is sparse
            columns = table[:, used] if 0 < used.sum() < len(used) else table
            basis, sizes, _ = np.linalg.svd(fewest_rows(columns.T).T, full_matrices=False)
            rank = max(1, int((sizes > ROUNDING * max(sizes[0], 1 / self.weight)).sum()))
            if rank > MOST_FACTORS:
                return None
            by_unit = basis[:, :rank].reshape(-1, len(units), rank)
            tensor = np.sqrt(2) * np.tensordot(by_unit, units, (1, 0))
            tensors.append(np.concatenate([0 * tensor[:1], tensor]) if tensors else tensor)
            weights.append(self.weight * sizes[:rank])
            rest = dagger(basis[:, :rank]) @ table
        return Mpo(tensors, weights, np.append(0, rest))
