"""What each kind of code knows about itself that helps to build an encoder.

A code describes itself by one of these sources, whose methods are its ways to build an encoder.
None of them decides whether it is the best way: the table in `choice` does that.

A method that builds a compact encoder takes two arguments. `allowed` is true at [control, target]
where a CX may act, and `budget` is the infidelity that may be spent on fewer gates. An exact
construction ignores the budget. A method returns None if the code does not have the form it needs.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NoReturn, Protocol

import numpy as np
from qiskit import QuantumCircuit

from qiskit_dfs.algebra.mps.bratteli import CodeDiagram
from qiskit_dfs.algebra.mps.sequential import SequentialPlan, product_state_factors
from qiskit_dfs.algebra.result import Block
from qiskit_dfs.encoders.ansatz import Ansatz
from qiskit_dfs.encoders.backward_routing import routed_encoder
from qiskit_dfs.encoders.clifford_tapering import taper_clifford
from qiskit_dfs.encoders.compact.encoder import basis_state_encoder, compact_encoder
from qiskit_dfs.encoders.connectivity import is_complete
from qiskit_dfs.encoders.narrow_core import narrow_core_encoder
from qiskit_dfs.encoders.native import NativeEncoder
from qiskit_dfs.encoders.reversible.basis_states import BasisStates
from qiskit_dfs.encoders.reversible.encoder import reversible_encoder
from qiskit_dfs.encoders.routing import routed
from qiskit_dfs.encoders.sequential import sequential_encoder
from qiskit_dfs.encoders.subcode import place_inputs, split_slots
from qiskit_dfs.encoders.unitary import unitary_encoder
from qiskit_dfs.exceptions import DFSError
from qiskit_dfs.utils.dimensions import is_power_of_two, num_qubits_for, num_qubits_in
from qiskit_dfs.utils.display import format_count
from qiskit_dfs.utils.resources import require_dense

# The most input qubits on which the core of a Pauli subcode is searched for numerically, if its
# levels are not those of whole qubits. That halves its gates, but takes many seconds on more.
_MAX_SEARCHED_CORE_QUBITS = 4


@dataclass(frozen=True, eq=False)
class Source:
    """A code of which only the isometry is known.

    Attributes:
        block: The code's dimensions, and its isometry, which is built on first use.
    """

    block: Block

    @property
    def num_qubits(self) -> int:
        """The number of physical qubits."""
        return num_qubits_in(self.block.dim)

    @property
    def num_states(self) -> int:
        """The number of gauge states times that of logical levels."""
        return self.block.gauge_dim * self.block.logical_dim

    @property
    def num_inputs(self) -> int:
        """The number of qubits on which those states enter an encoder. The others start in |0>."""
        return num_qubits_for(self.num_states)

    def isometry(self) -> np.ndarray:
        """Return the dense isometry, with the shape (d, gauge_dim, logical_dim)."""
        block = self.block
        return block.isometry.reshape(block.dim, block.gauge_dim, block.logical_dim)

    def is_sequential(self) -> bool:
        """Return whether a known chain of small isometries encodes all of the code's levels."""
        return False

    def has_closed_form(self) -> bool:
        """Return whether a compact encoder is known that takes no search on the whole code."""
        return False

    def unitary(self) -> QuantumCircuit:
        """Return the encoder that is one `UnitaryGate`."""
        require_dense(self.block.dim, 3, remedy='Ask for synthesis="compact"')
        return unitary_encoder(self.block.isometry, self.block.gauge_dim)

    def searched(self, allowed: np.ndarray, budget: float) -> QuantumCircuit:
        """Return the shortest encoder that a numerical search finds for the dense isometry."""
        return compact_encoder(self.isometry(), allowed, budget)

    def permuted(self, allowed: np.ndarray, budget: float) -> QuantumCircuit | None:
        """Return a reversible circuit, if the code's states are bit strings."""
        return basis_state_encoder(self.isometry(), allowed)


@dataclass(frozen=True, eq=False)
class CircuitSource(Source):
    """A code that is defined by an encoder circuit.

    Attributes:
        make_circuit: Returns a new copy of that circuit.
    """

    make_circuit: Callable[[], QuantumCircuit]

    def has_closed_form(self) -> bool:
        """Return True, since the code's own circuit needs only to be routed."""
        return True

    def circuit(self) -> QuantumCircuit:
        """Return the code's own circuit, as it is."""
        circuit = self.make_circuit()
        circuit.name = "encoder"
        return circuit

    def routed_circuit(self, allowed: np.ndarray, budget: float) -> QuantumCircuit:
        """Return the code's own circuit on allowed pairs. It stays the same unitary.

        So its decoder still leaves the same syndrome on the check qubits.
        """
        return routed(self.make_circuit(), allowed)


class CliffordSource(CircuitSource):
    """A Pauli code, whose own circuit is a Clifford circuit."""

    def tapered(self, allowed: np.ndarray, budget: float) -> QuantumCircuit | None:
        """Return the encoder that tapering off all but the input qubits gives."""
        return _tapered_encoder(self.block, self.make_circuit(), allowed)


@dataclass(frozen=True, eq=False)
class SubcodeSource(CircuitSource):
    """The first levels of a code that a circuit defines. Its own circuit is cut from that one.

    Attributes:
        make_clifford: If the code is a Pauli code, returns the Clifford encoder of the fewest whole
            logical qubits that hold these levels.
    """

    make_clifford: Callable[[], QuantumCircuit] | None

    def routed_circuit(self, allowed: np.ndarray, budget: float) -> QuantumCircuit:
        """Return its own circuit on allowed pairs, saving gates on the qubits that start in |0>."""
        return routed_encoder(self.make_circuit(), self.num_inputs, allowed)

    def is_pauli(self) -> bool:
        """Return whether the code is a Pauli code."""
        return self.make_clifford is not None

    def tapered(self, allowed: np.ndarray, budget: float) -> QuantumCircuit | None:
        """Return the encoder that tapering off all but the input qubits of a Pauli code gives."""
        if self.make_clifford is None:
            return None
        return _tapered_encoder(self.block, self.make_clifford(), allowed)

    def routed_core(self, allowed: np.ndarray, budget: float) -> QuantumCircuit | None:
        """Return the circuit with a search on the few qubits that hold the levels, if routed."""
        if is_complete(allowed):
            return None
        block = self.block
        circuit = self.make_circuit()
        return narrow_core_encoder(circuit, block.gauge_dim, block.logical_dim, allowed, budget)


def _tapered_encoder(
    block: Block, clifford: QuantumCircuit, allowed: np.ndarray
) -> QuantumCircuit | None:
    """Return an encoder of a Pauli code's levels whose CX gates act on `allowed` pairs.

    `clifford` is the encoder of the fewest whole logical qubits that hold those levels, and
    `block` has the code's dimensions. The encoder is *tapered*: it is split into a Clifford *core*
    on the input qubits alone, and a *tail* circuit that spreads their state over all the qubits.
    The result is None if the input qubits are joined only through other qubits.
    """
    gauge_dim = block.gauge_dim
    logical_dim = block.logical_dim
    num_input_bits = num_qubits_for(logical_dim) + num_qubits_for(gauge_dim)
    num_inputs = max(1, num_input_bits)
    stages = taper_clifford(clifford, num_inputs, allowed | allowed.T)
    if stages is None:
        return None

    # Encode the core, which is a code on the input qubits alone.
    core_allowed = allowed[:num_inputs, :num_inputs]
    if is_power_of_two(logical_dim) or num_inputs > _MAX_SEARCHED_CORE_QUBITS:
        # Put the level and the gauge state on wires of their own, which the whole core then takes.
        core = place_inputs(gauge_dim, logical_dim, range(num_input_bits), num_inputs)
        core.compose(stages.core.to_circuit().decompose("swap"), inplace=True)
        core = routed_encoder(core, num_inputs, core_allowed)
    else:
        # Search for a short circuit for only the columns of the core that are used. At [g, l] is
        # the basis state with level l on the logical qubits, and gauge state g on the next ones.
        input_states = split_slots(gauge_dim, logical_dim)
        core_isometry = stages.core.to_matrix()[:, input_states]
        core = compact_encoder(core_isometry, core_allowed, budget=0.0)  # exact: no error allowed

    # An ansatz merges the one-qubit gates, and turns each CX in a direction that is allowed.
    encoder = stages.tail.compose(core, range(num_inputs), front=True)
    return Ansatz.from_circuit(encoder).to_circuit(allowed)


@dataclass(frozen=True, eq=False)
class TunedSource(CircuitSource):
    """A code whose own circuit is tuned to a device.

    Attributes:
        native: That circuit, whose two-qubit gates are those of the device.
    """

    native: NativeEncoder

    def routed_with_cx(self, allowed: np.ndarray, budget: float) -> QuantumCircuit:
        """Return the tuned circuit with a CX for each of its two-qubit gates, on allowed pairs."""
        return routed(self.native.to_ansatz().to_circuit(allowed), allowed)


class DiagramAndPlan(Protocol):
    """A code of matrix product states, in two parts that may be computed on first use."""

    @property
    def diagram(self) -> CodeDiagram:
        """The Bratteli diagram whose paths are the logical levels."""

    @property
    def plan(self) -> SequentialPlan:
        """The few-qubit isometries that encode the first of those levels, one after another."""


@dataclass(frozen=True, eq=False)
class MpsSource(Source):
    """A code whose states are matrix product states.

    Attributes:
        basis: Its diagram, and the plan of isometries for it.
        compact: Returns the code's compact encoder with all pairs coupled, which the code caches.
    """

    basis: DiagramAndPlan
    compact: Callable[[], QuantumCircuit]

    @property
    def num_logical_inputs(self) -> int:
        """The number of qubits on which the logical state enters the encoder."""
        return num_qubits_for(self.block.logical_dim)

    @property
    def num_cheap_qubits(self) -> int:
        """How many of the logical qubits are encoded by the plan's narrowest isometries."""
        return min(self.basis.plan.narrow_capacity, num_qubits_in(self.block.logical_dim))

    def is_sequential(self) -> bool:
        """Return whether the plan's isometries encode all of the code's levels."""
        return self.num_logical_inputs <= self.basis.plan.capacity

    def has_closed_form(self) -> bool:
        """Return whether the plan's narrowest isometries encode all of the code's levels."""
        return self.num_logical_inputs <= self.basis.plan.narrow_capacity

    def needs_arithmetic(self) -> bool:
        """Return whether a sequential encoder must first split the level from the gauge state."""
        return self.block.gauge_dim > 1 and not is_power_of_two(self.block.logical_dim)

    def sequential(self, allowed: np.ndarray, budget: float) -> QuantumCircuit:
        """Return the plan's isometries as one circuit, for a code that `is_sequential`."""
        segments = self.basis.plan.segments(self.num_logical_inputs)
        encoder = sequential_encoder(self.basis.diagram, segments, self.block.logical_dim)
        return routed_encoder(encoder, self.num_inputs, allowed)

    def permuted_products(self, allowed: np.ndarray, budget: float) -> QuantumCircuit | None:
        """Return a reversible circuit if the states are bit strings, without a dense isometry."""
        diagram = self.basis.diagram
        if not diagram.has_product_states:
            return None
        factors = product_state_factors(diagram, self.basis.plan, self.block.logical_dim)
        states = BasisStates.of_products(factors)
        if states is None:
            return None
        return reversible_encoder(states, allowed)

    def as_compact(self) -> QuantumCircuit:
        """Return the compact encoder, to serve as the default one."""
        return self.compact()

    def refuse(self, allowed: np.ndarray, budget: float) -> NoReturn:
        """Refuse to synthesise a wide code as a whole, and name the subcodes that have encoders."""
        num_cheap = self.num_cheap_qubits
        num_possible = min(self.basis.plan.capacity, num_qubits_in(self.block.logical_dim))
        if num_cheap > 0:
            remedy = f"code.subcode(2**{num_cheap}), or a smaller power of two"
        else:
            remedy = "a code with a smaller gauge"
        if num_possible > num_cheap:
            remedy += f"; up to 2**{num_possible} is possible with far more gates"
        raise DFSError(
            f"No encoder of linear size is known for all {format_count(self.block.logical_dim)} "
            f"levels of this code. Take {remedy}."
        )
