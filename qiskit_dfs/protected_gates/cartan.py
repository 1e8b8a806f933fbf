"""The part of a two-qubit gate that entangles, and the one-qubit gates around it."""

from typing import NamedTuple

import numpy as np
from qiskit.synthesis import TwoQubitWeylDecomposition

from qiskit_dfs.algebra.linalg import dagger, polar_factor
from qiskit_dfs.algebra.tolerance import CLEAN
from qiskit_dfs.protected_gates.interactions import PAULIS


class Cartan(NamedTuple):
    """A two-qubit gate as `before`, then rotations about XX, YY and ZZ, then `after`.

    The one-qubit gates are listed from the low qubit. The angles fall in size from at most π/2.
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
    def turns(self) -> list[tuple[str, float]]:
        """The rotations that have an angle, each with the letter of its axis."""
        return [(p, a) for p, a in zip("XYZ", self.angles, strict=True) if abs(a) > CLEAN]

    @property
    def num_controlled_gates(self) -> int:
        """How many gates like CZ it takes, with one-qubit gates between them."""
        is_partial = len(self.turns) == 1 and abs(self.angles[0]) <= np.pi / 2 - CLEAN
        return len(self.turns) + is_partial

    def axes(self) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """Return what each qubit's X of the first rotation is before the gate, and after it."""
        x = PAULIS[1]
        return [dagger(k) @ x @ k for k in self.before], [k @ x @ dagger(k) for k in self.after]
