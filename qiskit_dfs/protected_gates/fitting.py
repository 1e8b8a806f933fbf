"""The angles that bring a sequence of pulses nearest to a logical gate."""

from typing import NamedTuple

import numpy as np

from qiskit_dfs.algebra.linalg import dagger
from qiskit_dfs.algebra.tolerance import NEGLIGIBLE
from qiskit_dfs.protected_gates.reduction import Reduced

EXACT = (10 * NEGLIGIBLE) ** 2
"""The loss of an exact fit: amplitudes are then right to about 1e-12."""

_MOST_STEPS = 300
_PATIENCE = 6  # a fit is dropped if this many steps leave more than `_STALL` of its loss
_STALL = 0.8
_LEAST_DAMPING = 1e-15  # keeps the normal equations regular where pulses are redundant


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


class Fits(NamedTuple):
    """The angles and the loss of each of several sequences, and the steps that they took in all."""

    angles: np.ndarray
    losses: np.ndarray
    steps: int


def linearized(
    system: Reduced, task: Task, letters: np.ndarray, angles: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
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
    moved = (products.reshape(-1, len(code)) @ code).reshape(count, length, *code.shape)
    slopes = (products.swapaxes(-1, -2) @ (-0.5j * levels * moved).conj()).conj()
    slopes = slopes.reshape(count, length, -1)
    returned = (dagger(bases[letters[:, -1]] @ products[:, -1]) @ wanted).reshape(count, -1)
    flat = code.ravel()
    residuals = flat - np.exp(-1j * np.angle(returned @ flat.conj()))[:, None] * returned
    slopes -= (slopes @ flat.conj())[..., None] * flat  # a change of phase is no change
    return residuals.view(float), slopes.view(float)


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
    residuals, slopes = linearized(system, task, letters, angles)
    losses = (residuals**2).sum(axis=1)
    earlier, caution = losses.copy(), np.full(len(losses), 0.1)
    live, steps, diagonal = np.arange(len(losses)), 0, np.arange(letters.shape[1])
    for step in range(1, _MOST_STEPS + 1):
        if not live.size or losses.min() <= goal:
            break
        jacobian = slopes[live]
        normal = jacobian @ jacobian.swapaxes(1, 2)
        # Damping in proportion to the loss converges fast even where solutions are not isolated.
        normal[:, diagonal, diagonal] += (caution * losses)[live, None] + _LEAST_DAMPING
        trial = angles[live] - np.linalg.solve(normal, jacobian @ residuals[live, :, None])[..., 0]
        new_residuals, new_slopes = linearized(system, task, letters[live], trial)
        new_losses = (new_residuals**2).sum(axis=1)
        better = new_losses < losses[live]
        moved = live[better]
        angles[moved], losses[moved] = trial[better], new_losses[better]
        residuals[moved], slopes[moved] = new_residuals[better], new_slopes[better]
        caution[live] *= np.where(better, 0.5, 4)
        steps += live.size
        if step % _PATIENCE == 0:
            live = live[losses[live] < _STALL * earlier[live]]
            earlier = losses.copy()
    return Fits(angles, losses, steps)
