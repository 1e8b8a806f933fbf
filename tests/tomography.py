"""Process tomography with shot noise, and idle qubits to try it on."""

from functools import reduce

import numpy as np
from qiskit.quantum_info import PTM, Choi, Statevector, SuperOp
from scipy.optimize import brentq

from qiskit_dfs import correlated_noise

_KETS = np.array([Statevector.from_label(label).data for label in "01+-rl"])
_PROJECTORS = _KETS[:, :, None] * _KETS[:, None].conj()
# From one qubit's part of a Choi matrix, to the chances of (4 inputs, 3 bases, 2 outcomes).
_BORN = np.einsum("pij,eba->peiajb", _PROJECTORS[[0, 1, 2, 4]], _PROJECTORS).reshape(24, 16)


def idle_qubits(count, correlation=0.0, dephasing=0.025, decay=0.02):
    """Dephasing with this correlation between the qubits, and independent decay."""
    turns = correlated_noise(count, correlation, rate=dephasing).channel(1.0)
    return SuperOp(turns).compose(correlated_noise(count, 0, operator="-", rate=decay).channel(1.0))


def depolarized_qubits(*strengths):
    """Independent depolarising noise, with this strength on each qubit."""
    return reduce(SuperOp.expand, (SuperOp(PTM(np.diag([1, *3 * [1 - p]]))) for p in strengths))


def linear_inversion(channel, shots, rng):
    """The Choi matrix from `shots` runs of each of the 12^n settings. It need not be positive."""
    count = channel.num_qubits
    by_qubit = np.arange(4 * count).reshape(4, count).T.ravel()
    choi = Choi(channel).data.reshape((2,) * 4 * count).transpose(by_qubit)
    chances = _on_each_qubit(_BORN, choi, count).real.clip(0).reshape((12, 2) * count)
    by_setting = np.arange(2 * count).reshape(count, 2).T.ravel()
    table = chances.transpose(by_setting).reshape(12**count, -1)
    counts = rng.multinomial(shots, table / table.sum(axis=1, keepdims=True))
    counts = counts.reshape((12,) * count + (2,) * count).transpose(np.argsort(by_setting))
    estimate = _on_each_qubit(np.linalg.pinv(_BORN), counts / shots, count)
    estimate = estimate.reshape((2,) * 4 * count).transpose(np.argsort(by_qubit))
    return Choi(estimate.reshape(4**count, -1))


def positive_fit(channel, shots, rng):
    """The default of qiskit-experiments: the nearest positive matrix of the same trace."""
    values, vectors = np.linalg.eigh(linear_inversion(channel, shots, rng).data)
    shift = brentq(lambda s: (values - s).clip(0).sum() - values.sum(), -1, values.max())
    return Choi((vectors * (values - shift).clip(0)) @ vectors.conj().T)


def _on_each_qubit(matrix, tensor, count):
    for _ in range(count):
        tensor = (matrix @ tensor.reshape(matrix.shape[1], -1)).T
    return tensor
