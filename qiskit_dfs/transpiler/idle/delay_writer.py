"""Writing a circuit anew, with some of its delays between an encoder and a decoder.

A run is a series of delays that follow one another on one qubit. It is held as a `Window`, and is
encoded as a whole, on a code block of that qubit and some spare ones. A run that is encoded may be
several with decoupling pulses between them, and one gate after the decoder then replaces those.

A `TimedInstruction` is an operation on numbered qubits, from the tick `start` to the tick `end`. If
it is a box, Qiskit's `BoxOp`, its `body` holds the instructions inside. Otherwise `body` is empty.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from qiskit import QuantumCircuit
from qiskit.circuit import Qubit

from qiskit_dfs.scheduling import TimedInstruction, Window, seconds, unboxed
from qiskit_dfs.transpiler.idle.storage import Storage


@dataclass
class _Moment:
    """Instructions and runs of delays that start at one time, and are written together."""

    instructions: list[TimedInstruction] = field(default_factory=list)
    runs: list[Window] = field(default_factory=list)


class DelayWriter:
    """Writes one circuit in order of time, with some of its runs of delays encoded.

    Args:
        runs: All the runs of delays in the circuit.
        labels: The runs to encode, each with the label for the barriers around it.
        blocks: For each qubit that has such a run, its code block: the qubit and then its spares.
        encoder: The encoder.
        storage: The code and the device.
        join_unequal_runs: Runs that start and end together are tied by a barrier after their
            encoders. This tells whether runs that start together but end apart are tied too.
    """

    def __init__(
        self,
        runs: Sequence[Window],
        labels: Mapping[Window, str],
        blocks: Mapping[int, list[int]],
        encoder: QuantumCircuit,
        storage: Storage,
        *,
        join_unequal_runs: bool,
    ) -> None:
        self._labels = labels
        self._blocks = blocks
        self._encoder = encoder
        self._storage = storage
        self._join_unequal_runs = join_unequal_runs
        self._encoded_before: set[int] = set()  # the qubits whose spares have been used
        self._run_of_delay: dict[TimedInstruction, Window] = {}
        for run in [*runs, *labels]:  # a joined run takes the place of its parts
            for instruction in run.instructions:
                self._run_of_delay[instruction] = run

    def write(
        self,
        circuit: QuantumCircuit,
        qubits: Sequence[int],
        instructions: Sequence[TimedInstruction],
    ) -> None:
        """Append instructions to a circuit or the body of a box, whose wire i is ``qubits[i]``."""
        wire_of = dict(zip(qubits, circuit.qubits, strict=True))
        for moment in self._moments(instructions):
            for instruction in moment.instructions:
                rewritten = self._with_encoded_body(instruction)
                wires = [wire_of[qubit] for qubit in rewritten.qubits]
                circuit.append(rewritten.operation, wires, rewritten.clbits)
            self._write_runs(circuit, wire_of, moment.runs)

    def _moments(self, instructions: Sequence[TimedInstruction]) -> list[_Moment]:
        """Group instructions by their start time, and return the groups in order of time.

        A run of delays counts as one item. If `_join_unequal_runs`, all the items that start at one
        time form one group. Otherwise they form several: first the instructions that are in no
        run, and then one group of runs for each end time.
        """
        # A key is (start, end) for runs that are kept apart by their end, and otherwise (start, 0).
        moments: dict[tuple[int, int], _Moment] = defaultdict(_Moment)
        for instruction in instructions:
            run = self._run_of_delay.get(instruction)
            if run is None:
                moments[instruction.start, 0].instructions.append(instruction)
            elif instruction is run.instructions[0]:  # the run's later delays are written with it
                end = 0 if self._join_unequal_runs else run.end
                moments[run.start, end].runs.append(run)
        return [moments[key] for key in sorted(moments)]

    def _with_encoded_body(self, instruction: TimedInstruction) -> TimedInstruction:
        """Return a box with the runs inside it encoded, and widened to take in their spares.

        An instruction that has no run to encode inside it is returned as it is.
        """
        # Gather the code blocks of the runs to encode, also from boxes within this box.
        block_qubits = []
        for inner in unboxed(instruction.body):
            run = self._run_of_delay.get(inner)
            if run is not None and run in self._labels:  # only runs to encode have a label
                block_qubits += self._blocks[run.qubit]
        if not block_qubits:
            return instruction

        # The box keeps its own qubits first, and gains each spare once.
        qubits_with_repeats = [*instruction.qubits, *block_qubits]
        qubits = tuple(dict.fromkeys(qubits_with_repeats))
        num_spares = len(qubits) - len(instruction.qubits)
        body = instruction.operation.body.copy_empty_like()
        body.add_bits([Qubit() for _ in range(num_spares)])
        self.write(body, qubits, instruction.body)
        box = instruction.operation.replace_blocks([body])
        return replace(instruction, operation=box, qubits=qubits)

    def _write_runs(
        self, circuit: QuantumCircuit, wire_of: Mapping[int, Qubit], runs: list[Window]
    ) -> None:
        """Append runs of delays that start together: first all their encoders, and then each run.

        `wire_of` gives the wire of `circuit` for each qubit's number.
        """
        encoded_runs = [run for run in runs if run in self._labels]

        # An encoded run waits on its whole code block, and any other run on its own qubit.
        wires_of_run = {}
        all_wires = []
        for run in runs:
            qubits = self._blocks[run.qubit] if run in self._labels else [run.qubit]
            wires_of_run[run] = [wire_of[qubit] for qubit in qubits]
            all_wires += wires_of_run[run]

        for run in encoded_runs:
            self._write_encoder(circuit, run.qubit, wires_of_run[run])
        if encoded_runs and len(runs) > 1:
            # Routing may add swaps to an encoder. Without this barrier, such a swap could be put
            # after another qubit's delay, and the encoder would have to wait for that delay.
            circuit.barrier(all_wires)

        for run in runs:
            if run in self._labels:
                self._write_encoded_wait(circuit, run, wires_of_run[run])
            else:
                _write_delays(circuit, run, wires_of_run[run])

    def _write_encoder(self, circuit: QuantumCircuit, qubit: int, wires: list[Qubit]) -> None:
        """Append the encoder of a qubit, on the `wires` of its block.

        If the qubit has been encoded before, its spares are reset first.
        """
        spares = wires[1:]
        if spares and qubit in self._encoded_before:
            circuit.reset(spares)
        self._encoded_before.add(qubit)
        circuit.compose(self._encoder, wires, inplace=True)

    def _write_encoded_wait(self, circuit: QuantumCircuit, run: Window, wires: list[Qubit]) -> None:
        """Append a run's delays on the `wires` of an encoded block, and then decode the block."""
        circuit.barrier(wires, label=self._labels[run])
        _write_delays(circuit, run, wires)
        circuit.barrier(wires, label=self._labels[run])
        circuit.compose(self._encoder.inverse(), wires, inplace=True)

        # A known Hamiltonian in the noise may rotate the stored qubit during the delays. One gate
        # on the decoded qubit reverses that rotation, and does what the dropped pulses did.
        calibration = self._storage.calibration
        delay_seconds = [
            seconds(delay.operation, delay.qubits, calibration) for delay in _delays_in(run)
        ]
        total_seconds = sum(length or 0 for length in delay_seconds)  # an unknown length is None
        closing_circuit = self._storage.closing_circuit(run, total_seconds)
        decoded_wire = wires[0]
        circuit.compose(closing_circuit, [decoded_wire], inplace=True)


def _delays_in(run: Window) -> list[TimedInstruction]:
    """Return a run's delays, without any pulses between them."""
    return [instruction for instruction in run.instructions if instruction.is_passive]


def _write_delays(circuit: QuantumCircuit, run: Window, wires: list[Qubit]) -> None:
    """Append each delay of a run to every one of the wires."""
    for delay in _delays_in(run):
        for wire in wires:
            circuit.append(delay.operation, [wire])
