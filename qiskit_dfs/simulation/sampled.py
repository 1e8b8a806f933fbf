"""The memory experiment with shots: the sampled fidelity of a state, encoded or bare."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from qiskit import QuantumCircuit
from qiskit.exceptions import QiskitError
from qiskit_aer import AerSimulator

from qiskit_dfs.codes.code import Code
from qiskit_dfs.codes.validation import StateLike
from qiskit_dfs.exceptions import DFSError, warn
from qiskit_dfs.simulation.baseline import BareSites
from qiskit_dfs.simulation.mps_routing import route_for_mps
from qiskit_dfs.simulation.result import Score, checked
from qiskit_dfs.simulation.survival import round_trip, score_counts
from qiskit_dfs.simulation.user_simulator import UserSimulator
from qiskit_dfs.utils.resources import COMPLEX_BYTES, require_memory

WIDEST_STATEVECTOR = 20
"""Beyond this many qubits, circuits of few-qubit steps run as matrix product states."""

_MOST_QUBITS_TRIED = 16  # in the search for the quietest, which runs a circuit for each
_MOST_PAIRS_APART = 8  # Bell pairs that are not routed; each doubles a bond dimension
_LARGEST_DRAWN_GAUGE = 64  # each gauge state that is drawn is a run of its own


@dataclass(frozen=True, eq=False)
class SampledExperiment:
    """Runs of prepare, encode, noise, decode and measure. The noise is never transpiled.

    Attributes:
        idle: All that happens between encoder and decoder.
        readout: The noise just before the measurements.
        simulator: The caller's simulator, if any.
        clifford: Whether every circuit will be Clifford.
        is_local: Whether the encoder and the noise are made of steps on a few qubits.
        shots: The number of shots for each circuit.
        rng: The source of seeds.
    """

    idle: QuantumCircuit
    readout: QuantumCircuit
    simulator: UserSimulator | None
    clifford: bool
    is_local: bool
    shots: int
    rng: np.random.Generator

    def encoded(
        self,
        code: Code,
        encoder: QuantumCircuit,
        decoder: QuantumCircuit,
        states: Sequence[StateLike | None],
    ) -> Score:
        """Return the mean score of `states` on the code's whole logical qubits."""
        stages, data = [encoder, self.idle, decoder], range(code.num_logical_qubits)
        builders = [
            partial(self._round_trip, stages, data, state, code.gauge_dim) for state in states
        ]
        has_pairs = any(state is None for state in states)
        is_mps = self._is_mps(encoder.num_qubits + has_pairs * len(data))
        if is_mps and has_pairs and len(data) > _MOST_PAIRS_APART and not self._may_move_qubits:
            warn(
                "The simulator's errors or couplings differ between qubits, so the test's "
                f"{len(data)} Bell pairs cannot be laid out for a matrix product state, and "
                'may take very long. Pass states, such as "+" on every logical qubit.'
            )
        if is_mps and code.gauge_dim <= _LARGEST_DRAWN_GAUGE:
            counts = [self._with_drawn_gauge(build, code.gauge_dim) for build in builders]
        else:
            counts = self._run([build() for build in builders], self.shots)
        scores = [score_counts(each, code.gauge_dim) for each in counts]
        return Score(*np.mean(scores, axis=0).tolist())

    def _with_drawn_gauge(
        self, build: Callable[..., QuantumCircuit], gauge_dim: int
    ) -> dict[str, int]:
        """Draw each shot's gauge state, since references for it would widen every bond."""
        counts: Counter[str] = Counter()
        for state, shots in Counter(self.rng.integers(gauge_dim, size=self.shots).tolist()).items():
            counts.update(self._run([build(gauge_state=state)], shots)[0])
        return counts

    def bare(self, place: BareSites, count: int, states: Sequence[StateLike | None]) -> float:
        """Return the mean fidelity of `states` of `count` qubits, stored with no encoder."""
        return float(
            np.mean(self._fidelities([self._bare_circuit(place, count, s) for s in states]))
        )

    def quietest(self, places: Sequence[BareSites], count: int) -> BareSites:
        """Return the best of `places`, or on the caller's simulator the best `count` qubits."""
        width, all_qubits = self.idle.num_qubits, set(places[0].embedding.sites) == {2}
        if len(places) > 1:
            each = self._fidelities([self._bare_circuit(place, count, None) for place in places])
            return places[int(np.argmax(each))]
        if self.simulator and all_qubits and count < width <= _MOST_QUBITS_TRIED:
            each = self._fidelities(
                [self._round_trip([self.idle], [q], None, 1) for q in range(width)]
            )
            best = sorted(range(width), key=lambda qubit: -each[qubit])[:count]
            return replace(places[0], sites=tuple(sorted(best)))
        return places[0]

    def _bare_circuit(
        self, place: BareSites, count: int, state: StateLike | None
    ) -> QuantumCircuit:
        data, spare = place.qubits[:count], place.qubits[count:]
        stages = [self.idle]
        if (preparation := place.preparation(2**count)).data:
            stages = [
                self._noiseless(preparation),
                self.idle,
                self._noiseless(preparation.inverse()),
            ]
        return self._round_trip(stages, data, state, 1, spare=spare)

    @property
    def _round_trip(self) -> Callable[..., QuantumCircuit]:
        return partial(round_trip, translate=self._noiseless, readout=self.readout)

    def _noiseless(self, circuit: QuantumCircuit) -> QuantumCircuit:
        return self.simulator.noiseless(circuit) if self.simulator else circuit

    def _fidelities(self, circuits: list[QuantumCircuit]) -> list[float]:
        return [score_counts(counts, None).fidelity for counts in self._run(circuits, self.shots)]

    def _is_mps(self, width: int) -> bool:
        is_offered = self.simulator.is_mps if self.simulator else not self.clifford
        return is_offered and self.is_local and width > WIDEST_STATEVECTOR

    @cached_property
    def _may_move_qubits(self) -> bool:
        return not self.simulator or self.simulator.treats_qubits_alike(self.idle)

    def _run(self, circuits: list[QuantumCircuit], shots: int) -> list[dict[str, int]]:
        width = circuits[0].num_qubits
        if self._is_mps(width):
            simulator = self.simulator or AerSimulator(method="matrix_product_state")
            circuits = list(map(route_for_mps, circuits)) if self._may_move_qubits else circuits
        else:
            simulator = self.simulator or self._own_simulator(width)
        seed = int(self.rng.integers(2**31))
        try:
            result = simulator.run(circuits, shots=shots, seed_simulator=seed).result()
        except QiskitError as error:
            raise DFSError(
                f"Aer refused the circuit ({error}). Keep wait to the simulator's gates."
            ) from error
        return [checked(result).get_counts(index) for index in range(len(circuits))]

    def _own_simulator(self, width: int) -> AerSimulator:
        if self.clifford:
            return AerSimulator(method="stabilizer")
        require_memory(
            2 * COMPLEX_BYTES * 2**width,
            f"A statevector of {width} qubits",
            'Pass states, or simulator=AerSimulator(method="matrix_product_state")',
        )
        # Left to choose, Aer takes density matrices, and turns a wide channel into a superoperator.
        return AerSimulator(method="statevector", fusion_enable=False)
