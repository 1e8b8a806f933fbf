"""Pauli channels of Aer and Qiskit, given by probabilities or by Lindblad rates."""

from functools import lru_cache

import numpy as np
from qiskit.quantum_info import PauliList
from qiskit_aer.noise import PauliError, PauliLindbladError

from qiskit_dfs.algebra.tolerance import EPSILON, ROUNDING, VISIBLE
from qiskit_dfs.exceptions import DFSError
from qiskit_dfs.noise.adapters.object_types import PauliChannel
from qiskit_dfs.noise.channel_layers import Layer, PauliLayer
from qiskit_dfs.utils.arguments import require_finite

_MOST_STRINGS = 4**7
"""How many Pauli strings are multiplied out to see whether a negative rate is made up for."""


def pauli_error_layers(error: PauliChannel) -> list[Layer]:
    """Return the layers of a Pauli channel, on its own qubits."""
    if isinstance(error, PauliError):
        return [_mixture_layer(error.paulis, error.probabilities)]
    if isinstance(error, PauliLindbladError):
        return _lindblad_layers(error.generators, error.rates)
    if not error.num_terms:
        return []
    return _lindblad_layers(error.get_qubit_sparse_pauli_list_copy().to_pauli_list(), error.rates)


@lru_cache(maxsize=256)  # a long circuit repeats a few gates
def pauli_gate_layer(label: str) -> PauliLayer:
    """Return the channel ρ ↦ P ρ P of the Pauli string with this label."""
    return _mixture_layer(PauliList([label]), np.ones(1))


def _mixture_layer(paulis: PauliList, probabilities: np.ndarray) -> PauliLayer:
    """Return the channel ρ ↦ Σ p P ρ P."""
    strings, probabilities = _sum_equal(np.hstack([paulis.x, paulis.z]), probabilities)
    if probabilities.min() < -ROUNDING:
        raise _not_positive("probability", probabilities.min())
    if abs(probabilities.sum() - 1) > VISIBLE:
        raise DFSError(
            f"The Pauli probabilities sum to {probabilities.sum():g}. Make them sum to 1."
        )
    return _layer(strings, probabilities, np.arange(paulis.num_qubits))


def _lindblad_layers(paulis: PauliList, rates: np.ndarray) -> list[Layer]:
    """Return the channel exp(Σ r (P ρ P − ρ)).

    Its terms commute, so each P is applied on its own, with probability (1 − exp(−2r)) / 2.
    """
    strings, rates = _sum_equal(np.hstack([paulis.x, paulis.z]), rates)
    supports = np.logical_or(*np.hsplit(strings, 2))
    is_negative = (rates < -ROUNDING * max(1, rates.max())) & supports.any(axis=1)
    # A negative rate can be made up for by the terms around it, and only their product tells.
    is_joint = supports[:, supports[is_negative].any(axis=0)].any(axis=1)
    layers: list[Layer] = []
    for term in np.flatnonzero((rates > 0) & supports.any(axis=1) & ~is_joint):
        qubits, chance = np.flatnonzero(supports[term]), -np.expm1(-2 * rates[term]) / 2
        x, z = strings[term].reshape(2, -1, 1)[:, qubits] & [False, True]  # I, and then P
        layers.append(PauliLayer(x, z, np.array([1 - chance, chance]), tuple(qubits.tolist())))
    if is_joint.any():
        support = supports[is_joint].any(axis=0)
        product = _multiply_out(strings[is_joint][:, np.tile(support, 2)], rates[is_joint])
        layers.append(_layer(*product, np.flatnonzero(support)))
    return layers


def _multiply_out(generators: np.ndarray, rates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the strings and probabilities of exp(Σ r (P ρ P − ρ)), which must be a channel."""
    if rates.min() < -10:  # far beyond what other rates can make up for in double precision
        raise _not_positive("rate", rates.min())
    strings, probabilities = np.zeros_like(generators[:1]), np.ones(1)
    for generator, chance in zip(generators, -np.expm1(-2 * rates) / 2, strict=True):
        strings = np.vstack([strings, strings ^ generator])
        probabilities = np.outer([1 - chance, chance], probabilities).ravel()
        strings, probabilities = _sum_equal(strings, probabilities)
        if len(strings) > _MOST_STRINGS:
            raise _not_positive("rate", rates.min())
    if probabilities.min() < -ROUNDING:
        raise _not_positive("rate", rates.min())
    return strings, probabilities


def _sum_equal(strings: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each distinct row in its first place, with the sum of its values.

    A sum is exactly zero if its terms cancel up to their rounding.
    """
    values = np.asarray(values, dtype=float)
    require_finite(values)
    seen: dict[bytes, int] = {}
    places = [seen.setdefault(row.tobytes(), index) for index, row in enumerate(strings)]
    first = list(seen.values())
    sums, sizes = np.bincount(places, values)[first], np.bincount(places, np.abs(values))[first]
    return strings[first], np.where(np.abs(sums) > 8 * EPSILON * sizes, sums, 0)


def _layer(strings: np.ndarray, probabilities: np.ndarray, qubits: np.ndarray) -> PauliLayer:
    """Return the layer of the strings that occur; each row of `strings` is x and then z."""
    occurs = probabilities > 0
    x, z = strings[occurs].T.reshape(2, len(qubits), -1)
    kept = probabilities[occurs]
    return PauliLayer(x, z, kept / kept.sum(), tuple(qubits.tolist()))


def _not_positive(what: str, value: float) -> DFSError:
    return DFSError(
        f"With a negative {what}, {value:g}, this cannot be read as a completely positive Pauli "
        "channel. Pass the noise itself and not its inverse, or clip fitted values to zero."
    )
