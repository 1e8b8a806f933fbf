"""The qubits of a device on which an encoder can run, and their noise as superoperators.

A placement gives each wire of the encoder a qubit of the device. In a superoperator each qubit has
one index of size 4, twice its row in the density matrix plus its column. The first qubit's
index is the slowest.

A `Calibration` holds what a device reports: its gates, their errors and durations, T1, T2 and ZZ.
An `Uncertainty` says how far the ZZ rates and detunings may be from the reported ones.
"""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, lru_cache
from itertools import permutations
from typing import NamedTuple

import numpy as np
import scipy.sparse

from qiskit_dfs.calibration import Calibration, Lifetimes, Qubits, ZZRates
from qiskit_dfs.decoupling import Pulses
from qiskit_dfs.devices.gate_forms import GateForm
from qiskit_dfs.devices.gate_superoperators import GateSuperoperators, QubitPulses
from qiskit_dfs.devices.readout import (
    Readout,
    Weights,
    answer_weights,
    copied_reading_weights,
    reading_weights,
)
from qiskit_dfs.devices.wait import CalibrationSamples, Uncertainty
from qiskit_dfs.devices.wait_model import WaitModel
from qiskit_dfs.noise.added_noise import CodeNoise
from qiskit_dfs.noise.channel import Channel

MAX_PLACEMENTS = 300
"""How many placements of one encoder are scored, and so how many are cached. More cost time and
memory; with fewer, the rough estimate that picks them may drop the best one."""

_MAX_OUTSIDE_COPIES = 3
"""How many qubits outside a code are tried as the copy of its answer. Each slows the objective
where all qubits are coupled; with fewer, the rough estimate that picks them may miss the best."""


class Coupler(NamedTuple):
    """The best two-qubit gate between two wires of a placement.

    Attributes:
        entangler: Its name in an encoder.
        is_reversed: Whether it runs from the second wire to the first.
        superoperator: The gate and then its error, with its qubits in its own order.
        inverse_superoperator: The same for its inverse, which the decoder has.
        seconds: Its duration.
    """

    entangler: str
    is_reversed: bool
    superoperator: np.ndarray
    inverse_superoperator: np.ndarray
    seconds: float


@dataclass(frozen=True, eq=False)
class Placement:
    """Some qubits of a device, with all their noise. Wire 0 holds the state before encoding.

    Attributes:
        qubits: The device's number for each wire.
        lifetimes: T1 and T2 of each wire.
        zz: The reported rates between wires.
        samples: The ZZ rates and detunings over which encoder and decoder are averaged.
        duration: The seconds for which those lifetimes and rates act in the wait.
        decoupling: The pulses that decouple the wires in the wait.
        wait: The superoperator of the wait, averaged over the errors of calibration.
        pulse_errors: For each wire, the 4 × 4 error of one pulse of a one-qubit gate.
        pulse_seconds: For each wire, the duration of that pulse.
        gate_forms: For each wire, the form of any one-qubit gate, and then the cheaper forms.
        readouts: The ways to read the wires, which differ in the qubit that takes the copy.
        couplers: Those that work, by their wires in either order.
        noise: The caller's further noise, as a channel on the wires that follows the `wait`.
    """

    qubits: Qubits
    lifetimes: list[Lifetimes]
    zz: ZZRates
    samples: CalibrationSamples
    duration: float
    decoupling: Pulses
    wait: scipy.sparse.csr_array
    pulse_errors: np.ndarray
    pulse_seconds: np.ndarray
    gate_forms: list[list[GateForm]]
    readouts: list[Readout]
    couplers: dict[tuple[int, int], Coupler]
    noise: Channel | None

    @property
    def rates(self) -> np.ndarray:
        """1/T1 and 1/T2 of each wire, of shape (wires, 2)."""
        return np.array([lifetimes.rates for lifetimes in self.lifetimes])


class UsableQubits:
    """The qubits and couplers of a device that work, and whose calibration is complete.

    Args:
        calibration: The device.
        pool: The qubits to choose from.
        waits: The wait, and the pulses that it may hold.
        readout: Whether readout errors count.
        uncertainty: The errors of calibration under which a placement is judged.
        copy_answer: Whether the answer is copied to a second qubit before it is read.

    Attributes:
        misreadings: The chance of a readout error, for each qubit that works, can wait, and has
            a T2 and, if it counts, such a chance. These can serve as bare qubits.
        links: The best gate between two qubits that can hold a code, as ``links[a][b]``.
        placement: A cached `_build_placement`. The cache holds the placements of one encoder.
    """

    def __init__(
        self,
        calibration: Calibration,
        pool: Sequence[int],
        waits: WaitModel,
        readout: bool,
        uncertainty: Uncertainty,
        copy_answer: bool = False,
    ) -> None:
        self._calibration = calibration
        self.waits = waits
        self.uncertainty = uncertainty
        self._readout = readout
        self._copy_answer = copy_answer
        self.misreadings = _misreadings(calibration, pool, readout, waits.is_learned)

        self._gates = GateSuperoperators(calibration)
        self._pulses: dict[int, QubitPulses] = {}  # for each qubit that can hold a code
        for qubit in self.misreadings:
            pulses = self._gates.pulses(qubit)
            if pulses is not None:
                self._pulses[qubit] = pulses

        self.links = self._gates.best_links(self._pulses.keys())
        self._answer_weights = cache(self._build_answer_weights)
        self.placement = lru_cache(MAX_PLACEMENTS)(self._build_placement)

    def with_waits(self, waits: WaitModel) -> "UsableQubits":
        """Return the same qubits for another wait. The two share what they know of the gates."""
        other = copy.copy(self)
        other.waits = waits
        other.placement = lru_cache(MAX_PLACEMENTS)(other._build_placement)
        return other

    def readouts(self, qubits: Qubits) -> list[Readout]:
        """Return the ways to read some qubits, of which the first holds the answer.

        There is one, unless the answer is copied. Then there is one for each neighbour that is
        worth trying as the copy, and none if the first qubit has no neighbour.
        """
        misreadings = [self.misreadings[qubit] for qubit in qubits]
        copy_qubits = self._copy_qubits(qubits) if self._copy_answer else [None]
        readouts = []
        for copy_qubit in copy_qubits:
            is_inside = copy_qubit in qubits
            answer_wires = (0, qubits.index(copy_qubit)) if is_inside else (0,)
            weights = self._answer_weights(qubits[0], copy_qubit, is_inside)
            readouts.append(Readout(copy_qubit, answer_wires, weights, misreadings))
        return readouts

    def _copy_qubits(self, qubits: Qubits) -> list[int]:
        """Return the neighbours of the first qubit among `qubits`, and its best few other ones."""
        links = self.links.get(qubits[0], {})

        def undetected_error(neighbour: int) -> float:
            """Return the chance that both are flipped: by two misreadings, or by the gate."""
            both_misread = self.misreadings[qubits[0]] * self.misreadings[neighbour]
            return both_misread + links[neighbour].error / 3

        inside = [neighbour for neighbour in links if neighbour in qubits]
        outside = [neighbour for neighbour in links if neighbour not in qubits]
        return inside + sorted(outside, key=undetected_error)[:_MAX_OUTSIDE_COPIES]

    def _build_answer_weights(self, qubit: int, copy_qubit: int | None, is_inside: bool) -> Weights:
        """Return the weights that give a job's figures, on the qubit that holds the answer.

        They are on the `copy_qubit` too if that `is_inside` the code. Otherwise it is in state 0.
        """
        misreading = self.misreadings[qubit]
        if copy_qubit is None:
            reading = reading_weights(misreading)
        else:
            noisy_copy = self._gates.two_qubit_gate("cx", (qubit, copy_qubit)).superoperator
            reading = copied_reading_weights(noisy_copy, misreading, self.misreadings[copy_qubit])
            if not is_inside:
                reading = reading.reshape(2, 4, 4)[:, :, 0]  # the copy's entry |0⟩⟨0|

        # The gates that prepare and turn the states count as part of the readout.
        has_pulse_error = self._readout and qubit in self._pulses
        pulse_error = self._pulses[qubit].error if has_pulse_error else np.eye(4)
        return answer_weights(reading, pulse_error)

    def _build_placement(
        self, qubits: Qubits, noise: CodeNoise | None, decoupling: Pulses | None = None
    ) -> Placement:
        """Return the placement whose wire i is ``qubits[i]``, with the caller's further `noise`.

        The wait has the pulses `decoupling`, or by default those of the screening.
        """
        if decoupling is None:
            decoupling = self.waits.screening_pulses(qubits)
        zz = self._calibration.zz_among(qubits)
        exact_calibration = Uncertainty(zz=0.0, detuning=0.0)
        gate_pulses = [self._pulses[qubit] for qubit in qubits]  # not those of the wait
        return Placement(
            qubits=qubits,
            lifetimes=[self._calibration.lifetimes(qubit) for qubit in qubits],
            zz=zz,
            samples=exact_calibration.samples(zz, len(qubits)),  # one, with the reported rates
            duration=self.waits.calibrated_seconds,
            decoupling=decoupling,
            wait=self.waits.superoperator(qubits, decoupling, self.uncertainty),
            pulse_errors=np.array([pulse.error for pulse in gate_pulses]),
            pulse_seconds=np.array([pulse.seconds for pulse in gate_pulses]),
            gate_forms=[pulse.forms for pulse in gate_pulses],
            readouts=self.readouts(qubits),
            couplers=self._couplers(qubits),
            noise=self.waits.mean_channel(noise, qubits, decoupling) if noise else None,
        )

    def _couplers(self, qubits: Qubits) -> dict[tuple[int, int], Coupler]:
        """Return the best gate between each two wires that have one, under both (i, j) and (j, i).

        Wire i is the device's qubit ``qubits[i]``.
        """
        couplers = {}
        for (first_wire, first), (second_wire, second) in permutations(enumerate(qubits), 2):
            link = self.links.get(first, {}).get(second)
            if link is None:
                continue
            gate = self._gates.two_qubit_gate(link.entangler, link.pair)
            inverse = self._gates.two_qubit_gate(link.entangler, link.pair, inverse=True)
            couplers[first_wire, second_wire] = Coupler(
                entangler=link.entangler,
                is_reversed=link.pair != (first, second),
                superoperator=gate.superoperator,
                inverse_superoperator=inverse.superoperator,
                seconds=gate.seconds,
            )
        return couplers


def _misreadings(
    calibration: Calibration, pool: Sequence[int], readout: bool, wait_is_learned: bool
) -> dict[int, float]:
    """Return the chance of a readout error for each qubit of `pool`, or 0 if `readout` is false.

    A qubit is left out if it does not work or takes no delay, if it lacks T2 and its wait was not
    learned, or if `readout` is true and its readout error is unknown. It may lack T1, as ions do.
    """
    misreadings = {}
    for qubit in pool:
        wait_is_known = wait_is_learned or calibration.lifetimes(qubit).t2 is not None
        if not (calibration.qubit_works(qubit) and calibration.can_wait(qubit) and wait_is_known):
            continue
        chance = calibration.error("measure", (qubit,)) if readout else 0.0
        if chance is not None:
            misreadings[qubit] = chance
    return misreadings
