"""Isometries as the image of all full-rank matrices, so that a plain solver can search them."""

from collections.abc import Callable

import numpy as np

from qiskit_dfs.algebra.linalg import dagger

_LEAST_SQUARE = 1e-16  # beside the largest: rounding can leave an eigenvalue of X†X at or below 0


def retract(matrix: np.ndarray) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
    """Return W = X (X†X)^(-1/2), and the map from a gradient in W to the gradient in X."""
    squares, basis = np.linalg.eigh(dagger(matrix) @ matrix)
    lengths = np.sqrt(np.maximum(squares, _LEAST_SQUARE * squares[-1]))
    left = matrix @ (basis / lengths)

    def pull_back(gradient: np.ndarray) -> np.ndarray:
        turned = gradient @ basis
        inside = dagger(left) @ turned
        rotation = (inside - dagger(inside)) / (lengths[:, None] + lengths)
        return (turned / lengths + left @ (rotation - inside / lengths)) @ dagger(basis)

    return left @ dagger(basis), pull_back
