"""The exact experiment: what befalls a stored state, encoded or bare."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from qiskit import QuantumCircuit

from qiskit_dfs.codes.code import Code, logical_dims
from qiskit_dfs.codes.inputs import StateLike, read_pure_state
from qiskit_dfs.encoders.unitary import input_slots
from qiskit_dfs.noise.channel import Channel
from qiskit_dfs.noise.layers import site_table
from qiskit_dfs.simulation.baseline import Bare
from qiskit_dfs.simulation.survival import preparation_of
from qiskit_dfs.simulation.trial import Score, Trial
from qiskit_dfs.utils.resources import COMPLEX_BYTES, require_memory


@dataclass(frozen=True, eq=False)
class ExactMemory:
    """Logical states that are stored under noise, and then read.

    Attributes:
        code: The code, on qubits.
        states: The logical states; None stands for the whole logical space.
        channel: The noise, on qubits.
        repetitions: How many times it acts.
        readout: The noise just before the measurements.
    """

    code: Code
    states: Sequence[StateLike | None]
    channel: Channel
    repetitions: int
    readout: QuantumCircuit

    def __post_init__(self) -> None:
        references = self.levels if any(state is None for state in self.states) else 1
        require_memory(
            12 * COMPLEX_BYTES * self.code.gauge_dim * self.code.dim * references,
            "An exact simulation of this code",
            "Pass states or shots, or use a smaller subcode",
        )

    @property
    def levels(self) -> int:
        """How many logical levels are tested. Only whole qubits can be read in a given state."""
        if self.readout.data and any(state is not None for state in self.states):
            return 2**self.code.num_logical_qubits
        return self.code.logical_dim

    def encoded(self, encoder: QuantumCircuit, decoder: QuantumCircuit) -> Score:
        """Return the mean score of the states in the code."""
        slots = input_slots(self.code.gauge_dim, self.levels)
        return self._mean(Trial(encoder, decoder, slots, slots), range(encoder.num_qubits))

    def bare(self, place: Bare) -> float:
        """Return the mean fidelity of the states with no encoder."""
        slots = site_table(place.qubits, self.channel.sites)[: self.levels].T
        placing = place.placing(self.levels)
        return self._mean(
            Trial(placing, placing.inverse(), slots[:1], slots), place.qubits
        ).fidelity

    def _mean(self, trial: Trial, qubits: Sequence[int]) -> Score:
        scores = [self._score(trial, qubits, state) for state in self.states]
        return Score(*np.mean(scores, axis=0).tolist())

    def _score(self, trial: Trial, qubits: Sequence[int], state: StateLike | None) -> Score:
        before, after = trial.encoder, trial.decoder
        if state is None:
            logical = np.eye(self.levels) / np.sqrt(self.levels)
        elif not self.readout.data:
            logical = read_pure_state(state, logical_dims(self.code))[None]
        else:  # A measurement reads the state once it is turned back to 0, as in a sampled run.
            data = qubits[: self.code.num_logical_qubits]
            logical, preparation = np.eye(1, self.levels), preparation_of(state, len(data))
            before = before.compose(preparation, data, front=True)
            after = after.compose(preparation.inverse(), data)
        whole = Trial(before, after.compose(self.readout), trial.inputs, trial.outputs)
        return whole.score(logical, self.channel, self.repetitions)
