"""The circuits that store a qubit on a device, and the figures that their outcomes give.

There is a circuit for each of the six axis states, the eigenstates of Z, X and Y. It prepares that
state on wire 0, encodes, waits, decodes, and measures wire 0 along the state's axis. That bit is
the answer. The other wires should read 0. In an outcome, wire 0 is the lowest bit.

A *stage* is a list of scheduled instructions, such as the encoder or the wait. `DeviceQubits` holds
the device's qubit for each wire. It schedules stages on those qubits, and gives their noise as a
list of *layers*, which are channels that act one after another.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit

from qiskit_dfs.calibration import Calibration, Qubits
from qiskit_dfs.devices.sampling import add_measurements
from qiskit_dfs.exceptions import DFSError
from qiskit_dfs.noise.channel_layers import Layer
from qiskit_dfs.noise.superoperators import LayerChange, total_change
from qiskit_dfs.scheduling import TimedInstruction, circuit_of_stages
from qiskit_dfs.simulation.device import DeviceQubits
from qiskit_dfs.utils.statistics import wilson_error


class _AxisState(NamedTuple):
    """The state along the axis (θ, φ) of the Bloch sphere if `answer` is 0, and against it if 1."""

    theta: float
    phi: float
    answer: int


# Half of the right answers are 1, since answers of 0 alone would flatter the readout.
AXIS_STATES = {
    "+Z": _AxisState(0.0, 0.0, answer=0),
    "-Z": _AxisState(0.0, 0.0, answer=1),
    "+X": _AxisState(np.pi / 2, 0.0, answer=0),
    "-X": _AxisState(np.pi / 2, 0.0, answer=1),
    "+Y": _AxisState(np.pi / 2, np.pi / 2, answer=0),
    "-Y": _AxisState(np.pi / 2, np.pi / 2, answer=1),
}


class Figures(NamedTuple):
    """The fidelity and the acceptance of one experiment, each with its standard error.

    `state_errors` has, for each axis state, the share of its kept runs that did not return it.
    """

    fidelity: float
    fidelity_error: float
    acceptance: float
    acceptance_error: float
    state_errors: dict[str, float]


@dataclass(frozen=True, eq=False)
class MemoryExperiment:
    """Encoder, wait and decoder on some qubits of a device, of which the first holds the state.

    Attributes:
        calibration: The device.
        qubits: The device's qubit for each wire of the encoder.
        encoder: An empty circuit for a bare qubit.
        seconds: The length of the wait.
        num_pulses: How many X pulses each qubit gets in it.
        postselect: Whether a run is discarded unless all other qubits read 0.
        noise: The caller's noise on the wires, which a forecast applies after the wait.
        noise_replaces_wait: Whether that noise takes the place of the wait's relaxation and ZZ.
        copy_qubit: The device's qubit to which a CX copies the answer before both are read, if any.
            A run in which the two differ is discarded, with or without `postselect`.
    """

    calibration: Calibration
    qubits: Qubits
    encoder: QuantumCircuit
    seconds: float
    num_pulses: int
    postselect: bool
    noise: Sequence[Layer] = ()
    noise_replaces_wait: bool = False
    copy_qubit: int | None = None

    @property
    def measured_qubits(self) -> Qubits:
        """The qubits that are read: the experiment's own, then any other that takes the copy."""
        if self.copy_qubit is None or self.copy_qubit in self.qubits:
            return self.qubits
        return (*self.qubits, self.copy_qubit)

    @property
    def copy_wire(self) -> int | None:
        """The position of the `copy_qubit` among the `measured_qubits`, if there is a copy."""
        if self.copy_qubit is None:
            return None
        return self.measured_qubits.index(self.copy_qubit)

    def with_copy(self, copy_answer: bool) -> MemoryExperiment:
        """Return this experiment with or without a copy. One that has a `copy_qubit` keeps it."""
        has_copy = self.copy_qubit is not None
        if copy_answer == has_copy:
            return self
        return replace(self, copy_qubit=self._best_copy_qubit() if copy_answer else None)

    def round_trip(self) -> QuantumCircuit:
        """Return the scheduled circuit on all the device's qubits, with no measurement."""
        return circuit_of_stages(self._stages, self.qubits, self.calibration)

    def circuits(self) -> list[QuantumCircuit]:
        """Return a circuit for each axis state, which ends by measuring along that axis."""
        circuits = []
        for preparation, basis_change in zip(self._preparations, self._basis_changes, strict=True):
            stages = [preparation, *self._stages, basis_change]
            circuit = circuit_of_stages(stages, self.measured_qubits, self.calibration)
            add_measurements(circuit, self.measured_qubits)
            circuits.append(circuit)
        return circuits

    def forecast(self) -> Figures:
        """Return the figures that the `circuits` give with endless shots, by the device's model."""
        return self.figures(self.chances, shots=None)

    @cached_property
    def chances(self) -> np.ndarray:
        """The chance of each outcome of the `circuits`, as (axis state, outcome)."""
        device = self._measured_device
        width = len(device.qubits)
        wires = range(width)
        encoding, wait, decoding = [device.noise_of(stage, wires) for stage in self._stages]
        if self.noise_replaces_wait:
            wait = []
        readout = device.readout_flips()
        all_zero = np.zeros((2**width, 2**width))
        all_zero[0, 0] = 1

        prepared = [
            _evolved(all_zero, device.noise_of(gates, wires)) for gates in self._preparations
        ]
        # The round trip is the long part, and all six states go through it together.
        returned = _evolved(np.array(prepared), [*encoding, *wait, *self.noise, *decoding])
        chances = []
        for state, basis_change in zip(returned, self._basis_changes, strict=True):
            read = _evolved(state, [*device.noise_of(basis_change, wires), *readout])
            chances.append(read.diagonal().real)
        return np.array(chances)

    def figures(self, shares: np.ndarray, shots: int | None) -> Figures:
        """Return the figures that the `shares` of (axis state, outcome) give.

        A share is the fraction of one state's shots that gave the outcome. If a share F of the kept
        runs is right, and a share P has not left the code, then the entanglement fidelity is
        (3F − P)/2. That is the mean of a score which is 1 for a right answer, −½ for a wrong one,
        and 0 for a run that left the code. The errors are those of `shots` runs of each state, or
        zero if that is None.
        """
        copy_wire = self.copy_wire
        outcomes = np.arange(shares.shape[1])
        answers = outcomes & 1

        # Undo the copy, so that every wire but the first should be 0.
        if copy_wire is None:
            uncopied = outcomes
            copy_agrees = np.full(len(outcomes), True)
        else:
            uncopied = outcomes ^ (answers << copy_wire)
            copy_agrees = ((uncopied >> copy_wire) & 1) == 0
        in_code = (uncopied >> 1) == 0
        is_kept = in_code if self.postselect else copy_agrees

        is_right = np.array([answers == state.answer for state in AXIS_STATES.values()])
        answer_scores = np.where(is_right, 1, -1 / 2)
        scores = np.where(in_code, answer_scores, 0)
        fidelity, fidelity_error = _mean_and_error(scores[:, is_kept], shares[:, is_kept], shots)

        one_if_kept = np.broadcast_to(np.where(is_kept, 1.0, 0.0), shares.shape)
        acceptance, acceptance_error = _mean_and_error(one_if_kept, shares, shots)

        one_if_failed = np.where(is_right & in_code, 0.0, 1.0)
        state_errors = {}
        for row, name in enumerate(AXIS_STATES):
            kept_shares = shares[row, is_kept]
            state_errors[name], _ = _mean_and_error(one_if_failed[row, is_kept], kept_shares, None)
        return Figures(fidelity, fidelity_error, acceptance, acceptance_error, state_errors)

    @cached_property
    def _stages(self) -> list[list[TimedInstruction]]:
        """The schedules of the encoder, the wait and the decoder, each from time 0.

        The encoder's gates run as late as possible, and the decoder's as early as possible.

        The wait holds the `num_pulses` decoupling pulses of each qubit.
        """
        device = DeviceQubits(self.calibration, self.qubits, width=len(self.qubits))
        return [
            device.scheduled(self.encoder, late=True),
            device.wait(self.seconds, self.num_pulses),
            device.scheduled(self.encoder.inverse(), late=False),
        ]

    @cached_property
    def _measured_device(self) -> DeviceQubits:
        """The `measured_qubits`, ready to schedule gates."""
        qubits = self.measured_qubits
        return DeviceQubits(self.calibration, qubits, width=len(qubits))

    @cached_property
    def _preparations(self) -> list[list[TimedInstruction]]:
        """For each axis state, the stage that prepares it."""
        return [_preparation(state, self._measured_device) for state in AXIS_STATES.values()]

    @cached_property
    def _basis_changes(self) -> list[list[TimedInstruction]]:
        """For each axis state, the stage between the decoder and the measurements."""
        device = self._measured_device
        return [_basis_change(state, device, self.copy_wire) for state in AXIS_STATES.values()]

    def _best_copy_qubit(self) -> int:
        """Return the qubit to copy the answer to: the one whose gate to wire 0 has least error.

        A code uses one of its own qubits. After decoding, that is in state 0 unless it has flagged
        an error. The copy then differs from the answer, so the error is still seen.
        A bare qubit uses any neighbour that works and does not report T2 > 2·T1.
        """
        calibration = self.calibration
        data_qubit = self.qubits[0]
        is_code = len(self.qubits) > 1
        if is_code:
            allowed = list(self.qubits)
        else:
            allowed = []
            for qubit in calibration.qubits:
                reports_impossible_t2 = calibration.lifetimes(qubit).is_unphysical
                is_trusted = qubit == data_qubit or not reports_impossible_t2
                if is_trusted and calibration.qubit_works(qubit):
                    allowed.append(qubit)

        errors_and_neighbours = []
        # A coupler is a two-qubit gate that works. Its error is None if it is not reported.
        for gate_name, pair in calibration.couplers(among=allowed):
            error = calibration.error(gate_name, pair)
            if data_qubit in pair and error is not None:
                (neighbour,) = set(pair) - {data_qubit}
                errors_and_neighbours.append((error, neighbour))
        if not errors_and_neighbours:
            raise DFSError(
                f"Qubit {data_qubit} has no working coupler to copy over. Drop copy_answer."
            )
        _, best_neighbour = min(errors_and_neighbours)
        return best_neighbour


def _preparation(state: _AxisState, device: DeviceQubits) -> list[TimedInstruction]:
    """Return the scheduled gates that take wire 0 from state 0 to an axis state."""
    circuit = QuantumCircuit(len(device.qubits))
    theta = state.theta + np.pi * state.answer  # adding π gives the opposite point of the sphere
    circuit.u(theta=theta, phi=state.phi, lam=0, qubit=0)
    return device.scheduled(circuit, late=False)


def _basis_change(
    state: _AxisState, device: DeviceQubits, copy_wire: int | None
) -> list[TimedInstruction]:
    """Return the scheduled gates that turn a state's axis on wire 0 to Z, ready to be measured.

    If there is a `copy_wire`, a CX then copies the answer from wire 0 to it.
    """
    circuit = QuantumCircuit(len(device.qubits))
    circuit.u(theta=-state.theta, phi=0, lam=-state.phi, qubit=0)
    if copy_wire is not None:
        circuit.cx(0, copy_wire)
    return device.scheduled(circuit, late=False)


def _evolved(states: np.ndarray, layers: Sequence[Layer]) -> np.ndarray:
    """Return a density matrix of qubits, or a stack of them, after some layers."""
    width = states.shape[-1].bit_length() - 1
    changes = [LayerChange(layer, sites=(2,) * width) for layer in layers]
    return states + total_change(changes, states)  # ρ + (E(ρ) − ρ)


def _mean_and_error(
    values: np.ndarray, shares: np.ndarray, shots: int | None
) -> tuple[float, float]:
    """Return the mean of `values` weighted by `shares`, and the standard error of that mean.

    The error is half of the one-sigma Wilson interval, which stays above 0 even if all shots agree.

    The two arrays have one shape, with outcomes on the last axis. A share is the fraction of one
    state's `shots` that gave the outcome. If `shots` is None, the shares are exact and the error is
    0. Both results are NaN if all shares are 0.
    """
    if shares.sum() <= 0:
        return math.nan, math.nan
    mean = float(np.average(values, weights=shares))
    if shots is None:
        return mean, 0.0
    squared_deviations = (values - mean) ** 2
    variance = float(np.average(squared_deviations, weights=shares))
    kept_shots = shots * float(shares.sum())
    value_range = float(values.max() - values.min())
    return mean, wilson_error(variance, kept_shots, value_range)
