"""From the experiments of a job to its circuits, and from their bits back to its figures.

A *comparison* is the experiments of one wait, by the names "code", "plain" and "echo". A job has
one comparison, or one for each wait of a lifetime curve. Each experiment has six circuits in a row,
one for each axis state.

The label of a circuit, which is the name of its register, holds a `_Description` of its experiment.
So the analysis reads what was sent from the result. It neither builds nor transpiles a circuit.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self, TypeAlias

import numpy as np
from qiskit import QuantumCircuit

from qiskit_dfs.devices.figures import AXIS_STATES, figures_of
from qiskit_dfs.devices.job import MemoryExperiment
from qiskit_dfs.devices.labels import checked_descriptions, labels_of
from qiskit_dfs.devices.run_result import DeviceRunResult, ExperimentRecord, run_result
from qiskit_dfs.devices.sampling import JobOutput, counts_by_bitstring, outcomes_of
from qiskit_dfs.exceptions import DFSError

Comparison: TypeAlias = Mapping[str, MemoryExperiment]


class _Description(NamedTuple):
    """All that the analysis needs to know of an experiment. Saved jobs rely on its `text`.

    Attributes:
        kind: "curve" if the user gave a list of durations, and otherwise "single".
        name: "code", "plain" or "echo".
        qubit: The device's qubit that holds the state.
        num_pulses: How many pulses the wait has.
        copy_wire: The bit that holds a copy of the answer, or 0 if there is no copy.
        seconds: The length of the wait.
    """

    kind: str
    name: str
    qubit: int
    num_pulses: int
    copy_wire: int
    seconds: float

    @property
    def text(self) -> str:
        """The fields as part of a register's name, such as ``single_echo_7_2_0_2em05``."""
        seconds = repr(self.seconds).translate(str.maketrans(".-+", "dmp"))
        return f"{self.kind}_{self.name}_{self.qubit}_{self.num_pulses}_{self.copy_wire}_{seconds}"

    @classmethod
    def from_text(cls, text: str) -> Self:
        """Return the description that has this `text`."""
        kind, name, qubit, num_pulses, copy_wire, seconds_text = text.split("_")
        seconds = float(seconds_text.translate(str.maketrans("dmp", ".-+")))
        return cls(kind, name, int(qubit), int(num_pulses), int(copy_wire), seconds)


def labelled_circuits(
    comparisons: Sequence[Comparison], source: str, is_curve: bool
) -> list[QuantumCircuit]:
    """Return the circuits of a job. `source` identifies the search that it is of."""
    texts = []
    for comparison in comparisons:
        for name, experiment in comparison.items():
            description = _Description(
                kind="curve" if is_curve else "single",
                name=name,
                qubit=experiment.qubits[0],
                num_pulses=experiment.pulses.number,
                copy_wire=experiment.copy_wire or 0,
                seconds=experiment.seconds,
            )
            texts += [description.text] * len(AXIS_STATES)
    labels = iter(labels_of(source, texts))

    circuits = []
    for comparison in comparisons:
        for name, experiment in comparison.items():
            for state in AXIS_STATES:
                circuit = experiment.circuit(state, next(labels))
                # This is for the user. The analysis does not read it.
                circuit.metadata = {
                    "experiment": name,
                    "state": state,
                    "duration": experiment.seconds,
                }
                circuits.append(circuit)
    return circuits


def measured_runs(
    outputs: Sequence[JobOutput], source: str, postselect: bool
) -> DeviceRunResult | list[DeviceRunResult]:
    """Return the figures of jobs that all ran the same circuits; for a curve, those of each wait.

    `postselect` says whether runs that left the code are discarded.
    """
    texts = checked_descriptions(source, outputs[0].labels)
    for output in outputs[1:]:
        if checked_descriptions(source, output.labels) != texts:
            raise DFSError("These jobs ran different circuits. Analyse each of them on its own.")
    counts_by_circuit = [_summed_counts(outputs, index) for index in range(len(texts))]

    records_by_wait: dict[float, dict[str, ExperimentRecord]] = defaultdict(dict)
    for first in range(0, len(texts), len(AXIS_STATES)):
        description = _Description.from_text(texts[first])
        counts = np.array(counts_by_circuit[first : first + len(AXIS_STATES)])
        record = _record(description, counts, postselect)
        records_by_wait[description.seconds][description.name] = record

    job_ids = tuple(output.job_id for output in outputs if output.job_id is not None)
    runs = [run_result(records, seconds, job_ids) for seconds, records in records_by_wait.items()]
    is_curve = _Description.from_text(texts[0]).kind == "curve"
    return runs if is_curve else runs[0]


def forecast_run(comparison: Comparison) -> DeviceRunResult:
    """Return the figures of one wait with endless shots, by the model of the device."""
    records = {}
    for name, experiment in comparison.items():
        qubit = experiment.qubits[0]
        records[name] = ExperimentRecord(qubit, experiment.pulses.number, experiment.forecast())
    return run_result(records, comparison["code"].seconds)


def _summed_counts(outputs: Sequence[JobOutput], index: int) -> np.ndarray:
    """Return how often the circuit at `index` gave each outcome, in all the jobs together."""
    num_outcomes = 2 ** outputs[0].bits[index].num_bits
    counts = np.zeros(num_outcomes, dtype=np.int64)
    for output in outputs:
        counts += np.bincount(outcomes_of(output.bits[index]), minlength=num_outcomes)
    if not counts.any():
        raise DFSError(f"Circuit {index} returned no shots. Check the sampler's limit on shots.")
    return counts


def _record(description: _Description, counts: np.ndarray, postselect: bool) -> ExperimentRecord:
    """Return what one experiment measured, from its `counts` of (axis state, outcome)."""
    shots_by_state = counts.sum(axis=1)
    shares = counts / shots_by_state[:, None]
    # If some circuits have fewer shots than others, the error bars are those of the fewest.
    shots = int(shots_by_state.min())
    figures = figures_of(shares, shots, description.copy_wire or None, postselect)

    counts_by_state = {}
    for state, row in zip(AXIS_STATES, counts, strict=True):
        counts_by_state[state] = counts_by_bitstring(row)
    return ExperimentRecord(
        description.qubit, description.num_pulses, figures, counts_by_state, shots
    )
