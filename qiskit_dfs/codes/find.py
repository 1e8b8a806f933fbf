"""From noise to its structure and its exact codes."""

from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from qiskit_dfs.algebra.close_calls import solve_with_margins
from qiskit_dfs.algebra.dynamics.evolution import Dynamics
from qiskit_dfs.algebra.dynamics.hidden_terms import decisive_weak_drive, hidden_splitting
from qiskit_dfs.algebra.dynamics.noiseless import noiseless_blocks, rotating_blocks
from qiskit_dfs.algebra.dynamics.rotating import logical_hamiltonian, logical_unitary
from qiskit_dfs.algebra.linalg import dagger, gaussian, rms_norm
from qiskit_dfs.algebra.result import Block, Decomposition
from qiskit_dfs.algebra.symplectic import pauli_frame
from qiskit_dfs.algebra.tolerance import Tolerance, round_up
from qiskit_dfs.algebra.wedderburn.blocks import frame_blocks
from qiskit_dfs.algebra.wedderburn.engine import block_diagonalize
from qiskit_dfs.arguments import Seed, random_generator
from qiskit_dfs.codes.code import Code
from qiskit_dfs.codes.pauli_code import PauliCode, pauli_block
from qiskit_dfs.display import Summary, format_count
from qiskit_dfs.exceptions import DFSError
from qiskit_dfs.lazy import LazySequence
from qiskit_dfs.noise.adapters.dispatch import Noise, NoiseLike, read_noise
from qiskit_dfs.noise.channel import Channel
from qiskit_dfs.noise.error_set import ErrorSet

_MOST_LISTED = 8


def decompose(noise: NoiseLike, *, tol: float | None = None, seed: Seed = None) -> Decomposition:
    """Find the unitary U that brings every noise operator to the form ⊕ kron(M, I).

    The result is checked against all the operators. The engine is chosen from the input: GF(2)
    elimination for Pauli strings, sectors for sparse operators, and otherwise dense.

    Args:
        noise: A Qiskit channel, an Aer error or `NoiseModel`, a `PauliLindbladMap`, a circuit or
            instruction, a QuTiP superoperator, a `LocalNoise`, or a collection of these; a
            `Lindbladian`; or one or many matrices, Qiskit or QuTiP operators, or Pauli labels.
        tol: Relative differences below this are errors in the data, and not structure. Set it to a
            few times the error of measured or rounded input. By default the input is taken to be
            exact, and the line is 1e-9.
        seed: Whatever `numpy.random.default_rng` takes. The structure does not depend on it,
            unless a warning says that it is in doubt.

    Warns:
        DFSWarning: If the input is visibly inexact, or the answer hangs on a feature near the
            tolerance.

    Raises:
        DFSError: If the input is not noise, is too large, or no result can be certified.
    """
    tolerance, rng = Tolerance.of(tol), random_generator(seed)
    solve = partial(_decomposition, read_noise(noise, tolerance), rng)
    return solve_with_margins(solve, lambda found: str(found).partition("\n")[0], tolerance)


def _decomposition(noise: Noise, rng: np.random.Generator, tolerance: Tolerance) -> Decomposition:
    if (strings := noise.pauli_errors(tolerance)) is not None:
        paulis = pauli_frame(*strings)
        return Decomposition(LazySequence(2**paulis.num_checks, partial(pauli_block, paulis)), 0.0)
    frame, residual = block_diagonalize(noise.generators(tolerance), tolerance, rng)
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

    Warns:
        DFSWarning: As `decompose` does, and if the list could not be shown to be complete.

    Raises:
        DFSError: As `decompose` does.
    """
    tolerance, rng = Tolerance.of(tol), random_generator(seed)
    read = read_noise(noise, tolerance)
    if rotating and isinstance(read, ErrorSet):
        raise DFSError(
            "rotating=True needs to know how the state evolves, and error generators do not say. "
            "Pass a channel, or Lindbladian(jump_operators, hamiltonian)."
        )
    return solve_with_margins(
        partial(exact_codes, read, rng, rotating=rotating), _shapes, tolerance
    )


def exact_codes(
    noise: Noise, rng: np.random.Generator, tolerance: Tolerance, *, rotating: bool = False
) -> Codes:
    """Return what `find_dfs` does; doubts go to the tolerance's record, and not to the user."""
    strings = noise.pauli_errors(tolerance)
    if strings is not None and not (
        rotating and isinstance(noise, Channel) and noise.always_strikes
    ):
        paulis = pauli_frame(*strings)
        return Codes(2**paulis.num_checks if paulis.num_logical else 0, partial(PauliCode, paulis))
    if isinstance(noise, Channel) and _forgets_everything(noise, tolerance, rng):
        return Codes(0, [].__getitem__)
    advice = ""
    if isinstance(noise, ErrorSet):
        blocks = frame_blocks(block_diagonalize(noise.generators(tolerance), tolerance, rng)[0])
        codes = [Code(block) for block in blocks if block.logical_dim > 1]
    else:
        dynamics = noise.dynamics(tolerance)
        codes = _still_codes(dynamics, tolerance, rng, rotating)
        if rotating:
            if isinstance(noise, Channel):
                dynamics = noise.as_one_error().dynamics(tolerance)
            blocks = rotating_blocks(dynamics, tolerance, rng)
            found = [_rotating_code(block, dynamics, rng) for block in blocks]
            codes += [new for new in found if not any(_same_subsystem(new, old) for old in codes)]
        else:
            advice = (
                "rotating=True also finds codes that a Hamiltonian turns but does not decohere; "
            )
    if leak := tolerance.margins.nearly_dark:
        advice = (
            f"Some states leak by only {leak:.0e}; if that comes from truncating an oscillator, "
            f"keep more levels or pass tol={round_up(3 * leak):.0e}. {advice}"
        )
    codes.sort(key=lambda code: (-code.logical_dim, code.gauge_dim))
    return Codes(len(codes), codes.__getitem__, advice)


def _still_codes(
    dynamics: Dynamics, tolerance: Tolerance, rng: np.random.Generator, rotating: bool
) -> list[Code]:
    """Return the codes that do not rotate, and record what a Hamiltonian may do to them unseen."""
    blocks = [
        block for block in noiseless_blocks(dynamics, tolerance, rng) if block.logical_dim > 1
    ]
    doubts, codes = tolerance.margins.doubts, []
    for block in blocks:
        splitting = hidden_splitting(block, dynamics, tolerance)
        if not splitting:
            codes.append(Code(block))
        elif not rotating:  # otherwise it is listed with its rotation
            codes.append(Code(block))
            share = splitting / dynamics.frequency
            doubts.append(
                f"The energies of a code differ by {splitting:.3g}, so it stands still only for "
                f"times well below {1 / splitting:.1e}. That is {share:.0e} of the Hamiltonian, "
                "and within the tolerance. Go to the rotating frame, pass a "
                "smaller tol, or pass rotating=True to get the code with its rotation."
            )
    if drive := decisive_weak_drive(blocks, dynamics, tolerance, rng):
        doubts.append(
            f"These codes hang on a drive that is only {drive:.0e} of the decay: states that it "
            "empties more slowly than the tolerance shows count as dark, and a stronger drive "
            "gives other codes. For those that hold at any strength, pass the jump operators and "
            "the Hamiltonian separately, as a list. To accept these, pass a tol."
        )
    return codes


def _forgets_everything(channel: Channel, tolerance: Tolerance, rng: np.random.Generator) -> bool:
    """Whether the noise falls into independent parts that each have a single fixed state."""
    parts = channel.independent_parts()
    found = (noiseless_blocks(part.dynamics(tolerance), tolerance, rng) for part in parts)
    return len(parts) > 1 and all([b.logical_dim for b in blocks] == [1] for blocks in found)


def _shapes(codes: Codes) -> str:
    counts = Counter(f"({code.gauge_dim}, {code.logical_dim})" for code in codes)
    listed = [shape if count == 1 else f"{count}×{shape}" for shape, count in counts.items()]
    return f"codes of (gauge, logical) size {', '.join(listed)}" if listed else "no DFS"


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
