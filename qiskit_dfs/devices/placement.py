"""The qubits of a device on which an encoder can run, and their noise as superoperators.

A placement gives each wire of the encoder a qubit of the device. In a superoperator each qubit has
one index of size 4, twice its row in the density matrix plus its column. The first qubit's
index is the slowest. `ENTANGLERS` maps names to the two-qubit gates that an encoder can be made of.

A `Calibration` holds what a device reports: its gates, their errors and durations, T1, T2 and ZZ.
An `Uncertainty` says how far the ZZ rates and detunings may be from the reported ones.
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
from qiskit_dfs.decoupling import Pulses
from qiskit_dfs.devices.readout import (
    Readout,
    Weights,
    answer_weights,
    copied_reading_weights,
    reading_weights,
)
from qiskit_dfs.devices.wait import CalibrationSamples, Uncertainty
from qiskit_dfs.devices.wait_model import WaitModel
from qiskit_dfs.encoders.native import ENTANGLERS
from qiskit_dfs.noise.added_noise import CodeNoise
from qiskit_dfs.noise.channel import Channel
from qiskit_dfs.noise.device import gate_noise

_IDENTITY, _X = PAULIS[:2]

MAX_PLACEMENTS = 300
"""How many placements of one encoder are scored, and so how many are cached. More cost time and
memory; with fewer, the rough estimate that picks them may drop the best one."""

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
        duration: The seconds for which those lifetimes and rates act in the wait.
        decoupling: The pulses that decouple the wires in the wait.
        wait: The superoperator of the wait, averaged over the errors of calibration.
        pulse_errors: For each wire, the 4 × 4 error of one pulse of a one-qubit gate.
        pulse_seconds: For each wire, the duration of that pulse.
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
        misreadings: The chance of a readout error, for each qubit that works and has T1, T2 and,
            if it counts, such a chance. These can serve as bare qubits.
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

        # For each qubit, the error and duration of one pulse of a one-qubit gate.
        self._pulse_errors: dict[int, _NoisyGate] = {}
        for qubit in self.misreadings:
            # Every pulse of a one-qubit gate is given the error of one calibrated gate, such as sx.
            pulse_gates = calibration.pulse_gates(qubit)
            names = [name for name in pulse_gates if self._is_calibrated(name, qubit)]
            if names:
                self._pulse_errors[qubit] = self._noisy_gate(names[0], (qubit,), unitary=_IDENTITY)

        self.links = self._best_links()
        self._noisy_entanglers: dict[Qubits, _NoisyGate] = {}
        self._answer_weights = cache(self._build_answer_weights)
        self.placement = lru_cache(MAX_PLACEMENTS)(self._build_placement)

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
        self, qubits: Qubits, noise: CodeNoise | None, decoupling: Pulses | None = None
    ) -> Placement:
        """Return the placement whose wire i is ``qubits[i]``, with the caller's further `noise`.

        The wait has the pulses `decoupling`, or by default those of the screening.
        """
        if decoupling is None:
            decoupling = self.waits.screening_pulses(qubits)
        zz = self._calibration.zz_among(qubits)
        exact_calibration = Uncertainty(zz=0.0, detuning=0.0)
        gate_pulses = [self._pulse_errors[qubit] for qubit in qubits]  # not those of the wait
        return Placement(
            qubits=qubits,
            lifetimes=[self._calibration.lifetimes(qubit) for qubit in qubits],
            zz=zz,
            samples=exact_calibration.samples(zz, len(qubits)),  # one, with the reported rates
            duration=self.waits.calibrated_seconds,
            decoupling=decoupling,
            wait=self.waits.superoperator(qubits, decoupling, self.uncertainty),
            pulse_errors=np.array([pulse.superoperator for pulse in gate_pulses]),
            pulse_seconds=np.array([pulse.seconds for pulse in gate_pulses]),
            readouts=self.readouts(qubits),
            couplers=self._couplers(qubits),
            noise=self.waits.mean_channel(noise, qubits, decoupling) if noise else None,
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

    def _is_calibrated(self, name: str, qubit: int) -> bool:
        """Return whether a one-qubit gate works, with a known error."""
        error = self._calibration.error(name, (qubit,))
        return error is not None and self._calibration.works(name, (qubit,))


def _misreadings(
    calibration: Calibration, pool: Sequence[int], readout: bool, wait_is_learned: bool
) -> dict[int, float]:
    """Return the chance of a readout error for each qubit of `pool`, or 0 if `readout` is false.

    A qubit is left out if it does not work, if it lacks T1 or T2 and its wait was not learned, or
    if `readout` is true and its readout error is unknown.
    """
    misreadings = {}
    for qubit in pool:
        lifetimes = calibration.lifetimes(qubit)
        wait_is_known = wait_is_learned or None not in lifetimes
        if not calibration.qubit_works(qubit) or not wait_is_known:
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
