"""A semigroup followed from jump to jump, which takes its Hamiltonian and its rates out of play."""

from collections.abc import Iterator

import numpy as np
import scipy.linalg
from scipy.sparse.linalg import LinearOperator, gmres

from qiskit_dfs.algebra.dynamics.relaxation import Relaxation
from qiskit_dfs.algebra.linalg import dagger, rms_norm
from qiskit_dfs.algebra.tolerance import NEGLIGIBLE
from qiskit_dfs.utils.resources import COMPLEX_BYTES, progress_bar, require_memory

_RAREST_IDLE = 1e-3  # beside the damping; rarer idle jumps would magnify rounding further
_SLOWEST_SEEN = 100 * NEGLIGIBLE  # per jump
_KRYLOV_ENTRIES = 2**26
_KRYLOV_VECTORS = (30, 400)
_DIRECT_SYLVESTER = 32


class JumpChain:
    """The channel whose step is the exact evolution until the next jump, and then that jump.

    It has the invariant subspaces of the semigroup. Idle jumps, which do nothing, make dark states
    take steps too. No superoperator is formed: a step costs a few products of n × n matrices.
    """

    def __init__(self, relaxation: Relaxation) -> None:
        self._dim = dim = len(relaxation.damping)
        self._vectors = int(min(dim**2, np.clip(_KRYLOV_ENTRIES // dim**2, *_KRYLOV_VECTORS)))
        require_memory(
            COMPLEX_BYTES * (self._vectors + 20) * dim**2,
            f"Following decay through {dim} states that no symmetry tells apart",
            "Use fewer qubits, or decompose, which gives the codes that need no decay",
        )
        scale, false_rate = rms_norm(relaxation.damping), relaxation.false_rate
        self._idle_rate = np.clip(false_rate / _SLOWEST_SEEN, _RAREST_IDLE * scale, scale)
        self._slowest = max(_SLOWEST_SEEN, false_rate / self._idle_rate)
        self._jump = relaxation.jump
        # Matrices are held in the Schur basis of the drift. Taking all of it but the frequencies
        # from the damping preserves the trace exactly, however large the Hamiltonian is.
        triangle, self._basis = scipy.linalg.schur(relaxation.drift, output="complex")
        damping = dagger(self._basis) @ relaxation.damping @ self._basis
        rates = (self._idle_rate + damping.diagonal().real) / 2 - 1j * triangle.diagonal().imag
        self._decay = np.diag(rates) + np.triu(damping, 1)
        cayley = relaxation.cayley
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
                """Span 1/slowest steps, which spares whatever changes more slowly than that."""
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
        return (dagger(self._basis) @ jumped @ self._basis + self._idle_rate * dwell).ravel() - flat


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
