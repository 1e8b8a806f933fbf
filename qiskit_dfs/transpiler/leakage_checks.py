"""Checks, in the middle of a circuit, that a block is still in its subspace."""

import numpy as np
from qiskit import QuantumCircuit

from qiskit_dfs.algebra.tolerance import NEGLIGIBLE
from qiskit_dfs.codes.code import Code, width_of
from qiskit_dfs.exceptions import DFSError

_WIDEST_PARITY = 8


def leakage_flags(code: Code, encoder: QuantumCircuit) -> QuantumCircuit:
    """Return a circuit on a block and then some ancillas, which stay 0 only if it is in its code.

    A code that is all the states of one parity, as dual rail is, stays encoded throughout. Another
    is decoded while its check qubits are copied, and is encoded again before they are measured.
    """
    if code.gauge_dim > 1:
        raise DFSError(
            "Leakage checks in mid-circuit need a subspace code, and this one has gauge_dim "
            f"{code.gauge_dim}. Leave out leakage_checks; the check at the end covers any code."
        )
    width = width_of(code)
    checked = range(code.num_logical_qubits, width)
    circuit = QuantumCircuit(width + len(checked))
    if (parity := _parity(code) if len(checked) == 1 and width <= _WIDEST_PARITY else None) is None:
        circuit.compose(encoder.inverse(), range(width), inplace=True)
        for ancilla, qubit in enumerate(checked, width):
            circuit.cx(qubit, ancilla)
        circuit.compose(encoder, range(width), inplace=True)
        return circuit
    if parity:
        circuit.x(width)
    circuit.cx(range(width), width)
    return circuit


def _parity(code: Code) -> int | None:
    """Return the parity of the number of ones, if all the states of a code share it."""
    states = np.flatnonzero(np.abs(code.isometry).max(axis=1) > NEGLIGIBLE)
    parities = np.unique(np.bitwise_count(states) % 2)
    return int(parities[0]) if len(parities) == 1 else None
