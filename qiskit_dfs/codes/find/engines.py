"""The one place that chooses an engine for some noise."""

from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np

from qiskit_dfs.algebra.result import Decomposition
from qiskit_dfs.algebra.symplectic import PauliFrame, pauli_frame
from qiskit_dfs.algebra.tolerance import Tolerance
from qiskit_dfs.codes.find.matrix_engine import MatrixEngine
from qiskit_dfs.codes.find.mps_engine import MpsEngine, find_diagram
from qiskit_dfs.codes.find.result import Codes
from qiskit_dfs.codes.pauli_code import PauliCode, pauli_block
from qiskit_dfs.noise.interface import Noise
from qiskit_dfs.utils.lazy import LazySequence


class Engine(Protocol):
    """A way to decompose one noise. It issues no warnings, but notes them in its `Tolerance`."""

    def decomposition(self) -> Decomposition:
        """Return what `decompose` does."""

    def codes(self) -> Codes:
        """Return what `find_dfs` does."""


def choose_engine(
    noise: Noise,
    tolerance: Tolerance,
    rng: np.random.Generator,
    *,
    rotating: bool = False,
    for_encoders: bool = False,
) -> Engine:
    """Return the cheapest engine that can answer.

    Args:
        noise: The noise to decompose.
        tolerance: The threshold for errors in the data, which also collects the warnings.
        rng: The source of random elements of the noise algebra.
        rotating: Whether codes may rotate by a known unitary.
        for_encoders: Whether a logical basis with short encoders is worth a little time.
    """
    may_rotate = rotating and noise.net_effect().has_certain_error
    strings = noise.pauli_errors(tolerance)
    if strings is not None and not may_rotate:
        return PauliEngine(pauli_frame(*strings))
    if not rotating and (diagram := find_diagram(noise, tolerance, rng, for_encoders=for_encoders)):
        return MpsEngine(diagram, noise, tolerance, rng)
    return MatrixEngine(noise, tolerance, rng, rotating)


@dataclass(frozen=True)
class PauliEngine:
    """Exact answers at any width, for errors that are Pauli strings."""

    frame: PauliFrame

    def decomposition(self) -> Decomposition:
        """See `Engine`."""
        blocks = LazySequence(2**self.frame.num_checks, partial(pauli_block, self.frame))
        return Decomposition(blocks, residual=0.0)

    def codes(self) -> Codes:
        """See `Engine`."""
        count = 2**self.frame.num_checks if self.frame.num_logical else 0
        return Codes(count, partial(PauliCode, self.frame))
