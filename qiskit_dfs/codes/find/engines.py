"""The one place that chooses an engine for some noise."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from qiskit_dfs.algebra.result import Decomposition
from qiskit_dfs.algebra.symplectic import PauliFrame, pauli_frame
from qiskit_dfs.algebra.tolerance import Tolerance
from qiskit_dfs.codes.find.matrix_engine import MatrixEngine
from qiskit_dfs.codes.find.mps_engine import MpsEngine, find_diagram
from qiskit_dfs.codes.find.product_engine import ProductEngine
from qiskit_dfs.codes.find.result import Codes, Engine
from qiskit_dfs.codes.pauli_code import PauliCode, pauli_block
from qiskit_dfs.noise.interface import Noise
from qiskit_dfs.utils.lazy import LazySequence

_WIDEST_WHOLE = 6
"""Up to here the whole noise is quick to solve, and a search on the whole code encodes it best."""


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
    if pauli := _pauli_engine(noise, tolerance, rotating):
        return pauli
    numerical = partial(_numerical_engine, rng=rng, for_encoders=for_encoders)
    whole = partial(numerical, noise, tolerance, rotating=rotating)

    def for_part(part: Noise, own: Tolerance) -> Engine:
        return _pauli_engine(part, own, rotating=False) or numerical(part, own, rotating=False)

    parts = noise.independent_parts(tolerance) if (noise.num_qubits or 0) > _WIDEST_WHOLE else []
    if len(parts) < 2:
        return whole()
    return ProductEngine(noise, parts, tolerance, rng, rotating, for_part, whole)


def _pauli_engine(noise: Noise, tolerance: Tolerance, rotating: bool) -> Engine | None:
    may_rotate = rotating and noise.net_effect().has_certain_error
    strings = noise.pauli_errors(tolerance)
    return None if strings is None or may_rotate else PauliEngine(pauli_frame(*strings))


def _numerical_engine(
    noise: Noise, tolerance: Tolerance, rng: np.random.Generator, for_encoders: bool, rotating: bool
) -> Engine:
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
        shape = 2**self.frame.num_gauge, 2**self.frame.num_logical
        return Decomposition(blocks, 0.0, {shape: blocks.size})

    def codes(self, least: int = 2) -> Codes:
        """See `Engine`."""
        count = 2**self.frame.num_checks if 2**self.frame.num_logical >= least else 0
        return Codes(count, partial(PauliCode, self.frame))
