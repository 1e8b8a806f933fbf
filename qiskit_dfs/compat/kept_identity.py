"""Gates that do nothing, in forms that the transpiler keeps.

Qiskit 2.3 to 2.6 removes an identity from optimisation level 1 on, even between barriers, and the
noise that a model attaches to it goes too. It keeps an operation whose matrix it cannot see, and
Aer runs an operation by its name.
"""

from qiskit import QuantumCircuit
from qiskit.circuit import Gate, Instruction
from qiskit.circuit.library import UnitaryGate


class KeptIdentity(Gate):
    """An `id` that shows no matrix. Beside a two-qubit gate it also needs barriers to survive.

    Its definition is Qiskit's own `id`, so ``circuit.decompose("id")`` gives that back.
    """

    def __init__(self, label: str | None = None) -> None:
        super().__init__("id", 1, [], label=label)

    def _define(self) -> None:
        self.definition = QuantumCircuit(1)
        self.definition.id(0)

    def inverse(self, annotated: bool = False) -> "KeptIdentity":
        """Return another such gate, so that an inverted circuit waits as long."""
        return KeptIdentity(self.label)


def without_matrix(gate: Gate) -> Instruction:
    """Return a stand-in that meets the same noise as a gate. A `UnitaryGate` must equal I."""
    width, label = gate.num_qubits, gate.label
    if not isinstance(gate, UnitaryGate):
        return Instruction(gate.name, width, 0, gate.params, label=label)
    # Qiskit sees through anything named "unitary". This is Aer's mark for a labelled error.
    mark = Instruction("qerror_loc", width, 0, [], label=label or gate.name)
    mark.definition = QuantumCircuit(width)
    return mark
