"""An encoder as a device runs it: its own two-qubit gates, and the Euler angles of the others."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit.library import (
    CXGate,
    CZGate,
    ECRGate,
    RXXGate,
    RYYGate,
    RZXGate,
    RZZGate,
    UGate,
)
from qiskit.synthesis import OneQubitEulerDecomposer

from qiskit_dfs.algebra.linalg import dagger
from qiskit_dfs.encoders.ansatz import Ansatz
from qiskit_dfs.translation.two_qubit import gates_around

ENTANGLERS = {
    "cz": CZGate(),
    "cx": CXGate(),
    "ecr": ECRGate(),
    "rxx": RXXGate(np.pi / 2),
    "ryy": RYYGate(np.pi / 2),
    "rzz": RZZGate(np.pi / 2),
    "rzx": RZXGate(np.pi / 2),
}
"""The two-qubit gates of an encoder. Each equals a CZ up to one-qubit gates."""

# The one-qubit gates that turn each entangler into a CZ: first those before it, then those after
# it, each for its first and its second qubit.
_GATES_AROUND = {
    name: np.array(gates_around(entangler.to_matrix())) for name, entangler in ENTANGLERS.items()
}


@dataclass(frozen=True, eq=False)
class NativeEncoder:
    """A gate on each qubit, then for each pair an entangler and a gate on both of its qubits.

    Attributes:
        entanglers: The name of each two-qubit gate.
        pairs: The qubits of each, in its direction, of shape (length, 2).
        angles: θ, φ and λ of each `u` gate in the order above, of shape (qubits + 2 length, 3).
    """

    entanglers: tuple[str, ...]
    pairs: np.ndarray
    angles: np.ndarray

    @property
    def num_qubits(self) -> int:
        """The width of the circuit."""
        return len(self.angles) - self.pairs.size

    @property
    def wires(self) -> list[int]:
        """The qubit of each one-qubit gate."""
        return [*range(self.num_qubits), *self.pairs.ravel().tolist()]

    @classmethod
    def from_ansatz(cls, ansatz: Ansatz, entanglers: Sequence[str], pairs: np.ndarray) -> Self:
        """Write each CZ as an entangler on the same qubits, in the direction that `pairs` gives."""
        # Where an entangler takes its qubits in the other order, so do the two gates after it.
        gates = ansatz.gates.astype(complex)
        is_reversed = pairs[:, 0] != ansatz.pairs[:, 0]
        for position in np.flatnonzero(is_reversed):
            first = ansatz.num_qubits + 2 * position
            second = first + 1
            gates[[first, second]] = gates[[second, first]]

        extra_gates = [_GATES_AROUND[name] for name in entanglers]
        gates = _merge_gates_around_pairs(gates, pairs, extra_gates)
        euler = OneQubitEulerDecomposer("U")
        angles = np.array([euler.angles(gate) for gate in gates])
        return cls(tuple(entanglers), pairs, angles)

    def to_ansatz(self) -> Ansatz:
        """Return the same circuit in CZ gates, up to its global phase."""
        gates = np.array([UGate(*angles).to_matrix() for angles in self.angles.tolist()])
        extra_gates = [dagger(_GATES_AROUND[name]) for name in self.entanglers]
        return Ansatz(self.pairs, _merge_gates_around_pairs(gates, self.pairs, extra_gates))

    def to_circuit(self) -> QuantumCircuit:
        """Return the circuit of `u` gates and entanglers. A gate with angles of 0 is left out."""
        circuit = QuantumCircuit(self.num_qubits)
        remaining_angles = iter(self.angles.tolist())

        def append_next_gates(qubits: Iterable[int]) -> None:
            for qubit in qubits:
                angles = next(remaining_angles)
                if any(angles):
                    circuit.u(*angles, qubit)

        append_next_gates(range(self.num_qubits))
        for name, pair in zip(self.entanglers, self.pairs.tolist(), strict=True):
            circuit.append(ENTANGLERS[name], pair)
            append_next_gates(pair)
        return circuit


def _merge_gates_around_pairs(
    gates: np.ndarray, pairs: np.ndarray, extra_gates: Sequence[np.ndarray]
) -> np.ndarray:
    """Put extra one-qubit gates just before and just after each two-qubit gate.

    Each extra gate is multiplied into the circuit's own one-qubit gate at that place. The result is
    the circuit's new one-qubit gates, in the same order as `gates`.

    Args:
        gates: A gate on each qubit, and then two after each pair, of shape (gates, 2, 2).
        pairs: The qubits of each two-qubit gate, of shape (length, 2).
        extra_gates: For each pair, its four extra gates, with the axes
            (before or after, qubit of the pair, row, column).
    """
    merged = gates.copy()
    num_qubits = len(gates) - pairs.size
    latest = np.arange(num_qubits)  # the index in `gates` of the latest gate on each qubit
    for position, pair in enumerate(pairs):
        before, after = extra_gates[position]
        preceding = latest[pair]
        following = num_qubits + 2 * position + np.arange(2)
        merged[preceding] = before @ merged[preceding]
        merged[following] = merged[following] @ after
        latest[pair] = following
    return merged
