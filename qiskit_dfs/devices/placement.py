"""The qubits of a device on which an encoder can run, and their noise as superoperators.

A placement gives each wire of the encoder a qubit of the device. In a superoperator each qubit has
one index of size 4, twice its row in the density matrix plus its column. The first qubit's
index is the slowest. `ENTANGLERS` maps names to the two-qubit gates that an encoder can be made of.

A `Calibration` holds what a device reports: its gates, their errors and durations, T1, T2 and ZZ.
``relaxation(rates, t)`` is the superoperator of a qubit that relaxes for t seconds at the rates
1/T1 and 1/T2. An `Uncertainty` says how far the ZZ rates and detunings may be from the reported
ones.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache
from itertools import permutations
from typing import NamedTuple

import numpy as np
import scipy.sparse

from qiskit_dfs.algebra.linalg import PAULIS
from qiskit_dfs.calibration import Calibration, Lifetimes, Qubits, ZZRates
from qiskit_dfs.decoupling import most_pulses, wait_schedule
from qiskit_dfs.devices.readout import (
    Readout,
    Weights,
    answer_weights,
    copied_reading_weights,
    reading_weights,
)
from qiskit_dfs.devices.wait import (
    CalibrationSamples,
    DecouplingPulse,
    Uncertainty,
    relaxation,
    wait_superoperator,
)
from qiskit_dfs.encoders.native import ENTANGLERS
from qiskit_dfs.noise.channel import Channel
from qiskit_dfs.noise.device import gate_noise

_IDENTITY, _X = PAULIS[:2]

MAX_PLACEMENTS = 300
"""How many placements of one encoder are scored, and so how many are cached. More cost time and
memory; with fewer, the rough estimate that picks them may drop the best one."""

_PULSE_COUNTS = (2, 4, 8, 16, 32)
"""The numbers of decoupling pulses to try. A finer list would cost a wait's superoperator for each
further number, and a coarser one would miss the balance between ZZ and the pulses' own errors."""

_SCREENING_PULSE_COUNT = 4
"""The number of pulses under which all candidates are compared, until the best few choose their
own. More would overstate the errors of the pulses, and fewer those of ZZ."""

_MAX_OUTSIDE_COPIES = 3
"""How many qubits outside a code are tried as the copy of its answer. Each slows the objective
where all qubits are coupled; with fewer, the rough estimate that picks them may miss the best."""


class Link(NamedTuple):
    """A two-qubit gate that works. Links are ordered by their error.

    Attributes:
        error: Its average infidelity.
        name: The device's name for it.
        pair: The device's qubits, in the direction of the gate.
    """

    error: float
    name: str
    pair: Qubits


class _NoisyGate(NamedTuple):
    """The superoperator of a gate followed by its error, and the gate's duration."""

    superoperator: np.ndarray
    seconds: float


class Coupler(NamedTuple):
    """The best two-qubit gate between two wires of a placement.

    Attributes:
        entangler: Its name; "cx" stands for any gate that is not one of `ENTANGLERS`.
        is_reversed: Whether it runs from the second wire to the first.
        superoperator: The gate and then its error, with its qubits in its own order.
        seconds: Its duration.
    """

    entangler: str
    is_reversed: bool
    superoperator: np.ndarray
    seconds: float


@dataclass(frozen=True, eq=False)
class Placement:
    """Some qubits of a device, with all their noise. Wire 0 holds the state before encoding.

    Attributes:
        qubits: The device's number for each wire.
        lifetimes: T1 and T2 of each wire.
        zz: The reported rates between wires.
        samples: The ZZ rates and detunings over which encoder and decoder are averaged.
        duration: The seconds of the wait.
        num_pulses: How many X pulses decouple each wire in the wait.
        wait: The superoperator of the wait, averaged over the errors of calibration.
        pulse_errors: For each wire, the 4 × 4 error of one pulse of a one-qubit gate.
        pulse_seconds: For each wire, the duration of that pulse.
        readouts: The ways to read the wires, which differ in the qubit that takes the copy.
        couplers: Those that work, by their wires in either order.
        noise: The caller's further noise, on the wires.
    """

    qubits: Qubits
    lifetimes: list[Lifetimes]
    zz: ZZRates
    samples: CalibrationSamples
    duration: float
    num_pulses: int
    wait: scipy.sparse.csr_array
    pulse_errors: np.ndarray
    pulse_seconds: np.ndarray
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
        duration: The wait, in seconds.
        readout: Whether readout errors count.
        decoupling: Whether the wait may hold X pulses.
        uncertainty: The errors of calibration under which a placement is judged.
        copy_answer: Whether the answer is copied to a second qubit before it is read.

    Attributes:
        misreadings: The chance of a readout error, for each qubit that works and has T1, T2 and,
            if it counts, such a chance. These can serve as bare qubits.
        links: The best gate between two qubits that can hold a code, as ``links[a][b]``.
        placement: A cached `_build_placement`. The cache holds the placements of one encoder.
    """

    def __init__(
        self,
        calibration: Calibration,
        pool: Sequence[int],
        duration: float,
        readout: bool,
        decoupling: bool,
        uncertainty: Uncertainty,
        copy_answer: bool = False,
    ) -> None:
        self._calibration = calibration
        self._duration = duration
        self.uncertainty = uncertainty
        self._readout = readout
        self._copy_answer = copy_answer
        self.misreadings = _misreadings(calibration, pool, readout)

        # For each qubit, the error and duration of one pulse of a one-qubit gate.
        self._pulse_errors: dict[int, _NoisyGate] = {}
        self._decoupling_gates: dict[int, np.ndarray] = {}
        for qubit in self.misreadings:
            # Every pulse of a one-qubit gate is given the error of one calibrated gate, such as sx.
            pulse_gates = calibration.pulse_gates(qubit)
            names = [name for name in pulse_gates if self._is_calibrated(name, qubit)]
            if names:
                self._pulse_errors[qubit] = self._noisy_gate(names[0], (qubit,), unitary=_IDENTITY)
            if decoupling and self._is_calibrated("x", qubit):
                self._decoupling_gates[qubit] = self._instant_x(qubit)

        self.links = self._best_links()
        self._noisy_entanglers: dict[Qubits, _NoisyGate] = {}
        self._answer_weights = cache(self._build_answer_weights)
        self.placement = lru_cache(MAX_PLACEMENTS)(self._build_placement)

    def idle_superoperator(self, qubit: int) -> np.ndarray:
        """Return the relaxation of one qubit over the wait, with no pulses and no ZZ."""
        return relaxation(self._rates(qubit), self._duration)

    def pulse_counts(self, qubits: Qubits) -> list[int]:
        """Return the numbers of decoupling pulses that are worth trying on some qubits."""
        if not all(qubit in self._decoupling_gates for qubit in qubits):
            return [0]
        most = most_pulses(qubits, self._duration, self._calibration)
        return [0] + [count for count in _PULSE_COUNTS if count <= most]

    def wait(
        self, qubits: Qubits, num_pulses: int, uncertainty: Uncertainty
    ) -> scipy.sparse.csr_array:
        """Return the superoperator of the wait of some qubits, averaged over `uncertainty`."""
        # The schedule counts time in ticks, and ends with a barrier that marks the end of the wait.
        tick = self._calibration.tick  # in seconds
        *x_gates, barrier = wait_schedule(qubits, self._duration, num_pulses, self._calibration)
        pulses = []
        for x_gate in x_gates:
            (qubit,) = x_gate.qubits
            middle = (x_gate.start + x_gate.end) / 2 * tick
            wire = qubits.index(qubit)
            pulses.append(DecouplingPulse(middle, wire, self._decoupling_gates[qubit]))
        pulses.sort(key=lambda pulse: pulse.time)

        rates = np.array([self._rates(qubit) for qubit in qubits])
        zz = self._calibration.zz_among(qubits)
        return wait_superoperator(rates, zz, pulses, barrier.end * tick, uncertainty)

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
            noisy_copy = self._noisy_copy(qubit, copy_qubit)
            reading = copied_reading_weights(noisy_copy, misreading, self.misreadings[copy_qubit])
            if not is_inside:
                reading = reading.reshape(2, 4, 4)[:, :, 0]  # the copy's entry |0⟩⟨0|

        # The gates that prepare and turn the states count as part of the readout.
        has_pulse_error = self._readout and qubit in self._pulse_errors
        pulse_error = self._pulse_errors[qubit].superoperator if has_pulse_error else np.eye(4)
        return answer_weights(reading, pulse_error)

    def _noisy_copy(self, control: int, target: int) -> np.ndarray:
        """Return the superoperator of a CX, with the errors of the gate between the two qubits.

        The target is also given the error of one pulse on each side, as a CX made of a CZ has.
        """
        link = self.links[control][target]
        error = self._noisy_gate(link.name, link.pair, unitary=np.eye(4)).superoperator
        if link.pair != (control, target):
            error = error.reshape(4, 4, 4, 4).transpose(1, 0, 3, 2).reshape(16, 16)  # swap the two
        cx = _superoperator(ENTANGLERS["cx"].to_matrix()[None])
        target_pulse = np.kron(np.eye(4), self._pulse_errors[target].superoperator)
        return target_pulse @ error @ cx @ target_pulse

    def _build_placement(
        self, qubits: Qubits, noise: Channel | None, num_pulses: int | None = None
    ) -> Placement:
        """Return the placement whose wire i is ``qubits[i]``, with the caller's further `noise`.

        The wait has `num_pulses` decoupling pulses. By default that is `_SCREENING_PULSE_COUNT`, or
        fewer if the wait is too short or decoupling is off.
        """
        if num_pulses is None:
            counts = self.pulse_counts(qubits)
            num_pulses = max(count for count in counts if count <= _SCREENING_PULSE_COUNT)
        zz = self._calibration.zz_among(qubits)
        exact_calibration = Uncertainty(zz=0.0, detuning=0.0)
        gate_pulses = [self._pulse_errors[qubit] for qubit in qubits]  # not those of the wait
        return Placement(
            qubits=qubits,
            lifetimes=[self._calibration.lifetimes(qubit) for qubit in qubits],
            zz=zz,
            samples=exact_calibration.samples(zz, len(qubits)),  # one, with the reported rates
            duration=self._duration,
            num_pulses=num_pulses,
            wait=self.wait(qubits, num_pulses, self.uncertainty),
            pulse_errors=np.array([pulse.superoperator for pulse in gate_pulses]),
            pulse_seconds=np.array([pulse.seconds for pulse in gate_pulses]),
            readouts=self.readouts(qubits),
            couplers=self._couplers(qubits),
            noise=noise,
        )

    def _couplers(self, qubits: Qubits) -> dict[tuple[int, int], Coupler]:
        """Return the best gate between each two wires that have one, under both (i, j) and (j, i).

        Wire i is the device's qubit ``qubits[i]``. The superoperator of each gate is cached.
        """
        couplers = {}
        for (first_wire, first), (second_wire, second) in permutations(enumerate(qubits), 2):
            link = self.links.get(first, {}).get(second)
            if link is None:
                continue
            entangler = link.name if link.name in ENTANGLERS else "cx"
            if link.pair not in self._noisy_entanglers:
                unitary = ENTANGLERS[entangler].to_matrix()
                self._noisy_entanglers[link.pair] = self._noisy_gate(link.name, link.pair, unitary)
            gate = self._noisy_entanglers[link.pair]
            is_reversed = link.pair != (first, second)
            couplers[first_wire, second_wire] = Coupler(
                entangler, is_reversed, gate.superoperator, gate.seconds
            )
        return couplers

    def _best_links(self) -> Mapping[int, Mapping[int, Link]]:
        """Return the two-qubit gate of least known error between qubits a and b, as ``[a][b]``.

        Gates other than the `ENTANGLERS` count only on a device that has none of those.
        """
        all_names = self._calibration.gate_names(2)  # those of the device's two-qubit gates
        entangler_names = [name for name in all_names if name in ENTANGLERS]
        links: dict[int, dict[int, Link]] = defaultdict(dict)
        code_qubits = self._pulse_errors.keys()  # those that can hold a code
        for name in entangler_names or all_names:
            # These are the pairs of qubits on which the gate works, in its own direction.
            for pair in self._calibration.working_places(name, among=code_qubits):
                error = self._calibration.error(name, pair)
                if error is None:
                    continue
                link = Link(error, name, pair)
                a, b = pair
                if b not in links[a] or link < links[a][b]:
                    links[a][b] = links[b][a] = link
        return dict(links)

    def _noisy_gate(self, name: str, qubits: Qubits, unitary: np.ndarray) -> _NoisyGate:
        """Return `unitary` with the error and the duration of the device's gate `name`."""
        # A stack of Kraus operators, for the depolarizing and relaxation that follow the gate.
        error_kraus = gate_noise(self._calibration, name, qubits)
        seconds = self._calibration.duration(name, qubits) or 0.0
        return _NoisyGate(_superoperator(error_kraus @ unitary), seconds)

    def _instant_x(self, qubit: int) -> np.ndarray:
        """Return the superoperator of a noisy X gate, with the relaxation during it undone.

        The wait's superoperator has relaxation for the whole wait, also while a pulse runs. Left in
        the gate too, that relaxation would count twice.
        """
        gate = self._noisy_gate("x", (qubit,), unitary=_X)
        # Relaxation for a negative time is the inverse of that for the positive time.
        undo_half = relaxation(self._rates(qubit), -gate.seconds / 2)
        return undo_half @ gate.superoperator @ undo_half

    def _is_calibrated(self, name: str, qubit: int) -> bool:
        """Return whether a one-qubit gate works, with a known error."""
        error = self._calibration.error(name, (qubit,))
        return error is not None and self._calibration.works(name, (qubit,))

    def _rates(self, qubit: int) -> np.ndarray:
        """Return a qubit's 1/T1 and 1/T2."""
        return np.array(self._calibration.lifetimes(qubit).rates)


def _misreadings(calibration: Calibration, pool: Sequence[int], readout: bool) -> dict[int, float]:
    """Return the chance of a readout error for each qubit of `pool`, or 0 if `readout` is false.

    A qubit is left out if it does not work or lacks T1 or T2, or if `readout` is true and its
    readout error is unknown.
    """
    misreadings = {}
    for qubit in pool:
        lifetimes = calibration.lifetimes(qubit)
        if not calibration.qubit_works(qubit) or lifetimes.t1 is None or lifetimes.t2 is None:
            continue
        chance = calibration.error("measure", (qubit,)) if readout else 0.0
        if chance is not None:
            misreadings[qubit] = chance
    return misreadings


def _superoperator(kraus: np.ndarray) -> np.ndarray:
    """Return the 4 × 4 or 16 × 16 superoperator of a stack of Kraus operators on 1 or 2 qubits.

    It is Σ K ⊗ K*, reordered so that each qubit's row and column form one index of size 4. In the
    operators qubit 0 is the lowest bit, as in Qiskit, but in the result it has the slowest index.
    """
    operators = np.array(kraus, dtype=complex)
    # The input's row i and column j go to the output's row r and column c.
    is_on_one_qubit = operators.shape[-1] == 2
    if is_on_one_qubit:
        return np.einsum("kri,kcj->rcij", operators, operators.conj()).reshape(4, 4)
    # Capital letters belong to qubit 1, which is the higher bit in Qiskit's order.
    by_qubit = operators.reshape(-1, 2, 2, 2, 2)
    return np.einsum("kRrIi,kCcJj->rcRCijIJ", by_qubit, by_qubit.conj()).reshape(16, 16)
