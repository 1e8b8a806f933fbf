"""Qudits and oscillators as qubits, which is all that Aer has."""

import math
from collections.abc import Sequence
from itertools import accumulate

import numpy as np

from qiskit_dfs.codes.code import ROTATIONS, Code, require_code
from qiskit_dfs.noise.adapters.dispatch import NoiseLike, read_channel
from qiskit_dfs.noise.channel import Channel
from qiskit_dfs.noise.channel_layers import KrausLayer, Layer
from qiskit_dfs.noise.subsystems import Sites, sites_of
from qiskit_dfs.utils.resources import require_dense


class Embedding:
    """Each site on qubits of its own, with its levels as their lowest states, in binary.

    Noise leaves the spare states alone. Sites that are qubits stay as they are.
    """

    def __init__(self, sites: Sites) -> None:
        self.sites = sites
        self._starts = [0, *accumulate(map(_width, sites))]
        self.num_qubits = self._starts[-1]

    def qubits(self, sites: Sequence[int]) -> tuple[int, ...]:
        """Return the qubits that hold these sites."""
        return tuple(q for site in sites for q in range(*self._starts[site : site + 2]))

    def code(self, code: Code) -> Code:
        """Return the same code on the qubits."""
        if code.dim == 2**self.num_qubits:
            return code
        isometry = np.zeros((2**self.num_qubits, code.isometry.shape[1]), dtype=complex)
        isometry[used_states(self.sites)] = code.isometry
        return Code(isometry, code.gauge_dim, **{name: getattr(code, name) for name in ROTATIONS})

    def channel(self, channel: Channel) -> Channel:
        """Return the same channel on the qubits."""
        if set(self.sites) == {2}:
            return channel
        errors = [[self._layer(layer) for layer in error] for error in channel.errors]
        return Channel((2,) * self.num_qubits, errors)

    def _layer(self, layer: Layer) -> KrausLayer:
        qubits = self.qubits(layer.qubits)
        used, dim = used_states([self.sites[site] for site in layer.qubits]), 2 ** len(qubits)
        require_dense(dim, layer.rank)
        kraus = np.zeros((layer.rank, dim, dim), dtype=complex)
        kraus[0] = np.eye(dim)
        kraus[:, used[:, None], used] = layer.stack
        return KrausLayer(list(kraus), qubits)


def read_system(code: Code, noise: NoiseLike) -> tuple[Code, Channel, Embedding]:
    """Return the code and the noise, if any, on qubits, and how they were put there."""
    dim = require_code(code).dim
    channel = Channel(sites_of(dim), []) if noise is None else read_channel(noise, dim)
    embedding = Embedding(channel.sites)
    return embedding.code(code), embedding.channel(channel), embedding


def used_states(sites: Sequence[int]) -> np.ndarray:
    """Return the basis state of the qubits that stands for each basis state of the sites."""
    shape = [2 ** _width(levels) for levels in reversed(sites)]
    states = np.arange(math.prod(shape)).reshape(shape)
    return states[tuple(slice(levels) for levels in reversed(sites))].ravel()


def _width(levels: int) -> int:
    return max(1, (levels - 1).bit_length())
