"""The exact evolution of qubits between gates: T1 and T2 relaxation, and static ZZ coupling.

A coupled pair has H = 2π ζ |11⟩⟨11|, with its ZZ rate ζ in Hz. Times are in seconds. A wire is the
number of a qubit in the result. A `KrausLayer` is a list of Kraus operators and the wires that they
act on. ``lifetimes.rates`` is the pair (1/T1, 1/T2).
"""

import copy
import math
from collections.abc import Iterable, Sequence
from typing import Any, Self

import numpy as np

from qiskit_dfs.algebra.tolerance import EPSILON
from qiskit_dfs.calibration import Lifetimes, Qubits, ZZRates
from qiskit_dfs.noise.channel_layers import KrausLayer
from qiskit_dfs.utils.resources import require_dense


class FreeEvolution:
    """The solution of the master equation of relaxation and ZZ, as layers on a few wires.

    Relaxation and ZZ would commute, except that a qubit which decays stops shifting its neighbours'
    phases. `_relaxation_with_neighbours` includes that effect. So the solution is that channel for
    each wire, in any order, and then the ZZ phase of each pair.

    Every wire and every pair has its own *clock*, which is the time up to which `layers` holds its
    evolution. Before a gate, only the clocks of the nearby wires and pairs are brought up to date.

    Attributes:
        layers: The evolution so far, in order. The caller appends its gates here. Each is a
            `KrausLayer`, unless a subclass adds other kinds.
    """

    def __init__(self, lifetimes: Sequence[Lifetimes], zz: ZZRates) -> None:
        self.layers: list[Any] = []
        self._lifetimes = lifetimes
        self._zz = zz
        self._wire_clocks = [0.0] * len(lifetimes)
        self._pair_clocks = dict.fromkeys(zz, 0.0)

    def copy(self) -> Self:
        """Return an evolution that goes on from here independently of this one."""
        duplicate = copy.copy(self)
        duplicate.layers = self.layers.copy()
        duplicate._wire_clocks = self._wire_clocks.copy()
        duplicate._pair_clocks = self._pair_clocks.copy()
        return duplicate

    def advance(self, wires: Iterable[int], time: float) -> None:
        """Add the evolution that must come before a gate on some wires at `time`.

        That is the relaxation of those wires and their ZZ neighbours, and the ZZ of those wires.
        """
        gate_wires = set(wires)
        pairs = self._pairs_touching(gate_wires)
        neighbours = {wire for pair in pairs for wire in pair}
        for wire in sorted(gate_wires | neighbours):
            self._relax(wire, time)
        for pair in pairs:
            elapsed = time - self._pair_clocks[pair]
            if elapsed > 0:
                phase = np.exp(-2j * np.pi * self._zz[pair] * elapsed)
                self.layers.append(KrausLayer([np.diag([1, 1, 1, phase])], pair))
                self._pair_clocks[pair] = time

    def pause(self, wires: Qubits, start: float, end: float) -> None:
        """Evolve up to the `start` of a gate on some wires, and move their clocks on to its `end`.

        The gate's own error includes the relaxation in between. That of a two-qubit gate includes
        the ZZ of its wires too, so the clocks of their pairs then move on as well.
        """
        if len(wires) > 1:
            self.advance(wires, start)
            for pair in self._pairs_touching(set(wires)):
                self._pair_clocks[pair] = max(self._pair_clocks[pair], end)
        for wire in wires:
            self._relax(wire, start)
            self._wire_clocks[wire] = end

    def _pairs_touching(self, wires: set[int]) -> list[tuple[int, int]]:
        """Return the pairs with a ZZ rate that contain at least one of the wires."""
        return [pair for pair in self._zz if not wires.isdisjoint(pair)]

    def _relax(self, wire: int, time: float) -> None:
        """Add a layer for the relaxation of one wire up to `time`, and move its clock there.

        Nothing happens if the clock has reached that time already, or if the wire does not relax.
        """
        start = self._wire_clocks[wire]
        lifetimes = self._lifetimes[wire]
        if time <= start or not any(lifetimes.rates):
            return
        # Leave out any pair whose clock is ahead: a two-qubit gate on its other wire has paused it.
        pairs = [pair for pair in self._pairs_touching({wire}) if self._pair_clocks[pair] <= start]
        neighbours = [second if first == wire else first for first, second in pairs]
        frequencies = 2 * np.pi * np.array([self._zz[pair] for pair in pairs])
        # A pair whose clock is behind has gained a phase that is not yet in `layers`.
        lags = [start - self._pair_clocks[pair] for pair in pairs]
        pending_phases = frequencies * lags

        # These operators act on the wire, and also on its neighbours, whose phases a decay changes.
        kraus = _relaxation_with_neighbours(lifetimes, time - start, frequencies, pending_phases)
        self.layers.append(KrausLayer(kraus, (wire, *neighbours)))
        self._wire_clocks[wire] = time


def _relaxation_with_neighbours(
    lifetimes: Lifetimes, seconds: float, frequencies: np.ndarray, phases: np.ndarray
) -> list[np.ndarray]:
    """Return Kraus operators for a qubit's relaxation, which act on its ZZ neighbours too.

    The qubit is the lowest tensor factor, and its rate of decay is γ = 1/T1.

    A decay at time t, whose density is γ exp(−γt), leaves each neighbour k that is in state 1 with
    the phase exp(−i(φ_k + ω_k t)), for its entries φ_k of `phases` and ω_k of `frequencies`. So the
    coherence between two bit strings a and b of the neighbours is multiplied by

        C[a, b] = exp(−i (a − b)·φ) ∫ γ exp(−γt − i (a − b)·ω t) dt,    from 0 to `seconds`.

    Each eigenvector of C is the diagonal, on the neighbours, of one Kraus operator of the decay.
    """
    # The qubit's own Kraus operators: for no event, for a phase flip, and last for a decay.
    *no_decay, decay = relaxation_kraus(lifetimes, seconds)
    decay_rate, _ = lifetimes.rates
    num_neighbours = len(frequencies)
    neighbour_dim = 2**num_neighbours
    require_dense(dim=2 * neighbour_dim, count=neighbour_dim)  # checks the memory limit
    kraus = [np.kron(np.eye(neighbour_dim), matrix) for matrix in no_decay]
    if decay_rate == 0:
        return kraus

    neighbour_states = np.arange(neighbour_dim)[:, None]
    bit_strings = (neighbour_states >> np.arange(num_neighbours)) & 1  # (state, neighbour)
    differences = bit_strings[:, None] - bit_strings  # a − b, with the axes (a, b, neighbour)
    exponents = decay_rate + 1j * differences @ frequencies
    integrals = -np.expm1(-exponents * seconds) * decay_rate / exponents
    coherences = integrals * np.exp(-1j * differences @ phases)

    # `decay` holds the probability of a decay already, so it is divided out of C.
    decay_probability = integrals[0, 0].real
    weights, vectors = np.linalg.eigh(coherences)
    for weight, vector in zip(weights, vectors.T, strict=True):
        if weight > EPSILON * weights[-1]:  # more than rounding, beside the largest
            diagonal = math.sqrt(weight / decay_probability) * vector
            kraus.append(np.kron(np.diag(diagonal), decay))
    return kraus


def relaxation_kraus(lifetimes: Lifetimes, duration: float) -> list[np.ndarray]:
    """Return a qubit's three Kraus operators: for no event, for a phase flip, and for a decay.

    They use `expm1`, so that the tiny errors of a short wait are not lost to rounding.
    """
    decay_rate, decoherence_rate = lifetimes.rates  # 1/T1 and 1/T2
    dephasing_rate = decoherence_rate - decay_rate / 2
    decay_probability = -math.expm1(-duration * decay_rate)
    flip_probability = -math.expm1(-duration * dephasing_rate) / 2
    excited_amplitude = math.exp(-duration * decay_rate / 2)
    return [
        math.sqrt(1 - flip_probability) * np.diag([1, excited_amplitude]),
        math.sqrt(flip_probability) * np.diag([1, -excited_amplitude]),
        math.sqrt(decay_probability) * np.array([[0, 1], [0, 0]]),
    ]
