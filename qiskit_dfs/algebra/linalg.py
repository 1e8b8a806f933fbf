"""Small matrix routines shared by the engines."""

from itertools import product
from typing import Any, TypeAlias

import numpy as np
import scipy.linalg
import scipy.sparse

Matrix: TypeAlias = Any
"""A two-dimensional NumPy array or a SciPy CSR array."""

PAULIS = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
"""I, X, Y and Z."""

_TILE = 128


def dagger(matrix: Matrix) -> Matrix:
    """Return the adjoint of a matrix, or of each matrix in a stack."""
    flipped = matrix.T if matrix.ndim == 2 else matrix.swapaxes(-1, -2)
    return flipped.conj() if np.iscomplexobj(matrix) else flipped


def plus_adjoint(matrix: Matrix, other: Matrix) -> Matrix:
    """Return ``matrix + other†``. Large arrays are added by tiles, which stay in the cache."""
    if scipy.sparse.issparse(matrix) or len(matrix) <= _TILE:
        return matrix + dagger(other)
    total = np.empty_like(matrix)
    edges = [slice(start, start + _TILE) for start in range(0, len(matrix), _TILE)]
    for rows, columns in product(edges, edges):
        np.add(matrix[rows, columns], dagger(other[columns, rows]), out=total[rows, columns])
    return total


def to_dense(matrix: Matrix) -> np.ndarray:
    """Return a NumPy array, without a copy if it is one."""
    return matrix.toarray() if scipy.sparse.issparse(matrix) else matrix


def entries(matrix: Matrix) -> np.ndarray:
    """Return the stored entries as a flat array."""
    return matrix.data if scipy.sparse.issparse(matrix) else matrix.ravel(order="K")


def identity_like(matrix: Matrix) -> Matrix:
    """Return the identity with the size and storage of `matrix`."""
    dim = matrix.shape[0]
    return (
        scipy.sparse.eye_array(dim, format="csr") if scipy.sparse.issparse(matrix) else np.eye(dim)
    )


def zero_like(matrix: Matrix) -> Matrix:
    """Return zero with the size and storage of `matrix`."""
    sparse = scipy.sparse.issparse(matrix)
    return scipy.sparse.csr_array(matrix.shape) if sparse else np.zeros(matrix.shape)


def rms_norm(matrix: Matrix) -> float:
    """Return the root mean square singular value, which is 1 for an isometry."""
    values = entries(matrix)
    if not values.size:
        return 0.0
    # BLAS nrm2 survives entries whose squares overflow or underflow.
    return float(scipy.linalg.norm(values, check_finite=False) / np.sqrt(matrix.shape[1]))


def traceless(matrix: Matrix) -> Matrix:
    """Return `matrix` less its component along the identity."""
    mean = matrix.diagonal().mean()
    if scipy.sparse.issparse(matrix):
        return matrix - mean * identity_like(matrix)
    result = matrix.copy()
    result[np.diag_indices(len(result))] -= mean
    return result


def multiply(matrix: Matrix, vectors: np.ndarray) -> np.ndarray:
    """Return ``matrix @ vectors`` without promoting a real matrix to complex."""
    if np.iscomplexobj(vectors) and not np.iscomplexobj(matrix):
        return (matrix @ np.ascontiguousarray(vectors).view(float)).view(complex)
    return matrix @ vectors


def gaussian(
    rng: np.random.Generator, shape: int | tuple[int, ...], real: bool = False
) -> np.ndarray:
    """Return independent normal entries of unit variance."""
    values = rng.standard_normal(shape)
    return values if real else (values + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def unit_vector(rng: np.random.Generator, size: int, real: bool = False) -> np.ndarray:
    """Return a uniformly random unit vector."""
    vector = gaussian(rng, size, real)
    return vector / np.linalg.norm(vector)


def eigh(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Diagonalise a Hermitian matrix, as `numpy.linalg.eigh` does.

    A large complex matrix is written as Q T Q†, with T real and tridiagonal. LAPACK's drivers then
    apply Q to the eigenvectors of T as if those were complex and dense, which takes longer than
    forming Q. They are real, and if the spectrum is degenerate, each is zero but for a short run.
    """
    dim = len(matrix)
    if dim < 256 or not np.iscomplexobj(matrix):
        return np.linalg.eigh(matrix)
    lapack, workspace = scipy.linalg.lapack, 64 * dim
    reflectors, diagonal, off_diagonal, tau, _ = lapack.zhetrd(
        dagger(matrix), lower=1, lwork=workspace, overwrite_a=1
    )  # the adjoint is a copy that is already in LAPACK's order
    values, local = scipy.linalg.eigh_tridiagonal(diagonal, off_diagonal, lapack_driver="stevd")
    basis = lapack.zunghr(reflectors, tau, lwork=workspace, overwrite_a=1)[0].T
    counts = np.abs(local) > np.finfo(float).eps / np.sqrt(dim)
    starts, stops = counts.argmax(axis=0), dim - counts[::-1].argmax(axis=0)
    vectors = np.empty_like(basis)
    for nearby in np.array_split(np.argsort(starts + stops), dim // 128):
        run = slice(starts[nearby].min(), stops[nearby].max())
        vectors[nearby] = multiply(local[run, nearby].T, basis[run])
    return values, vectors.T


def polar_factor(matrix: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the isometry nearest to `matrix`, and the smallest singular value."""
    gram = dagger(matrix) @ matrix
    square = gram.trace().real / len(gram)
    gram[np.diag_indices(len(gram))] -= square
    if (
        np.linalg.norm(gram) < np.sqrt(np.finfo(float).eps) * square
    ):  # one Newton step then reaches rounding
        return (matrix - matrix @ gram / (2 * square)) / np.sqrt(square), np.sqrt(square)
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    return left @ right, values[-1]


def complement(isometry: np.ndarray) -> np.ndarray:
    """Return an orthonormal basis of what the columns of `isometry` do not span."""
    return np.linalg.qr(isometry, mode="complete")[0][:, isometry.shape[1] :]


def fewest_rows(matrix: np.ndarray) -> np.ndarray:
    """Return a matrix R that is no taller than it is wide, with the same R†R."""
    tall = len(matrix) > matrix.shape[1]
    return np.asarray(np.linalg.qr(matrix, mode="r")) if tall else matrix


def unitary_power(unitary: np.ndarray, exponent: float) -> np.ndarray:
    """Return the principal power of a unitary, itself unitary to rounding."""
    triangle, basis = scipy.linalg.schur(unitary, output="complex")
    return (basis * np.exp(1j * exponent * np.angle(triangle.diagonal()))) @ dagger(basis)


def group_indices(labels: np.ndarray) -> list[np.ndarray]:
    """Return the positions of each distinct label, in ascending order of both."""
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)


def cluster_labels(values: np.ndarray, gap: float) -> np.ndarray:
    """Label real values so that neighbours differ in label only if more than `gap` apart."""
    order = np.argsort(values)
    labels = np.zeros(len(values), dtype=int)
    labels[order[1:]] = np.cumsum(np.diff(values[order]) > gap)
    return labels


def restore_trace(kraus: np.ndarray) -> np.ndarray:
    """Return the stack K (Σ K†K)^(-1/2), the nearest that preserves the trace."""
    stacked = kraus.reshape(-1, kraus.shape[-1])
    values, vectors = np.linalg.eigh(dagger(stacked) @ stacked)
    scales = np.sqrt(np.maximum(values, np.finfo(float).tiny))
    return (stacked @ ((vectors / scales) @ dagger(vectors))).reshape(kraus.shape)


def unitary_evolution(hamiltonian: np.ndarray, time: float) -> np.ndarray:
    """Return exp(−i H t), unitary to rounding however long the time."""
    energies, basis = eigh(hamiltonian)
    return (basis * np.exp(-1j * time * energies)) @ dagger(basis)
