"""Subspaces that a stack of matrices leaves invariant, up to a tolerance."""

from collections.abc import Iterator

import numpy as np

from qiskit_dfs.algebra.generators import Generators
from qiskit_dfs.algebra.linalg import (
    complement,
    dagger,
    eigh,
    polar_factor,
    rms_norm,
    to_dense,
    traceless,
)
from qiskit_dfs.algebra.tolerance import MAGNIFICATION, NEGLIGIBLE, VISIBLE, Tolerance
from qiskit_dfs.algebra.wedderburn.polish import solve_normal_equations
from qiskit_dfs.utils.resources import progress_bar

_MOST_REFINEMENTS = 4
_LARGEST_ANGLE = 1e-2
_DIRECT_WORK = 1e8


def leak(stack: np.ndarray, basis: np.ndarray) -> float:
    """Return the largest ‖(1 − P) A P‖_F, for P onto `basis`, per state of the smaller side."""
    images = stack @ basis
    escapes = images - basis @ (dagger(basis) @ images)
    states = max(1, min(basis.shape[1], len(basis) - basis.shape[1]))
    return float(np.linalg.norm(escapes, axis=(1, 2)).max() / np.sqrt(states))


def weighted_stack(operators: Generators, tolerance: Tolerance) -> np.ndarray:
    """Return the traceless parts of the weighted operators that exceed the tolerance."""
    listed = zip(operators.matrices, operators.weights, operators.spreads, strict=True)
    return np.array(
        [
            w * traceless(to_dense(matrix))
            for matrix, w, size in listed
            if size > tolerance.threshold
        ],
        dtype=complex,
    )


def closure(
    stack: np.ndarray, start: np.ndarray, tolerance: Tolerance, *, may_be_truncated: bool = False
) -> np.ndarray:
    """Return the least invariant subspace that holds `start`, up to a slight rotation of it.

    With `may_be_truncated`, a leak that cutting off an oscillator could explain counts as near the
    threshold.
    """
    dim, basis = len(start), start
    size = np.linalg.norm(stack, axis=(1, 2)).max() / np.sqrt(dim)
    magnified = MAGNIFICATION if tolerance.margins.expected else 1  # by a Kraus operator's weight
    truncation = VISIBLE * min(1, size) * magnified if may_be_truncated else 0.0
    refinable = max(1, size) * max(_LARGEST_ANGLE, 20 * tolerance.threshold)
    # Each step out of a nearly invariant subspace magnifies errors by 1/refinable or more, so
    # after a few of them the error is too large to be refined away.
    refinements_left = dim if tolerance.is_measured else _MOST_REFINEMENTS
    with progress_bar("Closing a subspace", total=dim, unit="state") as bar:
        while basis.shape[1] < dim:
            if leak(stack, basis) < (refinable if refinements_left > 0 else VISIBLE):
                refinements_left -= 1
                polished = refine_invariant(stack, basis)
                moved = np.linalg.norm(polished - basis @ (dagger(basis) @ polished), 2)
                remaining = leak(stack, polished) if moved < 0.5 else np.inf
                if tolerance.accepts(remaining, suspect_up_to=truncation):
                    return polished
                basis = polished if moved < _LARGEST_ANGLE / 10 else basis
            # The strongest directions go first: weak ones are the least accurate.
            outside = complement(basis)
            escapes = np.hstack(dagger(outside) @ (stack @ basis))
            powers, directions = eigh(escapes @ dagger(escapes))
            basis = np.hstack([basis, outside @ directions[:, powers >= powers[-1] / 10]])
            bar.update(basis.shape[1] - bar.n)
    return np.eye(dim)


def spectral_closure(
    stack: np.ndarray, element: np.ndarray, start: np.ndarray, tolerance: Tolerance
) -> np.ndarray | None:
    """Return a proper invariant subspace around `start` that eigenvectors of `element` span.

    Any invariant subspace is spanned by eigenvectors of an element of the algebra. Each of those is
    accurate on its own, so errors do not grow along a chain of weak couplings, as in `closure`.
    """
    vectors = np.linalg.eig(element)[1]
    try:
        duals = np.linalg.inv(vectors)
    except np.linalg.LinAlgError:
        return None
    duals /= np.linalg.norm(duals, axis=1, keepdims=True)
    couplings = np.abs(duals @ stack @ vectors).max(axis=0)
    shares = np.linalg.norm(duals @ start, axis=1)
    least = max(VISIBLE * couplings.max(), 10 * tolerance.threshold)
    chosen = shares > _LARGEST_ANGLE * shares.max()
    while (reached := ~chosen & (couplings[:, chosen] > least).any(axis=1)).any():
        chosen |= reached
    if chosen.all():
        return None
    basis = np.linalg.qr(vectors[:, chosen])[0]
    if leak(stack, basis) > _LARGEST_ANGLE:
        return None
    basis = refine_invariant(stack, basis)
    holds_start = rms_norm(start - basis @ (dagger(basis) @ start)) < _LARGEST_ANGLE
    return basis if holds_start and leak(stack, basis) <= tolerance.threshold else None


def refine_invariant(stack: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Rotate a nearly invariant subspace, by Gauss-Newton steps, to leak as little as it can."""
    trial, lowest, setbacks = basis, leak(stack, basis), 0
    # A step along a weak operator can raise the leak of a strong one, which the next step mends.
    while lowest > NEGLIGIBLE and setbacks < 2 and basis.shape[1] < len(basis):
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
        step = np.linalg.lstsq(equations, np.pad(-escapes.ravel(), (0, unknowns)))[0]
    else:
        within_adjoint, beyond_adjoint = dagger(within), dagger(beyond)

        def adjoint_jacobian(residuals: np.ndarray) -> np.ndarray:
            return (beyond_adjoint @ residuals - residuals @ within_adjoint).sum(axis=0)

        step = solve_normal_equations(
            lambda x: adjoint_jacobian(beyond @ x - x @ within), -adjoint_jacobian(escapes)
        )
    return polar_factor(basis + outside @ step.reshape(escapes.shape[1:]))[0]


def _sylvester_matrices(left: np.ndarray, right: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the matrix of X ↦ A X − X B for each pair from two stacks."""
    for a, b in zip(left, right, strict=True):
        yield np.kron(a, np.eye(len(b))) - np.kron(np.eye(len(a)), b.T)
