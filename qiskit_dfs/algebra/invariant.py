"""Subspaces that a stack of matrices leaves invariant, up to a tolerance."""

from collections.abc import Iterator

import numpy as np

from qiskit_dfs.algebra.linalg import complement, dagger, eigh, fewest_rows, polar_factor
from qiskit_dfs.algebra.polish import solve_normal_equations

_ROUNDING = 1e-14
_DIRECT_WORK = 1e8
_MOST_COPY_UNKNOWNS = 1200


def leak(stack: np.ndarray, basis: np.ndarray) -> float:
    """Return the largest ‖(1 − P) A P‖_F, for P onto `basis`, per state of the smaller side."""
    images = stack @ basis
    escapes = images - basis @ (dagger(basis) @ images)
    states = max(1, min(basis.shape[1], len(basis) - basis.shape[1]))
    return float(np.linalg.norm(escapes, axis=(1, 2)).max() / np.sqrt(states))


def closure(stack: np.ndarray, start: np.ndarray, tol: float, most: int) -> np.ndarray | None:
    """Return the least invariant subspace around `start`, or None if it exceeds `most` states."""
    reach = max(1e-2, 20 * tol) * max(
        1, np.linalg.norm(stack, axis=(1, 2)).max() / np.sqrt(len(start))
    )
    basis = start
    while basis.shape[1] <= most:
        if leak(stack, basis) < reach:  # this may be nothing but magnified error
            polished = tilt_to_invariance(stack, basis)
            moved = np.linalg.norm(polished - basis @ (dagger(basis) @ polished), 2)
            if leak(stack, polished) <= tol and moved < 0.5:
                return polished
            basis = polished if moved < 1e-3 else basis
        # The strongest directions go first: weak ones are the least accurate.
        outside = complement(basis)
        escapes = np.hstack(dagger(outside) @ (stack @ basis))
        powers, directions = eigh(escapes @ dagger(escapes))
        basis = np.hstack([basis, outside @ directions[:, powers >= powers[-1] / 10]])
    return None


def copies_of(actions: np.ndarray, stack: np.ndarray, tol: float) -> np.ndarray:
    """Return the span of all subspaces on which each matrix of `stack` acts as that of `actions`.

    They solve A w = w M, a linear problem that stays well-posed where following weak couplings
    one after another does not. If it is too large, no states are returned.
    """
    dim, size = stack.shape[1], actions.shape[1]
    if size >= dim or dim * size > _MOST_COPY_UNKNOWNS:
        return np.empty((dim, 0))
    equations = np.empty((0, dim * size))
    for block in _sylvester_matrices(stack, actions):
        equations = fewest_rows(np.vstack([equations, block]))
    _, values, rows = np.linalg.svd(equations)
    solutions = rows[values <= tol * np.sqrt(len(stack))].conj().reshape(-1, dim, size)
    if not 0 < len(solutions) * size < dim:
        return np.empty((dim, 0))
    copies = polar_factor(np.hstack(solutions))[0]
    return copies if leak(stack, copies) <= tol else np.empty((dim, 0))


def tilt_to_invariance(stack: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Tilt a nearly invariant subspace, by Gauss-Newton steps, to leak as little as it can."""
    trial, lowest, setbacks = basis, leak(stack, basis), 0
    # A step along a weak operator can raise the leak of a strong one, which the next step mends.
    while lowest > _ROUNDING and setbacks < 2 and basis.shape[1] < len(basis):
        trial = _gauss_newton_step(stack, trial)
        latest = leak(stack, trial)
        setbacks = setbacks + 1 if latest > 0.8 * lowest else 0
        if latest < lowest:
            basis, lowest = trial, latest
    return basis


def _gauss_newton_step(stack: np.ndarray, basis: np.ndarray) -> np.ndarray:
    outside = complement(basis)
    within, beyond = dagger(basis) @ stack @ basis, dagger(outside) @ stack @ outside
    escapes = dagger(outside) @ stack @ basis
    unknowns = escapes[0].size
    if len(stack) * unknowns**3 <= _DIRECT_WORK:  # weak operators make iteration slow
        damping = 2 * np.linalg.norm(escapes) * np.eye(unknowns)
        equations = np.vstack([*_sylvester_matrices(beyond, within), damping])
        tilt = np.linalg.lstsq(equations, np.pad(-escapes.ravel(), (0, unknowns)))[0]
    else:
        within_adjoint, beyond_adjoint = dagger(within), dagger(beyond)

        def pull_back(misses: np.ndarray) -> np.ndarray:
            return (beyond_adjoint @ misses - misses @ within_adjoint).sum(axis=0)

        tilt = solve_normal_equations(
            lambda x: pull_back(beyond @ x - x @ within), -pull_back(escapes)
        )
    return polar_factor(basis + outside @ tilt.reshape(escapes.shape[1:]))[0]


def _sylvester_matrices(left: np.ndarray, right: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the matrix of X ↦ A X − X B for each pair from two stacks."""
    for a, b in zip(left, right, strict=True):
        yield np.kron(a, np.eye(len(b))) - np.kron(np.eye(len(a)), b.T)
