"""Encoder, wait, decoder and readout at one placement, as a function of the encoder's angles.

This follows `simulate` on a device, except that the pulses of a one-qubit gate make their errors
together, after it. The four matrices |a⟩⟨b| of the logical qubit go through one superoperator after
another, and the gradient comes from one pass back.
"""

from functools import lru_cache

import numpy as np

from qiskit_dfs.adfs.postselection import Postselection
from qiskit_dfs.codes.fidelity import Losses
from qiskit_dfs.devices.placement import Placement
from qiskit_dfs.encoders.native import NativeEncoder
from qiskit_dfs.noise.superoperators import LayerChange, total_change

_CHARGES = np.array([0, -1, 1, 0])  # Rz(φ) multiplies each entry by exp(i φ charge)
_TURN = np.array([[0, -1], [1, 0]])
# The superoperator of Ry(θ) is their sum, with the weights 1, cos θ and sin θ.
_STILL = (np.eye(4) + np.kron(_TURN, _TURN)) / 2
_COSINE = np.eye(4) - _STILL
_SINE = (np.kron(_TURN, np.eye(2)) + np.kron(np.eye(2), _TURN)) / 2

Axes = tuple[int, ...]


class RoundTripCost:
    """The cost of one pattern of gates at one placement."""

    def __init__(
        self,
        placement: Placement,
        encoder: NativeEncoder,
        pulses: np.ndarray,
        postselection: Postselection | None,
    ) -> None:
        """Prepare for any angles of `encoder`, whose one-qubit gates take that many `pulses`."""
        self._postselection, width = postselection, encoder.num_qubits
        once = placement.pulses[encoder.wires]
        powers = np.array([np.broadcast_to(np.eye(4), once.shape), once, once @ once])
        self._errors = powers[pulses, np.arange(len(once))]
        # A step is its wires, and its superoperator or the number of its one-qubit gate.
        encoding: list[tuple[Axes, np.ndarray | int]] = [((wire,), wire) for wire in range(width)]
        for position, (a, b) in enumerate(encoder.pairs.tolist()):
            gate = width + 2 * position
            encoding += [
                ((a, b), placement.couplers[a, b].superoperator),
                ((a,), gate),
                ((b,), gate + 1),
            ]
        decoding = [(w, s + len(once) if isinstance(s, int) else s) for w, s in encoding[::-1]]
        waiting = [((wire,), wait) for wire, wait in enumerate(placement.waits)]
        steps = [*encoding, *waiting, *decoding]
        self._steps = [step for _, step in steps]
        self._noisy_step = len(encoding) + width if placement.noise else None
        self._moves, self._to_matrices = _moves(width, tuple(wires for wires, _ in steps))
        self._first, self._right, self._kept = _ends(placement.flips)
        layers, sites = placement.noise.layers if placement.noise else [], (2,) * width
        self._noise = [LayerChange(layer, sites) for layer in layers]
        self._adjoint = [LayerChange(layer, sites, adjoint=True) for layer in layers[::-1]]

    def losses(self, angles: np.ndarray) -> Losses:
        """Return the chances of a wrong state and of a discarded run."""
        return self._forward(self._matrices(_rotations(angles)[0]))[0]

    def cost(self, angles: np.ndarray) -> float:
        """Return the figure to be lowered."""
        return self._cost(self.losses(angles))[0]

    def __call__(self, angles: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the `cost` and its gradient."""
        rotations, slopes = _rotations(angles)
        matrices = self._matrices(rotations)
        losses, inputs = self._forward(matrices)
        value, by_error, by_leakage = self._cost(losses)
        weights = (by_error - by_leakage) * self._kept - by_error * self._right
        gradients = np.empty((2 * len(angles), 4, 4), dtype=complex)
        for index in reversed(range(len(matrices))):
            weights = weights.take(self._moves[index + 1][1]).reshape(len(matrices[index]), -1)
            if isinstance(gate := self._steps[index], int):
                gradients[gate] = weights @ inputs[index].T
            weights = matrices[index].T @ weights
            if index == self._noisy_step:
                weights = self._apply_noise(self._adjoint, weights.conj(), index).conj()
        encoding, decoding = self._errors.mT @ gradients.reshape(2, -1, 4, 4)
        return value, np.einsum("gij,agij->ga", encoding + decoding.conj().mT, slopes).real

    def _cost(self, losses: Losses) -> tuple[float, float, float]:
        return self._postselection.cost(losses) if self._postselection else (sum(losses), 1.0, 1.0)

    def _matrices(self, rotations: np.ndarray) -> list[np.ndarray]:
        gates = np.concatenate([self._errors @ rotations, self._errors @ rotations.conj().mT])
        return [gates[step] if isinstance(step, int) else step for step in self._steps]

    def _forward(self, matrices: list[np.ndarray]) -> tuple[Losses, list[np.ndarray]]:
        state, inputs = self._first, []
        for index, matrix in enumerate(matrices):
            state = state.take(self._moves[index][0]).reshape(len(matrix), -1)
            if index == self._noisy_step:
                state = self._apply_noise(self._noise, state, index)
            inputs.append(state)
            state = matrix @ state
        state = state.take(self._moves[-1][0])
        fidelity, kept = float((self._right @ state).real), float((self._kept @ state).real)
        return Losses(kept - fidelity, 1 - kept), inputs

    def _apply_noise(self, changes: list[LayerChange], state: np.ndarray, index: int) -> np.ndarray:
        where = self._to_matrices[index]
        matrices, result = state.take(where), np.empty(state.size, dtype=complex)
        result[where] = matrices + total_change(changes, matrices)
        return result.reshape(state.shape)


def _rotations(angles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the superoperator of each `u` gate, and its derivatives by θ, φ and λ."""
    theta, phi, lam = angles.T[:, :, None, None]
    phases = np.exp(1j * (phi * _CHARGES[:, None] + lam * _CHARGES))
    cosine, sine = np.cos(theta), np.sin(theta)
    rotations = phases * (_STILL + cosine * _COSINE + sine * _SINE)
    by_theta = phases * (cosine * _SINE - sine * _COSINE)
    by_phi, by_lam = 1j * _CHARGES[:, None] * rotations, 1j * _CHARGES * rotations
    return rotations, np.array([by_theta, by_phi, by_lam])


def _ends(flips: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the first state, and the weights on the last one that give F and P.

    The axes are the logical matrix, and then the wires in order.
    """
    zeros, seen = np.eye(1, 4 ** (len(flips) - 1))[0], np.ones(1)
    for flip in flips[1:]:
        seen = np.outer(seen, flip[0]).ravel()
    trace = np.eye(2).ravel()
    pairs = (np.eye(4), zeros), (flips[0] / 4, seen), (np.outer(trace, trace) / 2, seen)
    first, right, kept = (np.outer(data, rest).ravel().astype(complex) for data, rest in pairs)
    return first, right, kept


@lru_cache(maxsize=16)
def _moves(
    width: int, steps: tuple[Axes, ...]
) -> tuple[list[tuple[np.ndarray, np.ndarray]], list[np.ndarray]]:
    """Return the shuffles that bring each step's wires to the front, each with its inverse.

    A last shuffle restores the first order. The second list finds, before each step, the entries
    of the four density matrices in Qiskit's order.
    """
    labels = np.arange(4 ** (width + 1)).reshape((4,) * (width + 1))
    rows = range(2 * width - 1, 0, -2)
    matrices = labels.reshape(4, *(2,) * (2 * width)).transpose(0, *rows, *(r + 1 for r in rows))
    moves, to_matrices, positions = [], [], labels.ravel()
    for wires in (*steps, ()):
        order = np.moveaxis(labels, [wire + 1 for wire in wires], range(len(wires))).ravel()
        move, positions = positions[order], np.argsort(order)
        moves.append((move, np.argsort(move)))
        to_matrices.append(positions[matrices].reshape(4, 2**width, 2**width))
    return moves, to_matrices
