"""The Cartan (KAK) decomposition of a two-qubit gate."""

from typing import NamedTuple

import numpy as np
from qiskit.synthesis import TwoQubitWeylDecomposition

from qiskit_dfs.algebra.linalg import PAULIS, dagger, polar_factor
from qiskit_dfs.algebra.tolerance import CLEAN


class Cartan(NamedTuple):
    """A two-qubit gate as e^{i phase} after · exp(−i (a XX + b YY + c ZZ) / 2) · before.

    The one-qubit gates are listed from the low qubit, and the angles obey π/2 ≥ |a| ≥ |b| ≥ |c|.
    """

    before: tuple[np.ndarray, np.ndarray]
    angles: tuple[float, float, float]
    after: tuple[np.ndarray, np.ndarray]
    phase: float

    @classmethod
    def of(cls, gate: np.ndarray) -> "Cartan":
        """Decompose a gate, without Qiskit's rounding to the nearest special one."""
        parts = TwoQubitWeylDecomposition(polar_factor(gate)[0], fidelity=None)
        angles = -2 * parts.a, -2 * parts.b, -2 * parts.c
        return cls((parts.K2r, parts.K2l), angles, (parts.K1r, parts.K1l), parts.global_phase)

    @property
    def rotations(self) -> list[tuple[str, float]]:
        """The rotations that have an angle, each with the label of its axis."""
        return [(p, a) for p, a in zip("XYZ", self.angles, strict=True) if abs(a) > CLEAN]

    @property
    def num_controlled_gates(self) -> int:
        """How many gates like CZ it takes, with one-qubit gates between them."""
        is_partial = len(self.rotations) == 1 and abs(self.angles[0]) <= np.pi / 2 - CLEAN
        return len(self.rotations) + is_partial

    def axes(self) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """Return K† X K for each gate K of `before`, and K X K† for each of `after`."""
        x = PAULIS[1]
        return [dagger(k) @ x @ k for k in self.before], [k @ x @ dagger(k) for k in self.after]
