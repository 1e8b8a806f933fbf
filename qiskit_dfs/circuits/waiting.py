"""Waits that the transpiler keeps."""

from collections.abc import Sequence

from qiskit import QuantumCircuit
from qiskit.circuit import ControlFlowOp, Gate, Operation, Qubit


class Wait(Gate):
    """An `id` that shows no matrix, so that no one-qubit optimiser removes it and its noise.

    Beside a two-qubit gate it also needs barriers, which `append_kept` adds.
    """

    def __init__(self, label: str | None = None) -> None:
        super().__init__("id", 1, [], label=label)

    def _define(self) -> None:
        self.definition = QuantumCircuit(1)

    def inverse(self, annotated: bool = False) -> "Wait":
        """Return another wait, so that an inverted circuit waits as long."""
        return Wait(self.label)


def append_kept(
    circuit: QuantumCircuit,
    operation: Operation,
    qubits: Sequence[Qubit | int],
    clbits: Sequence = (),
) -> None:
    """Append an operation so that each `id` in it survives every optimisation level."""
    if operation.name == "id":
        circuit.barrier(qubits)
        circuit.append(Wait(operation.label), qubits)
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
