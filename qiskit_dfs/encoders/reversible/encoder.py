"""The encoder of a code of basis states: flips that permute the strings, and their phases.

A `Flip` inverts one qubit in some of the strings, as a CX or a Toffoli gate does, but may leave a
phase on each string. Phase gates between the flips then correct those phases.

The code is a `BasisStates`. Its `table` has the bit string of each state as a column, with a row
for each qubit, and its `inputs` has the numbers 0, 1, 2, ... in the same form. Its `frames` are the
one-qubit gates that turn 0 and 1 into the states that count as 0 and 1 on each qubit.

A flip has a `target`, the `controls` of its CZ gates, and a mask `strings` of the columns that it
inverts. A `Parity` is the XOR of a `target` qubit and some `others`, after `time` flips.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from itertools import groupby, pairwise

import numpy as np
from qiskit import QuantumCircuit

from qiskit_dfs.encoders.ansatz import Ansatz
from qiskit_dfs.encoders.connectivity import shortest_paths
from qiskit_dfs.encoders.reversible.basis_states import BasisStates
from qiskit_dfs.encoders.reversible.flips import Flip, cz_costs, flipped, qubit_by_qubit
from qiskit_dfs.encoders.reversible.linear import linear_sequence
from qiskit_dfs.encoders.reversible.phases import Parity, phase_gates
from qiskit_dfs.encoders.reversible.search import short_sequence
from qiskit_dfs.encoders.routing import cx_count

# If the search stops short of its goal, the systematic method also runs alone on up to this many
# strings. That doubles its time, and sometimes saves gates.
_MAX_STRINGS_TRIED_TWICE = 256

# Up to this many Toffoli gates are each tried with their controls exchanged, at the price of a new
# circuit for each. With more, the phase gates that take no CX are usually enough.
_MAX_TOFFOLIS_EXCHANGED = 12


def reversible_encoder(states: BasisStates, allowed: np.ndarray) -> QuantumCircuit | None:
    """Return an encoder of `u` and `cx` gates, or None if rounding makes it fail its check.

    Args:
        states: The code.
        allowed: Where a CX may act, as `adjacency` gives it.
    """
    writer = _CircuitWriter(states, allowed)
    # Each flip is its own inverse on the strings, so those that decode also encode, in reverse.
    flips = _decoding_flips(states, writer.distances)[::-1]
    best = writer.encoder(flips)

    # A Toffoli gate leaves other phases if its controls change places, and those may cost less.
    toffoli_positions = [position for position, flip in enumerate(flips) if flip.is_toffoli]
    if len(toffoli_positions) <= _MAX_TOFFOLIS_EXCHANGED:
        for position in toffoli_positions:
            trial_flips = list(flips)
            trial_flips[position] = flips[position].with_controls_exchanged()
            trial = writer.encoder(trial_flips)
            if cx_count(trial) < cx_count(best):
                flips = trial_flips
                best = trial

    # An ansatz merges the one-qubit gates, and turns each CX in a direction that is allowed.
    encoder = Ansatz.from_circuit(best).to_circuit(allowed)
    return encoder if states.are_made_by(encoder) else None


def _decoding_flips(states: BasisStates, distances: np.ndarray) -> list[Flip]:
    """Return the cheapest flips found that take a code's strings to the numbers 0, 1, 2, ...

    Args:
        states: The code.
        distances: The number of couplers between each two qubits.
    """
    costs = cz_costs(distances)  # the CX gates that a CZ takes on each pair of qubits
    start = states.table  # the code's strings, with the axes (qubit, string)
    goal = states.inputs
    _, num_strings = start.shape

    def num_cx(flips: list[Flip]) -> float:
        total = 0.0
        for flip in flips:
            cost_of_each_cz = costs[flip.target, list(flip.controls)]
            total += cost_of_each_cz.sum()
        return total

    # `short_sequence` is a beam search, which may stop short of the goal. The systematic method
    # `qubit_by_qubit`, which always reaches it but takes more gates, then does the rest.
    searched_flips = short_sequence(start, goal, distances)
    table_after_search = flipped(start, searched_flips)
    remaining_flips = qubit_by_qubit(table_after_search, goal, costs)
    candidates = [searched_flips + remaining_flips]

    # If both methods took part, the systematic one alone may be cheaper.
    if searched_flips and remaining_flips and num_strings <= _MAX_STRINGS_TRIED_TWICE:
        candidates.append(qubit_by_qubit(start, goal, costs))
    cheapest = min(candidates, key=num_cx)

    # If the strings are linear in the inputs, a search of CX gates alone may do better.
    graph = distances == 1
    linear_flips = linear_sequence(start, goal, graph, max_cx=int(num_cx(cheapest)) - 1)
    return cheapest if linear_flips is None else linear_flips


class _CircuitWriter:
    """Writes flips and phase gates for one code as circuits whose CX gates act on coupled qubits.

    Args:
        states: The code.
        allowed: True at [control, target] where a CX may act. The direction is ignored here.

    Attributes:
        distances: The number of couplers between each two qubits.
    """

    def __init__(self, states: BasisStates, allowed: np.ndarray) -> None:
        num_qubits = len(allowed)
        self._states = states
        # At [start][end] are the qubits of a shortest path between those two, both included.
        self._paths = [shortest_paths(allowed, start) for start in range(num_qubits)]
        self.distances = np.zeros((num_qubits, num_qubits), dtype=int)
        for start, paths in enumerate(self._paths):
            for end, path in paths.items():
                self.distances[start, end] = len(path) - 1

    def encoder(self, flips: Sequence[Flip]) -> QuantumCircuit:
        """Return the circuit of some flips, with the phase gates that make it an exact encoder."""
        states = self._states
        without_phase_gates = self._circuit(flips, phase_angles={})
        overlaps, _ = states.overlaps(without_phase_gates)  # of each output with the wanted state
        missing_phases = -np.angle(overlaps)
        # Find a few parities, and the angle of a phase gate on each, that supply those phases.
        # `gauges` labels the groups of strings that may share any extra phase.
        costs = cz_costs(self.distances)
        phase_angles = phase_gates(states.inputs, flips, missing_phases, states.gauges, costs)
        return self._circuit(flips, phase_angles)

    def _circuit(
        self, flips: Sequence[Flip], phase_angles: Mapping[Parity, float]
    ) -> QuantumCircuit:
        """Return the flips with the given phase gates between them, and then each qubit's frame."""
        # In the order of the Gray code, one parity often turns into the next with a single CX.
        ordered = sorted(
            phase_angles, key=lambda parity: (parity.target, _gray_rank(parity.others))
        )
        parities_at_time = defaultdict(list)
        for parity in ordered:
            parities_at_time[parity.time].append(parity)

        circuit = QuantumCircuit(len(self._paths))
        table = self._states.inputs  # the strings as they are at each point of the circuit
        for time, flip in enumerate(flips):
            self._append_phase_gates(circuit, parities_at_time[time], phase_angles)
            self._append_flip(circuit, flip, table)
            table[flip.target] ^= flip.strings
        self._append_phase_gates(circuit, parities_at_time[len(flips)], phase_angles)

        for qubit, frame in enumerate(self._states.frames):
            circuit.unitary(frame, [qubit])
        return circuit

    def _append_phase_gates(
        self, circuit: QuantumCircuit, parities: Iterable[Parity], angles: Mapping[Parity, float]
    ) -> None:
        """Append a phase gate on each parity, with the CX gates that compute it on its target.

        In `parities`, those with the same target must follow one another.
        """
        for target, target_parities in groupby(parities, key=lambda parity: parity.target):
            added: frozenset[int] = frozenset()  # the qubits whose bits are now added to the target
            for parity in target_parities:
                qubits_to_add_or_remove = added ^ parity.others
                for other in sorted(qubits_to_add_or_remove):
                    self._append_cx(circuit, other, target)
                added = parity.others
                circuit.p(angles[parity], target)

            # Give the target its own bit back.
            for other in sorted(added):
                self._append_cx(circuit, other, target)

    def _append_flip(self, circuit: QuantumCircuit, flip: Flip, table: np.ndarray) -> None:
        """Append a flip as a CX if it is one, or else as RY and CZ gates.

        `table` has the strings as they are just before the flip.
        """
        target, controls, is_flipped = flip
        # A CX flips just the strings in which its control is 1.
        is_cx = len(controls) == 1 and np.array_equal(is_flipped, table[controls[0]])
        if is_cx:
            self._append_cx(circuit, controls[0], target)
            return

        # There is an RY before the first CZ and after each, and a CZ reverses the later ones where
        # its control is 1. They add up to π on the strings to flip, and to 0 on the others.
        first_angle, *later_angles = flip.angles(table).tolist()
        circuit.ry(first_angle, target)
        for control, angle in zip(controls, later_angles, strict=True):
            # A CZ is a CX between two Hadamard gates.
            circuit.h(target)
            self._append_cx(circuit, control, target)
            circuit.h(target)
            circuit.ry(angle, target)

    def _append_cx(self, circuit: QuantumCircuit, control: int, target: int) -> None:
        """Append a CX between any two qubits, as CX gates along a shortest path between them."""
        path = self._paths[control][target]
        # The second ladder takes the bits of the qubits in between out of the target again.
        _append_parity_ladder(circuit, path)
        _append_parity_ladder(circuit, path[1:])


def _append_parity_ladder(circuit: QuantumCircuit, path: list[int]) -> None:
    """Append CX gates along a path that add to its last qubit the bits of all its other qubits."""
    steps = list(pairwise(path))
    for control, target in steps:
        circuit.cx(control, target)
    # Undo all but the last step, which restores the other qubits.
    for control, target in reversed(steps[:-1]):
        circuit.cx(control, target)


def _gray_rank(qubits: frozenset[int]) -> int:
    """Return the position of a set in the Gray code, where neighbours differ by one qubit.

    The set stands for the binary number whose bit q is 1 for each qubit q in it.
    """
    # Bit j of the position is the parity of the number of qubits from j up.
    rank = 0
    for qubit in qubits:
        bits_up_to_qubit = 2 ** (qubit + 1) - 1
        rank ^= bits_up_to_qubit
    return rank
