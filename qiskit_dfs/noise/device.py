"""The noise of waits and gates, from a device's calibration data."""

import math
from collections.abc import Sequence

import numpy as np
from qiskit.providers import BackendV2
from qiskit.quantum_info import Kraus, pauli_basis
from qiskit.transpiler import Target

from qiskit_dfs.calibration import Calibration, Lifetimes
from qiskit_dfs.exceptions import DFSError, warn
from qiskit_dfs.noise.adapters.local_noise import LocalNoise
from qiskit_dfs.noise.channel_layers import KrausLayer, expand_layers
from qiskit_dfs.utils.arguments import qubit_indices, real_number


def idle_noise(device: BackendV2 | Target, qubits: Sequence[int], duration: float) -> LocalNoise:
    """Return the T1 and T2 relaxation, at zero temperature, of qubits that wait.

    Gate errors, readout errors, crosstalk and detuning are not part of it. A T2 above 2·T1, which
    no qubit can have, is lowered to it; a missing T1 or T2 adds no error. Both give a warning.

    Args:
        device: A backend, or its target.
        qubits: The device's qubits that become qubits 0, 1, … of the result.
        duration: The wait, in seconds.

    Raises:
        DFSError: If a qubit has neither T1 nor T2.

    Examples:
        >>> from qiskit.providers.fake_provider import GenericBackendV2
        >>> from qiskit_dfs import idle_noise
        >>> idle_noise(GenericBackendV2(5, seed=0), qubits=[1, 2], duration=10e-6)
        <LocalNoise: 2 error(s) on 2 qubit(s)>
    """
    calibration = Calibration.of(device)
    chosen = qubit_indices(qubits, "qubits", calibration.num_qubits)
    duration = real_number(duration, "duration")
    for qubit in chosen:
        _check_lifetimes(calibration.lifetimes(qubit), qubit)
    errors = [Kraus(relaxation_kraus(calibration.lifetimes(qubit), duration)) for qubit in chosen]
    return LocalNoise(len(chosen), [(error, [index]) for index, error in enumerate(errors)])


def gate_noise(calibration: Calibration, name: str, qubits: tuple[int, ...]) -> np.ndarray:
    """Return the Kraus operators that follow a gate, by the rule of `NoiseModel.from_backend`.

    Its qubits relax for its duration, after as much depolarizing as brings the average infidelity
    up to the reported error. Aer's own errors are slow to read, and lose their weak parts.
    """
    error, duration = calibration.error(name, qubits), calibration.duration(name, qubits)
    width, dim = len(qubits), 2 ** len(qubits)
    layers = [
        KrausLayer(relaxation_kraus(calibration.lifetimes(qubit), duration or 0.0), (wire,))
        for wire, qubit in enumerate(qubits)
    ]
    # Entanglement fidelities: of the relaxation, of the whole gate, and of full depolarizing.
    relaxed = math.prod(sum(np.trace(k) ** 2 for k in layer.kraus) / 4 for layer in layers)
    reported, scrambled = max(0.0, 1 - (error or 0.0) * (dim + 1) / dim), 1 / dim**2
    if relaxed > max(reported, scrambled):
        each = min((relaxed - reported) / (relaxed - scrambled) / dim**2, 1 / (dim**2 - 1))
        chances = np.array([max(0.0, 1 - (dim**2 - 1) * each)] + [each] * (dim**2 - 1))
        paulis = np.sqrt(chances)[:, None, None] * pauli_basis(width).to_matrix(array=True)
        layers.insert(0, KrausLayer(list(paulis), tuple(range(width))))
    kraus = expand_layers(layers, (2,) * width)
    return kraus[kraus.any(axis=(1, 2))]


def _check_lifetimes(lifetimes: Lifetimes, qubit: int) -> None:
    t1, t2 = lifetimes
    if t1 is None and t2 is None:
        raise DFSError(
            f"The device reports neither T1 nor T2 for qubit {qubit}. Choose another qubit, or "
            "give its error yourself through LocalNoise."
        )
    if t1 is None or t2 is None:
        warn(f"Qubit {qubit} has no {'T2' if t1 else 'T1'}, so its noise is understated.")
    elif t2 > 2 * t1:
        warn(f"Qubit {qubit} reports T2 > 2·T1, which is unphysical. T2 = 2·T1 is used.")


def relaxation_kraus(lifetimes: Lifetimes, duration: float) -> list[np.ndarray]:
    """Amplitude damping and a phase flip, in closed form so that short waits keep their errors."""
    decay_rate, decoherence_rate = lifetimes.rates
    decay = -math.expm1(-duration * decay_rate)
    flip = -math.expm1(-duration * (decoherence_rate - decay_rate / 2)) / 2
    remaining = math.exp(-duration * decay_rate / 2)
    return [
        math.sqrt(1 - flip) * np.diag([1, remaining]),
        math.sqrt(flip) * np.diag([1, -remaining]),
        math.sqrt(decay) * np.array([[0, 1], [0, 0]]),
    ]
