"""The errors that an Aer `NoiseModel` holds.

In Aer 0.17 and 0.18 the only public view of them is `to_dict`, whose records are not documented.
They omit the relaxation passes of `from_backend`. Nor do they say how wide an all-qubit error is,
so that error is found by type and `id` among the model's attributes, or else the model is refused.
"""

from typing import Any, NamedTuple

from qiskit.circuit import Instruction, QuantumCircuit
from qiskit.circuit.library import PauliGate, UnitaryGate, get_standard_gate_name_mapping
from qiskit_aer.noise import NoiseModel, PauliError, PauliLindbladError, QuantumError

from qiskit_dfs.exceptions import DFSError

_STANDARD = get_standard_gate_name_mapping()


class ModelError(NamedTuple):
    """A quantum error of a model.

    Attributes:
        instruction: The name or label that it is attached to.
        qubits: Where it acts, or None for an all-qubit error.
        num_qubits: Its width.
        record: Its entry in `to_dict`.
    """

    instruction: str
    qubits: tuple[int, ...] | None
    num_qubits: int
    record: dict[str, Any]

    @property
    def is_pauli(self) -> bool:
        """Whether it consists of Pauli gates alone."""
        names = {step["name"] for branch in self.record["instructions"] for step in branch}
        return names <= {"id", "x", "y", "z", "pauli"}

    def build(self) -> QuantumError | PauliLindbladError:
        """Return the error as Aer's object."""
        branches = self.record["instructions"]
        if self.record["type"] == "plerror":
            labels = [branch[0]["params"][0] for branch in branches]
            return PauliLindbladError(labels, self.record["rates"])
        circuits = [QuantumCircuit(self.num_qubits) for _ in branches]
        for circuit, branch in zip(circuits, branches, strict=True):
            for step in branch:
                circuit.append(_instruction(step), step["qubits"])
        return QuantumError(zip(circuits, self.record["probabilities"], strict=True))


def model_errors(model: NoiseModel) -> tuple[list[ModelError], bool]:
    """Return a model's quantum errors, and whether it also has readout errors."""
    kinds = QuantumError, PauliError, PauliLindbladError
    tables = [table for table in vars(model).values() if isinstance(table, dict)]
    widths = {
        e.id: e.num_qubits for table in tables for e in table.values() if isinstance(e, kinds)
    }

    def read(record: dict[str, Any]) -> ModelError:
        name = record["operations"][0]
        if "gate_qubits" in record:
            qubits = tuple(record["gate_qubits"][0])
            return ModelError(name, qubits, len(qubits), record)
        if record["id"] not in widths:
            raise DFSError(
                f"This release of Aer does not show how wide the error on '{name}' is. Name its "
                "qubits with add_quantum_error, or pass it through LocalNoise."
            )
        return ModelError(name, None, widths[record["id"]], record)

    records = model.to_dict()["errors"]
    errors = [read(record) for record in records if record["type"] != "roerror"]
    return errors, len(errors) < len(records)


def _instruction(step: dict[str, Any]) -> Instruction:
    name, params = step["name"], step.get("params", [])
    if name == "kraus":
        return Instruction(name, len(step["qubits"]), 0, params)
    if name == "unitary":
        return UnitaryGate(params[0], check_input=False)
    if name == "pauli":
        return PauliGate(params[0].lstrip("-i"))
    standard = _STANDARD.get(name)
    if standard is None or standard.num_clbits:
        raise DFSError(
            f"An error in the noise model uses '{name}', which the model does not define. Pass "
            "that error through LocalNoise instead."
        )
    return standard.base_class(*params)
