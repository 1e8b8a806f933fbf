"""Codes that a circuit defines, and that may be too wide for any matrix."""

from collections.abc import Callable
from functools import partial

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import Statevector

from qiskit_dfs.algebra.result import Block
from qiskit_dfs.codes.code import Code
from qiskit_dfs.encoders.routing import cx_count, routed

_WIDEST_SEARCHED = 4


def _isometry(make_circuit: Callable[[], QuantumCircuit], count: int) -> np.ndarray:
    circuit = make_circuit()
    inputs = Statevector(np.eye(count, 2**circuit.num_qubits).ravel())
    outputs = inputs.evolve(circuit, list(range(circuit.num_qubits)))
    return np.ascontiguousarray(outputs.data.reshape(count, -1).T)


class CircuitCode(Code):
    """A code whose own encoder circuit is known, so that its isometry is built only on request.

    The circuit takes the logical qubits first, and the gauge qubits next.
    """

    def __init__(
        self, circuit: Callable[[], QuantumCircuit], width: int, num_gauge: int, num_logical: int
    ) -> None:
        self._circuit = circuit
        build = partial(_isometry, circuit, 2 ** (num_gauge + num_logical))
        super().__init__(Block(2**width, 2**num_gauge, 2**num_logical, build))

    def _direct(self, synthesis: str | None) -> QuantumCircuit:
        if synthesis is not None:
            return super()._direct(synthesis)
        circuit = self._circuit()
        circuit.name = "encoder"
        return circuit

    def _compact(self, allowed: np.ndarray, budget: float) -> QuantumCircuit:
        candidates = [routed(self._circuit(), allowed)]
        if len(allowed) <= _WIDEST_SEARCHED:
            candidates.append(super()._compact(allowed, budget))
        return min(candidates, key=cx_count)
