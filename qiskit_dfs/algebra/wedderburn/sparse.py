"""The sparse engine's first step: sectors from the entries, then one eigenproblem in each."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from qiskit_dfs.algebra.generators import Generators
from qiskit_dfs.algebra.linalg import Matrix, cluster_labels, dagger, group_indices
from qiskit_dfs.algebra.tolerance import NEGLIGIBLE
from qiskit_dfs.algebra.wedderburn.frame import Frame
from qiskit_dfs.algebra.wedderburn.link import merge_blocks
from qiskit_dfs.algebra.wedderburn.resolution import Resolution
from qiskit_dfs.algebra.wedderburn.split import split_blocks
from qiskit_dfs.utils.resources import require_memory

_MOST_COMMUTED = 4
_BYTES_PER_PRODUCT = 30


def sparse_eigenspaces(
    generators: Generators, resolution: Resolution, rng: np.random.Generator
) -> tuple[Frame, Generators]:
    """Return eigenspaces found cell by cell, and the generators in the frame's order of states."""
    generators = generators.map(scipy.sparse.csr_array)
    frame = _sector_frame(generators, resolution.tol)
    if all(map(_is_diagonal, generators.matrices)):
        return frame, _reordered(generators, frame)
    sizes = np.diff(frame.cell_bounds).astype(float)
    require_memory(
        int((8 if generators.is_real else 16) * (2 * sizes @ sizes + 4 * sizes.max() ** 2)),
        f"Decomposing sparse noise whose largest sector has dimension {sizes.max():.0f}",
        "Use fewer qubits, or Pauli errors",
    )
    generators = _reordered(generators, frame)
    coupling = generators.sample(generators.spreads, rng, generators.is_real)
    element = _element_within_sectors(frame, coupling, rng)
    _merge_lone_states(frame, coupling, resolution.tol)

    def cell_matrices(sector: np.ndarray) -> Iterator[np.ndarray]:
        for cell in frame.parts(sector):
            states = slice(cell[0, 0], cell[0, -1] + 1)
            yield element[states, states].toarray()

    split_blocks(frame, cell_matrices, resolution)
    return frame, generators


def _reordered(generators: Generators, frame: Frame) -> Generators:
    return generators.map(lambda matrix: matrix[frame.states][:, frame.states].tocsr())


def _sector_frame(generators: Generators, tol: float) -> Frame:
    """Sort states by component, then by sector, with one block for each sector.

    Sectors are eigenspaces of elements of the algebra, so they may be blocks. Components are not:
    two of them can carry the same representation. They only make the eigenproblems smaller.
    """
    pattern = sum(abs(matrix) for matrix in generators.matrices)
    components = connected_components(pattern, directed=False)[1]
    sectors = np.zeros(generators.dim, dtype=int)
    for diagonal in _diagonal_elements(generators):
        for values in (diagonal.real, diagonal.imag):
            if values.any():
                labels = cluster_labels(values, 2 * np.sqrt(tol))
                sectors = np.unique(sectors * generators.dim + labels, return_inverse=True)[1]
    states = np.lexsort([sectors, components])
    components, sectors = components[states], sectors[states]
    edges = np.flatnonzero((np.diff(components) != 0) | (np.diff(sectors) != 0)) + 1
    blocks = [sector[None] for sector in group_indices(sectors)]
    return Frame(states, np.concatenate([[0], edges, [generators.dim]]), components, blocks)


def _diagonal_elements(generators: Generators) -> Iterator[np.ndarray]:
    """Yield the generators that are diagonal, and the commutators of a few others that are."""
    others: list[Matrix] = []
    for matrix, weight in zip(generators.matrices, generators.weights, strict=True):
        if _is_diagonal(weight * matrix):
            yield weight * matrix.diagonal()
        elif len(others) < _MOST_COMMUTED:
            others.append(weight * matrix)
    probe = np.random.default_rng(0).uniform(-1, 1, generators.dim)
    for left, right in [*combinations(others, 2), *((other, dagger(other)) for other in others)]:
        # The products are far fuller than their factors, so they are only tried on a vector.
        diagonal = (left * right.T).sum(axis=1) - (right * left.T).sum(axis=1)
        misfit = left @ (right @ probe) - right @ (left @ probe) - diagonal * probe
        if np.abs(misfit).max() < NEGLIGIBLE * max(1, np.abs(diagonal).max()):
            yield diagonal


def _is_diagonal(matrix: Matrix) -> bool:
    listed = matrix.tocoo()
    return bool(np.abs(listed.data[listed.row != listed.col]).max(initial=0) < NEGLIGIBLE)


def _element_within_sectors(frame: Frame, coupling: Matrix, rng: np.random.Generator) -> Matrix:
    """Return A + A† + B† D B: A stays in a sector, B leaves it, and D weighs where it lands."""
    sector = frame.owners()
    listed = coupling.tocoo()

    def select(keep: np.ndarray) -> Matrix:
        ends = listed.row[keep], listed.col[keep]
        return scipy.sparse.csr_array((listed.data[keep], ends), shape=listed.shape)

    stays = sector[listed.row] == sector[listed.col]
    crowded = np.bincount(sector)[sector[listed.col]] > 1
    inside, leaving = select(stays), select(~stays & crowded)
    products = np.diff(leaving.indptr).astype(float) @ np.diff(leaving.indptr)
    require_memory(
        int(_BYTES_PER_PRODUCT * products),
        f"Multiplying sparse operators of dimension {frame.dim}",
        "Use fewer qubits, or Pauli errors",
    )
    weights = scipy.sparse.diags_array(rng.uniform(0.5, 1.5, len(frame.blocks))[sector])
    return ((inside + dagger(inside)) / 2 + dagger(leaving) @ weights @ leaving).tocsr()


def _merge_lone_states(frame: Frame, coupling: Matrix, tol: float) -> None:
    """Link the sectors that are single states, which takes no linear algebra."""
    sector = frame.owners()
    lone = np.bincount(sector)[sector] == 1
    listed = coupling.tocoo()
    strong = lone[listed.row] & lone[listed.col] & (np.abs(listed.data) > 2 * np.sqrt(tol))
    merge_blocks(frame, sector[listed.row[strong]], sector[listed.col[strong]])
