"""A small circuit in the working gates of some qubits of a device.

Each two-qubit gate becomes the device's own, between one-qubit gates. All one-qubit gates in a row
are then multiplied together, and their product is made with the fewest pulses.

A wire is a qubit of the circuit, numbered from 0. Wire i runs on the device's ``qubits[i]``.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Barrier, Gate, Operation

from qiskit_dfs.calibration import Calibration, DeviceGate
from qiskit_dfs.exceptions import DFSError
from qiskit_dfs.instructions import is_barrier, standard_name
from qiskit_dfs.translation.one_qubit import GateSet
from qiskit_dfs.translation.rotations import IDENTITY, phase_between
from qiskit_dfs.translation.two_qubit import (
    Recipe,
    gates_around,
    local_matrix,
    recipe_for,
    with_qubits_swapped,
)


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
    writer = _Writer(qubits, calibration, circuit.global_phase)
    for item in circuit.data:
        wires = [circuit.find_bit(qubit).index for qubit in item.qubits]
        if is_barrier(item.operation):
            writer.add_barrier(item.operation, wires)
        elif len(wires) == 1:
            writer.add_one_qubit_gate(item.operation.to_matrix(), wires[0])
        else:
            writer.add_two_qubit_gate(item.operation.to_matrix(), wires[0], wires[1])
    return writer.finished()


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
    """Writes a circuit in a device's gates, holding back one-qubit gates until they must run."""

    def __init__(self, qubits: Sequence[int], calibration: Calibration, phase: float) -> None:
        self._qubits = qubits
        self._calibration = calibration
        self._gate_sets = [GateSet.of(qubit, calibration) for qubit in qubits]
        self._circuit = QuantumCircuit(len(qubits), global_phase=phase)
        self._held_back = [IDENTITY] * len(qubits)  # their product, for each wire

    def add_one_qubit_gate(self, matrix: np.ndarray, wire: int) -> None:
        """Add a 2 × 2 unitary."""
        self._held_back[wire] = matrix @ self._held_back[wire]

    def add_two_qubit_gate(self, matrix: np.ndarray, first: int, second: int) -> None:
        """Add a gate that is like a CZ, whose lowest bit is the wire `first`."""
        gate, wires, wanted, recipe = self._best_way(matrix, first, second)
        first_local_gate, *later_local_gates = recipe.local_gates
        self._add_local_gate(first_local_gate, wires)
        made = local_matrix(first_local_gate)
        for local_gate in later_local_gates:
            self._write_after_held_back(gate.instruction(recipe.angles), wires)
            self._add_local_gate(local_gate, wires)
            made = local_matrix(local_gate) @ gate.matrix(recipe.angles) @ made
        self._circuit.global_phase += phase_between(wanted, made)

    def add_barrier(self, barrier: Barrier, wires: Sequence[int]) -> None:
        """Add a barrier, across which no gates are merged."""
        self._write_after_held_back(barrier, wires)

    def finished(self) -> QuantumCircuit:
        """Return the whole circuit."""
        for wire in range(len(self._qubits)):
            self._write_held_back(wire)
        return self._circuit

    def _best_way(self, matrix: np.ndarray, first: int, second: int) -> _Way:
        """Return how to make a gate: with the device's same gate, or else with the least error."""
        ways = []
        directions = {(first, second): matrix, (second, first): with_qubits_swapped(matrix)}
        for wires, directed_matrix in directions.items():
            for gate in self._calibration.working_gates(self._on_device(wires)):
                recipe = recipe_for(directed_matrix, gate)
                if recipe is not None:
                    ways.append(_Way(gate, wires, directed_matrix, recipe))
        if not ways:
            raise MissingGateError(
                f"No gate that works on qubits {self._on_device((first, second))} can make a CZ. "
                "Choose other qubits; a gate whose error is 1 is dead."
            )
        same_gates = [way for way in ways if not way.recipe.has_local_gates]
        return min(same_gates or ways, key=self._error_of)

    def _error_of(self, way: _Way) -> float:
        """Return the summed error of a way's two-qubit gates, which is infinite if unknown."""
        error = self._calibration.error(way.gate.name, self._on_device(way.wires))
        return math.inf if error is None else way.recipe.num_uses * error

    def _on_device(self, wires: Sequence[int]) -> list[int]:
        """Return the device's qubits for some wires."""
        return [self._qubits[wire] for wire in wires]

    def _add_local_gate(self, local_gate: np.ndarray, wires: Sequence[int]) -> None:
        """Add a 2 × 2 unitary on each of two wires."""
        for matrix, wire in zip(local_gate, wires, strict=True):
            self.add_one_qubit_gate(matrix, wire)

    def _write_after_held_back(self, operation: Gate | Barrier, wires: Sequence[int]) -> None:
        """Write the gates that are held back on some wires, and then an operation on them."""
        for wire in wires:
            self._write_held_back(wire)
        self._circuit.append(operation, wires)

    def _write_held_back(self, wire: int) -> None:
        """Write the product of the gates that are held back on a wire."""
        wanted = self._held_back[wire]
        steps = self._gate_sets[wire].steps(wanted)
        if steps is None:
            raise MissingGateError(
                f"The gates that work on qubit {self._qubits[wire]} cannot express every rotation "
                "that is needed. Choose other qubits; a gate whose error is 1 is dead."
            )
        made = IDENTITY
        for step in steps:
            self._circuit.append(step.instruction(), [wire])
            made = step.matrix() @ made
        self._circuit.global_phase += phase_between(wanted, made)
        self._held_back[wire] = IDENTITY
