"""Channels that apply one of several products of one-qubit gates, on any number of qubits."""

from collections.abc import Sequence
from functools import cached_property, reduce
from typing import Any, cast

import numpy as np

from qiskit_dfs.algebra.tolerance import ROUNDING
from qiskit_dfs.noise.layers import KrausLayer, Layer
from qiskit_dfs.utils.resources import require_dense

_MOST_BRANCHES = 256


class ProductKraus(Sequence[np.ndarray]):
    """Kraus operators √p U_(n−1) ⊗ … ⊗ U_0, which become matrices only when one is asked for.

    Attributes:
        factors: The unitaries, as (branch, qubit, 2, 2).
        probabilities: The chance p of each branch.
    """

    def __init__(self, factors: np.ndarray, probabilities: np.ndarray) -> None:
        self.factors, self.probabilities = factors, probabilities

    def __len__(self) -> int:
        return len(self.factors)

    def __getitem__(self, index: Any) -> Any:
        return self._matrices[index]

    @cached_property
    def _matrices(self) -> list[np.ndarray]:
        require_dense(2 ** self.factors.shape[1], len(self) + 1)
        pairs = zip(np.sqrt(self.probabilities), self.factors, strict=True)
        return [reduce(np.kron, factors[::-1], np.full((1, 1), size)) for size, factors in pairs]


def products_in(layer: Layer) -> ProductKraus | None:
    """Return a layer's operators if they are products, without building any matrix."""
    is_product = isinstance(layer, KrausLayer) and isinstance(layer.kraus, ProductKraus)
    return cast(ProductKraus, layer.kraus) if is_product else None


def multiplied_out(layers: Sequence[Layer], num_qubits: int) -> ProductKraus | None:
    """Return the net effect of exact one-qubit gates and mixtures of them, if its rank is low."""
    factors = np.tile(np.eye(2, dtype=complex), (1, num_qubits, 1, 1))
    probabilities = np.ones(1)
    for layer in layers:
        if mixture := products_in(layer):
            if len(factors) * len(mixture) > _MOST_BRANCHES:
                return None
            qubits, factors = list(layer.qubits), np.stack([factors] * len(mixture))
            factors[:, :, qubits] = mixture.factors[:, None] @ factors[:, :, qubits]
            factors = factors.reshape(-1, num_qubits, 2, 2)
            probabilities = np.outer(mixture.probabilities, probabilities).ravel()
        elif len(layer.qubits) > 1 or layer.rank > 1 or layer.flaw.size > ROUNDING:
            return None
        else:
            factors[:, layer.qubits[0]] = layer.stack[0] @ factors[:, layer.qubits[0]]
    return ProductKraus(factors, probabilities)


def product_factors(layers: Sequence[Layer], num_qubits: int) -> np.ndarray | None:
    """Return the net unitary on each qubit, if the layers are all exact one-qubit gates."""
    products = multiplied_out(layers, num_qubits)
    return products.factors[0] if products and len(products) == 1 else None
