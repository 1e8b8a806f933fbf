"""How far each generator is from the form that a frame claims for it."""

from collections import defaultdict

import numpy as np

from qiskit_dfs.algebra.generators import Generators
from qiskit_dfs.algebra.linalg import dagger, gaussian, multiply
from qiskit_dfs.algebra.wedderburn.frame import CHUNK_ENTRIES, Frame

_PROBES = 64
_ROUGH_PROBES = 4
_LARGEST_EXACT_DIM = 256


def measure_defects(
    frame: Frame, generators: Generators, rng: np.random.Generator, hopeless: float = np.inf
) -> np.ndarray:
    """Return ‖U† A U − ⊕ M ⊗ I‖_F / √d for each weighted generator A, with the best M.

    If a rough estimate is already above `hopeless`, that is returned.
    """
    if frame.is_dense and frame.dim <= _LARGEST_EXACT_DIM:
        return np.linalg.norm(separate(frame, generators)[1], axis=(1, 2)) / np.sqrt(frame.dim)
    rough = probe_defects(frame, generators, rng, _ROUGH_PROBES)
    return rough if rough.max() > hopeless else probe_defects(frame, generators, rng)


def separate(frame: Frame, generators: Generators) -> tuple[np.ndarray, np.ndarray]:
    """Return two stacks that sum to U† A U: the nearest ⊕ M ⊗ I, and the remainder."""
    unitary = frame.expand(np.eye(frame.dim))
    rotated = dagger(unitary) @ np.array([matrix @ unitary for matrix in generators.matrices])
    rotated *= generators.weights[:, None, None]
    fitted = np.zeros_like(rotated)
    by_shape = defaultdict(list)
    for block in frame.blocks:
        by_shape[block.shape].append(block)
    for tables in map(np.array, by_shape.values()):
        rows, columns = tables[:, :, None, :], tables[:, None, :, :]
        fitted[:, rows, columns] = rotated[:, rows, columns].mean(axis=-1, keepdims=True)
    rotated -= fitted
    return fitted, rotated


def probe_defects(
    frame: Frame, generators: Generators, rng: np.random.Generator, probes: int = _PROBES
) -> np.ndarray:
    """Estimate the defects from products with vectors alone.

    Let Y be a random unitary ⊕ I ⊗ y that averages to zero and fully depolarises each logical
    space, and z a Gaussian vector. Then ‖[A, Y] z‖² has mean twice the squared defect of A. Each
    probe exceeds 1/100 of that mean with probability over 0.35, so 64 of them understate a defect
    a hundredfold with probability below 1e-12.
    """
    dim = frame.dim
    columns = np.concatenate([block.ravel() for block in frame.blocks])
    sizes = [block.size for block in frame.blocks]
    widths = np.array([block.shape[1] for block in frame.blocks])
    owner = np.repeat(np.arange(len(sizes)), sizes)
    level = (np.arange(dim) - (np.cumsum(sizes) - sizes)[owner]) % widths[owner]
    logical_state = (np.cumsum(widths) - widths)[owner] + level

    squares = np.zeros(len(generators.matrices))
    batch = max(1, CHUNK_ENTRIES // (2 * dim))
    for done in range(0, probes, batch):
        count = min(batch, probes - done)
        # y is a cyclic shift of the logical states followed by a phase on each.
        shifts = rng.integers(widths[:, None], size=(len(widths), count))[owner]
        shifted = (np.arange(dim) - level)[:, None] + (level[:, None] + shifts) % widths[
            owner, None
        ]
        source, phases = np.empty((dim, count), dtype=int), np.empty((dim, count), dtype=complex)
        source[columns] = columns[shifted]
        phases[columns] = np.exp(2j * np.pi * rng.random((widths.sum(), count)))[logical_state]
        vectors = gaussian(rng, (dim, count))
        states = frame.expand(np.hstack([vectors, phases * np.take_along_axis(vectors, source, 0)]))
        for index, matrix in enumerate(generators.matrices):
            images = frame.resolve(multiply(matrix, states) * generators.weights[index])
            plain, turned = np.hsplit(images, 2)
            commutators = turned - phases * np.take_along_axis(plain, source, 0)
            squares[index] += np.vdot(commutators, commutators).real
    return np.sqrt(squares / (2 * probes * dim))
