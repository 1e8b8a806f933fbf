"""Pulses as Qiskit gates, and what those gates do to a code."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Gate, ParameterExpression
from qiskit.circuit import library as gates
from qiskit.quantum_info import SparsePauliOp

from qiskit_dfs.algebra.linalg import PAULIS, dagger, polar_factor, unitary_evolution
from qiskit_dfs.algebra.tolerance import AMPLITUDE_TOLERANCE, NEGLIGIBLE
from qiskit_dfs.exceptions import DFSError
from qiskit_dfs.protected_gates.interactions import Interaction, apply_local, logical_action

Angle: TypeAlias = float | ParameterExpression
T = TypeVar("T")

_STANDARD: list[Callable[[Angle], Gate]] = [
    *(gates.RXGate, gates.RYGate, gates.RZGate),
    *(gates.RXXGate, gates.RYYGate, gates.RZZGate, gates.RZXGate),
    *(
        partial(gate, beta=beta)
        for beta in (0, np.pi / 2)
        for gate in (gates.XXPlusYYGate, gates.XXMinusYYGate)
    ),
]
# Each is exp(−i θ H / 2) for an H with eigenvalues among 0 and ±1.
_GENERATORS = [0.5j * (gate(np.pi).to_matrix() - gate(-np.pi).to_matrix()) for gate in _STANDARD]
_EXCHANGE = np.sum([np.kron(pauli, pauli) for pauli in PAULIS[1:]], axis=0) / 2


class Pulse(NamedTuple):
    """exp(−i θ H / 2) for an interaction H and an angle θ."""

    interaction: Interaction
    angle: Angle

    def gate(self) -> Gate:
        """Return the pulse as one instruction: a standard gate if any fits."""
        matrix = self.interaction.matrix
        for gate, generator in zip(_STANDARD, _GENERATORS, strict=True):
            for sign in 1, -1:
                if _equal(matrix, sign * generator):
                    return gate(sign * self.angle)
        label = "exchange" if _equal(matrix, _EXCHANGE) else "pulse"
        if not isinstance(self.angle, ParameterExpression):
            return gates.UnitaryGate(
                unitary_evolution(matrix, self.angle / 2), label, check_input=False
            )
        terms = _pauli_terms(matrix)
        if len(terms.group_commuting()) == 1:  # otherwise Qiskit would only approximate it
            return commuting_evolution(terms, self.angle, label)
        return _in_eigenbasis(matrix, self.angle).to_gate(label=label)


def commuting_evolution(terms: SparsePauliOp, angle: Angle, label: str) -> Gate:
    """Return exp(−i θ H / 2) as one gate, for an H whose Pauli terms commute."""
    # The definition alone, because SciPy warns when Qiskit takes the matrix of the gate itself.
    return gates.PauliEvolutionGate(terms, angle / 2).definition.copy("pulse").to_gate(label=label)


def shortened(interaction: Interaction, angle: float) -> Pulse:
    """Return the pulse with the smallest angle that differs from this one only by a phase."""
    energies = np.linalg.eigvalsh(interaction.matrix)
    for period in 2 * np.pi, 4 * np.pi:
        phases = np.exp(-0.5j * period * energies)
        if np.abs(phases - phases[0]).max() < NEGLIGIBLE:
            return Pulse(interaction, float(angle - period * np.round(angle / period)))
    return Pulse(interaction, float(angle))


def merged(
    pulses: Iterable[tuple[T, Angle]], qubits_of: Callable[[T], Sequence[int]]
) -> list[tuple[T, Angle]]:
    """Add up the angles of equal generators between which nothing acts on their qubits."""
    result: list[tuple[T, Angle]] = []
    latest: dict[int, int] = {}  # the position of the last pulse on each qubit
    for generator, angle in pulses:
        last = max(latest.get(qubit, -1) for qubit in qubits_of(generator))
        if last >= 0 and result[last][0] == generator:
            result[last] = generator, result[last][1] + angle
        else:
            latest.update(dict.fromkeys(qubits_of(generator), len(result)))
            result.append((generator, angle))
    return result


def evolved(states: np.ndarray, pulses: Sequence[Pulse]) -> np.ndarray:
    """Return `states`, whose first axis is that of all the qubits, after some pulses."""
    for pulse in pulses:
        states = apply_local(pulse.gate().to_matrix(), pulse.interaction.qubits, states)
    return states


def action_on(code: np.ndarray, pulses: Sequence[Pulse]) -> tuple[np.ndarray, float]:
    """Return the logical matrix of some pulses, and the largest amplitude of their leakage.

    This runs the very gates that are emitted, on every gauge state of a code of shape (d, gauge,
    logical), and shares nothing with the reduced space in which they were fitted.
    """
    action, leakage = logical_action(code, evolved(code, pulses))
    return action, float(np.abs(leakage).max())


def exact_action(code: np.ndarray, pulses: Sequence[Pulse]) -> np.ndarray:
    """Return the logical unitary of pulses that must end in the code."""
    action, leakage = action_on(code, pulses)
    require_exact(leakage)
    return polar_factor(action)[0]


def pulse_cost(pulses: Sequence[Pulse]) -> tuple[int, int]:
    """Return the number of two-qubit pulses, and then that of all."""
    return sum(len(pulse.interaction.qubits) == 2 for pulse in pulses), len(pulses)


def require_exact(error: float) -> None:
    """Refuse pulses whose error in an amplitude is over the tolerance."""
    if not error <= AMPLITUDE_TOLERANCE:
        raise DFSError(
            f"The pulses that were found miss the gate by {error:.1e}, and must be right to "
            f"{AMPLITUDE_TOLERANCE:g}. Give the code and the noise at full precision."
        )


def _equal(first: np.ndarray, second: np.ndarray) -> bool:
    return first.shape == second.shape and np.abs(first - second).max() < NEGLIGIBLE


def _pauli_terms(matrix: np.ndarray) -> SparsePauliOp:
    terms = SparsePauliOp.from_operator(matrix, atol=NEGLIGIBLE, rtol=NEGLIGIBLE)
    return SparsePauliOp(terms.paulis, terms.coeffs.real)


def _in_eigenbasis(matrix: np.ndarray, angle: ParameterExpression) -> QuantumCircuit:
    energies, basis = np.linalg.eigh(matrix)
    circuit = QuantumCircuit(len(matrix).bit_length() - 1, name="pulse")
    circuit.unitary(dagger(basis), circuit.qubits)
    for label, qubits, size in _pauli_terms(np.diag(energies)).to_sparse_list():
        circuit.append((gates.RZGate if label == "Z" else gates.RZZGate)(size.real * angle), qubits)
    circuit.unitary(basis, circuit.qubits)
    return circuit
