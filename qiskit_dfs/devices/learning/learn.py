"""`learn_noise`: from a sampler to a noise.

A setting is one experiment: a prepared state, a wait and a basis. Each has its own circuit. A
`Calibration` holds what a device reports: its gates, their errors and durations, T1, T2 and ZZ.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import combinations

import numpy as np
from qiskit.primitives import BaseSamplerV2
from qiskit.providers import BackendV2
from qiskit.transpiler import Target

from qiskit_dfs.calibration import Calibration, Qubits
from qiskit_dfs.devices.learning.model import RateModel
from qiskit_dfs.devices.learning.result import (
    MAX_QUBITS,
    LearnedNoise,
    counts_kept_on_error,
    fit_and_warn,
)
from qiskit_dfs.devices.learning.settings import choose_settings, setting_circuits
from qiskit_dfs.devices.sampling import JobOutput, outcomes_of, sent_jobs
from qiskit_dfs.exceptions import DFSError
from qiskit_dfs.utils.arguments import (
    Seed,
    qubit_indices,
    random_generator,
    real_number,
    whole_number,
)

_MIN_SHOTS_PER_CIRCUIT = 100
"""With fewer, the normal approximations behind the error bars and the tests would fail. A higher
floor would refuse small budgets that work."""

_MAX_LIFETIMES = 10
"""The longest duration, in units of T1. A longer one is likely in the wrong unit, and its job would
take hours. A lower limit would refuse waits that still keep some signal."""


def learn_noise(
    sampler: BaseSamplerV2,
    backend: BackendV2 | Target,
    qubits: Sequence[int],
    duration: float,
    shots: int = 200_000,
    seed: Seed = None,
) -> LearnedNoise:
    """Measure the noise of qubits that wait, with the correlations that calibration data lacks.

    Product states wait for up to eight times `duration`. Each qubit's decay and detuning, ZZ on
    coupled pairs and a matrix of correlated dephasing are fitted to the parities of pairs, with
    readout errors apart. Further settings test that model, and a `DFSWarning` says if it fails.

    This sends one job for each ten million shots, and waits for the results. Any error that is
    raised after counts have arrived carries them as its attribute ``noise``, which can be saved.

    Args:
        sampler: Such as ``SamplerV2(backend)`` from `qiskit_ibm_runtime`, with no decoupling or
            twirling. It is not changed.
        backend: The sampler's backend, or its target.
        qubits: Up to 10 of the device's qubits, which become qubits 0, 1, … of the result.
        duration: The wait, in seconds.
        shots: The most shots to take, over all circuits together.
        seed: For the choice of the circuits, and of the shots that a search will not see; whatever
            `numpy.random.default_rng` takes.

    Raises:
        DFSError: If a qubit does not work, the wait is far beyond T1, the shots are too few, a job
            fails or returns fewer shots than it was asked for, or the counts do not determine the
            rates.

    Examples:
        >>> from qiskit.providers.fake_provider import GenericBackendV2
        >>> from qiskit_aer.primitives import SamplerV2
        >>> from qiskit_dfs import find_adfs, learn_noise
        >>> backend = GenericBackendV2(2, seed=0)
        >>> sampler = SamplerV2.from_backend(backend, seed=0)
        >>> noise = learn_noise(sampler, backend, [0, 1], 20e-6, shots=20_000, seed=0)
        >>> noise
        <LearnedNoise: 20 µs on qubits [0, 1]>
        >>> find_adfs(noise, gauge_dim=1, seed=0).helps
        False
    """
    calibration = Calibration.of(backend)
    seconds = real_number(duration, "duration")
    chosen = qubit_indices(qubits, "qubits", calibration.num_qubits)
    _require_learnable(calibration, chosen, seconds)
    rng = random_generator(seed)
    settings = choose_settings(calibration, chosen, seconds, rng)
    total_shots = whole_number(shots, "shots", _MIN_SHOTS_PER_CIRCUIT * len(settings))
    circuits = setting_circuits(calibration, chosen, settings)

    # These are the counts, with the axes (random half of the shots, setting, outcome). The result
    # shares this array, so it has the counts so far even if a job fails.
    halves = np.zeros((2, len(settings), 2 ** len(chosen)), dtype=np.int64)
    model = RateModel(len(chosen), _coupled_wires(calibration, chosen), seconds)
    noise = LearnedNoise(chosen, model, settings, halves)
    shots_per_circuit = total_shots // len(circuits)
    with (
        counts_kept_on_error(noise),
        sent_jobs(sampler, circuits, shots_per_circuit, calibration) as outputs,
    ):
        for output in outputs:
            _add_shots(output, halves, rng)
        fit_and_warn(noise)
    return noise


def _require_learnable(calibration: Calibration, qubits: Qubits, seconds: float) -> None:
    """Refuse too many qubits, qubits that do not work, and a wait that no state would outlast.

    The wait of `seconds` is refused if it exceeds `_MAX_LIFETIMES` times the longest T1 of the
    qubits.
    """
    if len(qubits) > MAX_QUBITS:
        raise DFSError(f"Noise can be learned on {MAX_QUBITS} qubits at most. Pass fewer.")
    dead = [qubit for qubit in qubits if not calibration.qubit_works(qubit)]
    if dead:
        raise DFSError(f"Qubit(s) {dead} cannot be rotated and measured. Choose other qubits.")
    t1_times = [calibration.lifetimes(qubit).t1 for qubit in qubits]  # None where unknown
    longest_t1 = max(t1 or math.inf for t1 in t1_times)
    if seconds > _MAX_LIFETIMES * longest_t1:
        raise DFSError(
            f"No state outlasts a wait of {seconds:g} s, since T1 is at most {longest_t1:.2g} s. "
            "Give a shorter duration, in seconds, such as 20e-6."
        )


def _coupled_wires(calibration: Calibration, qubits: Qubits) -> tuple[tuple[int, int], ...]:
    """Return the pairs that are coupled, and so may have ZZ, by their positions in `qubits`."""
    pairs = combinations(range(len(qubits)), 2)
    return tuple((a, b) for a, b in pairs if calibration.are_coupled(qubits[a], qubits[b]))


def _add_shots(output: JobOutput, halves: np.ndarray, rng: np.random.Generator) -> None:
    """Add each shot of a job to a random half of the counts.

    `halves` has the axes (half, circuit, outcome), and is changed in place. If too few shots came
    back, they are added before the error is raised.
    """
    for index, bits in enumerate(output.bits):
        outcomes = outcomes_of(bits)  # an integer for each shot
        # The split is random because a sampler may sort its shots. Taking every other shot would
        # then give two nearly equal halves, and not independent ones.
        half_of_each_shot = rng.permutation(len(outcomes)) % 2
        circuit_counts = halves[:, index]  # a view, with the axes (half, outcome)
        np.add.at(circuit_counts, (half_of_each_shot, outcomes), 1)  # adds 1 for each shot
    fewest = min(bits.num_shots for bits in output.bits)
    if output.shots is not None and fewest < output.shots:
        raise DFSError(
            f"The sampler returned only {fewest} of the {output.shots} shots that a circuit "
            "asked for. Check its limit on shots, or use the counts that did arrive."
        )
