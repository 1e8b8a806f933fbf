"""Noise that acts during a wait: a `Lindbladian`, or the noise that was learned on a device.

It has a *fast* part, which is a master equation, and a *slow* part. That is a detuning δ_i of each
qubit, with H = 2π Σ δ_i |1⟩⟨1|_i, which is constant within a shot and Gaussian between shots.
Callers ask `wait_noise_of(noise)`, and never test the class of the noise.
"""

from dataclasses import dataclass

import numpy as np
from qiskit.quantum_info import SparsePauliOp

from qiskit_dfs.noise.adapters.dispatch import lindbladian_of, read_channel
from qiskit_dfs.noise.adapters.fitted_noise import FittedNoise, best_fit
from qiskit_dfs.noise.adapters.lindbladian import Lindbladian, master_equation
from qiskit_dfs.noise.channel import Channel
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

    @property
    def sites(self) -> Sites:
        """The dimension of each wire."""
        return master_equation(self.fast).sites

    def channel(self, seconds: float) -> Channel:
        """Return the channel of a wait, averaged over the slow detunings."""
        equation = self.fast
        if self.slow.any():
            # Only learned noise has a slow part, and there the two parts commute.
            equation = equation + _dephasing(2 * np.pi**2 * seconds * self.slow)
        return read_channel(equation.channel(seconds))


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
