"""Sequences of layers as a map on density matrices, without their Kraus operators."""

import math
from collections.abc import Sequence
from functools import cache, reduce

import numpy as np

from qiskit_dfs.algebra.dynamics.dynamics import Process
from qiskit_dfs.algebra.linalg import rms_norm
from qiskit_dfs.noise.layers import Layer, LayerChange, Sites, embed
from qiskit_dfs.utils.resources import require_dense


def layered_process(errors: Sequence[Sequence[Layer]], sites: Sites) -> Process:
    """Return the channel in which one of the errors strikes, at random."""
    dim = math.prod(sites)

    @cache
    def changes() -> list[list[LayerChange]]:
        require_dense(dim, 8)
        return [[LayerChange(layer, sites) for layer in error] for error in errors]

    def change(state: np.ndarray) -> np.ndarray:
        return reduce(np.add, (total_change(error, state) for error in changes())) / len(errors)

    @cache
    def likeliest() -> np.ndarray:
        require_dense(dim, 8)
        mean = np.zeros((dim, dim), dtype=complex)
        for error in errors:
            product = np.eye(dim, dtype=complex)
            for layer in error:
                product = embed(max(layer.kraus, key=rms_norm), layer.qubits, sites) @ product
            mean += product * np.exp(-1j * np.angle(product.trace())) / len(errors)
        return mean

    return Process(change, likeliest)


def total_change(changes: Sequence[LayerChange], matrices: np.ndarray) -> np.ndarray:
    """Return what layers in sequence add to a matrix, or to each of a stack."""
    total = np.zeros(matrices.shape, dtype=complex)
    for change in changes:
        total += change(matrices + total)
    return total
