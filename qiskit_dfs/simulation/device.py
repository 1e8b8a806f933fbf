"""A few qubits of a device, and circuits as they run there.

A wire is a qubit of a circuit, numbered from 0. A qubit is always one of the device, by its number
there. Wire i runs on ``qubits[i]``.

A `Calibration` holds the device's gate errors and durations, lifetimes and ZZ rates. A layer is a
channel on a few wires. Decoupling is a train of pulses on each qubit during a wait.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from qiskit import QuantumCircuit
from qiskit.providers import BackendV2
from qiskit.transpiler import Target

from qiskit_dfs.calibration import VIRTUAL, Calibration, ZZRates
from qiskit_dfs.decoupling import CYCLES, Pulses, pulse_gates, pulses_fit, wait_schedule
from qiskit_dfs.encoders.connectivity import graph_of, reachable
from qiskit_dfs.exceptions import DFSError, warn
from qiskit_dfs.noise.channel import Channel
from qiskit_dfs.noise.channel_layers import KrausLayer, Layer, PauliLayer
from qiskit_dfs.noise.device import (
    check_lifetimes,
    gate_layers,
    scheduled_layers,
    warn_if_uncalibrated,
)
from qiskit_dfs.scheduling import TimedInstruction, schedule
from qiskit_dfs.simulation.noise_circuits import noise_circuit
from qiskit_dfs.translation import translate
from qiskit_dfs.utils.arguments import qubit_indices
from qiskit_dfs.utils.display import format_count


class DeviceQubits:
    """Connected qubits of a device.

    Args:
        device: The whole device.
        qubits: Those to use, by default the first ones.
        width: How many there must be.
        zz: Static ZZ rates that replace the device's own.

    Attributes:
        calibration: That of the whole device.
        qubits: The device's number for each wire.
        couplings: The error of each pair of wires on which a gate works, in its direction.
    """

    def __init__(
        self,
        device: BackendV2 | Target | Calibration,
        qubits: Sequence[int] | None,
        width: int,
        zz: ZZRates | None = None,
    ) -> None:
        self.calibration = Calibration.of(device, zz)
        chosen = range(width) if qubits is None else qubits
        self.qubits = qubit_indices(chosen, "qubits", self.calibration.num_qubits or None)
        if len(self.qubits) != width:
            raise DFSError(f"The code needs {width} qubits, but qubits names {len(self.qubits)}.")
        self.couplings = self.calibration.coupler_errors(self.qubits)
        self._require_connected()

    def _require_connected(self) -> None:
        """Refuse the qubits unless working couplers lead from the first to all the others."""
        graph = graph_of(self.couplings, len(self.qubits))  # a Boolean matrix, (wire, wire)
        is_joined_to_first = reachable(graph)  # for each wire, by couplers in either direction
        cut_off_wires = np.flatnonzero(~is_joined_to_first).tolist()
        if cut_off_wires:
            raise DFSError(
                f"Among the chosen qubits, {list(self.on_device(cut_off_wires))} are not connected "
                f"to {self.qubits[0]}: a coupler is missing, or dead (its error is 1). Pass qubits "
                "that working couplers connect."
            )

    def on_device(self, wires: Sequence[int]) -> tuple[int, ...]:
        """Return the device's numbers for some wires."""
        return tuple(self.qubits[wire] for wire in wires)

    def native(self, circuit: QuantumCircuit) -> QuantumCircuit:
        """Translate a circuit that obeys the couplings into the device's working gates."""
        return translate(circuit, self.qubits, self.calibration)

    def scheduled(self, circuit: QuantumCircuit, *, late: bool) -> list[TimedInstruction]:
        """Return the `native` circuit on the device's qubits, as `late` or as soon as possible.

        An encoder runs late and a decoder soon, so that spare qubits are in state 0 for longest.
        """
        return schedule(
            self.native(circuit),
            self.calibration,
            self.calibration.tick,
            late=late,
            alignment=self.calibration.alignment,
            qubits=self.qubits,
        )

    def noisy(self, circuit: QuantumCircuit, *, late: bool) -> QuantumCircuit:
        """Return the `scheduled` circuit with all its noise, as Aer's instructions on the wires."""
        instructions = self.scheduled(circuit, late=late)
        layers = self._noisy_layers(instructions, self.calibration)
        # A `Channel` takes a list of errors, each a list of layers. Here all form one error.
        return noise_circuit(Channel((2,) * len(self.qubits), [layers]))

    def wait(self, seconds: float, pulses: Pulses) -> list[TimedInstruction]:
        """Return a wait with these decoupling pulses on each qubit."""
        if not pulses_fit(self.qubits, seconds, pulses, self.calibration):
            raise DFSError(self._why_pulses_fail(pulses))
        return wait_schedule(self.qubits, seconds, pulses, self.calibration)

    def _why_pulses_fail(self, pulses: Pulses) -> str:
        """Return the message for pulses that the qubits cannot run in their wait."""
        for qubit in self.qubits:
            for axis in CYCLES[pulses.sequence]:
                if not pulse_gates(axis, qubit, self.calibration):
                    return (
                        f"Decoupling needs an {axis} pulse, which the working gates of qubit "
                        f"{qubit} cannot make. Choose other qubits, or leave out the pulses."
                    )
        return f"{format_count(pulses.number)} pulses do not fit in the wait. Lower num_pulses."

    def noise_of_wait(
        self, wait: Sequence[TimedInstruction], wires: Sequence[int], is_learned: bool
    ) -> list[KrausLayer]:
        """Return the device's own noise in a `wait`, counting ZZ only among `wires`.

        If the wait `is_learned`, the caller has its relaxation and ZZ, and only the pulses count.
        """
        if is_learned:
            self.warn_of_uncalibrated_gates(wait)
            return gate_layers(wait, self.qubits, self.calibration)
        counted_qubits = set(self.on_device(wires))
        counted_zz = {
            pair: rate
            for pair, rate in self.calibration.zz.items()
            if counted_qubits.issuperset(pair)
        }
        return self._noisy_layers(wait, replace(self.calibration, zz=counted_zz))

    def check_lifetimes(self, qubits: Sequence[int]) -> None:
        """Warn of those `qubits` whose T1 or T2 is doubtful, and refuse any that has neither."""
        for qubit in qubits:
            check_lifetimes(self.calibration.lifetimes(qubit), qubit)

    def _noisy_layers(
        self, instructions: Sequence[TimedInstruction], calibration: Calibration
    ) -> list[KrausLayer]:
        """Return scheduled instructions, with a calibration's errors, as channels on the wires."""
        self.warn_of_uncalibrated_gates(instructions)
        time_step = calibration.tick  # the unit in which the instructions are timed
        return scheduled_layers(instructions, self.qubits, calibration, time_step)

    def warn_of_uncalibrated_gates(self, instructions: Sequence[TimedInstruction]) -> None:
        """Warn of each physical gate among them for which the device reports no error."""
        gates = {
            (instruction.operation.name, instruction.qubits)
            for instruction in instructions
            if not instruction.is_passive  # not a delay or a barrier
        }
        for name, qubits in sorted(gates):
            if name not in VIRTUAL:  # changes of frame, such as rz, need no calibration
                warn_if_uncalibrated(self.calibration, name, qubits)

    def misreadings(self, wires: Sequence[int] | None = None) -> list[Layer]:
        """Return the channel for each qubit that does to a measurement what its error does.

        The channels act on `wires`, one for each qubit, which by default are the qubits' own.
        """
        layers: list[Layer] = []
        for wire, qubit in zip(wires or range(len(self.qubits)), self.qubits, strict=True):
            if not self.calibration.can_measure(qubit):
                raise DFSError(
                    f"Qubit {qubit} cannot be measured: its measurement is missing, or dead (its "
                    "error is 1). Choose other qubits."
                )
            warn_if_uncalibrated(self.calibration, "measure", (qubit,))
            readout_error = self.calibration.error("measure", (qubit,))
            if readout_error:
                layers.append(_misreading(wire, readout_error))
        return layers


def _misreading(wire: int, probability: float) -> PauliLayer:
    """Return the channel that flips a wire's reading along any axis, with this probability p.

    It applies each of X, Y and Z with the chance p/2, and so costs an entanglement fidelity 3p/2.
    """
    if probability > 2 / 3:
        warn(f"A readout error of {probability:g} is worse than a guess. It is counted as 2/3.")
    each = min(probability / 2, 1 / 3)
    # The x and z bits have the axes (qubit, Pauli error). The errors are I, X, Y and Z.
    return PauliLayer(
        x=np.array([[False, True, True, False]]),
        z=np.array([[False, False, True, True]]),
        probabilities=np.array([1 - 3 * each, each, each, each]),
        qubits=(wire,),
    )
