"""Running circuits through a sampler, and reading the bits that come back.

Each circuit has one classical register, whose name is called its label.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit
from qiskit.primitives import BasePrimitiveJob, BaseSamplerV2, BitArray, PrimitiveResult, PubResult

from qiskit_dfs.calibration import Calibration, Qubits
from qiskit_dfs.devices.job_limits import check_sampler, shots_of_each_job, warn_of_options
from qiskit_dfs.exceptions import DFSError, warn

ResultLike: TypeAlias = (
    PrimitiveResult | BasePrimitiveJob | Sequence[PrimitiveResult | BasePrimitiveJob]
)
"""The result of a sampler's job, or the job itself, or a list of either."""


class JobOutput(NamedTuple):
    """What one job returned.

    Attributes:
        job_id: Its id, if that is known.
        labels: The name of each circuit's register.
        bits: What that register held in each shot.
        shots: How many shots of each circuit were asked for, if that is known.
    """

    job_id: str | None
    labels: list[str]
    bits: list[BitArray]
    shots: int | None = None


def add_measurements(circuit: QuantumCircuit, qubits: Qubits, label: str) -> None:
    """Measure ``qubits[i]`` into bit i of a new register `label`, in a circuit with no clbits."""
    register = ClassicalRegister(len(qubits), label)
    circuit.add_register(register)
    circuit.measure(qubits, register)


def outcomes_of(bits: BitArray) -> np.ndarray:
    """Return each shot's outcome, an integer whose lowest bit is the register's bit 0."""
    place_values = 2 ** np.arange(bits.num_bits)
    return bits.to_bool_array("little") @ place_values


def counts_by_bitstring(counts: np.ndarray) -> dict[str, int]:
    """Return the count of each outcome as Qiskit writes counts, with bit 0 on the right."""
    width = len(counts).bit_length() - 1
    return {f"{outcome:0{width}b}": int(counts[outcome]) for outcome in np.flatnonzero(counts)}


@contextmanager
def sent_jobs(
    sampler: BaseSamplerV2,
    circuits: Sequence[QuantumCircuit],
    shots: int | None,
    calibration: Calibration,
) -> Iterator[Iterator[JobOutput]]:
    """Yield an iterator that sends each job in turn, and waits for its output.

    There is one job unless the `shots` of each circuit pass its limits. Any error in the `with`
    block names the jobs that are done or may still run, and carries them as ``error.jobs``.
    """
    check_sampler(sampler)
    job_shots = shots_of_each_job(sampler, circuits, shots, calibration)
    labels = [circuit.cregs[0].name for circuit in circuits]
    jobs: list[BasePrimitiveJob] = []

    def outputs() -> Iterator[JobOutput]:
        received: list[JobOutput] = []
        for num_shots in job_shots:
            job = _send(sampler, circuits, num_shots)
            jobs.append(job)
            try:
                result = _wait_for(job)
            except _FailedJobError:
                jobs.pop()
                raise
            _, bits = _read_registers(result)
            if [each.num_bits for each in bits] != [circuit.num_clbits for circuit in circuits]:
                raise DFSError(
                    f"Job {job.job_id()} returned {len(bits)} results, which are not those of its "
                    f"{len(circuits)} circuits. Check the sampler."
                )
            # We know what was sent, so it does not matter if the sampler renames registers.
            received.append(JobOutput(job.job_id(), labels, bits, num_shots))
            _warn_if_repeated(received[-1], earlier=received[:-1])
            yield received[-1]

    try:
        yield outputs()
    except BaseException as error:  # also Ctrl-C, and a warning that was made an error
        error.jobs = jobs  # type: ignore[attr-defined]
        if jobs:
            error.add_note(
                f"The jobs {[job.job_id() for job in jobs]} are done or may still run. They are "
                "kept as this error's attribute `jobs`, which analyze takes."
            )
        raise


def read_outputs(results: ResultLike, job_id: str | None) -> list[JobOutput]:
    """Return the output of each job that a user passes, waiting for any that still runs.

    `job_id` is the user's name for a single result, which does not know the id of its job.
    """
    is_list = isinstance(results, list | tuple) and len(results) > 0
    is_list_of_jobs = is_list and not isinstance(results[0], PubResult)
    items: list[Any] = list(results) if is_list_of_jobs else [results]
    if job_id is not None and (len(items) > 1 or not isinstance(job_id, str)):
        raise DFSError("job_id must be a string, for one result. For several, pass their jobs.")

    outputs: list[JobOutput] = []
    for item in items:
        is_job = hasattr(item, "job_id") and hasattr(item, "result")
        result = _wait_for(item) if is_job else item
        labels, bits = _read_registers(result)
        metadata = getattr(result, "metadata", None) or {}
        warn_of_options(metadata.get("options"))
        output = JobOutput(item.job_id() if is_job else job_id, labels, bits)
        _warn_if_repeated(output, earlier=outputs)
        outputs.append(output)
    return outputs


class _FailedJobError(DFSError):
    """A job has ended with no result, so that it is safe to send it again."""


def _send(
    sampler: BaseSamplerV2, circuits: Sequence[QuantumCircuit], shots: int | None
) -> BasePrimitiveJob:
    """Send one job, and return it without waiting."""
    try:
        return sampler.run(circuits, shots=shots)
    except Exception as error:  # each provider has its own
        raise DFSError(
            f"The sampler gave no job, but {type(error).__name__}: {error}. Check that it runs on "
            "this backend, with no twirling. If the connection was lost, look for the job at your "
            "provider before you send it again."
        ) from error


def _wait_for(job: BasePrimitiveJob) -> PrimitiveResult:
    """Return a job's result, or raise an error that says whether the job may still run."""
    try:
        return job.result()
    except KeyboardInterrupt as interrupt:
        interrupt.add_note(
            f"Job {job.job_id()} may still run. Cancel it with its provider if it is not wanted."
        )
        raise
    except Exception as error:  # each provider has its own
        cause = f"{type(error).__name__}: {error}"
        if _has_failed(job):
            raise _FailedJobError(
                f"Job {job.job_id()} failed with {cause}. Check that the sampler runs on this "
                "backend, with no twirling, and try again."
            ) from error
        raise DFSError(
            f"Job {job.job_id()} may still run, but waiting for it ended with {cause}. Do not send "
            "it again. Fetch it from your provider by that id, and pass it to analyze."
        ) from error


def _has_failed(job: BasePrimitiveJob) -> bool:
    """Return whether a job is known to have failed, or to have been cancelled."""
    try:
        status = job.status()
    except Exception:  # the connection may still be down
        return False
    status_name = getattr(status, "name", status)  # Qiskit gives an enum, and Runtime a string
    return status_name in ("ERROR", "CANCELLED")


def _read_registers(result: Any) -> tuple[list[str], list[BitArray]]:
    """Return the label and the bits of each circuit in a sampler's result."""
    if isinstance(result, str):
        raise DFSError(
            "An id or a path is no result. Fetch the job first, as in service.job(job_id), and "
            "pass that."
        )
    pubs = list(result) if isinstance(result, PrimitiveResult | list | tuple) else []
    if not pubs or not all(isinstance(pub, PubResult) for pub in pubs):
        raise DFSError(
            "result must be a sampler's job, what its result() returned, or a list of either, and "
            f"it must not be empty. This {type(result).__name__} is none of these."
        )
    labels = []
    bit_arrays = []
    for index, pub in enumerate(pubs):
        registers = list(pub.data.values())
        has_one_register = len(registers) == 1 and isinstance(registers[0], BitArray)
        if not has_one_register or registers[0].ndim > 0:
            raise DFSError(
                f"The result is of other circuits: number {index} did not return one register of "
                "bits. Run those of circuits() as they are, with a sampler."
            )
        labels += pub.data.keys()
        bit_arrays += registers
    return labels, bit_arrays


def _warn_if_repeated(output: JobOutput, earlier: Sequence[JobOutput]) -> None:
    """Warn if a job has the very shots of an earlier one, although its outcomes are random."""
    if not any(output.bits == other.bits for other in earlier):
        return
    if any(len(bits.get_int_counts()) > 1 for bits in output.bits):
        warn(
            "Two jobs have the very same shots, so the error bars are too small. Pass each result "
            "once, and do not give a simulator the same seed for each job."
        )
