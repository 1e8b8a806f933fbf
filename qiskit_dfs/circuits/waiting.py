"""An identity gate that the transpiler keeps."""

from qiskit import QuantumCircuit
from qiskit.circuit import Gate


class Wait(Gate):
    """An `id` that shows no matrix, so that no optimiser removes it, and its noise with it."""

    def __init__(self, label: str | None = None) -> None:
        super().__init__("id", 1, [], label=label)

    def _define(self) -> None:
        self.definition = QuantumCircuit(1)
