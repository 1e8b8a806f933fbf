"""Qiskit's channel classes, which unlike plain operators claim to preserve the trace."""

from typing import Any

import numpy as np
from qiskit.quantum_info import Choi, Kraus

from qiskit_dfs.algebra.linalg import dagger, rms_norm
from qiskit_dfs.exceptions import DFSError, warn
from qiskit_dfs.noise.channel import Channel
from qiskit_dfs.noise.choi import read_choi, read_kraus_pairs
from qiskit_dfs.noise.error_set import ErrorSet
from qiskit_dfs.noise.operator_list import read_operator_list
from qiskit_dfs.noise.operators import read_operators, require_finite
from qiskit_dfs.noise.precision import NEAR_CHANNEL, trace_defect
from qiskit_dfs.noise.refusals import MATRIX_CHANNELS
from qiskit_dfs.noise.sites import common_sites

_LEAST_RESCALING = 1e-6
"""A smaller departure of the trace is rounding, and no other normalisation."""

_TRACELESS = 1e-10
"""What rounding leaves of the trace of a generator's output, relative to its entries."""


def read_qiskit_channel(noise: Any, tol: float | None) -> Channel | ErrorSet:
    """Read a channel in any representation, on the subsystems that it names."""
    dim, output_dim = noise.dim
    if dim != output_dim:
        raise DFSError(
            f"The channel is not square: it maps dimension {dim} to {output_dim}. Noise must map "
            "a space to itself."
        )
    if isinstance(noise, MATRIX_CHANNELS):
        require_finite(noise.data)
        read = _read_matrix(Choi(noise).data, dim, tol)
    else:
        read = _read_kraus((noise if isinstance(noise, Kraus) else Kraus(noise)).data, tol)
    if isinstance(read, Channel):
        return read.on_sites(common_sites([noise.input_dims()], dim))
    warn(
        f"The {type(noise).__name__} is far from trace-preserving, so its operators are read as "
        "error generators, which show no code that decay protects. Add the missing Kraus "
        "operators; for jump operators, pass a Lindbladian; for generators, a plain list."
    )
    return read


def _read_matrix(choi: np.ndarray, dim: int, tol: float | None) -> Channel | ErrorSet:
    effect = np.einsum("iaja->ij", choi.reshape((dim,) * 4))
    if rms_norm(effect) < _TRACELESS * rms_norm(choi):
        raise DFSError(
            "The map sends every state to trace 0, as a Liouvillian does, so it is no channel. "
            "Pass Lindbladian(jump_operators, hamiltonian), or the map's exponential over a time."
        )
    scale = _uniform_scale(effect, tol)
    return read_choi(choi if scale == 1 else choi / scale, tol)


def _read_kraus(data: Any, tol: float | None) -> Channel | ErrorSet:
    if isinstance(data, tuple):
        left, right = map(read_operators, data)
        scale = _uniform_scale(dagger(np.vstack(right)) @ np.vstack(left), tol)
        return read_kraus_pairs([matrix / scale for matrix in left], right, tol)
    kraus = read_operators(data)
    if trace_defect(kraus) > _LEAST_RESCALING:  # far cheaper than the sum itself
        stacked = np.vstack(kraus)
        scale = _uniform_scale(dagger(stacked) @ stacked, tol)
        kraus = [matrix / np.sqrt(scale) for matrix in kraus]
    return read_operator_list(kraus, tol)


def _uniform_scale(effect: np.ndarray, tol: float | None) -> float:
    """Return c, with a warning, if Σ K†K is clearly c times the identity; otherwise 1."""
    scale = float(effect.diagonal().real.mean())
    if not 0 < scale < np.inf or abs(scale - 1) <= max(tol or 0, _LEAST_RESCALING):
        return 1.0
    uneven = rms_norm(effect / scale - np.eye(len(effect)))
    if uneven > NEAR_CHANNEL * min(1, abs(scale - 1)):
        return 1.0
    warn(
        f"The channel is not trace-preserving: it multiplies every trace by {scale:.7g}, so it "
        "has been divided by that. In Qiskit, a Choi or Chi matrix of a channel of dimension d "
        "has trace d, and Σ K†K = I."
    )
    return scale
