"""The circuits that store a qubit on a device, and what the device's model expects of them.

There is a circuit for each of the six axis states, the eigenstates of Z, X and Y. It prepares that
state on wire 0, encodes, waits, decodes, and measures wire 0 along the state's axis. That bit is
the answer. The other wires should read 0. In an outcome, wire 0 is the lowest bit.

A *stage* is a list of scheduled instructions, such as the encoder or the wait. `DeviceQubits` holds
the device's qubit for each wire. It schedules stages on those qubits. `JobNoise` gives their noise
as a list of *layers*, which are channels that act one after another.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial

import numpy as np
from qiskit import QuantumCircuit

from qiskit_dfs.calibration import Calibration, Qubits
from qiskit_dfs.decoupling import Pulses
from qiskit_dfs.devices.figures import AXIS_STATES, AxisState, Figures, figures_of
from qiskit_dfs.devices.job_noise import JobNoise
from qiskit_dfs.devices.sampling import add_measurements
from qiskit_dfs.exceptions import DFSError
from qiskit_dfs.noise.added_noise import AddedNoise
from qiskit_dfs.noise.channel_layers import Layer
from qiskit_dfs.noise.subsystems import site_table
from qiskit_dfs.noise.superoperators import LayerChange
from qiskit_dfs.scheduling import TimedInstruction, circuit_of_stages
from qiskit_dfs.simulation.device import DeviceQubits


@dataclass(frozen=True, eq=False)
class MemoryExperiment:
    """Encoder, wait and decoder on some qubits of a device, of which the first holds the state.

    Attributes:
        calibration: The device.
        qubits: The device's qubit for each wire of the encoder.
        encoder: An empty circuit for a bare qubit.
        seconds: The length of the wait.
        pulses: Those that decouple the qubits in it.
        postselect: Whether a run is discarded unless all other qubits read 0.
        noise: The caller's noise on the wires, if any, which a forecast adds to the device's.
        copy_qubit: The device's qubit to which a CX copies the answer before both are read, if any.
            A run in which the two differ is discarded, with or without `postselect`.
    """

    calibration: Calibration
    qubits: Qubits
    encoder: QuantumCircuit
    seconds: float
    pulses: Pulses
    postselect: bool
    noise: AddedNoise | None = None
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

    def circuit(self, state: str, label: str = "bits") -> QuantumCircuit:
        """Return the circuit of an axis state, such as "+X", with a register named `label`."""
        stages = [self._preparations[state], *self._shared_stages, self._endings[state]]
        circuit = circuit_of_stages(stages, self.measured_qubits, self.calibration)
        add_measurements(circuit, self.measured_qubits, label)
        return circuit

    def forecast(self) -> Figures:
        """Return the figures that the circuits give with endless shots, by the device's model."""
        return figures_of(self.chances, None, self.copy_wire, self.postselect)

    @cached_property
    def chances(self) -> np.ndarray:
        """The chance of each outcome of the six circuits, as (axis state, outcome)."""
        return self.chances_by(_evolved)

    def chances_by(self, evolve: Callable[[np.ndarray, Sequence[Layer]], np.ndarray]) -> np.ndarray:
        """Return the `chances`, from a function that applies layers to density matrices."""
        noise = JobNoise(self.calibration, self.measured_qubits, self.noise)
        self._warn_of_doubtful_calibration()
        encoder, wait, *decoder = self._shared_stages
        encoding = noise.of_stage(encoder)
        after_wait = noise.after_wait(self.seconds, has_pulses=self.pulses.number > 0)
        waiting = [*noise.of_stage(wait), *after_wait]
        decoding = [layer for stage in decoder for layer in noise.of_stage(stage)]
        readout = self._measured_device.misreadings(noise.measured_wires)
        width = len(noise.qubits)
        all_zero = np.zeros((2**width, 2**width))
        all_zero[0, 0] = 1
        # The index of each basis state, with the axes (outcome, state of the wires not read).
        basis_states = site_table(noise.measured_wires, sites=(2,) * width)

        prepared = []
        for preparation in self._preparations.values():
            prepared.append(evolve(all_zero, noise.of_stage(preparation)))
        # The shared stages are the long part, and all six states go through them together.
        returned = evolve(np.array(prepared), [*encoding, *waiting, *decoding])
        chances = []
        for state, ending in zip(returned, self._endings.values(), strict=True):
            read = evolve(state, [*noise.of_stage(ending), *readout])
            chances.append(read.diagonal().real[basis_states].sum(axis=1))
        return np.array(chances)

    def _warn_of_doubtful_calibration(self) -> None:
        """Warn of each lifetime and gate error that a forecast needs, and that is in doubt."""
        device = self._measured_device
        is_learned = self.noise is not None and self.noise.replaces_device_wait
        if self.seconds and not is_learned:
            device.check_lifetimes(self.qubits)
        for stage in [*self._shared_stages, *self._preparations.values(), *self._endings.values()]:
            device.warn_of_uncalibrated_gates(stage)

    @cached_property
    def _stages(self) -> list[list[TimedInstruction]]:
        """The schedules of the encoder, the wait and the decoder, each from time 0.

        The encoder's gates run as late as possible, and the decoder's as early as possible.
        """
        device = DeviceQubits(self.calibration, self.qubits, width=len(self.qubits))
        return [
            device.scheduled(self.encoder, late=True),
            device.wait(self.seconds, self.pulses),
            device.scheduled(self.encoder.inverse(), late=False),
        ]

    @property
    def _shared_stages(self) -> list[list[TimedInstruction]]:
        """The `_stages` that all states share. With a copy, the decoder is in their `_endings`."""
        return self._stages if self.copy_qubit is None else self._stages[:2]

    @cached_property
    def _measured_device(self) -> DeviceQubits:
        """The `measured_qubits`, ready to schedule gates."""
        qubits = self.measured_qubits
        return DeviceQubits(self.calibration, qubits, width=len(qubits))

    @cached_property
    def _preparations(self) -> dict[str, list[TimedInstruction]]:
        """For each axis state, the stage that prepares it."""
        device = self._measured_device
        return {name: _preparation(state, device) for name, state in AXIS_STATES.items()}

    @cached_property
    def _endings(self) -> dict[str, list[TimedInstruction]]:
        """For each axis state, the last stage before the measurements."""
        return {name: self._ending(state) for name, state in AXIS_STATES.items()}

    def _ending(self, state: AxisState) -> list[TimedInstruction]:
        """Return the scheduled gates that turn a state's axis on wire 0 to Z, and make any copy.

        An error on wire 0 goes unseen until it is copied. So a copy shares its stage with the
        decoder, and starts as soon as its own two wires are decoded.
        """
        circuit = QuantumCircuit(len(self.measured_qubits))
        if self.copy_wire is not None:
            circuit.compose(self.encoder.inverse(), range(len(self.qubits)), inplace=True)
            circuit.barrier(0, self.copy_wire)  # or the copy's own pulses would start too soon
        circuit.u(theta=-state.theta, phi=0, lam=-state.phi, qubit=0)
        if self.copy_wire is not None:
            circuit.cx(0, self.copy_wire)
        return self._measured_device.scheduled(circuit, late=False)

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


def _preparation(state: AxisState, device: DeviceQubits) -> list[TimedInstruction]:
    """Return the scheduled gates that take wire 0 from state 0 to an axis state."""
    circuit = QuantumCircuit(len(device.qubits))
    theta = state.theta + np.pi * state.answer  # adding π gives the opposite point of the sphere
    circuit.u(theta=theta, phi=state.phi, lam=0, qubit=0)
    return device.scheduled(circuit, late=False)


def _evolved(states: np.ndarray, layers: Sequence[Layer]) -> np.ndarray:
    """Return a density matrix of qubits, or a stack of them, after some layers."""
    width = states.shape[-1].bit_length() - 1
    # A wait may have thousands of layers, a few of which recur, and each map takes memory.
    change_of = lru_cache(maxsize=16)(partial(LayerChange, sites=(2,) * width))
    for layer in layers:
        states = states + change_of(layer)(states)  # ρ + (E(ρ) − ρ)
    return states
