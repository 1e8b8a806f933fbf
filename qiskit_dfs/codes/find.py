"""From noise to its structure and its exact codes."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from qiskit_dfs.algebra.dynamics import Dynamics
from qiskit_dfs.algebra.generators import DEFAULT_TOL
from qiskit_dfs.algebra.linalg import dagger, gaussian, rms_norm
from qiskit_dfs.algebra.noiseless import noiseless_blocks, rotating_blocks
from qiskit_dfs.algebra.result import Block, Decomposition, frame_blocks
from qiskit_dfs.algebra.rotating import logical_hamiltonian, logical_unitary
from qiskit_dfs.algebra.symplectic import pauli_frame
from qiskit_dfs.algebra.wedderburn import block_diagonalize
from qiskit_dfs.arguments import Seed, random_generator
from qiskit_dfs.codes.code import Code
from qiskit_dfs.codes.pauli_code import PauliCode, pauli_block
from qiskit_dfs.display import Summary, format_count
from qiskit_dfs.exceptions import DFSError
from qiskit_dfs.lazy import LazySequence
from qiskit_dfs.noise.adapters import Noise, NoiseLike, algebra_generators, read_noise
from qiskit_dfs.noise.channel import Channel
from qiskit_dfs.noise.error_set import ErrorSet

_MOST_LISTED = 8


def decompose(noise: NoiseLike, *, tol: float | None = None, seed: Seed = None) -> Decomposition:
    """Find the unitary U that brings every noise operator to the form ⊕ kron(M, I).

    The result is checked against all the operators. The engine is chosen from the input: GF(2)
    elimination for Pauli strings, sectors for sparse operators, and otherwise dense.

    Args:
        noise: A Qiskit channel, an Aer error or `NoiseModel`, a `PauliLindbladMap`, a circuit or
            instruction, a `LocalNoise`, or a list of these; a `Lindbladian`; or one or many
            matrices, `Operator`, `Pauli`, `SparsePauliOp` or Pauli labels.
        tol: Relative differences below this are errors in the data, and not structure. Set it to a
            few times the error of measured or rounded input. By default the input is taken to be
            exact, and the line is 1e-9.
        seed: Whatever `numpy.random.default_rng` takes. The structure does not depend on it.

    Raises:
        DFSError: If the input is not noise, is too large, or no result can be certified.
    """
    read, rng = read_noise(noise, tol), random_generator(seed)
    if (strings := read.pauli_errors(tol)) is not None:
        paulis = pauli_frame(*strings)
        return Decomposition(LazySequence(2**paulis.num_checks, partial(pauli_block, paulis)), 0.0)
    frame, residual = block_diagonalize(algebra_generators(read, tol), tol or DEFAULT_TOL, rng)
    return Decomposition(frame_blocks(frame), residual)


class Codes(LazySequence[Code], Summary):
    """The sequence of codes that `find_dfs` returns. Slices of it are lists.

    Attributes:
        size: The number of codes, which for Pauli noise may be more than `len` can return.
    """

    def __init__(self, size: int, item: Callable[[int], Code], advice: str = "") -> None:
        super().__init__(size, item)
        self._advice = advice

    def __getitem__(self, index: Any) -> Any:
        if not self and not isinstance(index, slice):
            raise _NoCodeError(str(self))
        return super().__getitem__(index)

    def __repr__(self) -> str:
        if not self:
            return f"No DFS. {self._advice}find_adfs finds the least noisy code."
        lines = [f"{format_count(self.size)} code(s):", *(f"  {c}" for c in self[:_MOST_LISTED])]
        return "\n".join(lines + ["  …"] * (self.size > _MOST_LISTED))


class _NoCodeError(DFSError, IndexError):
    """A code was taken from an empty result."""


def find_dfs(
    noise: NoiseLike, *, tol: float | None = None, seed: Seed = None, rotating: bool = False
) -> Codes:
    """Find every maximal subspace or subsystem that the noise leaves untouched.

    For a channel or a `Lindbladian` that includes those which only exist because of decay. Error
    generators do not say what decays, so they give the blocks of `decompose`.

    Args:
        noise: As for `decompose`.
        tol: As for `decompose`.
        seed: As for `decompose`.
        rotating: Whether to add the codes whose state turns by a known unitary and suffers nothing
            else. They carry a `logical_unitary` or a `logical_hamiltonian`.

    Returns:
        The codes with `logical_dim` above 1: the largest first, then the smallest gauge.

    Raises:
        DFSError: As `decompose` does.
    """
    read, rng = read_noise(noise, tol), random_generator(seed)
    if rotating and isinstance(read, ErrorSet):
        raise DFSError(
            "rotating=True needs to know how the state evolves, and error generators do not say. "
            "Pass a channel, or Lindbladian(jump_operators, hamiltonian)."
        )
    strings = read.pauli_errors(tol)
    if strings is not None and not (rotating and isinstance(read, Channel) and read.always_strikes):
        paulis = pauli_frame(*strings)
        return Codes(2**paulis.num_checks if paulis.num_logical else 0, partial(PauliCode, paulis))
    if isinstance(read, Channel) and _forgets_everything(read, tol, rng):
        return Codes(0, [].__getitem__)
    codes = [Code._of_block(block) for block in _blocks(read, tol, rng) if block.logical_dim > 1]
    advice = ""
    if rotating:
        assert not isinstance(read, ErrorSet)
        dynamics = (read.as_one_error() if isinstance(read, Channel) else read).dynamics(tol)
        blocks = rotating_blocks(dynamics, tol or DEFAULT_TOL, rng)
        found = [_rotating_code(block, dynamics, rng) for block in blocks]
        codes += [
            code for code in found if not any(_same_subsystem(code, still) for still in codes)
        ]
    elif not isinstance(read, ErrorSet):
        advice = "rotating=True also finds codes that a Hamiltonian turns but does not decohere; "
    codes.sort(key=lambda code: (-code.logical_dim, code.gauge_dim))
    return Codes(len(codes), codes.__getitem__, advice)


def _blocks(noise: Noise, tol: float | None, rng: np.random.Generator) -> list[Block]:
    if isinstance(noise, ErrorSet):
        return frame_blocks(block_diagonalize(noise.generators(), tol or DEFAULT_TOL, rng)[0])
    return noiseless_blocks(noise.dynamics(tol), tol or DEFAULT_TOL, rng)


def _forgets_everything(channel: Channel, tol: float | None, rng: np.random.Generator) -> bool:
    """Whether the noise falls into independent parts that each have a single fixed state."""
    parts = channel.independent_parts()
    return len(parts) > 1 and all(
        [block.logical_dim for block in _blocks(part, tol, rng)] == [1] for part in parts
    )


def _rotating_code(block: Block, dynamics: Dynamics, rng: np.random.Generator) -> Code:
    states = block.isometry.reshape(block.dim, block.gauge_dim, -1)
    if dynamics.hamiltonian:
        generator = logical_hamiltonian(states, dynamics.hamiltonian.matrices[0])
        return Code(block.isometry, block.gauge_dim, logical_hamiltonian=generator)
    element = dynamics.operators.combine(gaussian(rng, len(dynamics.operators.matrices)))
    rotation = logical_unitary(states, element, states)
    return Code(block.isometry, block.gauge_dim, logical_unitary=rotation)


def _same_subsystem(first: Code, second: Code) -> bool:
    """Whether two maximal codes, which either coincide or differ clearly, coincide."""
    if (first.gauge_dim, first.logical_dim) != (second.gauge_dim, second.logical_dim):
        return False
    return rms_norm(dagger(first.isometry) @ second.isometry) > 0.9
