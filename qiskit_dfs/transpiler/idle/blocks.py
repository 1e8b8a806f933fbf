"""Code blocks on a device: which qubits can form one, and their native encoders."""

import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice, permutations

from qiskit import QuantumCircuit
from qiskit.circuit import Barrier, Gate
from qiskit.quantum_info import Operator
from qiskit.transpiler import (
    PassManager,
    Target,
    TranspilerError,
    generate_preset_pass_manager,
)

from qiskit_dfs.transpiler.gates import ENCODED
from qiskit_dfs.transpiler.idle.schedule import Step, duration
from qiskit_dfs.transpiler.idle.storage import Storage

_MOST_BLOCKS = 12  # for each qubit; the best couplings are tried first


@dataclass(frozen=True, eq=False)
class Sequenced:
    """Native gates timed from tick 0, their global phase, and the chance that none fails."""

    steps: list[Step]
    phase: float
    survival: float

    @property
    def length(self) -> int:
        """The ticks that the gates take."""
        return duration(self.steps)

    def at(self, start: int) -> list[Step]:
        """Return the steps, moved to begin at `start`."""
        return [s._replace(start=s.start + start, end=s.end + start) for s in self.steps]


class Block:
    """Connected qubits of a device, of which the first holds the state.

    Attributes:
        qubits: The device's qubits, in the code's order.
        unitary: The unitary of the encoder.
        encoder: The encoder in native gates, on the block's own couplings.
        decoder: Its inverse, likewise.
    """

    def __init__(
        self,
        qubits: tuple[int, ...],
        edges: list[tuple[int, int]],
        target: Target,
        storage: Storage,
    ) -> None:
        self.qubits, self._target, self._storage = qubits, target, storage
        self._translator = _translator(target, qubits)
        circuit = storage.code.encoder("compact", coupling_map=edges or None)
        self.unitary = Operator(circuit)
        self.encoder, self.decoder = self.native(circuit), self.native(circuit.inverse())

    def fence(self, tick: int) -> Step:
        """Return a barrier that marks the block as encoded."""
        return Step(Barrier(len(self.qubits), label=ENCODED), self.qubits, (), tick, tick)

    def native(self, circuit: QuantumCircuit) -> Sequenced:
        """Translate and time a circuit on the block's first qubits."""
        calibration, grid = self._storage.calibration, self._target.pulse_alignment
        translated = self._translator.run(QuantumCircuit(len(self.qubits)).compose(circuit))
        free, steps = dict.fromkeys(self.qubits, 0), []
        for item in translated.data:
            qubits = tuple(self.qubits[translated.find_bit(q).index] for q in item.qubits)
            if (seconds := calibration.seconds(item.operation, qubits)) is None:
                raise TranspilerError(f"{item.name} on {qubits} has no duration.")
            start = math.ceil(max(free[qubit] for qubit in qubits) / grid) * grid
            end = start + round(seconds / self._target.dt)
            steps.append(Step(item.operation, qubits, (), start, end))
            free.update(dict.fromkeys(qubits, end))
        survival = math.prod(calibration.survival(s.operation.name, s.qubits) for s in steps)
        return Sequenced(steps, float(translated.global_phase), survival)


class Blocks:
    """The blocks of one device, each built once."""

    def __init__(self, target: Target, storage: Storage) -> None:
        self._target, self._storage = target, storage
        self._built: dict[tuple[int, ...], Block | None] = {}
        self._links: list[dict[int, float]] = [{} for _ in range(target.num_qubits)]
        for pair in target.build_coupling_map() or permutations(range(target.num_qubits), 2):
            names = target.operation_names_for_qargs(tuple(pair)) & _gate_names(target)
            best = max((storage.calibration.survival(name, pair) for name in names), default=0)
            for first, second in permutations(pair):
                if best > self._links[first].get(second, 0):
                    self._links[first][second] = best

    def around(self, qubit: int, free: Collection[int]) -> list[Block]:
        """Return blocks that join a qubit to free ones."""
        found = map(self._block, islice(self._grown((qubit,), free), _MOST_BLOCKS))
        return [block for block in found if block is not None]

    def _grown(self, qubits: tuple[int, ...], free: Collection[int]) -> Iterator[tuple[int, ...]]:
        if len(qubits) == self._storage.width:
            yield qubits
            return
        links = sorted((-best, q) for member in qubits for q, best in self._links[member].items())
        for qubit in dict.fromkeys(q for _, q in links if q in free and q not in qubits):
            yield from self._grown((*qubits, qubit), free)

    def _block(self, qubits: tuple[int, ...]) -> Block | None:
        if qubits not in self._built:
            pairs = permutations(range(len(qubits)), 2)
            edges = [(a, b) for a, b in pairs if qubits[b] in self._links[qubits[a]]]
            try:
                self._built[qubits] = Block(qubits, edges, self._target, self._storage)
            except TranspilerError:  # these qubits lack a gate, or its duration
                self._built[qubits] = None
        return self._built[qubits]


def _gate_names(target: Target) -> set[str]:
    return {name for name in target if isinstance(target.operation_from_name(name), Gate)}


def _translator(target: Target, qubits: Sequence[int]) -> PassManager:
    """Return passes that turn a circuit on these qubits into their gates, and never route it."""
    part = Target(num_qubits=len(qubits))
    for name in sorted(_gate_names(target)):
        gate = target.operation_from_name(name)
        places = [
            place
            for place in permutations(range(len(qubits)), gate.num_qubits)
            if target.instruction_supported(name, tuple(qubits[i] for i in place))
        ]
        if places and not target.gate_has_angle_bounds(name):
            part.add_instruction(gate, dict.fromkeys(places), name=name)
    manager = generate_preset_pass_manager(1, target=part, qubits_initially_zero=False)
    manager.layout = manager.routing = manager.scheduling = None
    return manager
