"""The channel that a qubit undergoes while it waits, bare or in a code.

A bare qubit is one that is not encoded. A one-qubit channel E is an array of shape (2, 2, 2, 2),
whose entry ``[a, b]`` is the matrix E(|a⟩⟨b|). A qubit of the device is given by its number, or as
None for a typical qubit, which has the median T1 and T2 and no ZZ.

A narrow code is followed with density matrices of all its qubits. For a wide one, only what stays
in the code is followed, and a state that leaks counts as lost. A code *rotates* if a known
Hamiltonian turns its logical qubit during a wait.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import Operator
from qiskit.synthesis import OneQubitEulerDecomposer

from qiskit_dfs.algebra.linalg import dagger, unitary_evolution
from qiskit_dfs.calibration import Qubits
from qiskit_dfs.codes.code import Code, width_of
from qiskit_dfs.noise.device import scheduled_layers
from qiskit_dfs.scheduling import TimedInstruction, Window, duration
from qiskit_dfs.transpiler.idle.channels import (
    coherent_part,
    in_sequence,
    unitary_channel,
    with_added_variance,
)
from qiskit_dfs.transpiler.idle.device_errors import DeviceErrors
from qiskit_dfs.transpiler.idle.phase_noise import PhaseNoise, measured_phase_noise
from qiskit_dfs.transpiler.idle.pulses import (
    net_unitary,
    pulses_of,
    unbalanced_ticks,
    unflipped_periods,
)
from qiskit_dfs.transpiler.idle.reduced_states import MAXIMALLY_MIXED
from qiskit_dfs.transpiler.idle.wait_evolution import (
    NUM_DENSE_MATRICES,
    Block,
    TimedNoise,
    WaitEvolution,
    apply_layers,
    outer_products,
)
from qiskit_dfs.utils.resources import COMPLEX_BYTES, fits_in_memory

# The widest code that is followed with density matrices. Each qubit more takes eight times as long,
# and on fewer, the fidelity that a leaked state keeps is left out for more codes.
_MAX_DENSE_QUBITS = 9

# The same limit where the gates run under the device model, once for each block of the device.
_MAX_MODELLED_QUBITS = 5


@dataclass(frozen=True, eq=False)
class Encoding:
    """An encoder and its decoder, as maps between one qubit and the d states of the code's qubits.

    The two arrays have the shape (2, 2, d, d), and are None for a wide code.

    Attributes:
        encoded: The entry ``[a, b]`` is what the encoder makes of |a⟩⟨b|, with its spares in 0.
        decoded: The inner product of the entry ``[c, d]`` with a state gives the element
            ⟨c|ρ|d⟩ of the qubit's state ρ after the decoder.
        fidelity: The probability that none of the errors occurs which those two leave out.
        codeword_bits: If the encoded |0⟩ and |1⟩ are bit strings, their bits, with the axes
            (qubit, encoded state). The code then meets ZZ and detunings as a mere phase.
        spares_in_zero: Its inner product with a state gives the probability that the decoder leaves
            all spares in state 0. It has the shape (d, d), or is None if that is not followed.
        unpaused_ticks: For how long, during the encoder and the decoder, the stored qubit is in no
            two-qubit gate. Only such a gate pauses its ZZ.
    """

    encoded: np.ndarray | None
    decoded: np.ndarray | None
    fidelity: float
    codeword_bits: np.ndarray | None
    spares_in_zero: np.ndarray | None = None
    unpaused_ticks: int = 0

    def couplings(self, width: int) -> np.ndarray:
        """Return how much a detuning of each qubit turns the stored phase, or 0 if unknown."""
        if self.codeword_bits is None:
            return np.zeros(width)
        return self.codeword_bits[:, 1] - self.codeword_bits[:, 0]


class Storage:
    """The channels of a waiting qubit, under the user's noise and the device model.

    Args:
        code: A code of one logical qubit.
        noise: The user's noise on the code's qubits, in any form that `ProtectIdleQubits` takes.
        errors: The device's errors.

    Attributes:
        code: The code.
        width: Its number of qubits.
        errors: The device's errors.
        calibration: The device.
    """

    def __init__(self, code: Code, noise: TimedNoise, errors: DeviceErrors) -> None:
        self.code = code
        self.width = width_of(code)
        self.errors = errors
        self.calibration = errors.calibration
        self._evolution = WaitEvolution(noise, self.width, errors)
        dense_bytes = NUM_DENSE_MATRICES * COMPLEX_BYTES * code.dim**2
        self._is_narrow = self.width <= _MAX_DENSE_QUBITS and fits_in_memory(dense_bytes)
        self._bare_channel_cache: dict[tuple[Block, float], np.ndarray] = {}
        self._encoded_channel_cache: dict[tuple[Block, Encoding, float], np.ndarray] = {}
        self._phase_noise_cache: dict[float, PhaseNoise] = {}

    def describes(self, block: Qubits) -> bool:
        """Return whether the noise may be assumed on a block, whose first qubit holds the state.

        Noise that was learned on that qubit is known to be shared only in the way it was learned.
        """
        wait_noise = self._evolution.wait_noise
        if wait_noise is None or wait_noise.learned_on is None:
            return True
        return block[0] not in wait_noise.learned_on or block == wait_noise.learned_on

    def phase_noise(self, seconds: float) -> PhaseNoise:
        """Return the fast and the slow part of the user's noise, for waits of about this length."""
        probe_seconds = 2.0 ** math.floor(math.log2(seconds))  # so that few lengths occur
        if probe_seconds not in self._phase_noise_cache:
            measured = measured_phase_noise(self._evolution, self.width, probe_seconds)
            self._phase_noise_cache[probe_seconds] = measured
        return self._phase_noise_cache[probe_seconds]

    def bare_channel(
        self, qubit: int | None, seconds: float, *, relaxation: bool = True
    ) -> np.ndarray:
        """Return the channel of a qubit that waits without encoding or pulses.

        It meets the user's noise as the code's qubit 0 does, with the code's other qubits in state
        0. Its own T1 and T2 count only if `relaxation`.
        """
        block = (qubit,) if relaxation else ()
        if (block, seconds) not in self._bare_channel_cache:
            channel = self._evolution.reduced_channel(block, seconds, num_qubits=1)
            self._bare_channel_cache[block, seconds] = channel
        return self._bare_channel_cache[block, seconds]

    def window_channel(self, qubit: int | None, window: Window, tick: float) -> np.ndarray:
        """Return the error of a bare qubit in a window, through any decoupling pulses.

        The pulses are taken to be perfect, and their product is undone at the end. Slow noise
        counts for the time that they leave unbalanced. `tick` is in seconds.
        """
        seconds = (window.end - window.start) * tick
        pulses = pulses_of(window)
        if not pulses:
            return self.bare_channel(qubit, seconds)

        noise = self.phase_noise(seconds)
        unitaries = [pulse.unitary for pulse in pulses] + [dagger(net_unitary(window))]
        channel = unitary_channel(np.eye(2))
        for period, unitary in zip(unflipped_periods(window), unitaries, strict=True):
            period_seconds = (period.end - period.start) * tick
            whole_noise = self.bare_channel(qubit, period_seconds)
            fast_noise = with_added_variance(whole_noise, -noise.slow_variance(period_seconds))
            channel = in_sequence(channel, in_sequence(fast_noise, unitary_channel(unitary)))
        return with_added_variance(channel, noise.slow_variance(unbalanced_ticks(window) * tick))

    def perfect_encoding(self, encoder: QuantumCircuit) -> Encoding:
        """Return an encoder and its inverse, with no errors."""
        if not self._is_narrow:
            return Encoding(encoded=None, decoded=None, fidelity=1.0, codeword_bits=None)
        unitary = Operator(encoder).data
        codewords = unitary[:, :2]
        decoded = unitary @ _on_first_qubit(self.width) @ dagger(unitary)
        return Encoding(outer_products(codewords), decoded, 1.0, _codeword_bits(codewords))

    def device_encoding(
        self,
        qubits: Qubits,
        perfect: Encoding,
        encoder: Sequence[TimedInstruction],
        decoder: Sequence[TimedInstruction],
    ) -> Encoding:
        """Return an encoder and a decoder as they run on a block, under the device model.

        Args:
            qubits: The block.
            perfect: The two with no errors.
            encoder: The encoder in the device's gates, timed from tick 0.
            decoder: Its inverse, likewise.
        """
        tick = self.calibration.tick
        gates = [*encoder, *decoder]
        ticks = duration(encoder) + duration(decoder)
        seconds = ticks * tick
        unpaused_ticks = [ticks - _paused_ticks(gates, qubit) for qubit in qubits]
        # While the gates run, the state is in no code. The user's noise meets each qubit, except in
        # a two-qubit gate, whose error includes it. Still count at least one qubit throughout, or
        # slow gates would pass for a shelter from any noise.
        num_exposed = max(1.0, sum(unpaused_ticks) / max(ticks, 1))
        exposure = self.bare_channel(None, seconds, relaxation=False)
        exposed_fidelity = MAXIMALLY_MIXED.fidelity(exposure) ** num_exposed
        if self.width > _MAX_MODELLED_QUBITS or not self._is_narrow:
            fidelity = exposed_fidelity * self.errors.least_fidelity(qubits, gates, seconds)
            return Encoding(encoded=None, decoded=None, fidelity=fidelity, codeword_bits=None)

        # Put the incoherent errors of all the qubits on the stored one. Where a coherent error
        # ends up is less certain, so take it to spoil the state.
        rotation = coherent_part(exposure)
        incoherent_error = in_sequence(exposure, unitary_channel(dagger(rotation)))
        initial = outer_products(np.eye(self.code.dim, 2))  # with the spares in state 0
        for num_done in range(math.ceil(num_exposed)):
            share = min(1.0, num_exposed - num_done)
            initial = share * np.tensordot(incoherent_error, initial) + (1 - share) * initial

        calibration = self.errors.assumed_for(qubits, gates)
        encoder_layers = scheduled_layers(encoder, qubits, calibration, tick)
        decoder_layers = scheduled_layers(decoder, qubits, calibration, tick)
        spares_in_zero = np.diag(np.arange(self.code.dim) < 2).astype(complex)
        # The user's noise may also flip a spare while the gates run.
        spares_in_zero *= exposed_fidelity
        return Encoding(
            encoded=apply_layers(encoder_layers, initial),
            decoded=apply_layers(decoder_layers, _on_first_qubit(self.width), adjoint=True),
            fidelity=MAXIMALLY_MIXED.fidelity(unitary_channel(rotation)) ** num_exposed,
            codeword_bits=perfect.codeword_bits,
            spares_in_zero=apply_layers(decoder_layers, spares_in_zero[None], adjoint=True)[0],
            unpaused_ticks=unpaused_ticks[0],
        )

    def encoded_channel(self, block: Block, encoding: Encoding, seconds: float) -> np.ndarray:
        """Return the channel of encoding a qubit on a block, waiting for `seconds`, and decoding.

        The code's known rotation is undone. An error that is taken to spoil the state lowers the
        trace. The result is cached.
        """
        key = (block, encoding, seconds)
        if key not in self._encoded_channel_cache:
            if encoding.encoded is None or encoding.decoded is None:
                channel = self._within_code(block, seconds)
            else:
                evolved = self._evolution.apply(block, seconds, encoding.encoded)
                channel = np.einsum("abij,cdij->abcd", evolved, encoding.decoded.conj())
            undo = self._inverse_rotation(seconds)
            self._encoded_channel_cache[key] = encoding.fidelity * undo @ channel @ dagger(undo)
        return self._encoded_channel_cache[key]

    def spares_return(self, block: Block, encoding: Encoding, seconds: float) -> float:
        """Return the chance that the spares are all back in state 0 after a wait of `seconds`.

        It is the least over all states of the stored qubit, or 0 if it is not known.
        """
        if encoding.encoded is None or encoding.spares_in_zero is None:
            return 0.0
        evolved = self._evolution.apply(block, seconds, encoding.encoded)
        # The chance for a stored state ρ is Σ ρ_ab M_ab, whose least value is an eigenvalue of M.
        chances = np.einsum("abij,ij->ab", evolved, encoding.spares_in_zero.conj())
        return max(0.0, float(np.linalg.eigvalsh(chances)[0]))

    def closing_circuit(self, window: Window, encoded_seconds: float) -> QuantumCircuit:
        """Return what must follow the decoder in a window, on the decoded qubit. It may be empty.

        It reverses the code's rotation, and does what the window's pulses did, which are dropped.
        """
        unitary = net_unitary(window) @ self._inverse_rotation(encoded_seconds)
        return OneQubitEulerDecomposer("U")(unitary)

    def _inverse_rotation(self, seconds: float) -> np.ndarray:
        """Return the unitary that reverses, on the decoded qubit, the code's rotation in a wait."""
        if self.code.logical_hamiltonian is None:
            return np.eye(2)
        return dagger(unitary_evolution(self.code.logical_hamiltonian, seconds))

    def _within_code(self, block: Block, seconds: float) -> np.ndarray:
        """Return the channel E that a wait makes on the code's logical qubit.

        What leaks out of the code is dropped, so E may lower the trace. Any known rotation of the
        code stays in E, since ``undo=0`` asks to reverse it for a time of 0.
        """
        noise = self._evolution.channel(block, seconds)
        choi = self.code.logical_channel(noise, undo=0).data  # Σ |a⟩⟨b| ⊗ E(|a⟩⟨b|)
        entries = choi.reshape(2, 2, 2, 2)  # axes (a, output row, b, output column)
        return entries.transpose(0, 2, 1, 3)


def _paused_ticks(gates: Sequence[TimedInstruction], qubit: int) -> int:
    """Return for how long a qubit is in two-qubit gates."""
    return sum(gate.length for gate in gates if qubit in gate.qubits and len(gate.qubits) > 1)


def _on_first_qubit(width: int) -> np.ndarray:
    """Return the array whose entry ``[c, d]`` is |c⟩⟨d| on qubit 0, and I on the other qubits."""
    return np.kron(np.eye(2 ** (width - 1)), outer_products(np.eye(2)))


def _codeword_bits(codewords: np.ndarray) -> np.ndarray | None:
    """Return the bits of two columns with the axes (qubit, column), if both are bit strings."""
    magnitudes = np.abs(codewords)
    if not np.allclose(magnitudes.max(axis=0), 1):
        return None
    width = len(codewords).bit_length() - 1
    return (magnitudes.argmax(axis=0) >> np.arange(width)[:, None]) & 1
