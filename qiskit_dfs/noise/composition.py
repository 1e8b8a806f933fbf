"""Generators of the noise algebra of layers in sequence, without listing all Kraus operators.

A layer is a channel on a few qubits, and its *rank* is its number of Kraus operators. The rank of
a sequence is the product of those of its layers. Two methods need far fewer operators:

- Single faults. For each layer j = 1, …, L, pick an invertible G_j, the *pivot*, in the span of its
  Kraus operators. Let B = G_L … G_1, and let B_j be B with G_j replaced by a Kraus operator K_j of
  that layer. Then K_L … K_1 = B_L B⁻¹ … B⁻¹ B_1. So the single-fault products B_j generate the
  whole algebra, and their number is the sum of the ranks.
- Random combinations, where B is singular or badly conditioned, as after a reset or long decay.
  These are in `sampled_kraus`.

`sites` has the dimension of each qubit or qudit. `ALWAYS_DENSE_DIM` is the dimension up to which
dense matrices are cheaper than sparse ones. `COMPOSING` is the title of a progress bar.
"""

import math
from collections.abc import Sequence

import numpy as np
import scipy.sparse

from qiskit_dfs.algebra.linalg import Matrix
from qiskit_dfs.noise.channel_layers import Layer, PauliLayer, expand_layers
from qiskit_dfs.noise.operators import ALWAYS_DENSE_DIM
from qiskit_dfs.noise.pivots import spans_identity
from qiskit_dfs.noise.sampled_kraus import COMPOSING, sampled_kraus
from qiskit_dfs.noise.subsystems import Sites, embed
from qiskit_dfs.utils.resources import require_sparse, with_progress

_WORST_CONDITION = 1e4
"""The largest condition number of the pivots' product B. A higher limit lets B⁻¹ magnify rounding
into structure; a lower one sends more circuits to the dense and slower random combinations."""

_ALWAYS_EXPANDED_DIM = 8
_FEW_OPERATORS = 16
"""Layers are simply multiplied out up to that dimension, or if they give only this many small
operators. That is the most direct method, but with higher limits it is the slowest."""

_WIDEST_INSPECTED = 4
"""The widest layer that is searched for the identity. A higher limit finds a few more independent
groups of qubits, at a cost that grows as the layer's dense matrices do."""


def spanning_kraus(layers: Sequence[Layer], sites: Sites) -> list[Matrix]:
    """Return combinations of the sequence's Kraus operators that generate its whole algebra."""
    if len(layers) == 1:
        (layer,) = layers
        return [embed(matrix, layer.qubits, sites) for matrix in layer.kraus]
    if _is_cheap_to_expand(layers, math.prod(sites)):
        return list(expand_layers(layers, sites))
    pivots = usable_pivots(layers)
    if pivots is None:
        return sampled_kraus(layers, sites)
    return _single_fault_products(layers, pivots, sites)


def usable_pivots(layers: Sequence[Layer]) -> list[Matrix] | None:
    """Return the pivot of each layer, or None if their product is badly conditioned."""
    pivots = [layer.pivot() for layer in with_progress(layers, COMPOSING, "layer")]
    if math.prod(pivot.condition_number for pivot in pivots) > _WORST_CONDITION:
        return None
    return [pivot.matrix for pivot in pivots]


def _is_cheap_to_expand(layers: Sequence[Layer], dim: int) -> bool:
    """Return whether all Kraus operators of the sequence, of dimension `dim`, are few and small."""
    if dim <= _ALWAYS_EXPANDED_DIM:
        return True
    if dim > ALWAYS_DENSE_DIM:
        return False
    num_operators = math.prod(layer.rank for layer in layers)
    return num_operators <= _FEW_OPERATORS


def _single_fault_products(
    layers: Sequence[Layer], pivots: Sequence[Matrix], sites: Sites
) -> list[Matrix]:
    """Return G_L … G_(j+1) K G_(j−1) … G_1, for each layer j and each Kraus operator K of it.

    G_j is ``pivots[j]``, on the qubits of layer j. The results are sparse, on the whole space. All
    the layers of one Kraus operator give the same product B, so only the first of those counts.
    """
    dim = math.prod(sites)
    gate_positions = [index for index, layer in enumerate(layers) if layer.rank == 1]
    repeated_positions = set(gate_positions[1:])
    num_results = sum(layer.rank for layer in layers) - len(repeated_positions)

    def on_whole_space(matrix: Matrix, layer: Layer) -> Matrix:
        """Extend an operator on the layer's qubits by the identity, as a sparse matrix."""
        return scipy.sparse.csr_array(embed(matrix, layer.qubits, sites))

    def multiply(left: Matrix, right: Matrix) -> Matrix:
        """Return ``left @ right``, after a rough check that all the results will fit in memory."""
        left_per_row = math.ceil(left.nnz / dim)
        right_per_row = math.ceil(right.nnz / dim)
        entries_per_row = min(dim, left_per_row * right_per_row)
        require_sparse(dim, entries_per_row * num_results // 4)
        return left @ right

    wide_pivots = [
        on_whole_space(pivot, layer) for pivot, layer in zip(pivots, layers, strict=True)
    ]
    identity = scipy.sparse.eye_array(dim, format="csr")

    # Going backwards, find for each layer the product of the pivots that act after it.
    later_products = [identity]
    pivots_after_first = wide_pivots[1:]
    for pivot in with_progress(pivots_after_first[::-1], COMPOSING, "layer"):
        later_products.append(multiply(later_products[-1], pivot))
    later_products.reverse()

    # Going forwards, put each Kraus operator between the earlier and the later pivots.
    results = []
    earlier_product = identity
    for index, layer in enumerate(with_progress(layers, COMPOSING, "layer")):
        if index > 0:
            earlier_product = multiply(wide_pivots[index - 1], earlier_product)
        if index in repeated_positions:
            continue
        for matrix in layer.kraus:
            up_to_fault = multiply(on_whole_space(matrix, layer), earlier_product)
            results.append(multiply(later_products[index], up_to_fault))
    return results


def spanning_paulis(
    layers: Sequence[PauliLayer], num_qubits: int, negligible_probability: float
) -> np.ndarray:
    """Return Pauli strings that generate the algebra of Pauli layers in sequence.

    The pivot of a layer is its likeliest string. The generators are the product of all pivots, and
    each string that is likelier than `negligible_probability`, times its layer's pivot.

    Returns:
        Booleans of shape (2 * num_qubits, string), with the X bits above the Z bits.
    """
    # Up to a phase, multiplying two strings is the XOR of their bits.
    product_of_pivots = np.zeros((2 * num_qubits, 1), dtype=bool)
    faults = []
    for layer in layers:
        strings = np.vstack(layer.widened(num_qubits))  # X bits above Z bits, on all the qubits
        pivot = strings[:, [np.argmax(layer.probabilities)]]
        product_of_pivots ^= pivot
        occurs = layer.probabilities > negligible_probability
        faults.append(strings[:, occurs] ^ pivot)
    return np.hstack([product_of_pivots, *faults])


def may_do_nothing(layer: Layer) -> bool:
    """Return whether a layer has the identity in the span of its Kraus operators.

    A wide layer is not inspected, and gives False.
    """
    return len(layer.qubits) <= _WIDEST_INSPECTED and spans_identity(layer.stack)
