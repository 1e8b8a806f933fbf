"""Fitting a finished encoder to a coupling map."""

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.transpiler import CouplingMap

from qiskit_dfs.encoders.ansatz import Ansatz
from qiskit_dfs.encoders.connectivity import append_swaps, permuting_swaps


def routed(circuit: QuantumCircuit, allowed: np.ndarray) -> QuantumCircuit:
    """Return the circuit with no swaps, and with CX only where ``allowed[control, target]``."""
    if allowed.sum() == len(allowed) * (len(allowed) - 1):
        return circuit.decompose("swap")
    return Ansatz.from_circuit(transpiled(circuit, allowed | allowed.T, 1)).to_circuit(allowed)


def keeps_to(circuit: QuantumCircuit, allowed: np.ndarray) -> bool:
    """Return whether each gate acts on one qubit, or on a pair that is `allowed`."""
    places = ([circuit.find_bit(qubit).index for qubit in item.qubits] for item in circuit.data)
    return all(len(wires) == 1 or (len(wires) == 2 and allowed[*wires]) for wires in places)


def transpiled(circuit: QuantumCircuit, graph: np.ndarray, level: int) -> QuantumCircuit:
    """Return Qiskit's `u` and `cx` circuit on an undirected graph, in the same qubit order."""
    width = len(graph)
    complete = graph.sum() == width * (width - 1)
    result = transpile(
        circuit,
        basis_gates=["u", "cx"],
        coupling_map=None if complete else CouplingMap(np.argwhere(graph).tolist()),
        initial_layout=None if complete else list(range(width)),
        optimization_level=level,
        seed_transpiler=0,
        qubits_initially_zero=False,
    )
    if result.layout is not None:
        wires = np.argsort(result.layout.final_index_layout()).tolist()
        append_swaps(result, permuting_swaps(graph, wires))
    return result


def cx_count(circuit: QuantumCircuit) -> int:
    """Return the number of CX gates."""
    return circuit.count_ops().get("cx", 0)
