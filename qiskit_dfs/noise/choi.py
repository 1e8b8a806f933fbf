"""Kraus operators from a Choi matrix, without losing the weak ones."""

import math

import numpy as np

from qiskit_dfs.algebra.linalg import dagger, eigh, gaussian
from qiskit_dfs.exceptions import DFSError
from qiskit_dfs.noise.channel import Channel
from qiskit_dfs.noise.error_set import ErrorSet
from qiskit_dfs.noise.layers import KrausLayer, sites_of
from qiskit_dfs.noise.precision import (
    NEAR_CHANNEL,
    Flaw,
    rounding_flaw,
    trace_defect,
    trace_flaw,
    weigh_kraus,
)

_ROUNDING = 3e-15


def read_choi(choi: np.ndarray, tol: float | None) -> Channel | ErrorSet:
    """Read a Choi matrix in Qiskit's convention, Σ |i⟩⟨j| ⊗ E(|i⟩⟨j|)."""
    basis = _range_if_small(choi)
    core = choi if basis is None else dagger(basis) @ choi @ basis
    return _read(core, basis, rounding_flaw([choi]), tol)


def read_kraus_pairs(
    left: list[np.ndarray], right: list[np.ndarray], tol: float | None
) -> Channel | ErrorSet:
    """Read the map ρ ↦ Σ A ρ B†, without building its Choi matrix."""
    vectors = np.array([matrix.T.ravel() for matrix in [*left, *right]]).T
    basis, factors = np.linalg.qr(vectors)
    return _read(factors[:, : len(left)] @ dagger(factors[:, len(left) :]), basis, Flaw(), tol)


def _range_if_small(choi: np.ndarray) -> np.ndarray | None:
    """Return a basis that holds the whole matrix, if the Kraus rank is low."""
    rng, width = np.random.default_rng(0), 16
    while 16 * width <= len(choi):
        basis = np.linalg.qr(choi @ gaussian(rng, (len(choi), width)))[0]
        missed = basis @ (dagger(basis) @ choi @ basis) @ dagger(basis)
        missed -= choi
        if np.linalg.norm(missed) < 30 * _ROUNDING * abs(choi.trace()):
            return basis
        width *= 4
    return None


def _read(
    core: np.ndarray, basis: np.ndarray | None, rounding: Flaw, tol: float | None
) -> Channel | ErrorSet:
    dim = math.isqrt(len(core if basis is None else basis))
    values, vectors = eigh((core + dagger(core)) / 2)
    scale = np.abs(values).sum()
    if not scale:
        raise DFSError("The channel is zero. Pass one that preserves the trace.")
    skew = np.linalg.norm(core - dagger(core)) / (2 * dim)
    negativity = float(max(-values[0], skew) / max(values.sum(), scale / 2))
    if negativity > NEAR_CHANNEL:
        raise DFSError(
            "The map is not completely positive: its normalised Choi matrix is "
            f"{negativity:.2g} from positive semidefinite. Pass a physical channel."
        )
    kept = np.flatnonzero(values > _ROUNDING * scale)[::-1]
    columns = vectors[:, kept] * np.sqrt(values[kept])
    columns = columns if basis is None else basis @ columns
    kraus = list(np.ascontiguousarray(columns.T.reshape(-1, dim, dim).swapaxes(1, 2)))
    defect = trace_defect(kraus)
    flaw = max(Flaw(negativity, f"is not completely positive (off by {negativity:.1e})"), rounding)
    # Dropping the negative part of a measured matrix adds its weight to the trace.
    if defect > NEAR_CHANNEL - 2 * values[values < 0].sum() / dim:
        kraus = [matrix * np.sqrt(dim / scale) for matrix in kraus]
        return ErrorSet(kraus, flaw, weigh_kraus(kraus, flaw.size, tol).weights)
    flaw = max(flaw, trace_flaw(defect, size=defect / dim))  # the partial trace sums many errors
    sites = sites_of(dim)
    return Channel(sites, [[KrausLayer(kraus, tuple(range(len(sites))), flaw, flaw.size)]])
