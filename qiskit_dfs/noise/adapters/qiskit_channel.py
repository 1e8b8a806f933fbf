"""Qiskit's channel classes, which unlike plain operators claim to preserve the trace."""

from typing import Any

import numpy as np
from qiskit.quantum_info import Choi, Kraus

from qiskit_dfs.algebra.linalg import dagger, rms_norm
from qiskit_dfs.algebra.tolerance import CLEAN, NEAR_CHANNEL, VISIBLE, Tolerance
from qiskit_dfs.exceptions import DFSError, warn
from qiskit_dfs.noise.adapters.choi import read_choi, read_kraus_pairs
from qiskit_dfs.noise.adapters.deferred import DeferredKraus
from qiskit_dfs.noise.adapters.operator_list import read_operator_list
from qiskit_dfs.noise.adapters.operators import read_operators
from qiskit_dfs.noise.adapters.refusals import MATRIX_CHANNELS
from qiskit_dfs.noise.adapters.sites import common_sites
from qiskit_dfs.noise.channel import Channel
from qiskit_dfs.noise.error_set import ErrorSet
from qiskit_dfs.noise.layers import EvolutionLayer
from qiskit_dfs.noise.precision import trace_defect
from qiskit_dfs.utils.arguments import require_finite


def read_qiskit_channel(noise: Any, tolerance: Tolerance) -> Channel | ErrorSet:
    """Read a channel in any representation, on the subsystems that it names."""
    if isinstance(noise, DeferredKraus):
        return Channel(
            noise.sites, [[EvolutionLayer(noise.evolution, tuple(range(len(noise.sites))))]]
        )
    dim, output_dim = noise.dim
    if dim != output_dim:
        raise DFSError(
            f"The channel is not square: it maps dimension {dim} to {output_dim}. Noise must map "
            "a space to itself."
        )
    if isinstance(noise, MATRIX_CHANNELS):
        require_finite(noise.data)
        read = _read_matrix(Choi(noise).data, dim, tolerance)
    else:
        read = _read_kraus((noise if isinstance(noise, Kraus) else Kraus(noise)).data, tolerance)
    if isinstance(read, Channel):
        return read.on_sites(common_sites([noise.input_dims()], dim))
    warn(
        f"The {type(noise).__name__} is far from trace-preserving, so its operators are read as "
        "error generators, which show no code that decay protects. Add the missing Kraus "
        "operators; for jump operators, pass a Lindbladian; for generators, a plain list."
    )
    return read


def _read_matrix(choi: np.ndarray, dim: int, tolerance: Tolerance) -> Channel | ErrorSet:
    effect = np.einsum("iaja->ij", choi.reshape((dim,) * 4))
    if rms_norm(effect) < CLEAN * rms_norm(choi):
        raise DFSError(
            "The map sends every state to trace 0, as a Liouvillian does, so it is no channel. "
            "Pass Lindbladian(jump_operators, hamiltonian), or the map's exponential over a time."
        )
    scale = _uniform_scale(effect, tolerance)
    return read_choi(choi if scale == 1 else choi / scale, tolerance)


def _read_kraus(data: Any, tolerance: Tolerance) -> Channel | ErrorSet:
    if isinstance(data, tuple):
        left, right = map(read_operators, data)
        scale = _uniform_scale(dagger(np.vstack(right)) @ np.vstack(left), tolerance)
        return read_kraus_pairs([matrix / scale for matrix in left], right, tolerance)
    kraus = read_operators(data)
    if trace_defect(kraus) > VISIBLE:  # far cheaper than the sum itself
        stacked = np.vstack(kraus)
        scale = _uniform_scale(dagger(stacked) @ stacked, tolerance)
        kraus = [matrix / np.sqrt(scale) for matrix in kraus]
    return read_operator_list(kraus, tolerance, claims_channel=True)


def _uniform_scale(effect: np.ndarray, tolerance: Tolerance) -> float:
    """Return c, with a warning, if Σ K†K is clearly c times the identity; otherwise 1."""
    scale = float(effect.diagonal().real.mean())
    if not 0 < scale < np.inf or abs(scale - 1) <= max(tolerance.input_error, VISIBLE):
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
