"""A formula for the length of a delay that Qiskit can bind.

Qiskit 2.3 binds parameters one by one, and fails if a delay becomes a number before its last one is
bound, as a·b does at a = 0. Qiskit 2.6 has no such fault.
"""

from qiskit.circuit import ParameterExpression


def bindable_length(length: ParameterExpression) -> ParameterExpression:
    """Return the same length, plus a zero for each parameter that stays until that one is bound."""
    if len(length.parameters) == 1:
        return length
    return sum((abs(2 * p) - 2 * abs(p) for p in sorted(length.parameters, key=str)), length)
