"""Noise that acts during a wait: a `Lindbladian`, or the noise that was learned on a device.

It has a *fast* part, which is a master equation, and a *slow* part. That is a detuning δ_i of each
qubit, with H = 2π Σ δ_i |1⟩⟨1|_i, which is constant within a shot and Gaussian between shots.
Callers ask `wait_noise_of(noise)`, and never test the class of the noise.

An `IdealPulse` is a Pauli gate on one wire, at a `time` that is a share of the wait. Together the
pulses of a wait do nothing to the state, and they cancel any detuning that is constant within it.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from fractions import Fraction

import numpy as np
from qiskit.quantum_info import Pauli, SparsePauliOp

from qiskit_dfs.algebra.linalg import Matrix
from qiskit_dfs.decoupling import IdealPulse
from qiskit_dfs.noise.adapters.dispatch import lindbladian_of, read_channel
from qiskit_dfs.noise.adapters.fitted_noise import FittedNoise, best_fit
from qiskit_dfs.noise.adapters.lindbladian import Lindbladian, add_lindbladians, master_equation
from qiskit_dfs.noise.channel import Channel
from qiskit_dfs.noise.channel_layers import KrausLayer, Layer
from qiskit_dfs.noise.operators import Operand, to_matrices
from qiskit_dfs.utils.dimensions import Sites


@dataclass(frozen=True, eq=False)
class WaitNoise:
    """Noise per unit of time, on wires 0, 1, ….

    Attributes:
        fast: The jumps and the Hamiltonian, per second. Fixed detunings are part of it.
        slow: The covariance of the slow detunings in Hz², with the axes (wire, wire). It has no
            negative eigenvalue, and is 0 for a `Lindbladian`.
        learned_on: The device's qubit for each wire, if the noise was learned there. It then holds
            their relaxation and ZZ, and takes the place of the calibration's.
    """

    fast: Lindbladian
    slow: np.ndarray
    learned_on: tuple[int, ...] | None = None
    _fast_channels: dict[float, Channel] = field(default_factory=dict, init=False, repr=False)

    @property
    def sites(self) -> Sites:
        """The dimension of each wire."""
        return master_equation(self.fast).sites

    @property
    def replaces_device_wait(self) -> bool:
        """Whether the noise holds the device's relaxation and ZZ already."""
        return self.learned_on is not None

    def channel(self, seconds: float, pulses: Sequence[IdealPulse] = ()) -> Channel:
        """Return the channel of a wait, averaged over the slow detunings.

        With `pulses`, the fast part acts between them, and they remove the slow part. A wire that
        gets none of them must then start in state 0, where its own detuning does nothing.
        """
        if not pulses:
            return self._channel_without_pulses(seconds)
        layers: list[Layer] = []
        now = Fraction(0)
        for pulse in pulses:
            if pulse.time > now:
                layers += self._fast_channel(seconds * (pulse.time - now)).layers
            layers.append(KrausLayer([Pauli(pulse.axis).to_matrix()], (pulse.wire,)))
            now = pulse.time
        layers += self._fast_channel(seconds * (1 - now)).layers
        return Channel(self.sites, [layers])

    def mean_channel(self, seconds: float, pulses: Sequence[IdealPulse] = ()) -> Channel:
        """Return the `channel` in the limit of many such pulses, which is much quicker to apply.

        While the product of the pulses so far is P, each operator A of the equation acts as P A P.
        The result evolves under the mean of those equations over the wait.
        """
        if not pulses:
            return self._channel_without_pulses(seconds)
        shares = _time_in_each_frame(pulses, width=len(self.sites))
        parts = [_in_frame(self.fast, frame, float(share)) for frame, share in shares.items()]
        return read_channel(add_lindbladians(parts).channel(seconds))

    def _channel_without_pulses(self, seconds: float) -> Channel:
        """Return the channel of both parts. Where there is a slow part, the two commute."""
        if not self.slow.any():
            return self._fast_channel(seconds)
        slow_dephasing = _dephasing(2 * np.pi**2 * seconds * self.slow)
        return read_channel((self.fast + slow_dephasing).channel(seconds))

    def _fast_channel(self, seconds: float) -> Channel:
        """Return the channel of the fast part. It is kept, since pulses are evenly spaced."""
        if seconds not in self._fast_channels:
            self._fast_channels[seconds] = read_channel(self.fast.channel(seconds))
        return self._fast_channels[seconds]


def wait_noise_of(noise: object) -> WaitNoise | None:
    """Return noise as it acts during a wait, or None for a channel or anything else with no rates.

    A list of Lindbladians and QuTiP's Liouvillian count as a `Lindbladian`.
    """
    if isinstance(noise, FittedNoise):
        fit = best_fit(noise)
        return WaitNoise(fit.fast, fit.slow, learned_on=noise.qubits)
    lindbladian = lindbladian_of(noise)
    if lindbladian is None:
        return None
    width = len(master_equation(lindbladian).sites)
    return WaitNoise(lindbladian, slow=np.zeros((width, width)))


def _dephasing(rates: np.ndarray) -> Lindbladian:
    """Return ½ Σ Γ_ij (Z_i ρ Z_j − ½ {Z_j Z_i, ρ}), for the matrix Γ = `rates`."""
    width = len(rates)
    zs = [SparsePauliOp.from_sparse_list([("Z", [wire], 1)], width) for wire in range(width)]
    return Lindbladian(zs, rates=rates / 2)


def _time_in_each_frame(pulses: Sequence[IdealPulse], width: int) -> dict[Pauli, Fraction]:
    """Return the share of the wait for which each Pauli string is the product of the pulses."""
    shares: dict[Pauli, Fraction] = defaultdict(Fraction)
    frame = Pauli("I" * width)
    now = Fraction(0)
    for pulse in pulses:
        if pulse.time > now:
            shares[frame] += pulse.time - now
        product = frame.dot(Pauli(pulse.axis), qargs=[pulse.wire])
        frame = Pauli((product.z, product.x))  # without its phase
        now = pulse.time
    shares[frame] += 1 - now
    return shares


def _in_frame(equation: Lindbladian, frame: Pauli, weight: float) -> Lindbladian:
    """Return `weight` times an equation, with each of its operators A replaced by P A P."""
    pauli = frame.to_matrix()

    def conjugated(operator: Operand) -> Matrix:
        (matrix,) = to_matrices([operator])
        return pauli @ matrix @ pauli

    jumps = [conjugated(jump) for jump in equation.jump_operators]
    rates = [weight * rate for rate in equation.rates]
    if equation.hamiltonian is None:
        return Lindbladian(jumps, rates=rates)
    return Lindbladian(jumps, weight * conjugated(equation.hamiltonian), rates=rates)
