"""Errors in the input itself, such as rounding, and how far each operator can be trusted."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from qiskit_dfs.algebra.generators import Generators
from qiskit_dfs.algebra.linalg import Matrix, entries, gaussian, multiply, rms_norm, traceless
from qiskit_dfs.algebra.tolerance import (
    CHOI_MAGNIFICATION,
    DEFAULT_THRESHOLD,
    EPSILON,
    MAGNIFICATION,
    RESIDUE,
    ROUNDING,
    Tolerance,
    round_up,
)

_SINGLE_PRECISION = float(np.finfo(np.float32).eps)


class InputError(NamedTuple):
    """How inexact the description of some noise visibly is.

    Attributes:
        size: The largest visible error, on the scale of `tol`.
        cause: What that error is, as the end of a sentence that begins "The noise".
        standard_error: The uncertainty that follows for the fidelity of any one stored qubit.
    """

    size: float = 0.0
    cause: str = ""
    standard_error: float = 0.0

    def report(self, tolerance: Tolerance) -> None:
        """Record a warning if the error is larger than the tolerance allows for."""
        if self.size > (2 if tolerance.is_given else 1) * tolerance.threshold:
            advice = min(round_up(1.5 * self.size), 0.3)
            tolerance.margins.warnings.append(
                f"The noise {self.cause}. Errors of that size count as structure and can hide "
                "every code. If the data is measured or rounded, accept that real noise as weak "
                f"is overlooked too, and try tol={advice:.0e}."
            )


EXACT = InputError()


def counted_terms(
    sizes: np.ndarray, name: Callable[[int], str], tolerance: Tolerance
) -> np.ndarray:
    """Return which of the terms with these sizes are taken to be nonzero.

    One at rounding level beside the largest may be a rounded zero or a very slow process. It
    counts, with a warning, unless the caller gave a tolerance.
    """
    tiny = (sizes > 0) & (sizes < ROUNDING * sizes.max(initial=0))
    if tolerance.is_given:
        return (sizes > 0) & ~tiny
    if tiny.any():
        first = int(np.argmax(tiny))
        tolerance.margins.warnings.append(
            f"{name(first)} is {sizes[first] / sizes.max():.0e} times the size of the largest "
            "term, which is the size of rounding residue. It counts all the same. If it stands "
            f"for zero, leave it out, or pass any tol, such as tol={DEFAULT_THRESHOLD:.0e}."
        )
    return sizes > 0


def trace_defect(kraus: Sequence[Matrix]) -> float:
    """Estimate ‖Σ K†K − I‖_F / √d from a few fixed vectors."""
    dim = kraus[0].shape[0]
    if max(map(rms_norm, kraus)) > 2:
        return math.inf
    probes = (
        np.eye(dim) if dim <= 32 else gaussian(np.random.default_rng(0), (dim, 8)) / np.sqrt(dim)
    )
    total = sum(multiply(k.T, multiply(k, probes).conj()).conj() for k in kraus)
    return rms_norm(total - probes)


def trace_error(defect: float, size: float | None = None) -> InputError:
    """Return the input error of operators with ‖Σ K†K − I‖_F / √d equal to `defect`."""
    cause = f"is not trace-preserving (off by {defect:.1e})"
    return InputError(defect if size is None else size, cause, defect / 2)


def rounding_error(matrices: Sequence[Matrix]) -> InputError:
    """Return the input error of values that were rounded to single precision, in any dtype."""
    sample = np.concatenate([entries(matrix)[:: matrix.size // 509 + 1] for matrix in matrices])
    values = np.unique([sample.real, sample.imag])
    mantissas = np.abs(np.frexp(values)[0]) * 2**24
    if (mantissas % 1).any() or all(map(_is_round, values.tolist(), map(int, mantissas))):
        return EXACT
    return InputError(2.5 * _SINGLE_PRECISION, "has been rounded to single precision")


def _is_round(value: float, mantissa: int) -> bool:
    """Whether a number that fits in single precision looks chosen, as 3, 5e9 and 1 − 2⁻²⁰ do."""
    without_tens = mantissa // math.gcd(mantissa, 10**24)
    bit_changes = (mantissa ^ (mantissa >> 1)).bit_count()
    return without_tens < 2**18 or bit_changes <= 4 or float(f"{value:.8g}") == value


def weigh_kraus(
    kraus: Sequence[Matrix], choi_error: float | None, tolerance: Tolerance
) -> Generators:
    """Weigh each Kraus operator by how well it is known.

    An error e in a channel's Kraus operators is the same for all. An error e in its Choi matrix
    is e/s in an operator of size s. With a given tolerance, that is the error. Without, it is only
    rounding, which leaves room to magnify weak operators and small departures from the identity.

    `choi_error` is the visible error of the Choi matrix that they came from, if they did.
    """
    sizes = np.array([rms_norm(matrix) for matrix in kraus])
    if tolerance.is_given:
        return Generators(
            kraus, np.ones(len(kraus)) if choi_error is None else np.minimum(1, sizes)
        )
    tolerance.margins.expected = tolerance.threshold  # the weights bring the errors up to near it
    weights = np.full(len(kraus), MAGNIFICATION)
    if choi_error is not None:
        room = np.clip(DEFAULT_THRESHOLD / 10 / (choi_error or EPSILON), 1, CHOI_MAGNIFICATION)
        weights = np.minimum(weights, room * sizes)
    # The root of an eigensolver's rounding is large enough to pass for a Kraus operator.
    residue = (sizes**2 < RESIDUE) & (weights * sizes > tolerance.threshold)
    if tolerance.drops_residue:
        weights[residue] = 0
    tolerance.margins.residue = float(sizes[residue].max(initial=tolerance.margins.residue))
    weights /= np.maximum(1, weights * [rms_norm(traceless(k)) for k in kraus])
    return Generators(kraus, weights)
