"""Channels and waits as instructions that Aer runs and that the transpiler does not remove."""

from qiskit import QuantumCircuit
from qiskit.circuit import ControlFlowOp, Gate, Instruction
from qiskit.circuit.library import UnitaryGate
from qiskit.quantum_info import Operator
from qiskit_aer.noise import PauliError, QuantumError

from qiskit_dfs.algebra.tolerance import ROUNDING
from qiskit_dfs.compat.kept_identity import KeptIdentity, without_matrix
from qiskit_dfs.exceptions import DFSError
from qiskit_dfs.instructions import flatten, is_identity, is_timed_box, standard_name
from qiskit_dfs.noise.channel import Channel
from qiskit_dfs.noise.channel_layers import Layer, PauliLayer, ProductKraus, products_in


def noise_circuit(channel: Channel) -> QuantumCircuit:
    """Return a circuit of Aer instructions that applies a channel once."""
    circuit = QuantumCircuit(len(channel.sites))
    for layer in channel.layers:
        circuit.append(_instruction(layer), layer.qubits)
    return circuit


def _instruction(layer: Layer) -> Instruction:
    if isinstance(layer, PauliLayer):
        return PauliError(layer.paulis, layer.probabilities).to_instruction()
    if products := products_in(layer):
        return _mixture(products).to_instruction()
    return kraus_instruction(layer)


def _mixture(kraus: ProductKraus) -> QuantumError:
    circuits = [QuantumCircuit(len(factors)) for factors in kraus.factors]
    for circuit, factors in zip(circuits, kraus.factors, strict=True):
        for qubit, factor in enumerate(factors):
            circuit.append(UnitaryGate(factor, check_input=False), [qubit])
    return QuantumError(zip(circuits, kraus.probabilities.tolist(), strict=True))


def kraus_instruction(layer: Layer) -> Instruction:
    """Return what `Kraus.to_instruction` would, without its check on a d² × d² matrix."""
    if layer.rank == 1:
        return UnitaryGate(layer.stack[0], check_input=False)
    return Instruction("kraus", len(layer.qubits), 0, list(layer.stack))


def read_wait(wait: QuantumCircuit | None, width: int, default: bool) -> QuantumCircuit:
    """Return the caller's wait; failing that, `id` on each qubit if `default`, or else nothing."""
    if wait is None:
        wait = QuantumCircuit(width)
        if default:
            wait.id(wait.qubits)
    if isinstance(wait, QuantumCircuit):
        wait = flatten(wait, opens=lambda operation: not is_timed_box(operation))
    fits = isinstance(wait, QuantumCircuit) and wait.num_qubits == width
    if not fits or wait.num_clbits or wait.num_vars or wait.num_stretches or wait.num_parameters:
        raise DFSError(
            f"wait must be a circuit on {width} qubits, with no classical bits or parameters, and "
            "no variables or stretches."
        )
    for item in wait.data:
        if isinstance(item.operation, ControlFlowOp):
            raise DFSError(
                f"The '{item.name}' in wait cannot be written out as a fixed list of instructions. "
                "Use for loops without break, and delays in place of a box's duration."
            )
    return wait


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
    if is_identity(gate):
        return KeptIdentity(gate.label)
    has_matrix = standard_name(gate) or isinstance(gate, UnitaryGate)
    return without_matrix(gate) if has_matrix and _does_nothing(gate) else gate


def _does_nothing(gate: Gate) -> bool:
    identity = Operator.from_label("I" * gate.num_qubits)
    return Operator(gate).equiv(identity, atol=ROUNDING, rtol=0)
