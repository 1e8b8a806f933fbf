"""Products of one-qubit Paulis, in unknown local frames, that act on a code's gauge alone."""

import numpy as np

from qiskit_dfs.algebra.tolerance import ROUNDING
from qiskit_dfs.encoders.ansatz import PAULIS, axis_frame

# The Paulis (I, X, Y, Z as 0..3) that a symmetry's factor may mix on a qubit whose frame has
# 0, 1 or 2 axes fixed. Z is fixed first, then X.
_CHOICES = ([[0], [1, 2, 3]], [[0], [3], [1, 2]], [[0], [1], [2], [3]])
_STARTS = 4
_MAX_SWEEPS = 200
_LEAST_GAIN = 1e-4  # of the shortfall: at this rate the sweeps left would never close it

STRENGTH_ROUNDING = 1e-12
"""How far rounding alone may leave the strength of an exact symmetry below 1."""


def local_symmetries(
    code: np.ndarray, tolerance: float, rng: np.random.Generator
) -> tuple[np.ndarray, list[tuple[int, ...]], list[tuple[int, ...]]]:
    """Find local frames F in which Pauli strings P obey ``F P F† W = W (G ⊗ I)``.

    Such a string has ``‖G‖_F² = n``, the largest possible, for ``G = Tr_logical(W† F P F† W) / m``.
    Each symmetry found fixes more axes of the frames, which the later ones must respect.

    Args:
        code: The isometry, of shape (d, n, m).
        tolerance: How far ``‖G‖_F² / n`` may fall short of 1.
        rng: The source of starting points.

    Returns:
        The frame of each qubit; the strings with G = ±I; and the strings with any other G. A
        string holds 0..3 for I, X, Y, Z on each qubit, qubit 0 first.
    """
    width = len(code).bit_length() - 1
    frames = np.array([PAULIS[0]] * width)
    fixed = [0] * width
    while True:
        actions = _gauge_actions(code, frames)
        strengths = (abs(actions) ** 2).sum(axis=-1)
        found = _new_symmetry(actions, strengths, fixed, 1 - tolerance, rng)
        if found is None:
            break
        for qubit, (choice, axis) in enumerate(found):
            if len(choice) > 1:
                frames[qubit] = frames[qubit] @ _frame(axis)
                fixed[qubit] += 1
    gauge_dim = code.shape[1]
    scalar = abs(actions @ np.eye(gauge_dim).ravel()) ** 2 / gauge_dim >= 1 - tolerance
    stabilizers = np.argwhere(scalar)[1:]
    others = np.argwhere((strengths >= 1 - tolerance) & ~scalar)
    return frames, list(map(tuple, stabilizers.tolist())), list(map(tuple, others.tolist()))


def _gauge_actions(code: np.ndarray, frames: np.ndarray) -> np.ndarray:
    """Return G / √n, flattened, for every string: shape (4, ..., 4, n²)."""
    _, gauge_dim, logical_dim = code.shape
    actions = np.tensordot(code.conj(), code, (2, 2)).transpose(1, 3, 0, 2)
    for frame in frames:
        half = actions.shape[-1] // 2
        split = actions.reshape(-1, half, 2, half, 2)
        paulis = frame @ PAULIS @ frame.conj().T
        actions = np.moveaxis(np.tensordot(split, paulis, ((2, 4), (1, 2))), -1, 1)
    actions = actions.reshape(gauge_dim**2, -1).T / (logical_dim * np.sqrt(gauge_dim))
    return actions.reshape(*[4] * len(frames), -1)


def _new_symmetry(
    actions: np.ndarray,
    strengths: np.ndarray,
    fixed: list[int],
    threshold: float,
    rng: np.random.Generator,
) -> list[tuple[list[int], np.ndarray]] | None:
    """Return the choice and axis on each qubit of a light symmetry that fixes a new axis."""
    # The total strength of a set of strings bounds that of any product within their span.
    bounds = strengths
    for count in fixed:
        bounds = np.stack([bounds[choice].sum(axis=0) for choice in _CHOICES[count]], axis=-1)
    for pattern in sorted(np.argwhere(bounds >= threshold), key=np.count_nonzero):
        choices = [_CHOICES[count][i] for count, i in zip(fixed, pattern, strict=True)]
        if all(len(choice) == 1 for choice in choices):
            continue
        block = actions[np.ix_(*choices)]
        for _ in range(_STARTS):
            strength, axes = _best_product(block, rng)
            if strength >= threshold:
                return list(zip(choices, axes, strict=True))
    return None


def _best_product(block: np.ndarray, rng: np.random.Generator) -> tuple[float, list[np.ndarray]]:
    """Maximize ``‖block(v_0, v_1, ...)‖²`` over real unit vectors, one at a time."""
    axes: list[np.ndarray] = [rng.normal(size=(size,)) for size in block.shape[:-1]]
    strength = -1.0
    for _ in range(_MAX_SWEEPS):
        change, previous, partial = 0.0, strength, block
        for qubit, old in enumerate(axes):
            later = np.ones(1)
            for axis in axes[qubit + 1 :]:
                later = np.outer(later, axis).ravel()
            rows = later @ partial.reshape(len(old), len(later), -1)
            values, vectors = np.linalg.eigh((rows @ rows.conj().T).real)
            new = vectors[:, -1] * np.copysign(1, vectors[:, -1] @ old)
            strength, change = values[-1], max(change, abs(new - old).max())
            axes[qubit], partial = new, new @ partial.reshape(len(old), -1)
        # The strength of a true symmetry rounds to 1 long before its axes have converged.
        gain = strength - previous
        stalled = 1 - strength > STRENGTH_ROUNDING and gain < _LEAST_GAIN * (1 - strength)
        if change < ROUNDING or stalled:
            break
    return strength, axes


def _frame(axis: np.ndarray) -> np.ndarray:
    """Return a gate that turns Z to an axis in space, or X to one in the XY plane about Z."""
    if len(axis) == 2:
        return np.diag([1, axis[0] + 1j * axis[1]])
    return axis_frame(axis)
