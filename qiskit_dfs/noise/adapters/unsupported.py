"""What to tell users whose object cannot be read."""

import numbers
from collections.abc import Mapping

from qiskit.circuit import QuantumCircuit
from qiskit.providers import BackendV2
from qiskit.quantum_info import (
    PTM,
    Chi,
    Choi,
    DensityMatrix,
    Kraus,
    PauliLindbladMap,
    StabilizerState,
    Statevector,
    Stinespring,
    SuperOp,
)
from qiskit.transpiler import Target
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, PauliError, PauliLindbladError, QuantumError, ReadoutError

from qiskit_dfs.exceptions import DFSError

MATRIX_CHANNELS = (SuperOp, Choi, PTM, Chi)
QISKIT_CHANNELS = (Kraus, Stinespring, *MATRIX_CHANNELS)
ERROR_TYPES = (QuantumError, PauliError, PauliLindbladError, PauliLindbladMap)

_BY_TYPE: list[tuple[tuple[type, ...], str]] = [
    (
        (*QISKIT_CHANNELS, *ERROR_TYPES, NoiseModel),
        "It is a channel, and an operator is needed here. Pass a channel as the noise itself, "
        "alone or in a flat list.",
    ),
    ((QuantumCircuit,), "An operator is needed here. Pass Operator(circuit)."),
    (
        (AerSimulator,),
        "Pass its options.noise_model, or idle_noise(device, qubits, duration) if it has a target.",
    ),
    (
        (BackendV2, Target),
        "A device is not noise by itself. Pass idle_noise(device, qubits, duration).",
    ),
    ((ReadoutError,), "A readout error does not act on stored states. Pass a quantum error."),
    (
        (Statevector, DensityMatrix, StabilizerState),
        "It is a state. Pass the channel or the operators that act on it.",
    ),
    (
        (Mapping,),
        "If its values are channels or operators, pass its .values(). If it maps Pauli labels to "
        "probabilities, pass Aer's pauli_error(list(mapping.items())).",
    ),
]
_BY_PACKAGE = [
    (
        ("qiskit_ibm_runtime", "LayerError", "NoiseLearnerResult"),
        "Pass one layer's .error, or place several with LocalNoise(num_qubits, [(layer.error, "
        "layer.qubits) for layer in result]).",
    ),
    (
        ("qiskit_ibm_runtime", "NoiseLearnerV3Result", "NoiseLearnerV3Results"),
        "Pass one result's .to_pauli_lindblad_map().",
    ),
    (
        ("qutip", "QobjEvo"),
        "It may depend on time. Pass its value at one time, or its constant terms as a list.",
    ),
    (
        ("cirq",),
        "For a Cirq gate or channel, pass Kraus(list(cirq.kraus(channel))). Cirq's first qubit is "
        "Qiskit's highest.",
    ),
]


def refuse_if_known(source: object) -> None:
    """Raise if `source` is of a kind that users mistake for noise, or for an operator."""
    if advice := _advice(source):
        raise refusal(source, advice)


def refusal(source: object, advice: str | None = None) -> DFSError:
    """Return the error for an object that cannot be read."""
    advice = advice or _advice(source)
    if advice is None and callable(source):
        advice = "If it makes the noise, call it and pass what it returns."
    advice = advice or (
        "Pass a Qiskit channel, an Aer error or noise model, a circuit, a Lindbladian, or one or "
        "more square matrices."
    )
    return DFSError(
        f"An object of type {type(source).__name__} cannot be read as noise or as an operator. "
        + advice
    )


def _advice(source: object) -> str | None:
    if _is_weighted_label(source):
        return (
            "A Pauli label with a number may be an error with its probability or a term of a sum. "
            "Pass the pairs to Aer's pauli_error, or to SparsePauliOp.from_list."
        )
    by_type = (advice for kinds, advice in _BY_TYPE if isinstance(source, kinds))
    by_package = (advice for names, advice in _BY_PACKAGE if is_from(source, *names))
    return next(by_type, None) or next(by_package, None)


def _is_weighted_label(source: object) -> bool:
    return (
        isinstance(source, tuple | list)
        and len(source) == 2
        and any(isinstance(each, str) for each in source)
        and any(isinstance(each, numbers.Number) for each in source)
    )


def is_from(source: object, package: str, *class_names: str) -> bool:
    """Whether `source` is an instance of one of a package's classes, by default of any."""
    return any(
        kind.__module__.partition(".")[0] == package
        and (not class_names or kind.__name__ in class_names)
        for kind in type(source).__mro__
    )
