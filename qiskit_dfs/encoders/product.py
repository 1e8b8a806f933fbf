"""The encoder of a product of codes on disjoint groups of qubits, from those of its factors.

It has three stages: arithmetic that turns the input into an input for each factor, moves that take
those to the factors' qubits, and each factor's own encoder.

The arithmetic is needed because the product takes its gauge state and its logical level as one
binary number, whose digits belong to different factors.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from qiskit import QuantumCircuit

from qiskit_dfs.algebra.least_squares import allowed_loss
from qiskit_dfs.encoders.backward_routing import routed_encoder
from qiskit_dfs.encoders.connectivity import Couplings, complete_graph, is_complete, reachable
from qiskit_dfs.encoders.mixed_radix import SplitInputs, num_digit_qubits, split_inputs
from qiskit_dfs.encoders.moves import move_inputs
from qiskit_dfs.encoders.routing import obeys_coupling_map, transpiled
from qiskit_dfs.encoders.sources import Source
from qiskit_dfs.exceptions import error_context
from qiskit_dfs.utils.dimensions import is_power_of_two

# Factors on up to this many qubits share one search for an encoder if their isometries agree to
# this many decimals. A wider isometry would be costly to build only for that comparison. With fewer
# decimals the shared encoder would be inexact; with more, rounding would keep equal codes apart.
_MAX_COMPARED_QUBITS = 8
_COMPARED_DECIMALS = 13

# The search for a factor's encoder counts as quick on up to this many qubits. On more it may take
# seconds, which a subcode of the product should not have to wait for.
_MAX_TINY_QUBITS = 3


class Factor(Protocol):
    """The members of a `Code` that are needed to build another code's encoder from its own."""

    @property
    def gauge_dim(self) -> int:
        """The number of gauge states."""

    @property
    def logical_dim(self) -> int:
        """The number of logical levels."""

    @property
    def isometry(self) -> np.ndarray:
        """The matrix whose columns are the code's states."""

    def encoder(
        self, synthesis: str | None, *, coupling_map: Couplings = ..., error_budget: float = ...
    ) -> QuantumCircuit:
        """Return the code's encoder circuit."""

    def _encoder_source(self) -> Source:
        """Return what that encoder is built from."""


@dataclass(frozen=True, eq=False)
class ProductSource(Source):
    """A product of codes, or its first levels, with the ways to build its encoder.

    Attributes:
        factors: The codes.
        groups: The qubits of each.
        owners: For each whole logical qubit of the product, the index of the factor that holds it.
    """

    factors: Sequence[Factor]
    groups: Sequence[Sequence[int]]
    owners: Sequence[int]

    @property
    def _shapes(self) -> list[tuple[int, int]]:
        """The gauge dimension and the logical dimension of each factor."""
        return [(factor.gauge_dim, factor.logical_dim) for factor in self.factors]

    def is_tight(self) -> bool:
        """Return whether there are too few qubits to hold the inputs of all factors at once."""
        return num_digit_qubits(self._shapes) > self.num_qubits

    def has_closed_form(self) -> bool:
        """Return whether the factors hold whole qubits, and each is tiny or has a closed form."""
        for factor in self.factors:
            source = factor._encoder_source()
            is_quick = source.num_qubits <= _MAX_TINY_QUBITS or source.has_closed_form()
            if not is_quick or not is_power_of_two(factor.logical_dim):
                return False
        return not self.is_tight()

    @cached_property
    def inputs(self) -> SplitInputs:
        """The arithmetic that computes each factor's input, and the wires that then hold it."""
        return split_inputs(self._shapes, self.block.logical_dim, self.owners, self.num_qubits)

    @property
    def destinations(self) -> dict[int, int]:
        """For each wire that holds input after the arithmetic, where its factor expects that."""
        destinations: dict[int, int] = {}
        for wires, group in zip(self.inputs.wires, self.groups, strict=True):
            # A factor takes its input on the first qubits of its group.
            destinations.update(zip(wires, group[: len(wires)], strict=True))
        return destinations

    def default_by_factor(self) -> QuantumCircuit:
        """Return the encoder in which each factor has its default encoder."""
        return self._by_factor(synthesis=None)

    def unitary_by_factor(self) -> QuantumCircuit:
        """Return the encoder in which each factor has one `UnitaryGate`."""
        return self._by_factor(synthesis="unitary")

    def compact_by_factor(self, allowed: np.ndarray, budget: float) -> QuantumCircuit:
        """Return the encoder in which each factor has its compact encoder.

        Args:
            allowed: True at [control, target] where a CX may act.
            budget: The infidelity that may be spent on fewer gates. The factors get equal shares.
        """
        allowed_loss(budget)  # refuses a bad budget, of which a share might pass
        share = budget / len(self.factors)
        circuit = self._input_stages(None if is_complete(allowed) else allowed)

        # A code caches its encoders, so a factor that equals an earlier one is replaced by that.
        first_equal_factor: dict[object, Factor] = {}
        for factor, group in zip(self.factors, self.groups, strict=True):
            with error_context(f"In the group of qubit {group[0]}:"):
                code = factor
                if len(group) <= _MAX_COMPARED_QUBITS:
                    code = first_equal_factor.setdefault(_comparison_key(factor), factor)
                edges = _edges_within(group, allowed)
                encoder = code.encoder("compact", coupling_map=edges, error_budget=share)
            circuit.compose(encoder, group, inplace=True)

        # The arithmetic, the direction of a move, or a scattered group may still break the map.
        if obeys_coupling_map(circuit, allowed):
            return circuit
        return routed_encoder(circuit, self.num_inputs, allowed)

    def _by_factor(self, synthesis: str | None) -> QuantumCircuit:
        """Return the encoder in which each factor has its ``encoder(synthesis)``.

        `synthesis` is "unitary" for one dense gate on each factor, or None for its default circuit.
        """
        circuit = self._input_stages(graph=None)
        for factor, group in zip(self.factors, self.groups, strict=True):
            with error_context(f"In the group of qubit {group[0]}:"):
                encoder = factor.encoder(synthesis)
            circuit.compose(encoder, group, inplace=True)
        return circuit

    def _input_stages(self, graph: np.ndarray | None) -> QuantumCircuit:
        """Return the first two stages of the encoder: the arithmetic, and then the moves.

        The arithmetic computes each factor's input. The moves take those inputs to the first qubits
        of each factor's group. They follow the edges of the adjacency matrix `graph`, or may join
        any two qubits if it is None.
        """
        circuit = QuantumCircuit(self.num_qubits, name="encoder")
        arithmetic = self.inputs.arithmetic
        if arithmetic.data:
            # Only translate it to `u` and `cx` gates. On a complete graph, nothing is routed.
            all_pairs = complete_graph(self.num_qubits)
            translated = transpiled(arithmetic, all_pairs, optimization_level=1)
            circuit.compose(translated, inplace=True)
        moves = move_inputs(self.destinations, self.num_qubits, graph)
        circuit.compose(moves, inplace=True)
        return circuit


def _comparison_key(factor: Factor) -> tuple[object, ...]:
    """Return a dictionary key that is the same for codes whose isometries agree up to rounding."""
    # Adding 0 turns -0.0 into 0.0, whose bytes differ.
    rounded = factor.isometry.round(_COMPARED_DECIMALS) + 0
    return rounded.shape, factor.gauge_dim, rounded.tobytes()


def _edges_within(group: Sequence[int], allowed: np.ndarray) -> list[list[int]] | None:
    """Return the allowed (control, target) pairs among some qubits, by their indices in `group`.

    The result is None, which allows every pair, if the group is one qubit or if the allowed pairs
    do not connect it.
    """
    subgraph = allowed[np.ix_(group, group)]
    if len(group) == 1:
        return None
    is_connected = reachable(subgraph).all()
    if not is_connected:
        return None
    return np.argwhere(subgraph).tolist()
