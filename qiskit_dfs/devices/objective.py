"""Encoder, wait, decoder and readout on one placement, as a function of the encoder's angles.

A placement gives each wire a qubit of the device, and holds the noise of those qubits. A sample of
the calibration is one set of ZZ rates and detunings that they may have; results are averaged over
the samples. The encoder is made of fixed two-qubit gates and of one-qubit gates u(θ, φ, λ).

This is the model of `noise.device` in a form that is fast and has a gradient. It departs from it
in two small ways. A one-qubit gate acts at once, with the errors of all its pulses after it. And in
the encoder and the decoder, a qubit's decay takes effect only at its gates, so that its ZZ keeps
adding phase to its neighbours until then.

The four matrices |a⟩⟨b| of the logical qubit go through one superoperator after another. The
fidelity F and the chance P that a run is kept are linear in the last state, so each is that state's
dot product with the weights of a `Readout`. The gradient comes from carrying the weights back
through the superoperators. A variable named ``by_x`` holds a derivative with respect to x.
`Losses` holds the `error` P − F and the `leakage` 1 − P.

A state, and likewise its weights, has the axes (entry, sample of the calibration, logical matrix).
The entries are those of a density matrix, flattened so that each wire has one index of size 4:
twice its row plus its column. Normally wire 0 has the slowest index. But before each gate the
gate's own wires are moved to the front, so that applying it is one product of matrices.
"""

from functools import cache
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from qiskit_dfs.adfs.postselection import Cost, Postselection
from qiskit_dfs.codes.fidelity import Losses
from qiskit_dfs.devices.gate_timing import DecoderSchedule, decoder_schedule, phases_between_gates
from qiskit_dfs.devices.placement import Placement
from qiskit_dfs.devices.readout import Readout
from qiskit_dfs.devices.wait import CHARGES, density_matrix_positions, relaxation
from qiskit_dfs.encoders.native import NativeEncoder
from qiskit_dfs.noise.superoperators import LayerChange, total_change

_Wires: TypeAlias = tuple[int, ...]
_Superoperator: TypeAlias = Any  # a dense array, or for the wait a sparse one

# Ry(θ) = cos(θ/2) I + sin(θ/2) G, so Ry ⊗ Ry = _CONSTANT + cos θ _COSINE + sin θ _SINE.
_G = np.array([[0, -1], [1, 0]])
_CONSTANT = (np.eye(4) + np.kron(_G, _G)) / 2
_COSINE = np.eye(4) - _CONSTANT
_SINE = (np.kron(_G, np.eye(2)) + np.kron(np.eye(2), _G)) / 2

_NO_LIMIT = Postselection(most_leakage=2.0)  # which no chance comes near


class _Operation(NamedTuple):
    """A gate or the wait.

    Attributes:
        front: The wires that must come first in the state when it acts.
        superoperator: Its matrix, or None for a `u` gate, whose matrix depends on the angles.
        u_index: For a `u` gate, its number. Those of the decoder follow those of the encoder.
    """

    front: _Wires
    superoperator: _Superoperator = None
    u_index: int | None = None


class _Transition(NamedTuple):
    """What happens between two operations: wires change places, and ZZ and detunings add phases.

    Attributes:
        permutation: Takes a state's entries from the order of one operation to that of the next.
        inverse: The inverse permutation.
        phases: The factor of each entry in the new order, or None if all are 1.
    """

    permutation: np.ndarray
    inverse: np.ndarray
    phases: np.ndarray | None

    def forward(self, state: np.ndarray) -> np.ndarray:
        """Return the state after the transition."""
        moved = state.take(self.permutation, axis=0)
        if self.phases is not None:
            moved *= self.phases
        return moved

    def backward(self, weights: np.ndarray) -> np.ndarray:
        """Return the weights on the state before the transition, from those on the state after."""
        if self.phases is not None:
            weights = weights * self.phases
        return weights.take(self.inverse, axis=0)


class Outcome(NamedTuple):
    """What a round trip gives when it is read in one way.

    Attributes:
        cost: The figure to be lowered, with its derivatives by the two losses.
        losses: The chances of a wrong state and of a discarded run.
        readout: That way to read it.
    """

    cost: Cost
    losses: Losses
    readout: Readout


class RoundTripCost:
    """The cost of one pattern of gates on one placement, for any angles of its `u` gates.

    Angles have the shape (`u` gates, 3), for θ, φ and λ. The cost is 1 − F/P, and with
    post-selection also a penalty for keeping too few runs. If the placement can be read in several
    ways, the cheapest counts.

    Args:
        placement: The qubits and their noise.
        encoder: The pattern of gates. Its own angles are not used.
        pulses: How many pulses each `u` gate takes.
        postselection: The limit on discarded runs, or None if runs that leave the code are kept.
    """

    def __init__(
        self,
        placement: Placement,
        encoder: NativeEncoder,
        pulses: np.ndarray,
        postselection: Postselection | None,
    ) -> None:
        self._postselection = postselection or _NO_LIMIT
        self._width = encoder.num_qubits
        u_wires = encoder.wires  # the wire of each `u` gate
        # The decoder's gates in order of time, and the seconds of idling after each `u` gate.
        schedule = decoder_schedule(placement, encoder, pulses)

        # A noisy `u` gate is errors · u · idling in the encoder, and idling · errors · u† in the
        # decoder. `_after_gates` holds what stands to the left of u or u†, the encoder's first.
        errors = _gate_errors(placement.pulse_errors[u_wires], pulses)
        idling = relaxation(placement.rates[u_wires], schedule.idle_seconds)
        self._before_encoder_gates = idling
        self._after_gates = np.concatenate([errors, idling @ errors])
        # How long wire 0 idles after its last gate depends on the readout, whose weights count it.
        self._after_gates[len(u_wires)] = errors[0]

        # The encoder is the mirror image of the decoder.
        encoding = []
        decoding = []
        for gate in schedule.gates:
            if gate.u_index is None:
                coupler = placement.couplers[gate.wires[0], gate.wires[1]]
                encoding.append(_Operation(gate.wires, coupler.superoperator))
                decoding.append(_Operation(gate.wires, coupler.inverse_superoperator))
            else:
                encoding.append(_Operation(gate.wires, u_index=gate.u_index))
                decoding.append(_Operation(gate.wires, u_index=len(u_wires) + gate.u_index))
        encoding.reverse()
        wait = _Operation(front=(), superoperator=placement.wait)
        self._operations = [*encoding, wait, *decoding]
        self._wait_position = len(encoding)
        decoder_phases = phases_between_gates(placement, schedule.gates)
        phases = decoder_phases[::-1] + decoder_phases
        self._transitions = _transitions(self._operations, phases, self._width)

        num_samples = len(placement.samples.zz)  # which has a row of ZZ rates for each sample
        self._initial_state = _initial_state(self._width, num_samples)
        self._readouts = placement.readouts
        # The weights of F and of P, with the axes (readout, F or P, entry, logical matrix).
        self._weights = _final_weights(placement, schedule, postselect=postselection is not None)

        # The caller's further noise acts straight after the wait.
        layers = placement.noise.layers if placement.noise else []
        sites = (2,) * self._width
        self._noise = [LayerChange(layer, sites) for layer in layers]
        self._adjoint_noise = [LayerChange(layer, sites, adjoint=True) for layer in layers[::-1]]

    def outcome(self, angles: np.ndarray) -> Outcome:
        """Return the cost and the losses at some angles, with the readout that gives them."""
        rotations, _ = _u_superoperators(angles)
        last_state, _ = self._forward(self._superoperators(rotations))
        return self._cheapest_outcome(last_state)

    def cost(self, angles: np.ndarray) -> float:
        """Return the figure to be lowered."""
        return self.outcome(angles).cost.value

    def __call__(self, angles: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the `cost`, and its gradient in the shape of `angles`."""
        rotations, rotation_slopes = _u_superoperators(angles)
        superoperators = self._superoperators(rotations)
        last_state, inputs = self._forward(superoperators)
        outcome = self._cheapest_outcome(last_state)
        cost, by_error, by_leakage = outcome.cost

        # The error is P − F and the leakage is 1 − P. So to first order the cost is a sum of P and
        # F, and its weights on the last state are the same sum of theirs, in every sample.
        fidelity_weights, acceptance_weights = self._weights[self._readouts.index(outcome.readout)]
        by_acceptance = by_error - by_leakage
        sample_weights = by_acceptance * acceptance_weights - by_error * fidelity_weights
        weights = np.broadcast_to(sample_weights[:, None], last_state.shape)
        by_noisy_gate = self._backward(weights, superoperators, inputs)

        # The chain rule leads from each noisy gate to its rotation, and from there to the angles.
        by_gate = self._after_gates.mT @ by_noisy_gate
        in_encoder, in_decoder = by_gate.reshape(2, -1, 4, 4)
        by_rotation = in_encoder @ self._before_encoder_gates.mT + in_decoder.conj().mT
        gradient = np.einsum("gij,agij->ga", by_rotation, rotation_slopes).real
        return cost, gradient

    def _cheapest_outcome(self, last_state: np.ndarray) -> Outcome:
        """Return the outcome of the readout that makes the cost of a last state lowest."""
        mean_state = last_state.sum(axis=1).ravel()  # the samples carry their weights
        flat_weights = self._weights.reshape(len(self._readouts), 2, -1)
        figures = (flat_weights @ mean_state).real.tolist()
        outcomes = []
        for readout, (fidelity, acceptance) in zip(self._readouts, figures, strict=True):
            losses = Losses(error=acceptance - fidelity, leakage=1 - acceptance)
            outcomes.append(Outcome(self._postselection.cost(losses), losses, readout))
        return min(outcomes, key=lambda outcome: outcome.cost.value)

    def _superoperators(self, rotations: np.ndarray) -> list[_Superoperator]:
        """Return the superoperator of each operation, with its noise, in the order of the circuit.

        `rotations` are the superoperators of the encoder's `u` gates without noise, of shape
        (gates, 4, 4). The decoder has their inverses.
        """
        in_encoder = rotations @ self._before_encoder_gates
        in_decoder = rotations.conj().mT  # the adjoint of each
        noisy_gates = self._after_gates @ np.concatenate([in_encoder, in_decoder])
        return [
            operation.superoperator if operation.u_index is None else noisy_gates[operation.u_index]
            for operation in self._operations
        ]

    def _forward(self, superoperators: list[_Superoperator]) -> tuple[np.ndarray, list[np.ndarray]]:
        """Run the round trip, and return its last state and the input of each operation.

        An input is the state just before the operation, reshaped to a matrix. Its rows are the
        entries on the operation's own wires, and its columns run over all the other indices.
        """
        state = self._transitions[0].forward(self._initial_state)
        inputs = []
        for position, superoperator in enumerate(superoperators):
            num_own_entries = superoperator.shape[1]
            as_matrix = state.reshape(num_own_entries, -1)
            inputs.append(as_matrix)
            state = (superoperator @ as_matrix).reshape(state.shape)
            if position == self._wait_position and self._noise:
                state = self._apply_layers(self._noise, state)
            state = self._transitions[position + 1].forward(state)
        return state, inputs

    def _backward(
        self, weights: np.ndarray, superoperators: list[_Superoperator], inputs: list[np.ndarray]
    ) -> np.ndarray:
        """Return the derivatives of `weights` · (last state) by the entries of each noisy `u` gate.

        If an operation maps the input X to S X, and its output has the weights W, then the
        derivative by S is W Xᵀ, and the input has the weights Sᵀ W. The `inputs` are those of
        `_forward`. The result has a 4 × 4 matrix for each gate, the encoder's first.
        """
        derivatives = np.empty(self._after_gates.shape, dtype=complex)
        for position in reversed(range(len(superoperators))):
            weights = self._transitions[position + 1].backward(weights)
            if position == self._wait_position and self._noise:
                # The transpose of a map is its adjoint between two complex conjugations.
                weights = self._apply_layers(self._adjoint_noise, weights.conj()).conj()
            input_matrix = inputs[position]
            weight_matrix = weights.reshape(len(input_matrix), -1)
            u_index = self._operations[position].u_index
            if u_index is not None:
                derivatives[u_index] = weight_matrix @ input_matrix.T
            weights = (superoperators[position].T @ weight_matrix).reshape(weights.shape)
        return derivatives

    def _apply_layers(self, changes: list[LayerChange], state: np.ndarray) -> np.ndarray:
        """Return a state, whose wires are in their normal order, after some layers of noise.

        A layer is a channel on a few wires, and `changes` has one map for each layer.
        `total_change` takes square density matrices ρ, and returns E(ρ) − ρ for the channel E of
        all layers in turn.
        """
        # Entry i of a state is the element [rows[i], columns[i]] of a square density matrix.
        rows, columns = density_matrix_positions(self._width)
        dim = 2**self._width
        flattened = state.reshape(dim * dim, -1).T  # a row for each sample and logical matrix
        matrices = np.empty((len(flattened), dim, dim), dtype=complex)
        matrices[:, rows, columns] = flattened
        flattened_change = total_change(changes, matrices)[:, rows, columns]
        return state + flattened_change.T.reshape(state.shape)


def _gate_errors(pulse_errors: np.ndarray, pulses: np.ndarray) -> np.ndarray:
    """Return the error of each gate: the error of one pulse, applied once for each of its pulses.

    `pulse_errors` and the result are superoperators of shape (gates, 4, 4).
    """
    errors = np.broadcast_to(np.eye(4), pulse_errors.shape)
    for num_applied in range(pulses.max()):
        takes_another = pulses > num_applied
        errors = np.where(takes_another[:, None, None], pulse_errors @ errors, errors)
    return errors


def _u_superoperators(angles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the superoperators (gates, 4, 4) of `u` gates, and their derivatives by θ, φ and λ.

    Up to a phase, u = Rz(φ) Ry(θ) Rz(λ), and Rz(α) multiplies an entry of the density matrix by
    exp(iαc), where the charge c is its row minus its column. The derivatives have the shape
    (3, gates, 4, 4).
    """
    # Give each angle the shape (gates, 1, 1), to broadcast over (output entry, input entry).
    theta = angles[:, 0, None, None]
    phi = angles[:, 1, None, None]
    lam = angles[:, 2, None, None]
    # `CHARGES` holds c for the entries |0⟩⟨0|, |0⟩⟨1|, |1⟩⟨0| and |1⟩⟨1|.
    output_charges = CHARGES[:, None]
    input_charges = CHARGES
    phases = np.exp(1j * (phi * output_charges + lam * input_charges))
    cosine = np.cos(theta)
    sine = np.sin(theta)
    rotations = phases * (_CONSTANT + cosine * _COSINE + sine * _SINE)
    by_theta = phases * (cosine * _SINE - sine * _COSINE)
    by_phi = 1j * output_charges * rotations
    by_lam = 1j * input_charges * rotations
    return rotations, np.array([by_theta, by_phi, by_lam])


def _initial_state(width: int, num_samples: int) -> np.ndarray:
    """Return the four matrices |a⟩⟨b| on wire 0, with all other wires in |0⟩⟨0|.

    They are divided by the number of samples, so that a sum over the samples is their mean.
    """
    state = np.zeros((4, 4 ** (width - 1), num_samples, 4), dtype=complex)
    state[:, 0] = np.eye(4)[:, None] / num_samples  # entry 0 of the other wires is |0…0⟩⟨0…0|
    return state.reshape(-1, num_samples, 4)


def _final_weights(placement: Placement, schedule: DecoderSchedule, postselect: bool) -> np.ndarray:
    """Return the weights of each readout, with wire 0's relaxation from its last gate until then.

    A copy starts as soon as both of its qubits are decoded. With no copy, wire 0 waits for the end
    of the decoder.
    """
    seconds_to_end = schedule.idle_seconds  # entry i is that of the last gate on wire i
    all_weights = []
    for readout in placement.readouts:
        seconds = seconds_to_end[0]
        if readout.copy_qubit is not None:
            seconds -= seconds_to_end[list(readout.answer_wires)].min()
        weights = np.array(readout.weights(postselect))
        by_entry_of_wire_0 = weights.reshape(2, 4, -1)
        before_idling = relaxation(placement.rates[0], seconds).T @ by_entry_of_wire_0
        all_weights.append(before_idling.reshape(weights.shape))
    return np.array(all_weights)


def _transitions(
    operations: list[_Operation], phases: list[np.ndarray | None], width: int
) -> list[_Transition]:
    """Return the transition before each operation, and a last one back to the normal order.

    For each transition, `phases` has the factor by which ZZ and detunings multiply each entry of a
    state, with the wires in their normal order, or None if all factors are 1.
    """
    normal_front: _Wires = ()  # no wire is moved
    fronts = [operation.front for operation in operations] + [normal_front]
    transitions = []
    old_front = normal_front
    for new_front, factors in zip(fronts, phases, strict=True):
        permutation, inverse = _reordering(width, old_front, new_front)
        new_order = _entry_order(width, new_front)
        reordered_factors = None if factors is None else factors[new_order]
        transitions.append(_Transition(permutation, inverse, reordered_factors))
        old_front = new_front
    return transitions


@cache
def _entry_order(width: int, front: _Wires) -> np.ndarray:
    """Return indices such that ``state[indices]`` has the wires `front` before all the others.

    `state` has its wires in the normal order. For two wires and `front` (1,), the indices are
    0, 4, 8, 12, 1, 5, and so on.
    """
    entries = np.arange(4**width).reshape((4,) * width)  # an axis for each wire
    moved = np.moveaxis(entries, source=front, destination=range(len(front)))
    return moved.ravel()


@cache
def _reordering(width: int, old_front: _Wires, new_front: _Wires) -> tuple[np.ndarray, np.ndarray]:
    """Return the permutation of a state's entries that changes its front wires, and its inverse.

    If `state` has the wires `old_front` first, then ``state[permutation]`` has `new_front` first.
    """
    entry_at_old_position = _entry_order(width, old_front)
    entry_at_new_position = _entry_order(width, new_front)
    old_position_of_entry = np.argsort(entry_at_old_position)
    permutation = old_position_of_entry[entry_at_new_position]
    inverse = np.argsort(permutation)
    return permutation, inverse
