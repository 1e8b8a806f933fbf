"""Channels on a few qubits, from which larger ones are composed."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import TypeAlias

import numpy as np
import scipy.sparse
from qiskit.quantum_info import PauliList

from qiskit_dfs.algebra.dynamics.liouvillian import Evolution
from qiskit_dfs.algebra.linalg import Matrix, dagger, fewest_rows, to_dense
from qiskit_dfs.noise.precision import Flaw
from qiskit_dfs.utils.resources import require_dense, require_sparse, tracked

Sites: TypeAlias = tuple[int, ...]
"""The dimension of each subsystem, lowest first."""


def sites_of(dim: int) -> Sites:
    """Return qubits if `dim` is a power of two, and otherwise a single site."""
    return (2,) * (dim.bit_length() - 1) if dim > 1 and dim & (dim - 1) == 0 else (dim,)


@dataclass(frozen=True, eq=False)
class KrausLayer:
    """Kraus operators on some sites; the first of `qubits` is the operators' lowest.

    If they come from a measured map, `nearest` gives those of the channel nearest to that map.
    """

    kraus: Sequence[Matrix]
    qubits: tuple[int, ...]
    flaw: Flaw = field(default_factory=Flaw)
    choi_error: float | None = None
    nearest: Callable[[], Sequence[Matrix]] | None = None

    @property
    def rank(self) -> int:
        """The number of Kraus operators."""
        return len(self.kraus)

    @cached_property
    def stack(self) -> np.ndarray:
        """The Kraus operators as one dense complex array."""
        require_dense(self.kraus[0].shape[0], self.rank)
        return np.array([to_dense(matrix) for matrix in self.kraus], dtype=complex)


@dataclass(frozen=True, eq=False)
class PauliLayer:
    """Pauli strings, the columns of `x` and `z`, of which one strikes at random."""

    x: np.ndarray
    z: np.ndarray
    probabilities: np.ndarray
    qubits: tuple[int, ...]
    flaw: Flaw = field(default_factory=Flaw)
    choi_error: None = None

    @property
    def rank(self) -> int:
        """The number of strings."""
        return len(self.probabilities)

    @property
    def paulis(self) -> PauliList:
        """The strings, on the layer's own qubits."""
        return PauliList.from_symplectic(self.z.T, self.x.T)

    @cached_property
    def kraus(self) -> list[Matrix]:
        """The strings as sparse Kraus operators."""
        require_sparse(2 ** len(self.qubits), self.rank)
        pairs = zip(np.sqrt(self.probabilities), self.paulis, strict=True)
        return [
            size * scipy.sparse.csr_array(pauli.to_matrix(sparse=True)) for size, pauli in pairs
        ]

    @cached_property
    def stack(self) -> np.ndarray:
        """The Kraus operators as one dense complex array."""
        return KrausLayer(self.kraus, self.qubits).stack

    def widened(self, num_qubits: int) -> tuple[np.ndarray, np.ndarray]:
        """Return `x` and `z` with a row for every qubit of the register."""
        x, z = np.zeros((2, num_qubits, self.rank), dtype=bool)
        x[list(self.qubits)], z[list(self.qubits)] = self.x, self.z
        return x, z


@dataclass(frozen=True, eq=False)
class EvolutionLayer:
    """A master equation's evolution, whose many Kraus operators are computed only on request."""

    evolution: Evolution
    qubits: tuple[int, ...]
    flaw: Flaw = field(default_factory=Flaw)
    choi_error: None = None

    @property
    def stack(self) -> np.ndarray:
        """The Kraus operators as one dense complex array."""
        return self.evolution.kraus

    @property
    def kraus(self) -> list[Matrix]:
        """The Kraus operators."""
        return list(self.stack)

    @property
    def rank(self) -> int:
        """Their number."""
        return len(self.stack)


Layer: TypeAlias = KrausLayer | PauliLayer | EvolutionLayer


def placed(layers: Sequence[Layer], qubits: Sequence[int] | dict[int, int]) -> list[Layer]:
    """Move each layer's qubit q to ``qubits[q]``."""
    return [replace(layer, qubits=tuple(qubits[q] for q in layer.qubits)) for layer in layers]


def site_table(qubits: Sequence[int], sites: Sites) -> np.ndarray:
    """Return the index of each basis state, as a (state of `qubits`, state of the rest) table."""
    indices = np.arange(np.prod(sites)).reshape(sites[::-1])
    axes = [len(sites) - 1 - qubit for qubit in reversed(qubits)]
    local_dim = np.prod([sites[qubit] for qubit in qubits])
    return np.moveaxis(indices, axes, range(len(axes))).reshape(local_dim, -1)


def embed(matrix: Matrix, qubits: Sequence[int], sites: Sites) -> Matrix:
    """Extend an operator on `qubits` by the identity; the result is sparse if it changes."""
    if tuple(qubits) == tuple(range(len(sites))):
        return matrix
    table, local = site_table(qubits, sites), scipy.sparse.coo_array(matrix)
    ends = table[local.row].ravel(), table[local.col].ravel()
    return scipy.sparse.csr_array(
        (np.repeat(local.data, table.shape[1]), ends), shape=(table.size,) * 2
    )


def expand_layers(layers: Sequence[Layer], sites: Sites) -> np.ndarray:
    """Return the stack of Kraus operators, at most d² of them, of the layers in sequence."""
    if len(layers) == 1 and layers[0].qubits == tuple(range(len(sites))):
        return layers[0].stack
    dim = math.prod(sites)
    require_dense(dim, 3 * min(dim**2, math.prod(layer.rank for layer in layers)))
    kraus = np.eye(dim, dtype=complex)[None]
    for layer in tracked(layers, "Multiplying out the noise", "layer"):
        require_dense(dim, 3 * len(kraus) * layer.rank)
        table = site_table(layer.qubits, sites)
        products = np.empty((layer.rank, *kraus.shape), dtype=complex)
        products[:, :, table] = np.tensordot(layer.stack, kraus[:, table], (2, 1)).swapaxes(1, 2)
        kraus = fewest_rows(products.reshape(-1, dim**2)).reshape(-1, dim, dim)
    return kraus


class LayerChange:
    """The map X ↦ Σ K X K† − X, or its adjoint, which stays accurate for weak noise."""

    def __init__(self, layer: Layer, sites: Sites, adjoint: bool = False) -> None:
        self._shape = (-1, *sites[::-1] * 2)
        rows = [len(sites) - qubit for qubit in reversed(layer.qubits)]
        own = rows + [axis + len(sites) for axis in rows]
        self._order = own + [axis for axis in range(len(self._shape)) if axis not in own]
        self._back = np.argsort(self._order).tolist()
        self._size = math.prod(sites[qubit] for qubit in layer.qubits) ** 2
        self._change = (
            partial(layer.evolution.change, adjoint=adjoint)
            if isinstance(layer, EvolutionLayer)
            else _kraus_change(layer.stack, adjoint)
        )

    def __call__(self, matrices: np.ndarray) -> np.ndarray:
        """Apply the map to a d × d matrix, or a stack of them."""
        front = matrices.reshape(self._shape).transpose(self._order)
        change = self._change(front.reshape(self._size, -1))
        return change.reshape(front.shape).transpose(self._back).reshape(matrices.shape)


def _kraus_change(kraus: np.ndarray, adjoint: bool) -> Callable[[np.ndarray], np.ndarray]:
    """Return the cheapest form of the map, on matrices that are each flattened to a column.

    With K = a I + D and the trace preserved, the map is Σ D X D† + B X + X B†, where the drift B
    has the Hermitian part −½ Σ D†D. No term is then a small difference of large ones.
    """
    count, dim, _ = kraus.shape
    identity = np.eye(dim)
    means = np.trace(kraus, axis1=1, axis2=2) / dim
    jumps = kraus - means[:, None, None] * identity
    turn, stacked = np.tensordot(means.conj(), jumps, 1), jumps.reshape(-1, dim)
    drift = (turn - dagger(turn) - dagger(stacked) @ stacked) / 2
    if adjoint:
        jumps, drift = dagger(jumps), dagger(drift)
    diagonals = jumps.diagonal(axis1=1, axis2=2)
    if np.count_nonzero(diagonals) == np.count_nonzero(jumps):  # dephasing
        drifts = drift.diagonal()[:, None] + drift.diagonal().conj()
        return partial(np.multiply, (diagonals.T @ diagonals.conj() + drifts).reshape(-1, 1))
    if dim <= min(32, 2 * count + 2):
        products = np.einsum("kab,kcd->acbd", jumps, jumps.conj(), optimize=True)
        drifts = np.kron(drift, identity) + np.kron(identity, drift.conj())
        return partial(np.matmul, products.reshape(dim**2, -1) + drifts)
    return partial(_change_by_operators, jumps, drift)


def _change_by_operators(jumps: np.ndarray, drift: np.ndarray, columns: np.ndarray) -> np.ndarray:
    rows, shape = columns.reshape(len(drift), -1), (*drift.shape, -1)
    change = (drift @ rows).reshape(shape) + drift.conj() @ rows.reshape(shape)
    for jump in jumps:
        change += jump.conj() @ (jump @ rows).reshape(shape)
    return change
