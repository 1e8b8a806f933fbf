"""The noise of a job's circuits, in the model by which `DeviceSampler` runs them.

A *stage* is a list of scheduled instructions, such as the encoder or the wait. Its noise is a list
of *layers*, which are channels on a few wires that act one after another. The wires are first those
of the caller's noise, and then any other qubit that the job reads. A wire of the noise is simulated
even if it is not read, since the noise may excite it, and its ZZ then turns the stored state.

Noise with rates acts in every stage, together with relaxation and ZZ. Its slow part, which is a
detuning that is constant within a shot, is counted in the wait alone. A channel follows the wait.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from qiskit_dfs.calibration import Calibration, Qubits
from qiskit_dfs.noise.added_noise import AddedNoise, NoiseAfterWait, NoiseOnWire
from qiskit_dfs.noise.channel_layers import Layer
from qiskit_dfs.noise.device import scheduled_layers
from qiskit_dfs.noise.device_model import DeviceModel
from qiskit_dfs.noise.idle_rates import IdleRates
from qiskit_dfs.noise.shared_evolution import DephasingLayer, SharedEvolution
from qiskit_dfs.noise.wait_noise import WaitNoise
from qiskit_dfs.scheduling import TimedInstruction


class JobNoise:
    """The device's noise and the caller's, on the qubits of one experiment.

    Args:
        calibration: The device.
        measured: The qubits that are read. The first holds the state, and a code's others follow.
        noise: The caller's noise, on a whole code or as a bare qubit meets it.

    Attributes:
        qubits: The device's qubit for each wire.
        measured_wires: The wire of each qubit that is read.
    """

    def __init__(
        self, calibration: Calibration, measured: Qubits, noise: AddedNoise | None
    ) -> None:
        noisy_qubits = _qubits_of_noise(noise, measured, calibration)
        self.qubits = tuple(dict.fromkeys([*noisy_qubits, *measured]))
        self.measured_wires = [self.qubits.index(qubit) for qubit in measured]
        self._calibration = calibration
        self._noise = noise.whole if isinstance(noise, NoiseOnWire) else noise

        if isinstance(self._noise, WaitNoise):
            shared = IdleRates.of(self._noise)
            fast = replace(shared, slow=np.zeros_like(shared.slow))
            learned_qubits = self._noise.learned_on or ()
            model = DeviceModel(calibration, {}, fast, noisy_qubits, learned_qubits)
            self._lifetimes = [model.lifetimes(qubit) for qubit in self.qubits]
            self._rates = model.idle_rates(self.qubits)

    def of_stage(self, stage: Sequence[TimedInstruction]) -> Sequence[Layer]:
        """Return the gates of a stage, with all the noise that acts while it lasts."""
        evolution = None
        if isinstance(self._noise, WaitNoise):
            evolution = SharedEvolution(self._lifetimes, self._rates)
        calibration = self._calibration
        return scheduled_layers(stage, self.qubits, calibration, calibration.tick, evolution)

    def after_wait(self, seconds: float, has_pulses: bool) -> Sequence[Layer]:
        """Return what follows the wait: the caller's channel, or slow noise that met no echo."""
        if isinstance(self._noise, NoiseAfterWait):
            return self._noise.given.layers
        if self._noise is None or has_pulses or not self._noise.slow.any():
            return []
        # For detunings δ of covariance Σ, the mean of exp(2πi t c·δ) is exp(−2π² t² cᵀ Σ c).
        exponents = 2 * (np.pi * seconds) ** 2 * self._noise.slow
        return [DephasingLayer(exponents, qubits=tuple(range(len(exponents))))]


def _qubits_of_noise(
    noise: AddedNoise | None, measured: Qubits, calibration: Calibration
) -> Qubits:
    """Return the device's qubit for each wire of the caller's noise."""
    if noise is None:
        return ()
    if not isinstance(noise, NoiseOnWire):
        return measured[: len(noise.sites)]
    if noise.fixed_qubits is not None:
        return noise.fixed_qubits

    # Noise that has no fixed place follows the bare qubit, and its copy takes the nearest other
    # wire. The remaining wires get numbers beyond the device's, which have no noise of their own.
    wires = range(len(noise.whole.sites))
    nearest_first = sorted(wires, key=lambda wire: abs(wire - noise.wire))
    qubit_of_wire = dict(zip(nearest_first, measured, strict=False))
    first_unused = max([*calibration.qubits, *measured]) + 1
    return tuple(qubit_of_wire.get(wire, first_unused + wire) for wire in wires)
