"""What happens between the encoder and the decoder, in a form that the transpiler keeps."""

from qiskit import QuantumCircuit
from qiskit.circuit import Gate, Instruction
from qiskit.circuit.library import UnitaryGate, get_standard_gate_name_mapping
from qiskit.quantum_info import Operator

from qiskit_dfs.algebra.tolerance import ROUNDING
from qiskit_dfs.compat.kept_identity import KeptIdentity
from qiskit_dfs.exceptions import DFSError
from qiskit_dfs.noise.channel import Channel
from qiskit_dfs.simulation.instructions import noise_circuit

_STANDARD = get_standard_gate_name_mapping()


def read_wait(wait: QuantumCircuit | None, width: int, default: bool) -> QuantumCircuit:
    """Return the caller's wait; failing that, `id` on each qubit if `default`, or else nothing."""
    if wait is None:
        wait = QuantumCircuit(width)
        if default:
            wait.id(wait.qubits)
    fits = isinstance(wait, QuantumCircuit) and wait.num_qubits == width
    if not fits or wait.num_clbits or wait.num_parameters:
        raise DFSError(
            f"wait must be a circuit on {width} qubits, with no classical bits or parameters."
        )
    return _flattened(wait)


def _flattened(circuit: QuantumCircuit) -> QuantumCircuit:
    flat = circuit.copy_empty_like()
    for item in circuit.data:
        operation = item.operation
        if type(operation) in (Gate, Instruction) and operation.definition is not None:
            flat.compose(_flattened(operation.definition), item.qubits, inplace=True)
        else:
            flat.append(item)
    return flat


def idle_circuit(channel: Channel, wait: QuantumCircuit, repetitions: int) -> QuantumCircuit:
    """Return the noise and then the wait, `repetitions` times, between barriers."""
    once = noise_circuit(channel)
    for item in wait.data:
        qubits = [wait.find_bit(qubit).index for qubit in item.qubits]
        if isinstance(item.operation, Gate):
            once.append(_kept(item.operation), qubits)
            once.barrier(qubits)  # or gates would merge, and the pulses of an echo cancel
        else:
            once.append(item.operation, qubits)
    circuit = QuantumCircuit(wait.num_qubits)
    for _ in range(repetitions):
        circuit.barrier()
        circuit.compose(once, inplace=True, copy=False)
    circuit.barrier()
    return circuit


def _kept(gate: Gate) -> Instruction:
    """Disguise a gate that does nothing, since optimisers drop it, and its noise with it."""
    if gate.name == "id":
        return KeptIdentity(gate.label)
    if gate.name in _STANDARD and _does_nothing(gate):
        return Instruction(gate.name, gate.num_qubits, 0, gate.params, label=gate.label)
    if isinstance(gate, UnitaryGate) and _does_nothing(gate):
        # Qiskit sees through anything named "unitary". This is Aer's mark for a labelled error.
        mark = Instruction("qerror_loc", gate.num_qubits, 0, [], label=gate.label or gate.name)
        mark.definition = QuantumCircuit(gate.num_qubits)
        return mark
    return gate


def _does_nothing(gate: Gate) -> bool:
    identity = Operator.from_label("I" * gate.num_qubits)
    return Operator(gate).equiv(identity, atol=ROUNDING, rtol=0)
