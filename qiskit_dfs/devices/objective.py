"""Encoder, wait, decoder and readout on one placement, as a function of the encoder's angles.

This is the model of `noise.device` in a form that is fast and has a gradient. It departs from it
in two small ways: a one-qubit gate acts at once, with the errors of all its pulses after it, and
outside the wait a qubit that decays turns its neighbours until the next gate. The four matrices
|a⟩⟨b| of the logical qubit go through one superoperator after another, and the gradient comes from
one pass back. States have an index for each wire as in `wait`, then for the sample of the
calibration's errors, and last for the logical matrix.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from qiskit_dfs.adfs.postselection import Postselection
from qiskit_dfs.calibration import Qubits
from qiskit_dfs.codes.fidelity import Losses
from qiskit_dfs.devices.placement import Placement
from qiskit_dfs.devices.wait import CHARGES, relaxation
from qiskit_dfs.encoders.native import NativeEncoder
from qiskit_dfs.noise.superoperators import LayerChange, total_change

_TURN = np.array([[0, -1], [1, 0]])
# The superoperator of Ry(θ) is their sum, with the weights 1, cos θ and sin θ.
_CONSTANT = (np.eye(4) + np.kron(_TURN, _TURN)) / 2
_COSINE = np.eye(4) - _CONSTANT
_SINE = (np.kron(_TURN, np.eye(2)) + np.kron(np.eye(2), _TURN)) / 2


class _Gate(NamedTuple):
    """A gate of the decoder, with its times. It is a superoperator, or the number of a `u` gate."""

    start: float
    end: float
    wires: Qubits
    action: np.ndarray | int


class RoundTripCost:
    """The cost of one pattern of gates on one placement."""

    def __init__(
        self,
        placement: Placement,
        encoder: NativeEncoder,
        pulses: np.ndarray,
        postselection: Postselection | None,
    ) -> None:
        """Prepare for any angles of `encoder`, whose one-qubit gates take that many `pulses`."""
        self._postselection, width, wires = postselection, encoder.num_qubits, encoder.wires
        once = placement.pulse_errors[wires]
        powers = np.array([np.broadcast_to(np.eye(4), once.shape), once, once @ once])
        errors = powers[pulses, np.arange(len(once))]
        # The encoder runs as late as it can, so its schedule is the mirror image of the decoder's.
        gates, pauses = _decoder_schedule(placement, encoder, pulses)
        idling = relaxation(placement.rates[wires], pauses)
        self._before, self._after = idling, np.concatenate([errors, idling @ errors])

        decoding = [g.action + len(once) if len(g.wires) == 1 else g.action for g in gates]
        self._steps = [*(gate.action for gate in gates[::-1]), placement.wait, *decoding]
        self._wait_step, own = len(gates), [gate.wires for gate in gates]
        fronts = [(), *own[::-1], (), *own, ()]
        self._moves = [_move(width, *fronts[i : i + 2]) for i in range(len(fronts) - 1)]
        turns = _free_phases(placement, gates)
        self._phases = [
            None if turn is None else turn[_order(width, front)]
            for turn, front in zip([*turns[::-1], *turns], fronts[1:], strict=True)
        ]
        self._first, self._right, self._kept = _ends(placement.flips, len(placement.samples[0]))
        layers, sites = placement.noise.layers if placement.noise else [], (2,) * width
        self._noise = [LayerChange(layer, sites) for layer in layers]
        self._adjoint = [LayerChange(layer, sites, adjoint=True) for layer in layers[::-1]]
        self._width = width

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
            if (phases := self._phases[index + 1]) is not None:
                weights = weights * phases
            weights = weights.take(self._moves[index + 1][1], axis=0)
            if index == self._wait_step and self._noise:
                weights = self._apply_noise(self._adjoint, weights.conj()).conj()
            flat = weights.reshape(len(inputs[index]), -1)
            if isinstance(gate := self._steps[index], int):
                gradients[gate] = flat @ inputs[index].T
            weights = (matrices[index].T @ flat).reshape(weights.shape)
        encoding, decoding = (self._after.mT @ gradients).reshape(2, -1, 4, 4)
        by_rotation = encoding @ self._before.mT + decoding.conj().mT
        return value, np.einsum("gij,agij->ga", by_rotation, slopes).real

    def _cost(self, losses: Losses) -> tuple[float, float, float]:
        return self._postselection.cost(losses) if self._postselection else (sum(losses), 1.0, 1.0)

    def _matrices(self, rotations: np.ndarray) -> list[Any]:
        gates = self._after @ np.concatenate([rotations @ self._before, rotations.conj().mT])
        return [gates[step] if isinstance(step, int) else step for step in self._steps]

    def _forward(self, matrices: list[Any]) -> tuple[Losses, list[np.ndarray]]:
        state, inputs = self._enter(0, self._first), []
        for index, matrix in enumerate(matrices):
            inputs.append(state.reshape(matrix.shape[1], -1))
            state = (matrix @ inputs[-1]).reshape(state.shape)
            if index == self._wait_step and self._noise:
                state = self._apply_noise(self._noise, state)
            state = self._enter(index + 1, state)
        fidelity, kept = (
            float((w.ravel() @ state.ravel()).real) for w in (self._right, self._kept)
        )
        return Losses(kept - fidelity, 1 - kept), inputs

    def _enter(self, index: int, state: np.ndarray) -> np.ndarray:
        """Bring a step's wires to the front, and add the phases gathered since the last step."""
        state = state.take(self._moves[index][0], axis=0)
        if (phases := self._phases[index]) is not None:
            state *= phases
        return state

    def _apply_noise(self, changes: list[LayerChange], state: np.ndarray) -> np.ndarray:
        rows, columns = _rows_and_columns(self._width)
        matrices = np.empty((state[0].size, *(2**self._width,) * 2), dtype=complex)
        matrices[:, rows, columns] = state.reshape(len(state), -1).T
        return state + total_change(changes, matrices)[:, rows, columns].T.reshape(state.shape)


def _decoder_schedule(
    placement: Placement, encoder: NativeEncoder, pulses: np.ndarray
) -> tuple[list[_Gate], np.ndarray]:
    """Return the decoder's gates in order of time, and how long a wire idles after each `u`."""
    width, wires = encoder.num_qubits, encoder.wires
    lengths = (pulses * placement.pulse_seconds[wires]).tolist()
    gates, pauses = [], np.zeros(len(wires))
    clocks, latest = [0.0] * width, [0] * width

    def idle(wire: int, until: float) -> None:
        pauses[latest[wire]], clocks[wire] = until - clocks[wire], until

    for gate, wire in reversed(list(enumerate(wires))):
        gates.append(_Gate(clocks[wire], clocks[wire] + lengths[gate], (wire,), gate))
        clocks[wire], latest[wire] = gates[-1].end, gate
        if gate >= width and (gate - width) % 2 == 0:
            pair = wire, wires[gate + 1]
            coupler, start = placement.couplers[pair], max(clocks[each] for each in pair)
            gates.append(_Gate(start, start + coupler.seconds, pair, coupler.superoperator))
            for each in pair:
                idle(each, start)
                clocks[each] = gates[-1].end
    total = max(clocks)
    for wire in range(width):
        idle(wire, total)
    return sorted(gates, key=lambda gate: gate.start + gate.end), pauses


def _free_phases(placement: Placement, gates: list[_Gate]) -> list[np.ndarray | None]:
    """Return the phases that ZZ and detunings give a state before each gate, and after all."""
    zz, detunings = placement.samples
    if not (zz.size or detunings.any()):
        return [None] * (len(gates) + 1)
    spans, width = np.array([gate[:2] for gate in gates]), len(placement.qubits)
    moments = np.array([0, *spans.mean(axis=1), spans.max()])
    edges = np.unique([*moments, *spans.ravel()])
    active = np.repeat(np.diff(edges)[:, None], len(placement.zz), axis=1)
    for start, end, wires, _ in gates:
        if len(wires) == 2:
            touched = [not set(wires).isdisjoint(pair) for pair in placement.zz]
            active[np.outer((start <= edges[:-1]) & (edges[1:] <= end), touched).astype(bool)] = 0
    elapsed = np.vstack([np.zeros(len(placement.zz)), active.cumsum(axis=0)])
    coupled = np.diff(elapsed[np.searchsorted(edges, moments)], axis=0)
    bits = np.arange(2**width)[:, None] >> np.arange(width) & 1
    both = bits[:, np.array(list(placement.zz), dtype=int).reshape(-1, 2)].prod(axis=-1)
    cycles = both * coupled[:, None] @ zz.T + np.diff(moments)[:, None, None] * (bits @ detunings.T)
    turns, (rows, columns) = np.exp(-2j * np.pi * cycles), _rows_and_columns(width)
    factors = (turns[:, rows] * turns.conj()[:, columns])[..., None]
    return [each if acts else None for each, acts in zip(factors, cycles.any((1, 2)), strict=True)]


def _rotations(angles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the superoperator of each `u` gate, and its derivatives by θ, φ and λ."""
    theta, phi, lam = angles.T[:, :, None, None]
    phases = np.exp(1j * (phi * CHARGES[:, None] + lam * CHARGES))
    cosine, sine = np.cos(theta), np.sin(theta)
    rotations = phases * (_CONSTANT + cosine * _COSINE + sine * _SINE)
    by_theta = phases * (cosine * _SINE - sine * _COSINE)
    by_phi, by_lam = 1j * CHARGES[:, None] * rotations, 1j * CHARGES * rotations
    return rotations, np.array([by_theta, by_phi, by_lam])


def _ends(flips: np.ndarray, samples: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the first state, and the weights on the last one that give the mean F and P."""
    zeros, seen = np.eye(1, 4 ** (len(flips) - 1))[0], np.ones(1)
    for flip in flips[1:]:
        seen = np.outer(seen, flip[0]).ravel()
    trace, ones = np.eye(2).ravel(), np.ones(samples, dtype=complex)
    pairs = (np.eye(4) / samples, zeros), (flips[0].T / 4, seen), (np.outer(trace, trace) / 2, seen)
    first, right, kept = (
        np.einsum("dl,r,s->drsl", data, rest, ones).reshape(-1, samples, 4) for data, rest in pairs
    )
    return first, right, kept


@cache
def _order(width: int, front: Qubits) -> np.ndarray:
    """Return the entries of a state in the order that has the indices of some wires in `front`."""
    labels = np.arange(4**width).reshape((4,) * width)
    return np.moveaxis(labels, front, range(len(front))).ravel()


@cache
def _move(width: int, old: Qubits, new: Qubits) -> tuple[np.ndarray, np.ndarray]:
    """Return the permutation from one `_order` to another, and its inverse."""
    move = np.argsort(_order(width, old))[_order(width, new)]
    return move, np.argsort(move)


@cache
def _rows_and_columns(width: int) -> tuple[np.ndarray, np.ndarray]:
    """Return where each entry of a state stands in Qiskit's density matrix."""
    indices, weights = np.indices((4,) * width).reshape(width, -1), 1 << np.arange(width)
    return weights @ (indices >> 1), weights @ (indices & 1)
