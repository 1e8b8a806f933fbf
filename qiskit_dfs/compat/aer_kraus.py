"""Aer's Kraus instruction, built without Qiskit's check that it is a channel.

In Qiskit 2.3 to 2.6, `Kraus.to_instruction` makes that check on a d² × d² matrix, which takes
64 GiB on 8 qubits. What it returns has no class of its own, only a name and the operators.
"""

import numpy as np
from qiskit.circuit import Instruction


def unchecked_kraus(operators: np.ndarray) -> Instruction:
    """Return the instruction for a stack of Kraus operators that are known to form a channel."""
    return Instruction("kraus", operators.shape[1].bit_length() - 1, 0, list(operators))
