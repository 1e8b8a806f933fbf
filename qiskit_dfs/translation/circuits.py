"""A small circuit in the working gates of some qubits of a device.

Each two-qubit gate becomes the device's own, between one-qubit gates. All one-qubit gates in a row
are then multiplied together, and their product is made with the fewest pulses. Where Z rotations
take pulses, they are also tried on the far side of each diagonal gate, with which they commute.

A wire is a qubit of the circuit, numbered from 0. Wire i runs on the device's ``qubits[i]``.
"""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Operation

from qiskit_dfs.calibration import Calibration, DeviceGate
from qiskit_dfs.exceptions import DFSError
from qiskit_dfs.instructions import is_barrier, standard_name
from qiskit_dfs.translation.one_qubit import GateSet, pulses_among
from qiskit_dfs.translation.rotations import IDENTITY, euler_angles, phase_between, rz
from qiskit_dfs.translation.two_qubit import Recipe, gates_around, recipes_for, with_qubits_swapped


class MissingGateError(DFSError):
    """The working gates of some qubits cannot express a circuit."""


class _Way(NamedTuple):
    """One way to make a two-qubit gate on a device.

    Attributes:
        gate: The device's gate.
        wires: The two that it acts on, in its own direction.
        matrix: The gate that is to be made, on the wires in that order.
        recipe: How to make it.
    """

    gate: DeviceGate
    wires: tuple[int, int]
    matrix: np.ndarray
    recipe: Recipe


class _WayCost(NamedTuple):
    """What a way costs. Costs are compared field by field, in this order."""

    two_qubit_error: float
    num_two_qubit_gates: int
    num_pulses: float


def translate(
    circuit: QuantumCircuit, qubits: Sequence[int], calibration: Calibration
) -> QuantumCircuit:
    """Return a circuit of gates and barriers in a device's own gates, with the same global phase.

    Raises:
        MissingGateError: If a qubit, or a pair that the circuit couples, lacks the gates for it.
    """
    if not all(_is_simple(item.operation) for item in circuit.data):
        # Level 1 cancels inverse pairs; higher ones round two-qubit gates.
        circuit = transpile(
            circuit,
            basis_gates=["u", "cx", "cz", "ecr"],
            optimization_level=1,
            qubits_initially_zero=False,
        )
    writers = [_Writer(qubits, calibration, defers_z=False)]
    if not all(GateSet.of(qubit, calibration).has_free_z for qubit in qubits):
        writers.append(_Writer(qubits, calibration, defers_z=True))
    for writer in writers:
        writer.write(circuit)
    return min(writers, key=lambda writer: writer.num_pulses).circuit


def _is_simple(operation: Operation) -> bool:
    """Return whether this is a barrier, or a standard gate on one qubit or that is like a CZ."""
    if is_barrier(operation):
        return True
    if standard_name(operation) is None:
        return False
    if operation.num_qubits == 2:
        return gates_around(operation.to_matrix()) is not None
    return operation.num_qubits == 1


class _Writer:
    """Writes a circuit in a device's gates, holding back one-qubit gates until they must run.

    Args:
        qubits: The device's qubit for each wire.
        calibration: The device.
        defers_z: Whether a Z rotation is held back past a diagonal gate if that saves a pulse now.

    Attributes:
        circuit: What has been written.
        num_pulses: How many of its gates are pulses.
    """

    def __init__(self, qubits: Sequence[int], calibration: Calibration, defers_z: bool) -> None:
        self._qubits = qubits
        self._calibration = calibration
        self._defers_z = defers_z
        self._gate_sets = [GateSet.of(qubit, calibration) for qubit in qubits]
        self._held_back = [IDENTITY] * len(qubits)  # their product, for each wire
        self.circuit = QuantumCircuit(len(qubits))
        self.num_pulses = 0

    def write(self, circuit: QuantumCircuit) -> None:
        """Write a whole circuit of barriers, one-qubit gates and gates that are like a CZ."""
        self.circuit.global_phase += circuit.global_phase
        for item in circuit.data:
            wires = [circuit.find_bit(qubit).index for qubit in item.qubits]
            if is_barrier(item.operation):
                self._release(wires)
                self.circuit.append(item.operation, wires)
            elif len(wires) == 1:
                self._hold_back([item.operation.to_matrix()], wires)
            else:
                self._write_two_qubit_gate(item.operation.to_matrix(), wires[0], wires[1])
        self._release(range(len(self._qubits)))

    def _write_two_qubit_gate(self, matrix: np.ndarray, first: int, second: int) -> None:
        """Write a gate that is like a CZ, whose lowest bit is the wire `first`."""
        gate, wires, wanted, recipe = self._best_way(matrix, first, second)
        is_diagonal = _is_diagonal(gate.matrix(recipe.angles))
        first_local_gate, *later_local_gates = recipe.local_gates
        self._hold_back(first_local_gate, wires)
        for local_gate in later_local_gates:
            self._release(wires, may_keep_z=self._defers_z and is_diagonal)
            self.circuit.append(gate.instruction(recipe.angles), wires)
            self._hold_back(local_gate, wires)
        self.circuit.global_phase += phase_between(wanted, recipe.matrix(gate))

    def _best_way(self, matrix: np.ndarray, first: int, second: int) -> _Way:
        """Return how to make a gate: with the device's same gate, or else with the least error."""
        ways = []
        directions = {(first, second): matrix, (second, first): with_qubits_swapped(matrix)}
        for wires, directed_matrix in directions.items():
            for gate in self._calibration.working_gates(self._on_device(wires)):
                for recipe in recipes_for(directed_matrix, gate):
                    ways.append(_Way(gate, wires, directed_matrix, recipe))
        if not ways:
            raise MissingGateError(
                f"No gate that works on qubits {self._on_device((first, second))} can make a CZ. "
                + _remedy(self._calibration, width=2)
            )
        same_gates = [way for way in ways if not way.recipe.has_local_gates]

        def cost(way: _Way) -> _WayCost:
            return _WayCost(self._error_of(way), way.recipe.num_uses, self._num_pulses_of(way))

        return min(same_gates or ways, key=cost)

    def _error_of(self, way: _Way) -> float:
        """Return the summed error of a way's two-qubit gates, which is infinite if unknown."""
        error = self._calibration.error(way.gate.name, self._on_device(way.wires))
        return math.inf if error is None else way.recipe.num_uses * error

    def _num_pulses_of(self, way: _Way) -> float:
        """Return how many pulses a way's one-qubit gates take, if they merge with no others."""
        return sum(
            self._pulses_for(matrix, wire)
            for local_gate in way.recipe.local_gates
            for matrix, wire in zip(local_gate, way.wires, strict=True)
        )

    def _pulses_for(self, unitary: np.ndarray, wire: int) -> float:
        """Return how many pulses a 2 × 2 unitary takes on a wire, or infinity if none make it."""
        steps = self._gate_sets[wire].steps(unitary)
        return math.inf if steps is None else len(pulses_among(steps))

    def _on_device(self, wires: Sequence[int]) -> list[int]:
        """Return the device's qubits for some wires."""
        return [self._qubits[wire] for wire in wires]

    def _hold_back(self, unitaries: Iterable[np.ndarray], wires: Sequence[int]) -> None:
        """Add a 2 × 2 unitary to what is held back on each of some wires."""
        for unitary, wire in zip(unitaries, wires, strict=True):
            self._held_back[wire] = unitary @ self._held_back[wire]

    def _release(self, wires: Iterable[int], may_keep_z: bool = False) -> None:
        """Write what is held back on some wires, but for a last Z rotation if that may stay."""
        for wire in wires:
            held_back = self._held_back[wire]
            kept = IDENTITY
            if may_keep_z:
                _, phi, lam = euler_angles(held_back)
                z_rotation = rz(phi + lam)  # the rest then turns about an axis in the XY plane
                rest = z_rotation.conj().T @ held_back
                if self._pulses_for(rest, wire) < self._pulses_for(held_back, wire):
                    kept = z_rotation
            self._write_one_qubit_gate(kept.conj().T @ held_back, wire)
            self._held_back[wire] = kept

    def _write_one_qubit_gate(self, unitary: np.ndarray, wire: int) -> None:
        """Write a 2 × 2 unitary with the fewest pulses."""
        steps = self._gate_sets[wire].steps(unitary)
        if steps is None:
            raise MissingGateError(
                f"The gates that work on qubit {self._qubits[wire]} cannot express every rotation "
                f"that is needed. {_remedy(self._calibration, width=1)}"
            )
        made = IDENTITY
        for step in steps:
            self.circuit.append(step.instruction(), [wire])
            made = step.matrix() @ made
        self.circuit.global_phase += phase_between(unitary, made)
        self.num_pulses += len(pulses_among(steps))


def _remedy(calibration: Calibration, width: int) -> str:
    """Return what a user can do if a device's gates on `width` qubits do not suffice."""
    names = calibration.gate_names(width)
    unknown = [name for name in names if not calibration.gate(name).is_understood]
    if unknown:
        return (
            f"The gates {unknown} were not recognised. List them in the target as Qiskit's "
            "standard gates, such as RGate or RXXGate, with angles in radians."
        )
    return "Choose other qubits; a gate whose error is 1 is dead."


def _is_diagonal(matrix: np.ndarray) -> bool:
    """Return whether all entries off the diagonal are exactly 0."""
    return np.array_equal(matrix, np.diag(matrix.diagonal()))
