"""An invariant subspace around all the steady states, found by evolving the identity.

An invariant subspace never loses weight, so the evolution can miss none.
"""

from itertools import islice
from typing import NamedTuple

import numpy as np

from qiskit_dfs.algebra.dynamics.dynamics import Dynamics
from qiskit_dfs.algebra.dynamics.invariant_subspaces import closure, leak, spectral_closure
from qiskit_dfs.algebra.dynamics.jump_chain import JumpChain, Semigroup, semigroups
from qiskit_dfs.algebra.linalg import dagger, eigh, gaussian, rms_norm, traceless
from qiskit_dfs.algebra.tolerance import MEASURED, NEARLY_DARK, VISIBLE, Tolerance

_MOST_PASSES = 8
_DECAYED = 1e-3  # what may remain of a random matrix, each of whose modes starts at about 1
_HEAVY = 0.3  # each minimal subspace holds a state of weight 1 or more
_LIGHTEST_TRUSTED = 1e-5
_PERTURBATION = 0.01  # lifts the degeneracies of the drift


class Enclosure(NamedTuple):
    """An invariant subspace that holds every minimal one.

    Attributes:
        states: An isometry onto it.
        is_minimal: Whether it is known to hold no transient state.
        faint_state: The only steady state, if some of its populations are below rounding.
    """

    states: np.ndarray
    is_minimal: bool
    faint_state: np.ndarray | None = None


def steady_state_support(
    dynamics: Dynamics, stack: np.ndarray, tolerance: Tolerance, rng: np.random.Generator
) -> Enclosure | None:
    """Return an enclosure that the matrices in `stack` keep, or None if states relax too slowly."""
    for semigroup in semigroups(dynamics, tolerance):
        if semigroup.damping.any() and (found := _evolve(semigroup, stack, tolerance, rng)):
            return found
    return None


def _evolve(
    semigroup: Semigroup, stack: np.ndarray, tolerance: Tolerance, rng: np.random.Generator
) -> Enclosure | None:
    """Evolve the identity, and return None if that shows neither decay nor a single steady state.

    A random traceless matrix is evolved with it, as the anti-Hermitian part. That dies out only if
    the steady state is unique, and the least invariant subspace around it is then the only minimal
    one.
    """
    dim, chain = stack.shape[1], JumpChain(semigroup)
    probe = gaussian(rng, (dim, dim))
    probe = traceless(probe + dagger(probe))
    for settled in islice(chain.settle(np.eye(dim) + 1j * probe), _MOST_PASSES):
        remains = float(np.linalg.norm(settled - dagger(settled))) / 2
        is_unique = remains < _DECAYED
        weights, vectors = eigh((settled + dagger(settled)) / 2)
        support = vectors[:, weights > np.clip(10 * remains / _DECAYED, _LIGHTEST_TRUSTED, _HEAVY)]
        states, is_minimal = closure(stack, support, tolerance, may_be_truncated=True), is_unique
        heavy = vectors[:, weights > _HEAVY]
        if heavy.shape[1] < states.shape[1] and (slight := leak(stack, heavy)) < NEARLY_DARK:
            tolerance.margins.nearly_dark = max(tolerance.margins.nearly_dark, slight)
        grew = states.shape[1] > support.shape[1]
        if grew:
            drift, mixture = semigroup.drift, np.tensordot(gaussian(rng, len(stack)), stack, 1)
            element = drift / rms_norm(drift) + _PERTURBATION * mixture / rms_norm(mixture)
            other = spectral_closure(stack, element, heavy, tolerance)
            if other is not None and other.shape[1] < states.shape[1]:
                states, is_minimal = other, False
        if is_unique:
            is_faint = grew and support.shape[1] > 1
            return Enclosure(states, is_minimal, chain.fixed_state(settled) if is_faint else None)
        outside = np.abs(weights).sum() - np.vdot(states, settled @ states).real
        if states.shape[1] < dim and outside < _HEAVY:
            return Enclosure(states, is_minimal=False)
    return None


class Invariants(NamedTuple):
    """Numbers that no change of basis alters: of a steady state, and of the subspace around it."""

    state: np.ndarray
    subspace: np.ndarray

    @classmethod
    def of(
        cls, dynamics: Dynamics, state: np.ndarray, subspace: np.ndarray, tolerance: Tolerance
    ) -> "Invariants":
        """Take Tr ρ², and Tr(A ρ) and ‖A P‖ for each jump or drift A."""
        flow = dynamics.flow(tolerance)
        pairs = zip(flow.weights, flow.matrices, strict=True)
        images = [(w * matrix @ state, w * matrix @ subspace) for w, matrix in pairs]
        means = [np.vdot(state, state), *(image.trace() for image, _ in images)]
        return cls(np.array(means), np.array([np.linalg.norm(image) for _, image in images]))

    def contradicts(self, other: "Invariants") -> bool:
        """Whether equal steady states were given different subspaces, which would hide a code."""
        state, subspace = (np.abs(a - b).max() for a, b in zip(self, other, strict=True))
        return state < MEASURED and subspace > VISIBLE
