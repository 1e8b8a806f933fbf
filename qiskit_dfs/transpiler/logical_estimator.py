"""Expectation values of logical observables, from measurements after the decoder.

An observable is a dictionary from *labels* to coefficients. A label has a letter for each logical
qubit, with qubit 0 rightmost: I, a Pauli operator, or a projector on an eigenstate of one. A
*basis* is a label of I, X, Y and Z that says along which axis each qubit is measured. All the
labels that agree with a basis are read from the same shots.

A *pub* is Qiskit's unit of work for an estimator: a circuit, an array of observables and an array
of values for its parameters. The two arrays are broadcast against each other. A *point* is one set
of values for the parameters.
"""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit
from qiskit.exceptions import QiskitError
from qiskit.primitives import (
    BaseEstimatorV2,
    BasePrimitiveJob,
    BaseSamplerV2,
    DataBin,
    EstimatorPubLike,
    PrimitiveResult,
    PubResult,
    SamplerPubResult,
)
from qiskit.primitives.containers.estimator_pub import EstimatorPub
from qiskit.quantum_info import Pauli, PauliList
from qiskit.transpiler import PassManager

from qiskit_dfs.codes.code import Code
from qiskit_dfs.codes.code_per_block import block_codes
from qiskit_dfs.exceptions import DFSError, warn
from qiskit_dfs.protected_gates.block_noise import BlockNoise
from qiskit_dfs.transpiler.logical_circuits import encode_circuit
from qiskit_dfs.transpiler.logical_counts import decode_counts

_DEFAULT_PRECISION = 1 / 64
"""This gives 4096 shots, as Qiskit's own estimator for a backend takes by default."""

_HOW_TO_TRANSPILE = (
    "For a device, give LogicalEstimator the logical circuit and "
    "pass_manager=generate_preset_pass_manager(backend=backend), which transpiles after encoding."
)


class _Letter(NamedTuple):
    """The axis along which a letter is measured, and its value for the outcomes 0 and 1."""

    axis: str
    values: tuple[int, int]


_LETTERS = {
    "I": _Letter("I", (1, 1)),
    "X": _Letter("X", (1, -1)),
    "+": _Letter("X", (1, 0)),
    "-": _Letter("X", (0, 1)),
    "Y": _Letter("Y", (1, -1)),
    "r": _Letter("Y", (1, 0)),
    "l": _Letter("Y", (0, 1)),
    "Z": _Letter("Z", (1, -1)),
    "0": _Letter("Z", (1, 0)),
    "1": _Letter("Z", (0, 1)),
}


class LogicalEstimator(BaseEstimatorV2):
    """An estimator that takes logical circuits and observables, and runs them in a code.

    It encodes each circuit by `encode_circuit`, and measures the logical qubits after the decoder.
    So an observable needs no more circuits than it would without a code, at any width. Each result
    has ``data.evs``, their standard errors ``data.stds``, and ``data.acceptance``, the share of the
    shots that were kept. A `precision` of p takes 1/p² shots of each circuit, 4096 by default.

    Args:
        sampler: What runs the encoded circuits, in one job for each call of `run`.
        code: As for `encode_circuit`.
        postselect: Whether a shot is discarded if any block has left its code.
        pass_manager: What transpiles the encoded circuits, if the sampler needs that. For a code
            from `find_device_code`, make it with ``initial_layout=found.qubits``.
        synthesis: As for `encode_circuit`, but with a default that suits hardware.
        noise: As for `encode_circuit`.
        leakage_checks: As for `encode_circuit`.

    Examples:
        >>> from qiskit import QuantumCircuit
        >>> from qiskit.primitives import StatevectorSampler
        >>> from qiskit_dfs import LogicalEstimator, collective_spin, find_dfs
        >>> bell = QuantumCircuit(2)
        >>> _ = bell.h(0), bell.cx(0, 1), bell.delay(10, unit="us")
        >>> estimator = LogicalEstimator(StatevectorSampler(), find_dfs(collective_spin(3))[0])
        >>> estimator.run([(bell, ["XX", "YY"])]).result()[0].data.evs
        array([ 1., -1.])
    """

    def __init__(
        self,
        sampler: BaseSamplerV2,
        code: Code | Sequence[Code],
        *,
        postselect: bool = False,
        pass_manager: PassManager | None = None,
        synthesis: str | None = "compact",
        noise: BlockNoise | None = None,
        leakage_checks: bool = False,
    ) -> None:
        if not isinstance(sampler, BaseSamplerV2):
            raise DFSError(
                f"sampler must be a BaseSamplerV2, not a {type(sampler).__name__}. The checks for "
                "leakage need each shot, so pass a sampler such as SamplerV2(backend)."
            )
        if pass_manager is not None and not isinstance(pass_manager, PassManager):
            raise DFSError(
                f"pass_manager must be a PassManager, not a {type(pass_manager).__name__}. Make "
                "one with generate_preset_pass_manager."
            )
        block_codes(code, num_qubits=0)  # refuses what is no code, before any job is made
        self._sampler = sampler
        self._postselect = postselect
        self._pass_manager = pass_manager
        self._encode = partial(
            encode_circuit,
            code=code,
            synthesis=synthesis,
            noise=noise,
            leakage_checks=leakage_checks,
        )

    def run(
        self, pubs: Iterable[EstimatorPubLike], *, precision: float | None = None
    ) -> BasePrimitiveJob:
        """Send one job for these logical circuits and observables, and return without waiting."""
        default_precision = _DEFAULT_PRECISION if precision is None else precision
        plans = [self._plan(_read_pub(pub, default_precision)) for pub in pubs]
        sampler_pubs = []
        for plan in plans:
            sampler_pubs += [(setting.circuit, None, plan.shots) for setting in plan.settings]
        try:
            sampler_job = self._sampler.run(sampler_pubs)
        except Exception as error:  # each sampler has its own, and advises to transpile
            if self._pass_manager is None:
                error.add_note(_HOW_TO_TRANSPILE)
            raise
        return _EstimatorJob(sampler_job, plans, self._postselect)

    def _plan(self, pub: EstimatorPub) -> _Plan:
        """Return the circuits that measure all the observables of a pub, at their points."""
        labels_by_point: dict[int, set[str]] = defaultdict(set)
        for entry in _entries(pub):
            labels_by_point[entry.point].update(entry.observable)

        parameter_values = pub.parameter_values.ravel()
        settings = []
        for point, labels in labels_by_point.items():
            # Bound gates can be merged, made into pulses, and brought inside a device's bounds.
            logical = parameter_values.bind(pub.circuit, (point,))
            register = _measure_all_qubits(logical)
            physical = self._encode(logical)
            for basis, basis_labels in _group_by_basis(labels).items():
                circuit = _with_basis_change(physical, register, basis)
                if self._pass_manager is not None:
                    circuit = self._pass_manager.run(circuit)
                settings.append(_Setting(point, basis_labels, circuit, register))
        return _Plan(pub, settings, shots=math.ceil(1 / pub.precision**2))


def _read_pub(pub: EstimatorPubLike, default_precision: float) -> EstimatorPub:
    """Return a pub in Qiskit's own form, with a precision that some number of shots reaches."""
    try:
        coerced = EstimatorPub.coerce(pub, default_precision)
    except (TypeError, ValueError, QiskitError) as error:
        raise DFSError(
            f"This is not an estimator's pub ({error}). Pass a list of (circuit, observables), "
            "both on the logical qubits."
        ) from error
    if coerced.circuit.layout is not None:
        raise DFSError(f"The circuit is laid out on a device already. {_HOW_TO_TRANSPILE}")
    if not coerced.precision > 0:
        raise DFSError("precision must be above 0, since the values come from shots. Raise it.")
    return coerced


class _Entry(NamedTuple):
    """One value that a pub asks for: an observable, and the number of its point."""

    observable: Mapping[str, float]
    point: int


def _entries(pub: EstimatorPub) -> list[_Entry]:
    """Return the values that a pub asks for. Both they and its points are in flattened order."""
    values = pub.parameter_values
    point_numbers = np.arange(values.size).reshape(values.shape)
    points = np.broadcast_to(point_numbers, pub.shape).ravel().tolist()
    observables = np.broadcast_to(np.asarray(pub.observables), pub.shape).ravel()
    return [
        _Entry(observable, point) for observable, point in zip(observables, points, strict=True)
    ]


def _measure_all_qubits(logical: QuantumCircuit) -> ClassicalRegister:
    """Measure each qubit of a circuit into a new register, and return that register."""
    used_names = {register.name for register in logical.cregs}
    used_names.update(variable.name for variable in logical.iter_vars())
    name = "logical"
    while name in used_names:
        name += "_"
    register = ClassicalRegister(logical.num_qubits, name)
    logical.add_register(register)
    logical.measure(logical.qubits, register)
    return register


def _group_by_basis(labels: set[str]) -> dict[str, list[str]]:
    """Return a few bases that together measure all the labels, each with the labels it serves."""
    labels_by_axes = defaultdict(list)
    for label in sorted(labels):
        axes = "".join(_LETTERS[letter].axis for letter in label)
        labels_by_axes[axes].append(label)

    groups = {}
    for group in PauliList(list(labels_by_axes)).group_qubit_wise_commuting():
        # On each qubit, all the strings of a group have the same axis or none.
        basis = Pauli((group.z.any(axis=0), group.x.any(axis=0))).to_label()
        groups[basis] = [label for axes in group.to_labels() for label in labels_by_axes[axes]]
    return groups


def _with_basis_change(
    physical: QuantumCircuit, register: ClassicalRegister, basis: str
) -> QuantumCircuit:
    """Return an encoded circuit whose measurements into `register` are along the axes of `basis`.

    The gates go in after encoding, so that they act on decoded qubits whatever the synthesis is.
    """
    axis_of_bit = dict(zip(register, reversed(basis), strict=True))
    circuit = physical.copy_empty_like()
    for instruction in physical.data:
        axis = axis_of_bit.get(instruction.clbits[0]) if instruction.clbits else None
        if axis == "Y":
            circuit.sx(instruction.qubits)
        elif axis == "X":
            circuit.h(instruction.qubits)
        circuit.append(instruction)
    return circuit


@dataclass(frozen=True)
class _Setting:
    """A circuit that measures the logical qubits in one basis, at one point.

    Attributes:
        point: The number of that point.
        labels: The labels that are read from its shots.
        circuit: What the sampler runs.
        register: Its register for the logical qubits, which comes before those of the checks.
    """

    point: int
    labels: list[str]
    circuit: QuantumCircuit
    register: ClassicalRegister

    def kept_shots(self, result: SamplerPubResult, postselect: bool) -> _Shots:
        """Return the outcomes of the logical qubits in the shots that are kept."""
        decoded = decode_counts(result, self.circuit)
        counts = Counter(decoded.counts)
        if not postselect:
            counts.update(decoded.leaked)

        registers = self.circuit.cregs
        start = sum(register.size for register in registers[: registers.index(self.register)])
        outcomes = np.zeros((len(counts), self.register.size), dtype=int)
        for row, bit_string in enumerate(counts):
            lowest_bit_first = bit_string[::-1]
            outcomes[row] = list(lowest_bit_first[start : start + self.register.size])
        frequencies = np.array(list(counts.values()), dtype=int)
        acceptance = 1 - decoded.leakage if postselect else 1.0
        return _Shots(self.labels, outcomes, frequencies, acceptance)


class _Shots(NamedTuple):
    """The kept shots of one circuit.

    Attributes:
        labels: The labels that are read from them.
        outcomes: Bits, with the axes (outcome, logical qubit).
        frequencies: How many shots gave each outcome.
        acceptance: The share of all shots that were kept.
    """

    labels: list[str]
    outcomes: np.ndarray
    frequencies: np.ndarray
    acceptance: float

    def mean_and_variance(self, observable: Mapping[str, float]) -> tuple[float, float]:
        """Return the mean of an observable's terms among `labels`, and the variance of that mean.

        The terms are added up shot by shot, so that their correlations count. Both figures are NaN
        if there are too few shots to give a variance.
        """
        labels = [label for label in self.labels if label in observable]
        if not labels:
            return 0.0, 0.0
        num_shots = int(self.frequencies.sum())
        if num_shots < 2:
            return math.nan, math.nan
        values = sum(observable[label] * self._values_of(label) for label in labels)
        mean = np.average(values, weights=self.frequencies)
        mean_square_deviation = np.average((values - mean) ** 2, weights=self.frequencies)
        return float(mean), float(mean_square_deviation) / (num_shots - 1)

    def _values_of(self, label: str) -> np.ndarray:
        """Return the value of a label in each outcome, which is the product of its letters'."""
        table = np.array([_LETTERS[letter].values for letter in reversed(label)])  # (qubit, bit)
        qubits = np.arange(len(label))
        return table[qubits, self.outcomes].prod(axis=1)


class _Plan(NamedTuple):
    """A pub, the circuits that measure it, and the number of shots for each of them."""

    pub: EstimatorPub
    settings: list[_Setting]
    shots: int

    def estimate(self, results: Sequence[SamplerPubResult], postselect: bool) -> PubResult:
        """Return the pub's values and their errors, from the result of each of its settings."""
        shots_by_point = defaultdict(list)
        for setting, result in zip(self.settings, results, strict=True):
            shots_by_point[setting.point].append(setting.kept_shots(result, postselect))

        means = []
        errors = []
        acceptances = []
        for entry in _entries(self.pub):
            all_shots = shots_by_point[entry.point]
            # The circuits are independent, so their variances add up as their means do.
            parts = [shots.mean_and_variance(entry.observable) for shots in all_shots]
            mean, variance = np.sum(parts, axis=0)
            means.append(mean)
            errors.append(math.sqrt(variance))
            acceptances.append(np.mean([shots.acceptance for shots in all_shots]))
        if np.isnan(means).any():
            warn(
                "A circuit kept fewer than two shots, so its values are NaN. Ask for a smaller "
                "precision, which takes more shots, or leave out postselect."
            )

        shape = self.pub.shape
        data = DataBin(
            evs=np.reshape(means, shape),
            stds=np.reshape(errors, shape),
            acceptance=np.reshape(acceptances, shape),
            shape=shape,
        )
        metadata = {
            "target_precision": self.pub.precision,
            "shots": self.shots,
            "circuit_metadata": self.pub.circuit.metadata,
        }
        return PubResult(data, metadata)


class _EstimatorJob(BasePrimitiveJob):
    """A sampler's job, whose result is turned into expectation values. It has that job's id."""

    def __init__(self, sampler_job: BasePrimitiveJob, plans: list[_Plan], postselect: bool) -> None:
        super().__init__(sampler_job.job_id())
        self._sampler_job = sampler_job
        self._plans = plans
        self._postselect = postselect

    def result(self) -> PrimitiveResult[PubResult]:
        """Wait for the sampler, and return a result for each pub."""
        sampler_results = iter(self._sampler_job.result())
        pub_results = []
        for plan in self._plans:
            results = [next(sampler_results) for _ in plan.settings]
            pub_results.append(plan.estimate(results, self._postselect))
        return PrimitiveResult(pub_results, metadata={"version": 2})

    def status(self) -> Any:
        """Return the status of the sampler's job."""
        return self._sampler_job.status()

    def done(self) -> bool:
        """Return whether the sampler's job has succeeded."""
        return self._sampler_job.done()

    def running(self) -> bool:
        """Return whether the sampler's job is running."""
        return self._sampler_job.running()

    def cancelled(self) -> bool:
        """Return whether the sampler's job was cancelled."""
        return self._sampler_job.cancelled()

    def in_final_state(self) -> bool:
        """Return whether the sampler's job has ended, in any way."""
        return self._sampler_job.in_final_state()

    def cancel(self) -> Any:
        """Try to cancel the sampler's job."""
        return self._sampler_job.cancel()
