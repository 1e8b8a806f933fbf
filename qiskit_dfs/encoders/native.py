"""An encoder as a device runs it: its own two-qubit gates, and the Euler angles of the others."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit.library import CXGate, CZGate, ECRGate, HGate, SdgGate, SXdgGate, UGate
from qiskit.synthesis import OneQubitEulerDecomposer

from qiskit_dfs.algebra.linalg import PAULIS, dagger
from qiskit_dfs.encoders.ansatz import Ansatz

ENTANGLERS = {"cz": CZGate(), "cx": CXGate(), "ecr": ECRGate()}
"""The two-qubit gates that equal a CZ up to one-qubit gates. Each is its own inverse."""

_I, _X, _H = PAULIS[0], PAULIS[1], HGate().to_matrix()
# The gates on each of its qubits, before an entangler and after it, that make it a CZ.
_FRAMES = {
    "cz": np.array([[_I, _I], [_I, _I]]),
    "cx": np.array([[_I, _H], [_I, _H]]),
    "ecr": np.array([[SdgGate().to_matrix(), SXdgGate().to_matrix() @ _H], [_X, _H]]),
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
        gates = ansatz.gates.astype(complex)
        for index in np.flatnonzero(pairs[:, 0] != ansatz.pairs[:, 0]):
            after = ansatz.num_qubits + 2 * index
            gates[[after, after + 1]] = gates[[after + 1, after]]
        gates = _reframed(gates, pairs, [_FRAMES[name] for name in entanglers])
        euler = OneQubitEulerDecomposer("U")
        return cls(tuple(entanglers), pairs, np.array([euler.angles(gate) for gate in gates]))

    def to_ansatz(self) -> Ansatz:
        """Return the same circuit in CZ gates, up to its global phase."""
        gates = np.array([UGate(*row).to_matrix() for row in self.angles.tolist()])
        frames = [dagger(_FRAMES[name]) for name in self.entanglers]
        return Ansatz(self.pairs, _reframed(gates, self.pairs, frames))

    def to_circuit(self) -> QuantumCircuit:
        """Return the circuit of `u` gates and entanglers."""
        circuit = QuantumCircuit(self.num_qubits)
        for index, (wire, angles) in enumerate(zip(self.wires, self.angles.tolist(), strict=True)):
            position, is_second = divmod(index - self.num_qubits, 2)
            if position >= 0 and not is_second:
                circuit.append(ENTANGLERS[self.entanglers[position]], self.pairs[position].tolist())
            if any(angles):
                circuit.u(*angles, wire)
        return circuit


def _reframed(gates: np.ndarray, pairs: np.ndarray, frames: Sequence[np.ndarray]) -> np.ndarray:
    """Merge the gates that `frames` puts before and after each pair into their neighbours."""
    gates, width = gates.copy(), len(gates) - pairs.size
    latest = np.arange(width)
    for position, (pair, (before, after)) in enumerate(zip(pairs, frames, strict=True)):
        gates[latest[pair]] = before @ gates[latest[pair]]
        latest[pair] = width + 2 * position + np.arange(2)
        gates[latest[pair]] = gates[latest[pair]] @ after
    return gates
