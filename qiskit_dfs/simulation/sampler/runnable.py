"""Whether a device could run a circuit as it stands, and whether it reports the noise of that."""

from collections.abc import Iterator

from qiskit import QuantumCircuit
from qiskit.circuit import BoxOp, ControlFlowOp, ForLoopOp, Gate, Operation, Store, WhileLoopOp

from qiskit_dfs.calibration import VIRTUAL, Calibration, Qubits
from qiskit_dfs.exceptions import DFSError
from qiskit_dfs.instructions import (
    is_barrier,
    is_delay,
    is_loop_exit,
    is_measurement,
)
from qiskit_dfs.noise.device import warn_if_uncalibrated, warn_of_doubtful_lifetimes
from qiskit_dfs.noise.device_model import DeviceModel
from qiskit_dfs.scheduling import seconds


def require_runnable(circuit: QuantumCircuit, calibration: Calibration) -> None:
    """Refuse a circuit that the device could not run, or whose timing is not known."""
    if calibration.num_qubits and circuit.num_qubits > calibration.num_qubits:
        raise DFSError(
            f"It has {circuit.num_qubits} qubits, but the device has {calibration.num_qubits}. "
            "Use a larger device."
        )
    if circuit.num_input_vars:
        raise DFSError("It has input variables, which a sampler cannot set. Use add_var.")
    for operation, qubits in _operations(circuit):
        _require_simulable(operation, qubits, calibration)
        _require_supported(operation, qubits, calibration)


def _require_simulable(operation: Operation, qubits: Qubits, calibration: Calibration) -> None:
    """Refuse an operation whose length or whose passes cannot be followed."""
    if is_delay(operation) and seconds(operation, qubits, calibration) is None:
        raise DFSError("A delay is a stretch or a formula. Give its length as a number.")
    if is_loop_exit(operation):
        raise DFSError("break and continue are not simulated. Write the loop as a while_loop.")
    if isinstance(operation, ForLoopOp):
        values, variable, body = operation.params
        if not isinstance(values, range | tuple) or variable in body.parameters:
            raise DFSError(
                "A for_loop uses its variable, or has no fixed range. Write out its passes, as "
                "Qiskit's UnrollForLoops does."
            )


def _require_supported(operation: Operation, qubits: Qubits, calibration: Calibration) -> None:
    """Refuse an operation that the device lacks on these qubits, or that is dead there."""
    if is_barrier(operation) or isinstance(operation, BoxOp | Store):  # no target needs list these
        return
    name = operation.name
    if name == "measure" and calibration.can_measure(qubits[0]):
        return
    if is_delay(operation) and calibration.can_wait(qubits[0]):
        return
    if calibration.works(name, qubits):
        if isinstance(operation, Gate) and not calibration.supports(operation, qubits):
            raise DFSError(
                f"The device's {name} does not take the angles {operation.params}. Bring them "
                "within its bounds."
            )
        return
    if calibration.error(name, qubits) is not None:
        raise DFSError(
            f"The device's {name} on qubits {list(qubits)} is dead: its error is 1. Choose other "
            "qubits, as transpile does with initial_layout."
        )
    raise DFSError(
        f"The device has no {name} on qubits {list(qubits)}. Pass transpile(circuit, backend)."
    )


def warn_of_unknown_noise(circuit: QuantumCircuit, model: DeviceModel) -> None:
    """Warn of each gate, measurement and qubit in use whose noise the device does not report."""
    calibration = model.calibration
    pulsed_qubits: set[int] = set()
    places = set()
    for operation, qubits in _operations(circuit):
        is_free = is_delay(operation) or is_barrier(operation) or operation.name in VIRTUAL
        if is_free or isinstance(operation, ControlFlowOp | Store):
            continue
        places.add((operation.name, qubits))
        if not is_measurement(operation):
            pulsed_qubits.update(qubits)
    for name, qubits in sorted(places):
        warn_if_uncalibrated(calibration, name, qubits)
    for qubit in sorted(pulsed_qubits.difference(model.learned_qubits)):
        warn_of_doubtful_lifetimes(calibration.lifetimes(qubit), qubit)


def has_while_loop(circuit: QuantumCircuit) -> bool:
    """Return whether a circuit has a `while` loop at any depth."""
    return any(isinstance(operation, WhileLoopOp) for operation, _ in _operations(circuit))


def _operations(circuit: QuantumCircuit) -> Iterator[tuple[Operation, Qubits]]:
    """Yield each operation with the numbers of its qubits, also within control flow."""
    number_of = {qubit: number for number, qubit in enumerate(circuit.qubits)}
    for instruction in circuit.data:
        qubits = tuple(number_of[qubit] for qubit in instruction.qubits)
        yield instruction.operation, qubits
        if instruction.is_control_flow():
            for body in instruction.operation.blocks:
                for operation, wires in _operations(body):
                    yield operation, tuple(qubits[wire] for wire in wires)
