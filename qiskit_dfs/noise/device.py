"""Idle noise from a device's calibration data."""

import math
from collections.abc import Sequence

import numpy as np
from qiskit.providers import BackendV2
from qiskit.quantum_info import Kraus
from qiskit.transpiler import Target

from qiskit_dfs.arguments import qubit_indices, real_number
from qiskit_dfs.exceptions import DFSError, warn
from qiskit_dfs.noise.local import LocalNoise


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
    """
    target = device.target if isinstance(device, BackendV2) else device
    if not isinstance(target, Target):
        raise DFSError(f"device must be a BackendV2 or a Target, not a {type(device).__name__}.")
    chosen = qubit_indices(qubits, "qubits", target.num_qubits)
    duration = real_number(duration, "duration")
    errors = [_relaxation(*_lifetimes(target, qubit), duration) for qubit in chosen]
    return LocalNoise(len(chosen), [(error, [index]) for index, error in enumerate(errors)])


def _lifetimes(target: Target, qubit: int) -> tuple[float, float]:
    known = target.qubit_properties or []
    properties = known[qubit] if qubit < len(known) else None
    t1, t2 = (
        value if value is not None and value > 0 else None  # NaN and zero stand for no value
        for value in (getattr(properties, name, None) for name in ("t1", "t2"))
    )
    if t1 is None and t2 is None:
        raise DFSError(
            f"The device reports neither T1 nor T2 for qubit {qubit}. Choose another qubit, or "
            "give its error yourself through LocalNoise."
        )
    if t1 is None or t2 is None:
        warn(f"Qubit {qubit} has no {'T2' if t1 else 'T1'}, so its noise is understated.")
    elif t2 > 2 * t1:
        warn(f"Qubit {qubit} reports T2 > 2·T1, which is unphysical. T2 = 2·T1 is used.")
    t1 = t1 or math.inf
    return t1, min(t2 or math.inf, 2 * t1)


def _relaxation(t1: float, t2: float, duration: float) -> Kraus:
    """Amplitude damping and a phase flip, in closed form so that short waits keep their errors."""
    decay = -math.expm1(-duration / t1)
    flip = -math.expm1(-duration * (1 / t2 - 1 / (2 * t1))) / 2
    remaining = math.exp(-duration / (2 * t1))
    return Kraus(
        [
            math.sqrt(1 - flip) * np.diag([1, remaining]),
            math.sqrt(flip) * np.diag([1, -remaining]),
            math.sqrt(decay) * np.array([[0, 1], [0, 0]]),
        ]
    )
