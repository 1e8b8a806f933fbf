"""Whether noise was given by the user or learned from a device's counts, and what follows.

Learned noise differs in two ways. It is all that happens in one wait on the device, so it takes the
place of the relaxation and ZZ in the calibration. And it has shot noise, so a search sees half of
the shots and is judged on the other half. Callers ask `origin_of(noise)`, and treat both alike.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from qiskit_dfs.exceptions import DFSError
from qiskit_dfs.noise.adapters.fitted_noise import Fit, FittedNoise, held_out_fits, training_fit
from qiskit_dfs.noise.added_noise import CodeNoise
from qiskit_dfs.noise.channel import Channel
from qiskit_dfs.noise.wait_noise import WaitNoise
from qiskit_dfs.utils.arguments import qubit_indices, real_number
from qiskit_dfs.utils.resources import with_progress

_STANDARD_ERRORS = 3
"""The margin of a gain, in standard errors. More would miss real gains, and fewer would accept
false ones. It is above the usual two, since the error is estimated from only a dozen draws."""


class DeviceWait(NamedTuple):
    """Where and for how long the state is stored.

    Attributes:
        qubits: The device's qubits, or None if they are left open.
        duration: The seconds of the wait, or None if there is none.
    """

    qubits: Sequence[int] | None
    duration: float | None


class HeldOutGain(NamedTuple):
    """A code's gain in fidelity over bare qubits, on shots that the search has not seen.

    Attributes:
        gain: The gain under the best fit to those shots.
        margin: How large a gain their shot noise could explain.
    """

    gain: float
    margin: float

    @property
    def is_significant(self) -> bool:
        """Whether the gain is larger than shot noise could explain."""
        return self.gain > self.margin


class NoiseOrigin:
    """The origin of noise that the user gave: it adds to a device's noise, and holds no shots."""

    includes_device_wait = False
    """Whether the noise already holds the device's relaxation and ZZ during the wait."""

    def device_wait(self, qubits: Sequence[int] | None, duration: float | None) -> DeviceWait:
        """Return the wait that the caller asks for, with what the noise itself says of it."""
        return DeviceWait(qubits, duration)

    def noise_to_search(self, noise: CodeNoise) -> CodeNoise:
        """Return what a search may see of the noise, the whole of which is `noise`."""
        return noise

    def channel_to_search(self, channel: Channel) -> Channel:
        """Return the same as `noise_to_search`, for a search that takes a channel."""
        return channel

    def held_out_gain_in_wait(self, gain_under: Callable[[WaitNoise], float]) -> HeldOutGain:
        """Return a code's gain on unseen shots; `gain_under` gives its gain under any noise.

        With no shots to hold out, nothing limits the gain, so it is infinite and has no margin.
        """
        return HeldOutGain(gain=math.inf, margin=0.0)

    def held_out_gain(self, gain_under: Callable[[Channel], float]) -> HeldOutGain:
        """Return the same as `held_out_gain_in_wait`, from a code's gain under any channel."""
        return HeldOutGain(gain=math.inf, margin=0.0)


class _LearnedOrigin(NoiseOrigin):
    """The origin of noise that was fitted to the counts of one wait on a device."""

    includes_device_wait = True

    def __init__(self, noise: FittedNoise) -> None:
        self._noise = noise

    def device_wait(self, qubits: Sequence[int] | None, duration: float | None) -> DeviceWait:
        """Return the qubits and the duration that were measured. Refuse any others."""
        noise = self._noise
        if qubits is not None and qubit_indices(qubits, "qubits") != noise.qubits:
            raise DFSError(
                f"The noise was learned on qubits {list(noise.qubits)}. Pass those, in that order, "
                "or leave qubits out."
            )
        if duration is not None:
            seconds = real_number(duration, "duration")
            if not math.isclose(seconds, noise.duration):
                raise DFSError(
                    f"The noise was learned for a wait of {noise.duration:g} s, and takes the "
                    "place of the device's own wait. Pass that duration, or learn the noise of "
                    "another."
                )
        return DeviceWait(noise.qubits, noise.duration)

    def noise_to_search(self, noise: CodeNoise) -> CodeNoise:
        """Return the fit to the first half of the shots, in place of `noise`, the fit to all."""
        return self._wait_noise(training_fit(self._noise))

    def channel_to_search(self, channel: Channel) -> Channel:
        """Return the channel of the fit to the first half of the shots, in the measured wait."""
        return self._wait_noise(training_fit(self._noise)).channel(self._noise.duration)

    def held_out_gain_in_wait(self, gain_under: Callable[[WaitNoise], float]) -> HeldOutGain:
        """Return the gain on the second half of the shots, and the margin for their shot noise."""
        # The best fit comes first, and then random draws from its uncertainty.
        fits = with_progress(held_out_fits(self._noise), "Judging the code", "draw")
        gains = [gain_under(self._wait_noise(fit)) for fit in fits]
        best_fit_gain = gains[0]
        deviations = [gain - best_fit_gain for gain in gains[1:]]
        standard_error = math.hypot(*deviations) / math.sqrt(len(deviations))
        return HeldOutGain(best_fit_gain, margin=_STANDARD_ERRORS * standard_error)

    def held_out_gain(self, gain_under: Callable[[Channel], float]) -> HeldOutGain:
        """Return that gain and its margin in the measured wait, which has no pulses."""
        seconds = self._noise.duration
        return self.held_out_gain_in_wait(lambda noise: gain_under(noise.channel(seconds)))

    def _wait_noise(self, fit: Fit) -> WaitNoise:
        """Return one fit as noise on the measured qubits."""
        return WaitNoise(fit.fast, fit.slow, learned_on=self._noise.qubits)


def origin_of(noise: object) -> NoiseOrigin:
    """Return the origin of noise in any form, as the user passed it. None counts as given."""
    if isinstance(noise, FittedNoise):
        return _LearnedOrigin(noise)
    return NoiseOrigin()
