"""The evolution of a code's qubits in a wait: the user's noise, and the device model's.

A *block* lists the device's qubit for each of the code's, with None for a typical qubit, which has
the median T1 and T2 and no ZZ. Qubits beyond the end of a block meet only the user's noise.

A `Channel` is a series of `layers`, each a channel on a few qubits. A `WaitNoise` has a `fast`
master equation, and the covariance `slow`, in Hz², of detunings that are constant within a shot.

Building layers takes milliseconds, and a long circuit has thousands of waits. So for a master
equation on few qubits, each block has one generator G, and a wait of t seconds is exp(G t).
"""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
import scipy.linalg

from qiskit_dfs.algebra.linalg import dagger, to_dense
from qiskit_dfs.noise.adapters.dispatch import NoiseLike, channel_family, read_channel
from qiskit_dfs.noise.adapters.fitted_noise import FittedNoise
from qiskit_dfs.noise.adapters.lindbladian import Lindbladian, master_equation
from qiskit_dfs.noise.channel import Channel
from qiskit_dfs.noise.channel_layers import Layer
from qiskit_dfs.noise.device import wait_layers
from qiskit_dfs.noise.light_cone import light_cone
from qiskit_dfs.noise.operators import to_matrices
from qiskit_dfs.noise.superoperators import LayerChange, total_change
from qiskit_dfs.noise.wait_noise import wait_noise_of
from qiskit_dfs.transpiler.idle.device_errors import DeviceErrors
from qiskit_dfs.utils.resources import COMPLEX_BYTES, require_memory

Block: TypeAlias = tuple[int | None, ...]
TimedNoise: TypeAlias = Lindbladian | FittedNoise | Callable[[float], NoiseLike]

NUM_DENSE_MATRICES = 20
"""How many density matrices are held at once: four, with the copies that a layer makes of them."""

# The most qubits whose generator is built. On more, its exponential is slower than layers are.
_MAX_GENERATOR_QUBITS = 3

# The seconds of the device model from which its generator is read. In a longer step, strong ZZ
# would turn too far for a short series, and in a shorter one, slow decay would be lost to rounding.
_GENERATOR_STEP = 1e-10


class WaitEvolution:
    """Applies the noise of a wait to matrices on a code's qubits.

    Args:
        noise: The user's noise on those qubits, in any form that `ProtectIdleQubits` takes.
        width: The number of qubits.
        errors: The device's lifetimes and ZZ.

    Attributes:
        wait_noise: The user's noise per unit of time, or None if it is a function of the time.
    """

    def __init__(self, noise: TimedNoise, width: int, errors: DeviceErrors) -> None:
        self._width = width
        self._errors = errors
        self._user_noise_cache: dict[float, Channel] = {}
        self._generators: dict[Block, np.ndarray] = {}
        self._user_generator = None
        self.wait_noise = wait_noise_of(noise)
        if self.wait_noise is None:
            self._channel_at = channel_family(noise)
        else:
            self._channel_at = self.wait_noise.channel
            if width <= _MAX_GENERATOR_QUBITS and self.wait_noise.sites == (2,) * width:
                self._user_generator = _lindblad_generator(self.wait_noise.fast)

    def apply(self, block: Block, seconds: float, matrices: np.ndarray) -> np.ndarray:
        """Return N(X) for the noise N of a wait, and each matrix X on all qubits in a stack."""
        if self._user_generator is None:
            return apply_layers(self.channel(block, seconds).layers, matrices)
        propagator = scipy.linalg.expm(self._generator(block) * seconds)
        flattened = matrices.reshape(-1, len(propagator))
        evolved = (flattened @ propagator).reshape(matrices.shape)
        if self.wait_noise is not None and self.wait_noise.slow.any():
            evolved *= _slow_coherences(self.wait_noise.slow, seconds)
        return evolved

    def reduced_channel(self, block: Block, seconds: float, num_qubits: int) -> np.ndarray:
        """Return the channel E of the first `num_qubits`, while the others start in state 0.

        The entry ``[a, b]`` of the result is the matrix E(|a⟩⟨b|).
        """
        kept_dim = 2**num_qubits
        if self._user_generator is None:
            # Keep those qubits, which keep their numbers, and any that the noise entangles.
            noise = light_cone(self.channel(block, seconds), range(num_qubits)).channel
            require_memory(
                NUM_DENSE_MATRICES * COMPLEX_BYTES * (noise.dim * kept_dim // 2) ** 2,
                f"Following a bare qubit under noise that entangles {len(noise.sites)} qubits",
                "Use a narrower code, or noise that is a mixture of one-qubit gates",
            )
            evolved = apply_layers(noise.layers, outer_products(np.eye(noise.dim, kept_dim)))
        else:
            evolved = self.apply(block, seconds, outer_products(np.eye(2**self._width, kept_dim)))

        # Split each matrix index into (other qubits, kept qubits), and trace out the others.
        other_dim = evolved.shape[-1] // kept_dim
        split = evolved.reshape(kept_dim, kept_dim, other_dim, kept_dim, other_dim, kept_dim)
        return np.einsum("abscsd->abcd", split)

    def channel(self, block: Block, seconds: float) -> Channel:
        """Return all the noise of a wait, as layers."""
        layers: list[Layer] = []
        if seconds:
            # The two noises act at once. Approximate that by half of the device's noise on each
            # side of the user's.
            half_device_noise = self._device_layers(block, seconds / 2)
            layers = [*half_device_noise, *self._user_noise(seconds).layers, *half_device_noise]
        # A `Channel` takes a list of errors, each a list of layers. The whole wait is one error.
        return Channel((2,) * self._width, [layers])

    def _device_layers(self, block: Block, seconds: float) -> Sequence[Layer]:
        """Return the device model's relaxation and ZZ of a block in a wait."""
        lifetimes = [self._errors.lifetimes(qubit) for qubit in block]
        # Noise that was learned on the device has the ZZ among its qubits in it already.
        if self.wait_noise is not None and self.wait_noise.learned_on is not None:
            return wait_layers(lifetimes, {}, seconds)
        numbered_qubits = [qubit for qubit in block if qubit is not None]
        zz_rates = self._errors.calibration.zz_among(numbered_qubits)
        return wait_layers(lifetimes, zz_rates, seconds)

    def _user_noise(self, seconds: float) -> Channel:
        """Return the user's noise in a wait, divided into qubits. The result is cached."""
        if seconds not in self._user_noise_cache:
            channel = read_channel(self._channel_at(seconds), 2**self._width)
            self._user_noise_cache[seconds] = channel.on_sites((2,) * self._width)
        return self._user_noise_cache[seconds]

    def _generator(self, block: Block) -> np.ndarray:
        """Return G with dρ/dt = ρ G, for ρ flattened into a row. The result is cached.

        The device's part is ln(1 + D) / t ≈ (D − D²/2) / t, where D is the change that its model
        makes in a short time t.
        """
        if block not in self._generators:
            dim = 2**self._width
            layers = self._device_layers(block, _GENERATOR_STEP)
            changes = [LayerChange(layer, (2,) * self._width) for layer in layers]
            change = total_change(changes, outer_products(np.eye(dim))).reshape(dim**2, dim**2)
            device_generator = (change - change @ change / 2) / _GENERATOR_STEP
            self._generators[block] = self._user_generator + device_generator
        return self._generators[block]


def outer_products(columns: np.ndarray) -> np.ndarray:
    """Return the array whose entry ``[a, b]`` is the matrix |v_a⟩⟨v_b|, for the columns v."""
    return np.einsum("ia,jb->abij", columns, columns.conj()).astype(complex)


def apply_layers(
    layers: Sequence[Layer], matrices: np.ndarray, *, adjoint: bool = False
) -> np.ndarray:
    """Return N(X), or N†(X), for a series N of layers and each matrix X on qubits in a stack."""
    num_qubits = matrices.shape[-1].bit_length() - 1
    ordered_layers = layers[::-1] if adjoint else layers
    changes = [LayerChange(layer, (2,) * num_qubits, adjoint) for layer in ordered_layers]
    return matrices + total_change(changes, matrices)


def _lindblad_generator(lindbladian: Lindbladian) -> np.ndarray:
    """Return G with dρ/dt = ρ G, for ρ flattened into a row.

    With B = −iH − ½ Σ L†L, the master equation is dρ/dt = B ρ + ρ B† + Σ L ρ L†.
    """
    equation = master_equation(lindbladian)  # its jumps L have their rates inside
    identity = np.eye(2 ** len(equation.sites))
    drift = np.zeros(identity.shape, dtype=complex)
    if equation.hamiltonian is not None:
        (hamiltonian,) = to_matrices([equation.hamiltonian])
        drift -= 1j * to_dense(hamiltonian)

    on_columns = np.zeros((identity.size, identity.size), dtype=complex)
    for operator in equation.jumps:
        jump = to_dense(to_matrices([operator])[0])
        on_columns += np.kron(jump, jump.conj())
        drift -= dagger(jump) @ jump / 2
    on_columns += np.kron(drift, identity) + np.kron(identity, drift.conj())
    return on_columns.T


def _slow_coherences(covariance: np.ndarray, seconds: float) -> np.ndarray:
    """Return exp(−(2πt)² cᵀ Σ c / 2) with c = x − y, by which slow detunings shrink |x⟩⟨y|."""
    width = len(covariance)
    bit_strings = (np.arange(2**width)[:, None] >> np.arange(width)) & 1
    differences = bit_strings[:, None] - bit_strings  # the axes are (x, y, qubit)
    variances = np.einsum("xyi,ij,xyj->xy", differences, covariance, differences)
    return np.exp(-((2 * np.pi * seconds) ** 2) * variances / 2)
