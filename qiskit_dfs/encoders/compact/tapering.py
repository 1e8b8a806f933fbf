"""Split one qubit off a code, by a Clifford circuit that gathers a symmetry onto it."""

import heapq
import itertools
from dataclasses import dataclass

import numpy as np
from qiskit import QuantumCircuit

from qiskit_dfs.encoders.ansatz import axis_frame
from qiskit_dfs.encoders.compact.symmetry import STRENGTH_ROUNDING, local_symmetries
from qiskit_dfs.encoders.compact.verification import evolve
from qiskit_dfs.encoders.connectivity import (
    append_swaps,
    distances,
    moving_swaps,
    removable,
    undirected_edges,
)

_MAX_ACTIONS = 2**20  # entries in the table of 4**qubits gauge operators
_MAX_BYSTANDERS = 6
_MAX_SHORTFALL = 0.1  # a string that is further from full strength is no symmetry, at any budget

# I, X, Y, Z as 0..3 on each qubit; up to a phase, the product of two is their XOR.
_String = tuple[int, ...]
# (a, b, p, q): Pauli q on qubit b, controlled by the -1 eigenspace of Pauli p on qubit a.
_Move = tuple[int, int, int, int]


@dataclass(frozen=True)
class Taper:
    """An encoder in three parts: `head`, an encoder of `code` on `qubits`, and `tail`.

    Attributes:
        head: Swaps that take the input `wire` to the qubit that is split off.
        wire: The input that skips the smaller encoder: an ancilla or the lowest gauge qubit.
        code: The smaller isometry, of shape (d/2, n, m) or (d/2, n/2, m).
        qubits: Where each qubit of the smaller code lies.
        tail: The Clifford circuit and the local frames.
        loss: The squared distance per column that an inexact symmetry costs.
    """

    head: QuantumCircuit
    wire: int
    code: np.ndarray
    qubits: list[int]
    tail: QuantumCircuit
    loss: float


def taper(
    code: np.ndarray, graph: np.ndarray, goal: float, rng: np.random.Generator, *, gauge: bool
) -> Taper | None:
    """Split off an ancilla by a stabilizer, or else a gauge qubit by two anticommuting symmetries.

    Args:
        code: The isometry, of shape (d, n, m).
        graph: The symmetric adjacency matrix of the qubits.
        goal: The loss that may be spent on an inexact symmetry.
        rng: The source of starting points.
        gauge: Whether a gauge qubit may be split off.

    Returns:
        The parts of the encoder, or None if no symmetry within `goal` was found.
    """
    dim, gauge_dim, logical_dim = code.shape
    width = len(graph)
    if width == 1 or (dim * gauge_dim) ** 2 > _MAX_ACTIONS:
        return None
    shortfall = min(4 * goal, _MAX_SHORTFALL) + STRENGTH_ROUNDING
    frames, stabilizers, others = local_symmetries(code, shortfall, rng)
    stabilizers.sort(key=np.count_nonzero)
    others.sort(key=np.count_nonzero)
    pairs = (pair for pair in itertools.combinations(others, 2) if _anticommute(*pair))
    if stabilizers:
        strings = stabilizers[:1]
        inputs = list(range((gauge_dim * logical_dim - 1).bit_length(), width))
    elif gauge and gauge_dim % 2 == 0 and (pair := next(pairs, None)):
        strings, inputs = list(pair), [logical_dim.bit_length() - 1]
    else:
        return None

    apart = distances(graph)
    wire, root = min(
        itertools.product(inputs, removable(graph)),
        key=lambda ends: (apart[ends], not strings[0][ends[1]], -ends[1]),
    )
    head, wires = QuantumCircuit(width), list(range(width))
    append_swaps(head, moving_swaps(wires, wire, root, graph))
    qubits = [wires.index(other) for other in range(width) if other != wire]

    bystanders = [string for string in stabilizers + others if string not in strings]
    moves, pauli = _gather(strings, bystanders[:_MAX_BYSTANDERS], root, graph)
    decoder = _clifford(frames, moves)
    decoder.unitary(_eigenbasis(pauli).conj().T, [root])
    # Axes: the root's bit, the smaller code's basis state, gauge, logical.
    axes = [width - 1 - qubit for qubit in [root, *qubits[::-1]]]
    halves = evolve(decoder, code).reshape(*[2] * width, -1).transpose(*axes, width)
    halves = halves.reshape(2, dim // 2, gauge_dim, logical_dim)
    if stabilizers and np.linalg.norm(halves[1]) > np.linalg.norm(halves[0]):
        decoder.x(root)
        halves = halves[::-1]
    smaller, loss = _common_factor(halves, len(strings))
    return Taper(head, wire, smaller, qubits, decoder.inverse(), loss) if loss <= goal else None


def _common_factor(halves: np.ndarray, count: int) -> tuple[np.ndarray, float]:
    """Return the isometry of which the first `count` halves each hold a copy, and its loss."""
    _, dim, gauge_dim, logical_dim = halves.shape
    # Each half holds its copy on the gauge states that weigh most in it, in a basis of its own.
    weights = np.tensordot(halves[0].conj(), halves[0], ((0, 2), (0, 2)))
    gauge_states = np.linalg.eigh(-weights)[1]
    blocks = (gauge_states.T @ halves).reshape(2, dim, count, -1, logical_dim)
    copies = [blocks[bit, :, bit] for bit in range(count)]
    copies = [_polar(np.tensordot(copies[0], c.conj(), ((0, 2), (0, 2)))) @ c for c in copies]
    factor = _polar(np.sum(copies, axis=0).reshape(dim, -1)).reshape(copies[0].shape)
    strays = [blocks[1 - bit, :, bit] for bit in range(count)]
    distance = np.linalg.norm([*strays, *(copies - factor)])
    return factor, float(distance**2 / (gauge_dim * logical_dim))


def _polar(matrix: np.ndarray) -> np.ndarray:
    left, _, right = np.linalg.svd(matrix, full_matrices=False)
    return left @ right


def _anticommute(first: _String, second: _String) -> bool:
    return sum(0 != p != q != 0 for p, q in zip(first, second, strict=True)) % 2 == 1


def _conjugate(string: _String, step: _Move) -> _String:
    a, b, p, q = step
    result = list(string)
    if string[a] not in (0, p):
        result[b] ^= q
    if string[b] not in (0, q):
        result[a] ^= p
    return tuple(result)


def _gather(
    strings: list[_String], bystanders: list[_String], root: int, graph: np.ndarray
) -> tuple[list[_Move], int]:
    """Find moves that leave `strings` on the root alone, and the Pauli that the first becomes.

    The search is best-first. Ties go to moves that also lighten the `bystanders`, which are next.
    """
    steps = [
        (*edge, p, q) for edge in undirected_edges(graph) for p in (1, 2, 3) for q in (1, 2, 3)
    ]
    apart = distances(graph)[root]
    # The qubits on one shortest path from each qubit to the root, the root left out.
    paths: dict[int, set[int]] = {root: set()}
    for qubit in np.argsort(apart)[1:].tolist():
        paths[qubit] = {qubit} | paths[int(np.argmax(graph[qubit] & (apart < apart[qubit])))]

    def estimate(string: _String) -> int:
        """Count the CX that gather one string alone: one per edge, and one per gap to fill."""
        support = {qubit for qubit, pauli in enumerate(string) if pauli}
        tree = set().union(*(paths[qubit] for qubit in support))
        return len(tree) + len((tree | {root}) - support)

    queue: list[tuple[float, int, list[_Move], list[_String]]] = [(0, 0, [], strings + bystanders)]
    seen = set()
    while True:
        _, _, moves, state = heapq.heappop(queue)
        key = tuple(state[: len(strings)])
        if not any(map(estimate, key)):
            return moves, key[0][root]
        if key in seen:
            continue
        seen.add(key)
        for step in steps:
            after = [_conjugate(string, step) for string in state]
            # Overweighting the estimate keeps the search close to greedy.
            cost = len(moves) + 3 * sum(map(estimate, after[: len(strings)]))
            weight = -sum(string.count(0) for string in after)
            heapq.heappush(queue, (cost, weight, [*moves, step], after))


def _eigenbasis(pauli: int) -> np.ndarray:
    """Return a gate that turns Z to the given Pauli."""
    return axis_frame(np.eye(4)[pauli, 1:])


def _clifford(frames: np.ndarray, moves: list[_Move]) -> QuantumCircuit:
    """Return the circuit that leaves the local frames and then makes the moves."""
    circuit = QuantumCircuit(len(frames))
    for qubit, frame in enumerate(frames):
        circuit.unitary(frame.conj().T, [qubit])
    for a, b, p, q in moves:
        control, target = _eigenbasis(p), _eigenbasis(q) @ _eigenbasis(1).conj().T
        circuit.unitary(control.conj().T, [a])
        circuit.unitary(target.conj().T, [b])
        circuit.cx(a, b)
        circuit.unitary(control, [a])
        circuit.unitary(target, [b])
    return circuit
