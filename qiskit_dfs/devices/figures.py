"""The six axis states that test a memory, and the figures that their outcomes give.

The axis states are the eigenstates of Z, X and Y. A circuit stores one of them on wire 0, and then
measures that wire along the state's axis. That bit is the *answer*. The other wires should read 0,
except one that may hold a copy of the answer. In an outcome, wire 0 is the lowest bit.
"""

import math
from typing import NamedTuple

import numpy as np

from qiskit_dfs.utils.statistics import wilson_error


class AxisState(NamedTuple):
    """The state along the axis (θ, φ) of the Bloch sphere if `answer` is 0, and against it if 1."""

    theta: float
    phi: float
    answer: int


# Half of the right answers are 1, since answers of 0 alone would flatter the readout.
AXIS_STATES = {
    "+Z": AxisState(0.0, 0.0, answer=0),
    "-Z": AxisState(0.0, 0.0, answer=1),
    "+X": AxisState(np.pi / 2, 0.0, answer=0),
    "-X": AxisState(np.pi / 2, 0.0, answer=1),
    "+Y": AxisState(np.pi / 2, np.pi / 2, answer=0),
    "-Y": AxisState(np.pi / 2, np.pi / 2, answer=1),
}


class Figures(NamedTuple):
    """The fidelity and the acceptance of one experiment, each with its standard error.

    `state_errors` has, for each axis state, the share of its kept runs that did not return it.
    """

    fidelity: float
    fidelity_error: float
    acceptance: float
    acceptance_error: float
    state_errors: dict[str, float]


def figures_of(
    shares: np.ndarray, shots: int | None, copy_wire: int | None, postselect: bool
) -> Figures:
    """Return the figures of one experiment.

    If a share F of the kept runs is right, and a share P has not left the code, then the
    entanglement fidelity is (3F − P)/2. That is the mean of a score which is 1 for a right answer,
    −½ for a wrong one, and 0 for a run that left the code.

    Args:
        shares: The fraction of a state's shots that gave an outcome, as (axis state, outcome).
        shots: How many each state had. If None, the shares are exact and the errors are 0.
        copy_wire: The wire that holds a copy of the answer, if any. Runs in which the two differ
            are discarded.
        postselect: Whether runs that left the code are discarded too.
    """
    outcomes = np.arange(shares.shape[1])
    answers = outcomes & 1

    # Undo the copy, so that every wire but the first should be 0.
    if copy_wire is None:
        uncopied = outcomes
        copy_agrees = np.full(len(outcomes), True)
    else:
        uncopied = outcomes ^ (answers << copy_wire)
        copy_agrees = ((uncopied >> copy_wire) & 1) == 0
    in_code = (uncopied >> 1) == 0
    is_kept = in_code if postselect else copy_agrees

    is_right = np.array([answers == state.answer for state in AXIS_STATES.values()])
    answer_scores = np.where(is_right, 1, -1 / 2)
    scores = np.where(in_code, answer_scores, 0)
    fidelity, fidelity_error = _mean_and_error(scores[:, is_kept], shares[:, is_kept], shots)

    one_if_kept = np.broadcast_to(np.where(is_kept, 1.0, 0.0), shares.shape)
    acceptance, acceptance_error = _mean_and_error(one_if_kept, shares, shots)

    one_if_failed = np.where(is_right & in_code, 0.0, 1.0)
    state_errors = {}
    for row, name in enumerate(AXIS_STATES):
        kept_shares = shares[row, is_kept]
        state_errors[name], _ = _mean_and_error(one_if_failed[row, is_kept], kept_shares, None)
    return Figures(fidelity, fidelity_error, acceptance, acceptance_error, state_errors)


def _mean_and_error(
    values: np.ndarray, shares: np.ndarray, shots: int | None
) -> tuple[float, float]:
    """Return the mean of `values` weighted by `shares`, and the standard error of that mean.

    The error is half of the one-sigma Wilson interval, which stays above 0 even if all shots agree.

    The two arrays have one shape, with outcomes on the last axis. A share is the fraction of one
    state's `shots` that gave the outcome. If `shots` is None, the shares are exact and the error is
    0. Both results are NaN if all shares are 0.
    """
    if shares.sum() <= 0:
        return math.nan, math.nan
    mean = float(np.average(values, weights=shares))
    if shots is None:
        return mean, 0.0
    squared_deviations = (values - mean) ** 2
    variance = float(np.average(squared_deviations, weights=shares))
    kept_shots = shots * float(shares.sum())
    value_range = float(values.max() - values.min())
    return mean, wilson_error(variance, kept_shots, value_range)
