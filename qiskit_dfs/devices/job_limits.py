"""The one rule for sending an experiment: which options of a sampler suit it, and how big a job is.

The options and the limits are those of Qiskit Runtime, and other samplers have neither. See
https://quantum.cloud.ibm.com/docs/guides/job-limits. Its limits on two-qubit gates and on
instructions per qubit are far away.
"""

import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any

from qiskit import QuantumCircuit
from qiskit.primitives import BaseSamplerV2
from qiskit.providers import BackendV2

from qiskit_dfs.calibration import Calibration
from qiskit_dfs.exceptions import DFSError, warn
from qiskit_dfs.scheduling import duration, schedule
from qiskit_dfs.utils.arguments import whole_number

_MAX_EXECUTIONS = 10_000_000  # circuits times shots, in one job
_MAX_SECONDS = 3 * 3600  # on the processor, after which a job is cancelled
_USUAL_REP_DELAY = 250e-6  # the seconds between shots on most of IBM's devices
_USUAL_SHOTS = 4096  # what Runtime takes if it is told nothing

_USED_SHARE_OF_TIME = 0.9
"""The share of the time limit that shots may fill. With more, loading the circuits and resetting
the qubits could get a job cancelled; with less, more jobs queue."""

_OPTIONS_THAT_ADD_PULSES = (
    "dynamical_decoupling.enable",
    "twirling.enable_gates",
    "twirling.enable_measure",
)


def check_sampler(sampler: BaseSamplerV2) -> None:
    """Refuse a sampler that returns no bits, and warn of options that change the experiment."""
    if not isinstance(sampler, BaseSamplerV2):
        raise DFSError(
            f"sampler must be a BaseSamplerV2, such as SamplerV2(backend) from qiskit_ibm_runtime, "
            f"not a {type(sampler).__name__}."
        )
    if _option(sampler, "options.execution.meas_type") in ("kerneled", "avg_kerneled"):
        raise DFSError(
            "The sampler would return signals and not bits. Set its options.execution.meas_type to "
            '"classified".'
        )
    warn_of_options(getattr(sampler, "options", None))


def warn_of_options(options: object) -> None:
    """Warn of options that change the circuits. They are a sampler's, or those in a result."""
    for name in _OPTIONS_THAT_ADD_PULSES:
        if _option(options, name) is True:
            warn(
                f"The sampler has options.{name} on. These circuits are scheduled already, and the "
                "pulses that it adds change their noise, or make the job fail. Turn it off."
            )
    if _option(options, "execution.init_qubits") is False:
        warn(
            "The sampler has options.execution.init_qubits off, but these circuits need qubits "
            "that start in state 0. Turn it on."
        )


def shots_of_each_job(
    sampler: BaseSamplerV2 | None,
    circuits: Sequence[QuantumCircuit],
    shots: int | None,
    calibration: Calibration,
) -> Sequence[int | None]:
    """Return the shots per circuit of each job, when the fewest jobs share `shots` evenly.

    Every job has all the circuits, so that the first jobs are of use if a later one fails. None
    stands for the sampler's own number of shots.
    """
    if shots is None:
        default = _option(sampler, "default_shots") or _option(sampler, "options.default_shots")
        total = int(default or _USUAL_SHOTS)
    else:
        total = whole_number(shots, "shots")
    num_jobs = math.ceil(total / _most_shots(sampler, circuits, calibration))
    if num_jobs == 1 and shots is None:
        return [None]
    base_shots, remainder = divmod(total, num_jobs)
    return [base_shots] * (num_jobs - remainder) + [base_shots + 1] * remainder


def check_own_job(
    sampler: BaseSamplerV2 | None,
    circuits: Sequence[QuantumCircuit],
    shots: int | None,
    calibration: Calibration,
) -> None:
    """Check the one job that users will send themselves, as far as they name sampler and shots."""
    if sampler is None and shots is None:
        return
    if sampler is not None:
        check_sampler(sampler)
    job_shots = shots_of_each_job(sampler, circuits, shots, calibration)
    if len(job_shots) > 1:
        raise DFSError(
            "One job of so many shots would pass Runtime's limits, which are ten million runs and "
            f"three hours or max_execution_time. Send the circuits in {len(job_shots)} jobs of "
            f"{job_shots[0]} shots, and give analyze the list of their results."
        )


def _most_shots(
    sampler: BaseSamplerV2 | None, circuits: Sequence[QuantumCircuit], calibration: Calibration
) -> int:
    """Return the most shots of each circuit that one job may hold."""
    most_by_count = max(1, _MAX_EXECUTIONS // len(circuits))
    if calibration.dt is None:  # no device of Runtime, so the three hours do not apply
        return most_by_count

    ticks = 0
    for circuit in circuits:
        ticks += duration(schedule(circuit, calibration, calibration.tick, late=False))
    seconds_for_one_shot_each = ticks * calibration.tick
    seconds_for_one_shot_each += len(circuits) * _rep_delay(sampler, calibration)

    own_limit = _option(sampler, "options.max_execution_time") or _option(
        sampler, "options.environment.max_execution_time"
    )
    limit = min(own_limit or _MAX_SECONDS, _MAX_SECONDS)
    most_by_time = int(_USED_SHARE_OF_TIME * limit / seconds_for_one_shot_each)
    if most_by_time == 0:
        raise DFSError(
            f"One shot of each circuit takes {seconds_for_one_shot_each:.3g} s, and a job may last "
            f"{limit:g} s. Give shorter waits, in seconds, such as 20e-6."
        )
    return min(most_by_count, most_by_time)


def _rep_delay(sampler: BaseSamplerV2 | None, calibration: Calibration) -> float:
    """Return the seconds between one shot and the next."""
    chosen = _option(sampler, "options.execution.rep_delay")
    if isinstance(chosen, numbers.Real) and chosen:
        return float(chosen)
    if calibration.rep_delay is not None:
        return calibration.rep_delay
    # A target reports none, but Runtime's sampler knows its backend.
    get_backend = getattr(sampler, "backend", None)
    backend = get_backend() if callable(get_backend) else None
    if isinstance(backend, BackendV2):
        return Calibration.of(backend).rep_delay or _USUAL_REP_DELAY
    return _USUAL_REP_DELAY


def _option(owner: object, path: str) -> Any:
    """Return what a dotted path names in nested objects or dictionaries, or None if it is missing.

    An option that Runtime has left unset is neither True nor False, but tests as false.
    """
    value = owner
    for name in path.split("."):
        value = value.get(name) if isinstance(value, Mapping) else getattr(value, name, None)
    return value
