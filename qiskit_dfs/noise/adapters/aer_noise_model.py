"""The errors of an Aer noise model."""

import math
from collections.abc import Iterable, Sequence
from itertools import islice, permutations
from typing import Any

from qiskit.circuit import Instruction, QuantumCircuit
from qiskit.circuit.library import PauliGate, UnitaryGate, get_standard_gate_name_mapping
from qiskit_aer.noise import NoiseModel, PauliError, PauliLindbladError, QuantumError

from qiskit_dfs.exceptions import DFSError, warn
from qiskit_dfs.noise.adapters.local_noise import LocalNoise
from qiskit_dfs.utils.arguments import qubit_indices
from qiskit_dfs.utils.resources import COMPLEX_BYTES, require_memory, tracked

_STANDARD = get_standard_gate_name_mapping()
_AER_ERRORS = (QuantumError, PauliError, PauliLindbladError)


def noise_from_model(
    model: NoiseModel,
    *,
    qubits: Sequence[int] | None = None,
    instructions: Iterable[str] | str | None = None,
) -> LocalNoise:
    """Return the quantum errors of an Aer noise model, each on its qubits.

    An all-qubit error as wide as the register acts on it once, in the first order of the qubits
    that has no local error. A narrower one acts on every ordered choice of qubits, except where a
    local error overrides it, as in Aer.

    Left out are readout errors (with a warning), errors that reach beyond `qubits`, and the
    relaxation during delays that `NoiseModel.from_backend` adds, for which see `idle_noise`.

    Args:
        model: The noise model.
        qubits: The model's qubits that become qubits 0, 1, … of the result. By default, as many
            as the model names or its widest error needs.
        instructions: The names or labels whose errors count. By default, all.

    Raises:
        DFSError: If an instruction has no error, or no error is left.

    Examples:
        >>> from qiskit_aer.noise import NoiseModel, depolarizing_error
        >>> from qiskit_dfs import noise_from_model
        >>> model = NoiseModel()
        >>> model.add_all_qubit_quantum_error(depolarizing_error(0.01, 1), "id")
        >>> noise_from_model(model, qubits=[4, 7])
        <LocalNoise: 2 error(s) on 2 qubit(s)>
    """
    if not isinstance(model, NoiseModel):
        raise DFSError(f"model must be an Aer NoiseModel, not a {type(model).__name__}.")
    records = _with_widths(_chosen_records(model, instructions), model)
    if qubits is None:
        needs = [
            max(r["gate_qubits"][0]) + 1 if "gate_qubits" in r else r["width"] for r in records
        ]
        qubits = range(max(needs))
        _require_tractable(records, len(qubits))
    position = {qubit: index for index, qubit in enumerate(qubit_indices(qubits, "qubits"))}
    local = {
        (r["operations"][0], tuple(r["gate_qubits"][0])) for r in records if "gate_qubits" in r
    }
    errors = []
    for record in tracked(records, "Reading the noise model", "error"):
        if "gate_qubits" in record:
            places = [where for where in record["gate_qubits"] if position.keys() >= set(where)]
        else:
            taken = {where for name, where in local if name == record["operations"][0]}
            places = _placements(record["width"], tuple(position), taken)
        if places:
            error = _rebuild(record)
            errors += [(error, [position[qubit] for qubit in where]) for where in places]
    if not errors:
        raise DFSError(
            f"None of the chosen errors lies within qubits {list(position)}. Choose other qubits "
            "or instructions."
        )
    return LocalNoise(len(position), errors)


def _chosen_records(
    model: NoiseModel, instructions: Iterable[str] | str | None
) -> list[dict[str, Any]]:
    everything = model.to_dict()["errors"]
    records = [record for record in everything if record["type"] != "roerror"]
    known = {record["operations"][0] for record in records}
    if instructions is None:
        if not records:
            raise DFSError(
                "The noise model has no quantum errors. Add one; readout errors do not count."
            )
        if len(records) < len(everything):
            warn("Readout errors are ignored: they do not act on stored states.")
        return records
    wanted = {instructions} if isinstance(instructions, str) else set(instructions)
    if not wanted or wanted - known:
        raise DFSError(
            f"The noise model has no quantum error on {sorted(wanted - known, key=str)}. Choose "
            f"from {sorted(known)}; for delays, use idle_noise."
        )
    return [record for record in records if record["operations"][0] in wanted]


def _require_tractable(records: list[dict[str, Any]], num_qubits: int) -> None:
    """Refuse a whole device before its errors are read, unless they are Pauli or independent."""
    names = {step["name"] for r in records for branch in r["instructions"] for step in branch}
    if names - {"id", "x", "y", "z", "pauli"} and any(record["width"] > 1 for record in records):
        require_memory(
            COMPLEX_BYTES * 2**num_qubits,
            f"A noise model that is not Pauli, on {num_qubits} qubits,",
            "Choose a few with noise_from_model(model, qubits=...)",
        )


def _with_widths(records: list[dict[str, Any]], model: NoiseModel) -> list[dict[str, Any]]:
    """Add each error's number of qubits, which `to_dict` leaves out and its steps need not show."""
    tables = [table for table in vars(model).values() if isinstance(table, dict)]
    held = {e.id: e.num_qubits for t in tables for e in t.values() if isinstance(e, _AER_ERRORS)}

    def width(record: dict[str, Any]) -> int:
        if "gate_qubits" in record:
            return len(record["gate_qubits"][0])
        if record["id"] not in held:
            raise DFSError(
                f"This release of Aer does not show how wide the error on {record['operations']} "
                "is. Name its qubits with add_quantum_error, or pass it through LocalNoise."
            )
        return held[record["id"]]

    return [{**record, "width": width(record)} for record in records]


def _placements(
    width: int, qubits: tuple[int, ...], taken: set[tuple[int, ...]]
) -> list[tuple[int, ...]]:
    free = (where for where in permutations(qubits, width) if where not in taken)
    if width == len(qubits):
        return list(islice(free, 1))
    require_memory(
        10_000 * math.perm(len(qubits), width),
        f"Placing a {width}-qubit error on every choice of {len(qubits)} qubits",
        "Name its qubits with add_quantum_error",
    )
    return list(free)


def _rebuild(record: dict[str, Any]) -> QuantumError | PauliLindbladError:
    """Return the error behind a record; `to_dict` is the only public view of a model's errors."""
    if record["type"] == "plerror":
        labels = [branch[0]["params"][0] for branch in record["instructions"]]
        return PauliLindbladError(labels, record["rates"])
    circuits = []
    for branch in record["instructions"]:
        circuits.append(QuantumCircuit(record["width"]))
        for step in branch:
            circuits[-1].append(_instruction(step), step["qubits"])
    return QuantumError(zip(circuits, record["probabilities"], strict=True))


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
