"""Noise that was fitted to a device's counts, as the readers of noise see it.

Its fits are private members, since the public `LearnedNoise` derives from it. The functions here
give them to `dispatch`, `origin` and `wait_noise`.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from qiskit.quantum_info import Kraus

from qiskit_dfs.noise.adapters.lindbladian import Lindbladian


class Fit(NamedTuple):
    """One set of fitted rates, split by whether decoupling pulses can remove them.

    Attributes:
        fast: The master equation of all that is not slow.
        slow: The covariance, in Hz², of detunings that are constant within a shot.
    """

    fast: Lindbladian
    slow: np.ndarray


class FittedNoise(ABC):
    """All that happens to a device's `qubits` in a wait of `duration` seconds."""

    qubits: tuple[int, ...]
    duration: float

    @property
    @abstractmethod
    def lindbladian(self) -> Lindbladian:
        """The fit to all shots."""

    @property
    @abstractmethod
    def _best_fit(self) -> Fit:
        """The fit to all shots, with its slow part apart."""

    @property
    @abstractmethod
    def _training(self) -> Fit:
        """The fit to half of the shots."""

    @property
    @abstractmethod
    def _held_out(self) -> Sequence[Fit]:
        """The fit to the other half, and then random draws from its uncertainty."""

    @cached_property
    def _channel(self) -> Kraus:
        """The channel of the fit to all shots, over the whole wait."""
        return self.lindbladian.channel(self.duration)


def fitted_channel(noise: FittedNoise) -> Kraus:
    """Return the channel that fits all shots."""
    return noise._channel


def best_fit(noise: FittedNoise) -> Fit:
    """Return the fit to all shots."""
    return noise._best_fit


def training_fit(noise: FittedNoise) -> Fit:
    """Return the fit to half of the shots, which is all that a search may see."""
    return noise._training


def held_out_fits(noise: FittedNoise) -> Sequence[Fit]:
    """Return the fit to the shots which a search has not seen, and then draws around it."""
    return noise._held_out
