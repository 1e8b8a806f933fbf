"""Noise as instructions that Aer runs."""

from qiskit import QuantumCircuit
from qiskit.circuit import Instruction
from qiskit.circuit.library import UnitaryGate
from qiskit_aer.noise import PauliError, QuantumError

from qiskit_dfs.noise.channel import Channel
from qiskit_dfs.noise.layers import Layer, PauliLayer
from qiskit_dfs.noise.products import ProductKraus, products_in


def noise_circuit(channel: Channel) -> QuantumCircuit:
    """Return one use of the channel."""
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
