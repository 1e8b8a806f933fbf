"""The noise that some qubits see while the others are maximally mixed."""

from collections.abc import Sequence

import numpy as np

from qiskit_dfs.algebra.tolerance import EPSILON
from qiskit_dfs.noise.channel import Channel
from qiskit_dfs.noise.layers import KrausLayer, Layer, site_table


def marginal(channel: Channel, qubits: Sequence[int]) -> Channel:
    """Trace the other qubits out of each layer; what layers pass on through them is lost."""
    position = {qubit: index for index, qubit in enumerate(qubits)}
    layers: list[Layer] = []
    for layer in channel.layers:
        kept = [index for index, qubit in enumerate(layer.qubits) if qubit in position]
        if kept:
            table = site_table(kept, tuple(channel.sites[qubit] for qubit in layer.qubits)).T
            dim = table.shape[1]
            flat = layer.stack[:, table[:, None, :, None], table[None, :, None, :]].reshape(
                -1, dim**2
            )
            weights, vectors = np.linalg.eigh(flat.T @ flat.conj() / len(table))
            kraus = (
                (vectors * np.sqrt(np.maximum(weights, 0)))
                .T[weights > EPSILON]
                .reshape(-1, dim, dim)
            )
            layers.append(KrausLayer(list(kraus), tuple(position[layer.qubits[i]] for i in kept)))
    return Channel(tuple(channel.sites[qubit] for qubit in qubits), [layers])
