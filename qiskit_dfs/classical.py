"""The classical side of a dynamic circuit: its bits and variables, and expressions of them."""

import operator
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeAlias

from qiskit.circuit import (
    CASE_DEFAULT,
    ClassicalRegister,
    Clbit,
    ControlFlowOp,
    IfElseOp,
    Store,
    SwitchCaseOp,
    WhileLoopOp,
)
from qiskit.circuit.classical import expr, types

from qiskit_dfs.exceptions import DFSError

Memory: TypeAlias = Mapping[Hashable, Any]
"""The value of each variable, and of each clbit of the outermost circuit. An absent one is 0."""

_BINARY_OPERATORS: dict[str, Callable[[Any, Any], Any]] = {
    "BIT_AND": operator.and_,
    "BIT_OR": operator.or_,
    "BIT_XOR": operator.xor,
    "LOGIC_AND": operator.and_,
    "LOGIC_OR": operator.or_,
    "EQUAL": operator.eq,
    "NOT_EQUAL": operator.ne,
    "LESS": operator.lt,
    "LESS_EQUAL": operator.le,
    "GREATER": operator.gt,
    "GREATER_EQUAL": operator.ge,
    "SHIFT_LEFT": operator.lshift,
    "SHIFT_RIGHT": operator.rshift,
    "ADD": operator.add,
    "SUB": operator.sub,
    "MUL": operator.mul,
    "DIV": operator.truediv,
}


@dataclass(frozen=True)
class Scope:
    """The outermost circuit or a body of control flow, in which expressions are evaluated.

    Attributes:
        outer_clbits: The outermost circuit's clbit for each of a body's own.
    """

    outer_clbits: Mapping[Clbit, Clbit] = field(default_factory=dict)

    def chosen_body(self, operation: ControlFlowOp, memory: Memory) -> int | None:
        """Return the index of the body that control flow runs, or None if it runs none."""
        if isinstance(operation, SwitchCaseOp):
            return self._matching_case(operation, memory)
        if not isinstance(operation, IfElseOp | WhileLoopOp):  # a box, or a `for` loop
            return 0
        if self._holds(operation.condition, memory):
            return 0
        has_else = len(operation.blocks) == 2
        return 1 if has_else else None

    def after_store(self, store: Store, memory: Memory) -> Memory:
        """Return the memory after a store."""
        return self._assigned(store.lvalue, self._value(store.rvalue, memory), memory)

    def _holds(self, condition: Any, memory: Memory) -> bool:
        """Return whether a condition is true: an expression, or a pair of bits and their value."""
        if isinstance(condition, tuple):
            bits, expected = condition
            return self._value(expr.lift(bits), memory) == expected
        return bool(self._value(condition, memory))

    def _matching_case(self, switch: SwitchCaseOp, memory: Memory) -> int | None:
        """Return the index of the body that a switch runs, or None if no case matches."""
        value = self._value(expr.lift(switch.target), memory)
        for index, (labels, _) in enumerate(switch.cases_specifier()):
            if value in labels or CASE_DEFAULT in labels:
                return index
        return None

    def _assigned(self, location: expr.Expr, value: Any, memory: Memory) -> Memory:
        """Return the memory with a value written to a variable, to bits, or to one bit of those."""
        if isinstance(location, expr.Index):
            index = self._value(location.index, memory)
            other_bits = self._value(location.target, memory) & ~(1 << index)
            return self._assigned(location.target, other_bits | (value << index), memory)
        clbits = self._clbits_of(location)
        if clbits is None:
            return {**memory, location: value}
        bits = {clbit: (value >> index) & 1 for index, clbit in enumerate(clbits)}
        return {**memory, **bits}

    def _value(self, node: expr.Expr, memory: Memory) -> Any:
        """Return the value of an expression, within the range of its type."""
        value = self._unbounded_value(node, memory)
        if node.type.kind is types.Bool:
            return bool(value)
        if node.type.kind is types.Uint:
            return int(value) % 2**node.type.width
        return value

    def _unbounded_value(self, node: expr.Expr, memory: Memory) -> Any:
        """Return the value of an expression before it is converted to its type."""
        match node:
            case expr.Value():
                return node.value
            case expr.Var():
                return self._read(node, memory)
            case expr.Cast():
                return self._value(node.operand, memory)
            case expr.Index():
                return (self._value(node.target, memory) >> self._value(node.index, memory)) & 1
            case expr.Unary() if node.type.kind is types.Bool:
                return not self._value(node.operand, memory)
            case expr.Unary() if node.op is expr.Unary.Op.BIT_NOT:
                return ~self._value(node.operand, memory)
            case expr.Binary() if node.op.name in _BINARY_OPERATORS:
                left = self._value(node.left, memory)
                right = self._value(node.right, memory)
                return _BINARY_OPERATORS[node.op.name](left, right)
        raise DFSError(
            f"The expression {node} cannot be evaluated. Write it with bits and numbers."
        )

    def _read(self, variable: expr.Var, memory: Memory) -> Any:
        """Return the value of a variable, a clbit or a register."""
        clbits = self._clbits_of(variable)
        if clbits is None:
            return memory.get(variable, 0)
        return sum(memory.get(clbit, 0) << index for index, clbit in enumerate(clbits))

    def _clbits_of(self, variable: expr.Var) -> list[Clbit] | None:
        """Return the outermost clbits that a variable stands for, or None if it stands alone."""
        if variable.standalone:
            return None
        bits = variable.var
        own_clbits = list(bits) if isinstance(bits, ClassicalRegister) else [bits]
        return [self.outer_clbits.get(clbit, clbit) for clbit in own_clbits]
