"""The logical basis of a code of paths: those of its row first, and then all others in order."""

from collections.abc import Sequence

import numpy as np

from qiskit_dfs.algebra.chain.paths import Paths
from qiskit_dfs.algebra.chain.row import Row, Segment


def path_isometry(paths: Paths, row: Row, logical_dim: int) -> np.ndarray:
    """Return the isometry of the first `logical_dim` levels."""
    count = min((logical_dim - 1).bit_length(), row.capacity)
    segments = row.segments(count)
    if logical_dim <= 2**count:
        states = np.ones((1, 1, 1))
        for segment in segments:
            steps = np.array([paths.along(segment.start, p, framed=True) for p in segment.paths])
            states = np.einsum("xgl,pgsh->xshpl", states, steps, optimize=True)
            states = states.reshape(-1, steps.shape[-1], len(steps) * states.shape[-1])
        levels = _positions(segments)
    else:
        states, numbers = paths.all_states(), np.zeros(1, dtype=int)
        for segment in segments:
            offsets = [np.array(paths.offsets(level)) for level in segment.levels]
            added = sum(map(np.take, offsets, np.array(segment.paths).T))
            numbers = np.add.outer(added, numbers).ravel()
        first = numbers[_positions(segments)]
        levels = np.concatenate([first, np.setdiff1d(np.arange(states.shape[2]), first)])
    columns = np.arange(paths.gauge_dim)[:, None] * states.shape[2] + levels[:logical_dim]
    return states.reshape(len(states), -1)[np.ix_(paths.qubit_rows(), columns.ravel())]


def _positions(segments: Sequence[Segment]) -> np.ndarray:
    """Return where each logical level stands among the paths, with the first segment fastest."""
    bits = [bit for segment in segments for bit in segment.bits]
    levels = np.arange(2 ** len(bits))
    return sum(((levels >> bit & 1) << place for place, bit in enumerate(bits)), 0 * levels)
