"""The encoder of a code's first levels, from an encoder of more levels.

A subcode has fewer logical qubits, so its gauge enters on lower wires than the code's. Its encoder
first takes each input to where the larger encoder expects it. That encoder then runs with some of
its inputs in |0>, which makes many of its gates unnecessary.
"""

from collections.abc import Sequence

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Gate
from qiskit.circuit.library import XGate, ZGate

from qiskit_dfs.algebra.tolerance import NEGLIGIBLE
from qiskit_dfs.encoders.backward_routing import routed_encoder
from qiskit_dfs.encoders.connectivity import complete_graph, is_complete
from qiskit_dfs.encoders.mixed_radix import split_gauge_from_level
from qiskit_dfs.encoders.moves import move_inputs, without_moves
from qiskit_dfs.encoders.reversible.basis_states import BasisStates, bit_table
from qiskit_dfs.encoders.reversible.encoder import reversible_encoder
from qiskit_dfs.encoders.unitary import input_slots
from qiskit_dfs.utils.dimensions import is_power_of_two, num_qubits_for

# Up to this many input states, a search for a permutation splits the level from the gauge state,
# with a third of the CX that arithmetic takes. With more states it gets slower, and gains less.
_MAX_SEARCHED_INPUTS = 48

_ZERO = np.array([1.0, 0.0])
_ONE = np.array([0.0, 1.0])
_PLUS = np.array([1.0, 1.0]) / np.sqrt(2)
_MINUS = np.array([1.0, -1.0]) / np.sqrt(2)


def subcode_encoder(
    encoder: QuantumCircuit,
    num_logical_qubits: int,
    gauge_dim: int,
    logical_dim: int,
    allowed: np.ndarray | None = None,
) -> QuantumCircuit:
    """Return the encoder of the first `logical_dim` levels of a code.

    It has at most the CX of the code's encoder, plus those that take the gauge to that encoder's
    wires. If there is a gauge, the levels must lie within the code's whole logical qubits.

    Args:
        encoder: The code's encoder, of swaps, CX and one-qubit gates.
        num_logical_qubits: The number of the code's whole logical qubits.
        gauge_dim: The gauge dimension, which the code and the subcode share.
        logical_dim: The number of the subcode's levels.
        allowed: True at [control, target] where a CX may act; by default everywhere. If that
            excludes any pair, `encoder` must keep to it, and have no swaps.
    """
    # These are the wires on which the code's encoder takes the bits of a level, and of the gauge.
    logical_wires = range(num_qubits_for(logical_dim))
    gauge_wires = range(num_logical_qubits, num_logical_qubits + num_qubits_for(gauge_dim))
    input_wires = [*logical_wires, *gauge_wires]

    if allowed is None or is_complete(allowed):
        # Take each input straight to where the encoder's own moves would put it.
        encoder, input_wires = without_moves(encoder, input_wires)
        placing = place_inputs(gauge_dim, logical_dim, input_wires, encoder.num_qubits)
    else:
        placing = place_inputs(gauge_dim, logical_dim, input_wires, encoder.num_qubits)
        placing = routed_encoder(placing, num_qubits_for(gauge_dim * logical_dim), allowed)
    return placing.compose(_without_idle_cx(encoder, input_wires))


def place_inputs(
    gauge_dim: int, logical_dim: int, destinations: Sequence[int], num_qubits: int
) -> QuantumCircuit:
    """Return the `u` and `cx` gates that take the level and the gauge state to wires of their own.

    Args:
        gauge_dim: The number of gauge states.
        logical_dim: The number of logical levels.
        destinations: The wire for each bit of the level, and then for each bit of the gauge state.
        num_qubits: The width of the circuit. All wires that hold no input are in |0>.
    """
    split = _splitting_permutation(gauge_dim, logical_dim)
    wires = list(range(len(destinations)))
    if split is None:
        split, wires = split_gauge_from_level(gauge_dim, logical_dim, num_qubits)
    moves = move_inputs(dict(zip(wires, destinations, strict=True)), num_qubits)
    return moves.compose(split, front=True)


def split_slots(gauge_dim: int, logical_dim: int) -> np.ndarray:
    """Return, at [g, l], the basis state with level l on its lowest wires and g on the next."""
    return input_slots(gauge_dim, 2 ** num_qubits_for(logical_dim))[:, :logical_dim]


def _splitting_permutation(gauge_dim: int, logical_dim: int) -> QuantumCircuit | None:
    """Return a reversible circuit from an encoder's inputs to their `split_slots`.

    An encoder takes its inputs as the basis states 0, 1, 2, ..., so the level and the gauge state
    have wires of their own only if there is no gauge or the levels fill whole qubits.

    The result is None if the two are the same already, if the inputs are too many to search, or if
    the circuit that is found fails its check.
    """
    num_states = gauge_dim * logical_dim
    if gauge_dim == 1 or is_power_of_two(logical_dim) or num_states > _MAX_SEARCHED_INPUTS:
        return None
    num_qubits = num_qubits_for(gauge_dim) + num_qubits_for(logical_dim)
    # At [g, l], these give the basis state of gauge state g and level l, before and after.
    slots_before = input_slots(gauge_dim, logical_dim)
    slots_after = split_slots(gauge_dim, logical_dim)
    outputs = np.empty(num_states, dtype=int)
    outputs[slots_before] = slots_after

    # Describe the permutation as a code of bit strings: column j of `table` has the bits that input
    # j must become, with no phase and no one-qubit gate (`frames`) after it. Its encoder may give
    # each gauge state a phase of its own, so all strings are labelled with gauge state 0.
    identity_on_each_qubit = np.tile(np.eye(2), (num_qubits, 1, 1))
    states = BasisStates(
        frames=identity_on_each_qubit,
        table=bit_table(outputs, num_qubits),
        phases=np.ones(num_states),
        gauges=np.zeros(num_states, dtype=int),
    )
    circuit = reversible_encoder(states, complete_graph(num_qubits))
    if circuit is not None:
        # The outputs overlap with the wanted states by one common phase. Cancel it.
        overlaps, _ = states.overlaps(circuit)
        circuit.global_phase = -np.angle(overlaps[0])
    return circuit


def _without_idle_cx(circuit: QuantumCircuit, input_wires: Sequence[int]) -> QuantumCircuit:
    """Return the circuit with each CX that entangles nothing dropped, or made a one-qubit gate.

    Every qubit outside `input_wires` starts in |0>, and its state is followed until a CX may have
    entangled it. A CX entangles nothing if its control is |0> or |1>, or its target is |+> or |->.
    """
    other_wires = set(range(circuit.num_qubits)).difference(input_wires)
    known_states = dict.fromkeys(other_wires, _ZERO)
    shorter = circuit.copy_empty_like()

    def append_one_qubit_gate(gate: Gate, wire: int) -> None:
        shorter.append(gate, [wire])
        if wire in known_states:
            known_states[wire] = gate.to_matrix() @ known_states[wire]

    def is_in_state(wire: int, state: np.ndarray) -> bool:
        """Return whether a qubit is known to be in this state, up to a phase."""
        if wire not in known_states:
            return False
        known = known_states[wire]
        orthogonal_amplitude = state[0] * known[1] - state[1] * known[0]
        return abs(orthogonal_amplitude) < NEGLIGIBLE

    for instruction in circuit.data:
        wires = [circuit.find_bit(qubit).index for qubit in instruction.qubits]
        if len(wires) == 1:
            append_one_qubit_gate(instruction.operation, wires[0])
            continue

        control, target = wires
        if is_in_state(control, _ZERO) or is_in_state(target, _PLUS):
            continue
        if is_in_state(control, _ONE):
            append_one_qubit_gate(XGate(), target)
        elif is_in_state(target, _MINUS):
            append_one_qubit_gate(ZGate(), control)
        else:
            shorter.cx(control, target)
            known_states.pop(control, None)
            known_states.pop(target, None)
    return shorter
