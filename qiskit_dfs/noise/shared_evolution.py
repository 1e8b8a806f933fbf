"""The evolution of qubits between gates, with detunings and shared noise beside relaxation and ZZ.

Detunings and correlated dephasing commute with relaxation and ZZ, so they are exact layers of their
own. Terms of any other form do not, and alternate with the rest in short steps. All of this noise
pauses on the wires of a two-qubit gate, as ZZ does, since the gate's own error stands for it.

Times are in seconds. A wire is the number of a qubit in the result. A layer is a channel on a few
wires. `IdleRates` holds noise per unit of time, and defines δ, γ, ζ and Γ.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple, Self

import numpy as np

from qiskit_dfs.algebra.dynamics.dynamics import LindbladDynamics
from qiskit_dfs.algebra.dynamics.liouvillian import Evolution
from qiskit_dfs.algebra.linalg import Matrix
from qiskit_dfs.algebra.tolerance import EPSILON
from qiskit_dfs.calibration import Lifetimes, Qubits
from qiskit_dfs.exceptions import DFSError
from qiskit_dfs.noise.channel_layers import KrausLayer, Layer
from qiskit_dfs.noise.free_evolution import FreeEvolution
from qiskit_dfs.noise.idle_rates import IdleRates
from qiskit_dfs.noise.input_errors import EXACT, InputError
from qiskit_dfs.noise.kraus_change import ChangeMap
from qiskit_dfs.noise.operators import size_of, to_matrices
from qiskit_dfs.noise.subsystems import connected_groups
from qiskit_dfs.noise.superoperators import repeated_layer
from qiskit_dfs.noise.time_evolution import evolution_layer

_SPLITTING_ERROR = 1e-5
"""The error allowed between two gates, where terms that do not commute act in turn. A hundred times
less takes ten times as many steps."""

_MOST_STEPS = 100_000
"""The most such steps between two gates. More would take minutes, and fewer would refuse noise that
is merely strong."""

_MOST_SQUARED_WIRES = 4
"""On this many wires, a step is repeated by squaring its superoperator. On one more, that takes 64
times as long; with fewer, strong noise would take a step at a time."""

_MOST_SQUARED_STEPS = 10_000_000
"""The most steps that are repeated so. More would add up their rounding errors, and fewer would
refuse a strong exchange between qubits."""


class SlowPhase(NamedTuple):
    """The gate exp(−2πi δ t |1⟩⟨1|) on a `wire`, for t = `seconds` and the slow δ of each shot."""

    wire: int
    seconds: float


@dataclass(frozen=True, eq=False)
class DephasingLayer(Layer):
    """Gaussian dephasing, which multiplies |x⟩⟨y| by exp(−cᵀ G c), for the bits c = x − y.

    Attributes:
        exponents: The matrix G, which is Γ times the time.
    """

    exponents: np.ndarray
    qubits: tuple[int, ...]
    input_error: InputError = EXACT
    choi_error: None = None

    @cached_property
    def kraus(self) -> Sequence[Matrix]:
        """The Kraus operators, whose diagonals are the eigenvectors of the matrix of factors."""
        weights, vectors = np.linalg.eigh(1 + self._factors_less_one())
        is_kept = weights > EPSILON * weights[-1]
        diagonals = vectors[:, is_kept] * np.sqrt(weights[is_kept])
        return [np.diag(diagonal) for diagonal in diagonals.T]

    def change_map(self, adjoint: bool) -> ChangeMap:
        """Return the change that it makes, which is its own adjoint."""
        return partial(np.multiply, self._factors_less_one().reshape(-1, 1))

    def _factors_less_one(self) -> np.ndarray:
        """Return exp(−cᵀ G c) − 1, with the axes (x, y)."""
        width = len(self.qubits)
        bits = (np.arange(2**width)[:, None] >> np.arange(width)) & 1  # (state, wire)
        products = bits @ self.exponents @ bits.T  # xᵀ G y
        squares = products.diagonal()
        return np.expm1(2 * products - squares[:, None] - squares)


class SharedEvolution(FreeEvolution):
    """A `FreeEvolution` with all of the `rates` added. Its methods must be called in order of time.

    The added noise has one clock for all wires. Between two calls, each wire is either paused or
    *exposed* to it. Exposure is only counted at first, and becomes a layer when a gate needs it.
    """

    def __init__(self, lifetimes: Sequence[Lifetimes], rates: IdleRates) -> None:
        total_lifetimes = [
            _with_added_decay(own, rate) for own, rate in zip(lifetimes, rates.decay, strict=True)
        ]
        super().__init__(total_lifetimes, rates.zz_by_pair)
        width = len(lifetimes)
        self._rates = rates
        self._has_other_terms = bool(rates.other_supports)
        correlated_pairs = np.argwhere(rates.dephasing).tolist()
        self._dephasing_groups = connected_groups(correlated_pairs, width)
        self._clock = 0.0
        self._paused_until = np.zeros(width)
        # The exposure that is not yet in `layers`: of each wire, and of each two at the same time.
        self._wire_exposure = np.zeros(width)
        self._pair_exposure = np.zeros((width, width))

    def copy(self) -> Self:
        """Return an evolution that goes on from here independently of this one."""
        duplicate = super().copy()
        duplicate._paused_until = self._paused_until.copy()
        duplicate._wire_exposure = self._wire_exposure.copy()
        duplicate._pair_exposure = self._pair_exposure.copy()
        return duplicate

    def advance(self, wires: Iterable[int], time: float) -> None:
        """Add the evolution that must come before a gate on some wires at `time`."""
        self._run_clock(time)
        self._add_commuting_layers(set(wires), time)

    def pause(self, wires: Qubits, start: float, end: float) -> None:
        """Evolve up to the `start` of a gate, and skip what its own error includes up to `end`."""
        self._run_clock(start)
        super().pause(wires, start, end)
        if len(wires) > 1:
            self._paused_until[list(wires)] = end

    def freeze(self, wire: int, time: float) -> None:
        """Keep a wire in its state from `time` on. Its ZZ still turns its neighbours."""
        self.advance([wire], time)
        self.pause((wire,), time, math.inf)
        self._paused_until[wire] = math.inf

    def _run_clock(self, time: float) -> None:
        """Move the clock to `time`, and add the terms of other forms on the way."""
        if self._has_other_terms and time > self._clock:
            # Relaxation resumes where a gate ends, so the steps before and after that differ.
            gate_ends = {end for end in self._wire_clocks if self._clock < end < time}
            for end in [*sorted(gate_ends), time]:
                self._add_equal_steps(end)
        self._count_exposure(time)

    def _add_equal_steps(self, end: float) -> None:
        """Move the clock to `end` in steps, in each of which the terms of other forms act once.

        They act in an instant, at the middle of the step (Strang's splitting). From one middle to
        the next the layers are always the same, so they are built only once.
        """
        start = self._clock
        num_steps = self._num_steps(end - start)
        step = (end - start) / num_steps
        other_layers = self._other_layers(step)
        self.layers += [*self._commuting_layers_until(start + step / 2), *other_layers]
        if num_steps > 1:
            one_step = [*self._commuting_layers_until(start + 3 * step / 2), *other_layers]
            self.layers += self._repeated(one_step, num_steps - 1)
            self._commuting_layers_until(end - step / 2)  # this only moves the clocks on
        self._count_exposure(end)

    def _commuting_layers_until(self, time: float) -> list[Layer]:
        """Move all clocks to `time`, and return the commuting terms' layers without adding them."""
        num_earlier = len(self.layers)
        self._count_exposure(time)
        self._add_commuting_layers(set(range(len(self._lifetimes))), time)
        new_layers = self.layers[num_earlier:]
        del self.layers[num_earlier:]
        return new_layers

    def _repeated(self, one_step: list[Layer], repeats: int) -> list[Layer]:
        """Return the layers of a step many times over, as a single layer where that is quicker."""
        width = len(self._lifetimes)
        if self._can_square and repeats > 4**width:
            return [repeated_layer(one_step, repeats, width)]
        return one_step * repeats

    @property
    def _can_square(self) -> bool:
        """Whether a step is a small superoperator, which is the same in every shot."""
        return len(self._lifetimes) <= _MOST_SQUARED_WIRES and not self._rates.slow.any()

    def _count_exposure(self, time: float) -> None:
        """Move the clock to `time`, and add what has elapsed to each exposure."""
        elapsed = time - self._clock
        if elapsed > 0:
            is_exposed = self._paused_until <= self._clock
            self._wire_exposure += elapsed * is_exposed
            self._pair_exposure += elapsed * np.outer(is_exposed, is_exposed)
            self._clock = time

    def _add_commuting_layers(self, wires: set[int], time: float) -> None:
        """Add the relaxation, ZZ, detunings and dephasing of some wires, up to `time`."""
        super().advance(wires, time)
        for wire in sorted(wires):
            seconds = self._wire_exposure[wire]
            self._wire_exposure[wire] = 0
            angle = 2 * np.pi * self._rates.detunings[wire] * seconds
            if angle:
                self.layers.append(KrausLayer([np.diag([1, np.exp(-1j * angle)])], (wire,)))
            if seconds and self._rates.slow[wire, wire]:
                self.layers.append(SlowPhase(wire, seconds))
        for group in self._dephasing_groups:
            if wires.isdisjoint(group):
                continue
            block = np.ix_(group, group)
            exponents = self._rates.dephasing[block] * self._pair_exposure[block]
            self._pair_exposure[block] = 0
            if exponents.any():
                self.layers.append(DephasingLayer(exponents, tuple(group)))

    def _num_steps(self, seconds: float) -> int:
        """Return how many steps keep the splitting's error, t³ab(a + b) / 12 steps², small enough.

        Here a is the size of the terms that commute with each other, and b that of the others.
        """
        rates = self._rates
        hertz = np.abs(rates.detunings) + np.abs(rates.zz).sum(axis=1)
        hertz += np.sqrt(rates.slow.diagonal())
        relaxation = np.array([max(lifetimes.rates) for lifetimes in self._lifetimes])
        a = np.max(2 * np.pi * hertz + relaxation + rates.dephasing.diagonal())
        b = 2 * size_of(rates.other_hamiltonian)
        b += 2 * sum(size_of(jump) ** 2 for jump in rates.other_jumps)
        error_of_one_step = seconds**3 * a * b * (a + b) / 12
        num_steps = max(1, math.ceil(math.sqrt(error_of_one_step / _SPLITTING_ERROR)))
        if num_steps > (_MOST_SQUARED_STEPS if self._can_square else _MOST_STEPS):
            raise DFSError(
                f"The noise changes the state too quickly to follow for {seconds:.3g} s. Give its "
                "rates per second, in the frame that rotates with the qubits."
            )
        return num_steps

    def _other_layers(self, seconds: float) -> list[Layer]:
        """Return the evolution of the exposed wires under the terms of other forms alone."""
        width = len(self._lifetimes)
        each_wire = np.eye(width, dtype=bool)
        is_exposed = self._paused_until <= self._clock
        exposed_rates = self._rates.selected(each_wire & is_exposed)
        supports = exposed_rates.other_supports
        layers = []
        for group in connected_groups(supports, width):
            rates = exposed_rates.selected(each_wire[group])
            if rates.other_supports:
                hamiltonian, *jumps = to_matrices([rates.other_hamiltonian, *rates.other_jumps])
                equation = LindbladDynamics.from_terms(jumps or [0 * hamiltonian], hamiltonian)
                evolution = Evolution(equation, seconds)
                layers.append(evolution_layer(evolution, tuple(group), (2,) * len(group)))
        return layers


def _with_added_decay(lifetimes: Lifetimes, added_rate: float) -> Lifetimes:
    """Return a qubit's T1 and T2 if it also decays at this rate."""
    if not added_rate:
        return lifetimes
    decay_rate, decoherence_rate = lifetimes.rates
    return Lifetimes(t1=1 / (decay_rate + added_rate), t2=1 / (decoherence_rate + added_rate / 2))
