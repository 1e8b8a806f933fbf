"""Exact evolution in Aer of a system of qubits that is entangled with a reference.

A state is held as amplitudes of shape (purifier, reference, system). The purifier is traced out, so
its dimension is the rank of the mixed state of the other two. A result may instead be the density
matrix of the reference and the system. In Aer, the system is on the lowest qubits.

Aer's density-matrix method turns each channel into a superoperator, so it suits only narrow ones. A
wide channel runs on a state vector as a dilation: a unitary on the system and on fresh ancillas,
which then become part of the purifier. A wide *mixture of products* needs no ancillas. It picks
at random one *branch*, which is a gate on each qubit, so each branch is run on its own.

The `Stages` are a circuit `before`, then `layers` of noise `repetitions` times, then a circuit
`after`. A layer is a channel on a few qubits, and its `stack` holds its Kraus operators.
`require_entries` raises if so many complex numbers do not fit in memory.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit.library import UnitaryGate
from qiskit.quantum_info import DensityMatrix, Statevector
from qiskit_aer import AerSimulator

from qiskit_dfs.algebra.linalg import dagger, eigh, fewest_rows
from qiskit_dfs.algebra.tolerance import EPSILON, ROUNDING
from qiskit_dfs.noise.channel_layers import Layer
from qiskit_dfs.simulation.costs import Budget, require_entries
from qiskit_dfs.simulation.dense_costs import WIDEST_DILATION, layer_seconds, runs_by_branch
from qiskit_dfs.simulation.noise_circuits import dilation_gate, kraus_instruction, product_branches
from qiskit_dfs.simulation.result import require_success
from qiskit_dfs.simulation.trial import Stages, is_noisy
from qiskit_dfs.utils.dimensions import num_qubits_for
from qiskit_dfs.utils.resources import progress_bar


class _Dilation(NamedTuple):
    """A unitary on the system and on any ancillas above it, which start in state 0.

    Attributes:
        circuit: The unitary.
        num_kraus: How many Kraus operators it applies. Operator j is the part of the unitary that
            leaves the ancillas in state j. Any higher state of the ancillas is discarded.
        amplitude: A number that multiplies all those operators: √probability for a branch, else 1.
    """

    circuit: QuantumCircuit
    num_kraus: int
    amplitude: float = 1.0


def evolve_density_matrix(state: np.ndarray, stages: Stages) -> np.ndarray:
    """Return the density matrix after all the stages, from one run of Aer."""
    return _run_density_matrix(state, _as_one_circuit(stages))


def evolve_by_dilations(state: np.ndarray, stages: Stages, budget: Budget) -> np.ndarray:
    """Return the amplitudes after all the stages, or the density matrix if `after` is noisy."""
    if is_noisy(stages.before):
        encoded = _purified(_run_density_matrix(state, stages.before), reference_dim=state.shape[1])
    else:
        encoded = _run_statevector(state, stages.before)
    stored = _run_layers_as_dilations(encoded, stages, budget, compress=_compress_by_weights)
    if is_noisy(stages.after):
        return _run_density_matrix(stored, stages.after)
    return _run_statevector(stored, stages.after)


def evolve_amplitudes(state: np.ndarray, stages: Stages, budget: Budget) -> np.ndarray:
    """Return the amplitudes after all the stages, whose circuits must hold no noise.

    This is slower than `evolve_by_dilations`, but never squares an amplitude. Its rounding is thus
    near 1e-16 in the amplitudes and not in the chances, so tiny chances keep their digits.
    """
    encoded = _run_statevector(state, stages.before)
    stored = _run_layers_as_dilations(encoded, stages, budget, _compress_by_singular_values)
    return _run_statevector(stored, stages.after)


def density_matrices_after(states: np.ndarray, layers: Sequence[Layer]) -> np.ndarray:
    """Return a density matrix of qubits, or a stack of them, after some layers."""
    dim = states.shape[-1]
    body = QuantumCircuit(num_qubits_for(dim))
    for layer in layers:
        body.append(kraus_instruction(layer), layer.qubits, copy=False)
    body.save_density_matrix()

    results = []
    for state in states.reshape(-1, dim, dim):
        circuit = body.copy_empty_like()
        if state[0, 0] != 1:  # Aer starts in state 0, and is slow to check any other
            circuit.set_density_matrix(DensityMatrix(state))
        circuit.compose(body, inplace=True, copy=False)
        saved = _run_in_aer(circuit, method="density_matrix")
        results.append(np.asarray(saved["density_matrix"]))
    return np.reshape(results, states.shape)


def _as_one_circuit(stages: Stages) -> QuantumCircuit:
    """Return all the stages as one circuit, with each layer as a Kraus instruction."""
    circuit = stages.before.copy()
    instructions = [kraus_instruction(layer) for layer in stages.layers]
    for _ in range(stages.repetitions):
        for layer, instruction in zip(stages.layers, instructions, strict=True):
            circuit.append(instruction, layer.qubits, copy=False)
    return circuit.compose(stages.after)


def _run_layers_as_dilations(
    state: np.ndarray, stages: Stages, budget: Budget, compress: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """Return the amplitudes after all repetitions of the layers, without the two circuits.

    Each layer enlarges the purifier, and `compress` then makes it small again. The estimated time
    of a layer is first taken from the `budget`, which raises `TooCostly` if too little is left.
    """
    with progress_bar("Simulating", total=stages.repetitions * len(stages.layers)) as bar:
        dilations_by_layer = [_dilations(layer, stages.num_qubits) for layer in stages.layers]
        for _ in range(stages.repetitions):
            for layer, dilations in zip(stages.layers, dilations_by_layer, strict=True):
                rank, reference_dim, system_dim = state.shape
                budget.spend(layer_seconds(layer, rank, reference_dim, system_dim))
                state = compress(_run_dilations(state, dilations))
                bar.update()
    return state


def _dilations(layer: Layer, num_system_qubits: int) -> list[_Dilation]:
    """Return dilations that between them apply each Kraus operator of a layer once.

    If there are too many operators for one unitary, each dilation takes a group of them. One more
    operator, whose outcome is discarded, then completes the group to a channel.

    A wide mixture of products needs no ancillas, and gets one dilation for each of its branches.
    """
    if runs_by_branch(layer):  # it is a wide mixture of products
        return _branches(layer, num_system_qubits)

    kraus = layer.stack
    # `WIDEST_DILATION` is the most qubits, ancillas included, that one unitary should have.
    num_ancillas = max(1, WIDEST_DILATION - len(layer.qubits))
    num_ancilla_states = 2**num_ancillas
    # Up to four operators stay together at any width, since they need only two ancillas.
    if len(kraus) <= max(num_ancilla_states, 4):
        groups = [kraus]
        channels = [kraus]
    else:
        group_size = num_ancilla_states - 1  # the last ancilla state is for the added operator
        split_points = range(group_size, len(kraus), group_size)
        groups = np.split(kraus, split_points)
        channels = [_completed_to_channel(group) for group in groups]

    # All the unitaries are kept, and building one takes about five more of its size.
    layer_dim = 2 ** len(layer.qubits)
    unitary_dims = [2 ** num_qubits_for(len(channel)) * layer_dim for channel in channels]
    num_entries = sum(dim**2 for dim in unitary_dims) + 5 * unitary_dims[0] ** 2
    require_entries(num_entries)

    return [
        _Dilation(_dilation_circuit(channel, layer.qubits, num_system_qubits), len(group))
        for group, channel in zip(groups, channels, strict=True)
    ]


def _branches(layer: Layer, num_system_qubits: int) -> list[_Dilation]:
    """Return a circuit for each branch of a layer that is a mixture of products.

    Such a layer picks one branch at random, and a branch is one gate on each of its qubits. So a
    branch has a single Kraus operator: √probability times that product of gates.
    """
    gates_per_branch, probabilities = product_branches(layer)
    branches = []
    for gates, probability in zip(gates_per_branch, probabilities, strict=True):
        circuit = QuantumCircuit(num_system_qubits)
        for gate, qubit in zip(gates, layer.qubits, strict=True):
            circuit.append(UnitaryGate(gate, check_input=False), [qubit], copy=False)
        branches.append(_Dilation(circuit, num_kraus=1, amplitude=np.sqrt(probability)))
    return branches


def _completed_to_channel(kraus: np.ndarray) -> np.ndarray:
    """Return a stack of operators K with one more, R, for which R†R = I − Σ K†K."""
    identity = np.eye(kraus.shape[1])
    deficit = identity - np.sum(dagger(kraus) @ kraus, axis=0)

    # If the deficit is V D V†, then R = √D V†.
    values, vectors = eigh(deficit)
    roots = np.sqrt(np.maximum(values, 0))  # rounding can make a value negative
    remainder = roots[:, None] * dagger(vectors)
    return np.concatenate([kraus, remainder[None]])


def _dilation_circuit(
    kraus: np.ndarray, qubits: Sequence[int], num_system_qubits: int
) -> QuantumCircuit:
    """Return the circuit |0⟩|ψ⟩ ↦ Σ |j⟩ K_j|ψ⟩, for the stack of a channel's Kraus operators.

    The K_j act on `qubits` of the system, and |j⟩ is a state of ancillas above the system.
    """
    gate = dilation_gate(kraus)
    num_ancillas = gate.num_qubits - len(qubits)
    circuit = QuantumCircuit(num_system_qubits + num_ancillas)
    ancillas = range(num_system_qubits, circuit.num_qubits)
    circuit.append(gate, [*qubits, *ancillas], copy=False)
    return circuit


def _run_dilations(state: np.ndarray, dilations: Sequence[_Dilation]) -> np.ndarray:
    """Return the amplitudes after the layer that these dilations make up.

    The result holds K ψ for every Kraus operator K, stacked along the purifier's axis. So its
    shape is (rank × number of Kraus operators, reference, system).
    """
    rank, reference_dim, system_dim = state.shape
    num_kraus = sum(dilation.num_kraus for dilation in dilations)
    require_entries(3 * num_kraus * state.size)
    branches = []
    for dilation in dilations:
        # The axes become (purifier, reference, ancillas, system).
        output = _run_statevector(state, dilation.circuit)
        output = output.reshape(rank, reference_dim, -1, system_dim)
        kept = dilation.amplitude * output[:, :, : dilation.num_kraus]
        kept = kept.swapaxes(1, 2)  # (purifier, Kraus operator, reference, system)
        branches.append(kept.reshape(-1, reference_dim, system_dim))
    return np.concatenate(branches)


def _compress_by_weights(state: np.ndarray) -> np.ndarray:
    """Return the same mixed state with the smallest purifier.

    The purifier is turned to the eigenbasis of its own density matrix, and the basis states whose
    weight is lost in rounding are dropped.
    """
    rank, reference_dim, system_dim = state.shape
    rows = fewest_rows(state.reshape(rank, -1))  # the R of QR, which is the same mixed state
    weights, eigenbasis = eigh(rows @ dagger(rows))
    largest_weight = weights[-1]
    is_occupied = weights > EPSILON * largest_weight  # EPSILON is 1e-15
    compressed = dagger(eigenbasis[:, is_occupied]) @ rows
    return compressed.reshape(-1, reference_dim, system_dim)


def _compress_by_singular_values(state: np.ndarray) -> np.ndarray:
    """Return the same mixed state with the smallest purifier, keeping weights down to 1e-28.

    The purifier is turned to its Schmidt basis, and the basis states whose amplitude is lost in
    rounding are dropped.
    """
    rank, reference_dim, system_dim = state.shape
    rows = fewest_rows(state.reshape(rank, -1))  # the R of QR, which is the same mixed state
    schmidt_basis, singular_values, _ = np.linalg.svd(rows, full_matrices=False)
    largest_amplitude = singular_values[0]
    is_occupied = singular_values > ROUNDING * largest_amplitude  # ROUNDING is 1e-14
    compressed = dagger(schmidt_basis[:, is_occupied]) @ rows
    return compressed.reshape(-1, reference_dim, system_dim)


def _purified(density_matrix: np.ndarray, reference_dim: int) -> np.ndarray:
    """Return the amplitudes Σ √p_j |j⟩|v_j⟩ that purify ρ = Σ p_j |v_j⟩⟨v_j|.

    Their axes are (j, reference, system). A weight p_j that is lost in rounding is left out.
    """
    weights, vectors = eigh(density_matrix)
    is_occupied = weights > EPSILON * weights[-1]
    amplitudes = np.sqrt(weights[is_occupied])
    columns = vectors[:, is_occupied] * amplitudes
    rows = columns.T
    return rows.reshape(len(rows), reference_dim, -1)


def _run_density_matrix(state: np.ndarray, body: QuantumCircuit) -> np.ndarray:
    """Return the density matrix of reference and system, after `body` has acted on the system."""
    rank, reference_dim, system_dim = state.shape
    # Aer needs whole qubits for the reference. The added states are cut off again at the end.
    padded_state = _pad_to_power_of_two(state, axis=1)
    rows = padded_state.reshape(rank, -1)
    padded_dim = rows.shape[1]
    require_entries(5 * padded_dim**2)

    circuit = QuantumCircuit(num_qubits_for(padded_dim))
    circuit.set_density_matrix(DensityMatrix(rows.T @ rows.conj()))  # the purifier is traced out
    circuit.compose(body, inplace=True, copy=False)
    circuit.save_density_matrix()
    saved = _run_in_aer(circuit, method="density_matrix")
    padded_result = np.asarray(saved["density_matrix"])

    dim = reference_dim * system_dim
    return padded_result[:dim, :dim]


def _run_statevector(state: np.ndarray, body: QuantumCircuit) -> np.ndarray:
    """Return the amplitudes after a circuit without noise has acted on the system.

    Any further qubits of `body` are ancillas that start in state 0. The last axis of the result
    covers them too.
    """
    rank, reference_dim, system_dim = state.shape
    output_dim = 2**body.num_qubits
    require_entries(8 * rank * reference_dim * output_dim)

    # The circuit does not touch purifier and reference, and together they need no more states than
    # the system has. So Aer gets only the factor R of state = Q R, and Q is put back afterwards.
    isometry, rows = np.linalg.qr(state.reshape(-1, system_dim))
    num_rows = len(rows)
    padded_num_rows = 2 ** num_qubits_for(num_rows)
    amplitudes = np.zeros((padded_num_rows, output_dim), dtype=complex)
    amplitudes[:num_rows, :system_dim] = rows  # in these columns, all the ancillas are 0

    circuit = QuantumCircuit(num_qubits_for(amplitudes.size))
    circuit.set_statevector(Statevector(amplitudes.ravel() / np.linalg.norm(amplitudes)))
    circuit.compose(body, inplace=True, copy=False)
    circuit.save_statevector()
    saved = _run_in_aer(circuit, method="statevector")
    output = np.asarray(saved["statevector"])

    padded_rows = output.reshape(padded_num_rows, output_dim)
    evolved = isometry @ padded_rows[:num_rows]
    return evolved.reshape(rank, reference_dim, output_dim)


def _run_in_aer(circuit: QuantumCircuit, method: str) -> dict[str, Any]:
    """Run a circuit once, with no small entries rounded to zero, and return what it saved."""
    simulator = AerSimulator(method=method, fusion_enable=False, zero_threshold=0.0)
    result = simulator.run(circuit, shots=1).result()
    return require_success(result).data(0)


def _pad_to_power_of_two(array: np.ndarray, axis: int) -> np.ndarray:
    """Return an array with zeros appended along one axis, up to the next power of two."""
    length = array.shape[axis]
    padding = [(0, 0)] * array.ndim
    padding[axis] = (0, 2 ** num_qubits_for(length) - length)
    return np.pad(array, padding)
