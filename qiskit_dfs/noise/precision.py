"""What is known of the errors in the input, and the weights that follow from it."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qiskit_dfs.algebra.generators import DEFAULT_TOL, Generators
from qiskit_dfs.algebra.linalg import (
    Matrix,
    entries,
    gaussian,
    multiply,
    rms_norm,
    traceless,
)
from qiskit_dfs.exceptions import warn

NEAR_CHANNEL = 0.1
"""Input this close to trace-preserving and positive is read as a channel with errors."""

MAGNIFICATION = 30.0
"""How far exact input may be scaled up before errors of 1e-12 approach the default tolerance."""

_CHOI_MAGNIFICATION = 1e4
_SINGLE_PRECISION = 1e-7


class Flaw(NamedTuple):
    """A visible inexactness: its size, on the scale of `tol`, and what it is."""

    size: float = 0.0
    cause: str = ""

    def report(self, tol: float | None) -> None:
        """Warn if the flaw is larger than the tolerance allows for."""
        if self.size > (2 * tol if tol else DEFAULT_TOL):
            unit = 10.0 ** math.floor(math.log10(1.5 * self.size))
            advice = min(math.ceil(1.5 * self.size / unit) * unit, 0.3)
            warn(
                f"The noise {self.cause}. Errors of that size count as structure and can hide "
                "every code. If the data is measured or rounded, accept that real noise as weak "
                f"is overlooked too, and try tol={advice:.0e}."
            )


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


def trace_flaw(defect: float, size: float | None = None) -> Flaw:
    """Describe a failure to preserve the trace."""
    return Flaw(defect if size is None else size, f"is not trace-preserving (off by {defect:.1e})")


def rounding_flaw(matrices: Sequence[Matrix]) -> Flaw:
    """Notice values that were once in single precision, whatever their type is now."""
    sample = np.concatenate([entries(matrix)[:: matrix.size // 509 + 1] for matrix in matrices])
    values = np.concatenate([sample.real, sample.imag])
    mantissas = np.abs(np.frexp(values)[0]) * 2**24
    if (mantissas % 1).any() or all(map(_is_round, values.tolist(), map(int, mantissas))):
        return Flaw()
    return Flaw(3 * _SINGLE_PRECISION, "has been rounded to single precision")


def _is_round(value: float, mantissa: int) -> bool:
    """Whether a number that fits in single precision looks chosen, as 3, 5e9 and 1 − 2⁻²⁰ do."""
    without_tens = mantissa // math.gcd(mantissa, 10**24)
    bit_changes = (mantissa ^ (mantissa >> 1)).bit_count()
    return without_tens < 2**18 or bit_changes <= 4 or float(f"{value:.8g}") == value


def weigh_kraus(kraus: Sequence[Matrix], choi_error: float | None, tol: float | None) -> Generators:
    """Weigh each Kraus operator by how well it is known.

    An error e in a channel's Kraus operators is the same for all. An error e in its Choi matrix
    is e/s in an operator of size s. With `tol`, that error is the tolerance. Without, it is only
    rounding, which leaves room to magnify weak operators and small departures from the identity.

    Args:
        kraus: The operators.
        choi_error: The visible error of the Choi matrix that they came from, if they did.
        tol: The caller's tolerance, if any.
    """
    weights = np.full(len(kraus), 1.0 if tol else MAGNIFICATION)
    if choi_error is not None:
        room = (
            1.0
            if tol
            else np.clip(DEFAULT_TOL / 10 / (choi_error or 1e-16), 1, _CHOI_MAGNIFICATION)
        )
        weights = np.minimum(weights, room * np.array([rms_norm(k) for k in kraus]))
    if not tol:
        weights /= np.maximum(1, weights * [rms_norm(traceless(k)) for k in kraus])
    return Generators(kraus, weights)
