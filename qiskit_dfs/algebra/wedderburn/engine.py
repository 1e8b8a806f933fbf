"""The Wedderburn decomposition of the *-algebra that some matrices generate."""

from collections.abc import Callable

import numpy as np

from qiskit_dfs.algebra.generators import Generators
from qiskit_dfs.algebra.linalg import entries
from qiskit_dfs.algebra.tolerance import CLEAN, MEASURED, Tolerance
from qiskit_dfs.algebra.wedderburn.check import measure_defects
from qiskit_dfs.algebra.wedderburn.dense import dense_eigenspaces
from qiskit_dfs.algebra.wedderburn.frame import Frame
from qiskit_dfs.algebra.wedderburn.link import link_blocks
from qiskit_dfs.algebra.wedderburn.polish import polish
from qiskit_dfs.algebra.wedderburn.resolution import Resolution
from qiskit_dfs.algebra.wedderburn.sparse import sparse_eigenspaces
from qiskit_dfs.algebra.wedderburn.split import split_further
from qiskit_dfs.exceptions import DFSError
from qiskit_dfs.resources import progress_bar

Engine = Callable[[Generators, Resolution, np.random.Generator], tuple[Frame, Generators]]

_ATTEMPTS_ON_MEASURED_DATA = 5
_LEAST_CAUTION = 1e-6
_MOST_MAGNIFIED = 1e3


def block_diagonalize(
    generators: Generators,
    tolerance: Tolerance,
    rng: np.random.Generator,
    engine: Engine | None = None,
) -> tuple[Frame, float]:
    """Bring every generator to the form ⊕ M ⊗ I, and return the frame and its residual.

    Each split and link comes from an element of the algebra, so the blocks never claim more than
    it holds. A residual within the tolerance shows that they also claim no less.
    """
    if tolerance.accepts(generators.spreads.max()):
        return Frame.trivial(generators.dim), float(generators.spreads.max())
    generators = generators.realified()
    engine = engine or first_eigenspaces
    # Errors near the tolerance can pass for structure. Every attempt is certified, so the one
    # with the largest commutant is the best.
    attempts = _ATTEMPTS_ON_MEASURED_DATA if tolerance.is_measured else 1
    frame, residual = max(
        (_attempt(engine, generators, tolerance, rng) for _ in range(attempts)),
        key=lambda found: (sum(block.shape[1] ** 2 for block in found[0].blocks), -found[1]),
    )
    frame.sort_blocks()
    return frame, residual


def _attempt(
    engine: Engine, generators: Generators, tolerance: Tolerance, rng: np.random.Generator
) -> tuple[Frame, float]:
    tol = tolerance.line
    resolution = Resolution(tol)
    with progress_bar("Decomposing") as bar:
        frame, generators = engine(generators, resolution, rng)
        defects, real, changed = generators.spreads, generators.is_real, True
        while resolution.caution > _LEAST_CAUTION:
            bar.update()
            changed |= link_blocks(frame, generators.sample(defects, rng, real), resolution, rng)
            bar.update()
            if changed:
                defects = _certify(frame, generators, tol, rng)
                if tolerance.accepts(defects.max()):
                    return frame, float(defects.max())
            else:
                real = False  # some real algebras split only over the complex numbers
            resolution.next_round(changed)
            changed = split_further(frame, generators.sample(defects, rng, real), resolution, rng)
    raise DFSError(
        f"No decomposition could be certified: the residual stays at {defects.max():.1e}, above "
        f"tol={tol:.1e}. Pass a tol well above the errors in the input."
    )


def _certify(
    frame: Frame, generators: Generators, tol: float, rng: np.random.Generator
) -> np.ndarray:
    """Return the defects, less whatever part of them is only magnified error."""
    defects = measure_defects(frame, generators, rng, hopeless=10 * _MOST_MAGNIFIED * tol)
    if frame.is_dense and min(tol, CLEAN) < defects.max() < _MOST_MAGNIFIED * tol:
        return polish(frame, generators)
    return defects


def first_eigenspaces(
    generators: Generators, resolution: Resolution, rng: np.random.Generator
) -> tuple[Frame, Generators]:
    """Take the first step with the sparse or the dense engine, whichever suits the input."""
    dim = generators.dim
    # Only a dense frame can be polished, and measured data needs that.
    is_small = dim <= (1024 if resolution.tol > MEASURED else 128)
    if is_small or any(np.count_nonzero(entries(m)) >= dim**2 / 16 for m in generators.matrices):
        return dense_eigenspaces(generators, resolution, rng)
    return sparse_eigenspaces(generators, resolution, rng)
