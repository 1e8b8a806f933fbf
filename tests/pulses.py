"""Independent checks of protected gates, for the tests and the benchmarks."""

from functools import partial, reduce

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector
from qiskit.circuit.library import RZGate, UGate
from qiskit.quantum_info import Operator, Statevector, random_unitary, state_fidelity
from qiskit.synthesis import synth_qft_full
from qiskit_aer import AerSimulator

from qiskit_dfs import Code, collective_spin, encode_circuit
from tests.theory import ginibre


def line(width):
    return [(qubit, qubit + 1) for qubit in range(width - 1)]


def two_qubit_pulses(circuit):
    return sum(len(item.qubits) == 2 for item in circuit.data)


def tensor(matrices):
    """The product with the first factor on the lowest qubits."""
    return reduce(np.kron, reversed(matrices))


def gate_error(circuit, gate, codes):
    """The largest wrong amplitude of a circuit that should be I ⊗ gate, global phase included."""
    gate = Operator(gate).data
    blocks = [code.isometry.reshape(code.dim, code.gauge_dim, -1) for code in codes]
    if len(codes) > 1 or len(gate) < codes[0].logical_dim:
        blocks = [block[:, :, : 1 << block.shape[2].bit_length() - 1] for block in blocks]
    joint = tensor(blocks)
    wanted = joint @ np.kron(np.eye(joint.shape[2] // len(gate)), gate)
    inputs = joint.reshape(len(joint), -1).T
    outputs = np.transpose([Statevector(state.copy()).evolve(circuit).data for state in inputs])
    return np.abs(outputs - wanted.reshape(outputs.shape)).max()


def largest_commutator(circuit, noise):
    """How far the worst instruction is from commuting with the noise operators."""
    matrices = [Operator(each).data for each in noise]
    identity = Operator(np.eye(2**circuit.num_qubits))
    pulses = (
        identity.compose(item.operation, [circuit.find_bit(q).index for q in item.qubits]).data
        for item in circuit.data
    )
    return max((np.abs(p @ m - m @ p).max() for p in pulses for m in matrices), default=0)


def disguised(code, axes, seed, blocks=2):
    """Blocks in random local frames and bases, and the noise on the first few of their qubits."""
    rng, width = np.random.default_rng(seed), code.num_qubits
    frames = [random_unitary(2, seed=rng).data for _ in range(blocks * width)]

    def noise(count):
        frame = tensor(frames[:count])
        return [frame @ each.to_matrix() @ frame.conj().T for each in collective_spin(count, axes)]

    def block(start):
        bases = [
            np.linalg.qr(ginibre(rng, dim, dim))[0] for dim in (code.logical_dim, code.gauge_dim)
        ]
        isometry = tensor(frames[start : start + width]) @ code.isometry @ tensor(bases)
        return Code(isometry, code.gauge_dim)

    return [block(start) for start in range(0, len(frames), width)], noise


def ghz():
    circuit = QuantumCircuit(3, name="GHZ")
    circuit.h(0)
    circuit.cx([0, 1], [1, 2])
    return circuit


def qaoa():
    circuit, angles = QuantumCircuit(3, name="QAOA"), ParameterVector("t", 4)
    circuit.h(circuit.qubits)
    for cost, mixer in angles[:2], angles[2:]:
        circuit.rzz(2 * cost, [0, 1, 0], [1, 2, 2])
        circuit.rx(2 * mixer, circuit.qubits)
    return circuit


def qft():
    circuit = QuantumCircuit(3, name="QFT")
    circuit.ry(0.4, 0)  # so that the input is not one on which the phases do nothing
    circuit.ry(1.9, [1, 2])
    return circuit.compose(synth_qft_full(3))


def with_rotations(circuit, positions, axes, rng):
    """Turn all qubits by one random rotation after the instruction at each of `positions`."""
    noisy = circuit.copy_empty_like()
    for index, item in enumerate(circuit.data):
        noisy.append(item)
        if index in positions:
            turn = UGate(*rng.uniform(0, 6, 3)) if axes == "xyz" else RZGate(rng.uniform(0, 6))
            noisy.append(turn, [noisy.qubits])
    return noisy


def fidelity_under_rotations(logical, code, axes, synthesis, seed=0):
    """The fidelity in Aer, with a collective rotation after each gate or pulse.

    Encoders and decoders are spared. Without a `synthesis`, the circuit runs bare.
    """
    rng = np.random.default_rng(seed)
    values = rng.uniform(0, 3, logical.num_parameters)
    physical, positions, width = logical, range(len(logical.data)), 1
    if synthesis:
        noise = partial(collective_spin, axes=axes) if synthesis == "protected" else None
        physical = encode_circuit(logical, code, synthesis=synthesis, noise=noise)
        width = code.num_qubits
    if synthesis == "protected":
        fences = [index for index, item in enumerate(physical.data) if item.name == "barrier"]
        assert len(fences) == logical.num_qubits  # each block is encoded once, and never decoded
        positions = range(fences[-1], len(physical.data))
    noisy = with_rotations(physical.assign_parameters(values), positions, axes, rng)
    noisy = noisy.decompose(["pulse", "xx_plus_yy"])  # which Aer does not know
    for start in range(0, noisy.num_qubits, width) if synthesis else ():
        noisy.compose(code.decoder(), range(start, start + width), inplace=True)
    noisy.save_density_matrix(range(0, noisy.num_qubits, width))
    state = AerSimulator(method="statevector").run(noisy).result().data()["density_matrix"]
    return state_fidelity(state, Statevector(logical.assign_parameters(values)), validate=False)
