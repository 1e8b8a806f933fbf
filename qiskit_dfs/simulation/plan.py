"""The plan of a memory experiment: the arguments of `simulate`, checked and put on qubits.

A state is stored under the caller's `noise`, or during a wait, or both. On a `device` (a backend,
of which it uses `qubits`), the wait lasts `duration` seconds. On the caller's Aer `simulator`,
`wait` is a circuit to which its noise model attaches errors. `readout` says whether the measurement
errors of the device or the simulator count.
"""

from __future__ import annotations

import numbers
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from qiskit import QuantumCircuit
from qiskit.providers import BackendV2
from qiskit.quantum_info import DensityMatrix, Statevector
from qiskit.transpiler import Target
from qiskit_aer import AerSimulator

from qiskit_dfs.calibration import ZZRates
from qiskit_dfs.codes.code import Code, default_undo, width_of
from qiskit_dfs.codes.validation import StateLike
from qiskit_dfs.decoupling import Pulses, ideal_pulses
from qiskit_dfs.encoders.connectivity import Couplings
from qiskit_dfs.exceptions import DFSError
from qiskit_dfs.noise.adapters.dispatch import NoiseLike
from qiskit_dfs.noise.added_noise import AddedNoise, timed_noise_of
from qiskit_dfs.noise.channel import Channel
from qiskit_dfs.noise.channel_layers import Layer
from qiskit_dfs.noise.origin import origin_of
from qiskit_dfs.scheduling import TimedInstruction
from qiskit_dfs.simulation.device import DeviceQubits
from qiskit_dfs.simulation.noise_circuits import noise_circuit, read_wait
from qiskit_dfs.simulation.qudits import Embedding, read_system
from qiskit_dfs.simulation.result import describe_placement
from qiskit_dfs.simulation.user_simulator import UserSimulator
from qiskit_dfs.utils.arguments import Seed, random_generator, real_number, whole_number


@dataclass(frozen=True, eq=False)
class Plan:
    """What to store, under which noise, and on what. At most one of device and simulator is set.

    Attributes:
        code: The code, on qubits.
        embedding: How the qudits of the caller's code, if it has any, were put on those qubits.
        states: The logical states to store; None stands for the whole logical space.
        given_noise: The caller's noise, on the same qubits. It has no layers if there was none.
        repetitions: How many times the noise and the wait act.
        undo: How much of the code's known rotation the decoder reverses.
        synthesis: The kind of encoder that the caller asked for, if any.
        shots: The number of shots for each state that the caller asked for, if any.
        rng: The source of all random draws.
        device: The qubits of a device whose calibration gives the errors of gates and waits.
        placement: Those qubits, the wait and its pulses, in words.
        device_wait: The delays and decoupling pulses of one wait on that device.
        wait_is_learned: Whether `given_noise` holds the relaxation and ZZ of that wait.
        misreadings: The channels that stand for the readout errors of that device.
        simulator: The caller's simulator, whose noise model gives the errors of gates and waits.
        simulator_wait: The circuit of one wait on that simulator. It is empty if there is none.
    """

    code: Code
    embedding: Embedding
    states: Sequence[StateLike | None]
    given_noise: Channel
    repetitions: int
    undo: float
    synthesis: str | None
    shots: int | None
    rng: np.random.Generator
    device: DeviceQubits | None
    placement: str | None
    device_wait: Sequence[TimedInstruction]
    wait_is_learned: bool
    misreadings: Sequence[Layer]
    simulator: UserSimulator | None
    simulator_wait: QuantumCircuit

    @property
    def num_qubits(self) -> int:
        """The number of physical qubits."""
        return self.embedding.num_qubits

    @property
    def has_ideal_gates(self) -> bool:
        """Whether encoder and decoder run without errors, with every pair of qubits coupled."""
        return self.device is None and self.simulator is None

    @property
    def couplings(self) -> Couplings:
        """The pairs of qubits that may share a gate, or None if all may."""
        if self.device is not None:
            return self.device.couplings
        if self.simulator is not None:
            return self.simulator.couplings
        return None

    @property
    def needs_bell_pairs(self) -> bool:
        """Whether the whole logical space is tested, by entangling it with reference qubits."""
        return any(state is None for state in self.states)

    @property
    def readout_circuit(self) -> QuantumCircuit:
        """The device's readout errors, as noise that acts just before the measurements."""
        # A `Channel` takes a list of errors, each a list of layers. Here all form one error.
        return noise_circuit(Channel(self.given_noise.sites, [self.misreadings]))

    @cached_property
    def noise_on_code(self) -> Channel:
        """One repetition of the noise while the state is encoded in all the qubits."""
        return self.noise_while_stored_in(range(self.num_qubits))

    def noise_while_stored_in(self, qubits: Sequence[int]) -> Channel:
        """Return one repetition of the noise: the device's wait, and then the caller's noise.

        The state is stored in `qubits`. The others rest in state 0, and so add no ZZ.
        """
        if self.device is None:
            return self.given_noise
        wait_layers = self.device.noise_of_wait(self.device_wait, qubits, self.wait_is_learned)
        if not wait_layers:
            return self.given_noise
        return Channel(self.given_noise.sites, [wait_layers, *self.given_noise.errors])


def make_plan(
    code: Code,
    noise: NoiseLike | AddedNoise | None,
    *,
    device: BackendV2 | Target | None,
    qubits: Sequence[int] | None,
    duration: float | None,
    readout: bool,
    states: StateLike | Iterable[StateLike] | None,
    repetitions: int,
    shots: int | None,
    simulator: AerSimulator | None,
    wait: QuantumCircuit | None,
    synthesis: str | None,
    undo: float | None,
    seed: Seed,
    zz: ZZRates | None,
    pulses: Pulses,
) -> Plan:
    """Check the arguments of `simulate`, which describes them, and return their plan."""
    timed_noise = timed_noise_of(noise)  # None unless the noise depends on the wait
    if device is not None:
        _check_arguments_with_device(noise, duration, simulator, wait)
    else:
        stray_duration = None if timed_noise else duration
        _check_arguments_without_device(noise, qubits, stray_duration, readout, simulator, wait)
    # Noise that was learned on a device brings its own qubits and duration.
    qubits, duration = origin_of(noise).device_wait(qubits, duration)
    seconds = None if duration is None else real_number(duration, "duration")
    has_stray_zz = zz is not None and device is None
    has_stray_pulses = pulses.number and (device is None or seconds is None)
    if has_stray_zz or has_stray_pulses:
        raise DFSError("zz needs a device, and num_pulses a device and a duration. Pass them.")

    if timed_noise and seconds is not None:
        system = read_system(code, timed_noise.channel(seconds))
    elif timed_noise:
        raise DFSError("A Lindbladian is a channel only over some time. Pass a duration with it.")
    else:
        system = read_system(code, noise)
    num_qubits = width_of(system.code)
    num_repetitions = whole_number(repetitions, "repetitions")
    given_noise = system.channel
    wait_is_learned = timed_noise is not None and timed_noise.replaces_device_wait
    # A Hamiltonian turns the code for the whole time, unless pulses interfere.
    turning_time = seconds if timed_noise and not pulses.number else None

    device_qubits = None
    placement = None
    device_wait = []
    misreadings = []
    if device is not None:
        device_qubits = DeviceQubits(device, qubits, num_qubits, zz)
        placement = describe_placement(device_qubits.qubits, seconds, pulses)
        if num_repetitions > 1:
            placement += f", {num_repetitions} times"
        if seconds and not wait_is_learned:
            device_qubits.check_lifetimes(device_qubits.qubits)
        if seconds is not None:
            device_wait = device_qubits.wait(seconds, pulses)
        if seconds and timed_noise and pulses.number:
            given_noise = _between_pulses(timed_noise, seconds, pulses, device_qubits)
        if readout:
            misreadings = device_qubits.misreadings()

    user_simulator = None
    simulator_wait = QuantumCircuit(num_qubits)
    if simulator is not None:
        user_simulator = UserSimulator(simulator, num_qubits, readout)
        simulator_wait = _wait_on(user_simulator, wait, num_qubits, has_noise=noise is not None)

    return Plan(
        code=system.code,
        embedding=system.embedding,
        states=_list_states(states),
        given_noise=given_noise,
        repetitions=num_repetitions,
        undo=default_undo(system.code, undo, num_repetitions, turning_time),
        synthesis=synthesis,
        shots=None if shots is None else whole_number(shots, "shots"),
        rng=random_generator(seed),
        device=device_qubits,
        placement=placement,
        device_wait=device_wait,
        wait_is_learned=wait_is_learned,
        misreadings=misreadings,
        simulator=user_simulator,
        simulator_wait=simulator_wait,
    )


def _between_pulses(
    noise: AddedNoise, seconds: float, pulses: Pulses, device: DeviceQubits
) -> Channel:
    """Return the channel of noise that acts between the decoupling pulses of a wait."""
    if set(noise.sites) != {2}:
        raise DFSError("Pulses act on qubits, and this noise is on qudits. Leave the pulses out.")
    return noise.channel(seconds, ideal_pulses(device.qubits, pulses, device.calibration))


def _check_arguments_with_device(
    noise: object, duration: object, simulator: object, wait: object
) -> None:
    """Refuse arguments that a run on a device would ignore, or that leave it nothing to test."""
    if simulator is not None or wait is not None:
        raise DFSError("A device waits for a duration. Pass no simulator or wait with it.")
    if noise is None and duration is None:
        raise DFSError("Pass a duration in seconds, or noise. duration=0 tests the gates alone.")


def _check_arguments_without_device(
    noise: object, qubits: object, duration: object, readout: bool, simulator: object, wait: object
) -> None:
    """Refuse arguments that a run with no device would ignore, or that leave it nothing to test."""
    if qubits is not None or duration is not None:
        raise DFSError(
            "qubits are those of a device, and a duration needs a device or a Lindbladian. Pass "
            "device=a backend."
        )
    if simulator is not None:
        return
    if noise is None or wait is not None:
        raise DFSError(
            "Pass noise; a device and a duration; or a simulator with a noise model, which "
            "wait also needs."
        )
    if readout:
        raise DFSError("Readout errors come from a device or a simulator. Pass one of them.")


def _wait_on(
    simulator: UserSimulator, wait: QuantumCircuit | None, num_qubits: int, *, has_noise: bool
) -> QuantumCircuit:
    """Return the caller's wait in a form that the simulator runs, and warn if it has no errors.

    `has_noise` says whether the caller also passed noise. If so, the wait may be empty, and is so
    by default. If not, the default wait is an `id` gate on each qubit.
    """
    circuit = read_wait(wait, num_qubits, has_noise=has_noise)  # checked, or the default
    if has_noise and not circuit.data:
        return circuit  # The noise alone is tested.
    runnable = simulator.runnable(circuit)  # with loops and custom gates written out
    simulator.warn_if_noiseless(runnable)
    return runnable


def _list_states(states: StateLike | Iterable[StateLike] | None) -> list[StateLike | None]:
    """Return the caller's `states`, which may be one state, several or None, as a list.

    None gives [None]. A sequence of numbers is the amplitudes of one state.
    """
    is_one_state = isinstance(states, str | Statevector | DensityMatrix | QuantumCircuit)
    if is_one_state or not isinstance(states, Iterable):
        return [states]
    items = list(states)
    if not items:
        raise DFSError("states is empty. Pass at least one, or None for the whole logical space.")
    are_amplitudes = isinstance(items[0], numbers.Number)
    return [items] if are_amplitudes else items
