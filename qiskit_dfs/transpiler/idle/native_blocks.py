"""Code blocks on a device: which qubits can form one, and their encoders in native gates.

A code block is a set of connected qubits that stores one qubit in the code. The first holds the
state before encoding, and the others are spares. A coupler is a two-qubit gate of the device. Times
are in ticks of the device's ``dt``, which lasts ``calibration.tick`` seconds.
"""

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice, permutations
from typing import NamedTuple, TypeAlias

from qiskit import QuantumCircuit
from qiskit.circuit import Barrier

from qiskit_dfs.calibration import Calibration, Qubits
from qiskit_dfs.scheduling import TimedInstruction, duration, schedule, seconds
from qiskit_dfs.translation import MissingGateError, translate
from qiskit_dfs.transpiler.encoder_gates import ENCODED_LABEL
from qiskit_dfs.transpiler.idle.device_errors import DeviceErrors
from qiskit_dfs.transpiler.idle.storage import Encoding, Storage

# The most blocks that are tried around one qubit, those with the best couplers first. Each costs
# the synthesis of an encoder, and with fewer a good block is more often missed.
_MAX_BLOCKS_PER_QUBIT = 12

_GatesOfBlock: TypeAlias = tuple[tuple[str, ...], ...]
"""The names of the gates that work on each qubit of a block, and then on each ordered pair."""


class TranslatedEncoder(NamedTuple):
    """A code's encoder in the gates of a block, on wires that are positions in that block.

    Attributes:
        perfect_encoding: What it and its inverse do if they make no errors.
        encoder: The circuit.
        decoder: Its inverse, likewise.
    """

    perfect_encoding: Encoding
    encoder: QuantumCircuit
    decoder: QuantumCircuit


@dataclass(frozen=True, eq=False)
class NativeCircuit:
    """A circuit of the device's own gates.

    Attributes:
        instructions: The gates, timed from tick 0.
        global_phase: The circuit's global phase.
    """

    instructions: list[TimedInstruction]
    global_phase: float

    @cached_property
    def length(self) -> int:
        """The ticks that the gates take."""
        return duration(self.instructions)

    def starting_at(self, start: int) -> list[TimedInstruction]:
        """Return the instructions, moved so that the circuit begins at the tick `start`."""
        return [instruction.shifted(start) for instruction in self.instructions]


class NativeCodeBlock:
    """Connected qubits of a device that can store one qubit in a code.

    Args:
        qubits: The device's qubits, in the code's order.
        translated: The encoder in the gates of those qubits.
        storage: The code and the device.

    Attributes:
        qubits: The device's qubits. The first has the state to store, and the others are spares.
        encoder: The encoder in native gates, on the block's own couplers.
        decoder: Its inverse, likewise.

    Raises:
        MissingGateError: If a gate of the encoder has no duration.
    """

    def __init__(self, qubits: Qubits, translated: TranslatedEncoder, storage: Storage) -> None:
        self.qubits = qubits
        self._storage = storage
        self._calibration = storage.calibration
        self._perfect_encoding = translated.perfect_encoding
        self.encoder = self._timed(translated.encoder)
        self.decoder = self._timed(translated.decoder)

    @cached_property
    def encoding(self) -> Encoding:
        """What the encoder and the decoder do under the device model."""
        return self._storage.device_encoding(
            self.qubits,
            self._perfect_encoding,
            self.encoder.instructions,
            self.decoder.instructions,
        )

    @cached_property
    def max_undo_length(self) -> int:
        """The most ticks that a one-qubit gate after the decoder takes, and at least 1."""
        generic_rotation = QuantumCircuit(1)
        generic_rotation.u(1, 1, 1, 0)  # angles for which no native gate can be saved
        return max(1, self.to_native(generic_rotation).length)

    def barrier(self, tick: int) -> TimedInstruction:
        """Return a barrier at this tick that marks the block as encoded."""
        barrier = Barrier(len(self.qubits), label=ENCODED_LABEL)
        return TimedInstruction(barrier, self.qubits, tick, tick)

    def to_native(self, circuit: QuantumCircuit) -> NativeCircuit:
        """Translate a circuit on the block's first qubits into native gates, and time them."""
        full_width = QuantumCircuit(len(self.qubits)).compose(circuit)
        return self._timed(translate(full_width, self.qubits, self._calibration))

    def _timed(self, translated: QuantumCircuit) -> NativeCircuit:
        """Return a circuit of the block's own gates, with each starting as soon as possible."""
        instructions = schedule(
            translated,
            self._calibration,
            self._calibration.tick,
            late=False,
            alignment=self._calibration.pulse_alignment,
            qubits=self.qubits,
        )

        for instruction in instructions:
            if seconds(instruction.operation, instruction.qubits, self._calibration) is None:
                raise MissingGateError(f"A gate on qubits {self.qubits} has no duration.")
        return NativeCircuit(instructions, float(translated.global_phase))


class CodeBlockFinder:
    """Finds the code blocks around a qubit of a device, and builds each only once."""

    def __init__(self, storage: Storage) -> None:
        self._storage = storage
        # Entry [a][b] is the highest fidelity of a gate between the qubits a and b, if any.
        self._coupler_fidelities = _coupler_fidelities(storage.errors)
        self._cache: dict[Qubits, NativeCodeBlock | None] = {}
        # Most blocks of a device have the same gates, and so share one translation.
        self._translations: dict[_GatesOfBlock, TranslatedEncoder] = {}

    def blocks_around(self, qubit: int, free_qubits: Collection[int]) -> list[NativeCodeBlock]:
        """Return blocks that have `qubit` first, and some of the free qubits as its spares."""
        candidates = filter(self._storage.describes, self._extensions((qubit,), free_qubits))
        blocks = []
        for qubits in islice(candidates, _MAX_BLOCKS_PER_QUBIT):
            if qubits not in self._cache:
                self._cache[qubits] = self._build(qubits)
            block = self._cache[qubits]
            if block is not None:
                blocks.append(block)
        return blocks

    def _extensions(self, qubits: Qubits, free_qubits: Collection[int]) -> Iterator[Qubits]:
        """Yield each tuple of as many qubits as the code has that starts with `qubits`.

        Each added qubit is one of `free_qubits`, and is coupled to a qubit before it in the tuple.
        The better couplers are tried first.
        """
        if len(qubits) == self._storage.width:
            yield qubits
            return
        for neighbour in self._neighbours_best_first(qubits):
            if neighbour in free_qubits:
                yield from self._extensions((*qubits, neighbour), free_qubits)

    def _neighbours_best_first(self, qubits: Qubits) -> list[int]:
        """Return the other qubits that are coupled to these, by falling fidelity of the coupler."""
        best_fidelity: dict[int, float] = {}
        for qubit in qubits:
            for neighbour, fidelity in self._coupler_fidelities[qubit].items():
                if neighbour not in qubits:
                    best_fidelity[neighbour] = max(fidelity, best_fidelity.get(neighbour, 0))
        return sorted(best_fidelity, key=lambda neighbour: (-best_fidelity[neighbour], neighbour))

    def _build(self, qubits: Qubits) -> NativeCodeBlock | None:
        """Return the code block on these qubits, or None if they lack a gate or its duration."""
        gates = _gates_of_block(qubits, self._storage.calibration)
        try:
            if gates not in self._translations:
                self._translations[gates] = self._translated_encoder(qubits)
            return NativeCodeBlock(qubits, self._translations[gates], self._storage)
        except MissingGateError:
            return None

    def _translated_encoder(self, qubits: Qubits) -> TranslatedEncoder:
        """Synthesise the encoder for the couplers among some qubits, in their own gates."""
        edges = []  # the coupled pairs, as positions in `qubits`
        for i, j in permutations(range(len(qubits)), 2):
            neighbours_of_i = self._coupler_fidelities[qubits[i]].keys()
            if qubits[j] in neighbours_of_i:
                edges.append((i, j))
        encoder = self._storage.code.encoder("compact", coupling_map=edges or None)
        calibration = self._storage.calibration
        return TranslatedEncoder(
            perfect_encoding=self._storage.perfect_encoding(encoder),
            encoder=translate(encoder, qubits, calibration),
            decoder=translate(encoder.inverse(), qubits, calibration),
        )


def _gates_of_block(qubits: Qubits, calibration: Calibration) -> _GatesOfBlock:
    """Return the gates that work within a block. Those of each place are in order of error."""
    places = [*permutations(qubits, 1), *permutations(qubits, 2)]
    return tuple(_gates_best_first(place, calibration) for place in places)


def _gates_best_first(place: Qubits, calibration: Calibration) -> tuple[str, ...]:
    """Return the names of the gates that work on one qubit or pair, the least error first."""
    names = [gate.name for gate in calibration.working_gates(place)]
    return tuple(sorted(names, key=lambda name: calibration.error(name, place) or 0.0))


def _coupler_fidelities(errors: DeviceErrors) -> dict[int, dict[int, float]]:
    """Return, as ``result[a][b]``, the fidelity of the best gate between the qubits a and b.

    The gate's direction is ignored. A pair with no gate of positive fidelity has no entry.
    """
    calibration = errors.calibration
    fidelities: dict[int, dict[int, float]] = {qubit: {} for qubit in calibration.qubits}
    for gate_name, (first, second) in calibration.couplers(among=calibration.qubits):
        fidelity = errors.gate_fidelity(gate_name, (first, second))
        best_so_far = fidelities[first].get(second, 0)
        if fidelity > best_so_far:
            fidelities[first][second] = fidelity
            fidelities[second][first] = fidelity
    return fidelities
