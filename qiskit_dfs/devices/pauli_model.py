"""A rough model of the round trip, which scores thousands of Clifford encoders at once.

Let every error be a Pauli channel, and every gate a Clifford gate. A gate then turns one Pauli
string into another, and an error only shrinks it. So the round trip multiplies each string by a
factor exp(−Σ_e x_e r_e). Here r_e is the *rate* of the error e on a placement, and the *exposure*
x_e says how often, or for how long, the string meets that error in the encoder and the decoder.
Exposures depend only on the circuit, so one product of matrices scores all circuits on all
placements. The model has no ZZ, no detunings, and no drift towards state 0.

Only the *observables* need to be followed: any Pauli on wire 0, times I or Z on each other wire.
The input is a sum of those, and so are the weights of a readout.

A Pauli is a number, whose low bit is its X part and whose high bit is its Z part: I, X, Z, Y. A
*turn* is a one-qubit Clifford gate, up to the Z rotations that cost nothing. Turn 0 does nothing.
Turn 1 swaps X with Z, and turn 2 swaps Y with Z, each by one pulse. A *step* of an encoder turns
two wires, and joins them by a CZ.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cache, reduce
from itertools import product
from typing import NamedTuple, Self

import numpy as np

from qiskit_dfs.adfs.postselection import Postselection
from qiskit_dfs.algebra.linalg import PAULIS
from qiskit_dfs.algebra.tolerance import NEGLIGIBLE
from qiskit_dfs.devices.placement import Placement
from qiskit_dfs.devices.trees import Pattern

_I, _X, _Z, _Y = range(4)
_PAULI_MATRICES = np.array(PAULIS)[[0, 1, 3, 2]]

_TURNED = np.array([[_I, _X, _Z, _Y], [_I, _Z, _X, _Y], [_I, _X, _Y, _Z]], dtype=np.int8)
"""What each turn makes of each Pauli, up to its sign, as (turn, Pauli)."""

_MAX_FACTORS = 2**22
"""How many factors are computed at once. More take memory, and fewer take more calls of NumPy."""


@dataclass(frozen=True)
class CliffordEncoders:
    """Encoders with the same number of steps. The first axis of each array is the encoder.

    Attributes:
        steps: With the further axes (step, 3): the number of the step's coupler, and its two turns.
        strings: What each observable has become, with the further axes (observable, wire).
        clocks: For each wire, how many steps' time has passed when its last step ends.
        pulses: How many pulses each observable has met, as (observable, wire).
        idling: For how many steps' time it has been on each wire, as (observable, wire).
        gates: How many CZ gates it has met, as (observable, coupler).
    """

    steps: np.ndarray
    strings: np.ndarray
    clocks: np.ndarray
    pulses: np.ndarray
    idling: np.ndarray
    gates: np.ndarray

    @classmethod
    def empty(cls, width: int, num_couplers: int) -> Self:
        """Return the one encoder that has no steps."""
        strings = _observables(width)[None]
        return cls(
            steps=np.zeros((1, 0, 3), dtype=np.int8),
            strings=strings,
            clocks=np.zeros((1, width), dtype=np.int8),
            pulses=np.zeros_like(strings),
            idling=np.zeros_like(strings),
            gates=np.zeros((*strings.shape[:2], num_couplers), dtype=np.int8),
        )

    @classmethod
    def joined(cls, groups: Sequence[Self]) -> Self:
        """Return the encoders of all the groups, in their order."""
        names = [field.name for field in fields(cls)]
        return cls(*(np.concatenate([getattr(group, name) for group in groups]) for name in names))

    def __len__(self) -> int:
        return len(self.steps)

    def __getitem__(self, chosen: np.ndarray | slice | list[int]) -> Self:
        return type(self)(*(getattr(self, field.name)[chosen] for field in fields(self)))

    def turned(self, wire: int, turn: int | np.ndarray) -> Self:
        """Return the encoders with a turn on one wire: the same for all, or one for each."""
        turns = np.reshape(turn, (-1, 1))
        strings = self.strings.copy()
        strings[..., wire] = _TURNED[turns, strings[..., wire]]
        pulses = self.pulses.copy()
        pulses[..., wire] += (turns != 0) & (strings[..., wire] != _I)
        return replace(self, strings=strings, pulses=pulses)

    def with_step(self, coupler: int, wires: tuple[int, int], turns: tuple[int, int]) -> Self:
        """Return the encoders with one more step, which starts as soon as its wires are free."""
        first, second = wires
        both = [first, second]
        turned = self.turned(first, turns[0]).turned(second, turns[1])
        strings = turned.strings

        # Both wires idle until the step starts, except for an ancilla that is still in state 0.
        start = self.clocks[:, both].max(axis=1, keepdims=True)
        is_in_use = (self.clocks[:, both] > 0) | (np.array(both) == 0)
        time_before = is_in_use * (start - self.clocks[:, both])
        idling = self.idling.copy()
        idling[..., both] += time_before[:, None] * (strings[..., both] != _I)

        # A CZ adds the X part of each wire to the Z part of the other.
        strings[..., both] ^= _Z * (strings[..., both[::-1]] & _X)
        is_exposed = strings[..., both] != _I
        idling[..., both] += is_exposed
        gates = self.gates.copy()
        gates[..., coupler] += is_exposed.any(axis=-1)

        clocks = self.clocks.copy()
        clocks[:, both] = start + 1
        step = np.full((len(self), 1, 3), [coupler, *turns], dtype=np.int8)
        steps = np.concatenate([self.steps, step], axis=1)
        return type(self)(steps, strings, clocks, turned.pulses, idling, gates)

    def exposures(self) -> np.ndarray:
        """Return x_e, with the axes (encoder, observable, error) and the errors as in `_rates`."""
        time_to_end = self.clocks.max(axis=1, keepdims=True) - self.clocks
        idling = self.idling + time_to_end[:, None] * (self.strings != _I)
        in_encoder = [self.pulses, idling, self.gates]
        is_longitudinal = self.strings == _Z
        is_transverse = (self.strings & _X) != 0
        # The decoder is the mirror image of the encoder, and meets the same errors again.
        in_both = [2 * exposure for exposure in in_encoder]
        return np.concatenate([*in_both, is_longitudinal, is_transverse], axis=-1, dtype=np.float32)


class PauliModel(NamedTuple):
    """The noise and the readouts of some placements.

    Attributes:
        rates: r_e, with the axes (placement, error).
        weights: What each observable's factor adds to the job's mean score F and to its acceptance
            P, with the axes (placement, observable, readout, F or P).
        postselection: The limit on discarded runs, or None if no run is discarded.
    """

    rates: np.ndarray
    weights: np.ndarray
    postselection: Postselection | None

    @classmethod
    def of(
        cls, placements: Sequence[Placement], couplers: Pattern, postselection: Postselection | None
    ) -> Self:
        """Return the model of placements that all have the `couplers`, which are pairs of wires."""
        num_readouts = max(len(placement.readouts) for placement in placements)
        postselect = postselection is not None
        weights = []
        for placement in placements:
            own_weights = _observable_weights(placement, postselect)
            # Repeat some readouts, so that each placement has equally many.
            repeated = np.arange(num_readouts) % len(placement.readouts)
            weights.append(own_weights[:, repeated])
        rates = [_rates(placement, couplers) for placement in placements]
        return cls(np.array(rates, np.float32), np.array(weights, np.float32), postselection)

    def on(self, placements: np.ndarray | list[int]) -> Self:
        """Return the model of some of the placements, which are given by their positions."""
        return self._replace(rates=self.rates[placements], weights=self.weights[placements])

    def with_isotropic_wait(self, width: int) -> Self:
        """Return the model in which the wait shrinks X, Y and Z alike, at their mean rate."""
        before_wait, longitudinal, transverse = np.split(self.rates, [-2 * width, -width], axis=1)
        mean = (longitudinal + 2 * transverse) / 3
        return self._replace(rates=np.hstack([before_wait, mean, mean]))

    def costs(self, encoders: CliffordEncoders) -> np.ndarray:
        """Return 1 − F/P under the best readout, with the axes (encoder, placement).

        The share of runs by which P misses its limit is added, as a penalty.
        """
        num_placements, num_observables = self.weights.shape[:2]
        weights = self.weights.reshape(num_placements, num_observables, -1)
        most_leakage = self.postselection.most_leakage if self.postselection else 1.0
        batch_size = max(1, _MAX_FACTORS // (num_placements * num_observables))
        costs = []
        for start in range(0, len(encoders), batch_size):
            exposures = encoders[start : start + batch_size].exposures()
            exponents = -self.rates @ exposures.reshape(-1, exposures.shape[-1]).T
            # 1 is split off each factor, so that small errors keep their digits.
            changes = np.expm1(exponents).reshape(num_placements, -1, num_observables)
            figures = weights.sum(axis=1, keepdims=True, dtype=float) + changes @ weights
            score = figures[..., 0::2]
            acceptance = np.maximum(figures[..., 1::2], NEGLIGIBLE)
            penalty = np.maximum(1 - acceptance - most_leakage, 0)
            by_readout = 1 - score / acceptance + penalty
            costs.append(by_readout.min(axis=-1).T)
        return np.concatenate(costs)


def _rates(placement: Placement, couplers: Pattern) -> np.ndarray:
    """Return r_e for the errors of a placement.

    They are, in order: one pulse on each wire, one step's time on each wire, the depolarizing of
    each coupler, the wait's effect on the Z of each wire, and its effect on their X and Y.
    """
    longitudinal, transverse = placement.rates.T  # 1/T1 and 1/T2
    mean_rates = (longitudinal + 2 * transverse) / 3
    pulses = [_mean_exponent(error) for error in placement.pulse_errors]

    gates = [placement.couplers[wires] for wires in couplers]
    step_seconds = np.mean([gate.seconds for gate in gates]) + placement.pulse_seconds.mean()
    depolarizing = []
    for wires, gate in zip(couplers, gates, strict=True):
        # Relaxation is counted with the step's time. Each wire's reaches 12 of the 15 strings.
        relaxation = 12 / 15 * gate.seconds * mean_rates[list(wires)].sum()
        depolarizing.append(max(_mean_exponent(gate.superoperator) - relaxation, 0.0))

    wait = placement.duration
    in_encoder = [pulses, step_seconds * mean_rates, depolarizing]
    return np.concatenate([*in_encoder, wait * longitudinal, wait * transverse])


def _mean_exponent(superoperator: np.ndarray) -> float:
    """Return −ln f, for the factor f by which a noisy gate shrinks Pauli strings on average.

    A unitary does not change the norm of a superoperator S, so ‖S‖² = 1 + (d² − 1) f².
    """
    squared_factor = (np.linalg.norm(superoperator) ** 2 - 1) / (len(superoperator) - 1)
    return float(-np.log(max(squared_factor, NEGLIGIBLE)) / 2)


def _observable_weights(placement: Placement, postselect: bool) -> np.ndarray:
    """Return what each observable adds to F and P, with the axes (observable, readout, F or P)."""
    weights = np.array([readout.weights(postselect) for readout in placement.readouts])
    inputs = _observable_inputs(len(placement.qubits))
    return np.tensordot(inputs, weights, axes=((1, 2), (2, 3))).real


@cache
def _observables(width: int) -> np.ndarray:
    """Return the Paulis of each observable, with the axes (observable, wire)."""
    choices = [(_I, _X, _Z, _Y)] + [(_I, _Z)] * (width - 1)
    return np.array(list(product(*choices)), dtype=np.int8)


@cache
def _observable_inputs(width: int) -> np.ndarray:
    """Return each observable's part of the inputs, as (observable, entry, logical matrix).

    The input |a⟩⟨b| ⊗ |0…0⟩⟨0…0| is Σ ⟨b|L|a⟩ O / 2^width, over the observables O with the Pauli L
    on wire 0. Entries and logical matrices are as in `readout`.
    """
    flattened_paulis = _PAULI_MATRICES.reshape(4, 4)
    parts = []
    for observable in _observables(width):
        entries = reduce(np.kron, flattened_paulis[observable])
        coefficients = flattened_paulis[observable[0]].conj() / 2**width
        parts.append(np.outer(entries, coefficients))
    return np.array(parts)
