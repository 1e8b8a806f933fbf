"""Circuits, instructions, and Aer's and Qiskit's error objects, as layers."""

from collections.abc import Sequence

import numpy as np
from qiskit.circuit import (
    AnnotatedOperation,
    ControlFlowOp,
    Gate,
    Instruction,
    Operation,
    QuantumCircuit,
)
from qiskit.circuit.library import PauliGate
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Operator, PauliLindbladMap, PauliList
from qiskit_aer.noise import PauliError, PauliLindbladError, QuantumError

from qiskit_dfs.algebra.tolerance import NEAR_CHANNEL
from qiskit_dfs.compat.aer_error import AER_ERROR, held_error
from qiskit_dfs.exceptions import DFSError, warn
from qiskit_dfs.instructions import (
    contents,
    flatten,
    is_barrier,
    is_kraus,
    is_reset,
    is_wait,
    standard_name,
)
from qiskit_dfs.noise.adapters.operators import read_operators
from qiskit_dfs.noise.adapters.pauli_channels import pauli_error_layers, pauli_layer
from qiskit_dfs.noise.channel_layers import (
    KrausLayer,
    Layer,
    PauliLayer,
    ProductKraus,
    expand_layers,
    placed,
    product_factors,
)
from qiskit_dfs.noise.input_errors import trace_defect, trace_error
from qiskit_dfs.utils.resources import require_dense, tracked

_RESET = [np.array([[1.0, 0], [0, 0]]), np.array([[0, 1.0], [0, 0]])]


def circuit_layers(circuit: QuantumCircuit) -> list[Layer]:
    """Return the layers of a circuit that is a channel."""
    # The variable of a loop counts as a parameter until the loop is written out.
    if circuit.num_parameters and (unbound := flatten(circuit).parameters):
        names = ", ".join(parameter.name for parameter in unbound)
        raise DFSError(
            f"The circuit has unbound parameters ({names}). Call assign_parameters first."
        )
    return [
        layer
        for item in tracked(circuit.data, "Reading the circuit", "instruction")
        for layer in placed(
            operation_layers(item.operation), [circuit.find_bit(q).index for q in item.qubits]
        )
    ]


def operation_layers(operation: Operation) -> list[Layer]:
    """Return the layers of one instruction, on its own qubits."""
    name, qubits = operation.name, tuple(range(operation.num_qubits))
    if (error := held_error(operation)) is not None:
        return error_layers(error)
    if name == AER_ERROR and getattr(operation, "definition", None):
        warn(
            "An Aer error in a circuit was read through its definition: errors below 1e-8 are lost."
        )
        return circuit_layers(operation.definition)
    is_whole = isinstance(operation, Gate | AnnotatedOperation) or operation.num_clbits
    if not is_whole and (bodies := contents(operation)) is not None:
        return [layer for body in bodies for layer in circuit_layers(body)]
    if operation.num_clbits or isinstance(operation, ControlFlowOp):
        raise DFSError(
            f"'{name}' uses classical bits or control flow, so it is not a channel on qubits. "
            "Remove it, or replace it with a Kraus channel."
        )
    if is_wait(operation) or is_barrier(operation) or not qubits:
        return []
    if isinstance(operation, Instruction) and operation.is_parameterized():
        raise DFSError(f"'{name}' has unbound parameters. Call assign_parameters first.")
    if isinstance(operation, PauliGate):
        return [pauli_layer(PauliList(operation.params), np.ones(1))]
    if standard_name(operation) in ("x", "y", "z"):
        return [pauli_layer(PauliList([name.upper()]), np.ones(1))]
    if is_reset(operation):
        return [KrausLayer(_RESET, qubits)]
    if is_kraus(operation):
        return [_checked_layer(read_operators(list(operation.params)), qubits)]
    require_dense(2 ** len(qubits), 2)
    try:
        return [_checked_layer(read_operators(Operator(operation)), qubits)]
    except QiskitError as error:
        raise DFSError(
            f"'{name}' could not be read as a channel ({error}). Replace it with gates or a Kraus "
            "channel."
        ) from error


def _checked_layer(kraus: list[np.ndarray], qubits: tuple[int, ...]) -> KrausLayer:
    defect = trace_defect(kraus)
    if defect > NEAR_CHANNEL:
        raise DFSError("An instruction is not trace-preserving. Normalise it so that Σ K†K = I.")
    return KrausLayer(kraus, qubits, trace_error(defect))


def error_layers(
    error: QuantumError | PauliError | PauliLindbladError | PauliLindbladMap,
) -> list[Layer]:
    """Return the layers of an error object, on its own qubits."""
    if not isinstance(error, QuantumError):
        return pauli_error_layers(error)
    return mixture_layers(
        list(map(circuit_layers, error.circuits)), error.probabilities, error.num_qubits
    )


def mixture_layers(
    branches: list[list[Layer]], probabilities: Sequence[float], width: int
) -> list[Layer]:
    """Return the layers of a channel that takes one of `branches` at random."""
    if len(branches) == 1:
        return branches[0]
    layers = [layer for branch in branches for layer in branch]
    if all(isinstance(layer, PauliLayer) and layer.rank == 1 for layer in layers):
        strings = np.zeros((2, width, len(branches)), dtype=bool)
        for index, branch in enumerate(branches):
            for layer in branch:
                assert isinstance(layer, PauliLayer)
                strings[:, :, [index]] ^= np.array(layer.widened(width))
        return [PauliLayer(strings[0], strings[1], np.array(probabilities), tuple(range(width)))]
    factors = [product_factors(branch, width) for branch in branches]
    if width > 1 and all(each is not None for each in factors):
        products = ProductKraus(np.array(factors), np.array(probabilities) / sum(probabilities))
        return [KrausLayer(products, tuple(range(width)))]
    require_dense(2**width, len(branches))
    kraus = [
        np.sqrt(probability) * matrix
        for branch, probability in zip(branches, probabilities, strict=True)
        for matrix in expand_layers(branch, (2,) * width)
    ]
    return [_checked_layer(kraus, tuple(range(width)))]
