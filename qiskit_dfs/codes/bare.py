"""Bare qubits: the baseline that a code has to beat."""

import math
from itertools import combinations

import numpy as np

from qiskit_dfs.algebra.linalg import to_dense
from qiskit_dfs.noise.channel import Channel
from qiskit_dfs.noise.layers import Layer, PauliLayer, Sites, site_table
from qiskit_dfs.noise.products import products_in


def bare_tables(sites: Sites, gauge_dim: int, logical_dim: int) -> list[np.ndarray]:
    """Return the (gauge, logical) table of computational states for each choice of bare sites.

    The logical states are the lowest ones of the chosen sites, and the gauge states the lowest of
    the others. Where no whole sites have this shape, the lowest states of the whole space stand in.
    """
    tables = (site_table(chosen, sites) for chosen in sufficient_sites(sites, logical_dim))
    fitting = [t[:logical_dim, :gauge_dim].T for t in tables if t.shape[1] >= gauge_dim]
    return fitting or [np.arange(gauge_dim * logical_dim).reshape(gauge_dim, logical_dim)]


def sufficient_sites(sites: Sites, logical_dim: int) -> list[tuple[int, ...]]:
    """Return each choice of sites that holds this many levels with no site to spare."""

    def just_suffices(chosen: tuple[int, ...]) -> bool:
        sizes = sorted(sites[site] for site in chosen)
        return math.prod(sizes) >= logical_dim and (
            len(sizes) == 1 or math.prod(sizes[1:]) < logical_dim
        )

    counts = range(1, qubits_needed(logical_dim) + 1)
    choices = (chosen for count in counts for chosen in combinations(range(len(sites)), count))
    return list(filter(just_suffices, choices))


def qubits_needed(logical_dim: int) -> int:
    """Return how many bare qubits hold this many levels."""
    return max(1, (logical_dim - 1).bit_length())


def quietest_qubits(channel: Channel) -> list[int]:
    """Return the qubits in order of the error that the layers, each on its own, cause on them."""
    errors = np.zeros(len(channel.sites))
    for layer in channel.layers:
        errors[list(layer.qubits)] += _qubit_errors(layer, channel.sites)
    return np.argsort(errors, kind="stable").tolist()


def _qubit_errors(layer: Layer, sites: Sites) -> np.ndarray:
    """Return the infidelity of each site's lowest two levels while the others are in state 0."""
    if isinstance(layer, PauliLayer):
        return (layer.x | layer.z) @ layer.probabilities
    if products := products_in(layer):
        kept = np.abs(np.trace(products.factors, axis1=2, axis2=3)) ** 2 / 4
        return 1 - products.probabilities @ kept
    own_sites = tuple(sites[qubit] for qubit in layer.qubits)
    errors = np.empty(len(own_sites))
    for qubit in range(len(own_sites)):
        low, high = site_table([qubit], own_sites)[:2]
        columns = np.array([to_dense(matrix[:, [low[0], high[0]]]) for matrix in layer.kraus])
        errors[qubit] = 1 - np.linalg.norm(columns[:, low, 0] + columns[:, high, 1]) ** 2 / 4
    return errors
