"""The file of a `DeviceCodeResult`, which holds all that the result needs of its device.

The arrays of the code have names that start with "code.", and those of the caller's noise with
"noise". The rest is text in JSON. The circuits are not saved, but built again when they are asked
for. docs/reference/file-format.md lists every entry.
"""

import json
import os
from collections.abc import Mapping
from typing import Any

from qiskit import QuantumCircuit

from qiskit_dfs.calibration import Calibration
from qiskit_dfs.codes.io.archive import Fields, FileFormat, read_archive, read_code, write_archive
from qiskit_dfs.decoupling import CYCLES, Pulses
from qiskit_dfs.devices.competitors import Competitors
from qiskit_dfs.devices.job import MemoryExperiment
from qiskit_dfs.devices.noise_format import noise_fields, noise_from_fields
from qiskit_dfs.exceptions import DFSError
from qiskit_dfs.noise.added_noise import AddedNoise, NoiseOnWire
from qiskit_dfs.utils.arguments import qubit_indices, real_number, whole_number

_FORMAT = FileFormat(noun="device code", version=1, writer="DeviceCodeResult.save")

# The attributes of a result that are plain values, with their types.
_PLAIN_ATTRIBUTES = {
    "fidelity": float,
    "acceptance": float,
    "bare_fidelity": float,
    "bare_qubit": int,
    "bare_num_pulses": int,
    "helps": bool,
    "counted": str,
}


def write_result(path: str | os.PathLike[str], attributes: Mapping[str, Any]) -> None:
    """Save the result that has these attributes."""
    competitors = attributes["_competitors"]
    figures = {name: kind(attributes[name]) for name, kind in _PLAIN_ATTRIBUTES.items()}
    experiments = {
        "code": _experiment_data(attributes["_encoded"]),
        "plain": _experiment_data(attributes["_plain"]),
    }
    if attributes["_echo"] is not None:
        experiments["echo"] = _experiment_data(attributes["_echo"])
    search = {
        "pool": competitors.pool,
        "fixed_qubits": competitors.fixed_qubits,
        "sequence": competitors.sequence,
        "readout": bool(competitors.readout),
        "copy_answer": bool(competitors.copy_answer),
    }
    fields = {
        "figures": json.dumps(figures),
        "experiments": json.dumps(experiments),
        "search": json.dumps(search),
        "device": json.dumps(competitors.calibration.to_data()),
        **noise_fields(competitors.noise),
    }
    for name, value in attributes["code"]._fields().items():
        fields[f"code.{name}"] = value
    write_archive(path, fields, _FORMAT)


def read_result(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Return the attributes of the result that was saved to `path`."""
    fields = read_archive(path, _FORMAT)
    try:
        return _read_attributes(fields)
    except (AttributeError, DFSError, IndexError, KeyError, TypeError, ValueError) as error:
        raise DFSError(
            f"{path} is damaged ({type(error).__name__}: {error}). Save the result again."
        ) from error


def _experiment_data(experiment: MemoryExperiment) -> dict[str, Any]:
    """Return what sets an experiment apart from the others, as values that JSON can hold."""
    noise = experiment.noise
    return {
        "qubits": [int(qubit) for qubit in experiment.qubits],
        "duration": experiment.seconds,
        "num_pulses": experiment.pulses.number,
        "sequence": experiment.pulses.sequence,
        "staggered": experiment.pulses.staggered,
        "postselect": bool(experiment.postselect),
        "copy_qubit": None if experiment.copy_qubit is None else int(experiment.copy_qubit),
        "noise_wire": noise.wire if isinstance(noise, NoiseOnWire) else None,
    }


def _read_attributes(fields: Fields) -> dict[str, Any]:
    """Return the attributes of a result, from the arrays of its file."""
    code_fields = {}
    for name, array in fields.items():
        if name.startswith("code."):
            code_fields[name.removeprefix("code.")] = array
    code = read_code(code_fields)
    competitors = _read_competitors(fields)

    experiments = json.loads(str(fields["experiments"]))
    encoded = _read_experiment(experiments["code"], code.encoder(), competitors)
    plain = _read_experiment(experiments["plain"], QuantumCircuit(1), competitors)
    echo = None
    if "echo" in experiments:
        echo = _read_experiment(experiments["echo"], QuantumCircuit(1), competitors)

    figures = json.loads(str(fields["figures"]))
    return {
        **{name: kind(figures[name]) for name, kind in _PLAIN_ATTRIBUTES.items()},
        "code": code,
        "qubits": encoded.qubits,
        "_encoded": encoded,
        "_plain": plain,
        "_echo": echo,
        "_competitors": competitors,
    }


def _read_competitors(fields: Fields) -> Competitors:
    """Return the device, the noise and the search's arguments, from the arrays of a file."""
    calibration = Calibration.from_data(json.loads(str(fields["device"])))
    search = json.loads(str(fields["search"]))
    fixed_qubits = None
    if search["fixed_qubits"] is not None:
        fixed_qubits = qubit_indices(search["fixed_qubits"], "fixed_qubits", calibration.num_qubits)
    if search["sequence"] not in (None, *CYCLES):
        raise ValueError("the sequence is unknown")
    return Competitors(
        calibration=calibration,
        pool=qubit_indices(search["pool"], "pool", calibration.num_qubits),
        noise=noise_from_fields(fields),
        fixed_qubits=fixed_qubits,
        sequence=search["sequence"],
        readout=bool(search["readout"]),
        copy_answer=bool(search["copy_answer"]),
    )


def _read_experiment(
    data: Mapping[str, Any], encoder: QuantumCircuit, competitors: Competitors
) -> MemoryExperiment:
    """Return the experiment whose `_experiment_data` this is, on the device of `competitors`."""
    calibration = competitors.calibration
    qubits = qubit_indices(data["qubits"], "qubits", calibration.num_qubits)
    number = whole_number(data["num_pulses"], "num_pulses", least=0)
    pulses = Pulses(number, data["sequence"], bool(data["staggered"]))
    if len(qubits) != encoder.num_qubits or not pulses.has_whole_cycles:
        raise ValueError("an experiment's qubits or pulses do not fit")

    copy_qubit = None
    if data["copy_qubit"] is not None:
        (copy_qubit,) = qubit_indices(data["copy_qubit"], "copy_qubit", calibration.num_qubits)
    noise: AddedNoise | None = competitors.noise
    if competitors.noise is not None and data["noise_wire"] is not None:
        (wire,) = qubit_indices(data["noise_wire"], "noise_wire", len(competitors.noise.sites))
        noise = NoiseOnWire(competitors.noise, wire, competitors.fixed_qubits)
    return MemoryExperiment(
        calibration=calibration,
        qubits=qubits,
        encoder=encoder,
        seconds=real_number(data["duration"], "duration"),
        pulses=pulses,
        postselect=bool(data["postselect"]),
        noise=noise,
        copy_qubit=copy_qubit,
    )
