"""`NoiseExperiment`, and its short form `learn_noise`: from a sampler to a noise.

A setting is one experiment: a prepared state, a wait and a basis. Each has its own circuit. A
`Calibration` holds what a device reports: its gates, their errors and durations, T1, T2 and ZZ.
"""

from __future__ import annotations

import json
import math
import os
from collections.abc import Iterable, Sequence
from itertools import combinations
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import BaseSamplerV2
from qiskit.providers import BackendV2
from qiskit.transpiler import Target

from qiskit_dfs.calibration import Calibration, Qubits
from qiskit_dfs.codes.io.archive import FileFormat, read_archive, write_archive
from qiskit_dfs.devices.job_limits import check_own_job
from qiskit_dfs.devices.labels import checked_descriptions, labels_of
from qiskit_dfs.devices.learning.design import MAX_QUBITS, Design, read_design
from qiskit_dfs.devices.learning.model import RateModel
from qiskit_dfs.devices.learning.result import LearnedNoise, counts_kept_on_error, fit_and_warn
from qiskit_dfs.devices.learning.settings import Setting, choose_settings, setting_circuits
from qiskit_dfs.devices.sampling import JobOutput, ResultLike, outcomes_of, read_outputs, sent_jobs
from qiskit_dfs.exceptions import DFSError, warn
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

_FORMAT = FileFormat(noun="noise experiment", version=1, writer="NoiseExperiment.save")


class NoiseExperiment:
    """The experiment of `learn_noise` in three steps: send its circuits, save it, analyse later.

    Args:
        backend: The backend that will run the circuits, or its target.
        qubits: Up to 10 of the device's qubits, which become qubits 0, 1, … of the noise.
        duration: The wait, in seconds.
        seed: For the choice of the circuits, and of the shots that a search will not see; whatever
            `numpy.random.default_rng` takes.

    Raises:
        DFSError: If a qubit does not work, or the wait is far beyond T1.

    Examples:
        >>> from tempfile import TemporaryDirectory
        >>> from qiskit.providers.fake_provider import GenericBackendV2
        >>> from qiskit_aer.primitives import SamplerV2
        >>> from qiskit_dfs import NoiseExperiment
        >>> backend = GenericBackendV2(2, seed=0)
        >>> experiment = NoiseExperiment(backend, [0], 20e-6, seed=0)
        >>> job = SamplerV2.from_backend(backend, seed=0).run(experiment.circuits(), shots=400)
        >>> with TemporaryDirectory() as folder:
        ...     experiment.save(f"{folder}/experiment.npz")
        ...     NoiseExperiment.load(f"{folder}/experiment.npz").analyze(job.result())
        <LearnedNoise: 20 µs on qubits [0]>
    """

    def __init__(
        self, backend: BackendV2 | Target, qubits: Sequence[int], duration: float, seed: Seed = None
    ) -> None:
        calibration = Calibration.of(backend)
        seconds = real_number(duration, "duration")
        chosen = qubit_indices(qubits, "qubits", calibration.num_qubits)
        _require_learnable(calibration, chosen, seconds)
        rng = random_generator(seed)
        settings = choose_settings(calibration, chosen, seconds, rng)
        model = RateModel(len(chosen), _coupled_wires(calibration, chosen), seconds)
        self._calibration = calibration
        self._design = Design(chosen, model, tuple(settings))
        # This is fixed now, so that the same result is always split into the same two halves.
        self._split_state = _pcg64_state(rng)

    @property
    def qubits(self) -> tuple[int, ...]:
        """The device's qubit for each of the noise's qubits 0, 1, …."""
        return self._design.qubits

    @property
    def duration(self) -> float:
        """The wait, in seconds."""
        return self._design.model.duration

    @property
    def settings(self) -> tuple[Setting, ...]:
        """What each of the `circuits` does, as in `LearnedNoise.settings`."""
        return self._design.settings

    def circuits(
        self, *, sampler: BaseSamplerV2 | None = None, shots: int | None = None
    ) -> list[QuantumCircuit]:
        """Return the circuits, which need no transpiling. Give each a few thousand shots.

        Args:
            sampler: The sampler that will run them, if you want its options checked as in
                `learn_noise`.
            shots: The shots that each will get, if you want to be told when they are too few, or
                too many for one job. Nothing is sent.
        """
        if shots is not None:
            whole_number(shots, "shots", _MIN_SHOTS_PER_CIRCUIT)
        labels = labels_of(self._source, ["noise"] * len(self.settings))
        circuits = setting_circuits(self._calibration, self.qubits, self.settings, labels)
        check_own_job(sampler, circuits, shots, self._calibration)
        return circuits

    def analyze(self, result: ResultLike) -> LearnedNoise:
        """Return the noise that fits the counts of a job that ran the `circuits`.

        Args:
            result: The job, or its result. The shots of a list of jobs or results are pooled.

        Raises:
            DFSError: If the result is of other circuits, lacks one, or has them in another order,
                or if its counts do not determine the rates.
        """
        outputs = read_outputs(result, job_id=None)
        for output in outputs:
            checked_descriptions(self._source, output.labels)
        return self._fitted(outputs)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the experiment to exactly `path`, as a versioned ``.npz`` file, atomically."""
        device = self._calibration.restricted_to(self.qubits).to_data()
        fields = {
            **self._design.fields(),
            "device": json.dumps(device),
            "split_state": json.dumps(self._split_state),
        }
        write_archive(path, fields, _FORMAT)

    @staticmethod
    def load(path: str | os.PathLike[str]) -> NoiseExperiment:
        """Read the experiment that `save` wrote. It needs no backend."""
        fields = read_archive(path, _FORMAT)
        damaged = DFSError(f"{path} is damaged: its entries do not fit. Save it again.")
        design = read_design(fields)
        if design is None:
            raise damaged
        experiment = NoiseExperiment.__new__(NoiseExperiment)  # its settings are not drawn again
        experiment._design = design
        try:
            experiment._calibration = Calibration.from_data(json.loads(str(fields["device"])))
            experiment._split_state = json.loads(str(fields["split_state"]))
            _generator_in(experiment._split_state)  # raises if that is no state
        except (AttributeError, KeyError, OverflowError, TypeError, ValueError) as error:
            raise damaged from error
        return experiment

    @property
    def _source(self) -> str:
        """What identifies this experiment in the labels of its circuits. Saved jobs rely on it."""
        return json.dumps([self.qubits, self.duration, self.settings])

    def _fitted(self, outputs: Iterable[JobOutput]) -> LearnedNoise:
        """Return the noise that fits the outputs of some jobs, which may arrive one by one."""
        rng = _generator_in(self._split_state)
        # The noise shares this array, so it has the counts so far even if a later job fails.
        halves = np.zeros(self._design.counts_shape, dtype=np.int64)
        noise = LearnedNoise(self.qubits, self._design.model, self.settings, halves)
        with counts_kept_on_error(noise):
            for output in outputs:
                _add_shots(output, halves, rng)
            fewest_shots = halves.sum(axis=(0, 2)).min()
            if fewest_shots < _MIN_SHOTS_PER_CIRCUIT:
                warn(
                    f"A circuit has only {fewest_shots} shots, and the error bars need at least "
                    f"{_MIN_SHOTS_PER_CIRCUIT}. Run the circuits again, and analyse both results "
                    "together."
                )
            fit_and_warn(noise)
        return noise

    def __repr__(self) -> str:
        return (
            f"<NoiseExperiment: {len(self.settings)} circuits for {self.duration * 1e6:g} µs on "
            f"qubits {list(self.qubits)}>"
        )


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

    This is the short form of `NoiseExperiment`. It sends as few jobs as Runtime's limits allow, and
    waits for the results. After any error, ``error.experiment.analyze(error.jobs)`` gives the noise
    from the jobs that are done or may still run. Counts that have arrived are in ``error.noise``.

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
    experiment = NoiseExperiment(backend, qubits, duration, seed)
    num_circuits = len(experiment.settings)
    shots_per_circuit = (
        whole_number(shots, "shots", _MIN_SHOTS_PER_CIRCUIT * num_circuits) // num_circuits
    )
    circuits = experiment.circuits()
    try:
        with sent_jobs(sampler, circuits, shots_per_circuit, experiment._calibration) as outputs:
            return experiment._fitted(outputs)
    except BaseException as error:  # also Ctrl-C
        error.experiment = experiment  # type: ignore[attr-defined]
        if getattr(error, "jobs", None):
            error.add_note("Its attribute `experiment` has the methods analyze and save.")
        raise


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


def _pcg64_state(rng: np.random.Generator) -> Any:
    """Return a generator's state as a dictionary. One of another kind first seeds a PCG64."""
    if isinstance(rng.bit_generator, np.random.PCG64):
        return rng.bit_generator.state
    return np.random.PCG64(rng.integers(2**63)).state


def _generator_in(state: Any) -> np.random.Generator:
    """Return a new generator that goes on from a state of `_pcg64_state`."""
    bit_generator = np.random.PCG64()
    bit_generator.state = state
    return np.random.Generator(bit_generator)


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
