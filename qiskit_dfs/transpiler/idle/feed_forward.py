"""Branches that can be followed: those that apply gates, depending on measured bits alone."""

from collections.abc import Mapping, Sequence

from qiskit.circuit import ClassicalRegister, Clbit, Gate, IfElseOp, SwitchCaseOp
from qiskit.circuit.classical import expr

from qiskit_dfs.classical import Scope
from qiskit_dfs.scheduling import TimedInstruction


def deciding_clbits(instruction: TimedInstruction) -> list[Clbit] | None:
    """Return the clbits that decide a branch, or None for anything that cannot be followed."""
    if not instruction.blocks:
        return None
    operation = instruction.operation
    if isinstance(operation, IfElseOp):
        condition = operation.condition
        decider = condition[0] if isinstance(condition, tuple) else condition
    elif isinstance(operation, SwitchCaseOp):
        decider = operation.target
    else:
        return None
    for block in instruction.blocks:
        if not all(inner.is_passive or isinstance(inner.operation, Gate) for inner in block):
            return None

    clbits = []
    for variable in expr.iter_vars(expr.lift(decider)):
        if variable.standalone:
            return None
        bits = variable.var
        clbits += list(bits) if isinstance(bits, ClassicalRegister) else [bits]
    return clbits


def gates_taken(branch: TimedInstruction, bits: Mapping[Clbit, int]) -> list[TimedInstruction]:
    """Return the gates that a branch applies, given its `deciding_clbits`. An absent one is 0."""
    index = Scope().chosen_body(branch.operation, bits)
    return [] if index is None else _gates_in(branch.blocks[index])


def possible_gates(branch: TimedInstruction) -> list[TimedInstruction]:
    """Return the gates of all the bodies of a branch."""
    return [gate for block in branch.blocks for gate in _gates_in(block)]


def _gates_in(block: Sequence[TimedInstruction]) -> list[TimedInstruction]:
    """Return a body without its delays and barriers."""
    return [instruction for instruction in block if not instruction.is_passive]
