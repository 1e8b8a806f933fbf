"""Warnings for an answer that depends on a feature near the threshold.

The engines note what came near the threshold. If anything did, the question is asked again with
the threshold on the other side of it, and only a changed answer is worth a warning.
"""

from collections.abc import Callable
from typing import TypeVar

from qiskit_dfs.algebra.tolerance import NEGLIGIBLE, Tolerance, round_up
from qiskit_dfs.exceptions import DFSError, warn

T = TypeVar("T")

_TIGHTENING = 30.0
_SEPARATE_SCALES = (
    "go to the rotating frame, or pass terms of very different size as separate operators"
)


def solve_with_margins(
    solve: Callable[[Tolerance], T], describe: Callable[[T], str], tolerance: Tolerance
) -> T:
    """Return the answer at `tolerance`, with a warning if it is in doubt.

    Args:
        solve: Computes an answer.
        describe: Puts an answer in a few words, which are equal for equal answers.
        tolerance: The policy, with any warnings that reading the input raised.
    """
    margins = tolerance.margins
    try:
        answer = solve(tolerance)
    except DFSError:
        margins.issue_warning()  # which may be the cause
        raise

    def changed(other: Tolerance, reference: T) -> T | None:
        try:
            second = solve(other)
        except DFSError:  # no certified answer there, so none to set against this one
            return None
        return second if describe(second) != describe(reference) else None

    if margins.issue_warning():
        return answer

    if margins.below > tolerance.clean or (margins.weak and tolerance.clean < tolerance.threshold):
        tighter = tolerance.at(tolerance.clean)
        finer = changed(tighter, answer)
        if finer is not None and not margins.weak:
            warn(_put_down_to_error(tolerance, describe(answer), describe(finer)))
            return answer
        if finer is not None:
            # A weak term with parts on both sides of the threshold is real, so all of it counts.
            while (
                tighter.margins.below > NEGLIGIBLE and tighter.threshold > _TIGHTENING * NEGLIGIBLE
            ):
                tighter = tighter.at(tighter.threshold / _TIGHTENING)
                if (finest := changed(tighter, finer)) is None:
                    break
                finer = finest
            warn(
                f"The answer hangs on a weak term, with parts of relative size {margins.weak:.0e} "
                "and less, on both sides of the tolerance. All of them were counted, down to "
                f"rounding. If the term is real, {_SEPARATE_SCALES}. If not, pass a tol above it."
            )
            return finer

    if margins.above or margins.residue:
        threshold = max(tolerance.threshold, (1.5 if tolerance.is_given else 3) * margins.above)
        coarser = changed(tolerance.at(threshold, drops_residue=bool(margins.residue)), answer)
        if coarser is not None:
            size = max(margins.above, margins.residue)
            warn(
                f"The answer hangs on a feature of relative size {size:.0e}, which is near the "
                f"tolerance. It was counted as noise, giving {describe(answer)}; without it there "
                f"is {describe(coarser)}. If it comes from rounding, measurement or a truncated "
                f"oscillator, pass tol={round_up(3 * size):.0e}. If it is real, pass a smaller "
                f"tol, or {_SEPARATE_SCALES}."
            )
    return answer


def _put_down_to_error(tolerance: Tolerance, answer: str, finer: str) -> str:
    size = tolerance.margins.below
    return (
        f"The answer hangs on a feature of relative size {size:.0e}, just below the tolerance of "
        f"{tolerance.threshold:.0e}. It was put down to error, giving {answer}; with it there is "
        f"{finer}. If it is real, pass tol={round_up(size / 30):.0e}, or {_SEPARATE_SCALES}. If "
        f"it is error, pass tol={round_up(max(3 * size, tolerance.threshold)):.0e}."
    )
