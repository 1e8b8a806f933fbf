"""The policy on precision: what is structure, what is error, and what is too near to tell.

Sizes are relative, as root mean square singular values, unless a constant says otherwise.
"""

import math
from dataclasses import dataclass, field, replace

from qiskit_dfs.exceptions import DFSError, warn
from qiskit_dfs.utils.arguments import real_number

EPSILON = 1e-15
"""The rounding that a few floating-point operations leave."""

ROUNDING = 1e-14
"""A term this much smaller than the rest of its equation may be a rounded zero, like sin(2π)."""

RESIDUE = 3e-15
"""A probability, or an eigenvalue of a Choi matrix, that an eigensolver cannot tell from zero."""

NEGLIGIBLE = 1e-13
"""The rounding that a long computation leaves. Entries below it count as zero."""

CLEAN = 3e-11
"""The largest residual that rounding explains, once close eigenvalues have magnified it."""

AMPLITUDE_TOLERANCE = 1e-10
"""What the manual promises of each amplitude of an exact encoder or protected gate."""

DEFAULT_THRESHOLD = 1e-9
"""Midway, on a log scale, between structure (1e-6) and errors of exact input (1e-12)."""

MEASURED = 1e-7
"""Above this tolerance, the input is taken to carry errors that are not far below it."""

VISIBLE = 1e-6
"""Differences of this size are beyond doubt: structure in noise, and mistakes in an argument."""

MAGNIFICATION = 30.0
"""How far exact input may be scaled up before errors of 1e-12 approach the default threshold."""

CHOI_MAGNIFICATION = 1e4
"""The same for a Choi matrix, whose errors are known to be near `EPSILON`."""

NEAR_CHANNEL = 0.1
"""Input this close to trace-preserving and positive is read as a channel with errors."""

NEARLY_DARK = 3e-3
"""A leak small enough to mention, like that of a cat of four photons cut off at 20 levels."""

_CLOSE_TO_DEFAULT = 10.0
_CLOSE_TO_GIVEN = 1.25  # a tol is meant to be only a few times the errors of the data
_WEAK = 1e-5


@dataclass
class Margins:
    """How near one computation came to its tolerance.

    Attributes:
        below: The largest feature that was put down to error.
        above: The largest feature that counted as structure, but only just.
        weak: The smallest feature that counted, if it may have parts near the threshold.
        residue: The largest Kraus operator that counted although it may be residue.
        expected: A size of error that the form of the input accounts for.
        nearly_dark: The largest leak out of a subspace that is nearly invariant.
        warnings: What could not be certified, as sentences for the user.
    """

    below: float = 0.0
    above: float = 0.0
    weak: float = 0.0
    residue: float = 0.0
    expected: float = 0.0
    nearly_dark: float = 0.0
    warnings: list[str] = field(default_factory=list)

    def include(self, other: "Margins") -> None:
        """Add the record of another part of the same computation."""
        for name in ("below", "above", "residue", "expected", "nearly_dark"):
            setattr(self, name, max(getattr(self, name), getattr(other, name)))
        self.weak = min(self.weak or other.weak, other.weak or self.weak)
        self.warnings += other.warnings

    def issue_warning(self) -> bool:
        """Issue the first warning, which often explains the others; return if there is one."""
        if self.warnings:
            warn(self.warnings[0])
        return bool(self.warnings)


@dataclass(frozen=True, eq=False)
class Tolerance:
    """The threshold between error and structure for one call, with a record of what came near it.

    Attributes:
        threshold: Features up to this size are errors.
        is_given: Whether the caller chose the threshold. If not, the input is exact up to
            rounding, and weak operators may be magnified.
        drops_residue: Whether to leave out Kraus operators that may be rounding residue.
        margins: Filled in as the engines work.
    """

    threshold: float = DEFAULT_THRESHOLD
    is_given: bool = False
    drops_residue: bool = False
    margins: Margins = field(default_factory=Margins)

    @classmethod
    def of(cls, tol: float | None) -> "Tolerance":
        """Return the tolerance for a caller's `tol`."""
        if tol is None:
            return cls()
        if real_number(tol, "tol", ROUNDING) >= 1:
            raise DFSError(f"tol is a relative error, so it must be below 1, not {tol}.")
        return cls(float(tol), is_given=True)

    @property
    def is_measured(self) -> bool:
        """Whether the input carries errors that are far above rounding."""
        return self.is_given and self.threshold > MEASURED

    @property
    def input_error(self) -> float:
        """The error to expect in each operator."""
        return self.threshold if self.is_given else EPSILON

    @property
    def clean(self) -> float:
        """The largest feature that is error beyond doubt."""
        if self.is_given:
            return self.threshold / _CLOSE_TO_GIVEN
        return min(self.threshold, max(CLEAN, self.margins.expected))

    @property
    def beyond_doubt(self) -> float:
        """A difference so large that it need not be weighed against the threshold."""
        return max(_CLOSE_TO_DEFAULT * self.threshold, _WEAK)

    @property
    def is_clear(self) -> bool:
        """Whether nothing has come near the threshold so far."""
        margins = self.margins
        return margins.below <= self.clean and not (
            margins.above or margins.weak or margins.warnings
        )

    def accepts(self, defect: float, *, suspect_up_to: float = 0.0) -> bool:
        """Return whether a defect is only error, and record it if it is near the threshold.

        Args:
            defect: A residual or a leak.
            suspect_up_to: For exact input, a size up to which this kind of defect often has a
                cause other than noise.
        """
        margins, defect = self.margins, float(defect)
        if defect <= self.threshold:
            margins.below = max(margins.below, defect)
            return True
        if self.is_given:
            close = _CLOSE_TO_GIVEN * self.threshold
        else:
            close = max(_CLOSE_TO_DEFAULT * self.threshold, suspect_up_to)
            if defect < _WEAK:
                margins.weak = min(margins.weak or defect, defect)
        if defect <= close:
            margins.above = max(margins.above, defect)
        return False

    def at(self, threshold: float, *, drops_residue: bool = False) -> "Tolerance":
        """Return the same policy with another threshold, and no record yet."""
        return replace(self, threshold=threshold, drops_residue=drops_residue, margins=Margins())


def round_up(size: float) -> float:
    """Return the least number with one significant digit that is no smaller than `size`."""
    unit = 10.0 ** math.floor(math.log10(size))
    return math.ceil(size / unit) * unit
