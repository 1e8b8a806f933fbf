"""Running round trips with shots, on our simulator or the caller's."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.exceptions import QiskitError
from qiskit_aer import AerSimulator

from qiskit_dfs.circuits.connectivity import adjacency
from qiskit_dfs.circuits.routing import routed
from qiskit_dfs.circuits.unitary import encoding_unitary
from qiskit_dfs.exceptions import DFSError, warn
from qiskit_dfs.resources import COMPLEX_BYTES, require_memory
from qiskit_dfs.simulation.baseline import Bare
from qiskit_dfs.simulation.exact import checked
from qiskit_dfs.simulation.survival import round_trip, score_counts
from qiskit_dfs.simulation.trial import Score


class Sampler:
    """Round trips through one stretch of noise, which is never transpiled, so none of it is lost.

    Args:
        idle: All that happens between encoder and decoder.
        simulator: The caller's simulator, if any.
        clifford: Whether every circuit will be Clifford.
        shots: The number of shots for each circuit.
        rng: The source of seeds.
    """

    def __init__(
        self,
        idle: QuantumCircuit,
        simulator: AerSimulator | None,
        clifford: bool,
        shots: int,
        rng: np.random.Generator,
    ) -> None:
        self._idle, self._simulator, self._clifford = idle, simulator, clifford
        self._shots, self._rng = shots, rng

    def encoded(
        self,
        encoder: QuantumCircuit,
        decoder: QuantumCircuit,
        count: int,
        gauge_dim: int,
        states: Sequence[Any],
    ) -> Score:
        """Return the mean score of `states` on a code with `count` logical qubits."""
        stages = [self._fitted(encoder), self._idle, self._fitted(decoder)]
        circuits = [
            round_trip(stages, range(count), s, gauge_dim, self._translated) for s in states
        ]
        scores = [score_counts(counts, gauge_dim) for counts in self._run(circuits)]
        return Score(*np.mean(scores, axis=0).tolist())

    def bare(self, place: Bare, count: int, states: Sequence[Any]) -> float:
        """Return the mean fidelity of `states` of `count` qubits, stored with no encoder."""
        data, spare = place.qubits[:count], place.qubits[count:]
        placing = QuantumCircuit(self._idle.num_qubits)
        if spare and (levels := place.states(2**count))[-1] >= 2**count:  # a qudit leaves a gap
            states_of_qubits = np.eye(2 ** len(place.qubits))
            placing.unitary(encoding_unitary(states_of_qubits[:, levels], 1), place.qubits)
        stages = [self._translated(placing), self._idle, self._translated(placing.inverse())]
        circuits = [round_trip(stages, data, s, 1, self._translated, spare) for s in states]
        return float(
            np.mean([score_counts(counts, None).fidelity for counts in self._run(circuits)])
        )

    def warn_if_noiseless(self) -> None:
        """Warn if the caller's noise model has no error for anything that the wait holds."""
        model = self._simulator and self._simulator.options.noise_model
        names = {item.label or item.name for item in self._idle.data}
        # A device's relaxation during delays is not among the model's listed errors.
        if not model or names.isdisjoint([*model.noise_instructions, "delay"]):
            warn(
                "The simulator adds no error between encoder and decoder, so bare qubits survive "
                "too. Pass noise, or a wait that holds an instruction of the noise model."
            )

    def _fitted(self, circuit: QuantumCircuit) -> QuantumCircuit:
        """Put a circuit on the first qubits of the caller's device."""
        if self._simulator is not None and (couplings := self._simulator.coupling_map):
            edges = [edge for edge in couplings if max(edge) < circuit.num_qubits]
            circuit = routed(circuit, adjacency(edges, circuit.num_qubits))
        return self._translated(circuit)

    def _translated(self, circuit: QuantumCircuit) -> QuantumCircuit:
        if self._simulator is None:
            return circuit
        if not self._simulator.coupling_map:
            return transpile(circuit, self._simulator, optimization_level=0)
        basis = sorted(get_standard_gate_name_mapping().keys() & self._simulator.operation_names)
        return transpile(circuit, basis_gates=basis, optimization_level=0)

    def _run(self, circuits: list[QuantumCircuit]) -> list[dict[str, int]]:
        simulator = self._simulator or self._own_simulator(circuits[0].num_qubits)
        seed = int(self._rng.integers(2**31))
        try:
            result = simulator.run(circuits, shots=self._shots, seed_simulator=seed).result()
        except QiskitError as error:
            raise DFSError(
                f"Aer refused the circuit ({error}). Keep wait to the simulator's gates."
            ) from error
        return [checked(result).get_counts(index) for index in range(len(circuits))]

    def _own_simulator(self, width: int) -> AerSimulator:
        if self._clifford:
            return AerSimulator(method="stabilizer")
        require_memory(
            2 * COMPLEX_BYTES * 2**width,
            f"A statevector of {width} qubits",
            'Pass states, or simulator=AerSimulator(method="matrix_product_state")',
        )
        # Left to choose, Aer takes density matrices, and turns a wide channel into a superoperator.
        return AerSimulator(method="statevector", fusion_enable=False)
