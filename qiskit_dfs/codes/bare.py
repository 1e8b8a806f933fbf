"""Bare qubits: the baseline that a code has to beat."""

from itertools import combinations

import numpy as np

from qiskit_dfs.algebra.linalg import to_dense
from qiskit_dfs.noise.channel import Channel
from qiskit_dfs.noise.layers import Layer, PauliLayer, Sites, site_table


def bare_tables(sites: Sites, gauge_dim: int, logical_dim: int) -> list[np.ndarray]:
    """Return the (gauge, logical) table of computational states for each choice of bare qubits.

    The gauge states are the lowest ones of the other qubits. Where no whole qubits have this
    shape, the lowest states of the whole space stand in.
    """
    count = qubits_needed(logical_dim)
    if set(sites) != {2} or gauge_dim << count > 2 ** len(sites):
        return [np.arange(gauge_dim * logical_dim).reshape(gauge_dim, logical_dim)]
    choices = combinations(range(len(sites)), count)
    return [site_table(qubits, sites)[:logical_dim, :gauge_dim].T for qubits in choices]


def qubits_needed(logical_dim: int) -> int:
    """Return how many bare qubits hold this many levels."""
    return max(1, (logical_dim - 1).bit_length())


def quietest_qubits(channel: Channel) -> list[int]:
    """Return the qubits in order of the error that the layers, each on its own, cause on them."""
    errors = np.zeros(len(channel.sites))
    for layer in channel.layers:
        errors[list(layer.qubits)] += _qubit_errors(layer)
    return np.argsort(errors, kind="stable").tolist()


def _qubit_errors(layer: Layer) -> np.ndarray:
    """Return the infidelity of each of a layer's qubits while its others are in state 0."""
    if isinstance(layer, PauliLayer):
        return (layer.x | layer.z) @ layer.probabilities
    width = len(layer.qubits)
    errors = np.empty(width)
    for qubit in range(width):
        low, high = site_table([qubit], (2,) * width)
        columns = np.array([to_dense(matrix[:, [0, 2**qubit]]) for matrix in layer.kraus])
        errors[qubit] = 1 - np.linalg.norm(columns[:, low, 0] + columns[:, high, 1]) ** 2 / 4
    return errors
