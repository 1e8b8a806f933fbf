"""The model of a device: the noise of a scheduled circuit, from calibration data.

Each gate carries its reported error. A qubit relaxes with its T1 and T2 whenever no gate acts on
it. Each pair evolves under its static ZZ coupling H = 2π ζ |11⟩⟨11|, except while one of the two is
in a two-qubit gate. A one-qubit gate acts at the middle of its duration. All other qubits of the
device rest in state 0, where they have no effect. Start at `scheduled_layers`.

The noise is a list of *layers*, which are channels on a few wires. `FreeEvolution` collects them.
Its `advance` adds the relaxation and ZZ of some wires up to a time, and its `pause` skips a period.
A *wire* is the number of a qubit in the result, as opposed to its number on the device. A
`KrausLayer` is a list of Kraus operators and the wires that they act on.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache, lru_cache, partial
from itertools import combinations
from typing import NamedTuple

import numpy as np
from qiskit.providers import BackendV2
from qiskit.quantum_info import Kraus, Operator, pauli_basis
from qiskit.transpiler import Target

from qiskit_dfs.calibration import VIRTUAL, Calibration, Lifetimes, Qubits, ZZRates
from qiskit_dfs.exceptions import DFSError, warn
from qiskit_dfs.noise.adapters.local_noise import LocalNoise
from qiskit_dfs.noise.channel_layers import KrausLayer, expand_layers
from qiskit_dfs.noise.free_evolution import FreeEvolution, relaxation_kraus
from qiskit_dfs.noise.origin import origin_of
from qiskit_dfs.scheduling import TimedInstruction
from qiskit_dfs.utils.arguments import qubit_indices, real_number


def idle_noise(device: BackendV2 | Target, qubits: Sequence[int], duration: float) -> LocalNoise:
    """Return the T1 and T2 relaxation, at zero temperature, of qubits that wait.

    Gate errors, readout errors, ZZ and detuning are not part of it. A T2 above 2·T1, which no
    qubit can have, is lowered to it; a missing T1 or T2 adds no error. Both give a warning.

    Args:
        device: A backend, or its target.
        qubits: The device's qubits that become qubits 0, 1, … of the result.
        duration: The wait, in seconds.

    Raises:
        DFSError: If a qubit has neither T1 nor T2.

    Examples:
        >>> from qiskit.providers.fake_provider import GenericBackendV2
        >>> from qiskit_dfs import idle_noise
        >>> idle_noise(GenericBackendV2(5, seed=0), qubits=[1, 2], duration=10e-6)
        <LocalNoise: 2 error(s) on 2 qubit(s)>
    """
    calibration = Calibration.of(device)
    chosen = qubit_indices(qubits, "qubits", calibration.num_qubits)
    seconds = real_number(duration, "duration")
    for qubit in chosen:
        check_lifetimes(calibration.lifetimes(qubit), qubit)
    errors = []
    for index, qubit in enumerate(chosen):
        relaxation = Kraus(relaxation_kraus(calibration.lifetimes(qubit), seconds))
        errors.append((relaxation, [index]))
    return LocalNoise(len(chosen), errors)


def check_lifetimes(lifetimes: Lifetimes, qubit: int) -> None:
    """Warn of a T1 or T2 that is missing or unphysical, and refuse a qubit that has neither."""
    t1, t2 = lifetimes
    if t1 is None and t2 is None:
        raise DFSError(
            f"The device reports neither T1 nor T2 for qubit {qubit}. Choose another qubit, or "
            "give its error yourself through LocalNoise."
        )
    warn_of_doubtful_lifetimes(lifetimes, qubit)


def warn_of_doubtful_lifetimes(lifetimes: Lifetimes, qubit: int) -> None:
    """Warn of a T1 or T2 that is missing or unphysical."""
    if lifetimes.t1 is None or lifetimes.t2 is None:
        missing = [name for name, time in zip(("T1", "T2"), lifetimes, strict=True) if time is None]
        warn(f"Qubit {qubit} has no {' or '.join(missing)}, so its noise is understated.")
    elif lifetimes.is_unphysical:
        warn(f"Qubit {qubit} reports T2 > 2·T1, which is unphysical. T2 = 2·T1 is used.")


def warn_if_uncalibrated(calibration: Calibration, name: str, qubits: Qubits) -> None:
    """Warn if the device reports no error for the instruction of this name on these qubits."""
    if calibration.error(name, qubits) is None:
        warn(
            f"The device reports no error for {name} on qubits {list(qubits)}, so its noise is "
            "understated."
        )


class GateEvent(NamedTuple):
    """A moment in a gate: its start, or else the moment at which its unitary and error act.

    Attributes:
        ticks: The time of the moment, in ticks, which are the schedule's unit of time.
        instruction: The gate: its `operation`, its `qubits`, and its `start` and `end` in ticks.
        is_start: Whether the moment is the gate's start.
    """

    ticks: float
    instruction: TimedInstruction
    is_start: bool


class NoisyGates:
    """The gates of a device, on one of its `qubits` for each wire. A `tick` is in seconds."""

    def __init__(self, calibration: Calibration, qubits: Qubits, tick: float) -> None:
        self._qubits = qubits
        self._tick = tick
        self._gate_noise = cache(partial(gate_noise, calibration))

    def add(self, event: GateEvent, evolution: FreeEvolution) -> None:
        """Bring an evolution up to an event, and add the gate with its error if it acts then."""
        instruction = event.instruction
        wires = tuple(self._qubits.index(qubit) for qubit in instruction.qubits)
        seconds = event.ticks * self._tick
        if event.is_start:
            # The gate's own error includes the relaxation while it runs, so skip that period.
            if instruction.length > 0:
                evolution.pause(wires, seconds, instruction.end * self._tick)
            return
        name = instruction.operation.name
        # A virtual gate is a Z rotation, which commutes with the free evolution of its wire.
        evolution.advance(() if name in VIRTUAL else wires, seconds)
        unitary = Operator(instruction.operation).data
        noisy_gate = self._gate_noise(name, instruction.qubits) @ unitary
        evolution.layers.append(KrausLayer(list(noisy_gate), wires))


def scheduled_layers(
    instructions: Sequence[TimedInstruction],
    qubits: Qubits,
    calibration: Calibration,
    tick: float,
    evolution: FreeEvolution | None = None,
) -> list[KrausLayer]:
    """Return the gates of a scheduled native circuit with all their noise, in order.

    Args:
        instructions: The circuit, on the device's qubits. It lasts from tick 0 until its last
            instruction ends.
        qubits: The device's qubit for each wire of the result.
        calibration: The device.
        tick: The length of a tick, in seconds.
        evolution: What happens between the gates, at time 0. By default it is the calibration's
            relaxation and ZZ.
    """
    if evolution is None:
        lifetimes = [calibration.lifetimes(qubit) for qubit in qubits]
        evolution = FreeEvolution(lifetimes, calibration.zz_among(qubits))
    gates = NoisyGates(calibration, qubits, tick)
    for event in gate_events(instructions):
        gates.add(event, evolution)

    last_tick = max((instruction.end for instruction in instructions), default=0)
    evolution.advance(range(len(qubits)), last_tick * tick)
    return evolution.layers


def gate_events(instructions: Sequence[TimedInstruction]) -> list[GateEvent]:
    """Return when each gate starts and when it acts, in order of time and then of the circuit.

    A one-qubit gate acts at the middle of its duration, and a wider one at the end.
    """
    events = []
    for instruction in instructions:
        if instruction.is_passive:  # a delay or a barrier
            continue
        middle = (instruction.start + instruction.end) / 2
        acts_at = instruction.end if len(instruction.qubits) > 1 else middle
        events.append(GateEvent(instruction.start, instruction, is_start=True))
        events.append(GateEvent(acts_at, instruction, is_start=False))
    return sorted(events, key=lambda event: event.ticks)


def gate_layers(
    instructions: Sequence[TimedInstruction], qubits: Qubits, calibration: Calibration
) -> list[KrausLayer]:
    """Return the gates of a schedule with their errors, but with no relaxation or ZZ between."""
    layers = []
    for instruction in instructions:
        if not instruction.is_passive:
            error = gate_noise(calibration, instruction.operation.name, instruction.qubits)
            noisy_gate = error @ Operator(instruction.operation).data
            wires = tuple(qubits.index(qubit) for qubit in instruction.qubits)
            layers.append(KrausLayer(list(noisy_gate), wires))
    return layers


def wait_layers(lifetimes: Sequence[Lifetimes], zz: ZZRates, seconds: float) -> list[KrausLayer]:
    """Return the noise of a wait with no gates, on wires with these lifetimes and ZZ rates."""
    evolution = FreeEvolution(lifetimes, zz)
    evolution.advance(range(len(lifetimes)), seconds)
    return evolution.layers


def gate_noise(calibration: Calibration, name: str, qubits: tuple[int, ...]) -> np.ndarray:
    """Return the Kraus operators that follow a gate, by the rule of `NoiseModel.from_backend`.

    Its qubits are depolarized, and then relax for its duration. The depolarizing is just strong
    enough to bring the average infidelity of both up to the reported error. The operators are built
    here because Aer's own errors are slow to read, and lose their weak parts.
    """
    average_infidelity = calibration.error(name, qubits) or 0.0
    seconds = calibration.duration(name, qubits) or 0.0
    lifetimes = tuple(calibration.lifetimes(qubit) for qubit in qubits)
    return _gate_kraus(average_infidelity, seconds, lifetimes).copy()


@lru_cache
def _gate_kraus(
    average_infidelity: float, seconds: float, lifetimes: tuple[Lifetimes, ...]
) -> np.ndarray:
    """Return the `gate_noise` of a gate with this error and length, and these T1 and T2."""
    num_qubits = len(lifetimes)
    dim = 2**num_qubits
    if not average_infidelity and not seconds:  # a change of frame
        return np.eye(dim, dtype=complex)[None]

    # All fidelities here are entanglement fidelities, Σ |Tr K|² / d².
    layers = []
    relaxation_fidelity = 1.0
    for wire, own_lifetimes in enumerate(lifetimes):
        relaxation = relaxation_kraus(own_lifetimes, seconds)
        layers.append(KrausLayer(relaxation, (wire,)))
        relaxation_fidelity *= sum(np.trace(matrix) ** 2 for matrix in relaxation) / 4
    reported_fidelity = max(0.0, 1 - average_infidelity * (dim + 1) / dim)
    depolarized_fidelity = 1 / dim**2

    if relaxation_fidelity > max(reported_fidelity, depolarized_fidelity):
        # The fidelity falls linearly with the strength of the depolarizing.
        excess_fidelity = relaxation_fidelity - reported_fidelity
        strength = excess_fidelity / (relaxation_fidelity - depolarized_fidelity)
        layers.insert(0, _depolarizing_layer(strength, num_qubits))
    kraus = expand_layers(layers, sites=(2,) * num_qubits)  # of all the layers in sequence
    is_nonzero = kraus.any(axis=(1, 2))
    return kraus[is_nonzero]


def _depolarizing_layer(strength: float, num_qubits: int) -> KrausLayer:
    """Return ρ ↦ (1 − λ) ρ + λ I / d, for λ = `strength`, capped so that it remains a channel."""
    # Each Pauli string but I has the probability λ / d². The cap keeps their sum at most 1.
    num_strings = 4**num_qubits
    num_errors = num_strings - 1
    error_probability = min(strength / num_strings, 1 / num_errors)
    identity_probability = max(0.0, 1 - num_errors * error_probability)
    probabilities = np.array([identity_probability] + [error_probability] * num_errors)
    kraus = np.sqrt(probabilities)[:, None, None] * _pauli_matrices(num_qubits)
    return KrausLayer(list(kraus), tuple(range(num_qubits)))


@cache
def _pauli_matrices(num_qubits: int) -> np.ndarray:
    """Return all Pauli strings, I first, with the axes (string, row, column)."""
    return pauli_basis(num_qubits).to_matrix(array=True)


def describe_model(
    calibration: Calibration, qubits: Qubits, readout: bool, noise: object = None
) -> str:
    """Return a line that tells a reader which errors of these qubits a figure counts."""
    coupled_pairs = [
        pair for pair in combinations(sorted(qubits), 2) if calibration.are_coupled(*pair)
    ]
    unreported_pairs = [pair for pair in coupled_pairs if pair not in calibration.zz]
    has_some_zz = len(unreported_pairs) < len(coupled_pairs)

    text = "gate errors, relaxation"
    if has_some_zz:
        text += ", ZZ"
    text += ", readout" if readout else "; not readout"
    if unreported_pairs:
        text += "; ZZ was not reported"
        if has_some_zz:
            text += " for " + ", ".join(str(pair) for pair in unreported_pairs)
    if origin_of(noise).includes_device_wait:  # true of noise that was learned on the device
        return f"learned noise in the wait; outside it, {text}"
    return text
