"""Exact evolution in Aer of a system that is entangled with a reference.

A state is an array (purifier, reference, system) of amplitudes, or the density matrix of the
last two. The system is on the lowest qubits.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit.library import UnitaryGate
from qiskit.quantum_info import DensityMatrix, Statevector
from qiskit_aer import AerSimulator

from qiskit_dfs.algebra.linalg import complement, dagger, eigh, fewest_rows
from qiskit_dfs.algebra.tolerance import EPSILON
from qiskit_dfs.noise.channel_layers import Layer
from qiskit_dfs.simulation.noise_circuits import kraus_instruction
from qiskit_dfs.simulation.result import checked
from qiskit_dfs.utils.resources import COMPLEX_BYTES, progress_bar, require_memory

_WIDEST_SUPEROPERATOR = 4
_WIDEST_DENSITY_MATRIX = 11
_WIDEST_DILATION = 9
_REMEDY = "Pass states or shots, or use a smaller subcode"


def evolve(
    state: np.ndarray,
    before: QuantumCircuit,
    layers: Sequence[Layer],
    repetitions: int,
    after: QuantumCircuit,
) -> np.ndarray:
    """Return the state after `before`, the layers `repetitions` times, and `after`.

    The two circuits may hold noise as well as gates.
    """
    # Aer's density-matrix method turns each channel into a superoperator, so it suits narrow ones.
    narrow = all(len(layer.qubits) <= _WIDEST_SUPEROPERATOR for layer in layers)
    small = _width(state.shape[1]) + before.num_qubits <= _WIDEST_DENSITY_MATRIX
    if narrow and (small or _is_noisy(before) or _is_noisy(after)):
        circuit = before.copy()
        noise = [(kraus_instruction(layer), layer.qubits) for layer in layers]
        for instruction, qubits in noise * repetitions:
            circuit.append(instruction, qubits, copy=False)
        return _run_density_matrix(state, circuit.compose(after))
    if _is_noisy(before):
        state = _purified(_run_density_matrix(state, before), state.shape[1])
    else:
        state = _run_statevector(state, before)
    with progress_bar("Simulating", total=repetitions * len(layers)) as bar:
        dilations = [_dilations(layer, before.num_qubits) for layer in layers]
        for circuits in dilations * repetitions:
            state = _compressed(_through_dilations(state, circuits))
            bar.update()
    return (_run_density_matrix if _is_noisy(after) else _run_statevector)(state, after)


def _is_noisy(circuit: QuantumCircuit) -> bool:
    return "kraus" in circuit.count_ops()


def _run_density_matrix(state: np.ndarray, body: QuantumCircuit) -> np.ndarray:
    rank, references, dim = state.shape
    flat = _padded(state, 1).reshape(rank, -1)
    require_memory(5 * COMPLEX_BYTES * flat.shape[1] ** 2, "This exact simulation", _REMEDY)
    circuit = QuantumCircuit(_width(flat.shape[1]))
    circuit.set_density_matrix(DensityMatrix(flat.T @ flat.conj()))
    circuit.compose(body, inplace=True, copy=False)
    circuit.save_density_matrix()
    size = references * dim
    return np.asarray(_run(circuit, "density_matrix")["density_matrix"])[:size, :size]


def _purified(density_matrix: np.ndarray, references: int) -> np.ndarray:
    """Return the amplitudes Σ √p_j |j⟩|v_j⟩ that purify ρ = Σ p_j |v_j⟩⟨v_j|."""
    weights, vectors = eigh(density_matrix)
    occurs = weights > EPSILON * weights[-1]
    return (vectors[:, occurs] * np.sqrt(weights[occurs])).T.reshape(occurs.sum(), references, -1)


def _dilations(layer: Layer, width: int) -> list[tuple[QuantumCircuit, int]]:
    """Return unitaries on the system and fresh ancillas, and how many outcomes of each to keep.

    Ancilla outcome j applies one Kraus operator. If there are too many for one unitary, each takes
    a share, and has a last outcome that stands for all the others.
    """
    kraus = layer.stack
    local = len(layer.qubits)
    room = 2 ** max(1, _WIDEST_DILATION - local)
    if len(kraus) <= max(room, 4):
        shares = [(kraus, len(kraus))]
    else:
        parts = np.split(kraus, range(room - 1, len(kraus), room - 1))
        shares = [(np.concatenate([part, _remainder(part)]), len(part)) for part in parts]
    sizes = [2 ** _width(len(share)) * 2**local for share, _ in shares]
    require_memory(
        COMPLEX_BYTES * (sum(s**2 for s in sizes) + 5 * sizes[0] ** 2),
        "Dilating this channel",
        _REMEDY,
    )
    circuits = []
    for share, kept in shares:
        isometry = _padded(share, 0).reshape(-1, 2**local)
        gate = UnitaryGate(np.hstack([isometry, complement(isometry)]), check_input=False)
        circuit = QuantumCircuit(width + gate.num_qubits - local)
        circuit.append(gate, [*layer.qubits, *range(width, circuit.num_qubits)], copy=False)
        circuits.append((circuit, kept))
    return circuits


def _remainder(kraus: np.ndarray) -> np.ndarray:
    """Return the operator R with R†R = I − Σ K†K, which completes some K to a channel."""
    values, vectors = eigh(np.eye(kraus.shape[1]) - (dagger(kraus) @ kraus).sum(axis=0))
    return (np.sqrt(np.maximum(values, 0))[:, None] * dagger(vectors))[None]


def _through_dilations(
    state: np.ndarray, dilations: list[tuple[QuantumCircuit, int]]
) -> np.ndarray:
    rank, references, dim = state.shape
    outcomes = sum(kept for _, kept in dilations)
    require_memory(3 * COMPLEX_BYTES * outcomes * state.size, "This exact simulation", _REMEDY)
    branches = []
    for circuit, kept in dilations:
        output = _run_statevector(state, circuit).reshape(rank, references, -1, dim)
        branches.append(output[:, :, :kept].swapaxes(1, 2).reshape(-1, references, dim))
    return np.concatenate(branches)


def _compressed(state: np.ndarray) -> np.ndarray:
    """Return the same mixed state with the smallest purifier."""
    flat = fewest_rows(state.reshape(len(state), -1))
    weights, basis = eigh(flat @ dagger(flat))
    return (dagger(basis[:, weights > EPSILON * weights[-1]]) @ flat).reshape(-1, *state.shape[1:])


def _run_statevector(state: np.ndarray, body: QuantumCircuit) -> np.ndarray:
    """Apply `body` to the system and to as many fresh ancillas above it as it has."""
    rows, wide = state.reshape(-1, state.shape[-1]), 2**body.num_qubits
    require_memory(8 * COMPLEX_BYTES * len(rows) * wide, "This exact simulation", _REMEDY)
    # The spectators, purifier and reference, need no more states than the system has.
    spectators, rows = np.linalg.qr(rows)
    amplitudes = np.pad(_padded(rows, 0), [(0, 0), (0, wide - rows.shape[1])]).ravel()
    circuit = QuantumCircuit(_width(len(amplitudes)))
    circuit.set_statevector(Statevector(amplitudes / np.linalg.norm(amplitudes)))
    circuit.compose(body, inplace=True, copy=False)
    circuit.save_statevector()
    output = np.asarray(_run(circuit, "statevector")["statevector"]).reshape(-1, wide)
    return (spectators @ output[: len(rows)]).reshape(*state.shape[:2], wide)


def _run(circuit: QuantumCircuit, method: str) -> dict[str, Any]:
    simulator = AerSimulator(method=method, fusion_enable=False, zero_threshold=0.0)
    return checked(simulator.run(circuit, shots=1).result()).data(0)


def _width(count: int) -> int:
    return (count - 1).bit_length()


def _padded(array: np.ndarray, axis: int) -> np.ndarray:
    padding = [(0, 0)] * array.ndim
    padding[axis] = (0, 2 ** _width(array.shape[axis]) - array.shape[axis])
    return np.pad(array, padding)
