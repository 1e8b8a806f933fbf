"""Dark states: invariant subspaces that jump operators annihilate.

They are found from kernels, with each jump operator scaled to unit size, so no rate enters and no
evolution is solved. If D is any invariant subspace, the rest of the recurrent subspace lies in the
largest invariant subspace orthogonal to D: the states from which D is never reached.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import compress
from operator import mul
from typing import NamedTuple

import numpy as np

from qiskit_dfs.algebra.dynamics.dynamics import Dynamics
from qiskit_dfs.algebra.dynamics.invariant_subspaces import closure, weighted_stack
from qiskit_dfs.algebra.dynamics.rate_rescaling import reversible_jumps
from qiskit_dfs.algebra.generators import Generators
from qiskit_dfs.algebra.linalg import complement, dagger, fewest_rows, rms_norm, to_dense, traceless
from qiskit_dfs.algebra.tolerance import NEGLIGIBLE, Tolerance
from qiskit_dfs.utils.resources import progress_bar

_POLAR_ERROR = 1e-4
_SAFETY = 10.0
_NILPOTENT = 1e-2


class DarkStates(NamedTuple):
    """An invariant subspace on which some of the jump operators vanish.

    Attributes:
        basis: An isometry onto it.
        gap: The least singular value of those operators, at unit size, that is not zero.
    """

    basis: np.ndarray
    gap: float


def dark_states(dynamics: Dynamics, tolerance: Tolerance) -> Iterator[DarkStates]:
    """Yield the largest invariant subspace in the kernel of all jumps, and then of each alone."""
    yield from _in_kernels(dynamics, tolerance)
    if traceless_form := _with_traceless_jumps(dynamics, tolerance):
        yield from _in_kernels(traceless_form, tolerance)


def _with_traceless_jumps(dynamics: Dynamics, tolerance: Tolerance) -> Dynamics | None:
    """Return the same master equation with L − c for each L, if some c = Tr L / d is not zero.

    The Hamiltonian then gains (i/2)(c* L − c L†).
    """
    jumps = dynamics.operators
    means = np.array([jump.diagonal().mean() for jump in jumps.matrices])
    if not dynamics.hamiltonian or (jumps.weights * abs(means)).max() <= tolerance.threshold:
        return None
    shift = 0.5j * sum(map(mul, means.conj(), jumps.matrices))
    hamiltonian = dynamics.hamiltonian.matrices[0] + shift + dagger(shift)
    weight = 1 / (dynamics.frequency + rms_norm(shift))  # the two may cancel
    return replace(
        dynamics,
        operators=jumps.map(traceless),
        hamiltonian=Generators([hamiltonian], np.array([weight])),
    )


def _in_kernels(dynamics: Dynamics, tolerance: Tolerance) -> Iterator[DarkStates]:
    operators = dynamics.operators
    for chosen in _jump_sets(dynamics, tolerance):
        jumps = [operators.weights[k] * to_dense(operators.matrices[k]) for k in chosen]
        _, values, rows = np.linalg.svd(fewest_rows(np.vstack(jumps)))
        is_bright = values > tolerance.threshold
        if is_bright.all():
            continue
        # The modulus √(Σ L†L) holds the subspace in the kernel while `closure` refines it.
        modulus = dagger(rows) * values @ rows
        others = weighted_stack(_separate_terms(dynamics.without(chosen)), tolerance)
        stack = np.array([modulus, *map(dagger, others)])
        bright = closure(stack, dagger(rows[is_bright]), tolerance)
        if bright.shape[1] < dynamics.dim:
            gap = values[is_bright][-1]
            tolerance.accepts(gap)
            tolerance.accepts(values[~is_bright][0])
            yield DarkStates(complement(bright), gap)


def _separate_terms(dynamics: Dynamics) -> Generators:
    """Return operators whose common invariant subspaces no state leaves, at any rates."""
    if not dynamics.hamiltonian:
        return dynamics.operators
    damping = dynamics.operators.map(lambda jump: dagger(jump) @ jump)
    return dynamics.algebra + Generators(damping.matrices, damping.weights**2)


def _jump_sets(dynamics: Dynamics, tolerance: Tolerance) -> Iterator[list[int]]:
    """Yield the positions of operators that may vanish together on an invariant subspace."""
    operators = dynamics.operators
    is_jump = operators.spreads > tolerance.threshold
    if not dynamics.hamiltonian:
        # A Kraus operator that only lowers the energy is nilpotent, so Tr K = Tr K² = 0.
        for k, matrix in enumerate(operators.matrices):
            traces = abs(matrix.diagonal().sum()), np.sqrt(abs((matrix * matrix.T).sum()))
            is_jump[k] &= max(traces) <= _NILPOTENT * rms_norm(matrix)
    jumps = np.flatnonzero(is_jump).tolist()
    if jumps:
        yield jumps
    if dynamics.hamiltonian and len(jumps) > 1:
        yield from ([k] for k in sorted(jumps, key=operators.weights.__getitem__))


def attracts_everything(
    dark: DarkStates, dynamics: Dynamics, tolerance: Tolerance, rng: np.random.Generator
) -> bool:
    """Return True if every state is shown to reach the dark ones, so no others are recurrent."""
    error = max(NEGLIGIBLE, tolerance.margins.below)
    polar = _polar_factors(dynamics, error, rng)
    if polar is not None and _is_observable(polar, dark.basis, max(_POLAR_ERROR, error / dark.gap)):
        return True
    stack = weighted_stack(dynamics.flow(tolerance), tolerance)
    stack /= np.linalg.norm(stack, 2, axis=(1, 2))[:, None, None]
    stack /= np.linalg.norm(stack.reshape(-1, dynamics.dim), 2)
    return _is_observable(stack, dark.basis, error / dark.gap)


def _polar_factors(dynamics: Dynamics, error: float, rng: np.random.Generator) -> np.ndarray | None:
    """Return L Γ^(−1/2) for the irreversible jumps, with Γ = Σ L†L, if they lie in the algebra.

    Every state then jumps with certainty, however weak its coupling. It holds if H commutes with
    Γ, because −iH − Γ/2 is then normal and shares its invariant subspaces with Γ.
    """
    if not dynamics.hamiltonian:
        return None
    decay = dynamics.without(reversible_jumps(dynamics.operators, rng))
    if not (jumps := list(compress(decay.operators.matrices, decay.rates))):
        return None
    hamiltonian, damping = dynamics.hamiltonian.matrices[0], sum(dagger(j) @ j for j in jumps)
    commutator = hamiltonian @ damping - damping @ hamiltonian
    if rms_norm(commutator) > NEGLIGIBLE * dynamics.frequency * rms_norm(damping):
        return None
    left, values, right = np.linalg.svd(np.vstack(list(map(to_dense, jumps))), full_matrices=False)
    least = values[0] * error / _POLAR_ERROR  # weaker singular values are not magnified in full
    polar = left * (values**2 / (values**2 + least**2)) @ right
    return polar.reshape(-1, dynamics.dim, dynamics.dim)


def _is_observable(stack: np.ndarray, target: np.ndarray, error: float) -> bool:
    """Kalman's rank test: whether the rows P, P A, P A A′, … have no common kernel.

    P projects onto `target`, and the matrices A of the stack have Σ A†A ≤ 1. On an invariant
    subspace orthogonal to `target`, the rows then grow by at most `error` in a step, so rounding
    cannot pass for a way out of it.
    """
    dim, rows, rank, bound = len(target), dagger(target), 0, 0.0
    with progress_bar("Following decay", total=dim, unit="state") as bar:
        while True:
            bound += _SAFETY * error
            longer = fewest_rows(np.vstack([dagger(target), *(rows @ stack)]))
            _, values, right = np.linalg.svd(longer, full_matrices=False)
            rows = (values[:, None] * right)[values > bound]
            if len(rows) == dim or len(rows) <= rank:
                return len(rows) == dim
            rank = len(rows)
            bar.update(rank - bar.n)
