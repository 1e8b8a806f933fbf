"""The angles that bring a sequence of pulses nearest to a logical gate."""

from typing import NamedTuple

import numpy as np

from qiskit_dfs.algebra.least_squares import Fits, Jacobians, levenberg_marquardt
from qiskit_dfs.algebra.linalg import dagger
from qiskit_dfs.algebra.tolerance import NEGLIGIBLE
from qiskit_dfs.protected_gates.reduction import Reduced

EXACT = (10 * NEGLIGIBLE) ** 2
"""The loss of an exact fit: amplitudes are then right to about 1e-12."""


class Task(NamedTuple):
    """To take some logical states, the columns of `start`, to those of `end`, up to one phase."""

    start: np.ndarray
    end: np.ndarray

    @classmethod
    def of_gate(cls, gate: np.ndarray) -> "Task":
        """Return the task of making a whole gate."""
        return cls(np.eye(len(gate)), gate)

    def states(self, system: Reduced) -> tuple[np.ndarray, np.ndarray]:
        """Return the reduced states X and Y at the two ends, each as a matrix of norm 1."""
        start, end = ((system.code @ side).reshape(len(system.code), -1) for side in self)
        return start / np.linalg.norm(start), end / np.linalg.norm(end)


def linearized(
    system: Reduced, task: Task, letters: np.ndarray, angles: np.ndarray
) -> tuple[np.ndarray, Jacobians]:
    """Return the residuals of a stack of sequences, and their derivatives by each angle.

    Pulse k of sequence b has Hamiltonian ``letters[b, k]``. The residual of their product U is
    U†(U X − e^{iφ} Y) at the best phase φ. The derivatives are those of the bracket, turned by the
    same U†, which changes no length or angle. Both come as real vectors.
    """
    energies, bases = system.spectra
    count, length = letters.shape
    code, wanted = task.states(system)
    levels = energies[letters][..., None]
    # Each partial product is kept in the eigenbasis of its last pulse, which is diagonal there.
    products = system.overlaps[letters, np.roll(letters, 1, axis=1)]
    products[:, 0] = dagger(bases[letters[:, 0]])
    products *= np.exp(-0.5j * angles[..., None, None] * levels)
    for k in range(1, length):
        products[:, k] = products[:, k] @ products[:, k - 1]
    returned = (dagger(bases[letters[:, -1]] @ products[:, -1]) @ wanted).reshape(count, -1)
    flat = code.ravel()
    residuals = flat - np.exp(-1j * np.angle(returned @ flat.conj()))[:, None] * returned

    def jacobians(mask: np.ndarray) -> np.ndarray:
        chosen = products if mask.all() else products[mask]
        states = (chosen.reshape(-1, len(code)) @ code).reshape(-1, length, *code.shape)
        rows = (chosen.mT @ (-0.5j * levels[mask] * states).conj()).conj()
        rows = rows.reshape(len(chosen), length, -1)
        rows -= (rows @ flat.conj())[..., None] * flat  # a change of phase is no change
        return rows.view(float)

    return residuals.view(float), jacobians


def fit(
    system: Reduced,
    task: Task,
    letters: np.ndarray,
    angles: np.ndarray,
    goal: float = EXACT,
) -> Fits:
    """Run Levenberg–Marquardt on a stack of sequences, until one reaches `goal` or all stall.

    The loss is the squared residual, 2 − 2√F for the entanglement fidelity F.
    """
    angles = np.array(angles, dtype=float)
    if not letters.shape[1]:
        code, wanted = task.states(system)
        loss = np.linalg.norm(code - np.exp(1j * np.angle(np.vdot(wanted, code))) * wanted) ** 2
        return Fits(angles, np.full(len(angles), loss), 1)
    return levenberg_marquardt(
        lambda trials, rows: linearized(system, task, letters[rows], trials),
        angles,
        goal=goal,
        max_steps=300,
        patience=6,
        min_gain=0.2,
    )
