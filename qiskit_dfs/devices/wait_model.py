"""The waits among which a search chooses: which pulses to try, and the noise that results.

`Pulses` gives the number and the kind of the decoupling pulses in a wait. Superoperators are
flattened as in `wait`, and an `Uncertainty` says how far ZZ rates and detunings may be off.
"""

from functools import cache

import numpy as np
import scipy.sparse
from qiskit.quantum_info import Operator

from qiskit_dfs.calibration import VIRTUAL, Calibration, Qubits
from qiskit_dfs.decoupling import (
    CYCLES,
    Pulses,
    ideal_pulses,
    pulse_gates,
    pulses_fit,
    scheduled_pulse,
    staggering_adds_pulses,
    wait_ticks,
)
from qiskit_dfs.devices.wait import DecouplingPulse, Uncertainty, relaxation, wait_superoperator
from qiskit_dfs.noise.added_noise import CodeNoise
from qiskit_dfs.noise.channel import Channel
from qiskit_dfs.noise.device import gate_noise

_PULSE_COUNTS = (2, 4, 8, 16, 32)
"""The numbers of decoupling pulses to try. A finer list would cost a wait's superoperator for each
further number, and a coarser one would miss the balance between ZZ and the pulses' own errors."""

_SCREENING_PULSE_COUNT = 4
"""The number of pulses under which all candidates are compared, until the best few choose their
own. More would overstate the errors of the pulses, and fewer those of ZZ."""


class WaitModel:
    """A wait of fixed length, on any qubits of a device and with any pulses.

    Args:
        calibration: The device.
        seconds: The length of the wait.
        sequence: The sequence of a code's pulses, or None if it gets none.
        staggered: Whether a code's coupled qubits get their pulses at different times.
        is_learned: Whether learned noise takes the place of the reported relaxation and ZZ.
    """

    def __init__(
        self,
        calibration: Calibration,
        seconds: float,
        sequence: str | None = None,
        staggered: bool = True,
        is_learned: bool = False,
    ) -> None:
        self._calibration = calibration
        self.seconds = seconds
        self.sequence = sequence
        self._staggered = staggered
        self.is_learned = is_learned
        self._instant_pulse = cache(self._build_instant_pulse)
        self._mean_channel = cache(lambda noise, pulses: noise.mean_channel(seconds, pulses))

    @property
    def calibrated_seconds(self) -> float:
        """For how long the reported relaxation and ZZ act."""
        return 0.0 if self.is_learned else self.seconds

    def pulse_options(self, qubits: Qubits) -> list[Pulses]:
        """Return the pulses that are worth trying on a code's qubits, from none to the most."""
        if self.sequence is None:
            return [Pulses()]
        # Where all qubits are coupled and none has ZZ, as in an ion trap, staggering only costs.
        has_zz = self.is_learned or bool(self._calibration.zz_among(qubits))
        is_wasteful = not has_zz and staggering_adds_pulses(qubits, self._calibration)
        trains = pulse_trains(self.sequence, staggered=self._staggered and not is_wasteful)
        return [Pulses()] + [pulses for pulses in trains if self.can_run(qubits, pulses)]

    def screening_pulses(self, qubits: Qubits) -> Pulses:
        """Return the pulses under which candidates are first compared."""
        options = self.pulse_options(qubits)
        few_enough = [pulses for pulses in options if pulses.number <= _SCREENING_PULSE_COUNT]
        return few_enough[-1]

    def can_run(self, qubits: Qubits, pulses: Pulses) -> bool:
        """Return whether the pulses fit in the wait, in gates whose errors are known."""
        if not pulses.number:
            return True
        for qubit in qubits:
            for axis in CYCLES[pulses.sequence]:
                if self._instant_pulse(axis, qubit) is None:
                    return False
        return pulses_fit(qubits, self.seconds, pulses, self._calibration)

    def idle_superoperator(self, qubit: int) -> np.ndarray:
        """Return the relaxation of one qubit over the wait, with no pulses and no ZZ."""
        return relaxation(self._rates(qubit), self.seconds)

    def superoperator(
        self, qubits: Qubits, pulses: Pulses, uncertainty: Uncertainty
    ) -> scipy.sparse.csr_array:
        """Return the device's own part of the wait, averaged over `uncertainty`."""
        calibration = self._calibration
        noisy_pulses = []
        for pulse in ideal_pulses(qubits, pulses, calibration):
            gates = scheduled_pulse(pulse, qubits, self.seconds, calibration)
            middle = (gates[0].start + gates[-1].end) / 2 * calibration.tick
            noisy_gate = self._instant_pulse(pulse.axis, qubits[pulse.wire])
            assert noisy_gate is not None
            noisy_pulses.append(DecouplingPulse(middle, pulse.wire, noisy_gate))
        noisy_pulses.sort(key=lambda pulse: pulse.time)

        rates = np.array([self._rates(qubit) for qubit in qubits])
        zz = {} if self.is_learned else calibration.zz_among(qubits)
        seconds = wait_ticks(self.seconds, calibration) * calibration.tick
        return wait_superoperator(rates, zz, noisy_pulses, seconds, uncertainty)

    def mean_channel(self, noise: CodeNoise, qubits: Qubits, pulses: Pulses) -> Channel:
        """Return the caller's part of the wait, as one channel that follows the device's part."""
        return self._mean_channel(noise, ideal_pulses(qubits, pulses, self._calibration))

    def _build_instant_pulse(self, axis: str, qubit: int) -> np.ndarray | None:
        """Return the superoperator of a noisy pulse, with the relaxation during it undone.

        The wait's superoperator has relaxation for the whole wait, also while a pulse runs. Left in
        the pulse too, that relaxation would count twice. The result is None if the qubit has no
        gates for the pulse, or if their errors are unknown.
        """
        calibration = self._calibration
        gates = [timed.operation for timed in pulse_gates(axis, qubit, calibration)]
        if not gates:
            return None
        superoperator = np.eye(4)
        seconds = 0.0
        for gate in gates:
            if gate.name not in VIRTUAL and calibration.error(gate.name, (qubit,)) is None:
                return None
            kraus = gate_noise(calibration, gate.name, (qubit,)) @ Operator(gate).data
            superoperator = sum(np.kron(matrix, matrix.conj()) for matrix in kraus) @ superoperator
            seconds += calibration.duration(gate.name, (qubit,)) or 0.0
        # Relaxation for a negative time is the inverse of that for the positive time.
        undo_half = relaxation(self._rates(qubit), -seconds / 2)
        return undo_half @ superoperator @ undo_half

    def _rates(self, qubit: int) -> np.ndarray:
        """Return a qubit's 1/T1 and 1/T2 in the wait, which are 0 if learned noise holds them."""
        if self.is_learned:
            return np.zeros(2)
        return np.array(self._calibration.lifetimes(qubit).rates)


def pulse_trains(sequence: str, staggered: bool = True) -> list[Pulses]:
    """Return the trains of one sequence that a search may try, from the shortest to the longest."""
    trains = [Pulses(number, sequence, staggered) for number in _PULSE_COUNTS]
    return [pulses for pulses in trains if pulses.has_whole_cycles]
