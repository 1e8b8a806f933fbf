"""Circuits in a device's own working gates, with few pulses and inside its angle bounds.

A *pulse* is any one-qubit gate but a Z rotation that the device makes for free.

- `circuits` translates a small circuit. Start at its `translate`.
- `one_qubit` finds the fewest pulses for a unitary on one qubit.
- `two_qubit` makes a CZ, and each gate that equals one up to one-qubit gates, from a coupler.
- `rotations` has the matrices and the arithmetic of angles that these share.

Qiskit's transpiler does not serve here. It refuses most gates whose angles are fixed or bounded or
that have a maker's own name, and it counts gates where we must count pulses.
"""

from qiskit_dfs.translation.circuits import MissingGateError, translate
from qiskit_dfs.translation.one_qubit import one_qubit_gates

__all__ = ["MissingGateError", "one_qubit_gates", "translate"]
