"""The noise on some code blocks: reading it, and checking that their codes are safe from it."""

from collections.abc import Callable, Sequence
from functools import cached_property, reduce
from typing import TypeAlias, TypeGuard

import numpy as np

from qiskit_dfs.algebra.generators import Generators
from qiskit_dfs.algebra.linalg import dagger, gaussian, rms_norm
from qiskit_dfs.algebra.tolerance import DEFAULT_THRESHOLD, Tolerance
from qiskit_dfs.codes.code import Code, tensor_of, width_of
from qiskit_dfs.exceptions import DFSError
from qiskit_dfs.noise.adapters.dispatch import NoiseLike, read_noise
from qiskit_dfs.noise.adapters.qutip import is_qobj
from qiskit_dfs.utils.resources import COMPLEX_BYTES, require_memory

BlockNoise: TypeAlias = NoiseLike | Callable[[int], NoiseLike]
"""Noise on all the physical qubits, or a function from their number to it."""


def is_noise_function(noise: BlockNoise) -> TypeGuard[Callable[[int], NoiseLike]]:
    """Whether noise is a function, and not one of the operators that can be called too."""
    return callable(noise) and not hasattr(noise, "dim") and not is_qobj(noise)


def joint_code(codes: Sequence[np.ndarray]) -> np.ndarray:
    """Return the product of codes of shape (d, gauge, logical); the first takes the low qubits."""
    return reduce(lambda low, high: np.kron(high, low), codes)


class NoiseOnBlocks:
    """Noise, read once, on the qubits of some consecutive blocks."""

    def __init__(self, noise: BlockNoise, codes: Sequence[Code]) -> None:
        self._codes, self._width = codes, sum(map(width_of, codes))
        self._tolerance = Tolerance()
        given = noise(self._width) if is_noise_function(noise) else noise
        self._noise = read_noise(given, self._tolerance)
        self._tolerance.margins.issue_warning()

    @cached_property
    def pauli_errors(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The x and z of the errors, as (qubits, strings), if they are Pauli strings."""
        strings = self._noise.pauli_errors(self._tolerance)
        if strings is not None:
            self._require_dimension(2 ** len(strings[0]))
        return strings

    @cached_property
    def generators(self) -> Generators:
        """Generators of the noise algebra, once the codes are known to be safe from it."""
        dynamics = self._noise.dynamics(self._tolerance)
        algebra = dynamics.algebra if dynamics else self._noise.generators(self._tolerance)
        self._require_dimension(algebra.dim)
        residual = self._residual(dynamics.flow(self._tolerance) if dynamics else algebra)
        if residual > DEFAULT_THRESHOLD:
            raise DFSError(
                f"The noise does not leave the code alone (it is off by {residual:.1e}), so no "
                "pulse can be protected. Take a code from find_dfs for this noise, and check that "
                "the noise treats each block as it does there."
            )
        return algebra

    @cached_property
    def decays(self) -> bool:
        """Whether the noise keeps the codes but its adjoint does not, as for dark states."""
        return self._residual(self.generators.map(dagger)) > DEFAULT_THRESHOLD

    def _residual(self, operators: Generators) -> float:
        """Return how far the operators are from M ⊗ I on two random states of the joint code."""
        rng, pairs = np.random.default_rng(0), []
        gauge_dim = np.prod([float(code.gauge_dim) for code in self._codes])
        require_memory(
            8 * COMPLEX_BYTES * operators.dim * int(gauge_dim),
            "Checking the codes against this noise",
            "Pass a function from the number of qubits to the noise",
        )
        for code in self._codes:
            pairs.append(tensor_of(code) @ np.linalg.qr(gaussian(rng, (code.logical_dim, 2)))[0])
        first, second = (joint_code([pair[:, :, k] for pair in pairs]) for k in (0, -1))
        residuals = []
        for matrix, weight in zip(operators.matrices, operators.weights, strict=True):
            on_gauge = dagger(first) @ (matrix @ first)
            residuals += [weight * rms_norm(matrix @ s - s @ on_gauge) for s in (first, second)]
        return max(residuals)

    def _require_dimension(self, dim: int) -> None:
        if dim != 2**self._width:
            size = f"{dim.bit_length() - 1} qubit(s)" if dim.bit_count() == 1 else f"{dim} levels"
            raise DFSError(
                f"The noise acts on {size}, but the {len(self._codes)} block(s) have {self._width} "
                "qubits. Pass the noise on all of them, or a function from their number to the "
                "noise, such as collective_spin."
            )
