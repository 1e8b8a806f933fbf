"""How the phases of bare qubits wander under the user's noise, read off its channels.

In a wait of t seconds, the phase of a qubit has the variance v = f t + s t². The first term is
*fast* noise, which no pulse removes. The second is *slow* noise: a detuning that is constant within
a shot, and that an echo cancels. The covariance of the phases of two qubits has the same form.

A bare qubit is taken to be the code's qubit 0, and a second one its qubit 1.
"""

from typing import NamedTuple

import numpy as np

from qiskit_dfs.transpiler.idle.channels import phase_variance
from qiskit_dfs.transpiler.idle.wait_evolution import WaitEvolution

# A variance below this is rounding. A lower floor would find slow noise where there is none, and a
# higher one would miss weak noise.
_ROUNDING = 1e-10

# The largest variance at which the noise is measured. If it were higher, the coherences of two
# qubits would sink towards rounding; if lower, more waits would have to be shortened.
_MAX_MEASURABLE_VARIANCE = 4.0

# The factor by which a wait is shortened until its variance is that small. Each try costs a
# channel, so a lower factor is slower, and a higher one measures further from the real wait.
_SHORTENING_FACTOR = 8

# Noise that does not weaken in this many tries does not depend on the time.
_MAX_SHORTENINGS = 8

# The share of a wait in which a detuning is measured. In a larger one, whole turns could be missed,
# and in a smaller one, a weak detuning would be lost to rounding.
_SHARE_FOR_DETUNING = 1e-4


class PhaseNoise(NamedTuple):
    """The fast and the slow part of the phase noise, in radians and seconds.

    Attributes:
        fast_variance: f of one bare qubit.
        fast_covariance: f of two bare qubits together.
        slow: The matrix of s for all the code's qubits, with the axes (qubit, qubit).
        detuning: The fixed rate at which a bare qubit's phase turns.
    """

    fast_variance: float
    fast_covariance: float
    slow: np.ndarray
    detuning: float

    def slow_variance(self, seconds: float) -> float:
        """Return the variance that slow noise gives the phase of a bare qubit in a wait."""
        return self.slow[0, 0] * seconds**2


def measured_phase_noise(evolution: WaitEvolution, width: int, seconds: float) -> PhaseNoise:
    """Return the phase noise on `width` qubits, as it shows in waits of up to `seconds`."""
    # A long wait leaves no coherence to measure, so use a shorter one.
    for _ in range(_MAX_SHORTENINGS):
        if _variance(evolution, seconds) <= _MAX_MEASURABLE_VARIANCE:
            break
        seconds /= _SHORTENING_FACTOR
    variance = _variance(evolution, seconds)
    covariance = _covariance(evolution, width, seconds)

    if evolution.wait_noise is None:
        slow = _fitted_slow_part(evolution, width, seconds)
    else:
        slow = (2 * np.pi) ** 2 * evolution.wait_noise.slow
    slow_covariance = slow[0, 1] if width > 1 else 0.0
    fast_variance = max(0.0, variance / seconds - slow[0, 0] * seconds)
    fast_covariance = covariance / seconds - slow_covariance * seconds
    fast_covariance = np.clip(fast_covariance, -fast_variance, fast_variance)

    instant = seconds * _SHARE_FOR_DETUNING
    coherence = evolution.reduced_channel(block=(), seconds=instant, num_qubits=1)[0, 1, 0, 1]
    return PhaseNoise(fast_variance, fast_covariance, slow, np.angle(coherence) / instant)


def _fitted_slow_part(evolution: WaitEvolution, width: int, seconds: float) -> np.ndarray:
    """Return the matrix of s for noise that is only known as a function of the time.

    Since v(t) − 2 v(t/2) = s t² / 2, two waits tell s. All the qubits are taken to be alike.
    """
    variance = 2 * _variance(evolution, seconds) - 4 * _variance(evolution, seconds / 2)
    if variance < _ROUNDING:
        return np.zeros((width, width))
    whole_covariance = _covariance(evolution, width, seconds)
    covariance = 2 * whole_covariance - 4 * _covariance(evolution, width, seconds / 2)
    is_diagonal = np.eye(width, dtype=bool)
    return np.where(is_diagonal, variance, np.clip(covariance, -variance, variance)) / seconds**2


def _variance(evolution: WaitEvolution, seconds: float) -> float:
    """Return the variance of the phase that the user's noise alone gives a bare qubit."""
    return phase_variance(evolution.reduced_channel(block=(), seconds=seconds, num_qubits=1))


def _covariance(evolution: WaitEvolution, width: int, seconds: float) -> float:
    """Return the covariance of the phases that the user's noise gives two bare qubits.

    Under Gaussian phases of variance v and covariance c, the coherence |00⟩⟨11| shrinks by
    exp(−v − c), and |01⟩⟨10| by exp(−v + c). Their ratio gives c.
    """
    if width == 1:
        return 0.0
    channel = evolution.reduced_channel(block=(), seconds=seconds, num_qubits=2)
    aligned = max(abs(channel[0b00, 0b11, 0b00, 0b11]), _ROUNDING)
    opposed = max(abs(channel[0b01, 0b10, 0b01, 0b10]), _ROUNDING)
    return float(np.log(opposed / aligned)) / 2
