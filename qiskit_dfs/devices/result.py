"""What a search on a device reports."""

from __future__ import annotations

import json
import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import overload

from qiskit import QuantumCircuit
from qiskit.primitives import BaseSamplerV2

from qiskit_dfs.codes.code import Code
from qiskit_dfs.decoupling import Pulses
from qiskit_dfs.devices.analysis import Comparison, forecast_run, labelled_circuits, measured_runs
from qiskit_dfs.devices.check import checked_in_aer
from qiskit_dfs.devices.competitors import Competitors
from qiskit_dfs.devices.job import MemoryExperiment
from qiskit_dfs.devices.job_limits import check_own_job
from qiskit_dfs.devices.result_format import read_result, write_result
from qiskit_dfs.devices.run_result import DeviceRunResult
from qiskit_dfs.devices.sampling import ResultLike, read_outputs, sent_jobs
from qiskit_dfs.devices.variations import checked_durations, varied
from qiskit_dfs.exceptions import DFSError, DFSWarning, warn
from qiskit_dfs.noise.added_noise import NoiseAfterWait
from qiskit_dfs.simulation.result import SimulationResult
from qiskit_dfs.utils.display import Summary


@dataclass(frozen=True)
class DeviceCodeResult(Summary):
    """The best way to store a qubit that `find_device_code` found.

    Attributes:
        code: The code, which carries its tuned encoder. If nothing `helps`, it is the bare qubit.
        qubits: The device's qubit for each of the code's. The first holds the unencoded state.
        fidelity: The entanglement fidelity over the runs kept. If readout counts, it is that of
            the job, as in `forecast`. Otherwise it is that of `round_trip` alone.
        acceptance: The share of runs that are kept, which is 1 with no post-selection and no copy.
        bare_fidelity: The fidelity of the best bare qubit, with an echo if that is better.
        bare_qubit: That qubit.
        bare_num_pulses: How many pulses its echo has, or 0 if it does better without one.
        helps: Whether the code beats it.
        counted: Which of the device's errors the figures count, in words.

    Examples:
        A wait of one nanosecond costs less than any gate:

        >>> from qiskit.providers.fake_provider import GenericBackendV2
        >>> from qiskit_dfs import find_device_code
        >>> found = find_device_code(GenericBackendV2(2, seed=0), 1e-9, seed=0)
        >>> found.helps, found.qubits == (found.bare_qubit,), found.acceptance
        (False, True, 1.0)
    """

    code: Code
    qubits: tuple[int, ...]
    fidelity: float
    acceptance: float
    bare_fidelity: float
    bare_qubit: int
    bare_num_pulses: int
    helps: bool
    counted: str
    _encoded: MemoryExperiment = field(compare=False)
    _plain: MemoryExperiment = field(compare=False)
    _echo: MemoryExperiment | None = field(compare=False)  # None if no pulse fits in the wait
    _competitors: Competitors = field(compare=False)

    @property
    def encoder(self) -> QuantumCircuit:
        """The tuned encoder, whose wire i is ``qubits[i]``. Its inverse is the decoder."""
        return self.code.encoder()

    @property
    def num_pulses(self) -> int:
        """How many pulses decouple each of the code's qubits during the wait."""
        return self._encoded.pulses.number

    @property
    def decoupling(self) -> bool | str:
        """False if the code has no pulses, True if they are X pulses, or "XY4"."""
        return self._encoded.pulses.decoupling

    @property
    def staggered(self) -> bool:
        """Whether coupled qubits get their pulses at different times, and not together."""
        return self._encoded.pulses.staggered

    @property
    def copy_answer(self) -> bool:
        """Whether the search was for a job that copies the answer before it is read."""
        return self._encoded.copy_qubit is not None

    @property
    def round_trip(self) -> QuantumCircuit:
        """Encoder, wait and decoder, scheduled on the device's qubits in its own gates.

        The state is on ``qubits[0]`` before and after, and nothing is measured. The other `qubits`
        must start in state 0, and a run is kept if they end in it.
        """
        return self._encoded.round_trip()

    def circuits(
        self,
        *,
        copy_answer: bool | None = None,
        durations: Sequence[float] | None = None,
        sampler: BaseSamplerV2 | None = None,
        shots: int | None = None,
    ) -> list[QuantumCircuit]:
        """Return the circuits of the job, which need no transpiling.

        Six store the axis states +Z, −Z, +X, −X, +Y and −Y in the code. Six more do so in the bare
        qubit, and the last six in the bare qubit with its echo, unless no pulse fits in the wait.
        The bare qubits are the best in this job, so their readout counts whatever the search did.

        Args:
            copy_answer: Whether a CX copies the answer to a neighbour before it is read, so that
                runs in which the two differ can be discarded. The bare qubit gets the same help. By
                default, as in the search.
            durations: The waits of a lifetime curve, in seconds. Each gets its circuits in turn.
                The code keeps its qubits and its encoder, but the bare qubits and the numbers of
                pulses are chosen for each wait.
            sampler: The sampler that will run them, if you want its options checked as in `run`.
            shots: The shots that each will get, if you want to be told when one job cannot hold
                them. Nothing is sent.
        """
        comparisons = self._comparisons(copy_answer, durations)
        circuits = labelled_circuits(comparisons, self._source, is_curve=durations is not None)
        check_own_job(sampler, circuits, shots, self._encoded.calibration)
        return circuits

    def analyze(
        self, result: ResultLike, *, job_id: str | None = None
    ) -> DeviceRunResult | list[DeviceRunResult]:
        """Return the figures of a job that ran the `circuits`, with whichever options.

        If they had ``durations``, this is a list with one run for each.

        Args:
            result: The job, or its result. The shots of a list of jobs or results are pooled.
            job_id: The id to keep with a result, which unlike a job does not know its own.

        Raises:
            DFSError: If the result is of other circuits, lacks one, or has them in another order.
        """
        outputs = read_outputs(result, job_id)
        return measured_runs(outputs, self._source, self._encoded.postselect)

    @overload
    def run(
        self,
        sampler: BaseSamplerV2,
        *,
        shots: int | None = None,
        copy_answer: bool | None = None,
        durations: None = None,
    ) -> DeviceRunResult: ...

    @overload
    def run(
        self,
        sampler: BaseSamplerV2,
        *,
        shots: int | None = None,
        copy_answer: bool | None = None,
        durations: Sequence[float],
    ) -> list[DeviceRunResult]: ...

    def run(
        self,
        sampler: BaseSamplerV2,
        *,
        shots: int | None = None,
        copy_answer: bool | None = None,
        durations: Sequence[float] | None = None,
    ) -> DeviceRunResult | list[DeviceRunResult]:
        """Send the `circuits` as one job, wait for its result, and `analyze` that.

        Shots that would pass Runtime's limits are spread over several jobs. An error carries the
        jobs that are done or may still run as its attribute ``jobs``, which `analyze` takes.

        Args:
            sampler: Such as ``SamplerV2(backend)`` from `qiskit_ibm_runtime`.
            shots: For each circuit; by default, the sampler's own number.
            copy_answer: As for `circuits`.
            durations: As for `circuits`. The result is then a list, with one run for each.
        """
        circuits = self.circuits(copy_answer=copy_answer, durations=durations)
        with sent_jobs(sampler, circuits, shots, self._encoded.calibration) as outputs:
            return measured_runs(list(outputs), self._source, self._encoded.postselect)

    @overload
    def forecast(
        self, *, copy_answer: bool | None = None, durations: None = None
    ) -> DeviceRunResult: ...

    @overload
    def forecast(
        self, *, copy_answer: bool | None = None, durations: Sequence[float]
    ) -> list[DeviceRunResult]: ...

    def forecast(
        self, *, copy_answer: bool | None = None, durations: Sequence[float] | None = None
    ) -> DeviceRunResult | list[DeviceRunResult]:
        """Return what `run` would measure with endless shots, by the model of the device.

        If readout counted in the search, those are the result's own figures. Otherwise they are
        lower, since a job pays for preparing and reading each state.
        """
        runs = [
            forecast_run(comparison) for comparison in self._comparisons(copy_answer, durations)
        ]
        has_other_waits = any(run.duration != self._encoded.seconds for run in runs)
        if has_other_waits and isinstance(self._competitors.noise, NoiseAfterWait):
            warn(
                "The search's noise is a channel, so it is forecast to be the same after every "
                "wait. Search with a Lindbladian if it grows with time."
            )
        return runs[0] if durations is None else runs

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result to exactly `path`, as a versioned ``.npz`` file, atomically.

        The file holds the device's calibration and the search's noise too.

        Examples:
            >>> from tempfile import TemporaryDirectory
            >>> from qiskit.primitives import StatevectorSampler
            >>> from qiskit.providers.fake_provider import GenericBackendV2
            >>> from qiskit_dfs import DeviceCodeResult, find_device_code
            >>> found = find_device_code(GenericBackendV2(2, seed=0), 50e-6, seed=0)
            >>> job = StatevectorSampler().run(found.circuits(), shots=100)
            >>> with TemporaryDirectory() as folder:
            ...     found.save(f"{folder}/found.npz")
            ...     DeviceCodeResult.load(f"{folder}/found.npz").analyze(job.result()).fidelity
            1.0
        """
        write_result(path, vars(self))

    @staticmethod
    def load(path: str | os.PathLike[str]) -> DeviceCodeResult:
        """Read the result that `save` wrote. It is whole, and needs no backend.

        Raises:
            DFSError: If the file is damaged, foreign, over the memory limit or of a newer format.
        """
        return DeviceCodeResult(**read_result(path))

    @property
    def _source(self) -> str:
        """What identifies this search in the labels of its circuits. Saved jobs rely on it."""
        gates = self.code._fields()
        encoder = [gates["pairs"].tolist(), gates["angles"].tolist()]
        qubits = [int(qubit) for qubit in self.qubits]
        return json.dumps([encoder, qubits, self.fidelity, self.bare_fidelity])

    def _comparisons(
        self, copy_answer: bool | None, durations: Sequence[float] | None
    ) -> list[Comparison]:
        """Return the experiments of each wait by name, in the order of the job's circuits."""
        if copy_answer not in (None, False, True):
            raise DFSError("copy_answer must be True, False, or None to follow the search.")
        copies = self.copy_answer if copy_answer is None else bool(copy_answer)
        waits = [self._encoded.seconds]
        if durations is not None:
            waits = checked_durations(durations, self._encoded)
        missing = [seconds for seconds in waits if (seconds, copies) not in self._known]
        if missing:
            comparisons = varied(self._encoded, self._competitors, missing, copies)
            for seconds, comparison in zip(missing, comparisons, strict=True):
                self._known[seconds, copies] = comparison
        return [self._known[seconds, copies] for seconds in waits]

    @cached_property
    def _known(self) -> dict[tuple[float, bool], Comparison]:
        """The comparisons that were made so far, by their wait and by whether they have a copy."""
        if not self._competitors.readout:  # the search's bare qubits may not be the best in a job
            return {}
        searched = {"code": self._encoded, "plain": self._plain}
        if self._echo is not None:
            searched["echo"] = self._echo
        return {(self._encoded.seconds, self.copy_answer): searched}

    def _forecast_text(self) -> str:
        """Return the job's forecast as one line of the summary, or why there is none."""
        try:
            with warnings.catch_warnings(action="ignore", category=DFSWarning):
                job = self.forecast()
        except DFSError as error:
            return f"none. {error}"
        text = f"fidelity {job.fidelity:.4f} with {job.acceptance:.0%} kept"
        if self.helps:
            text += f", bare {job.bare_fidelity:.4f}"
            if job.fidelity < 1:
                text += f", gain {job.gain:.2f}"
            if job.fidelity < job.bare_fidelity:
                text += ", so the code would lose"
        calibration = self._encoded.calibration
        if any(calibration.error("measure", (qubit,)) is None for qubit in self.qubits):
            text += " (the device reports no readout error)"
        return text

    @property
    def _better_bare(self) -> MemoryExperiment:
        """The experiment of the `bare_qubit`."""
        return self._echo if self._echo and self.bare_num_pulses else self._plain

    def _checked_in_aer(self) -> SimulationResult:
        """Return what `simulate` gives for this result."""
        readout = self._competitors.readout
        result = checked_in_aer(self.code, self._encoded, self._better_bare, readout)
        return replace(result, counted=self.counted)

    def __str__(self) -> str:
        bare_fidelity = f"{self.bare_fidelity:.6f}"
        bare_pulses = _decoupling_clause(self._better_bare.pulses)
        if not self.helps:
            return (
                f"Encoding gains nothing: no code that was found beats qubit {self.bare_qubit} "
                f"alone{bare_pulses}, whose fidelity is {bare_fidelity}.\n"
                f"  counted       {self.counted}\n"
                f"  job forecast  {self._forecast_text()}"
            )
        copy = ""
        if self.copy_answer:
            copy = f", with the answer copied to qubit {self._encoded.copy_qubit}"
        num_gates = self.encoder.num_nonlocal_gates()
        return (
            f"A code on qubits {list(self.qubits)}, encoded with {num_gates} two-qubit gate(s)"
            f"{_decoupling_clause(self._encoded.pulses)}{copy}\n"
            f"  fidelity       {self.fidelity:.6f}\n"
            f"  acceptance     {self.acceptance:.6f}\n"
            f"  bare fidelity  {bare_fidelity} on qubit {self.bare_qubit}{bare_pulses}\n"
            f"  counted        {self.counted}\n"
            f"  job forecast   {self._forecast_text()}"
        )

    def __repr__(self) -> str:
        return (
            f"<DeviceCodeResult: fidelity {self.fidelity:.6f} at acceptance "
            f"{self.acceptance:.4f}, on qubits {list(self.qubits)}>"
        )


def _decoupling_clause(pulses: Pulses) -> str:
    """Return the words that a summary adds for decoupling pulses, or none if there are none."""
    return f", decoupled by {pulses.description}" if pulses.number else ""
