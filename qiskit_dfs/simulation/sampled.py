"""The memory experiment with shots: the sampled fidelity of a state, encoded or bare.

Each circuit is a `round_trip`: it prepares a state, stores it, and measures whether it came back.
The state None stands for Bell pairs with reference qubits, which test the whole logical space.

`BareSites` are qubits or qudits that store the state with no encoder. The `stages` of a round trip
are the circuits between preparing and unpreparing the state, such as encoder, noise and decoder. It
prepares the state on its `data_qubits`, in gates that `translate` has rewritten.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from qiskit import QuantumCircuit
from qiskit.exceptions import QiskitError
from qiskit_aer import AerSimulator
from qiskit_aer.noise import PauliError

from qiskit_dfs.codes.validation import StateLike
from qiskit_dfs.exceptions import DFSError, warn
from qiskit_dfs.simulation.aer_mps import SECONDS_PER_CUBED_BOND, prepared
from qiskit_dfs.simulation.baseline import BareSites
from qiskit_dfs.simulation.costs import SECONDS_PER_AER_PRODUCT, Budget, TooCostly
from qiskit_dfs.simulation.mps_routing import route_for_mps
from qiskit_dfs.simulation.mps_sweep import Routed
from qiskit_dfs.simulation.result import ShotFractions, require_success
from qiskit_dfs.simulation.survival import preparation_of, round_trip, shot_fractions
from qiskit_dfs.simulation.user_simulator import UserSimulator
from qiskit_dfs.utils.dimensions import num_qubits_for
from qiskit_dfs.utils.resources import COMPLEX_BYTES, require_memory, with_progress

WIDEST_STATEVECTOR = 20
"""Beyond this many qubits, circuits of few-qubit gates and errors always run as an MPS.

A state vector doubles in size with each qubit, but unlike a matrix product state (MPS) it is not
slowed by entanglement.
"""

NARROWEST_MPS = 13
"""On fewer qubits a state vector is quicker than any MPS, so the bonds need not be found."""

_SECONDS_PER_MPS_GATE = 2e-5
"""Aer's time for one gate of one shot on an MPS with small bonds, with the swaps that it needs."""

_SECONDS_FOR_BONDS = 0.5
"""The most estimated time for finding the bonds of an encoder. More would find larger bonds, with
which a state vector is quicker anyway."""

_MOST_QUBITS_TRIED = 16
"""On the caller's simulator, the widest code whose qubits are each tried as the bare one.

Each takes a circuit of its own. In a wider code, the noise model plays no part in the choice.
"""

_MOST_PAIRS_APART = 8
"""The most Bell pairs that may stretch across a matrix product state with no warning.

Each doubles a bond dimension. A higher value lets slow runs go unannounced, and a lower one warns
of quick runs.
"""

_READOUT_SHOTS_FACTOR = 4
"""How many times a run's shots measure the readout errors of the caller's simulator. More take
longer, and fewer add an error that the run's error bar would understate by over 1%."""

_LARGEST_DRAWN_GAUGE = 64
"""The largest gauge whose state is drawn for each shot of a matrix product state.

Each gauge state that is drawn is a run of its own. A larger gauge is mixed by reference qubits,
which widen every bond.
"""


def break_even_width(encoder: QuantumCircuit, num_logical_qubits: int, gauge_dim: int) -> int:
    """Return the width up to which a gate is quicker on a state vector than on an encoded MPS.

    The bonds of that state are found by running the encoder once, on halves of Bell pairs and on a
    superposition of gauge states.
    """
    circuit = QuantumCircuit(encoder.num_qubits + num_logical_qubits)
    for qubit in range(num_logical_qubits):
        reference = encoder.num_qubits + qubit
        circuit.h(reference)
        circuit.cx(reference, qubit)
    for bit in range(num_qubits_for(gauge_dim)):
        circuit.h(num_logical_qubits + bit)
    circuit.compose(encoder, range(encoder.num_qubits), inplace=True)

    wires = range(circuit.num_qubits)
    routed = Routed(route_for_mps(circuit), starting_order=wires, final_order=wires)
    try:
        largest_bond = max(prepared(routed, Budget(_SECONDS_FOR_BONDS)).bonds)
    except TooCostly:
        return WIDEST_STATEVECTOR
    seconds_per_gate = _SECONDS_PER_MPS_GATE + SECONDS_PER_CUBED_BOND * largest_bond**3
    num_amplitudes = seconds_per_gate / (2 * SECONDS_PER_AER_PRODUCT)
    return min(WIDEST_STATEVECTOR, int(np.log2(num_amplitudes)))


@dataclass(frozen=True, eq=False)
class SampledExperiment:
    """Runs of prepare, encode, noise, decode and measure. The noise is never transpiled.

    Attributes:
        states: The logical states; None stands for the whole logical space.
        num_logical_qubits: How many qubits those states have.
        idle: All that happens between encoder and decoder.
        readout: The noise just before the measurements.
        simulator: The caller's simulator, if any.
        is_clifford: Whether every circuit will be Clifford.
        is_local: Whether each gate of the encoder, and each error, entangles only a few qubits.
        widest_statevector: Wider local circuits run as matrix product states.
        shots: The number of shots for each circuit.
        rng: The source of seeds.
    """

    states: Sequence[StateLike | None]
    num_logical_qubits: int
    idle: QuantumCircuit
    readout: QuantumCircuit
    simulator: UserSimulator | None
    is_clifford: bool
    is_local: bool
    widest_statevector: int
    shots: int
    rng: np.random.Generator

    def with_misread_phases(self) -> "SampledExperiment":
        """Return the experiment in which the simulator's misreadings count along all three axes.

        A Bell test reads each qubit along Z alone, where a misreading of chance p is a bit flip. A
        phase flip of chance p / 2(1 − p) brings its cost up to the 3p/2 that a job finds.
        """
        readout = self.idle.copy_empty_like()
        for qubit, misread in enumerate(self._misreading_chances()):
            if misread:
                flip = misread / (2 * (1 - misread)) if misread < 2 / 3 else 1.0
                readout.append(PauliError(["I", "Z"], [1 - flip, flip]), [qubit])
        return replace(self, readout=readout)

    def _misreading_chances(self) -> np.ndarray:
        """Return how often each qubit is misread, as a mean over shots in states 0 and 1."""
        num_qubits = self.idle.num_qubits
        circuits = []
        for letter in "01":
            circuit = self._noiseless(preparation_of(letter * num_qubits, num_qubits))
            circuit.measure_all()
            circuits.append(circuit)
        shots = _READOUT_SHOTS_FACTOR * self.shots
        num_misread = np.zeros(num_qubits)
        for letter, counts in zip("01", self._run(circuits, shots), strict=True):
            for outcome, count in counts.items():
                is_misread = np.array(list(reversed(outcome))) != letter
                num_misread += count * is_misread
        return num_misread / (2 * shots)

    def encoded_fractions(
        self, encoder: QuantumCircuit, decoder: QuantumCircuit, gauge_dim: int
    ) -> ShotFractions:
        """Return the mean fidelity and leakage of the states, stored in a code."""
        needs_bell_pairs = any(state is None for state in self.states)
        num_bell_pairs = self.num_logical_qubits if needs_bell_pairs else 0
        is_mps = self._runs_as_mps(encoder.num_qubits + num_bell_pairs)
        if is_mps and num_bell_pairs > _MOST_PAIRS_APART and not self._may_move_qubits:
            warn(
                "The simulator's errors or couplings differ between qubits, so the test's "
                f"{num_bell_pairs} Bell pairs cannot be laid out for a matrix product state, and "
                'may take very long. Pass states, such as "+" on every logical qubit.'
            )

        stages = [encoder, self.idle, decoder]
        if is_mps and gauge_dim <= _LARGEST_DRAWN_GAUGE:
            counts_by_state = [
                self._counts_with_drawn_gauge(stages, state, gauge_dim) for state in self.states
            ]
        else:
            circuits = [self._encoded_circuit(stages, state, gauge_dim) for state in self.states]
            counts_by_state = self._run(circuits, self.shots)
        return ShotFractions.mean([shot_fractions(counts, gauge_dim) for counts in counts_by_state])

    def bare_fidelity(self, bare: BareSites) -> float:
        """Return the mean fidelity of the states, stored in some sites with no encoder."""
        circuits = [self._bare_circuit(bare, state) for state in self.states]
        return float(np.mean(self._bare_fidelities(circuits)))

    def best_bare_sites(self, candidates: Sequence[BareSites]) -> BareSites:
        """Return the candidate that stores the whole logical space best.

        A lone candidate was chosen without the noise model of the caller's simulator. So if there
        is such a simulator, the qubits that do best on it take the candidate's place.
        """
        if len(candidates) > 1:
            circuits = [self._bare_circuit(candidate, state=None) for candidate in candidates]
            fidelities = self._bare_fidelities(circuits)
            return candidates[int(np.argmax(fidelities))]

        (candidate,) = candidates
        if self.simulator is None or not candidate.embedding.has_only_qubits:
            return candidate
        num_qubits = self.idle.num_qubits
        has_choice = num_qubits > self.num_logical_qubits
        if has_choice and num_qubits <= _MOST_QUBITS_TRIED:
            return replace(candidate, sites=self._best_single_qubits())
        return candidate

    def _best_single_qubits(self) -> tuple[int, ...]:
        """Return the `num_logical_qubits` physical qubits of highest fidelity, in ascending order.

        Each qubit is sampled alone, while it stores half of a Bell pair.
        """
        qubits = range(self.idle.num_qubits)
        circuits = [self._single_qubit_circuit(qubit) for qubit in qubits]
        fidelities = self._bare_fidelities(circuits)
        best_first = sorted(qubits, key=lambda qubit: -fidelities[qubit])
        return tuple(sorted(best_first[: self.num_logical_qubits]))

    def _counts_with_drawn_gauge(
        self, stages: Sequence[QuantumCircuit], state: StateLike | None, gauge_dim: int
    ) -> dict[str, int]:
        """Return the counts of one logical state, with a random gauge state for each shot.

        That mixes the gauge without reference qubits, which would widen every bond of a matrix
        product state.
        """
        drawn_states = self.rng.integers(gauge_dim, size=self.shots).tolist()
        total_counts: Counter[str] = Counter()
        shots_by_gauge_state = list(Counter(drawn_states).items())
        for gauge_state, shots in with_progress(shots_by_gauge_state, "Sampling", "gauge state"):
            circuit = self._encoded_circuit(stages, state, gauge_dim, gauge_state)
            (counts,) = self._run([circuit], shots)
            total_counts.update(counts)
        return total_counts

    def _encoded_circuit(
        self,
        stages: Sequence[QuantumCircuit],
        state: StateLike | None,
        gauge_dim: int,
        gauge_state: int | None = None,
    ) -> QuantumCircuit:
        """Return the round trip of a state through a code.

        The gauge starts in the basis state `gauge_state`, or is maximally mixed if that is None.
        """
        return round_trip(
            stages,
            data_qubits=range(self.num_logical_qubits),
            state=state,
            gauge_dim=gauge_dim,
            translate=self._noiseless,
            readout=self.readout,
            gauge_state=gauge_state,
        )

    def _bare_circuit(self, bare: BareSites, state: StateLike | None) -> QuantumCircuit:
        """Return the round trip of a state that is stored in the lowest levels of some sites."""
        stages = [self.idle]
        # The preparation moves the state into those levels, and sets the other sites. The ending
        # reverses it, and undoes any known rotation. For plain qubits both are usually empty.
        num_levels = 2**self.num_logical_qubits
        preparation = bare.preparation(num_levels)
        ending = bare.ending(num_levels)
        if ending.data:
            before = self._noiseless(preparation)
            after = self._noiseless(ending)
            stages = [before, self.idle, after]

        # A qudit may have more qubits than the state needs. The higher ones must end in state 0.
        return round_trip(
            stages,
            data_qubits=bare.qubits[: self.num_logical_qubits],
            state=state,
            gauge_dim=1,
            translate=self._noiseless,
            spare_qubits=bare.qubits[self.num_logical_qubits :],
            readout=self.readout,
        )

    def _single_qubit_circuit(self, qubit: int) -> QuantumCircuit:
        """Return the round trip of half a Bell pair that is stored in one physical qubit."""
        return round_trip(
            stages=[self.idle],
            data_qubits=[qubit],
            state=None,
            gauge_dim=1,
            translate=self._noiseless,
            readout=self.readout,
        )

    def _noiseless(self, circuit: QuantumCircuit) -> QuantumCircuit:
        """Return a circuit in gates to which the caller's simulator, if any, adds no error."""
        if self.simulator is None:
            return circuit
        return self.simulator.noiseless(circuit)

    def _bare_fidelities(self, circuits: list[QuantumCircuit]) -> list[float]:
        """Run round trips on bare qubits, and return the fidelity of each.

        The fidelity is the fraction of the shots in which the state came back. A `gauge_dim` of
        None makes `shot_fractions` ignore the outcomes of the qubits that store nothing.
        """
        counts_by_circuit = self._run(circuits, self.shots)
        return [shot_fractions(counts, gauge_dim=None).fidelity for counts in counts_by_circuit]

    def _runs_as_mps(self, num_qubits: int) -> bool:
        """Return whether to lay out a circuit of this width for a matrix product state."""
        if not self.is_local or num_qubits <= self.widest_statevector:
            return False
        if self.simulator is not None:
            return self.simulator.is_mps
        return not self.is_clifford  # The stabilizer method is faster.

    @cached_property
    def _may_move_qubits(self) -> bool:
        """Whether the qubits may change places without changing the errors that they meet."""
        return self.simulator is None or self.simulator.treats_qubits_alike(self.idle)

    def _run(self, circuits: list[QuantumCircuit], shots: int) -> list[dict[str, int]]:
        """Run circuits of equal width in one job, and return the counts of each.

        For a matrix product state they are first routed along a line, if their qubits may move.
        """
        num_qubits = circuits[0].num_qubits
        simulator = self.simulator or self._default_simulator(num_qubits)
        laid_out = circuits
        if self._runs_as_mps(num_qubits) and self._may_move_qubits:
            laid_out = [route_for_mps(circuit) for circuit in circuits]

        seed = int(self.rng.integers(2**31))
        try:
            result = simulator.run(laid_out, shots=shots, seed_simulator=seed).result()
        except QiskitError as error:
            raise DFSError(
                f"Aer refused the circuit ({error}). Keep wait to the simulator's gates."
            ) from error
        require_success(result)
        return [result.get_counts(index) for index in range(len(circuits))]

    def _default_simulator(self, num_qubits: int) -> AerSimulator:
        """Return the simulator for circuits of this width, if the caller gave none."""
        if self.is_clifford:
            return AerSimulator(method="stabilizer")
        if self._runs_as_mps(num_qubits):
            return AerSimulator(method="matrix_product_state")
        require_memory(
            num_bytes=2 * COMPLEX_BYTES * 2**num_qubits,  # the state, and room for a copy
            task=f"A statevector of {num_qubits} qubits",
            remedy='Pass states, or simulator=AerSimulator(method="matrix_product_state")',
        )
        # A wide channel is very slow as a superoperator. Aer would make one if it chose density
        # matrices, or if it fused the channel with nearby gates, so both are ruled out.
        return AerSimulator(method="statevector", fusion_enable=False)
