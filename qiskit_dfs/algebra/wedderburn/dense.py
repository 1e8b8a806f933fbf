"""The dense engine's first step: one eigendecomposition of the whole space."""

import numpy as np

from qiskit_dfs.algebra.generators import Generators
from qiskit_dfs.algebra.linalg import rms_norm, to_dense, traceless
from qiskit_dfs.algebra.wedderburn.frame import Frame
from qiskit_dfs.algebra.wedderburn.resolution import Resolution
from qiskit_dfs.algebra.wedderburn.split import split_blocks, split_further
from qiskit_dfs.utils.resources import COMPLEX_BYTES, require_memory


def dense_eigenspaces(
    generators: Generators, resolution: Resolution, rng: np.random.Generator
) -> tuple[Frame, Generators]:
    """Return the eigenspaces of a random Hermitian element, and the generators as arrays."""
    require_memory(
        6 * COMPLEX_BYTES * generators.dim**2,
        f"Decomposing dense noise of dimension {generators.dim}",
        "Pass sparse operators or Pauli errors, or fewer qubits",
    )
    frame = Frame.trivial(generators.dim)
    element = to_dense(generators.sample(generators.spreads, rng, generators.is_real))
    if generators.is_real:
        element = traceless(element)
        # The symmetric part alone would miss every antisymmetric generator.
        element = (element + element.T) / 2 + element.T @ element / (2 * rms_norm(element))
    crowded = split_blocks(frame, lambda block: [element], resolution)
    generators = generators.map(to_dense)
    if crowded:  # a second element parts close eigenvalues for far less than a second round costs
        element = generators.sample(generators.spreads, rng, generators.is_real)
        split_further(frame, element, resolution, rng, only=set(crowded))
    return frame, generators
