"""Where a channel or master equation takes every state in the end.

The recurrent subspace is the support of the fixed states, and the sum of the minimal invariant
subspaces. Dark states are found from the kernels of the jumps. Unless they attract everything, the
rest is found by evolving the identity, which misses nothing because an invariant subspace never
loses weight. In both cases the operators show that what is kept is invariant.
"""

from dataclasses import replace
from itertools import combinations, islice
from typing import NamedTuple

import numpy as np

from qiskit_dfs.algebra.dynamics.dark_states import attracts_everything, dark_states
from qiskit_dfs.algebra.dynamics.evolution import Dynamics
from qiskit_dfs.algebra.dynamics.invariant import closure, leak, spectral_closure, weighted_stack
from qiskit_dfs.algebra.dynamics.jump_chain import JumpChain
from qiskit_dfs.algebra.dynamics.relaxation import Relaxation, relaxations
from qiskit_dfs.algebra.linalg import complement, dagger, eigh, gaussian, rms_norm, traceless
from qiskit_dfs.algebra.tolerance import MEASURED, NEARLY_DARK, VISIBLE, Tolerance
from qiskit_dfs.algebra.wedderburn.engine import block_diagonalize
from qiskit_dfs.algebra.wedderburn.frame import Frame
from qiskit_dfs.utils.resources import tracked

_MOST_PASSES = 8
_FORGOTTEN = 1e-3  # what may remain of a random matrix, each of whose modes starts at about 1
_HEAVY = 0.3  # each minimal subspace holds a state of weight 1 or more
_LIGHTEST_TRUSTED = 1e-5
_STIRRING = 0.01


class _Recurrence(NamedTuple):
    """An invariant subspace that holds every minimal one.

    Attributes:
        states: An isometry onto it.
        is_minimal: Whether it is the least one around the only fixed state.
        faint_state: That state, if it is mixed but some of its weights are too small to see.
    """

    states: np.ndarray
    is_minimal: bool
    faint_state: np.ndarray | None = None


def recurrent_gauge_states(
    dynamics: Dynamics, frame: Frame, tolerance: Tolerance, rng: np.random.Generator
) -> list[np.ndarray]:
    """Return an isometry onto the recurrent gauge states of each block of the noise algebra."""
    found, faint = [], []
    for block in tracked(frame.blocks, "Following decay in each block", "block"):
        if len(block) == 1:
            found.append(np.eye(1))
            continue
        gauge = _block_dynamics(dynamics, frame, block)
        states, is_minimal, faint_state = _shrink(gauge, tolerance, rng)
        if not is_minimal:
            states = states @ _recurrent_states(gauge.within(states), tolerance, rng)
        if faint_state is not None:
            faint.append(_Fingerprints.of(gauge, faint_state, states, tolerance))
        found.append(dagger(frame.columns(block[:, 0])) @ states if gauge is dynamics else states)
    if any(first.contradicts(second) for first, second in combinations(faint, 2)):
        _record_doubt(
            "two sectors relax to the same state, whose extent is too faint to trace", tolerance
        )
    return found


def _block_dynamics(dynamics: Dynamics, frame: Frame, block: np.ndarray) -> Dynamics:
    """Return the dynamics on the gauge states of one block of its algebra."""
    if len(block) == frame.dim:
        return dynamics  # in its own basis, where it may be sparse
    gauge = dynamics.map(frame.gauge_reader(block))
    process = dynamics.process and dynamics.process.within(frame.columns(block[:, 0]))
    return replace(gauge, process=process)


def _recurrent_states(
    dynamics: Dynamics, tolerance: Tolerance, rng: np.random.Generator
) -> np.ndarray:
    """Return the recurrent subspace of what decay has left, which may have new symmetries."""
    frame, _ = block_diagonalize(dynamics.algebra, tolerance, rng)
    pairs = zip(frame.blocks, recurrent_gauge_states(dynamics, frame, tolerance, rng), strict=True)
    parts = [np.tensordot(frame.columns(block), gauge, (1, 0)) for block, gauge in pairs]
    return np.hstack([part.reshape(dynamics.dim, -1) for part in parts])


def _shrink(dynamics: Dynamics, tolerance: Tolerance, rng: np.random.Generator) -> _Recurrence:
    """Take one step towards the recurrent subspace of dynamics that have no symmetry."""
    everything = _Recurrence(np.eye(dynamics.dim), is_minimal=True)
    if dynamics.operators.are_balanced(tolerance, rng):
        return everything
    # Operators that are only error here would empty dark states, and hide slower terms.
    sizes = dynamics.operators.weights * [rms_norm(m) for m in dynamics.operators.matrices]
    dynamics = dynamics.without(np.flatnonzero(sizes <= tolerance.threshold).tolist())
    dark = np.zeros((dynamics.dim, 0))
    for candidate in dark_states(dynamics, tolerance):
        if candidate.basis.size > dark.size:
            dark = candidate.basis
            if attracts_everything(candidate, dynamics, tolerance, rng):
                return _Recurrence(dark, is_minimal=False)
    stack = weighted_stack(dynamics.flow(tolerance), tolerance)
    attempts = (
        _evolve(relaxation, stack, tolerance, rng)
        for relaxation in relaxations(dynamics, tolerance)
        if relaxation.damping.any()
    )
    found = next(filter(None, attempts), None)
    if dark.size:
        others = _never_reaching(dark, (found or everything).states, stack, tolerance)
        states = np.linalg.qr(np.hstack([dark, others]))[0]
        return _Recurrence(states, is_minimal=states.shape[1] == dynamics.dim)
    if not found:
        _record_doubt(
            f"some of {dynamics.dim} states relax too slowly to tell where they end", tolerance
        )
    return found or everything


def _never_reaching(
    target: np.ndarray, within: np.ndarray, stack: np.ndarray, tolerance: Tolerance
) -> np.ndarray:
    """Return the largest invariant subspace that is orthogonal to one and lies within another."""
    directions, overlaps, _ = np.linalg.svd(dagger(within) @ target, full_matrices=False)
    adjoints = dagger(dagger(within) @ stack @ within)
    reaching = closure(adjoints, directions[:, overlaps > 0.5], tolerance)
    return within @ complement(reaching)


def _evolve(
    relaxation: Relaxation, stack: np.ndarray, tolerance: Tolerance, rng: np.random.Generator
) -> _Recurrence | None:
    """Evolve the identity, and return None if that shows neither decay nor a single fixed state.

    A random traceless matrix rides along as the anti-Hermitian part. It dies out only if the fixed
    state is unique, and the least invariant subspace around it is then the only minimal one.
    """
    dim, chain = stack.shape[1], JumpChain(relaxation)
    probe = gaussian(rng, (dim, dim))
    probe = traceless(probe + dagger(probe))
    for settled in islice(chain.settle(np.eye(dim) + 1j * probe), _MOST_PASSES):
        remains = float(np.linalg.norm(settled - dagger(settled))) / 2
        is_unique = remains < _FORGOTTEN
        weights, vectors = eigh((settled + dagger(settled)) / 2)
        support = vectors[
            :, weights > np.clip(10 * remains / _FORGOTTEN, _LIGHTEST_TRUSTED, _HEAVY)
        ]
        states, is_minimal = closure(stack, support, tolerance, may_be_truncated=True), is_unique
        heavy = vectors[:, weights > _HEAVY]
        if heavy.shape[1] < states.shape[1] and (slight := leak(stack, heavy)) < NEARLY_DARK:
            tolerance.margins.nearly_dark = max(tolerance.margins.nearly_dark, slight)
        grew = states.shape[1] > support.shape[1]
        if grew:
            stirring = np.tensordot(gaussian(rng, len(stack)), stack, 1)
            element = relaxation.drift / rms_norm(
                relaxation.drift
            ) + _STIRRING * stirring / rms_norm(stirring)
            other = spectral_closure(stack, element, heavy, tolerance)
            if other is not None and other.shape[1] < states.shape[1]:
                states, is_minimal = other, False
        if is_unique:
            is_faint = grew and support.shape[1] > 1
            return _Recurrence(states, is_minimal, chain.fixed_state(settled) if is_faint else None)
        outside = np.abs(weights).sum() - np.vdot(states, settled @ states).real
        if states.shape[1] < dim and outside < _HEAVY:
            return _Recurrence(states, is_minimal=False)
    return None


class _Fingerprints(NamedTuple):
    """Numbers that do not depend on the basis: of a fixed state, and of the subspace around it."""

    state: np.ndarray
    subspace: np.ndarray

    @classmethod
    def of(
        cls, dynamics: Dynamics, state: np.ndarray, subspace: np.ndarray, tolerance: Tolerance
    ) -> "_Fingerprints":
        flow = dynamics.flow(tolerance)
        pairs = zip(flow.weights, flow.matrices, strict=True)
        images = [(w * matrix @ state, w * matrix @ subspace) for w, matrix in pairs]
        means = [np.vdot(state, state), *(image.trace() for image, _ in images)]
        return cls(np.array(means), np.array([np.linalg.norm(image) for _, image in images]))

    def contradicts(self, other: "_Fingerprints") -> bool:
        """Whether equal fixed states were given different subspaces, which would hide a code."""
        state, subspace = (np.abs(a - b).max() for a, b in zip(self, other, strict=True))
        return state < MEASURED and subspace > VISIBLE


def _record_doubt(cause: str, tolerance: Tolerance) -> None:
    tolerance.margins.warnings.append(
        f"Codes may be missing at tol={tolerance.threshold:.0e}: {cause}. Those that were found "
        "are protected. Try a larger tol, go to the rotating frame, or use find_adfs."
    )
