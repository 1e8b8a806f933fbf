"""The one- and two-qubit Hamiltonians that are safe to switch on.

A Hamiltonian is safe if it commutes with the noise or, for a code that decay creates, if it keeps
the code and its gauge. Both conditions are linear, so the safe ones form a null space.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import scipy.linalg
import scipy.sparse

from qiskit_dfs.algebra.generators import Generators
from qiskit_dfs.algebra.linalg import PAULIS, dagger, fewest_rows
from qiskit_dfs.algebra.tolerance import DEFAULT_THRESHOLD, NEGLIGIBLE, VISIBLE

Constraint: TypeAlias = Callable[[np.ndarray, tuple[int, ...]], np.ndarray]
"""A linear map from a stack of operators on some qubits to arrays that vanish for the safe ones."""


@dataclass(frozen=True, eq=False)
class Interaction:
    """A traceless Hamiltonian H. Its pulse of angle θ is exp(−i θ H / 2).

    Attributes:
        qubits: Where it acts; the first is the lowest bit of `matrix`.
        matrix: H, whose eigenvalues span a range of 2, like those of a Pauli operator.
    """

    qubits: tuple[int, ...]
    matrix: np.ndarray

    def apply(self, states: np.ndarray) -> np.ndarray:
        """Return H times `states`, whose first axis is that of all the qubits."""
        return apply_local(self.matrix, self.qubits, states)

    def __eq__(self, other: object) -> bool:
        """Whether another is the same Hamiltonian on the same qubits, up to rounding."""
        if not isinstance(other, Interaction) or self.qubits != other.qubits:
            return False
        return np.abs(self.matrix - other.matrix).max() < NEGLIGIBLE


def apply_local(matrix: np.ndarray, qubits: Sequence[int], states: np.ndarray) -> np.ndarray:
    """Return a matrix on some qubits times `states`, whose first axis is that of all of them."""
    width = len(states).bit_length() - 1
    axes, front = [width - 1 - qubit for qubit in reversed(qubits)], range(len(qubits))
    tensor = np.moveaxis(states.reshape((2,) * width + (-1,)), axes, front)
    result = (matrix @ tensor.reshape(len(matrix), -1)).reshape(tensor.shape)
    return np.moveaxis(result, front, axes).reshape(states.shape)


def commutators_with(noise: Generators, places: Sequence[int]) -> Constraint:
    """Return the constraint [H, E] = 0, where qubit q of H is ``places[q]`` of the noise E.

    Write a noise operator as Σ A_k ⊗ B_k, with independent B_k on the other qubits. A Hamiltonian
    commutes with it if and only if it commutes with each small A_k.
    """

    def constraint(operators: np.ndarray, qubits: tuple[int, ...]) -> np.ndarray:
        factors = _factors(noise, [places[qubit] for qubit in qubits])
        return operators[:, None] @ factors - factors @ operators[:, None]

    return constraint


def leakage_from(code: np.ndarray) -> Constraint:
    """Return the constraint that H W is W (I ⊗ h), for a code W of shape (d, gauge, logical)."""

    def constraint(operators: np.ndarray, qubits: tuple[int, ...]) -> np.ndarray:
        return np.array(
            [logical_action(code, apply_local(each, qubits, code))[1] for each in operators]
        )

    return constraint


def logical_action(code: np.ndarray, image: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the h for which ``code @ h`` is nearest to `image`, and the difference."""
    action = np.tensordot(code.conj(), image, ([0, 1], [0, 1])) / np.vdot(*[code[..., 0]] * 2)
    return action, image - code @ action


def safe_interactions(
    constraint: Constraint, num_qubits: int, pairs: Sequence[tuple[int, int]]
) -> list[Interaction]:
    """Return a basis of the Hamiltonians that meet a constraint, on each qubit and on each pair.

    Each qubit's frame is turned so that its one safe axis, if it has one, is z. The basis is the
    sparsest in the Pauli matrices of that frame, so ZZ stays apart from XX + YY in any frame.
    """
    found, frames = [], []
    for qubit in range(num_qubits):
        fields = _solutions(constraint, (qubit,), PAULIS[1:])
        found += [Interaction((qubit,), field) for field in fields]
        turn = np.eye(2)
        if len(fields) == 1 and abs(fields[0][0, 1]) > NEGLIGIBLE:
            turn = np.linalg.eigh(-fields[0])[1]
        frames.append(turn @ PAULIS[1:] @ dagger(turn))
    for low, high in pairs:
        couplings = [np.kron(b, a) for b in frames[high] for a in frames[low]]
        singles = [np.kron(PAULIS[0], a) for a in frames[low]]
        singles += [np.kron(b, PAULIS[0]) for b in frames[high]]
        solutions = _solutions(constraint, (low, high), np.array(couplings + singles))
        found += [
            Interaction((low, high), matrix)
            for matrix in solutions
            if np.abs(np.tensordot(np.conj(couplings), matrix)).max() > VISIBLE
        ]
    return found


def echelon_form(rows: np.ndarray) -> np.ndarray:
    """Return the reduced row echelon form of orthonormal rows: a sparse basis of their span."""
    pivots: list[int] = []
    # A pivot far below the typical entry would magnify rounding, and there is always a larger one.
    least = 0.1 / np.sqrt(rows.shape[1])
    for column in range(rows.shape[1]):
        chosen = rows[:, [*pivots, column]]
        if len(pivots) < len(rows) and abs(np.diag(np.linalg.qr(chosen).R)[-1]) > least:
            pivots.append(column)
    reduced = np.linalg.solve(rows[:, pivots], rows)
    return np.where(np.abs(reduced) > NEGLIGIBLE, reduced, 0)


def real_null_space(images: np.ndarray, threshold: float = DEFAULT_THRESHOLD) -> np.ndarray:
    """Return, as orthonormal rows, the real combinations of some complex arrays that vanish."""
    flat = images.reshape(len(images), -1)
    _, values, right = scipy.linalg.svd(fewest_rows(np.hstack([flat.real, flat.imag]).T))
    return right[np.count_nonzero(values > threshold) :]


def _solutions(
    constraint: Constraint, qubits: tuple[int, ...], basis: np.ndarray
) -> list[np.ndarray]:
    matrices = np.tensordot(echelon_form(real_null_space(constraint(basis, qubits))), basis, 1)
    return [_normalized(matrix) for matrix in matrices]


def _normalized(matrix: np.ndarray) -> np.ndarray:
    """Scale the spectrum to a range of 2, and fix its sign if it is asymmetric, as for exchange."""
    lowest, *_, highest = np.linalg.eigvalsh(matrix)
    return 2 * matrix / (highest - lowest) * (-1 if highest + lowest > VISIBLE else 1)


def _factors(noise: Generators, qubits: Sequence[int]) -> np.ndarray:
    """Return a few matrices that span the A_k on `qubits`, for noise operators Σ A_k ⊗ B_k."""
    size, mask = 2 ** len(qubits), sum(1 << qubit for qubit in qubits)
    rows = []
    for matrix, weight in zip(noise.matrices, noise.weights, strict=True):
        entries = scipy.sparse.coo_array(matrix)
        row, column = entries.row.astype(np.int64), entries.col.astype(np.int64)
        inner = sum(
            (size * (row >> qubit & 1) + (column >> qubit & 1)) << bit
            for bit, qubit in enumerate(qubits)
        )
        outers, outer = np.unique((row & ~mask) * noise.dim + (column & ~mask), return_inverse=True)
        table = scipy.sparse.coo_array((entries.data, (outer, inner)), (len(outers), size**2))
        rows.append(fewest_rows(table.toarray()) * weight / np.sqrt(noise.dim))
    return fewest_rows(np.vstack(rows)).reshape(-1, size, size)
