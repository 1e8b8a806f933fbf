"""Errors placed on chosen qubits."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from qiskit_dfs.arguments import qubit_indices, whole_number
from qiskit_dfs.exceptions import DFSError


class LocalNoise:
    """Channels on a few qubits each, which are never multiplied out.

    Codes are safe from each of them separately. For a fidelity, each strikes once, in order.

    Args:
        num_qubits: The width of the register.
        errors: Pairs of a channel, in any accepted form, and the qubits that it acts on.

    Attributes:
        num_qubits: The width of the register.
        errors: The pairs, as a tuple.
    """

    def __init__(self, num_qubits: int, errors: Iterable[tuple[Any, Sequence[int]]]) -> None:
        self.num_qubits = whole_number(num_qubits, "num_qubits")
        pairs = list(errors) if isinstance(errors, Iterable) else [errors]
        if not all(isinstance(pair, tuple | list) and len(pair) == 2 for pair in pairs):
            raise DFSError("errors must be a list of (channel, qubits) pairs.")
        self.errors = tuple(
            (_reusable(error), qubit_indices(qubits, "qubits", self.num_qubits))
            for error, qubits in pairs
        )

    def __repr__(self) -> str:
        return f"<LocalNoise: {len(self.errors)} error(s) on {self.num_qubits} qubit(s)>"


def _reusable(error: Any) -> Any:
    return list(error) if isinstance(error, Iterator) else error
