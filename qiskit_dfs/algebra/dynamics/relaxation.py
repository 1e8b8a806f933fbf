"""A channel or master equation as one semigroup.

A channel becomes a master equation with the same invariant subspaces: the Cayley transform
(B − 1)(B + 1)⁻¹ of its likeliest Kraus operator B is the evolution between jumps, and each other
operator K gives the jump √2 K (B + 1)⁻¹.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.sparse

from qiskit_dfs.algebra.dynamics.evolution import Dynamics, Process
from qiskit_dfs.algebra.linalg import (
    Matrix,
    dagger,
    entries,
    multiply,
    rms_norm,
    to_dense,
    traceless,
)
from qiskit_dfs.algebra.tolerance import CLEAN, MAGNIFICATION, Tolerance

_WIDEST_GAP = 100.0


@dataclass(frozen=True, eq=False)
class Relaxation:
    """The master equation dρ/dt = −i[H, ρ] − ½ {D, ρ} + J(C ρ C†).

    Attributes:
        hamiltonian: H.
        damping: D, which makes the equation preserve the trace.
        jump: The completely positive map J.
        cayley: For a channel, C = √2 (B + 1)⁻¹; for a master equation, None.
        false_rate: How fast errors in the input may empty a subspace that is truly invariant.
    """

    hamiltonian: np.ndarray
    damping: np.ndarray
    jump: Callable[[np.ndarray], np.ndarray]
    cayley: np.ndarray | None
    false_rate: float

    @property
    def drift(self) -> np.ndarray:
        """The generator −iH − D/2 of the evolution between jumps."""
        return -1j * self.hamiltonian - self.damping / 2


def relaxations(dynamics: Dynamics, tolerance: Tolerance) -> Iterator[Relaxation]:
    """Yield the semigroup of some dynamics; then, if its rates are far apart, a gentler one.

    Rounding hides processes that are some 1e10 times slower than others. Moving the rates closer
    keeps every invariant subspace, unless terms of very different size were tuned to cancel.
    """
    error = tolerance.input_error
    if dynamics.process:
        yield _of_process(dynamics.process, error)
        return
    if dynamics.hamiltonian:
        jumps, cayley = dynamics.operators.matrices, None
        hamiltonian = traceless(to_dense(dynamics.hamiltonian.matrices[0]))
        yield _of_jumps(jumps, hamiltonian, cayley, error * dynamics.speed)
        # Each term has its own rounding, so all can be magnified.
        error, least_rate = 0.0, 0.0
    else:
        jumps, hamiltonian, cayley = _jumps_of_kraus(dynamics.operators.matrices)
        yield _of_jumps(jumps, hamiltonian, cayley, error)
        least_rate = (tolerance.threshold / MAGNIFICATION) ** 2

    rates = np.array([*(rms_norm(jump) ** 2 for jump in jumps), rms_norm(hamiltonian)])
    counts = rates > [*[least_rate] * len(jumps), _WIDEST_GAP * error]
    boosts = np.zeros(len(rates))
    boosts[counts] = _closing_gaps(rates[counts])
    if counts[:-1].any() and (boosts[rates > 0] != 1).any():
        boosted = [np.sqrt(boost) * jump for boost, jump in zip(boosts[:-1], jumps, strict=True)]
        yield _of_jumps(boosted, boosts[-1] * hamiltonian, cayley, boosts[-1] * error)


def _closing_gaps(rates: np.ndarray) -> np.ndarray:
    """Return factors that bring each rate within `_WIDEST_GAP` of the next larger one."""
    order = np.argsort(-rates)
    excess = np.maximum(1, rates[order][:-1] / rates[order][1:] / _WIDEST_GAP)
    boosts = np.ones(len(rates))
    boosts[order[1:]] = np.cumprod(excess)
    return boosts


def _of_jumps(
    jumps: Sequence[Matrix], hamiltonian: np.ndarray, cayley: np.ndarray | None, error: float
) -> Relaxation:
    damping = to_dense(sum(dagger(jump) @ jump for jump in jumps))
    if cayley is not None:
        damping = dagger(cayley) @ damping @ cayley
    jump = partial(_sum_over_jumps, jumps if scipy.sparse.issparse(jumps[0]) else np.array(jumps))
    return Relaxation(hamiltonian, damping, jump, cayley, _false_rate(error, damping))


def _false_rate(error: float, damping: np.ndarray) -> float:
    """An error e in the drift leaks at about e² over the rate at which the escaped state decays."""
    return 3 * error * (error / (rms_norm(damping) or 1))


def _sum_over_jumps(jumps: Sequence[Matrix] | np.ndarray, state: np.ndarray) -> Matrix:
    if isinstance(jumps, np.ndarray):
        images = multiply(jumps.reshape(-1, len(state)), state).reshape(jumps.shape)
        return np.tensordot(images, jumps.conj(), ([0, 2], [0, 2]))
    return sum(multiply(jump, dagger(multiply(jump, dagger(state)))) for jump in jumps)


def _jumps_of_kraus(kraus: Sequence[Matrix]) -> tuple[list[Matrix], np.ndarray, np.ndarray]:
    """Return the operators other than the likeliest, and the Cayley transform of that."""
    sizes = np.array([rms_norm(matrix) for matrix in kraus])
    largest = kraus[int(np.argmax(sizes))].conj()
    # Mixing the operators gathers what they have in common into one, and leaves the rest weak.
    shares = np.array([entries(largest * matrix).sum() for matrix in kraus])
    shares, total = shares / np.linalg.norm(shares), np.linalg.norm(sizes)
    likeliest = sum(share * matrix for share, matrix in zip(shares.conj(), kraus, strict=True))
    jumps = [(k - share * likeliest) / total for share, k in zip(shares, kraus, strict=True)]
    return jumps, *_cayley(to_dense(likeliest) / total)


def _of_process(process: Process, error: float) -> Relaxation:
    likeliest = process.likeliest()
    hamiltonian, cayley = _cayley(likeliest)

    def other_histories(state: np.ndarray) -> np.ndarray:
        return state - likeliest @ state @ dagger(likeliest) + process.change(state)

    damping = dagger(cayley) @ (np.eye(len(cayley)) - dagger(likeliest) @ likeliest) @ cayley
    # The jumps are a difference here, so the rounding of all layers is itself a rate.
    false_rate = max(CLEAN, _false_rate(error, damping))
    return Relaxation(hamiltonian, damping, other_histories, cayley, false_rate)


def _cayley(likeliest: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the Hamiltonian in (B − z)(B + z)⁻¹, and √2 (B + z)⁻¹, for a phase z far from −B."""
    values = np.linalg.eigvals(likeliest)
    phases = np.exp(1j * (np.angle(values.sum()) + np.linspace(0, 2 * np.pi, 32, endpoint=False)))
    pole = phases[np.argmax(np.abs(values[:, None] + phases).min(axis=0))] * np.eye(len(values))
    inverse = np.linalg.inv(likeliest + pole)
    drift = (likeliest - pole) @ inverse
    return traceless(1j * (drift - dagger(drift)) / 2), np.sqrt(2) * inverse
