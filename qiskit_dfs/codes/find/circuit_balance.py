"""Whether the engine will have to follow the decay of a classical circuit, from a few bit strings.

It need not if the circuit's operators A_k are *balanced*: Σ w_k [A_k, A_k†] = 0 for some positive
weights w. Each A_k is a *single-fault product*, of a Kraus operator of one layer and the pivots of
all the others (see `noise.composition`). If those take bit strings to bit strings, then

    ⟨s| [A, A†] |s⟩ = ‖A† s‖² − ‖A s‖²

follows from the path of the one string s. So each string is a linear equation for the weights, and
a few strings can show that there is no solution.

A bit string is held as the integer that it spells. A layer's `stack` holds its Kraus operators.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog

from qiskit_dfs.algebra.linalg import dagger, to_dense
from qiskit_dfs.algebra.tolerance import NEGLIGIBLE, Tolerance
from qiskit_dfs.noise.channel_layers import Layer
from qiskit_dfs.noise.composition import usable_pivots

_NUM_STRINGS = 128
"""More random strings show the imbalance of deeper circuits, and take proportionally longer."""

_INFEASIBLE = 2
"""The status with which `linprog` says that there is no solution."""


class _Factors(NamedTuple):
    """What one layer contributes to each single-fault product.

    Attributes:
        qubits: Those of the layer, with the lowest bit of a matrix index first.
        matrices: The layer's pivot, and then its Kraus operators.
        choices: For each product, the position of its factor in `matrices`.
    """

    qubits: Sequence[int]
    matrices: np.ndarray
    choices: np.ndarray


def is_surely_unbalanced(layers: Sequence[Layer], width: int, tolerance: Tolerance) -> bool:
    """Return True if no positive weights balance a classical circuit. False proves nothing."""
    pivots = usable_pivots(layers)
    if pivots is None or not all(is_classical(to_dense(pivot)) for pivot in pivots):
        return False

    forwards = _single_fault_factors(layers, [to_dense(pivot) for pivot in pivots])
    backwards = [factors._replace(matrices=dagger(factors.matrices)) for factors in forwards[::-1]]
    strings = np.random.default_rng(0).integers(2**width, size=_NUM_STRINGS)
    outflows = _squared_norms(forwards, strings)  # with the axes (string, product)
    inflows = _squared_norms(backwards, strings)

    squared_sizes = np.maximum(inflows, outflows).max(axis=0)
    commutators = (inflows - outflows) / np.maximum(squared_sizes, NEGLIGIBLE**2)
    commutators[np.abs(commutators) < NEGLIGIBLE] = 0

    # The engine may drop an operator or a commutator that is not clear, so its weight may be 0.
    is_clear = np.sqrt(squared_sizes) > tolerance.beyond_doubt
    is_clear &= np.abs(commutators).mean(axis=0) > tolerance.beyond_doubt
    weight_bounds = [(least_weight, None) for least_weight in is_clear.astype(float)]
    no_objective = np.zeros(len(weight_bounds))
    solution = linprog(
        no_objective, A_eq=commutators, b_eq=np.zeros(len(strings)), bounds=weight_bounds
    )
    return bool(solution.status == _INFEASIBLE)


def is_classical(matrices: np.ndarray) -> bool:
    """Return whether a matrix, or each in a stack, has at most one entry in a row or a column."""
    has_entry = np.abs(matrices) > NEGLIGIBLE
    entries_per_row = has_entry.sum(axis=-1)
    entries_per_column = has_entry.sum(axis=-2)
    return bool(entries_per_row.max() <= 1 and entries_per_column.max() <= 1)


def _single_fault_factors(layers: Sequence[Layer], pivots: Sequence[np.ndarray]) -> list[_Factors]:
    """Return the factors of one product for each Kraus operator of each layer, layer by layer."""
    num_products = sum(layer.rank for layer in layers)
    all_factors = []
    first_product = 0
    for layer, pivot in zip(layers, pivots, strict=True):
        choices = np.zeros(num_products, dtype=int)
        choices[first_product : first_product + layer.rank] = 1 + np.arange(layer.rank)
        all_factors.append(_Factors(layer.qubits, np.array([pivot, *layer.stack]), choices))
        first_product += layer.rank
    return all_factors


def _squared_norms(all_factors: Sequence[_Factors], strings: np.ndarray) -> np.ndarray:
    """Return ‖A s‖² for each string s and each product A, whose factors act in the given order."""
    num_products = len(all_factors[0].choices)
    images = np.tile(strings[:, None], num_products)  # what each product has made of each string
    squared_norms = np.ones(images.shape)
    for qubits, matrices, choices in all_factors:
        chances = np.abs(matrices) ** 2  # with the axes (matrix, row, column)
        columns = sum(((images >> qubit) & 1) << bit for bit, qubit in enumerate(qubits))
        squared_norms *= chances.max(axis=1)[choices, columns]
        rows = chances.argmax(axis=1)[choices, columns]
        changed_bits = rows ^ columns
        for bit, qubit in enumerate(qubits):
            images ^= ((changed_bits >> bit) & 1) << qubit
    return squared_norms
