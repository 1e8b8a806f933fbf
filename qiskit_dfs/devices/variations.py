"""The experiments of a job, where the search was for another wait, another readout, or none.

The code keeps its qubits and its encoder. The rest is chosen anew, so that the comparison stays
fair: the number of the code's pulses, the two bare qubits, and the echo. A *comparison* holds the
experiments of one wait, by the names "code", "plain" and "echo".
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

from qiskit_dfs.decoupling import Pulses
from qiskit_dfs.devices.analysis import Comparison
from qiskit_dfs.devices.competitors import Competitors
from qiskit_dfs.devices.job import MemoryExperiment
from qiskit_dfs.devices.wait_model import pulse_trains
from qiskit_dfs.exceptions import DFSError
from qiskit_dfs.utils.arguments import real_number

_MAX_LIFETIMES = 100
"""The longest wait of a curve, in units of T1 or T2. A longer one is likely in the wrong unit, and
its jobs would take days. A lower limit would refuse curves that show where a code fails."""


def checked_durations(durations: Sequence[float], code: MemoryExperiment) -> list[float]:
    """Return the user's waits in seconds. One that is the search's but for rounding becomes it."""
    given = list(durations) if isinstance(durations, Iterable) else []
    waits = []
    for duration in given:
        seconds = real_number(duration, "Each of durations")
        waits.append(code.seconds if math.isclose(seconds, code.seconds) else seconds)
    if not waits or len(set(waits)) < len(waits):
        raise DFSError("durations must list one or more distinct waits, such as [10e-6, 20e-6].")

    lifetimes = [code.calibration.lifetimes(qubit) for qubit in code.qubits]
    longest_lifetime = max(each.t1 or each.t2 or math.inf for each in lifetimes)
    if max(waits) > max(code.seconds, _MAX_LIFETIMES * longest_lifetime):
        raise DFSError(
            f"No state outlasts a wait of {max(waits):g} s, since these qubits live for "
            f"{longest_lifetime:.2g} s at most. Give durations in seconds, such as 20e-6."
        )
    return waits


def varied(
    code: MemoryExperiment, competitors: Competitors, waits: Sequence[float], copy_answer: bool
) -> list[Comparison]:
    """Return the comparison at each wait, given the `code` as the search found it."""
    try:
        # A job reads its qubits, so readout counts here even if it did not in the search.
        bare_by_wait = replace(competitors, readout=True, copy_answer=copy_answer).at_each(waits)
    except DFSError:
        # The pool reports no readout error, or has no calibrated pair to copy on. So the bare
        # qubits are chosen as in the search, and a copy goes to any neighbour that works.
        bare_by_wait = competitors.at_each(waits)

    comparisons: list[Comparison] = []
    for seconds, bare in zip(waits, bare_by_wait, strict=True):
        encoded = code.with_copy(copy_answer)
        if seconds != code.seconds:
            encoded = _with_best_pulses(replace(encoded, seconds=seconds), competitors)
        comparison = {"code": encoded, "plain": bare.plain.with_copy(copy_answer)}
        if bare.echo is not None:
            comparison["echo"] = bare.echo.with_copy(copy_answer)
        comparisons.append(comparison)
    return comparisons


def _with_best_pulses(code: MemoryExperiment, competitors: Competitors) -> MemoryExperiment:
    """Return the code with the number of pulses that has the best forecast, of those that fit."""
    searched = code.pulses
    waits = competitors.waits(code.seconds)
    if searched.number:
        # A forecast has no detunings, so it would drop pulses that the search kept against them.
        options = pulse_trains(searched.sequence, searched.staggered)
    else:
        options = waits.pulse_options(code.qubits)
    possible = [pulses for pulses in options if waits.can_run(code.qubits, pulses)] or [Pulses()]
    experiments = [replace(code, pulses=pulses) for pulses in possible]
    if len(experiments) == 1:
        return experiments[0]
    return max(experiments, key=lambda experiment: experiment.forecast().fidelity)
