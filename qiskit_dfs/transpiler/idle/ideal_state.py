"""The state of a circuit without noise, followed for as long as that is cheap.

A measurement or a reset splits the state into *histories*, one for each outcome that can occur.
"""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

import numpy as np
from qiskit.circuit import Clbit, Gate, IfElseOp, Operation, Store, SwitchCaseOp, WhileLoopOp
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Operator

from qiskit_dfs.instructions import is_measure_and_reset, is_measurement, is_reset, standard_name
from qiskit_dfs.scheduling import TimedInstruction
from qiskit_dfs.transpiler.idle.feed_forward import deciding_clbits, gates_taken, possible_gates

# The widest gate whose matrix is built, the most qubits in one state vector, and the most histories
# that are kept of it. With higher limits, following the state would cost more than transpiling.
# With lower ones, more states would be unknown, or known from fewer of their histories.
_MAX_GATE_QUBITS = 5
_MAX_CLUSTER_QUBITS = 12
_MAX_HISTORIES = 16

# A history that is less likely than this is rounding.
_ROUNDING = 1e-12

_DECIDED_AT_RUN_TIME = (IfElseOp, SwitchCaseOp, WhileLoopOp)


def gate_matrix(operation: Operation) -> np.ndarray | None:
    """Return the unitary of a gate, or None if it is not a gate, is too wide or has no matrix."""
    if not isinstance(operation, Gate):
        return None
    if operation.num_qubits > _MAX_GATE_QUBITS or operation.is_parameterized():
        return None
    if standard_name(operation) is not None:
        return operation.to_matrix()
    try:
        return Operator(operation).data
    except QiskitError:  # an opaque gate
        return None


def gate_matrices(gates: Sequence[TimedInstruction]) -> dict[TimedInstruction, np.ndarray] | None:
    """Return the `gate_matrix` of each instruction, or None if one of them has none."""
    matrices = {}
    for gate in gates:
        matrix = gate_matrix(gate.operation)
        if matrix is None:
            return None
        matrices[gate] = matrix
    return matrices


def apply_matrix(matrix: np.ndarray, tensor: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    """Return a tensor with a matrix applied to some axes, of which the first is the highest bit."""
    if len(axes) == 1:  # the commonest case, which needs no transposition
        size_before = math.prod(tensor.shape[: axes[0]])
        return (matrix @ tensor.reshape(size_before, len(matrix), -1)).reshape(tensor.shape)
    order = [*axes, *(axis for axis in range(tensor.ndim) if axis not in axes)]
    reordered = tensor.transpose(order)
    product = matrix @ reordered.reshape(len(matrix), -1)
    original_order = sorted(range(tensor.ndim), key=order.__getitem__)
    return product.reshape(reordered.shape).transpose(original_order)


def qubits_in(instructions: Sequence[TimedInstruction]) -> set[int]:
    """Return every qubit on which some instruction acts, delays and barriers included."""
    qubits: set[int] = set()
    for instruction in instructions:
        qubits.update(instruction.qubits)
    return qubits


@dataclass(eq=False)
class _Cluster:
    """The joint state of qubits that have interacted, and the bits that were measured from them.

    Attributes:
        amplitudes: One axis for each qubit, and a last one for the histories. The squared norm of a
            history is its probability.
        qubits: The circuit's qubit for each axis. One that is no longer followed stays as None,
            which keeps the reduced states of the others right.
        bits: The value of each clbit in each history.
    """

    amplitudes: np.ndarray
    qubits: list[int | None]
    bits: dict[Clbit, np.ndarray] = field(default_factory=dict)

    def axes_of(self, qubits: Sequence[int]) -> list[int]:
        """Return the axes of a gate's qubits, in the order that `apply_matrix` takes."""
        return [self.qubits.index(qubit) for qubit in reversed(qubits)]

    def split(self, qubit: int, clbits: Sequence[Clbit]) -> None:
        """Measure a qubit into any number of clbits, which doubles the histories."""
        num_histories = self.amplitudes.shape[-1]
        projectors = [np.diag([1, 0]), np.diag([0, 1])]
        axes = self.axes_of([qubit])
        parts = [apply_matrix(projector, self.amplitudes, axes) for projector in projectors]
        self.amplitudes = np.concatenate(parts, axis=-1)
        self.bits = {clbit: np.tile(values, 2) for clbit, values in self.bits.items()}
        for clbit in clbits:
            self.bits[clbit] = np.repeat([0, 1], num_histories)
        self._keep_likeliest()

    def remove_measured(self, qubit: int) -> None:
        """Take out a qubit that is in state 0 or 1 in every history."""
        self.amplitudes = self.amplitudes.sum(axis=self.qubits.index(qubit))
        self.qubits.remove(qubit)

    def absorb(self, other: "_Cluster") -> None:
        """Become the tensor product with another cluster."""
        num_own = self.amplitudes.shape[-1]
        num_other = other.amplitudes.shape[-1]
        own_columns = self.amplitudes.reshape(-1, num_own)
        other_columns = other.amplitudes.reshape(-1, num_other)
        self.qubits += other.qubits
        self.amplitudes = np.kron(own_columns, other_columns).reshape(*[2] * len(self.qubits), -1)
        self.bits = {clbit: np.repeat(values, num_other) for clbit, values in self.bits.items()}
        for clbit, values in other.bits.items():
            self.bits[clbit] = np.tile(values, num_own)
        self._keep_likeliest()

    def _keep_likeliest(self) -> None:
        """Drop the histories that cannot occur, and the least likely if there are too many."""
        columns = self.amplitudes.reshape(-1, self.amplitudes.shape[-1])
        chances = np.sum(np.abs(columns) ** 2, axis=0)
        likeliest = np.argsort(-chances, kind="stable")[:_MAX_HISTORIES]
        kept = likeliest[chances[likeliest] > _ROUNDING]
        self.amplitudes = self.amplitudes[..., kept] / np.sqrt(chances[kept].sum())
        self.bits = {clbit: values[kept] for clbit, values in self.bits.items()}


class IdealState:
    """The noiseless state of a circuit, as a product of small clusters of qubits.

    All qubits start in state 0. A qubit's state becomes unknown after an instruction that has no
    matrix, that involves an unknown qubit, or that would make a cluster too large. A reset makes it
    known again.

    Attributes:
        undecided: The qubits whose known state was lost in a branch that cannot be followed, and
            those that have interacted with them since. Such a qubit may well be in state 0 or 1.
    """

    def __init__(self, qubits: Collection[int]) -> None:
        # A qubit or a clbit whose state is unknown has no entry. Nor has a clbit that is still 0.
        self._cluster_of: dict[int | Clbit, _Cluster] = {
            qubit: _cluster_in_zero(qubit) for qubit in qubits
        }
        self._written_clbits: set[Clbit] = set()
        self._has_stores = False
        self.undecided: set[int] = set()

    def density_matrices(self, qubit: int) -> np.ndarray | None:
        """Return one qubit's reduced state in each history, with its probability as its trace.

        The axes are (history, row, column). The result is None if the state is unknown.
        """
        cluster = self._cluster_of.get(qubit)
        if cluster is None:
            return None
        # The axes are (earlier qubits, this qubit, later qubits, history).
        earlier_dim = 2 ** cluster.qubits.index(qubit)
        amplitudes = cluster.amplitudes.reshape(earlier_dim, 2, -1, cluster.amplitudes.shape[-1])
        return np.einsum("ealh,eblh->hab", amplitudes, amplitudes.conj())

    def interacting_groups(self, qubits: Collection[int]) -> list[list[int]]:
        """Return the groups of two or more of these qubits that share a cluster."""
        groups = []
        for cluster in self._clusters_with(qubits):
            group = [qubit for qubit in qubits if qubit in cluster.qubits]
            if len(group) > 1:
                groups.append(group)
        return groups

    def populations(self, group: Sequence[int]) -> np.ndarray:
        """Return the probability of each bit string on qubits of one cluster, the first lowest."""
        cluster = self._cluster_of[group[0]]
        chances = np.abs(cluster.amplitudes) ** 2
        return np.einsum(chances, range(chances.ndim), cluster.axes_of(group)).ravel()

    def apply(self, instruction: TimedInstruction) -> None:
        """Update the state by one instruction."""
        operation = instruction.operation
        if isinstance(operation, Gate):
            is_followed = self._apply_gate(instruction)
        elif instruction.is_passive:
            return
        elif is_measurement(operation) or is_reset(operation):
            self._measure_or_reset(instruction)
            return
        else:
            self._has_stores |= isinstance(operation, Store)
            is_followed = self._apply_branch(instruction)
        if not is_followed:
            self._lose_track(instruction)

    def _apply_gate(self, gate: TimedInstruction) -> bool:
        """Apply a gate if its matrix and the state of its qubits are known, and say if they are."""
        if not self._can_merge(gate.qubits):
            return False
        matrix = gate_matrix(gate.operation)
        if matrix is None:
            return False
        if gate.qubits:  # a global phase has none
            cluster = self._merge(gate.qubits)
            axes = cluster.axes_of(gate.qubits)
            cluster.amplitudes = apply_matrix(matrix, cluster.amplitudes, axes)
        return True

    def _apply_branch(self, branch: TimedInstruction) -> bool:
        """Apply to each history the gates that a branch takes in it, and say if that worked."""
        clbits = deciding_clbits(branch)
        if clbits is None or self._has_stores or not branch.qubits:
            return False
        wires = [*branch.qubits, *self._written_clbits.intersection(clbits)]
        matrix_of = gate_matrices(possible_gates(branch))
        if matrix_of is None or not self._can_merge(wires):
            return False

        cluster = self._merge(wires)
        histories = []
        for index in range(cluster.amplitudes.shape[-1]):
            bits = {clbit: int(values[index]) for clbit, values in cluster.bits.items()}
            amplitudes = cluster.amplitudes[..., index]
            for gate in gates_taken(branch, bits):
                amplitudes = apply_matrix(matrix_of[gate], amplitudes, cluster.axes_of(gate.qubits))
            histories.append(amplitudes)
        cluster.amplitudes = np.stack(histories, axis=-1)
        return True

    def _measure_or_reset(self, instruction: TimedInstruction) -> None:
        """Apply a measurement, a reset, or an instruction that is both."""
        (qubit,) = instruction.qubits
        self._forget_clbits(instruction.clbits)
        cluster = self._cluster_of.get(qubit)
        if cluster is not None:
            cluster.split(qubit, instruction.clbits)
            self._cluster_of.update(dict.fromkeys(instruction.clbits, cluster))

        if is_reset(instruction.operation) or is_measure_and_reset(instruction.operation):
            if cluster is not None:
                cluster.remove_measured(qubit)
            self._cluster_of[qubit] = _cluster_in_zero(qubit)
            self.undecided.discard(qubit)

    def _lose_track(self, instruction: TimedInstruction) -> None:
        """Mark the qubits of an instruction as unknown, and any clbits that it may write."""
        qubits = instruction.qubits
        if instruction.blocks and isinstance(instruction.operation, _DECIDED_AT_RUN_TIME):
            self.undecided.update(qubit for qubit in qubits if qubit in self._cluster_of)
        if not self.undecided.isdisjoint(qubits):
            self.undecided.update(qubits)

        for qubit in qubits:
            cluster = self._cluster_of.pop(qubit, None)
            if cluster is not None:
                cluster.qubits[cluster.qubits.index(qubit)] = None
        if instruction.clbits and deciding_clbits(instruction) is None:
            self._forget_clbits(instruction.clbits)

    def _forget_clbits(self, clbits: Sequence[Clbit]) -> None:
        """Mark clbits as written, with values that are unknown."""
        self._written_clbits.update(clbits)
        for clbit in clbits:
            cluster = self._cluster_of.pop(clbit, None)
            if cluster is not None:
                del cluster.bits[clbit]

    def _clusters_with(self, wires: Collection[int | Clbit]) -> list[_Cluster]:
        """Return the clusters that contain any of these qubits and clbits, each once."""
        clusters = [self._cluster_of[wire] for wire in wires if wire in self._cluster_of]
        return list(dict.fromkeys(clusters))

    def _can_merge(self, wires: Collection[int | Clbit]) -> bool:
        """Return whether these qubits and clbits are all known, and their clusters fit in one."""
        if not self._cluster_of.keys() >= set(wires):
            return False
        merged_size = sum(len(cluster.qubits) for cluster in self._clusters_with(wires))
        return merged_size <= _MAX_CLUSTER_QUBITS

    def _merge(self, wires: Collection[int | Clbit]) -> _Cluster:
        """Join the clusters of these qubits and clbits into the first of them, and return it."""
        merged, *others = self._clusters_with(wires)
        for other in others:
            merged.absorb(other)
            for wire in [*other.qubits, *other.bits]:
                if wire is not None:
                    self._cluster_of[wire] = merged
        return merged


def _cluster_in_zero(qubit: int) -> _Cluster:
    """Return a cluster of one qubit in state 0."""
    return _Cluster(np.array([[1], [0]], dtype=complex), [qubit])
