"""The state of each qubit while it waits, and which of its errors would matter.

An error may do no harm. A rotation about Z changes nothing for a qubit that was just reset, or that
is about to be measured. Such a Pauli operator is called a harmless axis here. It is followed
through the gates: forwards from each preparation, and backwards from each measurement.

An idle `Window` is a time in which one `qubit` meets nothing but delays and barriers. Its
`position` is the index of the instruction that ends it.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from qiskit.circuit import Gate

from qiskit_dfs.algebra.linalg import dagger
from qiskit_dfs.instructions import is_measurement, is_reset
from qiskit_dfs.scheduling import TimedInstruction, Window
from qiskit_dfs.transpiler.idle.feed_forward import deciding_clbits, possible_gates
from qiskit_dfs.transpiler.idle.ideal_state import IdealState, gate_matrix, qubits_in

# The rounding error of a probability or an axis after many gates. If it were higher, weak rotations
# would be overlooked; if lower, rounding would hide a state 0 or a harmless axis.
_ROUNDING = 1e-9

_PAULI_Z = np.diag([1.0, -1.0])


@dataclass(frozen=True, eq=False)
class ReducedState:
    """The state of one qubit, with all others traced out.

    Attributes:
        histories: Its density matrix for each series of outcomes that earlier measurements can
            have, with the axes (history, row, column). The trace of each is its probability.
        harmless_axes: Pauli operators, as 2 × 2 matrices, about which rotations do no harm. The
            qubit was prepared or measured along each, or is about to be measured along it.
        is_known: Whether the state could be followed. If not, it is taken to be I/2.
        is_undecided: Whether the state was lost in a branch, so that nothing may be assumed of it.
    """

    histories: np.ndarray
    harmless_axes: Sequence[np.ndarray] = ()
    is_known: bool = True
    is_undecided: bool = False

    @cached_property
    def is_zero(self) -> bool:
        """Whether the qubit is in state 0."""
        return self.is_known and self.histories[:, 1, 1].real.sum() < _ROUNDING

    def fidelity(self, channel: np.ndarray) -> float:
        """Return the probability that a channel E on this qubit does no harm.

        The array `channel` has the matrix E(|a⟩⟨b|) as its entry ``[a, b]``.
        """
        # Each array of weights gives a lower bound, so the largest is the best.
        return max(float(np.vdot(weights, channel).real) for weights in self._weights)

    @cached_property
    def _weights(self) -> list[np.ndarray]:
        """Arrays whose inner product with a channel is a fidelity: one more for each axis."""
        mean_state = self.histories.sum(axis=0)
        along_axes = [_eigenstates(mean_state, axis) for axis in self.harmless_axes]
        return [_entanglement_weights(histories) for histories in [self.histories, *along_axes]]


ZERO = ReducedState(np.diag([1.0, 0.0])[None])
"""A qubit in state 0."""

MAXIMALLY_MIXED = ReducedState(np.eye(2)[None] / 2)
"""A qubit that is fully entangled with others, so that any error on it does harm."""


def reduced_states(
    instructions: Sequence[TimedInstruction], windows: Sequence[Window]
) -> dict[Window, ReducedState]:
    """Return the state of the qubit in each idle window of a circuit that has no boxes.

    A window is left out if its qubit has no further effect on the circuit's result.
    """
    timeline = _in_order_of_time(instructions, windows)
    qubits = qubits_in(instructions)
    # If a circuit has no measurement, its result is the final state of all its qubits.
    backward_axes = _backward_axes(timeline, () if has_classical_result(instructions) else qubits)

    # Run the circuit forwards. Every qubit starts in state 0, so Z is harmless at first.
    ideal_state = IdealState(qubits)
    forward_axes = dict.fromkeys(qubits, _PAULI_Z)
    states = {}
    for item in timeline:
        if not isinstance(item, Window):
            _propagate_axes(forward_axes, item, backwards=False)
            ideal_state.apply(item)
        elif item in backward_axes:  # its qubit still matters
            candidates = [forward_axes.get(item.qubit), backward_axes[item]]
            axes = [axis for axis in candidates if axis is not None]
            states[item] = _state_of(item.qubit, ideal_state, axes)
    return {window: states[window] for window in windows if window in states}


def _state_of(qubit: int, ideal_state: IdealState, axes: Sequence[np.ndarray]) -> ReducedState:
    """Return what is known of a qubit's present state, which has these harmless axes."""
    histories = ideal_state.density_matrices(qubit)
    if histories is not None:
        return ReducedState(histories, axes)
    is_undecided = qubit in ideal_state.undecided
    return ReducedState(MAXIMALLY_MIXED.histories, axes, is_known=False, is_undecided=is_undecided)


def has_classical_result(instructions: Sequence[TimedInstruction]) -> bool:
    """Return whether a circuit's result is its classical bits, and not its final state."""
    return any(instruction.clbits for instruction in instructions)


def _in_order_of_time(
    instructions: Sequence[TimedInstruction], windows: Sequence[Window]
) -> list[TimedInstruction | Window]:
    """Return the instructions but delays and barriers by their starts, and windows by their ends.

    So a window comes after every measurement that starts during it, and sees its outcome.
    """
    order: dict[TimedInstruction | Window, tuple[int, float]] = {}
    for position, instruction in enumerate(instructions):
        if not instruction.is_passive:
            order[instruction] = (instruction.start, position)
    for window in windows:
        order[window] = (window.end, window.position - 1 / 2)
    return sorted(order, key=order.__getitem__)


def _backward_axes(
    timeline: Sequence[TimedInstruction | Window], read_at_end: Collection[int]
) -> dict[Window, np.ndarray | None]:
    """Run a circuit backwards, to find the idle windows whose qubits still affect its result.

    Args:
        timeline: Its instructions and windows, in order of time.
        read_at_end: The qubits whose final state is part of the result.

    Returns:
        For each window whose qubit affects the result, the axis that a later measurement or reset
        makes harmless, or None if there is no such axis.
    """
    live = set(read_at_end)  # the qubits that can affect the result
    axis_of_qubit: dict[int, np.ndarray] = {}
    axis_in_window = {}
    for item in reversed(timeline):
        if not isinstance(item, Window):
            _update_live_qubits(live, item)
            _propagate_axes(axis_of_qubit, item, backwards=True)
        elif item.qubit in live:
            axis_in_window[item] = axis_of_qubit.get(item.qubit)
    return axis_in_window


def _update_live_qubits(live: set[int], instruction: TimedInstruction) -> None:
    """Update the set `live`, in place, from just after an instruction to just before it.

    The set holds the qubits whose state at that point can affect the circuit's result. The
    instruction is no delay or barrier.
    """
    operation = instruction.operation
    if isinstance(operation, Gate) or deciding_clbits(instruction) is not None:
        # A gate, or a branch of gates, lets each of its qubits affect the others.
        if not live.isdisjoint(instruction.qubits):
            live.update(instruction.qubits)
    elif is_reset(operation):
        live.difference_update(instruction.qubits)
    else:  # a measurement, or anything else that may read its qubits
        live.update(instruction.qubits)


def _propagate_axes(
    axes: dict[int, np.ndarray], instruction: TimedInstruction, *, backwards: bool
) -> None:
    """Move each qubit's harmless axis through an instruction, changing `axes` in place.

    A measurement or a reset makes Z harmless. A gate U turns an axis P into U P U†, or into U† P U
    going `backwards`. The axis is removed if that acts on other qubits too, or if U is not known.
    """
    operation = instruction.operation
    if not isinstance(operation, Gate) and (is_measurement(operation) or is_reset(operation)):
        axes.update(dict.fromkeys(instruction.qubits, _PAULI_Z))
        return
    before = {qubit: axes.pop(qubit) for qubit in instruction.qubits if qubit in axes}
    if not before:
        return
    if deciding_clbits(instruction) is not None:
        axes.update(_axes_that_gates_keep(before, possible_gates(instruction)))
        return
    unitary = gate_matrix(operation)
    if unitary is None:
        return
    if backwards:
        unitary = dagger(unitary)
    for qubit, axis in before.items():
        new_axis = _conjugated_axis(axis, unitary, instruction.qubits.index(qubit))
        if new_axis is not None:
            axes[qubit] = new_axis


def _axes_that_gates_keep(
    axes: Mapping[int, np.ndarray], gates: Sequence[TimedInstruction]
) -> dict[int, np.ndarray]:
    """Return those axes that each of some gates leaves as they are, up to their signs."""
    kept = dict(axes)
    for gate in gates:
        after = dict(kept)
        _propagate_axes(after, gate, backwards=False)
        # Two Pauli operators P and Q have |Tr PQ| = 2 exactly if P = ±Q.
        kept = {
            qubit: kept[qubit]
            for qubit, axis in after.items()
            if abs(np.vdot(axis, kept[qubit])) > 2 - _ROUNDING
        }
    return kept


def _conjugated_axis(axis: np.ndarray, unitary: np.ndarray, position: int) -> np.ndarray | None:
    """Return U P U† as a 2 × 2 matrix if it acts on the same qubit as P alone, and otherwise None.

    P is the Pauli operator `axis` on the qubit `position` of the gate U. The part of U P U† on that
    qubit is Q = Tr_others[U P U†] / (d/2), for U of dimension d. Conjugation keeps the norm, so Q
    is all of U P U† exactly if it has the norm of P, which is Tr Q†Q = 2.
    """
    dim = len(unitary)
    if dim == 2:
        return unitary @ axis @ dagger(unitary)

    # Split the rows and the columns of U into (higher qubits, this qubit, lower qubits).
    lower_dim = 2**position
    higher_dim = dim // (2 * lower_dim)
    split = unitary.reshape(higher_dim, 2, lower_dim, higher_dim, 2, lower_dim)

    # The indices a, b, c and d are this qubit's. h and j are the higher qubits, l and k the lower.
    partial_trace = np.einsum("haljbk,bc,hdljck->ad", split, axis, split.conj())
    local_part = partial_trace * 2 / dim
    squared_norm = np.vdot(local_part, local_part).real
    return local_part if squared_norm > 2 - _ROUNDING else None


def _entanglement_weights(histories: np.ndarray) -> np.ndarray:
    """Return the array whose inner product with a channel is the mean of F = Σ_K |Tr ρK|².

    That is the fidelity of any pure state of many qubits in which this one has the state ρ, under
    the Kraus operators K. The mean is over the `histories`, each a state times its probability.
    """
    # Since channel[a, b, c, d] = Σ_K K_ca K*_db, the inner product is Σ_K (Tr ρK)(Tr ρK)*.
    chances = np.einsum("haa->h", histories).real.clip(_ROUNDING)
    return np.einsum("h,hac,hbd->abcd", 1 / chances, histories.conj(), histories)


def _eigenstates(density_matrix: np.ndarray, axis: np.ndarray) -> np.ndarray:
    """Return the two histories that measuring a state along the Pauli operator `axis` gives."""
    projectors = np.array([np.eye(2) + axis, np.eye(2) - axis]) / 2
    return projectors @ density_matrix @ projectors
