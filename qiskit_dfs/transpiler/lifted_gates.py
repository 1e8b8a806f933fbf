"""A logical gate as one physical unitary, which acts on code blocks while they stay encoded.

A code block is the physical qubits of one copy of a code. A code's space is the product of a
logical factor and a gauge factor, whose state does not matter. Its isometry maps that product into
the physical qubits.
"""

import numpy as np
from qiskit.circuit import Gate, Operation, Qubit

from qiskit_dfs.codes.code import Code, tensor_of
from qiskit_dfs.codes.validation import read_logical_operator
from qiskit_dfs.noise.subsystems import embed
from qiskit_dfs.transpiler.code_blocks import CodeBlock

# A lifted gate is a dense matrix. A higher limit would cost memory and time as 4^n, and a lower one
# would leave more gates to run on decoded qubits.
_MAX_LIFTED_QUBITS = 10


def can_lift(operation: Operation, blocks: list[CodeBlock]) -> bool:
    """Return whether an operation has a matrix, and its blocks lift gates and are small."""
    if not isinstance(operation, Gate) or operation.is_parameterized():
        return False
    if not all(block.lifts_gates for block in blocks):
        return False
    num_physical_qubits = sum(block.register.size for block in blocks)
    return 0 < num_physical_qubits <= _MAX_LIFTED_QUBITS


def lifted_gate(gate: Gate, blocks: list[CodeBlock], targets: list[Qubit]) -> Gate:
    """Return the physical gate that acts as I_gauge ⊗ gate on the joint code of some blocks.

    Args:
        gate: The logical gate.
        blocks: The blocks of its logical qubits. The result acts on all their physical qubits.
        targets: For each qubit of the gate, the physical qubit that holds it when decoded.
    """
    logical_wires = []
    for block in blocks:
        logical_wires += block.logical_wires

    # Extend the gate by the identity on the blocks' other logical qubits.
    matrix = read_logical_operator(gate, dims={2**gate.num_qubits}, unitary=True)
    positions = [logical_wires.index(target) for target in targets]
    logical_unitary = embed(matrix, qubits=positions, sites=(2,) * len(logical_wires))

    physical_gate = _joint_code(blocks).lift_gate(logical_unitary)
    physical_gate.label = f"logical {gate.name}"
    return physical_gate


def _joint_code(blocks: list[CodeBlock]) -> Code:
    """Return the tensor product of the blocks' codes, with the first block on the lowest qubits.

    A code of k logical qubits may have over 2^k logical basis states. Only the first 2^k are kept.
    """
    # The axes of these isometries are (physical, gauge, logical), and `kron` acts on each.
    joint_isometry = np.ones((1, 1, 1))
    for block in blocks:
        num_logical_states = 2**block.code.num_logical_qubits
        isometry = tensor_of(block.code)[:, :, :num_logical_states]
        joint_isometry = np.kron(isometry, joint_isometry)
    dim, gauge_dim, _ = joint_isometry.shape
    return Code(joint_isometry.reshape(dim, -1), gauge_dim)
