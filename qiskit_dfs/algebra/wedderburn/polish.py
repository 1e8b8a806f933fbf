"""Least-squares correction of a frame whose blocks are right but whose basis carries errors."""

from collections.abc import Callable

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from qiskit_dfs.algebra.generators import Generators
from qiskit_dfs.algebra.linalg import dagger, polar_factor
from qiskit_dfs.algebra.tolerance import CLEAN
from qiskit_dfs.algebra.wedderburn.check import separate
from qiskit_dfs.algebra.wedderburn.frame import Frame
from qiskit_dfs.utils.resources import COMPLEX_BYTES, progress_bar, require_memory

_MAX_STEPS = 8
_GAIN_PER_STEP = 1e-3  # each step is a linearisation, so solving it more exactly gains little


def polish(frame: Frame, generators: Generators) -> np.ndarray:
    """Rotate a dense frame to fit the generators better, and return their exact defects.

    Each Gauss-Newton step replaces U by U (1 + X), for the anti-Hermitian X that minimises
    Σ ‖R + [F, X]‖², where F is a generator's fitted form and R its remainder.
    """
    require_memory(
        7 * len(generators.matrices) * COMPLEX_BYTES * frame.dim**2,
        f"Fitting inexact operators of dimension {frame.dim}",
        "Pass exact operators, or fewer of them",
    )
    fitted, remainder = separate(frame, generators)
    for _ in range(_MAX_STEPS):
        before, misfit = frame.vectors, np.linalg.norm(remainder)
        rotation = polar_factor(np.eye(frame.dim) + _gauss_newton_step(fitted, remainder))[0]
        frame.vectors = {0: np.ascontiguousarray(frame.expand(rotation).T)}
        trial = separate(frame, generators)
        gain = 1 - np.linalg.norm(trial[1]) / misfit
        if gain > 0:
            fitted, remainder = trial
        else:
            frame.vectors = before
        if gain < 0.05:
            break
    return np.linalg.norm(remainder, axis=(1, 2)) / np.sqrt(frame.dim)


def _gauss_newton_step(fitted: np.ndarray, remainder: np.ndarray) -> np.ndarray:
    adjoint = dagger(fitted)

    def adjoint_jacobian(stack: np.ndarray) -> np.ndarray:
        total = (adjoint @ stack - stack @ adjoint).sum(axis=0)
        return total - dagger(total)

    return solve_normal_equations(
        lambda x: adjoint_jacobian(fitted @ x - x @ fitted), -adjoint_jacobian(remainder)
    )


def solve_normal_equations(
    apply: Callable[[np.ndarray], np.ndarray], target: np.ndarray, max_iterations: int = 50
) -> np.ndarray:
    """Roughly solve ``apply(X) = target`` for a real-linear, positive semidefinite `apply`."""
    target = np.ascontiguousarray(target)

    def unpack(vector: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(vector).view(target.dtype).reshape(target.shape)

    # The small shift keeps rounding from growing along directions that change nothing.
    def matvec(vector: np.ndarray) -> np.ndarray:
        return apply(unpack(vector)).ravel().view(float) + CLEAN * vector

    flat = target.ravel().view(float)
    operator = LinearOperator((flat.size, flat.size), matvec=matvec, dtype=float)
    with progress_bar("Refining a basis", total=max_iterations) as bar:
        solution, _ = cg(
            operator,
            flat,
            rtol=_GAIN_PER_STEP,
            maxiter=max_iterations,
            callback=lambda _: bar.update(),
        )
    return unpack(solution)
