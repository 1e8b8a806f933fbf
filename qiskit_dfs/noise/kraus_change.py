"""The change X ↦ Σ K X K† − X that Kraus operators make, with no loss of weak errors to rounding.

Write each K as a I + D, with D traceless. If the trace is preserved, the change is

    Σ D X D† + B X + X B†,    with the drift B = ½ (R − R†) − ½ Σ D†D and R = Σ a* D.

No term is then a small difference of large ones. The D are called jumps, as in a master equation.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import numpy as np

from qiskit_dfs.algebra.linalg import dagger

ChangeMap: TypeAlias = Callable[[np.ndarray], np.ndarray]
"""A linear map on an array of shape (dim², count), each column of which is a matrix, row by row."""

_LARGEST_SUPEROPERATOR_DIM = 32
"""Up to this dimension the map may be held as one dim² × dim² matrix. A higher limit costs memory
as dim⁴; a lower one leaves more maps to a slower loop over their operators."""


def kraus_change(kraus: np.ndarray, adjoint: bool) -> ChangeMap:
    """Return the change, or its adjoint, in its cheapest form. `kraus` is (operator, dim, dim)."""
    rank, dim, _ = kraus.shape
    jumps, drift = _jumps_and_drift(kraus)
    if adjoint:
        jumps = dagger(jumps)
        drift = dagger(drift)

    diagonals = jumps.diagonal(axis1=1, axis2=2)
    is_dephasing = np.count_nonzero(diagonals) == np.count_nonzero(jumps)
    if is_dephasing:
        # Each entry of X is only multiplied by a number.
        drift_factors = drift.diagonal()[:, None] + drift.diagonal().conj()
        factors = diagonals.T @ diagonals.conj() + drift_factors
        return partial(np.multiply, factors.reshape(-1, 1))

    # For each X, a superoperator takes dim⁴ steps, and the operators take (2 rank + 2) dim³.
    if dim <= min(_LARGEST_SUPEROPERATOR_DIM, 2 * rank + 2):
        return partial(np.matmul, _superoperator(jumps, drift))
    return partial(_change_by_operators, jumps, drift)


def _jumps_and_drift(kraus: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the jumps D = K − a I and the drift B, for Kraus operators K as (operator, dim, dim).

    Here a = Tr K / dim, and B = ½ (R − R† − Σ D†D) with R = Σ a* D.
    """
    dim = kraus.shape[1]
    identity_parts = np.trace(kraus, axis1=1, axis2=2) / dim
    jumps = kraus - identity_parts[:, None, None] * np.eye(dim)
    rotation = np.tensordot(identity_parts.conj(), jumps, axes=1)  # R
    stacked_jumps = jumps.reshape(-1, dim)
    damping = dagger(stacked_jumps) @ stacked_jumps  # Σ D†D
    drift = (rotation - dagger(rotation) - damping) / 2
    return jumps, drift


def _superoperator(jumps: np.ndarray, drift: np.ndarray) -> np.ndarray:
    """Return Σ D ⊗ D* + B ⊗ I + I ⊗ B*, for the jumps D and the drift B."""
    dim = len(drift)
    identity = np.eye(dim)
    # Each term is a product L ⊗ R*, so one matrix product sums them all.
    left = np.concatenate([jumps, [drift, identity]]).reshape(-1, dim**2)
    right = np.concatenate([jumps, [identity, drift]]).reshape(-1, dim**2)
    terms = (left.T @ right.conj()).reshape(dim, dim, dim, dim)  # the axes of L, then those of R
    return terms.transpose(0, 2, 1, 3).reshape(dim**2, -1)


def _change_by_operators(jumps: np.ndarray, drift: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Return B X + X B† + Σ D X D† for each X, which is one flattened column of `columns`.

    B is the drift and the D are the jumps. The result has the axes (row, column, which X).
    """
    dim = len(drift)
    # A product with `by_row` acts on the row index of each X, and so multiplies X from the left.
    # A product with an array of `full_shape` acts on its middle axis, the column index of X, so
    # that A* @ array is X A†.
    by_row = columns.reshape(dim, -1)
    full_shape = (dim, dim, -1)
    matrices = by_row.reshape(full_shape)
    change = (drift @ by_row).reshape(full_shape) + drift.conj() @ matrices  # B X + X B†
    for jump in jumps:
        change += jump.conj() @ (jump @ by_row).reshape(full_shape)  # (D X) D†
    return change
