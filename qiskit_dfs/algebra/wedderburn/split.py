"""Splitting blocks into the eigenspaces of an element of the algebra."""

from collections.abc import Callable, Container, Iterable

import numpy as np

from qiskit_dfs.algebra.linalg import (
    Matrix,
    cluster_labels,
    dagger,
    eigh,
    group_indices,
    unit_vector,
)
from qiskit_dfs.algebra.wedderburn.frame import Frame
from qiskit_dfs.algebra.wedderburn.resolution import Resolution
from qiskit_dfs.utils.resources import progress_bar

_CLEARLY_DISTINCT = 1e3


def split_blocks(
    frame: Frame,
    elements: Callable[[np.ndarray], Iterable[np.ndarray]],
    resolution: Resolution,
    only: Container[int] | None = None,
) -> list[int]:
    """Split each block's logical space into eigenspaces.

    Args:
        frame: Changed in place.
        elements: Gives, for a block, a Hermitian matrix on the logical states of each part.
            Together they must come from one element of the algebra.
        resolution: Decides which eigenvalues count as distinct.
        only: The positions of the blocks to split; by default, all.

    Returns:
        The positions of the new blocks that hold distinct eigenvalues, too close to split at.
    """
    spectra = {}
    with progress_bar("Diagonalising", total=frame.dim, unit="state") as bar:
        for index, block in enumerate(frame.blocks):
            if block.shape[1] > 1 and (only is None or index in only):
                pairs = zip(frame.parts(block), elements(block), strict=True)
                spectra[index] = np.concatenate([_diagonalize(frame, *pair) for pair in pairs])
            bar.update(block.size)
    if not spectra:
        return []
    resolution.observe(max(np.ptp(values) for values in spectra.values()) / 2)
    gap = resolution.threshold(max(np.diff(np.sort(values)).max() for values in spectra.values()))
    whole = [block for index, block in enumerate(frame.blocks) if index not in spectra]
    pieces = [
        (frame.blocks[index][:, eigenspace], np.ptp(values[eigenspace]))
        for index, values in spectra.items()
        for eigenspace in group_indices(cluster_labels(values, gap))
    ]
    frame.blocks = whole + [block for block, _ in pieces]
    beyond_error = _CLEARLY_DISTINCT * resolution.tol
    return [place for place, (_, width) in enumerate(pieces, len(whole)) if width > beyond_error]


def _diagonalize(frame: Frame, part: np.ndarray, element: np.ndarray) -> np.ndarray:
    diagonal = element.diagonal().real
    if np.count_nonzero(element) == np.count_nonzero(diagonal):
        return diagonal
    values, vectors = eigh(element)
    frame.rotate(part, vectors)
    return values


def split_further(
    frame: Frame,
    element: Matrix,
    resolution: Resolution,
    rng: np.random.Generator,
    only: Container[int] | None = None,
) -> None:
    """Split by what `element` does beyond M ⊗ I.

    Two things tell a block's logical states apart: the element's action A within the block, and
    B†B, for B the way it leaves the block. Weighing each gauge state that it reaches at
    random exposes every B.
    """
    real = not np.iscomplexobj(element)
    owners = frame.owners()
    gauge_weights = np.empty(frame.dim)
    for block in frame.blocks:
        gauge_weights[block] = rng.uniform(-1, 1, (len(block), 1))

    def elements(block: np.ndarray) -> list[np.ndarray]:
        source, target = (unit_vector(rng, len(block), real) for _ in range(2))
        weights = np.where(owners == owners[block[0, 0]], 0, gauge_weights)
        inside, outside, power = [], [], 0.0
        for part in frame.parts(block):
            start, images = frame.act(element, [part], [source])
            inside.append(np.tensordot(target, images[part - start], 1))
            reached = np.flatnonzero(
                images.any(axis=1) & (weights[start : start + len(images)] != 0)
            )
            leaving = images[reached]
            outside.append(dagger(leaving) @ (weights[start + reached, None] * leaving))
            power = max(power, _largest_square(leaving))
        resolution.observe(np.sqrt(power))
        # Dividing by |B| gives B†B the size of B, so that weak couplings are not squared away.
        unit = np.sqrt(power) + resolution.tol
        return [(a + dagger(a)) / 2 + b / unit for a, b in zip(inside, outside, strict=True)]

    split_blocks(frame, elements, resolution, only)


def _largest_square(matrix: np.ndarray) -> float:
    """Estimate the largest squared singular value from the strongest column."""
    column = matrix[:, np.argmax(np.linalg.norm(matrix, axis=0))]
    length = np.linalg.norm(column)
    return float(np.linalg.norm(column.conj() @ matrix / length) ** 2) if length else 0.0
