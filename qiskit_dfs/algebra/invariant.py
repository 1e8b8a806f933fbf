"""Invariant subspaces: where a channel or master equation takes every state in the end.

The recurrent subspace, which is the support of the fixed states, is the sum of the minimal
subspaces that all Kraus operators leave invariant. That description involves no rates and no
superoperator, so it is found here by algebra and not by evolving anything.
"""

from collections.abc import Iterator

import numpy as np
import scipy.linalg

from qiskit_dfs.algebra.generators import Generators
from qiskit_dfs.algebra.linalg import complement, dagger, eigh, gaussian, polar_factor, traceless
from qiskit_dfs.algebra.polish import solve_normal_equations
from qiskit_dfs.algebra.wedderburn import block_diagonalize
from qiskit_dfs.exceptions import DFSError

_ROUNDING = 1e-13
_MAX_ELEMENTS = 8
_CANDIDATES_PER_ELEMENT = 2
_PROOFS_NEEDED = 2


def recurrent_subspace(flow: Generators, tol: float, rng: np.random.Generator) -> np.ndarray:
    """Return an isometry onto the recurrent subspace of dense Kraus operators.

    Jump operators together with the effective Hamiltonian serve as Kraus operators here.
    """
    found, pending = [], [np.eye(flow.dim)]
    while pending:
        space = pending.pop()
        inside = flow.sandwiched(space)
        pieces = _smaller_spaces(inside, tol, rng)
        if pieces:
            pending += [space @ piece for piece in pieces]
        else:
            found.append(space)
    recurrent = polar_factor(np.hstack(found))[0]
    if recurrent.shape[1] == flow.dim:
        return np.eye(flow.dim)
    stack = _weighted_stack(flow, tol)
    recurrent = _polish(stack, recurrent)
    if _leak(stack, recurrent) > tol:
        raise _uncertified(tol)
    return recurrent


def _smaller_spaces(flow: Generators, tol: float, rng: np.random.Generator) -> list[np.ndarray]:
    """Return invariant subspaces that share out the recurrent states; none if all states recur."""
    if flow.are_normal(tol, rng):
        return []
    frame, _ = block_diagonalize(flow, tol, rng)
    if len(frame.blocks[0]) < flow.dim:
        copies = (frame.columns(block).transpose(2, 0, 1) for block in frame.blocks)
        return [copy for block in copies for copy in block]
    stack = _weighted_stack(flow, tol)
    trap = _proper_invariant_subspace(stack, tol, rng)
    if trap is None:
        return []
    # The other recurrent states are among those from which nothing ever reaches the trap.
    basin = _closure(dagger(stack), trap, tol)
    return [trap] if basin.shape[1] == flow.dim else [trap, complement(basin)]


def _weighted_stack(flow: Generators, tol: float) -> np.ndarray:
    kept = np.flatnonzero(flow.spreads > tol).tolist()
    return np.array([flow.weights[k] * traceless(flow.matrices[k]) for k in kept], dtype=complex)


def _proper_invariant_subspace(
    stack: np.ndarray, tol: float, rng: np.random.Generator
) -> np.ndarray | None:
    """Return an invariant subspace short of the whole space, or None if there is none.

    Norton's criterion proves the second case. A simple eigenvalue of an element of the algebra
    belongs either to an invariant subspace or to its quotient, so its right or its left
    eigenvector would generate less than everything.
    """
    dim = stack.shape[1]
    sizes = np.linalg.norm(stack, axis=(1, 2), keepdims=True) / np.sqrt(dim)
    units = (stack / sizes)[sizes.ravel() >= min(30 * tol, sizes.max())]
    # An invariant subspace gains more than it loses, so this points towards one.
    gain = (units @ dagger(units) - dagger(units) @ units).sum(axis=0)
    values, vectors = eigh(gain)
    trap = _closure(stack, vectors[:, values > values[-1] - 1e-5], tol)
    if trap.shape[1] < dim:
        return trap

    proofs = 0
    for element in _ever_richer_elements(units, rng):
        values, left, right = scipy.linalg.eig(element, left=True)
        distances = np.abs(values[:, None] - values)
        separations = np.partition(distances, 1)[:, 1] * np.abs(np.sum(left.conj() * right, axis=0))
        likeliest = np.argsort(-np.sum(right.conj() * (gain @ right), axis=0).real)
        sharpest = np.argmax(separations)
        for index in dict.fromkeys([*likeliest[:_CANDIDATES_PER_ELEMENT], sharpest]):
            eigenspace = scipy.linalg.orth(right[:, distances[index] < 1e-8], rcond=1e-4)
            trap = _closure(stack, eigenspace, tol)
            if trap.shape[1] < dim:
                return trap
        basin = _closure(dagger(stack), left[:, [sharpest]], tol)
        if basin.shape[1] < dim:
            return complement(basin)
        proofs += separations[sharpest] > 1e-4
        if proofs == _PROOFS_NEEDED:
            return None
    raise _uncertified(tol)


def _ever_richer_elements(units: np.ndarray, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """Yield random elements of the algebra without adjoints, of doubling degree."""

    def linear() -> np.ndarray:
        return np.tensordot(gaussian(rng, len(units)), units, 1) / np.sqrt(len(units))

    element = linear()
    for _ in range(_MAX_ELEMENTS):
        element = (element + linear()) @ (element + linear()) / 2 + linear()
        element *= np.sqrt(len(element)) / np.linalg.norm(element)
        yield element


def _closure(stack: np.ndarray, start: np.ndarray, tol: float) -> np.ndarray:
    """Return the smallest invariant subspace that holds `start`, up to its errors."""
    basis = start
    while basis.shape[1] < len(basis):
        if _leak(stack, basis) < max(1e-2, 20 * tol):  # this may be nothing but magnified error
            polished = _polish(stack, basis)
            moved = np.linalg.norm(polished - basis @ (dagger(basis) @ polished), 2)
            if _leak(stack, polished) <= tol and moved < 0.5:
                return polished
            basis = polished if moved < 1e-3 else basis
        # The strongest directions go first: weak ones are the least accurate.
        outside = complement(basis)
        escapes = np.hstack(dagger(outside) @ (stack @ basis))
        powers, directions = eigh(escapes @ dagger(escapes))
        basis = np.hstack([basis, outside @ directions[:, powers >= powers[-1] / 10]])
    return basis


def _leak(stack: np.ndarray, basis: np.ndarray) -> float:
    images = stack @ basis
    escapes = images - basis @ (dagger(basis) @ images)
    return float(np.linalg.norm(escapes, axis=(1, 2)).max() / np.sqrt(len(basis)))


def _polish(stack: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Tilt a nearly invariant subspace, by Gauss-Newton steps, to leak as little as it can."""
    leak = _leak(stack, basis)
    while leak > _ROUNDING:
        trial = _tilted(stack, basis)
        before, leak = leak, _leak(stack, trial)
        basis = trial if leak < before else basis
        if leak > 0.8 * before:
            break
    return basis


def _tilted(stack: np.ndarray, basis: np.ndarray) -> np.ndarray:
    outside = complement(basis)
    within, beyond = dagger(basis) @ stack @ basis, dagger(outside) @ stack @ outside
    within_adjoint, beyond_adjoint = dagger(within), dagger(beyond)

    def pull_back(escapes: np.ndarray) -> np.ndarray:
        return (beyond_adjoint @ escapes - escapes @ within_adjoint).sum(axis=0)

    target = -pull_back(dagger(outside) @ stack @ basis)
    tilt = solve_normal_equations(lambda x: pull_back(beyond @ x - x @ within), target)
    return polar_factor(basis + outside @ tilt)[0]


def _uncertified(tol: float) -> DFSError:
    return DFSError(
        f"The states that survive decay could not be certified at tol={tol:.1e}. Pass a tol well "
        "above the errors in the input, or use find_adfs."
    )
