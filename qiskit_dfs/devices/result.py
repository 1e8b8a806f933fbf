"""What a search on a device reports."""

from __future__ import annotations

import json
from dataclasses import dataclass, field
from typing import cast

from qiskit import QuantumCircuit
from qiskit.primitives import BaseSamplerV2

from qiskit_dfs.codes.code import Code
from qiskit_dfs.decoupling import Pulses
from qiskit_dfs.devices.analysis import Comparison, forecast_run, labelled_circuits, measured_runs
from qiskit_dfs.devices.job import MemoryExperiment
from qiskit_dfs.devices.job_limits import check_own_job
from qiskit_dfs.devices.run_result import DeviceRunResult
from qiskit_dfs.devices.sampling import ResultLike, read_outputs, sent_jobs
from qiskit_dfs.utils.display import Summary


@dataclass(frozen=True)
class DeviceCodeResult(Summary):
    """The best way to store a qubit that `find_device_code` found.

    Attributes:
        code: The code, which carries its tuned encoder. If nothing `helps`, it is the bare qubit.
        qubits: The device's qubit for each of the code's. The first holds the unencoded state.
        fidelity: The entanglement fidelity of `round_trip`, over the runs kept. If readout
            counts, a misreading is modelled as one bit flip, as in `simulate`. For the figure that
            a job would measure, see `forecast`.
        acceptance: The share of runs that are kept, which is 1 without post-selection.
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
        sampler: BaseSamplerV2 | None = None,
        shots: int | None = None,
    ) -> list[QuantumCircuit]:
        """Return the circuits of the job, which need no transpiling.

        Six store the axis states +Z, −Z, +X, −X, +Y and −Y in the code. Six more do so in the bare
        qubit, and the last six in the bare qubit with its echo, unless no pulse fits in the wait.

        Args:
            copy_answer: Whether a CX copies the answer to a neighbour before it is read, so that
                runs in which the two differ can be discarded. The bare qubit gets the same help. By
                default, as in the search.
            sampler: The sampler that will run them, if you want its options checked as in `run`.
            shots: The shots that each will get, if you want to be told when one job cannot hold
                them. Nothing is sent.
        """
        circuits = labelled_circuits([self._experiments(copy_answer)], self._source, is_curve=False)
        check_own_job(sampler, circuits, shots, self._encoded.calibration)
        return circuits

    def analyze(self, result: ResultLike, *, job_id: str | None = None) -> DeviceRunResult:
        """Return the figures of a job that ran the `circuits`, with whichever options.

        Args:
            result: The job, or its result. The shots of a list of jobs or results are pooled.
            job_id: The id to keep with a result, which unlike a job does not know its own.

        Raises:
            DFSError: If the result is of other circuits, lacks one, or has them in another order.
        """
        outputs = read_outputs(result, job_id)
        return cast(DeviceRunResult, measured_runs(outputs, self._source, self._encoded.postselect))

    def run(
        self, sampler: BaseSamplerV2, *, shots: int | None = None, copy_answer: bool | None = None
    ) -> DeviceRunResult:
        """Send the `circuits` as one job, wait for its result, and `analyze` that.

        Shots that would pass Runtime's limits are spread over several jobs. An error carries the
        jobs that are done or may still run as its attribute ``jobs``, which `analyze` takes.

        Args:
            sampler: Such as ``SamplerV2(backend)`` from `qiskit_ibm_runtime`.
            shots: For each circuit; by default, the sampler's own number.
            copy_answer: As for `circuits`.
        """
        circuits = self.circuits(copy_answer=copy_answer)
        with sent_jobs(sampler, circuits, shots, self._encoded.calibration) as outputs:
            return cast(
                DeviceRunResult,
                measured_runs(list(outputs), self._source, self._encoded.postselect),
            )

    def forecast(self, *, copy_answer: bool | None = None) -> DeviceRunResult:
        """Return what `run` would measure with endless shots, by the model of the device.

        That is a little less than `fidelity`. A job also pays for the gates that prepare and read
        each state. And a misreading of chance p costs it 3p/2, not the p of a bit flip, since it
        spoils the answer along all three axes.
        """
        return forecast_run(self._experiments(copy_answer))

    @property
    def _source(self) -> str:
        """What identifies this search in the labels of its circuits. Saved jobs rely on it."""
        gates = self.code._fields()
        encoder = [gates["pairs"].tolist(), gates["angles"].tolist()]
        qubits = [int(qubit) for qubit in self.qubits]
        return json.dumps([encoder, qubits, self.fidelity, self.bare_fidelity])

    def _experiments(self, copy_answer: bool | None) -> Comparison:
        """Return the job's experiments by name, in the order of its circuits."""
        experiments = {"code": self._encoded, "plain": self._plain}
        if self._echo is not None:
            experiments["echo"] = self._echo
        if copy_answer is None:
            return experiments
        return {name: each.with_copy(copy_answer) for name, each in experiments.items()}

    def __str__(self) -> str:
        bare_fidelity = f"{self.bare_fidelity:.6f}"
        bare = self._echo if self._echo and self.bare_num_pulses else self._plain
        bare_pulses = _decoupling_clause(bare.pulses)
        if not self.helps:
            return (
                f"Encoding gains nothing: no code that was found beats qubit {self.bare_qubit} "
                f"alone{bare_pulses}, whose fidelity is {bare_fidelity}.\n"
                f"  counted  {self.counted}"
            )
        num_gates = self.encoder.num_nonlocal_gates()
        return (
            f"A code on qubits {list(self.qubits)}, encoded with {num_gates} two-qubit gate(s)"
            f"{_decoupling_clause(self._encoded.pulses)}\n"
            f"  fidelity       {self.fidelity:.6f}\n"
            f"  acceptance     {self.acceptance:.6f}\n"
            f"  bare fidelity  {bare_fidelity} on qubit {self.bare_qubit}{bare_pulses}\n"
            f"  counted        {self.counted}\n"
            "A job loses more to readout; forecast() gives the figures that run() should measure."
        )

    def __repr__(self) -> str:
        return (
            f"<DeviceCodeResult: fidelity {self.fidelity:.6f} at acceptance "
            f"{self.acceptance:.4f}, on qubits {list(self.qubits)}>"
        )


def _decoupling_clause(pulses: Pulses) -> str:
    """Return the words that a summary adds for decoupling pulses, or none if there are none."""
    if not pulses.number:
        return ""
    timing = "" if pulses.staggered else " simultaneous"
    sequence = "" if pulses.sequence == "X" else f" ({pulses.sequence})"
    return f", decoupled by {pulses.number}{timing} pulses{sequence}"
