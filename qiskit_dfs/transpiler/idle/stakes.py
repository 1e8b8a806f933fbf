"""What a qubit has to lose while it waits."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Gate, Operation
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Operator, Statevector

from qiskit_dfs.algebra.linalg import dagger

Point: TypeAlias = tuple[int, int]
"""A position in a circuit's data and a qubit: that qubit just before that instruction."""

PASSIVE = ("delay", "barrier")
"""The instructions that leave a qubit idle."""

_WIDEST_GATE = 5  # a wider gate's matrix is not built, and its result counts as unknown
_WIDEST_CLUSTER = 12  # beyond this, following the state would cost more than transpiling
_ROUNDING = 1e-9  # of a probability or an axis, after many gates
_Z = np.diag([1.0, -1.0])


@dataclass(frozen=True, eq=False)
class Stake:
    """A qubit's reduced state, by default maximally mixed.

    Attributes:
        state: Its density matrix.
        axis: A Pauli axis about which rotations do no harm, since it is measured anyway, or None.
    """

    state: np.ndarray = field(default_factory=lambda: np.eye(2) / 2)
    axis: np.ndarray | None = None

    @property
    def is_zero(self) -> bool:
        """Whether the qubit is in state 0."""
        return self.state[1, 1].real < _ROUNDING

    def fidelity(self, process: np.ndarray) -> float:
        """Return the chance to survive the channel whose ``process[a, b]`` is E(|a⟩⟨b|)."""
        if self.axis is None:
            return float(np.einsum("ac,bd,abcd", self.state, self.state.conj(), process).real)
        levels = np.linalg.eigh(self.axis)[1].T
        return sum(
            (level.conj() @ self.state @ level).real
            * Stake(np.outer(level, level.conj())).fidelity(process)
            for level in levels
        )


ZERO = Stake(np.diag([1.0, 0.0]))


def stakes_at(circuit: QuantumCircuit, points: Collection[Point]) -> dict[Point, Stake]:
    """Return the stake at each point, leaving out those whose qubit is not used again.

    A circuit with no measurement is taken to hand on all its qubits, as it does to an estimator.
    """
    asked: dict[int, list[int]] = defaultdict(list)
    for position, qubit in points:
        asked[position].append(qubit)
    steps = [*_steps(circuit), ("barrier", [], None)]  # the end is a position too

    live = set() if measures(circuit) else set(range(circuit.num_qubits))
    axes: dict[int, np.ndarray] = {}
    later_axes: dict[Point, np.ndarray | None] = {}
    for position, (name, qubits, matrix) in reversed(list(enumerate(steps))):
        if name == "reset":
            live.difference_update(qubits)
        elif name not in PASSIVE and (matrix is None or live.intersection(qubits)):
            live.update(qubits)
        _carry(axes, name, qubits, None if matrix is None else dagger(matrix))
        later_axes.update({(position, q): axes.get(q) for q in asked[position] if q in live})

    states = _States(circuit.num_qubits)
    axes = dict.fromkeys(range(circuit.num_qubits), _Z)
    stakes = {}
    for position, (name, qubits, matrix) in enumerate(steps):
        for qubit in asked[position]:
            if (point := (position, qubit)) in later_axes:
                axis = axes.get(qubit) if later_axes[point] is None else later_axes[point]
                stakes[point] = Stake(states.reduced(qubit), axis)
        _carry(axes, name, qubits, matrix)
        states.apply(name, qubits, matrix)
    return stakes


def populations_at(
    circuit: QuantumCircuit, starts: Sequence[int], moments: Mapping[float, Collection[int]]
) -> Iterator[tuple[float, list[int], np.ndarray]]:
    """Yield a moment, some of its qubits that have interacted, and their joint populations."""
    states = _States(circuit.num_qubits)
    steps = sorted(zip(starts, _steps(circuit), strict=True), key=lambda step: step[0])[::-1]
    for moment in sorted(moments):
        while steps and steps[-1][0] < moment:
            states.apply(*steps.pop()[1])
        for cluster in states.clusters_of(moments[moment]):
            qubits = [qubit for qubit in moments[moment] if qubit in cluster.qubits]
            if len(qubits) > 1:
                places = [cluster.qubits.index(qubit) for qubit in qubits]
                yield moment, qubits, cluster.state.probabilities(places)


def measures(circuit: QuantumCircuit) -> bool:
    """Return whether the circuit's result is its classical bits."""
    return any(item.clbits for item in circuit.data)


def _steps(circuit: QuantumCircuit) -> list[tuple[str, list[int], np.ndarray | None]]:
    return [
        (item.name, [circuit.find_bit(q).index for q in item.qubits], _matrix(item.operation))
        for item in circuit.data
    ]


def _matrix(operation: Operation) -> np.ndarray | None:
    small = isinstance(operation, Gate) and operation.num_qubits <= _WIDEST_GATE
    if not small or operation.is_parameterized():
        return None
    try:
        return Operator(operation).data
    except QiskitError:  # an opaque gate
        return None


def _carry(
    axes: dict[int, np.ndarray], name: str, qubits: Sequence[int], matrix: np.ndarray | None
) -> None:
    """Move the harmless axes through an instruction; those that spread to other qubits are lost."""
    if name in ("measure", "reset"):
        axes.update(dict.fromkeys(qubits, _Z))
        return
    for place, qubit in enumerate(() if name in PASSIVE else qubits):
        axis = axes.pop(qubit, None)
        if axis is not None and matrix is not None:
            split = matrix.reshape(-1, 2, 2**place, len(matrix) >> (place + 1), 2, 2**place)
            moved = np.einsum("haljbk,bc,hdljck->ad", split, axis, split.conj()) * 2 / len(matrix)
            if np.vdot(moved, moved).real > 2 - _ROUNDING:
                axes[qubit] = moved


@dataclass(eq=False)
class _Cluster:
    state: Statevector
    # A qubit that has left stays behind as None, which keeps the others' reduced states right.
    qubits: list[int | None]


class _States:
    """The ideal state, as small clusters of qubits that have interacted. Others are unknown."""

    def __init__(self, num_qubits: int) -> None:
        self._clusters: dict[int, _Cluster] = {}
        self.apply("reset", range(num_qubits), None)

    def clusters_of(self, qubits: Collection[int]) -> list[_Cluster]:
        """Return the clusters that hold any of these qubits."""
        return list(dict.fromkeys(self._clusters[q] for q in qubits if q in self._clusters))

    def reduced(self, qubit: int) -> np.ndarray:
        """Return a qubit's density matrix."""
        if (cluster := self._clusters.get(qubit)) is None:
            return Stake().state
        split = cluster.state.data.reshape(-1, 2, 2 ** cluster.qubits.index(qubit))
        return np.einsum("hal,hbl->ab", split, split.conj())

    def apply(self, name: str, qubits: Sequence[int], matrix: np.ndarray | None) -> None:
        """Follow one instruction."""
        if name in PASSIVE or not qubits:
            return
        known = matrix is not None and all(qubit in self._clusters for qubit in qubits)
        parts = self.clusters_of(qubits)
        if known and sum(len(part.qubits) for part in parts) <= _WIDEST_CLUSTER:
            joint = parts[0]
            for part in parts[1:]:
                joint.state = joint.state.expand(part.state)
                joint.qubits += part.qubits
                self._clusters.update({q: joint for q in part.qubits if q is not None})
            joint.state = joint.state.evolve(matrix, [joint.qubits.index(q) for q in qubits])
            return
        for qubit in qubits:
            if cluster := self._clusters.pop(qubit, None):
                cluster.qubits[cluster.qubits.index(qubit)] = None
            if name == "reset":
                self._clusters[qubit] = _Cluster(Statevector([1, 0]), [qubit])
