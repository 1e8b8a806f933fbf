"""Errors in the input itself, such as rounding, and how far each operator can be trusted.

A `Tolerance` has a `threshold`, up to which a relative size is put down to error. It `is_given` if
the user chose it with `tol`; otherwise the input is taken to be exact up to rounding. *Residue* is
a tiny term that rounding may have left in place of a zero.

A `Doubt` is the text of a warning. Its `Suggestion` is a `tol` to try, with the condition under
which the user should take it. A doubt in ``tolerance.margins.warnings`` is reported whatever the
answer, and one in ``tolerance.margins.residues`` only if its suggestion changes the answer.

The size of an operator is its `rms_norm`, the root mean square singular value. `ROUNDING` is the
relative size of a rounded zero, and `DEFAULT_THRESHOLD` is the threshold if no `tol` is given.
``Suggestion.above(size, condition)`` suggests that size, rounded up, as the `tol`.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from qiskit_dfs.algebra.generators import Generators
from qiskit_dfs.algebra.linalg import Matrix, entries, multiply, probe_vectors, rms_norm, traceless
from qiskit_dfs.algebra.tolerance import (
    CHOI_MAGNIFICATION,
    DEFAULT_THRESHOLD,
    EPSILON,
    MAGNIFICATION,
    MEASURED,
    RESIDUE,
    ROUNDING,
    Doubt,
    Suggestion,
    Tolerance,
    round_up,
)

RATE_RESIDUE = 3e-13
"""A rate below this share of the largest may be a rounded zero. A higher limit would let a `tol`
drop the weaker of two real baths: on 100 atoms, rates 1e10 apart can give sizes 1e12 apart."""

OPERATOR_RESIDUE = 1e-12
"""The same for an error generator, whose size is an amplitude and grows more slowly with width."""

HAMILTONIAN_RESIDUE = 1e-9
"""The same for a Hamiltonian beside the largest rate. A lower limit would miss the rounding of
large phases, as in the exchange sin|xᵢ − xⱼ| between atoms that are many wavelengths apart."""

_FAR_BELOW_TOL = 100
"""A `tol` drops residue only if it is this many times larger, so that a small `tol` keeps it."""

_LARGEST_SUGGESTED_TOL = 0.3
"""A `tol` nearer to 1 would put all noise down to error."""

_HIDDEN_ERROR_FACTOR = 50
"""How much larger than its visible error a computed channel's true error may be. A larger factor
would have a warning suggest a `tol` that hides weak real noise."""

_SINGLE_PRECISION = float(np.finfo(np.float32).eps)
_SINGLE_PRECISION_BITS = 24

_SAMPLED_ENTRIES = 509
"""How many entries of a matrix show its precision. A prime keeps the stride off its patterns."""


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
        allowed = 2 * tolerance.threshold if tolerance.is_given else tolerance.threshold
        if self.size <= allowed:
            return
        text = (
            f"The noise {self.cause}. Errors of that size count as structure and can hide every "
            "code. A tol above them allows for that, but overlooks real noise that is as weak."
        )
        tols = [round_up(min(1.5 * self.size, _LARGEST_SUGGESTED_TOL))]
        # A numerical solver may keep the trace far better than it gets the entries right.
        if self.size < MEASURED:
            tols.append(round_up(_HIDDEN_ERROR_FACTOR * self.size))
        condition = "If the data is measured or rounded"
        suggestion = Suggestion(condition, tuple(tols), changes_answer=False)
        tolerance.margins.warnings.append(Doubt(text, (suggestion,)))


EXACT = InputError()


def counted_terms(
    sizes: np.ndarray,
    name: Callable[[int], str],
    tolerance: Tolerance,
    residue_limits: float | np.ndarray = RATE_RESIDUE,
) -> np.ndarray:
    """Return which terms of some noise are taken to be nonzero.

    A term that is tiny beside the largest may be a rounded zero or a very slow process. It is left
    out if the caller gave a `tol` that is far above it. Without a `tol` it counts, and the doubt
    is recorded.

    Args:
        sizes: The size of each term.
        name: Returns what a message calls the term at some position.
        tolerance: The caller's tolerance, which also records the doubt.
        residue_limits: The share of the largest size below which a term may be residue, for all
            terms or for each one.
    """
    is_nonzero = sizes > 0
    if not is_nonzero.any():
        return is_nonzero
    shares = sizes / sizes.max()
    may_be_residue = is_nonzero & (shares < residue_limits)

    if tolerance.is_given:
        is_dropped = may_be_residue & (shares < far_below_tol(tolerance))
        return is_nonzero & ~is_dropped
    if may_be_residue.any():
        largest = int(np.argmax(shares * may_be_residue))  # the largest of the doubtful terms
        _record_residue(name(largest), shares[largest], tolerance)
    return is_nonzero


def far_below_tol(tolerance: Tolerance) -> float:
    """Return the share of the largest term below which a given `tol` lets residue be dropped."""
    return max(ROUNDING, tolerance.threshold / _FAR_BELOW_TOL)


def _record_residue(name: str, share: float, tolerance: Tolerance) -> None:
    """Record that the term `name` counted, although it is only this `share` of the largest."""
    text = (
        f"{name} is {share:.0e} times the size of the largest term, which is the size of rounding "
        "residue. It counts all the same."
    )
    condition = "If it stands for zero"
    # A `tol` drops the term if it is `_FAR_BELOW_TOL` times its share. Suggest twice that.
    tol = max(DEFAULT_THRESHOLD, 2 * _FAR_BELOW_TOL * share)
    if share < ROUNDING:
        # A few roundings give a term of this size, and no physical term is so small. So it is
        # worth a warning whatever the answer.
        text += " To drop it, leave it out or pass any tol."
        suggestion = Suggestion.above(tol, condition, changes_answer=False)
        tolerance.margins.warnings.append(Doubt(text, (suggestion,)))
    else:
        tolerance.margins.residues.append(Doubt(text, (Suggestion.above(tol, condition),)))


def trace_defect(kraus: Sequence[Matrix]) -> float:
    """Return ‖Σ K†K − I‖_F / √d. For large matrices it is estimated from a few fixed vectors."""
    dim = kraus[0].shape[0]
    if max(rms_norm(matrix) for matrix in kraus) > 2:  # far from a channel, and may overflow
        return math.inf
    rng = np.random.default_rng(0)
    probes = np.eye(dim) if dim <= 32 else probe_vectors(rng, dim, most=8)
    images = sum(_apply_adjoint(matrix, multiply(matrix, probes)) for matrix in kraus)
    return rms_norm(images - probes)


def _apply_adjoint(matrix: Matrix, vectors: np.ndarray) -> np.ndarray:
    """Return A† v as (Aᵀ v*)*, which conjugates the vectors and so never copies the matrix."""
    return multiply(matrix.T, vectors.conj()).conj()


def trace_error(defect: float, size: float | None = None) -> InputError:
    """Return the input error of operators with ‖Σ K†K − I‖_F / √d equal to `defect`.

    `size` is the error on the scale of `tol`, if that is not the defect itself.
    """
    return InputError(
        size=defect if size is None else size,
        cause=f"is not trace-preserving (off by {defect:.1e})",
        standard_error=defect / 2,
    )


def rounding_error(matrices: Sequence[Matrix]) -> InputError:
    """Return the input error of values that were rounded to single precision, in any dtype."""
    samples = []
    for matrix in matrices:
        stride = matrix.size // _SAMPLED_ENTRIES + 1
        samples.append(entries(matrix)[::stride])
    sample = np.concatenate(samples)
    values = np.unique([sample.real, sample.imag])

    # A value fits in single precision if its mantissa is a whole number of 24 bits.
    fractions, _ = np.frexp(values)
    mantissas = np.abs(fractions) * 2**_SINGLE_PRECISION_BITS
    needs_double_precision = (mantissas % 1).any()
    if needs_double_precision:
        return EXACT
    pairs = zip(values.tolist(), mantissas.tolist(), strict=True)
    if all(_looks_chosen(value, int(mantissa)) for value, mantissa in pairs):
        return EXACT
    return InputError(2.5 * _SINGLE_PRECISION, "has been rounded to single precision")


def _looks_chosen(value: float, mantissa: int) -> bool:
    """Return whether a number that fits in single precision seems exact, and not rounded to fit.

    `mantissa` is its 24 significant bits, as an integer. Rounding leaves those looking random.
    """
    without_twos_and_fives = mantissa // math.gcd(mantissa, 10**_SINGLE_PRECISION_BITS)
    is_short_times_power_of_ten = without_twos_and_fives < 2**18  # such as 3 and 5e9
    num_bit_changes = (mantissa ^ (mantissa >> 1)).bit_count()
    has_few_runs_of_bits = num_bit_changes <= 4  # such as 1 − 2⁻²⁰
    has_few_digits = float(f"{value:.8g}") == value
    return is_short_times_power_of_ten or has_few_runs_of_bits or has_few_digits


def weigh_kraus(
    kraus: Sequence[Matrix], choi_error: float | None, tolerance: Tolerance
) -> Generators:
    """Weigh each Kraus operator by how well it is known.

    The aim is that every weighted operator has an error within the tolerance. If the operators were
    given directly, all have the same error e. If they came from a Choi matrix with the error e,
    then one of size s has the error e/s, so its weight is proportional to s.

    If the user gave a tolerance, e is taken to be that large, and no weight exceeds 1. Otherwise e
    is only rounding. Weights may then reach `MAGNIFICATION`, so that weak noise still shows.

    `choi_error` is the visible error of that Choi matrix, or None if there was no such matrix.
    """
    sizes = np.array([rms_norm(matrix) for matrix in kraus])
    if tolerance.is_given:
        weights = np.ones(len(kraus)) if choi_error is None else np.minimum(1, sizes)
        return Generators(kraus, weights)

    tolerance.margins.has_magnified_kraus = True
    weights = np.full(len(kraus), MAGNIFICATION)
    if choi_error is not None:
        harmless_error = DEFAULT_THRESHOLD / 10
        magnification = np.clip(harmless_error / (choi_error or EPSILON), 1, CHOI_MAGNIFICATION)
        weights = np.minimum(weights, magnification * sizes)

    # An eigensolver may give a Choi matrix eigenvalues up to `RESIDUE` in place of zeros. Their
    # square roots are large enough to pass for the sizes of Kraus operators.
    may_be_residue = sizes**2 < RESIDUE
    is_counted = weights * sizes > tolerance.threshold
    if (may_be_residue & is_counted).any():
        _record_kraus_residue(sizes[may_be_residue & is_counted].max(), tolerance)

    # Lower the weights so that the traceless part of no operator exceeds unit size.
    spreads = [rms_norm(traceless(matrix)) for matrix in kraus]
    weights /= np.maximum(1, weights * spreads)
    return Generators(kraus, weights)


def _record_kraus_residue(size: float, tolerance: Tolerance) -> None:
    """Record that a Kraus operator of this size counted, although it may be rounding residue."""
    text = (
        f"The answer hangs on a feature of relative size {size:.0e}: a Kraus operator as weak as "
        "those that rounding leaves when a Choi matrix is diagonalised. It was counted as noise."
    )
    # A tol above `MEASURED` would have the input treated as measured data.
    suggestion = Suggestion.above(min(3 * size, MEASURED), condition="If it comes from rounding")
    tolerance.margins.residues.append(Doubt(text, (suggestion,)))
