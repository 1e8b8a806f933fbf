"""The best single qubit of a device, which a code has to beat.

A one-qubit superoperator here is a 4 × 4 matrix on the density matrix, flattened row by row.

The qubit waits, with or without the pulses of an echo, and is read. Any further noise that the
caller gave is on several *wires*, which are the qubits of a code, counted from 0.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from qiskit_dfs.calibration import Calibration, Qubits
from qiskit_dfs.decoupling import Pulses, ideal_pulses
from qiskit_dfs.devices.placement import UsableQubits
from qiskit_dfs.devices.wait import Uncertainty
from qiskit_dfs.devices.wait_model import pulse_trains
from qiskit_dfs.exceptions import DFSError
from qiskit_dfs.noise.added_noise import CodeNoise, NoiseOnWire
from qiskit_dfs.noise.wait_noise import WaitNoise

_MIN_GAIN_PER_PULSE = 1e-7
"""The fidelity that each decoupling pulse must gain. With less, pulses that are as good as idling
would win by rounding; with more, pulses that really help would be left out."""

_FORECAST_MARGIN = 5e-4
"""How far behind the leader a qubit may be, and still get a forecast. The ranking leaves out a few
pulses, and with less it could miss the winner for that; with more, more forecasts are made."""

_MAX_FORECASTS = 4
"""How many qubits get one. More cost time where qubits are alike; fewer may miss a near tie."""


class BareQubit(NamedTuple):
    """A single qubit that stores the state with no code.

    Attributes:
        fidelity: The entanglement fidelity of its wait, further noise and readout.
        qubit: The device's number for it.
        copy_qubit: The neighbour that takes a copy of its answer, or None if none does.
        pulses: Those of its echo.
        noise: The further noise that it meets, if any.
    """

    fidelity: float
    qubit: int
    copy_qubit: int | None
    pulses: Pulses
    noise: NoiseOnWire | None


@dataclass(frozen=True, eq=False)
class BareQubits:
    """The qubits that could store the state alone.

    Attributes:
        usable: The qubits to choose from, and the ways to read each.
        noise: The caller's further noise, on the wires of a code.
        fixed_qubits: The device's qubit for each of those wires. If given, a qubit meets the noise
            of its own wire. If None, it meets that of whichever wire harms it least.
        forecast: Gives a qubit's exact fidelity in a job. If given, it decides among the leaders.
    """

    usable: UsableQubits
    noise: CodeNoise | None
    fixed_qubits: Qubits | None
    forecast: Callable[[BareQubit], float] | None = None

    def best_without_pulses(self) -> BareQubit:
        """Return the best qubit that only waits. Raise if no qubit can be used."""
        if not self.usable.misreadings:
            raise DFSError(
                "None of these qubits works, takes a delay, and has a T2 and, if readout counts, a "
                "readout error. Pass a device with calibration data, or other qubits. If your "
                "noise is all that they have, set their t1 and t2 to math.inf."
            )
        best = self.best_with([Pulses()])
        if best is None:
            raise DFSError(
                "No working coupler joins two of these qubits, so no answer can be copied. Pass "
                "other qubits, or drop copy_answer."
            )
        return best

    def best_echo(self) -> BareQubit | None:
        """Return the best qubit with its best echo, or None if no qubit can run one.

        The echo is XY4 if the code's pulses are, and if that can run. Otherwise it has X pulses,
        or XY4 if that does better under the caller's noise, as it does in a field along X.
        """
        if isinstance(self.noise, WaitNoise):
            xy4_trains = pulse_trains("XY4")
            other_trains = pulse_trains("X") + xy4_trains
        else:
            # The shortest cancels a detuning, and only noise between the pulses can call for more.
            xy4_trains = pulse_trains("XY4")[:1]
            other_trains = pulse_trains("X")[:1]
        with_xy4 = self.best_with(xy4_trains) if self.usable.waits.sequence == "XY4" else None
        return with_xy4 or self.best_with(other_trains)

    def best_with(self, trains: Sequence[Pulses]) -> BareQubit | None:
        """Return the best qubit, with its best readout and the best of these trains of pulses."""
        options = []
        for qubit in self.usable.misreadings:
            possible = [pulses for pulses in trains if self.usable.waits.can_run((qubit,), pulses)]
            trials = [bare for pulses in possible for bare in self._trials(qubit, pulses)]
            for copy_qubit in dict.fromkeys(bare.copy_qubit for bare in trials):
                with_that_readout = [bare for bare in trials if bare.copy_qubit == copy_qubit]
                options.append(max(with_that_readout, key=_merit))
        if not options:
            return None
        options.sort(key=_merit, reverse=True)
        if self.forecast is None:
            return options[0]

        leaders = options[:_MAX_FORECASTS]
        # The ranking leaves out the caller's noise on a copy, which can outweigh any margin.
        if self.noise is None or leaders[0].copy_qubit is None:
            least_fidelity = leaders[0].fidelity - _FORECAST_MARGIN
            leaders = [bare for bare in leaders if bare.fidelity >= least_fidelity]
        return max((bare._replace(fidelity=self.forecast(bare)) for bare in leaders), key=_merit)

    def _trials(self, qubit: int, pulses: Pulses) -> Iterator[BareQubit]:
        """Yield a qubit with these pulses, for each of its readouts and each wire of the noise."""
        exact_calibration = Uncertainty(zz=0.0, detuning=0.0)
        wait = self.usable.waits.superoperator((qubit,), pulses, exact_calibration).toarray()
        readouts = self.usable.readouts((qubit,))
        for noise in self._noises_for(qubit):
            with_noise = wait if noise is None else self._superoperator(noise, pulses) @ wait
            for readout in readouts:
                fidelity = min(1.0, readout.weights(postselect=False).fidelity(with_noise))
                yield BareQubit(fidelity, qubit, readout.copy_qubit, pulses, noise)

    def _noises_for(self, qubit: int) -> Sequence[NoiseOnWire | None]:
        """Return the further noise of each wire that a qubit could take."""
        if self.noise is None:
            return [None]
        if self.fixed_qubits:
            return [NoiseOnWire(self.noise, self.fixed_qubits.index(qubit), self.fixed_qubits)]
        return [NoiseOnWire(self.noise, wire) for wire in range(len(self.noise.sites))]

    @cached_property
    def _superoperator(self) -> Callable[[NoiseOnWire, Pulses], np.ndarray]:
        """The function that gives the further noise under some pulses. All qubits share it."""

        @cache
        def superoperator(noise: NoiseOnWire, pulses: Pulses) -> np.ndarray:
            on_any_qubit = ideal_pulses((0,), pulses, Calibration())
            return noise.superoperator(self.usable.waits.seconds, on_any_qubit)

        return superoperator


def _merit(bare: BareQubit) -> float:
    """Return the figure by which bare qubits are ranked: the fidelity, less a little per pulse."""
    return bare.fidelity - _MIN_GAIN_PER_PULSE * bare.pulses.number


def better_of(plain: BareQubit, echo: BareQubit | None) -> BareQubit:
    """Return the bare qubit that a code has to beat. An echo must gain more than rounding."""
    return plain if echo is None else max(plain, echo, key=_merit)
