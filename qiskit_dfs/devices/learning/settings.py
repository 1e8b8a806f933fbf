"""The experiments that determine the noise of a wait, and their circuits.

Each experiment, called a setting, prepares a product state, waits, and measures every qubit in some
basis. States and bases are labels with one letter for each qubit, and qubit 0 on the right.

A `Calibration` describes the device. A schedule is a list of instructions with their times, in
ticks of `calibration.tick` seconds, and `duration` gives its length in ticks. A wire is a position
in the tuple `qubits` of the device's qubits.
"""

import math
from collections.abc import Sequence
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit

from qiskit_dfs.calibration import Calibration, Qubits
from qiskit_dfs.decoupling import Pulses, wait_schedule
from qiskit_dfs.devices.sampling import add_measurements
from qiskit_dfs.exceptions import DFSError
from qiskit_dfs.scheduling import TimedInstruction, circuit_of_stages, duration, schedule
from qiskit_dfs.simulation.device import DeviceQubits

ANGLES = {
    "0": (0.0, 0.0),
    "1": (np.pi, 0.0),
    "+": (np.pi / 2, 0.0),
    "-": (np.pi / 2, np.pi),
    "r": (np.pi / 2, np.pi / 2),
    "l": (np.pi / 2, -np.pi / 2),
}
"""θ and φ on the Bloch sphere, for each label of `Statevector.from_label`."""

BASES = {"X": "+", "Y": "r", "Z": "0"}
"""The state that reads 0 in each basis."""

_LONG_WAIT_FACTORS = (1, 3, 8)
"""The long waits, in units of the duration that is learned. Longer ones magnify weak noise, but
under strong noise they keep no signal."""

_SHORT_WAIT_RATIO = 5
"""The ratio between successive short waits, each of which tells how many whole turns a phase has
made in the next. A higher one may miscount the turns, and a lower one takes more circuits."""

_SHORTEST_WAIT_SECONDS = 1e-6
"""The short waits reach down to this, in which a few hundred kHz make less than half a turn. A
longer one would mistake such frequencies for lower ones, and a shorter one takes more circuits."""


class Setting(NamedTuple):
    """A product state, a wait in seconds, and a basis for each qubit. Qubit 0 is on the right.

    The wait runs from the middle of the pulses that prepare to the middle of those that measure.
    A setting that is `held_out` is not fitted, and only tests the model.
    """

    state: str
    wait: float
    basis: str
    held_out: bool = False


def choose_settings(
    calibration: Calibration, qubits: Qubits, seconds: float, rng: np.random.Generator
) -> list[Setting]:
    """Return settings for a wait of `seconds`, in a random order so that drift favours none.

    Each bit of a qubit's number splits the qubits into two groups. Any two qubits are apart in
    some split, so a few settings for each of the log₂ n splits show each pair in all its bases.
    """
    width = len(qubits)
    short_waits, long_waits = _choose_waits(calibration, qubits, seconds)

    # The model leaves 0…0 as it is, so these test it for heating and for X or Y fields.
    settings = []
    for wait in (long_waits[0], long_waits[-1]):
        for letter in BASES:
            settings.append(Setting("0" * width, wait, letter * width, held_out=True))

    highest_qubit = width - 1
    num_splits = max(1, highest_qubit.bit_length())
    for bit in range(num_splits):
        settings += _settings_of_split(width, bit, short_waits, long_waits, rng)
    return [settings[index] for index in rng.permutation(len(settings))]


def _choose_waits(
    calibration: Calibration, qubits: Qubits, seconds: float
) -> tuple[list[float], list[float]]:
    """Return the short waits and the long waits, both in seconds.

    The short ones are `seconds` divided by rising powers of `_SHORT_WAIT_RATIO`. The long ones are
    `seconds` times each of `_LONG_WAIT_FACTORS`. Each is then rounded to a delay that the device
    can run, and lengthened by half of a π/2 pulse at either end.
    """
    pulse_seconds = _pulse_seconds(calibration, qubits)

    def on_grid(delay: float) -> float:
        """Return a delay in seconds, rounded as the device's schedule will round it."""
        scheduled_wait = wait_schedule(qubits, delay, Pulses(number=0), calibration)
        return duration(scheduled_wait) * calibration.tick

    if on_grid(seconds) == 0:
        raise DFSError(f"A wait of {seconds:g} s is no delay on this device. Raise duration.")
    steps_to_shortest = math.log(seconds / _SHORTEST_WAIT_SECONDS, _SHORT_WAIT_RATIO)
    num_short = max(1, math.ceil(steps_to_shortest))
    short_delays = [seconds / _SHORT_WAIT_RATIO**power for power in range(1, num_short + 1)]
    long_delays = [seconds * factor for factor in _LONG_WAIT_FACTORS]
    short_waits = [on_grid(delay) + pulse_seconds for delay in short_delays]
    long_waits = [on_grid(delay) + pulse_seconds for delay in long_delays]
    return short_waits, long_waits


def _settings_of_split(
    width: int,
    bit: int,
    short_waits: list[float],
    long_waits: list[float],
    rng: np.random.Generator,
) -> list[Setting]:
    """Return the settings that split `width` qubits in two groups, by one bit of their numbers.

    For four qubits, `bit` 0 splits them into {0, 2} and {1, 3}, and `bit` 1 into {0, 1} and {2, 3}.
    """

    def by_group(first: str, second: str) -> str:
        """Return the label with `first` on the qubits whose bit is 0, and `second` on the rest."""
        letters = [second if (qubit >> bit) & 1 else first for qubit in range(width)]
        return "".join(reversed(letters))

    def random_label(letters: str) -> str:
        """Return a label with one of these letters on each qubit."""
        return "".join(rng.choice(list(letters), size=width))

    # With no wait, only the readout errors show.
    all_z = "Z" * width
    settings = [
        Setting(state=by_group("0", "1"), wait=0.0, basis=all_z),
        Setting(state=by_group("1", "0"), wait=0.0, basis=all_z),
    ]

    # Short waits show the phase of one group, given the bits of the other: detunings and ZZ.
    for wait in short_waits:
        for first, second in [("X", "Z"), ("Y", "Z"), ("Z", "X"), ("Z", "Y")]:
            settings.append(Setting(random_label("+-"), wait, basis=by_group(first, second)))

    # Long waits show dephasing in all pairs of bases. When all read Z, 1…1 shows the decay best.
    for wait in long_waits:
        for first, second in product(BASES, repeat=2):
            basis = by_group(first, second)
            state = "1" * width if first == second == "Z" else random_label("+-")
            settings.append(Setting(state, wait, basis))

    # States that the fit never sees test the model, for exchange and for any other noise.
    middle_wait = long_waits[1]
    settings.append(Setting(by_group("0", "1"), middle_wait, all_z, held_out=True))
    settings.append(Setting(random_label("01rl"), middle_wait, random_label("XYZ"), held_out=True))
    return settings


def setting_circuits(
    calibration: Calibration, qubits: Qubits, settings: Sequence[Setting], labels: Sequence[str]
) -> list[QuantumCircuit]:
    """Return the scheduled circuit of each setting, whose bit i is read from ``qubits[i]``.

    `labels` has the name of each circuit's register.
    """

    @cache
    def rotations(state: str, prepares: bool) -> list[TimedInstruction]:
        """Return `_rotations`, transpiled only once for all the settings that share them."""
        return _rotations(calibration, qubits, state, prepares)

    pulse_seconds = _pulse_seconds(calibration, qubits)
    circuits = []
    for setting, label in zip(settings, labels, strict=True):
        delay = max(0, setting.wait - pulse_seconds)
        state_that_reads_zero = "".join(BASES[letter] for letter in setting.basis)
        stages = [
            rotations(setting.state, prepares=True),
            wait_schedule(qubits, delay, Pulses(number=0), calibration),
            rotations(state_that_reads_zero, prepares=False),
        ]
        circuit = circuit_of_stages(stages, qubits, calibration)
        add_measurements(circuit, qubits, label)
        circuits.append(circuit)
    return circuits


def _pulse_seconds(calibration: Calibration, qubits: Qubits) -> float:
    """Return the length of a π/2 pulse in seconds.

    A wait is longer than its delay by this much, since it includes half of a pulse at each end.
    """
    pulses = _rotations(calibration, qubits, "+" * len(qubits), prepares=True)
    return duration(pulses) * calibration.tick


def _rotations(
    calibration: Calibration, qubits: Qubits, state: str, prepares: bool
) -> list[TimedInstruction]:
    """Return the scheduled gates that take 0…0 to `state` if `prepares`, or else the reverse.

    Gates that prepare run as late as possible, and the others as early as possible. So both are
    right next to the wait.
    """
    circuit = QuantumCircuit(len(qubits))
    for wire, letter in enumerate(reversed(state)):
        if letter == "0":
            continue
        theta, phi = ANGLES[letter]
        rotation = QuantumCircuit(1)
        if prepares:
            rotation.u(theta, phi, lam=0, qubit=0)
        else:
            rotation.u(-theta, phi=0, lam=-phi, qubit=0)  # the inverse of the gate above
        # Each qubit is transpiled alone, since the qubits need not be connected.
        device_qubit = DeviceQubits(calibration, qubits=(qubits[wire],), width=1)
        native_gates = device_qubit.native(rotation)  # the same rotation in the device's gates
        circuit.compose(native_gates, [wire], inplace=True)
    return schedule(
        circuit,
        calibration,
        calibration.tick,
        late=prepares,
        alignment=calibration.alignment,  # a gate may start only at multiples of this many ticks
        qubits=qubits,
    )
