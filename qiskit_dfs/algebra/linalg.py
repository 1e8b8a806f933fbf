"""Small matrix routines that the whole package shares."""

from typing import Any, TypeAlias

import numpy as np
import scipy.linalg
import scipy.sparse

Matrix: TypeAlias = Any
"""A two-dimensional NumPy array or a SciPy CSR array."""

PAULIS = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
"""I, X, Y and Z."""

_TILE_SIZE = 128
"""The side of a tile in `plus_adjoint`. Larger tiles leave the cache; smaller ones cost calls."""

_MIN_DIM_FOR_FAST_EIGH = 256
"""Below this dimension, the extra steps of our `eigh` cost more than they save."""

_EIGENVECTORS_PER_BATCH = 128
"""Larger batches multiply by more zeros, and smaller ones make less efficient products."""

_MOST_PROBE_ENTRIES = 2**18
"""The most entries of several `probe_vectors`. More estimate a norm better, and take longer."""


def dagger(matrix: Matrix) -> Matrix:
    """Return the adjoint of a matrix, or of each matrix in a stack."""
    transpose = matrix.T if matrix.ndim == 2 else matrix.swapaxes(-1, -2)
    return transpose.conj() if np.iscomplexobj(matrix) else transpose


def plus_adjoint(matrix: Matrix, other: Matrix) -> Matrix:
    """Return ``matrix + other†``. Large arrays are added by tiles, which stay in the cache."""
    if scipy.sparse.issparse(matrix) or len(matrix) <= _TILE_SIZE:
        return matrix + dagger(other)
    total = np.empty_like(matrix)
    spans = [slice(start, start + _TILE_SIZE) for start in range(0, len(matrix), _TILE_SIZE)]
    for rows in spans:
        for columns in spans:
            np.add(matrix[rows, columns], dagger(other[columns, rows]), out=total[rows, columns])
    return total


def to_dense(matrix: Matrix) -> np.ndarray:
    """Return a NumPy array, without a copy if it is one."""
    return matrix.toarray() if scipy.sparse.issparse(matrix) else matrix


def entries(matrix: Matrix) -> np.ndarray:
    """Return the stored entries as a flat array."""
    return matrix.data if scipy.sparse.issparse(matrix) else matrix.ravel(order="K")


def identity_like(matrix: Matrix) -> Matrix:
    """Return the identity with the size of `matrix`, sparse if that is sparse."""
    dim = matrix.shape[0]
    if scipy.sparse.issparse(matrix):
        return scipy.sparse.eye_array(dim, format="csr")
    return np.eye(dim)


def zero_like(matrix: Matrix) -> Matrix:
    """Return the zero matrix with the size of `matrix`, sparse if that is sparse."""
    if scipy.sparse.issparse(matrix):
        return scipy.sparse.csr_array(matrix.shape)
    return np.zeros(matrix.shape)


def rms_norm(matrix: Matrix) -> float:
    """Return ‖matrix‖_F / √columns: the root mean square singular value, 1 for an isometry."""
    values = entries(matrix)
    if not values.size:
        return 0.0
    # SciPy calls BLAS nrm2, which survives entries whose squares overflow or underflow.
    frobenius_norm = scipy.linalg.norm(values, check_finite=False)
    return float(frobenius_norm / np.sqrt(matrix.shape[1]))


def traceless(matrix: Matrix) -> Matrix:
    """Return a new matrix: `matrix` less its component along the identity."""
    mean = matrix.diagonal().mean()
    if scipy.sparse.issparse(matrix):
        return matrix - mean * identity_like(matrix)
    result = matrix.copy()
    result[np.diag_indices(len(result))] -= mean
    return result


def multiply(matrix: Matrix, vectors: np.ndarray) -> np.ndarray:
    """Return ``matrix @ vectors`` without promoting a real matrix to complex."""
    if np.iscomplexobj(vectors) and not np.iscomplexobj(matrix):
        # Viewed as real, each complex column is two columns: its real and its imaginary part.
        real_columns = np.ascontiguousarray(vectors).view(float)
        return (matrix @ real_columns).view(complex)
    return matrix @ vectors


def gaussian(
    rng: np.random.Generator, shape: int | tuple[int, ...], real: bool = False
) -> np.ndarray:
    """Return independent normal entries of unit variance, which are complex unless `real`."""
    real_part = rng.standard_normal(shape)
    if real:
        return real_part
    return (real_part + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def probe_vectors(rng: np.random.Generator, dim: int, most: int) -> np.ndarray:
    """Return up to `most` random columns of about unit length, on which to measure a matrix.

    Long columns are slow to multiply, so there are fewer of those. Even one shows whether the
    matrix vanishes.
    """
    count = int(np.clip(_MOST_PROBE_ENTRIES // dim, 1, most))
    return gaussian(rng, (dim, count)) / np.sqrt(dim)


def unit_vector(rng: np.random.Generator, size: int, real: bool = False) -> np.ndarray:
    """Return a uniformly random unit vector, which is complex unless `real`."""
    vector = gaussian(rng, size, real)
    return vector / np.linalg.norm(vector)


def eigh(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Diagonalise a Hermitian matrix as `numpy.linalg.eigh` does, faster if large and complex.

    The matrix is written as Q T Q†, with T real and tridiagonal. If Z holds the eigenvectors of T,
    the answer is Q Z. LAPACK's drivers apply Q to Z as if Z were complex and dense, which takes
    longer than forming Q. But Z is real, and if the spectrum is degenerate, it is mostly zero.
    """
    dim = len(matrix)
    if dim < _MIN_DIM_FOR_FAST_EIGH or not np.iscomplexobj(matrix):
        return np.linalg.eigh(matrix)
    workspace = 64 * dim

    # Find T. The adjoint equals the matrix, and is a copy that is already in LAPACK's order.
    reflectors, diagonal, off_diagonal, reflector_scales, _ = scipy.linalg.lapack.zhetrd(
        dagger(matrix), lower=1, lwork=workspace, overwrite_a=1
    )
    eigenvalues, tridiagonal_vectors = scipy.linalg.eigh_tridiagonal(
        diagonal, off_diagonal, lapack_driver="stevd"
    )

    # Form Q from its Householder reflectors.
    unitary, _ = scipy.linalg.lapack.zunghr(
        reflectors, reflector_scales, lwork=workspace, overwrite_a=1
    )
    return eigenvalues, _product_skipping_zeros(unitary, tridiagonal_vectors)


def _product_skipping_zeros(unitary: np.ndarray, real_vectors: np.ndarray) -> np.ndarray:
    """Return ``unitary @ real_vectors``, without multiplying by most of the zeros in the latter.

    The columns of `real_vectors` have norm 1, and each is often zero outside a short *run* of
    consecutive rows. Columns whose runs lie near each other are multiplied as one batch, over just
    the rows that they need. Both matrices are square, and `unitary` is in Fortran order.
    """
    dim = len(unitary)
    rounding = np.finfo(float).eps / np.sqrt(dim)  # a whole column of these has the norm eps
    is_nonzero = np.abs(real_vectors) > rounding
    run_starts = is_nonzero.argmax(axis=0)  # the first True in each column
    num_trailing_zeros = is_nonzero[::-1].argmax(axis=0)
    run_stops = dim - num_trailing_zeros
    by_middle_of_run = np.argsort(run_starts + run_stops)

    # Work with transposes, whose rows are contiguous in LAPACK's order.
    unitary_transpose = unitary.T
    product_transpose = np.empty_like(unitary_transpose)
    num_batches = dim // _EIGENVECTORS_PER_BATCH
    for batch in np.array_split(by_middle_of_run, num_batches):
        run = slice(run_starts[batch].min(), run_stops[batch].max())
        product_transpose[batch] = multiply(real_vectors[run, batch].T, unitary_transpose[run])
    return product_transpose.T


def polar_factor(matrix: np.ndarray) -> tuple[np.ndarray, float]:
    """Return A (A†A)^(−1/2), the isometry nearest to the matrix A, and A's least singular value."""
    # Write A†A = s (1 + E/s), where s is the mean squared singular value and E is the deviation.
    deviation = dagger(matrix) @ matrix
    mean_square = deviation.trace().real / len(deviation)
    deviation[np.diag_indices(len(deviation))] -= mean_square

    # If E is tiny, the first order A (1 − E/2s) / √s is exact to rounding, and needs no SVD.
    if np.linalg.norm(deviation) < np.sqrt(np.finfo(float).eps) * mean_square:
        singular_value = np.sqrt(mean_square)
        isometry = (matrix - matrix @ deviation / (2 * mean_square)) / singular_value
        return isometry, singular_value

    left, singular_values, right = np.linalg.svd(matrix, full_matrices=False)
    return left @ right, singular_values[-1]


def complement(isometry: np.ndarray) -> np.ndarray:
    """Return an orthonormal basis of what the columns of `isometry` do not span."""
    full_basis, _ = np.linalg.qr(isometry, mode="complete")
    return full_basis[:, isometry.shape[1] :]


def fewest_rows(matrix: np.ndarray) -> np.ndarray:
    """Return a matrix R that is no taller than it is wide, with R†R = ``matrix† matrix``."""
    num_rows, num_columns = matrix.shape
    if num_rows <= num_columns:
        return matrix
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def unitary_power(unitary: np.ndarray, exponent: float) -> np.ndarray:
    """Return the principal power of a unitary, itself unitary to rounding."""
    # A unitary's Schur form is diagonal, and its basis is orthonormal even if eigenvalues repeat.
    schur_form, basis = scipy.linalg.schur(unitary, output="complex")
    phases = np.exp(1j * exponent * np.angle(schur_form.diagonal()))
    return (basis * phases) @ dagger(basis)


def group_indices(labels: np.ndarray) -> list[np.ndarray]:
    """Return, for each distinct label from the lowest up, its positions in ascending order.

    For example, the labels [5, 2, 5] give [[1], [0, 2]].
    """
    order = np.argsort(labels, kind="stable")
    group_starts = np.flatnonzero(np.diff(labels[order])) + 1
    return np.split(order, group_starts)


def cluster_labels(values: np.ndarray, gap: float) -> np.ndarray:
    """Label real values 0, 1, 2, … from the lowest up, with a new label after each wide gap.

    Two values that are neighbours in sorted order share a label unless more than `gap` apart.
    """
    labels = np.zeros(len(values), dtype=int)
    if not len(values) or np.ptp(values) <= gap:  # this spares the sorting of mere rounding
        return labels
    order = np.argsort(values)
    starts_cluster = np.diff(values[order]) > gap
    labels[order[1:]] = np.cumsum(starts_cluster)
    return labels


def restore_trace(kraus: np.ndarray) -> np.ndarray:
    """Return the stack K (Σ K†K)^(−1/2), the nearest to `kraus` that preserves the trace."""
    stacked = kraus.reshape(-1, kraus.shape[-1])
    eigenvalues, eigenvectors = np.linalg.eigh(dagger(stacked) @ stacked)
    roots = np.sqrt(np.maximum(eigenvalues, np.finfo(float).tiny))
    inverse_root = (eigenvectors / roots) @ dagger(eigenvectors)
    return (stacked @ inverse_root).reshape(kraus.shape)


def unitary_evolution(hamiltonian: np.ndarray, time: float) -> np.ndarray:
    """Return exp(−i H t), unitary to rounding however long the time."""
    energies, basis = eigh(hamiltonian)
    phases = np.exp(-1j * time * energies)
    return (basis * phases) @ dagger(basis)
