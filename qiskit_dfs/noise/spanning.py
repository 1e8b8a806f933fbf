"""A few Kraus operators of a sequence of layers that generate the algebra of all of them.

Pick an invertible G_j in the span of each layer's operators, and let B be their product. Any
product of operators, one from each layer, is B_L B⁻¹ … B⁻¹ B_1, where B_j is B with layer j's
factor alone exchanged. So these single-fault products suffice, and their number is a sum over the
layers where that of all Kraus operators is a product. Where B is singular or badly conditioned, as
after a reset or long decay, `sketch_kraus` takes over.
"""

import math
from collections.abc import Sequence
from itertools import accumulate

import numpy as np
import scipy.sparse

from qiskit_dfs.algebra.linalg import Matrix, gaussian, rms_norm
from qiskit_dfs.algebra.tolerance import NEGLIGIBLE, VISIBLE
from qiskit_dfs.noise.layers import Layer, PauliLayer, Sites, embed, expand_layers
from qiskit_dfs.noise.sketch import sketch_kraus
from qiskit_dfs.utils.resources import require_sparse, tracked

_WORST_CONDITION = 1e4
_WEAKEST_USED = 1e-3  # operators weaker than this would bring magnified errors into a pivot
_FEW = 16
_TASK = "Composing the noise"


def spanning_kraus(layers: Sequence[Layer], sites: Sites) -> list[Matrix]:
    """Return combinations of the sequence's Kraus operators that generate its whole algebra."""
    dim = math.prod(sites)
    if len(layers) == 1:
        return [embed(matrix, layers[0].qubits, sites) for matrix in layers[0].kraus]
    if dim <= 8 or (dim <= 64 and math.prod(layer.rank for layer in layers) <= _FEW):
        return list(expand_layers(layers, sites))
    pivots, conditions = zip(*map(_invertible_member, tracked(layers, _TASK, "layer")), strict=True)
    if math.prod(conditions) > _WORST_CONDITION:
        return sketch_kraus(layers, sites)

    def product(first: Matrix, second: Matrix) -> Matrix:
        fill = min(dim, math.ceil(first.nnz / dim) * math.ceil(second.nnz / dim))
        require_sparse(dim, fill * sum(layer.rank for layer in layers) // 4)
        return second @ first

    def wide(matrix: Matrix, layer: Layer) -> Matrix:
        return scipy.sparse.csr_array(embed(matrix, layer.qubits, sites))

    factors = list(map(wide, pivots, layers))
    identity = scipy.sparse.eye_array(dim, format="csr")
    before = accumulate(factors[:-1], product, initial=identity)
    backward = tracked(factors[:0:-1], _TASK, "layer")
    after = list(accumulate(backward, lambda a, b: product(b, a), initial=identity))[::-1]
    return [
        product(product(earlier, wide(matrix, layer)), later)
        for layer, earlier, later in zip(
            tracked(layers, _TASK, "layer"), before, after, strict=True
        )
        for matrix in layer.kraus
    ]


def _invertible_member(layer: Layer) -> tuple[Matrix, float]:
    """Return a member of the operators' span, the identity if possible, and its condition."""
    if isinstance(layer, PauliLayer):
        member = layer.kraus[int(np.argmax(layer.probabilities))]
        return member / rms_norm(member), 1.0
    stack = layer.stack
    flat, identity = stack.reshape(len(stack), -1), np.eye(stack.shape[1])
    nearest = np.linalg.lstsq(flat.T, identity.ravel(), rcond=_WEAKEST_USED)[0]
    if np.abs(nearest @ flat - identity.ravel()).max() < NEGLIGIBLE:
        return identity, 1.0
    generic = gaussian(np.random.default_rng(0), (4, len(stack)))
    members = np.tensordot(np.vstack([nearest, generic]), stack, 1)
    values = np.linalg.svd(members, compute_uv=False)
    conditions = (values[:, 0] + VISIBLE) / (values[:, -1] + NEGLIGIBLE**2)
    best = members[np.argmin(conditions)]
    return best / (rms_norm(best) or 1), float(conditions.min())


def spanning_paulis(layers: Sequence[PauliLayer], num_qubits: int, least: float) -> np.ndarray:
    """Return the same for Pauli layers: x above z, for strings more likely than `least`."""
    total = np.zeros((2 * num_qubits, 1), dtype=bool)
    faults = []
    for layer in layers:
        strings = np.vstack(layer.widened(num_qubits))
        pivot = strings[:, [np.argmax(layer.probabilities)]]
        total ^= pivot
        faults.append(strings[:, layer.probabilities > least] ^ pivot)
    return np.hstack([total, *faults])
