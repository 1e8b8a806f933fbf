"""Waits that the transpiler keeps."""

from collections.abc import Sequence

from qiskit import QuantumCircuit
from qiskit.circuit import ControlFlowOp, Operation, Qubit

from qiskit_dfs.compat.kept_identity import KeptIdentity


def append_kept(
    circuit: QuantumCircuit,
    operation: Operation,
    qubits: Sequence[Qubit | int],
    clbits: Sequence = (),
) -> None:
    """Append an operation so that each `id` in it survives every optimisation level."""
    if operation.name == "id":
        circuit.barrier(qubits)
        circuit.append(KeptIdentity(operation.label), qubits)
        circuit.barrier(qubits)
        return
    if isinstance(operation, ControlFlowOp):
        operation = operation.replace_blocks(map(_with_kept_waits, operation.blocks))
    circuit.append(operation, qubits, clbits)


def _with_kept_waits(body: QuantumCircuit) -> QuantumCircuit:
    kept = body.copy_empty_like()
    for item in body.data:
        append_kept(kept, item.operation, item.qubits, item.clbits)
    return kept
