"""Kraus operators from a Choi matrix, without losing the weak ones."""

import math

import numpy as np

from qiskit_dfs.algebra.linalg import dagger, eigh, gaussian, rms_norm
from qiskit_dfs.algebra.tolerance import NEAR_CHANNEL, RESIDUE, VISIBLE, Tolerance
from qiskit_dfs.exceptions import DFSError
from qiskit_dfs.noise.channel import Channel
from qiskit_dfs.noise.error_set import ErrorSet
from qiskit_dfs.noise.layers import KrausLayer, sites_of
from qiskit_dfs.noise.measured import ChoiSpectrum, projection
from qiskit_dfs.noise.precision import (
    Flaw,
    rounding_flaw,
    trace_flaw,
    weigh_kraus,
)


def read_choi(choi: np.ndarray, tolerance: Tolerance) -> Channel | ErrorSet:
    """Read a Choi matrix in Qiskit's convention, Σ |i⟩⟨j| ⊗ E(|i⟩⟨j|)."""
    basis = _range_if_small(choi)
    core = choi if basis is None else dagger(basis) @ choi @ basis
    return _read(core, basis, rounding_flaw([choi]), tolerance)


def read_kraus_pairs(
    left: list[np.ndarray], right: list[np.ndarray], tolerance: Tolerance
) -> Channel | ErrorSet:
    """Read the map ρ ↦ Σ A ρ B†, without building its Choi matrix."""
    vectors = np.array([matrix.T.ravel() for matrix in [*left, *right]]).T
    basis, factors = np.linalg.qr(vectors)
    return _read(
        factors[:, : len(left)] @ dagger(factors[:, len(left) :]), basis, Flaw(), tolerance
    )


def _range_if_small(choi: np.ndarray) -> np.ndarray | None:
    """Return a basis that holds the whole matrix, if the Kraus rank is low."""
    rng, width = np.random.default_rng(0), 16
    while 16 * width <= len(choi):
        basis = np.linalg.qr(choi @ gaussian(rng, (len(choi), width)))[0]
        missed = basis @ (dagger(basis) @ choi @ basis) @ dagger(basis)
        missed -= choi
        if np.linalg.norm(missed) < 30 * RESIDUE * abs(choi.trace()):
            return basis
        width *= 4
    return None


def _read(
    core: np.ndarray, basis: np.ndarray | None, rounding: Flaw, tolerance: Tolerance
) -> Channel | ErrorSet:
    dim = math.isqrt(len(core if basis is None else basis))
    values, vectors = eigh((core + dagger(core)) / 2)
    scale = np.abs(values).sum()
    if not scale:
        raise DFSError("The channel is zero. Pass one that preserves the trace.")
    signs = np.sign(values) * (np.abs(values) > RESIDUE * scale)
    columns = vectors[:, signs != 0] * np.sqrt(np.abs(values[signs != 0]))
    columns, signs = columns if basis is None else basis @ columns, signs[signs != 0]
    operators = np.ascontiguousarray(columns.T.reshape(-1, dim, dim).swapaxes(1, 2))
    stacked = operators.reshape(-1, dim)
    defect = rms_norm(dagger(stacked) @ (np.repeat(signs, dim)[:, None] * stacked) - np.eye(dim))
    spectrum, trace = ChoiSpectrum(dim, values, defect), max(values.sum(), scale / 2)
    skew = np.linalg.norm(core - dagger(core)) / (2 * dim * trace)
    negativity = float(max(-values[0] / trace, skew))
    # Many small negative eigenvalues are also too much, once they rival the positive ones.
    negative_share = np.linalg.norm(values[values < 0]) / np.linalg.norm(values)
    is_shot_noise = spectrum.is_raw_estimate and max(skew, defect) <= NEAR_CHANNEL
    if (negativity > NEAR_CHANNEL or negative_share > 0.35) and not is_shot_noise:
        raise DFSError(
            "The map is not completely positive: its Choi matrix is far from positive "
            "semidefinite. Pass a physical channel, or if it was measured, take more shots."
        )
    kraus = list(operators[signs > 0][::-1])
    flaw = max(Flaw(negativity, f"is not completely positive (off by {negativity:.1e})"), rounding)
    if defect > NEAR_CHANNEL and not spectrum.is_positive_fit:
        kraus = [matrix * np.sqrt(dim / scale) for matrix in kraus]
        return ErrorSet(kraus, flaw, weigh_kraus(kraus, flaw.size, tolerance).weights)
    # The defect sums many errors. In a matrix that was fitted to be positive it is their only sign,
    # and is discounted less.
    discount = math.sqrt(dim) if spectrum.was_made_positive else dim
    flaw = max(flaw, trace_flaw(defect, defect / discount))
    flaw = flaw._replace(standard_error=spectrum.standard_error)
    nearest = projection(kraus, list(operators[signs < 0])) if flaw.size > VISIBLE else None
    sites = sites_of(dim)
    return Channel(sites, [[KrausLayer(kraus, tuple(range(len(sites))), flaw, flaw.size, nearest)]])
