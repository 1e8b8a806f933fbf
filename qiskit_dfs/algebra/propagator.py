"""The Kraus operators of a master equation's evolution, computed inside its noise algebra."""

import contextlib
from collections.abc import Sequence
from itertools import groupby

import numpy as np
import scipy.linalg

from qiskit_dfs.algebra.dynamics import Dynamics
from qiskit_dfs.algebra.generators import DEFAULT_TOL
from qiskit_dfs.algebra.linalg import Matrix, dagger, eigh, restore_trace, unitary_evolution
from qiskit_dfs.algebra.noiseless import rotating_blocks
from qiskit_dfs.algebra.rotating import logical_hamiltonian
from qiskit_dfs.algebra.wedderburn import block_diagonalize
from qiskit_dfs.exceptions import DFSError
from qiskit_dfs.resources import COMPLEX_BYTES, require_memory

_REMEDY = "Use fewer qubits, or give errors on a few qubits each through LocalNoise"


def evolution_kraus(
    dynamics: Dynamics, jumps: Sequence[Matrix], hamiltonian: Matrix, time: float
) -> np.ndarray:
    """Return a stack of Kraus operators for exp(`time` · L).

    They lie in the algebra ⊕ M_n ⊗ I, so a Choi matrix of size Σ n² determines them.
    """
    rng, dim = np.random.default_rng(0), hamiltonian.shape[0]
    frame, _ = block_diagonalize(dynamics.algebra, DEFAULT_TOL, rng)
    size = sum(len(block) ** 2 for block in frame.blocks)
    task = f"Evolving a master equation whose algebra has dimension {size}"
    require_memory(COMPLEX_BYTES * (10 * size**2 + 4 * dim**2), task, _REMEDY)
    groups = [
        np.array([list(map(frame.gauge_reader(block), [hamiltonian, *jumps])) for block in blocks])
        for _, blocks in groupby(frame.blocks, len)
    ]
    values, vectors = eigh(np.block([[_choi(a, b, time) for b in groups] for a in groups]))
    kept = np.flatnonzero(values > max(1e-15 * values[-1], -2 * values[0]))[::-1]
    coordinates = (vectors[:, kept] * np.sqrt(values[kept])).T

    require_memory(COMPLEX_BYTES * 3 * len(kept) * dim**2, task, _REMEDY)
    states = [frame.columns(block) for block in frame.blocks]
    inverse = dagger(np.hstack([each.reshape(dim, -1) for each in states]))
    edges = np.cumsum([len(block) ** 2 for block in frame.blocks])[:-1]
    kraus = np.empty((len(kept), dim, dim), dtype=complex)
    for matrix, row in zip(kraus, coordinates, strict=True):
        pairs = zip(np.split(row, edges), states, strict=True)
        images = [(m.reshape(each.shape[1], -1).T @ each).reshape(dim, -1) for m, each in pairs]
        matrix[:] = np.hstack(images) @ inverse
    kraus = restore_trace(kraus)
    with contextlib.suppress(DFSError):  # the channel is right to rounding even without this
        for block in rotating_blocks(dynamics, DEFAULT_TOL, rng):
            _clean(kraus, block.isometry.reshape(dim, block.gauge_dim, -1), hamiltonian, time)
    return kraus


def _choi(left: np.ndarray, right: np.ndarray, time: float) -> np.ndarray:
    """Return the Choi matrix between two groups of blocks, each given as (block, [H, *L], n, n)."""

    def drift(group: np.ndarray) -> np.ndarray:
        return -1j * group[:, 0] - (dagger(group[:, 1:]) @ group[:, 1:]).sum(axis=1) / 2

    n, p = left.shape[-1], right.shape[-1]
    generator = np.einsum("ikab,jkcd->ijacbd", left[:, 1:], right[:, 1:].conj(), dtype=complex)
    generator += np.einsum("iab,cd->iacbd", drift(left), np.eye(p))[:, None]
    generator += np.einsum("ab,jcd->jacbd", np.eye(n), drift(right).conj())
    evolution = scipy.linalg.expm(time * generator.reshape(-1, n * p, n * p))
    return (
        evolution.reshape(generator.shape).transpose(0, 2, 4, 1, 3, 5).reshape(len(left) * n**2, -1)
    )


def _clean(kraus: np.ndarray, states: np.ndarray, hamiltonian: Matrix, time: float) -> None:
    """Make each operator act on a protected subsystem exactly as M ⊗ V, in place.

    Weak eigenvectors of a Choi matrix carry magnified rounding, which would read as leakage.
    """
    isometry = states.reshape(len(states), -1)
    arrival = states @ unitary_evolution(logical_hamiltonian(states, hamiltonian), time)
    for matrix in kraus:
        images = (matrix @ isometry).reshape(states.shape)
        gauge = np.tensordot(arrival.conj(), images, ([0, 2], [0, 2])) / states.shape[2]
        matrix += (gauge.T @ arrival - images).reshape(isometry.shape) @ dagger(isometry)
