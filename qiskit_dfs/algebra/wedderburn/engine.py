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
from qiskit_dfs.utils.resources import progress_bar

FirstStep = Callable[[Generators, Resolution, np.random.Generator], tuple[Frame, Generators]]

_ATTEMPTS_ON_MEASURED_DATA = 5
_MOST_MAGNIFIED = 1e3


def first_eigenspaces(
    generators: Generators,
    resolution: Resolution,
    rng: np.random.Generator,
    require_gauge: Callable[[int], None] | None = None,
) -> tuple[Frame, Generators]:
    """Diagonalise a random element: as a whole, or else as `sparse_eigenspaces` describes."""
    dim = generators.dim
    # Only a dense frame can be polished, and measured data needs that.
    is_small = dim <= (1024 if resolution.tol > MEASURED else 128)
    if is_small or any(np.count_nonzero(entries(m)) >= dim**2 / 16 for m in generators.matrices):
        return dense_eigenspaces(generators, resolution, rng)
    return sparse_eigenspaces(generators, resolution, rng, require_gauge)


def block_diagonalize(
    generators: Generators,
    tolerance: Tolerance,
    rng: np.random.Generator,
    eigenspaces: FirstStep = first_eigenspaces,
) -> tuple[Frame, float]:
    """Bring every generator to the form ⊕ M ⊗ I, and return the frame and its residual.

    Each split and link comes from an element of the algebra, so the blocks never claim more than
    it holds. A residual within the tolerance shows that they also claim no less.
    """
    if tolerance.accepts(generators.spreads.max()):
        return Frame.trivial(generators.dim), float(generators.spreads.max())
    generators = generators.realified()
    # Errors near the tolerance can pass for structure. Every attempt is certified, so the one
    # with the largest commutant is the best.
    attempts = _ATTEMPTS_ON_MEASURED_DATA if tolerance.is_measured else 1
    frame, residual = max(
        (_split_link_check(generators, tolerance, rng, eigenspaces) for _ in range(attempts)),
        key=lambda found: (sum(block.shape[1] ** 2 for block in found[0].blocks), -found[1]),
    )
    frame.sort_blocks()
    return frame, residual


def _split_link_check(
    generators: Generators, tolerance: Tolerance, rng: np.random.Generator, eigenspaces: FirstStep
) -> tuple[Frame, float]:
    """Run the paper's Table I, and repeat it on whatever a check of all generators still finds."""
    resolution = Resolution(tolerance.threshold)
    defects = generators.spreads

    def random_element() -> np.ndarray:
        """Favour the generators that fit worst, and keep to real numbers while that gets on."""
        return generators.sample(defects, rng, generators.is_real and not resolution.has_stalled)

    with progress_bar("Decomposing", unit="round") as bar:
        frame, generators = eigenspaces(generators, resolution, rng)  # step 1
        while True:
            link_blocks(frame, random_element(), resolution, rng)  # step 2
            defects = _check(frame, generators, tolerance, rng)
            if tolerance.accepts(defects.max()):
                return frame, float(defects.max())
            if not resolution.next_round(frame):
                raise DFSError(
                    f"No decomposition could be certified: the residual stays at "
                    f"{defects.max():.1e}, above tol={tolerance.threshold:.1e}. Pass a tol well "
                    "above the errors in the input."
                )
            split_further(frame, random_element(), resolution, rng)  # step 1 again
            bar.update()


def _check(
    frame: Frame, generators: Generators, tolerance: Tolerance, rng: np.random.Generator
) -> np.ndarray:
    """Return the defects, less whatever part of them is only magnified error."""
    magnified = _MOST_MAGNIFIED * tolerance.threshold
    defects = measure_defects(frame, generators, rng, hopeless=10 * magnified)
    if frame.is_dense and min(tolerance.threshold, CLEAN) < defects.max() < magnified:
        return polish(frame, generators)
    return defects
