"""The noise between the gates of a few qubits, some of which may be stored in a code.

It follows the rules of the device model: each qubit has its own noise, each pair has ZZ, and both
pause on the qubits of a two-qubit gate. Two bare qubits may also share their phase noise.

A stored qubit stays one qubit here, and its spares are not simulated. If its codewords are bit
strings, each qubit of its block holds a bit that depends on the stored one alone. That gives the
phase which ZZ and slow detunings on the block put on the stored qubit.

The noise is not known exactly, so it is tried in several *scenarios*. Each scenario is a mean over
some *draws* of the slow detunings, and each draw of each scenario is one *case* of a `JointState`.
"""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.stats import norm, qmc

from qiskit_dfs.transpiler.idle.channels import with_added_variance
from qiskit_dfs.transpiler.idle.gains import Gain
from qiskit_dfs.transpiler.idle.joint_state import JointState
from qiskit_dfs.transpiler.idle.phase_noise import PhaseNoise
from qiskit_dfs.transpiler.idle.storage import Storage

# The draws in each scenario, a power of two. The time grows with it, and the error of a mean falls.
_NUM_DRAWS = 64

# The share by which ZZ may differ from its reported rate. If it were lower, the pass would count on
# lucky whole turns; if higher, it would decline gains that the calibration does vouch for.
_ZZ_UNCERTAINTY = 0.2


class _Scenario(NamedTuple):
    """Whether two bare qubits share noise as the code's qubits do, and a factor on all ZZ."""

    is_shared: bool
    zz_factor: float


class NoiseCases:
    """The cases of noise that are tried on some qubits, scenario by scenario.

    Args:
        qubits: The circuit's qubits.
        noise: Their phase noise.
        has_zz: Whether ZZ acts among them or their spares.

    Attributes:
        noise: The phase noise.
        num_scenarios: How many scenarios there are.
        covariances: The rate of the covariance of two bare qubits' fast phases, in each case.
        zz_factors: The factor on ZZ, in each case.
        detunings: For each qubit, the slow detunings in radians per second of the qubits of its
            block, itself first. The axes are (qubit of the block, case).
    """

    def __init__(self, qubits: Sequence[int], noise: PhaseNoise, *, has_zz: bool) -> None:
        scenarios = [_Scenario(is_shared=True, zz_factor=1.0)]
        if len(qubits) > 1:
            scenarios.append(_Scenario(is_shared=False, zz_factor=1.0))
        if has_zz:
            scenarios.append(_Scenario(is_shared=True, zz_factor=1 - _ZZ_UNCERTAINTY))
            scenarios.append(_Scenario(is_shared=True, zz_factor=1 + _ZZ_UNCERTAINTY))
        num_draws = _NUM_DRAWS if noise.slow.any() else 1
        cases = [scenario for scenario in scenarios for _ in range(num_draws)]

        self.noise = noise
        self.num_scenarios = len(scenarios)
        self.covariances = np.array([noise.fast_covariance * case.is_shared for case in cases])
        self.zz_factors = np.array([case.zz_factor for case in cases])
        self.detunings: Mapping[int, np.ndarray] = {}
        if noise.slow.any():
            draws = [_slow_draws(noise.slow, len(qubits), case.is_shared) for case in scenarios]
            self.detunings = dict(zip(qubits, np.concatenate(draws, axis=-1), strict=True))

    def __len__(self) -> int:
        """Return the number of cases."""
        return len(self.zz_factors)

    def mean_by_scenario(self, values: np.ndarray) -> np.ndarray:
        """Return the mean over each scenario's draws, of an array with the axes (value, case)."""
        return values.reshape(len(values), self.num_scenarios, -1).mean(axis=-1)


def _slow_draws(slow: np.ndarray, num_blocks: int, is_shared: bool) -> np.ndarray:
    """Return fixed Gaussian draws of slow detunings, with the axes (block, qubit in it, draw).

    Their covariance within a block is `slow`. If `is_shared`, qubits of different blocks have that
    of the first two qubits of one block, unless it is negative, which cannot hold for all pairs.
    """
    width = len(slow)
    between_blocks = max(0.0, slow[0, 1]) if is_shared and width > 1 else 0.0
    covariance = between_blocks + np.kron(np.eye(num_blocks), slow - between_blocks)
    variances, directions = np.linalg.eigh(covariance)
    # Sobol's first dimensions are the most even, so give them to the strongest modes.
    modes = (directions * np.sqrt(variances.clip(0)))[:, ::-1]
    uniform = qmc.Sobol(len(modes), seed=0).random(_NUM_DRAWS)
    return (modes @ norm.ppf(uniform).T).reshape(num_blocks, width, _NUM_DRAWS)


class JointNoise:
    """Adds the noise between gates to a `JointState`. Call its methods in order of time.

    Every qubit and every pair has its own *clock*, the tick up to which the state has its noise.

    Args:
        state: The state.
        qubits: Its qubits.
        cases: The cases of noise that it follows.
        storage: The noise and the device.
        tick: The length of a tick, in seconds.
        is_laid_out: Whether the qubits are those of the device, and not typical ones.
    """

    def __init__(
        self,
        state: JointState,
        qubits: Sequence[int],
        cases: NoiseCases,
        storage: Storage,
        *,
        tick: float,
        is_laid_out: bool,
    ) -> None:
        self._state = state
        self._cases = cases
        self._storage = storage
        self._tick = tick
        self._is_laid_out = is_laid_out
        self._clocks = dict.fromkeys(qubits, 0.0)
        self._pair_clocks = {(a, b): 0.0 for a, b in product(qubits, qubits) if a < b}
        self._stored: dict[int, Gain] = {}
        self._finished: set[int] = set()

    def advance(self, qubit: int, time: float) -> None:
        """Add the noise of a qubit and of its pairs, up to a time."""
        for pair, clock in self._pair_clocks.items():
            if qubit in pair and time > clock:
                self._add_pair_noise(*pair, seconds=(time - clock) * self._tick)
                self._pair_clocks[pair] = time
        if time > self._clocks[qubit] and qubit not in self._finished:
            self._add_own_noise(qubit, seconds=(time - self._clocks[qubit]) * self._tick)
            self._clocks[qubit] = time

    def pause(self, qubit: int, end: float) -> None:
        """Skip the noise of a qubit and of its pairs from now until the time `end`."""
        self._clocks[qubit] = end
        for pair, clock in self._pair_clocks.items():
            if qubit in pair:
                self._pair_clocks[pair] = max(clock, end)

    def finish(self, qubit: int) -> None:
        """Keep a qubit as it is from now on. Its ZZ still turns the others."""
        self._finished.add(qubit)

    def encode(self, qubit: int, gain: Gain) -> None:
        """Store a qubit in the code, from the encoder's start."""
        self.advance(qubit, gain.timing.encoder_start)
        self.pause(qubit, gain.timing.encoder_end)
        self._stored[qubit] = gain

    def decode(self, qubit: int) -> None:
        """Take a qubit out of the code at the decoder's start, and add the errors of its stay."""
        gain = self._stored[qubit]
        self.advance(qubit, gain.timing.decoder_start)
        self.pause(qubit, gain.timing.decoder_end)

        # The channel is a mean over the slow detunings, whose phase each case has had already.
        couplings = self._couplings(qubit)
        seconds = gain.timing.encoded_ticks * self._tick
        slow_variance = couplings @ self._cases.noise.slow @ couplings * seconds**2
        self._state.apply_channel(qubit, with_added_variance(gain.channel, -slow_variance))
        del self._stored[qubit]

    def _add_own_noise(self, qubit: int, seconds: float) -> None:
        """Add the slow phase of a qubit, and if it is bare, the rest of its noise."""
        if self._cases.detunings:
            phases = seconds * self._couplings(qubit) @ self._cases.detunings[qubit]
            self._state.multiply(np.exp(-1j * phases * self._differences(qubit)))
        if qubit not in self._stored:
            channel = self._storage.bare_channel(qubit if self._is_laid_out else None, seconds)
            slow_variance = self._cases.noise.slow_variance(seconds)
            self._state.apply_channel(qubit, with_added_variance(channel, -slow_variance))

    def _add_pair_noise(self, a: int, b: int, seconds: float) -> None:
        """Add the ZZ of two qubits, and the correlation of their fast phases if both are bare.

        Phases of covariance c multiply |x⟩⟨y| by exp(−c (x_a − y_a)(x_b − y_b)), beside each
        qubit's own dephasing.
        """
        state = self._state
        hertz = self._zz_energies(a, b)
        if hertz.any():
            of_rows = hertz[state.row_bits(a), state.row_bits(b)]
            of_columns = hertz[state.column_bits(a), state.column_bits(b)]
            cycles = (of_rows - of_columns) * self._cases.zz_factors * seconds
            state.multiply(np.exp(-2j * np.pi * cycles))

        both_bare = {a, b}.isdisjoint(self._stored) and {a, b}.isdisjoint(self._finished)
        if both_bare and self._cases.noise.fast_covariance:
            covariances = self._cases.covariances * seconds
            state.multiply(np.exp(-covariances * self._differences(a) * self._differences(b)))

    def _zz_energies(self, a: int, b: int) -> np.ndarray:
        """Return the ZZ energy in hertz of two qubits and their spares, for each state of each."""
        energies = np.zeros((2, 2))
        if not self._is_laid_out:
            return energies
        zz = self._storage.calibration.zz
        for first, first_bits in self._device_bits(a).items():
            for second, second_bits in self._device_bits(b).items():
                rate = zz.get((min(first, second), max(first, second)))
                if rate:
                    energies += rate * np.outer(first_bits, second_bits)
        return energies

    def _device_bits(self, qubit: int) -> dict[int, np.ndarray]:
        """Return the device's qubits that hold a qubit, each with its bits in the states 0 and 1.

        There are none for codewords that are not bit strings, whose ZZ the `Gain` counts.
        """
        gain = self._stored.get(qubit)
        if gain is None:
            return {qubit: np.arange(2)}
        if gain.encoding.codeword_bits is None:
            return {}
        return dict(zip([qubit, *gain.spares], gain.encoding.codeword_bits, strict=True))

    def _couplings(self, qubit: int) -> np.ndarray:
        """Return how much a detuning of each qubit of its block turns a qubit's phase."""
        width = self._storage.width
        gain = self._stored.get(qubit)
        return np.eye(width)[0] if gain is None else gain.encoding.couplings(width)

    def _differences(self, qubit: int) -> np.ndarray:
        """Return a qubit's x − y in each element |x⟩⟨y| of the state."""
        return self._state.row_bits(qubit) - self._state.column_bits(qubit)
