"""Layers applied to density matrices, without multiplying out their Kraus operators.

Each map E is held as its change E(X) − X, in which a weak error is not lost beside the identity.
A *layer* is a channel on a few `qubits`. `sites` has the dimension of each qubit or qudit of the
whole space, lowest first.
"""

import math
from collections.abc import Sequence
from functools import cache, partial

import numpy as np

from qiskit_dfs.algebra.dynamics.dynamics import Process
from qiskit_dfs.algebra.linalg import rms_norm
from qiskit_dfs.algebra.tolerance import EPSILON
from qiskit_dfs.noise.channel_layers import KrausLayer, Layer
from qiskit_dfs.noise.subsystems import Sites, embed
from qiskit_dfs.utils.resources import require_dense


class LayerChange:
    """The map X ↦ Σ K X K† − X of one layer, or its adjoint, on the whole space `sites`."""

    def __init__(self, layer: Layer, sites: Sites, adjoint: bool = False) -> None:
        # A stack of matrices is viewed as a tensor. Axis 0 counts the matrices. Then comes a row
        # axis for each site, highest site first, and then a column axis for each.
        num_sites = len(sites)
        highest_first = sites[::-1]
        self._tensor_shape = (-1, *highest_first, *highest_first)

        row_axes = [num_sites - qubit for qubit in reversed(layer.qubits)]
        column_axes = [axis + num_sites for axis in row_axes]
        layer_axes = row_axes + column_axes
        other_axes = [axis for axis in range(len(self._tensor_shape)) if axis not in layer_axes]
        self._layer_axes_first = layer_axes + other_axes
        self._original_order = np.argsort(self._layer_axes_first).tolist()

        self._layer_dim = math.prod(sites[qubit] for qubit in layer.qubits)
        self._local_change = layer.change_map(adjoint)

    def __call__(self, matrices: np.ndarray) -> np.ndarray:
        """Apply the map to a d × d matrix, or a stack of them."""
        tensor = matrices.reshape(self._tensor_shape).transpose(self._layer_axes_first)
        # Each column that the local map sees is a flattened matrix on the layer's qubits.
        change = self._local_change(tensor.reshape(self._layer_dim**2, -1))
        change_tensor = change.reshape(tensor.shape).transpose(self._original_order)
        return change_tensor.reshape(matrices.shape)


def total_change(changes: Sequence[LayerChange], matrices: np.ndarray) -> np.ndarray:
    """Return E(X) − X for the layers E in sequence, on a matrix X or each of a stack."""
    total = np.zeros(matrices.shape, dtype=complex)
    for change in changes:
        total += change(matrices + total)
    return total


def repeated_layer(layers: Sequence[Layer], repeats: int, width: int) -> KrausLayer:
    """Return the layers in sequence, `repeats` times over, as one layer on all of `width` qubits.

    Their superoperator is raised to that power by squaring. The Kraus operators are then the
    eigenvectors of the Choi matrix C[(i, a), (j, b)] = ⟨i| E(|a⟩⟨b|) |j⟩.
    """
    dim = 2**width
    inputs = np.eye(dim**2).reshape(-1, dim, dim)  # all the matrices |a⟩⟨b|
    changes = [LayerChange(layer, sites=(2,) * width) for layer in layers]
    outputs = inputs + total_change(changes, inputs)
    power = np.linalg.matrix_power(outputs.reshape(dim**2, dim**2), repeats)  # at [(a, b), (i, j)]
    choi = np.einsum("abij->iajb", power.reshape((dim,) * 4)).reshape(dim**2, dim**2)
    weights, vectors = np.linalg.eigh(choi)
    is_kept = weights > EPSILON * weights[-1]
    flattened_kraus = (vectors[:, is_kept] * np.sqrt(weights[is_kept])).T
    return KrausLayer(list(flattened_kraus.reshape(-1, dim, dim)), tuple(range(width)))


def layered_process(errors: Sequence[Sequence[Layer]], sites: Sites) -> Process:
    """Return the equal mixture of the errors, each a sequence of layers, as a map on states.

    Nothing is built until the process is first used.
    """

    @cache
    def changes_by_error(adjoint: bool) -> list[list[LayerChange]]:
        """Return, for each error, the maps of its layers, or their adjoints in reverse order."""
        require_dense(math.prod(sites), count=8)  # checks the memory limit
        ordered_errors = [error[::-1] for error in errors] if adjoint else errors
        return [[LayerChange(layer, sites, adjoint) for layer in error] for error in ordered_errors]

    def mean_change(matrix: np.ndarray, adjoint: bool) -> np.ndarray:
        """Return E(X) − X, or E†(X) − X, for the `matrix` X, averaged over the errors E."""
        total = np.zeros(matrix.shape, dtype=complex)
        for changes in changes_by_error(adjoint):
            total += total_change(changes, matrix)
        return total / len(errors)

    @cache
    def likeliest_kraus() -> np.ndarray:
        return _mean_likeliest_kraus(errors, sites)

    return Process(
        change=partial(mean_change, adjoint=False),
        adjoint_change=partial(mean_change, adjoint=True),
        likeliest=likeliest_kraus,
    )


def _mean_likeliest_kraus(errors: Sequence[Sequence[Layer]], sites: Sites) -> np.ndarray:
    """Return the product of the largest Kraus operator of each layer, averaged over the errors.

    Each error is a sequence of layers. The largest operator is the one of largest Frobenius norm.
    """
    dim = math.prod(sites)
    require_dense(dim, count=8)  # checks the memory limit
    mean = np.zeros((dim, dim), dtype=complex)
    for error in errors:
        product = np.eye(dim, dtype=complex)
        for layer in error:
            largest = max(layer.kraus, key=rms_norm)
            product = embed(largest, layer.qubits, sites) @ product  # as I on the other sites
        # A Kraus operator's global phase is arbitrary. Remove it, or the products could cancel.
        global_phase = np.angle(product.trace())
        mean += product * np.exp(-1j * global_phase) / len(errors)
    return mean
