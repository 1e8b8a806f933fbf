"""Every maximal noiseless subsystem of a channel or master equation, unital or not.

They are the blocks of the noise algebra restricted to the support of the fixed states
(Blume-Kohout, Ng, Poulin and Viola, arXiv:0705.4282). The work is done on one copy of each block
of the unrestricted algebra, which is far smaller than the whole space if the noise has symmetry.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.linalg

from qiskit_dfs.algebra.basis import simple_isometry
from qiskit_dfs.algebra.dynamics import Dynamics
from qiskit_dfs.algebra.frame import Frame
from qiskit_dfs.algebra.linalg import dagger, eigh
from qiskit_dfs.algebra.recurrent import recurrent_subspaces
from qiskit_dfs.algebra.result import Block, frame_blocks
from qiskit_dfs.algebra.rotating import rotating_subsystems
from qiskit_dfs.algebra.wedderburn import block_diagonalize
from qiskit_dfs.resources import COMPLEX_BYTES, require_memory


def noiseless_blocks(dynamics: Dynamics, tol: float, rng: np.random.Generator) -> list[Block]:
    """Return the blocks on the recurrent subspace, on which all the noise acts as M ⊗ I."""
    frame, _ = block_diagonalize(dynamics.algebra, tol, rng)
    if dynamics.operators.are_normal(tol, rng):  # then nothing decays
        return frame_blocks(frame)
    reduction = _reduce(frame, dynamics, tol, rng)
    if reduction.dynamics.operators.dim == sum(len(block) for block in frame.blocks):
        return frame_blocks(frame)
    reduced, _ = block_diagonalize(reduction.dynamics.algebra, tol, rng)
    return [reduction.lift(reduced.columns(block)) for block in reduced.blocks]


def rotating_blocks(dynamics: Dynamics, tol: float, rng: np.random.Generator) -> list[Block]:
    """Return the subsystems on which the logical state evolves unitarily, if at all."""
    frame, _ = block_diagonalize(dynamics.algebra, tol, rng)
    reduction = _reduce(frame, dynamics, tol, rng)
    subsystems = rotating_subsystems(reduction.dynamics, tol, rng)
    # A single level of the reduced space cannot rotate, but its copies still make a code.
    reduced, _ = block_diagonalize(reduction.dynamics.algebra, tol, rng)
    still = [
        states
        for states in map(reduced.columns, reduced.blocks)
        if all(np.linalg.norm(np.tensordot(s.conj(), states, (0, 0))) < 0.5 for s in subsystems)
    ]
    return [block for block in map(reduction.lift, subsystems + still) if block.logical_dim > 1]


@dataclass(frozen=True, eq=False)
class _Reduction:
    """The noise on the recurrent gauge states of each block of a frame, side by side."""

    frame: Frame
    recurrent: list[np.ndarray]
    dynamics: Dynamics

    def lift(self, states: np.ndarray) -> Block:
        """Give a subsystem of the reduced space back the copies that the frame's blocks have."""
        origin = np.repeat(np.arange(len(self.recurrent)), [r.shape[1] for r in self.recurrent])
        # The noise never moves a state between blocks, so each logical state can have just one.
        values, basis = eigh(dagger(states[:, 0]) @ (origin[:, None] * states[:, 0]))
        states, homes = states @ basis, np.rint(values).astype(int)
        pieces = [
            (
                self.frame.blocks[home],
                np.tensordot(self.recurrent[home], states[origin == home][:, :, homes == home], 1),
            )
            for home in np.unique(homes)
        ]
        logical_dim = sum(table.shape[1] * gauge.shape[2] for table, gauge in pieces)
        build = partial(_lifted_isometry, self.frame, pieces)
        return Block(self.frame.dim, states.shape[1], logical_dim, build)


def _lifted_isometry(frame: Frame, pieces: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    columns = [
        np.einsum("xrl,rgk->xgkl", frame.columns(table), gauge, optimize=True)
        for table, gauge in pieces
    ]
    return simple_isometry(np.concatenate([c.reshape(*c.shape[:2], -1) for c in columns], axis=2))


def _reduce(frame: Frame, dynamics: Dynamics, tol: float, rng: np.random.Generator) -> _Reduction:
    size = sum(len(block) for block in frame.blocks)
    require_memory(
        COMPLEX_BYTES * size * (3 * frame.dim + (6 * len(dynamics.flow.matrices) + 10) * size),
        f"Following decay or rotation through {size} distinct states",
        "Use fewer qubits, or decompose, which gives the codes that need neither",
    )
    readers = [frame.gauge_reader(block) for block in frame.blocks]
    recurrent = recurrent_subspaces(map(dynamics.flow.map, readers), tol, rng)
    reduced = dynamics.map(
        lambda matrix: scipy.linalg.block_diag(
            *(dagger(r) @ read(matrix) @ r for read, r in zip(readers, recurrent, strict=True))
        )
    )
    return _Reduction(frame, recurrent, reduced)
