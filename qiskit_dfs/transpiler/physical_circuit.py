"""A physical circuit, built from a logical one instruction by instruction.

A code block is the physical qubits of one copy of a code. A logical instruction either acts on its
blocks while they are encoded (as a wait, a lifted gate or protected pulses), or acts on their
logical qubits between a decoder and an encoder.

A lifted gate is one dense unitary on whole blocks. Protected pulses come from a compiler, which
keeps gates pending so as to merge them; flushing a block writes the pulses that are pending on it.

A wait is a delay or an `id` gate. A block has *leaked* if its state has left the code space. Its
final check for that decodes it and measures its check qubits, those that hold no logical qubit.
Until then the block is `unfinished`. A `BlockWriter` appends to the physical circuit, and keeps
track of which blocks are encoded, so that it never encodes or decodes one twice in a row.
"""

import copy
from collections import defaultdict
from typing import NamedTuple

from qiskit import QuantumCircuit
from qiskit.circuit import (
    Barrier,
    BoxOp,
    CircuitInstruction,
    ControlFlowOp,
    ForLoopOp,
    Operation,
    Qubit,
)

from qiskit_dfs.codes.code import Code
from qiskit_dfs.compat.kept_identity import KeptIdentity
from qiskit_dfs.instructions import (
    contains,
    is_barrier,
    is_identity,
    is_loop_exit,
    is_measurement,
    is_wait,
)
from qiskit_dfs.protected_gates.gate import AnyCompiler
from qiskit_dfs.protected_gates.lowering import is_unitary
from qiskit_dfs.transpiler.code_blocks import (
    BlockWriter,
    CodeBlock,
    make_blocks,
    unfinished,
    wires_of,
)
from qiskit_dfs.transpiler.leakage_checks import LeakageChecker
from qiskit_dfs.transpiler.lifted_gates import can_lift, lifted_gate
from qiskit_dfs.transpiler.logical_counts import record_checks
from qiskit_dfs.transpiler.parallel_waits import BlockClock, in_time_order
from qiskit_dfs.transpiler.preparation import contains_wait, flatten_for_encoding, require_encodable
from qiskit_dfs.transpiler.registers import (
    empty_physical_circuit,
    registers_for_all_clbits,
    unused_prefix,
)


class _Location(NamedTuple):
    """Where one logical qubit is stored.

    Attributes:
        number: Its position among the logical qubits of all the blocks.
        block: Its code block.
        wire: The physical qubit that holds it while the block is decoded.
    """

    number: int
    block: CodeBlock
    wire: Qubit


def build_physical_circuit(
    circuit: QuantumCircuit,
    codes: list[Code],
    synthesis: str | None,
    compiler: AnyCompiler | None,
    leakage_checks: bool,
) -> QuantumCircuit:
    """Return the physical form of a logical circuit. It ends encoded, unless it has measurements.

    Args:
        circuit: The logical circuit.
        codes: The code of each block.
        synthesis: As for `encode_circuit`.
        compiler: The compiler of protected pulses, if `synthesis` is "protected".
        leakage_checks: Whether each barrier in mid-circuit also checks its blocks for leakage.
    """
    logical = flatten_for_encoding(circuit, codes, uses_pulses=compiler is not None)
    prefix = unused_prefix(logical)
    blocks = make_blocks(codes, synthesis, prefix)
    require_encodable(logical, len(wires_of(blocks)))

    physical = empty_physical_circuit(logical, blocks, registers_for_all_clbits(logical, prefix))
    physical.name = logical.name
    physical.metadata = copy.deepcopy(logical.metadata)

    writer = BlockWriter(physical, blocks, compiler)
    checker = LeakageChecker(writer, prefix)
    translator = _Translator(
        writer,
        _locations(logical, blocks),
        barrier_checker=checker if leakage_checks else None,
    )

    # If gates act on decoded qubits, the first ones are cheapest before the blocks are encoded.
    uses_pulses = compiler is not None
    writer.encode([block for block in blocks if uses_pulses or block.lifts_gates])

    instructions = in_time_order(logical)
    is_measured = any(instruction.clbits for instruction in instructions)
    if is_measured:
        translator.append_with_final_checks(instructions, checker)
    else:
        translator.append_and_end_encoded(instructions)

    if is_measured or checker.checks:
        record_checks(physical, checker.checks)
    return physical


class _Translator:
    """Appends the physical form of logical instructions to a circuit, or a body of control flow.

    Args:
        writer: The writer of that physical circuit or body.
        locations: Where each qubit of the logical instructions is stored.
        barrier_checker: What checks blocks for leakage at each barrier, or None for no checks.
    """

    def __init__(
        self,
        writer: BlockWriter,
        locations: dict[Qubit, _Location],
        *,
        barrier_checker: LeakageChecker | None,
    ) -> None:
        self._writer = writer
        self._locations = locations
        self._barrier_checker = barrier_checker
        self._clocks: dict[CodeBlock, BlockClock] = defaultdict(BlockClock)

    def append_and_end_encoded(self, instructions: list[CircuitInstruction]) -> None:
        """Append logical instructions, and leave every block encoded."""
        for instruction in instructions:
            self._append(instruction)
        self._writer.encode_and_flush(self._writer.blocks)

    def append_with_final_checks(
        self, instructions: list[CircuitInstruction], checker: LeakageChecker
    ) -> None:
        """Append logical instructions, and end every block with a check for leakage."""
        checker.add_final_registers()
        last_use = self._last_uses(instructions)
        readout_start = _readout_start(instructions)

        for position, instruction in enumerate(instructions):
            self._append(instruction, in_readout=position >= readout_start)
            # Check a block right after its last measurement, before its check qubits can decay.
            if is_measurement(instruction.operation):
                for block in self._blocks_of(instruction):
                    if last_use[block] == position:
                        checker.check_finally(block)

        for block in unfinished(self._writer.blocks):
            checker.check_finally(block)

    def _last_uses(self, instructions: list[CircuitInstruction]) -> dict[CodeBlock, int]:
        """Return the position of the last instruction on each block, not counting barriers."""
        last_use = {}
        for position, instruction in enumerate(instructions):
            if not is_barrier(instruction.operation):
                for block in self._blocks_of(instruction):
                    last_use[block] = position
        return last_use

    def _blocks_of(self, instruction: CircuitInstruction) -> list[CodeBlock]:
        """Return the code blocks of an instruction's logical qubits, each once and in order."""
        blocks = [self._locations[qubit].block for qubit in instruction.qubits]
        return list(dict.fromkeys(blocks))

    def _decoded_wires(self, instruction: CircuitInstruction) -> list[Qubit]:
        """Return the physical qubits that hold an instruction's logical qubits when decoded."""
        return [self._locations[qubit].wire for qubit in instruction.qubits]

    def _append(self, instruction: CircuitInstruction, *, in_readout: bool = False) -> None:
        """Append the physical form of one logical instruction.

        `in_readout` is whether the rest of the circuit has nothing but measurements and barriers.
        """
        operation = instruction.operation
        blocks = self._blocks_of(instruction)
        compiler = self._writer.compiler
        self._synchronise_clocks(instruction, blocks)

        if is_barrier(operation):
            self._append_barrier(operation.label, blocks, in_readout=in_readout)
        elif is_wait(operation):
            self._append_wait(instruction, block=blocks[0])  # a wait has only one qubit
        elif compiler is not None and is_unitary(operation):
            self._append_protected_gate(instruction, compiler)
        elif isinstance(operation, ControlFlowOp) and self._runs_encoded(operation):
            self._append_encoded_control_flow(instruction, blocks)
        elif is_loop_exit(operation):
            self._append_loop_exit(instruction, blocks)
        elif can_lift(operation, blocks):
            self._append_lifted_gate(instruction, blocks)
        else:
            self._append_on_decoded_qubits(instruction, blocks)

    def _synchronise_clocks(self, instruction: CircuitInstruction, blocks: list[CodeBlock]) -> None:
        """Make the logical qubits of an instruction start their next waits at the same time.

        Each of the instruction's `blocks` has a clock, which counts how long its qubits waited.
        """
        is_control_flow = isinstance(instruction.operation, ControlFlowOp)
        may_use_clbits = bool(instruction.clbits) or is_control_flow
        if len(instruction.qubits) <= 1 and not may_use_clbits:
            return  # the instruction waits for no other qubit or bit
        # An instruction within one block waits only for its own qubits, and any other one for all
        # the qubits of its blocks.
        within_block = len(blocks) == 1 and not may_use_clbits
        for block in blocks:
            qubits_in_block = [
                qubit for qubit in instruction.qubits if self._locations[qubit].block is block
            ]
            self._clocks[block].synchronise(qubits_in_block, within_block=within_block)

    def _append_barrier(
        self, label: str | None, blocks: list[CodeBlock], *, in_readout: bool
    ) -> None:
        """Append a barrier across whole blocks, and check them for leakage if that was asked for.

        The blocks are encoded first. A block that has had its final check is neither encoded nor
        checked. Nor is any block if `in_readout`, when only measurements and barriers are left.
        """
        blocks_in_use = [] if in_readout else unfinished(blocks)
        self._writer.encode(blocks_in_use)
        self._writer.flush(blocks)
        wires = wires_of(blocks)
        self._writer.circuit.append(Barrier(len(wires), label=label), wires)
        if self._barrier_checker is not None:
            for block in blocks_in_use:
                self._barrier_checker.check_in_mid_circuit(block)

    def _append_wait(self, instruction: CircuitInstruction, block: CodeBlock) -> None:
        """Make a whole block wait, encoded, for a delay or an `id` on one of its logical qubits.

        The logical qubits of a block wait in parallel, so the block's total wait is the longest of
        theirs. Only the increase in that total is appended, which may be nothing.
        """
        self._writer.encode_and_flush([block])
        added_wait = self._clocks[block].advance(instruction.operation, instruction.qubits[0])
        if added_wait is not None:
            self._writer.add_wait(block, added_wait)

    def _append_protected_gate(
        self, instruction: CircuitInstruction, compiler: AnyCompiler
    ) -> None:
        """Hand a unitary to the compiler, which writes its pulses when the blocks are flushed."""
        if instruction.qubits:
            # Encode every block, so that none waits decoded during the pulses of another.
            self._writer.encode(unfinished(self._writer.blocks))
        qubit_numbers = [self._locations[qubit].number for qubit in instruction.qubits]
        compiler.add(instruction.operation, qubit_numbers)

    def _runs_encoded(self, control_flow: ControlFlowOp) -> bool:
        """Return whether the bodies of control flow run on encoded blocks, and not decoded ones."""
        uses_protected_pulses = self._writer.compiler is not None
        if uses_protected_pulses:
            return True
        always_runs = isinstance(control_flow, BoxOp | ForLoopOp)
        if always_runs and contains_wait(control_flow):
            return True
        # After a loop, its blocks must be in the same form whether a `break` or `continue` ran or
        # not. So all control flow that contains one, at any depth, runs encoded.
        return contains(control_flow, is_loop_exit)

    def _append_encoded_control_flow(
        self, instruction: CircuitInstruction, blocks: list[CodeBlock]
    ) -> None:
        """Append control flow in which each body starts and ends with its `blocks` encoded."""
        if self._writer.compiler is None:
            self._writer.encode_and_flush(blocks)
        else:
            # A pulse that is pending on any block must not be written inside a body.
            self._writer.encode_and_flush(unfinished(self._writer.blocks))

        locations = [self._locations[qubit] for qubit in instruction.qubits]
        logical_bodies = instruction.operation.blocks  # Qiskit's word for bodies, not code blocks
        physical_bodies = [self._physical_body(body, locations, blocks) for body in logical_bodies]
        control_flow = instruction.operation.replace_blocks(physical_bodies)
        self._writer.circuit.append(control_flow, wires_of(blocks), instruction.clbits)

    def _physical_body(
        self, logical_body: QuantumCircuit, locations: list[_Location], blocks: list[CodeBlock]
    ) -> QuantumCircuit:
        """Return the physical form of a body of control flow, which starts and ends encoded.

        `locations` tells where each qubit of the body is stored, and `blocks` are their blocks.
        """
        # Start with no instructions, on the blocks' qubits and the body's classical bits.
        physical_body = empty_physical_circuit(logical_body, blocks, logical_body.cregs)
        body_translator = _Translator(
            writer=self._writer.for_body(physical_body, blocks),
            locations=dict(zip(logical_body.qubits, locations, strict=True)),
            barrier_checker=None,
        )
        # `in_time_order` sorts the instructions by when they end, if only waits take time.
        body_translator.append_and_end_encoded(in_time_order(logical_body))
        return physical_body

    def _append_loop_exit(self, instruction: CircuitInstruction, blocks: list[CodeBlock]) -> None:
        """Append a `break` or a `continue`, with all blocks encoded as at the end of the body."""
        self._writer.encode_and_flush(self._writer.blocks)
        wires = wires_of(blocks)
        exit_class = type(instruction.operation)
        loop_exit = exit_class(num_qubits=len(wires), num_clbits=len(instruction.clbits))
        self._writer.circuit.append(loop_exit, wires, instruction.clbits)

    def _append_lifted_gate(self, instruction: CircuitInstruction, blocks: list[CodeBlock]) -> None:
        """Append a logical gate as one unitary on all the physical qubits of its encoded blocks."""
        self._writer.encode(blocks)
        gate = lifted_gate(instruction.operation, blocks, self._decoded_wires(instruction))
        self._writer.circuit.append(gate, wires_of(blocks))

    def _append_on_decoded_qubits(
        self, instruction: CircuitInstruction, blocks: list[CodeBlock]
    ) -> None:
        """Decode an instruction's blocks, and run it unprotected on their logical qubits."""
        self._writer.decode(blocks)
        operation = _with_kept_identities(instruction.operation)
        self._writer.circuit.append(operation, self._decoded_wires(instruction), instruction.clbits)


def _locations(logical: QuantumCircuit, blocks: list[CodeBlock]) -> dict[Qubit, _Location]:
    """Return where each qubit of a logical circuit is stored. They fill the blocks in order."""
    locations: list[_Location] = []
    for block in blocks:
        for wire in block.logical_wires:
            locations.append(_Location(number=len(locations), block=block, wire=wire))
    # The blocks may have room for more logical qubits than the circuit has.
    return dict(zip(logical.qubits, locations, strict=False))


def _readout_start(instructions: list[CircuitInstruction]) -> int:
    """Return the position at which the final run of measurements and barriers starts.

    An instruction that acts on no qubit does not interrupt that run.
    """
    start = 0
    for position, instruction in enumerate(instructions):
        operation = instruction.operation
        if instruction.qubits and not is_barrier(operation) and not is_measurement(operation):
            start = position + 1
    return start


def _with_kept_identities(operation: Operation) -> Operation:
    """Return control flow with each `id` in it replaced by one that the transpiler keeps.

    The transpiler would remove a plain `id`, and its noise with it. Any operation other than
    control flow is returned as it is.
    """
    if not isinstance(operation, ControlFlowOp):
        return operation
    new_bodies = []
    for body in operation.blocks:
        new_body = body.copy_empty_like()
        for instruction in body.data:
            if is_identity(instruction.operation):
                # The barriers keep it from being merged into the gates beside it.
                new_body.barrier(instruction.qubits)
                new_body.append(KeptIdentity(instruction.label), instruction.qubits)
                new_body.barrier(instruction.qubits)
            else:
                inner_operation = _with_kept_identities(instruction.operation)
                new_body.append(inner_operation, instruction.qubits, instruction.clbits)
        new_bodies.append(new_body)
    return operation.replace_blocks(new_bodies)
