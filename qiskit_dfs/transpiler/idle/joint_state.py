"""The density matrix of a few qubits, through gates, measurements and branches.

Several *cases* of noise are followed at once. The array of a state has a row axis for each qubit,
then a column axis for each, and last an axis for the cases. A measurement in the middle of the
circuit splits the state into *histories*, one for each value of the bits, whose traces are their
probabilities.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np
from qiskit.circuit import Clbit

from qiskit_dfs.scheduling import TimedInstruction
from qiskit_dfs.transpiler.idle.feed_forward import gates_taken
from qiskit_dfs.transpiler.idle.ideal_state import apply_matrix

History: TypeAlias = frozenset[Clbit]
"""The clbits that are 1."""


class JointState:
    """The state of some qubits, which start in 0.

    Args:
        qubits: Their numbers in the circuit.
        num_cases: How many cases of noise there are.
        channel_of: The superoperator U ⊗ U* of each gate, also of those inside branches.
    """

    def __init__(
        self,
        qubits: Sequence[int],
        num_cases: int,
        channel_of: Mapping[TimedInstruction, np.ndarray],
    ) -> None:
        self._width = len(qubits)
        self._row_axis = {qubit: axis for axis, qubit in enumerate(qubits)}
        self._channel_of = channel_of
        initial = np.zeros((4**self._width, num_cases), dtype=complex)
        initial[0] = 1
        self._states = {History(): initial.reshape(*[2] * (2 * self._width), num_cases)}

    def row_bits(self, qubit: int) -> np.ndarray:
        """Return a qubit's bit x in each element |x⟩⟨y|, shaped to broadcast against a state."""
        return self._bits_along(self._row_axis[qubit])

    def column_bits(self, qubit: int) -> np.ndarray:
        """Return a qubit's bit y in each element |x⟩⟨y|, likewise."""
        return self._bits_along(self._row_axis[qubit] + self._width)

    def multiply(self, factors: np.ndarray) -> None:
        """Multiply each element of the state by a factor, as a phase or dephasing does."""
        for state in self._states.values():
            state *= factors

    def apply_channel(self, qubit: int, channel: np.ndarray) -> None:
        """Apply a one-qubit channel E, whose entry ``[a, b]`` is the matrix E(|a⟩⟨b|)."""
        superoperator = channel.reshape(4, 4).T
        for history, state in self._states.items():
            self._states[history] = apply_matrix(superoperator, state, self._axes_of([qubit]))

    def apply_gates(self, instruction: TimedInstruction) -> None:
        """Apply a gate, or in each history the gates that a branch takes there."""
        for history, state in self._states.items():
            gates = [instruction]
            if instruction.blocks:
                gates = gates_taken(instruction, dict.fromkeys(history, 1))
            for gate in gates:
                state = apply_matrix(self._channel_of[gate], state, self._axes_of(gate.qubits))
            self._states[history] = state

    def measure(self, qubit: int, clbit: Clbit) -> None:
        """Split each history by the outcome of a measurement."""
        rows = self.row_bits(qubit)
        columns = self.column_bits(qubit)
        parts: dict[History, list[np.ndarray]] = defaultdict(list)
        for history, state in self._states.items():
            parts[history - {clbit}].append(state * (1 - rows) * (1 - columns))
            parts[history | {clbit}].append(state * rows * columns)
        self._states = {history: np.sum(parts[history], axis=0) for history in parts}

    def chances(self, read_qubits: Sequence[int]) -> np.ndarray:
        """Return the chance of each history together with each bit string on some qubits.

        The axes are (outcome, case). Every run of one circuit has its outcomes in the same order.
        """
        rows = list(range(self._width))
        case_axis = self._width
        kept_axes = [self._row_axis[qubit] for qubit in read_qubits]
        chances = []
        for state in self._states.values():
            diagonal = np.einsum(state, [*rows, *rows, case_axis], [*kept_axes, case_axis])
            chances.append(diagonal.real.reshape(-1, state.shape[-1]))
        return np.concatenate(chances)

    def elements(self) -> np.ndarray:
        """Return the density matrix over all histories, with the axes (element, case)."""
        total = np.sum(list(self._states.values()), axis=0)
        return total.reshape(4**self._width, -1)

    def _axes_of(self, qubits: Sequence[int]) -> list[int]:
        """Return the row axes and the column axes of a gate's qubits, the highest first."""
        rows = [self._row_axis[qubit] for qubit in reversed(qubits)]
        return rows + [axis + self._width for axis in rows]

    def _bits_along(self, axis: int) -> np.ndarray:
        """Return the numbers 0 and 1 along one axis of a state."""
        num_later_axes = 2 * self._width - axis
        return np.arange(2).reshape(2, *[1] * num_later_axes)
