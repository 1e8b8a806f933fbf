"""What a simulation reports."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from qiskit.result import Result

from qiskit_dfs.codes.score import Score
from qiskit_dfs.decoupling import Pulses
from qiskit_dfs.exceptions import DFSError
from qiskit_dfs.utils.display import Summary
from qiskit_dfs.utils.statistics import wilson_error

_EXACT_LOSS = 1e-9
"""A loss up to this counts as none. Lower, the rounding of a long run would count as a loss, and
higher, a loss that matters would be missed."""

_NOTHING_KEPT = 1e-12
"""An acceptance up to this is not divided by. Lower, the quotient could be mostly rounding, and
higher, a meaningful one would be withheld."""


class ShotFractions(NamedTuple):
    """The fractions of the shots in which the state came back, and in which it left the code."""

    fidelity: float
    leakage: float

    @classmethod
    def mean(cls, runs: Sequence[ShotFractions]) -> ShotFractions:
        """Return the fractions of several runs together, which have equally many shots."""
        fidelity, leakage = np.mean(runs, axis=0).tolist()
        return cls(fidelity, leakage)


@dataclass(frozen=True)
class SimulationResult(Summary):
    """What Aer saw, for the code and for bare qubits under the same noise.

    Attributes:
        fidelity: The entanglement fidelity, or the mean fidelity of the given states. Leakage
            counts as loss, unless the result is `postselected`.
        leakage: The chance that the state left the code.
        unencoded_fidelity: The same fidelity on `unencoded_qubits`, with no encoder or decoder.
            The other qubits start in state 0 and are ignored.
        unencoded_qubits: The quietest of the code's qubits, or qudits; on a device, by its
            numbers. On your own simulator they are found by trying each, up to a width of 16;
            beyond that, its noise model is not consulted.
        shots: How many runs each figure rests on, or None if the figures are exact.
        postselected: Whether `fidelity` is that of the runs that stayed in the code.
        counted: On a device, which of its errors the figures count, in words.
        placement: On a device, the qubits, the wait and its pulses, in words.
        acceptance: The chance that the state stayed in the code, so that post-selection keeps the
            run. It is 1 − `leakage` by default, but an exact run keeps its digits if it is tiny.
            For a `DeviceCodeResult`, it is the share of runs that its search keeps.
        postselected_fidelity: The fidelity once leaked runs are discarded; NaN if all leak. By
            default it follows from `fidelity` and `acceptance`.

    Examples:
        A bit flip takes the state out of this code, so discarding those runs removes the error:

        >>> from qiskit_aer.noise import pauli_error
        >>> from qiskit_dfs import collective_dephasing, find_dfs, simulate
        >>> code = find_dfs(collective_dephasing(2))[0]
        >>> result = simulate(code, pauli_error([("II", 0.9), ("IX", 0.1)]))
        >>> print(f"{result.fidelity:.2f} {result.leakage:.2f} {result.postselected_fidelity:.2f}")
        0.90 0.10 1.00
    """

    fidelity: float
    leakage: float
    unencoded_fidelity: float
    unencoded_qubits: tuple[int, ...]
    shots: int | None = None
    postselected: bool = False
    counted: str | None = None
    placement: str | None = field(default=None, kw_only=True, repr=False)
    acceptance: float = field(default=math.nan, kw_only=True, repr=False)
    postselected_fidelity: float = field(default=math.nan, kw_only=True, repr=False, compare=False)

    def __post_init__(self) -> None:
        # Either of the last two fields that was left out follows from the others.
        if math.isnan(self.acceptance):
            object.__setattr__(self, "acceptance", 1 - self.leakage)
        share_of_runs = 1.0 if self.postselected else self.acceptance
        if math.isnan(self.postselected_fidelity) and share_of_runs > _NOTHING_KEPT:
            postselected_fidelity = min(1.0, self.fidelity / share_of_runs)
            object.__setattr__(self, "postselected_fidelity", postselected_fidelity)

    @property
    def survived(self) -> bool:
        """Whether the fidelity is within 1e-9 of 1; with shots, whether every one came back."""
        return self.fidelity >= 1 - _EXACT_LOSS

    @property
    def fidelity_error(self) -> float:
        """The error bar of `fidelity`: half its one-sigma Wilson interval, or 0 if it is exact."""
        share_of_shots = self.acceptance if self.postselected else 1.0
        return self._error_bar(self.fidelity, share_of_shots)

    @property
    def unencoded_fidelity_error(self) -> float:
        """The same for `unencoded_fidelity`."""
        return self._error_bar(self.unencoded_fidelity)

    def _error_bar(self, chance: float, share_of_shots: float = 1.0) -> float:
        """Return the error bar of a chance that was estimated from this share of all the shots.

        It is half the width of the one-sigma Wilson interval, or 0 if the result is exact.
        """
        if self.shots is None:
            return 0.0
        variance_per_shot = chance * (1 - chance)
        return wilson_error(variance_per_shot, self.shots * share_of_shots)

    def _format(self, chance: float, error_bar: float) -> str:
        """Write a chance to nine decimals if it is exact, and otherwise with its error bar."""
        if self.shots is None:
            return f"{chance:.9f}"
        return f"{chance:.4f} ± {error_bar:.4f}"

    def _format_acceptance(self) -> str:
        """Write the acceptance of a post-selected result, so that a tiny one does not look 0."""
        if self.shots is not None or self.acceptance >= 1e-4:
            return self._format(self.acceptance, self._error_bar(self.acceptance))
        if self.acceptance < 1e-300:
            return "below 1e-300"  # It may have underflowed.
        return f"{self.acceptance:.5e}"

    def __str__(self) -> str:
        method = "exact" if self.shots is None else f"{self.shots} shots"
        if self.postselected:
            method += ", post-selected"
        verdict = "survived" if self.survived else "did not survive"

        rows = {"fidelity": self._format(self.fidelity, self.fidelity_error)}
        if self.postselected:
            rows["acceptance"] = self._format_acceptance()
        else:
            rows["leakage"] = self._format(self.leakage, self._error_bar(self.leakage))
            if self.leakage > _EXACT_LOSS:
                decimals = 9 if self.shots is None else 4
                rows["leaks discarded"] = f"{self.postselected_fidelity:.{decimals}f}"
        rows["unencoded fidelity"] = self._format(
            self.unencoded_fidelity, self.unencoded_fidelity_error
        )
        if self.placement:
            rows["unencoded fidelity"] += f" on qubits {list(self.unencoded_qubits)}"
            rows["ran on"] = self.placement
        if self.counted:
            rows["counted"] = self.counted

        lines = [f"  {label:<20}{text}" for label, text in rows.items()]
        return "\n".join([f"Aer ({method}): the state {verdict}", *lines])


def describe_placement(qubits: Sequence[int], seconds: float | None, pulses: Pulses) -> str:
    """Return the words that say where on a device a state was stored, and how it waited."""
    if not seconds:
        return f"qubits {list(qubits)}, with no wait"
    return f"qubits {list(qubits)}, waiting {seconds * 1e6:g} µs with {pulses.description}"


def exact_result(
    score: Score, unencoded_fidelity: float, unencoded_qubits: tuple[int, ...]
) -> SimulationResult:
    """Return the result of a run without shots, in which the code had this score."""
    return SimulationResult(
        fidelity=score.fidelity,
        leakage=score.leakage,
        unencoded_fidelity=unencoded_fidelity,
        unencoded_qubits=unencoded_qubits,
        acceptance=score.acceptance,
        postselected_fidelity=score.postselected_fidelity,
    )


def sampled_result(
    fractions: ShotFractions,
    unencoded_fidelity: float,
    unencoded_qubits: tuple[int, ...],
    shots: int,
) -> SimulationResult:
    """Return the result of this many shots in all, of which the code had these fractions."""
    return SimulationResult(
        fidelity=fractions.fidelity,
        leakage=fractions.leakage,
        unencoded_fidelity=unencoded_fidelity,
        unencoded_qubits=unencoded_qubits,
        shots=shots,
    )


def without_leaks(result: SimulationResult) -> SimulationResult:
    """Return the result of the runs that stayed in the code."""
    if math.isnan(result.postselected_fidelity):
        raise DFSError("Every run left the code, so none is kept. Do not postselect.")
    return replace(result, fidelity=result.postselected_fidelity, postselected=True)


def require_success(result: Result) -> Result:
    """Return the result of an Aer job, or raise if the job failed."""
    if not result.success:
        raise DFSError(
            f"Aer could not run the circuit: {result.status}. Try another simulator method."
        )
    return result
