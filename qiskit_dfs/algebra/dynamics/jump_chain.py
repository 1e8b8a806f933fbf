"""The long-time evolution of a channel or master equation, followed from one jump to the next.

A channel first becomes a master equation with the same invariant subspaces: the Cayley transform
(B − 1)(B + 1)⁻¹ of its likeliest Kraus operator B is the evolution between jumps, and each other
operator K gives the jump √2 K (B + 1)⁻¹.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, gmres

from qiskit_dfs.algebra.dynamics.dynamics import Dynamics, Process
from qiskit_dfs.algebra.linalg import (
    Matrix,
    dagger,
    entries,
    multiply,
    rms_norm,
    to_dense,
    traceless,
)
from qiskit_dfs.algebra.tolerance import CLEAN, MAGNIFICATION, NEGLIGIBLE, Tolerance
from qiskit_dfs.utils.resources import COMPLEX_BYTES, progress_bar, require_memory

_WIDEST_GAP = 100.0
_RAREST_NULL = 1e-3  # beside the damping; rarer null jumps would magnify rounding further
_SLOWEST_SEEN = 100 * NEGLIGIBLE  # per jump
_KRYLOV_ENTRIES = 2**26
_KRYLOV_VECTORS = (30, 400)
_DIRECT_SYLVESTER = 32


@dataclass(frozen=True, eq=False)
class Semigroup:
    """The master equation dρ/dt = −i[H, ρ] − ½ {D, ρ} + J(C ρ C†).

    Attributes:
        hamiltonian: H.
        damping: D, which makes the equation preserve the trace.
        jump: The completely positive map J.
        cayley: For a channel, C = √2 (B + 1)⁻¹; for a master equation, None.
        spurious_rate: How fast errors in the input may empty a subspace that is truly invariant.
    """

    hamiltonian: np.ndarray
    damping: np.ndarray
    jump: Callable[[np.ndarray], np.ndarray]
    cayley: np.ndarray | None
    spurious_rate: float

    @property
    def drift(self) -> np.ndarray:
        """The generator −iH − D/2 of the evolution between jumps."""
        return -1j * self.hamiltonian - self.damping / 2


def semigroups(dynamics: Dynamics, tolerance: Tolerance) -> Iterator[Semigroup]:
    """Yield the semigroup of the dynamics; then, if its rates are far apart, an evener one.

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
    boosts[counts] = _evening_factors(rates[counts])
    if counts[:-1].any() and (boosts[rates > 0] != 1).any():
        boosted = [np.sqrt(boost) * jump for boost, jump in zip(boosts[:-1], jumps, strict=True)]
        yield _of_jumps(boosted, boosts[-1] * hamiltonian, cayley, boosts[-1] * error)


def _evening_factors(rates: np.ndarray) -> np.ndarray:
    """Return factors that bring each rate within `_WIDEST_GAP` of the next larger one."""
    order = np.argsort(-rates)
    excess = np.maximum(1, rates[order][:-1] / rates[order][1:] / _WIDEST_GAP)
    boosts = np.ones(len(rates))
    boosts[order[1:]] = np.cumprod(excess)
    return boosts


def _of_jumps(
    jumps: Sequence[Matrix], hamiltonian: np.ndarray, cayley: np.ndarray | None, error: float
) -> Semigroup:
    damping = to_dense(sum(dagger(jump) @ jump for jump in jumps))
    if cayley is not None:
        damping = dagger(cayley) @ damping @ cayley
    jump = partial(_sum_over_jumps, jumps if scipy.sparse.issparse(jumps[0]) else np.array(jumps))
    return Semigroup(hamiltonian, damping, jump, cayley, _spurious_rate(error, damping))


def _spurious_rate(error: float, damping: np.ndarray) -> float:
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


def _of_process(process: Process, error: float) -> Semigroup:
    likeliest = process.likeliest()
    hamiltonian, cayley = _cayley(likeliest)

    def other_histories(state: np.ndarray) -> np.ndarray:
        return state - likeliest @ state @ dagger(likeliest) + process.change(state)

    damping = dagger(cayley) @ (np.eye(len(cayley)) - dagger(likeliest) @ likeliest) @ cayley
    # The jumps are a difference here, so the rounding of all layers is itself a rate.
    spurious_rate = max(CLEAN, _spurious_rate(error, damping))
    return Semigroup(hamiltonian, damping, other_histories, cayley, spurious_rate)


def _cayley(likeliest: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the Hamiltonian in (B − z)(B + z)⁻¹, and √2 (B + z)⁻¹, for a phase z far from −B."""
    values = np.linalg.eigvals(likeliest)
    phases = np.exp(1j * (np.angle(values.sum()) + np.linspace(0, 2 * np.pi, 32, endpoint=False)))
    pole = phases[np.argmax(np.abs(values[:, None] + phases).min(axis=0))] * np.eye(len(values))
    inverse = np.linalg.inv(likeliest + pole)
    drift = (likeliest - pole) @ inverse
    return traceless(1j * (drift - dagger(drift)) / 2), np.sqrt(2) * inverse


class JumpChain:
    """The channel whose step is the exact evolution until the next jump, and then that jump.

    It has the invariant subspaces of the semigroup. Null jumps, which do nothing, make dark states
    take steps too. No superoperator is formed: a step costs a few products of n × n matrices.
    """

    def __init__(self, semigroup: Semigroup) -> None:
        self._dim = dim = len(semigroup.damping)
        self._vectors = int(min(dim**2, np.clip(_KRYLOV_ENTRIES // dim**2, *_KRYLOV_VECTORS)))
        require_memory(
            COMPLEX_BYTES * (self._vectors + 20) * dim**2,
            f"Following decay through {dim} states that no symmetry tells apart",
            "Use fewer qubits, or decompose, which gives the codes that need no decay",
        )
        scale, spurious_rate = rms_norm(semigroup.damping), semigroup.spurious_rate
        self._null_rate = np.clip(spurious_rate / _SLOWEST_SEEN, _RAREST_NULL * scale, scale)
        self._slowest = max(_SLOWEST_SEEN, spurious_rate / self._null_rate)
        self._jump = semigroup.jump
        # Matrices are held in the Schur basis of the drift. Taking all of it but the frequencies
        # from the damping preserves the trace exactly, however large the Hamiltonian is.
        triangle, self._basis = scipy.linalg.schur(semigroup.drift, output="complex")
        damping = dagger(self._basis) @ semigroup.damping @ self._basis
        rates = (self._null_rate + damping.diagonal().real) / 2 - 1j * triangle.diagonal().imag
        self._decay = np.diag(rates) + np.triu(damping, 1)
        cayley = semigroup.cayley
        self._before_jump = self._basis if cayley is None else cayley @ self._basis

    def settle(self, matrix: np.ndarray) -> Iterator[np.ndarray]:
        """Yield ever better estimates of what a matrix becomes after very many steps.

        GMRES stands in for taking them. Like the steps themselves, it never moves weight out of an
        invariant subspace, whether or not it has converged.
        """
        flat = (dagger(self._basis) @ matrix @ self._basis).ravel()
        enough = _SLOWEST_SEEN / 10 * np.linalg.norm(flat)
        with progress_bar("Following decay") as bar:

            def implicit_step(vector: np.ndarray) -> np.ndarray:
                """Take 1/slowest steps at once, which leaves slower changes undone."""
                bar.update()
                return self._slowest * vector - self._change(vector)

            operator = LinearOperator((flat.size,) * 2, implicit_step, dtype=complex)
            while True:
                move, _ = gmres(
                    operator,
                    self._change(flat),
                    rtol=0,
                    atol=enough,
                    restart=self._vectors,
                    maxiter=1,
                )
                flat = flat + move
                yield self._basis @ flat.reshape(matrix.shape) @ dagger(self._basis)
                if not move.any():
                    return

    def fixed_state(self, settled: np.ndarray) -> np.ndarray:
        """Return the fixed state of the noise that belongs to one of this chain."""
        dwell = self._dwell(dagger(self._basis) @ settled @ self._basis)
        state = self._before_jump @ dwell @ dagger(self._before_jump)
        return (state + dagger(state)) / (2 * state.trace().real)

    def _dwell(self, matrix: np.ndarray) -> np.ndarray:
        """Integrate the evolution of a matrix until its next jump."""
        return _sylvester(self._decay, self._decay, matrix.reshape(self._dim, self._dim))

    def _change(self, flat: np.ndarray) -> np.ndarray:
        dwell = self._dwell(flat)
        jumped = self._jump(self._before_jump @ dwell @ dagger(self._before_jump))
        return (dagger(self._basis) @ jumped @ self._basis + self._null_rate * dwell).ravel() - flat


def _sylvester(left: np.ndarray, right: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Solve A X + X B† = C for upper triangular A and B; by halves, as LAPACK's is unblocked."""
    if max(target.shape) <= _DIRECT_SYLVESTER:
        solution, scale, _ = scipy.linalg.lapack.ztrsyl(left, right, target, tranb="C")
        return solution / scale
    if len(left) < len(right):
        return dagger(_sylvester(right, left, dagger(target)))
    half = len(left) // 2
    lower = _sylvester(left[half:, half:], right, target[half:])
    upper = _sylvester(left[:half, :half], right, target[:half] - left[:half, half:] @ lower)
    return np.vstack([upper, lower])
