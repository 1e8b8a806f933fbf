"""An `id` gate that the transpiler keeps.

Qiskit 2.3 to 2.6 removes an `IGate` from optimisation level 1 on, even between barriers, and the
noise that a model attaches to it goes too. It keeps a gate whose matrix it cannot see, and Aer
runs any gate named "id".
"""

from qiskit import QuantumCircuit
from qiskit.circuit import Gate


class KeptIdentity(Gate):
    """An `id` that shows no matrix. Beside a two-qubit gate it also needs barriers to survive."""

    def __init__(self, label: str | None = None) -> None:
        super().__init__("id", 1, [], label=label)

    def _define(self) -> None:
        self.definition = QuantumCircuit(1)

    def inverse(self, annotated: bool = False) -> "KeptIdentity":
        """Return another such gate, so that an inverted circuit waits as long."""
        return KeptIdentity(self.label)
