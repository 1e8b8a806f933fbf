"""The figures of one job: the code's, the two bare qubits', and the gain.

A job has up to three experiments, which go by these names:

- "code" stores the state in the code;
- "plain" stores it in a bare qubit with no pulses;
- "echo" stores it in a bare qubit with its best echo. It is missing if no pulse fits in the wait.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from qiskit_dfs.devices.figures import Figures
from qiskit_dfs.utils.display import Summary

TITLES = {"code": "code", "plain": "bare qubit", "echo": "with echo"}


class ExperimentRecord(NamedTuple):
    """What one experiment gave. A forecast has neither counts nor shots.

    Attributes:
        qubit: The device's qubit that held the state.
        num_pulses: How many pulses the wait had.
        figures: The fidelity and the acceptance.
        counts: For each axis state, how often each string of bits was read.
        shots: How many runs each state had, at the least.
    """

    qubit: int
    num_pulses: int
    figures: Figures
    counts: Mapping[str, Mapping[str, int]] | None = None
    shots: int | None = None


@dataclass(frozen=True)
class DeviceRunResult(Summary):
    """What a job measured of a `DeviceCodeResult`, or what `DeviceCodeResult.forecast` expects.

    If a share F of the kept runs gave the right answer, the entanglement fidelity is (3F − 1)/2.
    That is the fidelity given here, or NaN if no run was kept. Each ``_error`` is one standard
    error, which stays above zero when no shot fails, and is zero in a forecast.

    Attributes:
        fidelity: That of the code.
        acceptance: The share of its runs that were kept.
        bare_fidelity: That of the better bare qubit, with or without an echo.
        bare_acceptance: The share of its runs that were kept, which is 1 unless answers are copied.
        shots: How many runs each state had, or None in a forecast.
        duration: The wait, in seconds.
        job_ids: The ids of the jobs, as far as they are known. There is one unless the shots were
            too many for one job.

    Examples:
        >>> from qiskit.primitives import StatevectorSampler
        >>> from qiskit.providers.fake_provider import GenericBackendV2
        >>> from qiskit_dfs import find_device_code
        >>> found = find_device_code(GenericBackendV2(2, seed=0), 50e-6, seed=0)
        >>> print(found.run(StatevectorSampler(), shots=100))
        The six axis states after 50 µs, with readout, measured in 100 shots each
          code        fidelity 1.0000 ± 0.0012, acceptance 1.0000 ± 0.0008
          bare qubit  fidelity 1.0000 ± 0.0012, acceptance 1.0000
          with echo   fidelity 1.0000 ± 0.0012, acceptance 1.0000
          gain        unknown, since the code showed no error
    """

    fidelity: float
    fidelity_error: float
    acceptance: float
    acceptance_error: float
    bare_fidelity: float
    bare_fidelity_error: float
    bare_acceptance: float
    bare_acceptance_error: float
    shots: int | None
    duration: float
    job_ids: tuple[str, ...] = field(compare=False)
    _records: Mapping[str, ExperimentRecord] = field(repr=False, hash=False)

    @property
    def job_id(self) -> str | None:
        """The first of the `job_ids`, or None if none is known."""
        return self.job_ids[0] if self.job_ids else None

    @property
    def plain_fidelity(self) -> float:
        """The fidelity of the bare qubit with no pulses."""
        return self._records["plain"].figures.fidelity

    @property
    def plain_fidelity_error(self) -> float:
        """One standard error of `plain_fidelity`."""
        return self._records["plain"].figures.fidelity_error

    @property
    def echo_fidelity(self) -> float | None:
        """The fidelity of the bare qubit with its best echo, or None if no pulse fits."""
        return self._records["echo"].figures.fidelity if "echo" in self._records else None

    @property
    def echo_fidelity_error(self) -> float | None:
        """One standard error of `echo_fidelity`."""
        return self._records["echo"].figures.fidelity_error if "echo" in self._records else None

    @property
    def gain(self) -> float:
        """(1 − `bare_fidelity`) / (1 − `fidelity`), or NaN if the code showed no error."""
        if self.fidelity >= 1:
            return math.nan
        return (1 - self.bare_fidelity) / (1 - self.fidelity)

    @property
    def gain_error(self) -> float:
        """One standard error of the `gain`, to first order in those of the two fidelities."""
        if self.fidelity >= 1:
            return math.nan
        spread = math.hypot(self.bare_fidelity_error, self.gain * self.fidelity_error)
        return spread / (1 - self.fidelity)

    @property
    def state_errors(self) -> dict[str, dict[str, float]]:
        """The share of kept runs that failed, by experiment and state, as in ``["code"]["+X"]``.

        The experiments are "code", "plain" and "echo".
        """
        return {name: dict(record.figures.state_errors) for name, record in self._records.items()}

    @property
    def counts(self) -> dict[str, dict[str, dict[str, int]]]:
        """What each circuit measured, with the keys of `state_errors`. A forecast has none.

        The rightmost bit is the answer. The code's further qubits follow to its left, and then the
        qubit that takes the copy, unless that is one of them.
        """
        counts = {}
        for name, record in self._records.items():
            if record.counts is not None:
                counts[name] = {state: dict(seen) for state, seen in record.counts.items()}
        return counts

    @property
    def qubits(self) -> dict[str, int]:
        """The device's qubit that held the state, in "code", "plain" and "echo"."""
        return {name: record.qubit for name, record in self._records.items()}

    @property
    def num_pulses(self) -> dict[str, int]:
        """How many pulses the wait had, in "code", "plain" and "echo"."""
        return {name: record.num_pulses for name, record in self._records.items()}

    def __str__(self) -> str:
        source = f"measured in {self.shots} shots each" if self.shots else "forecast by the model"
        lines = [f"The six axis states after {self.duration * 1e6:g} µs, with readout, {source}"]
        for name, record in self._records.items():
            figures = record.figures
            fidelity = _with_error_bar(figures.fidelity, figures.fidelity_error, digits=4)
            acceptance = _with_error_bar(figures.acceptance, figures.acceptance_error, digits=4)
            lines.append(f"  {TITLES[name]:12}fidelity {fidelity}, acceptance {acceptance}")
        if self.fidelity >= 1:
            gain = "unknown, since the code showed no error"
        else:
            gain = _with_error_bar(self.gain, self.gain_error, digits=2)
            gain += ", the better bare qubit's error over the code's"
        lines.append(f"  gain        {gain}")
        return "\n".join(lines)


def run_result(
    records: Mapping[str, ExperimentRecord], duration: float, job_ids: tuple[str, ...] = ()
) -> DeviceRunResult:
    """Return the experiments of one wait, which are given by name, as one result."""
    code = records["code"].figures
    bare = records["plain"].figures
    if "echo" in records:
        echo = records["echo"].figures
        if echo.fidelity > bare.fidelity or math.isnan(bare.fidelity):
            bare = echo
    all_shots = [record.shots for record in records.values() if record.shots is not None]
    return DeviceRunResult(
        fidelity=code.fidelity,
        fidelity_error=code.fidelity_error,
        acceptance=code.acceptance,
        acceptance_error=code.acceptance_error,
        bare_fidelity=bare.fidelity,
        bare_fidelity_error=bare.fidelity_error,
        bare_acceptance=bare.acceptance,
        bare_acceptance_error=bare.acceptance_error,
        shots=min(all_shots, default=None),
        duration=duration,
        job_ids=job_ids,
        _records=records,
    )


def _with_error_bar(value: float, error: float, digits: int) -> str:
    """Return a figure as text, followed by its error unless that is zero."""
    return f"{value:.{digits}f} ± {error:.{digits}f}" if error else f"{value:.{digits}f}"
