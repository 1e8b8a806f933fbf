"""The state of some wires in the middle of a circuit, over all its shots.

Shots differ in their slow detunings, and in the bits that they have measured. Those that agree in
both share one density matrix, and form a *member* of the ensemble. A member's *weight* is its
number of shots, or its chance in an exact run. A layer is a channel on a few wires.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
from qiskit.circuit import Clbit

from qiskit_dfs.algebra.local_gates import apply_local
from qiskit_dfs.classical import Memory
from qiskit_dfs.noise.channel_layers import Layer
from qiskit_dfs.noise.shared_evolution import SlowPhase
from qiskit_dfs.noise.subsystems import site_table
from qiskit_dfs.noise.superoperators import LayerChange
from qiskit_dfs.simulation.aer_evolution import density_matrices_after
from qiskit_dfs.simulation.sampler.slow_draws import Draws
from qiskit_dfs.utils.resources import require_dense

Split: TypeAlias = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""From the weight of each member, and chances as (member, outcome), to the weights of the same."""

_WIDEST_IN_AER = 4
"""The most wires of a layer that Aer is given. It applies one as a matrix of 16ⁿ entries, so a
higher limit is slow, and a lower one leaves more circuits to NumPy."""

_LEAST_WEIGHT = 1e-12
"""A member whose chance is below this is dropped. A lower limit follows more passes of a loop, and
a higher one loses more of the total."""


@dataclass(frozen=True, eq=False)
class Ensemble:
    """Density matrices of the same wires. The first axis of each attribute is the member.

    Attributes:
        states: The density matrices, each of trace 1.
        weights: The shots, or the chance.
        detunings: The slow detuning of each wire, in hertz.
        memories: The values of the clbits and variables.
    """

    states: np.ndarray
    weights: np.ndarray
    detunings: np.ndarray
    memories: Sequence[Memory]

    @classmethod
    def in_state_zero(cls, draws: Draws) -> "Ensemble":
        """Return a member for each draw of the slow detunings, with all wires and bits at 0."""
        num_draws, width = draws.detunings.shape
        dim = 2**width
        remedy = f"Use fewer than these {width} qubits that gates, ZZ or shared noise connect"
        require_dense(dim, count=6, remedy=remedy)
        zero = np.zeros((dim, dim), dtype=complex)
        zero[0, 0] = 1
        states = np.broadcast_to(zero, (num_draws, dim, dim))  # this takes no memory
        return cls(states, draws.weights, draws.detunings, [{}] * num_draws)

    def __len__(self) -> int:
        return len(self.weights)

    @property
    def width(self) -> int:
        """The number of wires."""
        return self.detunings.shape[1]

    def members(self, indices: Sequence[int]) -> "Ensemble":
        """Return the ensemble of some of the members."""
        memories = [self.memories[index] for index in indices]
        chosen = np.asarray(indices, dtype=int)
        return Ensemble(self.states[chosen], self.weights[chosen], self.detunings[chosen], memories)

    def evolved(self, layers: Sequence[Layer | SlowPhase]) -> "Ensemble":
        """Return the ensemble after some layers.

        Aer runs one state at a time, and only narrow layers. NumPy takes the other cases.
        """
        if not layers:
            return self
        narrow_layers = [
            layer
            for layer in layers
            if isinstance(layer, Layer) and len(layer.qubits) <= _WIDEST_IN_AER
        ]
        if len(self) == 1 and len(narrow_layers) == len(layers):
            return replace(self, states=density_matrices_after(self.states, narrow_layers))

        states = self.states
        for layer in layers:
            if isinstance(layer, SlowPhase):
                angles = 2 * np.pi * self.detunings[:, layer.wire] * layer.seconds
                phases = np.exp(-1j * np.outer(angles, self._bits_of(layer.wire)))
                states = phases[:, :, None] * states * phases[:, None, :].conj()
            else:
                states = states + LayerChange(layer, sites=(2,) * self.width)(states)
        return replace(self, states=states)

    def measured(self, wire: int, clbit: Clbit, error: float, split: Split) -> "Ensemble":
        """Return a member for each reading of a wire, which is wrong with the chance `error`."""
        bits = self._bits_of(wire)
        reading_chances = self.reading_chances([wire], [error])
        weights = split(self.weights, reading_chances)
        indices, readings = np.nonzero(weights > _LEAST_WEIGHT)
        parents = self.members(indices.tolist())

        # The wire loses its coherences. Each of its states counts as often as it gives the reading.
        is_read_right = bits == readings[:, None]  # (new member, basis state)
        likelihoods = np.where(is_read_right, 1 - error, error)
        row_factors = likelihoods / reading_chances[indices, readings][:, None]
        states = row_factors[:, :, None] * parents.states * np.equal.outer(bits, bits)
        memories = [
            {**memory, clbit: reading}
            for memory, reading in zip(parents.memories, readings.tolist(), strict=True)
        ]
        return Ensemble(states, weights[indices, readings], parents.detunings, memories)

    def reading_chances(self, wires: Sequence[int], errors: Sequence[float]) -> np.ndarray:
        """Return the chances of (member, outcome) if some wires are read, each with its error.

        The first of the wires is the lowest bit of an outcome.
        """
        if not wires:
            return np.ones((len(self), 1))
        populations = self.states.diagonal(axis1=1, axis2=2).real.T  # (basis state, member)
        for wire, error in zip(wires, errors, strict=True):
            misreading = np.array([[1 - error, error], [error, 1 - error]])
            populations = apply_local(misreading, [wire], populations)
        table = site_table(wires, (2,) * self.width)  # basis states, as (outcome, other wires)
        chances = np.maximum(populations[table].sum(axis=1).T, 0)  # rounding may be negative
        return chances / chances.sum(axis=1, keepdims=True)

    def _bits_of(self, wire: int) -> np.ndarray:
        """Return the bit of one wire in each basis state."""
        return (np.arange(2**self.width) >> wire) & 1
