"""Noise that was fitted to a device's counts, and what the searches and `simulate` ask of it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from functools import cached_property

from qiskit.quantum_info import Kraus

from qiskit_dfs.exceptions import DFSError
from qiskit_dfs.noise.adapters.lindbladian import Lindbladian
from qiskit_dfs.utils.arguments import qubit_indices, real_number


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
    def _training(self) -> Lindbladian:
        """The fit to half of the shots."""

    @property
    @abstractmethod
    def _held_out(self) -> Sequence[Lindbladian]:
        """The fit to the other half, and then random draws from its uncertainty."""

    @cached_property
    def _channel(self) -> Kraus:
        return self.lindbladian.channel(self.duration)


def fitted_channel(noise: FittedNoise) -> Kraus:
    """Return the channel that fits all shots."""
    return noise._channel


def training_channel(noise: FittedNoise) -> Kraus:
    """Return the channel that a search may see."""
    return noise._training.channel(noise.duration)


def held_out_channels(noise: FittedNoise) -> Iterator[Kraus]:
    """Yield the channel that fits the shots which a search has not seen, and draws around it."""
    return (each.channel(noise.duration) for each in noise._held_out)


def require_same_wait(
    noise: FittedNoise, qubits: Sequence[int] | None, duration: float | None, has_pulses: bool
) -> None:
    """Refuse to let the noise stand for any wait on a device but the one that was measured."""
    if qubits is not None and qubit_indices(qubits, "qubits") != noise.qubits:
        raise DFSError(
            f"The noise was learned on qubits {list(noise.qubits)}. Pass those, in that order, or "
            "leave qubits out."
        )
    if duration is not None and not math.isclose(real_number(duration, "duration"), noise.duration):
        raise DFSError(
            f"The noise was learned for a wait of {noise.duration:g} s, and takes the place of the "
            "device's own wait. Pass that duration, or learn the noise of another."
        )
    if has_pulses:
        raise DFSError(
            "The noise was learned with no pulses in the wait, and they would change it. Leave "
            "out the decoupling, or the learned noise."
        )
