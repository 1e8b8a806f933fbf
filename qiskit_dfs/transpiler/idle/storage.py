"""What becomes of a qubit that waits, bare or in a code."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import Operator
from qiskit.synthesis import OneQubitEulerDecomposer

from qiskit_dfs.algebra.linalg import dagger, unitary_evolution
from qiskit_dfs.codes.code import Code, width_of
from qiskit_dfs.noise.adapters.dispatch import NoiseLike, read_channel
from qiskit_dfs.noise.device import wait_layers
from qiskit_dfs.noise.superoperators import LayerChange
from qiskit_dfs.transpiler.idle.device_errors import DeviceErrors

LEAST_GAIN = 1e-12
"""A gain in fidelity below this is rounding."""

_LEAST_COHERENCE = 1e-12  # less is lost in rounding
_READABLE_VARIANCE = 4.0  # up to here, the coherence of two qubits is far above that
_SHORTENING = 16  # each try costs a channel, so the steps towards a readable variance are long


class Storage:
    """One-qubit channels, each as the array whose ``[a, b]`` is the image of |a⟩⟨b|.

    Args:
        code: A code of one logical qubit.
        channel_at: The noise on its qubits, as a function of the time in seconds.
        errors: The device, whose relaxation and ZZ add to that noise.
    """

    def __init__(
        self, code: Code, channel_at: Callable[[float], NoiseLike], errors: DeviceErrors
    ) -> None:
        self.code, self.width, self.errors = code, width_of(code), errors
        self._channel_at = channel_at
        self._changes: dict[float, list[LayerChange]] = {}
        self._bare: dict[tuple[int | None, float, bool], np.ndarray] = {}

    def bare(self, qubit: int | None, seconds: float, *, relaxing: bool = True) -> np.ndarray:
        """Return the channel of a qubit that stands where the code's qubit 0 does."""
        if (key := (qubit, seconds, relaxing)) not in self._bare:
            block = [qubit] if relaxing else []
            self._bare[key] = self._round_trip(np.eye(self.code.dim), block, seconds)
        return self._bare[key]

    def encoded(self, block: Sequence[int | None], encoder: Operator, seconds: float) -> np.ndarray:
        """Return the channel of a qubit stored on a block, by a perfect encoder and decoder."""
        process = self._round_trip(encoder.data, block, seconds)
        undo = Operator(self.undo(seconds)).data
        return undo @ process @ dagger(undo)

    def bare_variance(self, qubit: int | None, seconds: float) -> float:
        """Return the variance of the phase that a bare qubit gathers."""
        decay, decoherence = self.errors.lifetimes(qubit).rates
        own = (2 * decoherence - decay) * seconds
        return own + phase_variance(self.bare(qubit, seconds, relaxing=False))

    def shared_variance(self, seconds: float) -> float:
        """Return the covariance of the phases of the code's qubits 0 and 1, when both are bare."""
        variance = readable = phase_variance(self.bare(None, seconds, relaxing=False))
        if self.width == 1 or variance < _LEAST_COHERENCE:
            return 0.0
        while readable > _READABLE_VARIANCE and seconds:
            seconds /= _SHORTENING
            readable = phase_variance(self.bare(None, seconds, relaxing=False))
        coherences = np.zeros((2, self.code.dim, self.code.dim), dtype=complex)
        entries = [0, 1], [0, 1], [3, 2]  # |00⟩⟨11| and |01⟩⟨10|
        coherences[entries] = 1
        kept = np.abs(self._after_noise(coherences, seconds)[entries])
        aligned, opposed = np.log(np.maximum(kept, _LEAST_COHERENCE))
        correlation = (opposed - aligned) / 2 / max(readable, _LEAST_COHERENCE)
        return variance * float(np.clip(correlation, -1, 1))

    def undo(self, seconds: float) -> QuantumCircuit:
        """Return the circuit that reverses the code's known rotation, on the decoded qubit."""
        if self.code.logical_hamiltonian is None:
            return QuantumCircuit(1)
        rotation = unitary_evolution(self.code.logical_hamiltonian, seconds)
        return OneQubitEulerDecomposer("U")(dagger(rotation))

    def _round_trip(
        self, encoder: np.ndarray, block: Sequence[int | None], seconds: float
    ) -> np.ndarray:
        images = np.einsum("ia,jb->abij", encoder[:, :2], encoder[:, :2].conj())
        if seconds:
            # Half of the device's noise on each side of the caller's stands for both at once.
            half = self._device_changes(block, seconds / 2)
            images = _applied(half, self._after_noise(_applied(half, images), seconds))
        decoded = dagger(encoder) @ images @ encoder
        spares = self.code.dim // 2
        return np.einsum("abscsd->abcd", decoded.reshape(2, 2, spares, 2, spares, 2))

    def _device_changes(self, block: Sequence[int | None], seconds: float) -> list[LayerChange]:
        """Return the model of the device for a wait. Qubits with no place yet have no ZZ."""
        zz = self.errors.calibration.zz_among([qubit for qubit in block if qubit is not None])
        layers = wait_layers(list(map(self.errors.lifetimes, block)), zz, seconds)
        return [LayerChange(layer, (2,) * self.width) for layer in layers]

    def _after_noise(self, images: np.ndarray, seconds: float) -> np.ndarray:
        if seconds not in self._changes:
            channel = read_channel(self._channel_at(seconds), self.code.dim)
            self._changes[seconds] = [LayerChange(each, channel.sites) for each in channel.layers]
        return _applied(self._changes[seconds], images)


def phase_variance(process: np.ndarray) -> float:
    """Return the variance of a Gaussian phase that dephases as much as this channel does."""
    populations = math.sqrt(abs(process[0, 0, 0, 0] * process[1, 1, 1, 1]))
    coherence = abs(process[0, 1, 0, 1]) / max(populations, _LEAST_COHERENCE)
    return -2 * math.log(np.clip(coherence, _LEAST_COHERENCE, 1))


def _applied(changes: Sequence[LayerChange], images: np.ndarray) -> np.ndarray:
    for change in changes:
        images = images + change(images)
    return images
