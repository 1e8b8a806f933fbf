"""The Levenberg–Marquardt routine, on problems with known minima."""

import numpy as np
import pytest

from qiskit_dfs.algebra.least_squares import levenberg_marquardt


def rosenbrock(points, rows, floors):
    """The residuals of Rosenbrock's valley, with a constant one that depends on the start."""
    x, y = points.T
    residuals = np.stack([10 * (y - x**2), 1 - x, floors[rows]], axis=1)
    return residuals, lambda mask: np.array([[[-20 * a, -1, 0], [10, 0, 0]] for a in x[mask]])


def fitted(floors):
    starts = np.array([[-1.2, 1.0], [3.0, -2.0]])
    fits = levenberg_marquardt(
        lambda points, rows: rosenbrock(points, rows, np.array(floors)),
        starts,
        damping=lambda losses: 0.1 * losses,
        goal=1e-24,
        max_steps=500,
        patience=10,
        min_gain=1e-6,
    )
    assert starts.tolist() == [[-1.2, 1.0], [3.0, -2.0]]
    return fits


def test_the_start_that_can_reach_the_goal_does():
    fits = fitted([0.5, 0])
    assert fits.losses[1] <= 1e-24
    assert fits.points[1] == pytest.approx([1, 1], abs=1e-11)


def test_starts_that_cannot_stop_at_their_minima():
    fits = fitted([0.5, 0.1])
    assert fits.losses == pytest.approx([0.25, 0.01])
    assert fits.steps < 200
