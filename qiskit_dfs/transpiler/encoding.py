"""A physical circuit, built from a logical one instruction by instruction."""

import copy
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import count

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit import (
    AncillaRegister,
    Barrier,
    BreakLoopOp,
    CircuitInstruction,
    ContinueLoopOp,
    ControlFlowOp,
    Gate,
    Operation,
    Qubit,
)

from qiskit_dfs.circuits.waiting import append_kept
from qiskit_dfs.codes.code import Code, tensor_of, width_of
from qiskit_dfs.codes.reading import read_logical_operator
from qiskit_dfs.exceptions import DFSError
from qiskit_dfs.noise.layers import embed
from qiskit_dfs.transpiler.clock import WAITS, BlockClock, in_time_order
from qiskit_dfs.transpiler.gates import ENCODED
from qiskit_dfs.transpiler.leakage import leakage_flags
from qiskit_dfs.transpiler.protected.gate import AnyCompiler
from qiskit_dfs.transpiler.protected.lowering import is_unitary, opened

CHECKS_KEY = "qiskit_dfs_checks"
"""The metadata entry that lists, for each check register, its size and its code's `gauge_dim`."""

_WIDEST_LIFT = 10


@dataclass(eq=False)
class _Block:
    index: int
    code: Code
    register: QuantumRegister
    encoder: QuantumCircuit
    decoder: QuantumCircuit
    encoded: bool = False
    retired: bool = False  # measured for the last time, its check too
    check: ClassicalRegister | None = None
    ancillas: AncillaRegister | None = None


class Encoding:
    """A physical circuit under construction, and whether each block is encoded at its end."""

    def __init__(
        self,
        logical: QuantumCircuit,
        codes: list[Code],
        synthesis: str | None,
        compiler: AnyCompiler | None,
        leakage_checks: bool,
    ) -> None:
        self._logical, self._lifts = logical, synthesis in (None, "unitary")
        self._compiler, self._leakage_checks = compiler, leakage_checks
        self._checks: list[list[int]] = []
        synthesis = "compact" if synthesis == "protected" else synthesis
        taken = {register.name for register in logical.cregs}
        self._prefix = next(
            p
            for p in ("dfs" + "_" * n for n in count(1))
            if not any(t.startswith(p) for t in taken)
        )
        circuits = {code: (code.encoder(synthesis), code.decoder(synthesis)) for code in set(codes)}
        self._blocks = [
            _Block(
                index,
                code,
                QuantumRegister(width_of(code), f"{self._prefix}block{index}"),
                *circuits[code],
            )
            for index, code in enumerate(codes)
        ]
        # Each logical qubit has an index, and at that index its block and its wire when decoded.
        self._indices = {qubit: index for index, qubit in enumerate(logical.qubits)}
        self._places = [
            (b, q) for b in self._blocks for q in b.register[: b.code.num_logical_qubits]
        ]
        self._wires = [wire for block in self._blocks for wire in block.register]
        self._clocks: dict[_Block, BlockClock] = defaultdict(BlockClock)
        self._physical = QuantumCircuit(
            *(block.register for block in self._blocks),
            logical.clbits,
            *logical.cregs,
            name=logical.name,
            global_phase=logical.global_phase,
            metadata=copy.deepcopy(logical.metadata),
        )

    def finish(self) -> QuantumCircuit:
        """Carry every instruction over, and end the blocks."""
        items = self._instructions(self._logical)
        is_measured = any(item.clbits for item in items)
        for block in self._blocks if is_measured else []:
            if size := block.register.size - block.code.num_logical_qubits:
                block.check = self._new_check(block, size, f"check{block.index}")
        uses = [k for k, item in enumerate(items) if item.qubits and item.name != "barrier"]
        last_uses = {block: k for k in uses for block in self._blocks_of(items[k])}
        readout = max((k + 1 for k in uses if items[k].name != "measure"), default=0)

        if self._lifts or self._compiler:  # otherwise the first gates are cheapest before encoding
            self._switch(self._blocks, encoded=True)
        for k, item in enumerate(items):
            self._append(item, in_readout=is_measured and k >= readout)
            if item.name == "measure":
                self._retire(block for block in self._blocks_of(item) if last_uses[block] == k)
        if is_measured:
            self._retire(self._in_use(self._blocks))
        else:
            self._pause(self._blocks)
        if is_measured or self._checks:
            self._physical.metadata[CHECKS_KEY] = self._checks
        return self._physical

    def _instructions(self, logical: QuantumCircuit) -> list[CircuitInstruction]:
        if logical.num_vars or logical.num_stretches:
            raise DFSError(
                "Classical variables and stretches cannot be encoded. Use bits and fixed delays."
            )
        items = in_time_order(logical)
        return [each for item in items for each in opened(item)] if self._compiler else items

    def _blocks_of(self, item: CircuitInstruction) -> list[_Block]:
        return list(dict.fromkeys(self._places[self._indices[q]][0] for q in item.qubits))

    def _in_use(self, blocks: Sequence[_Block]) -> list[_Block]:
        return [block for block in blocks if not block.retired]

    def _append(self, item: CircuitInstruction, *, in_readout: bool = False) -> None:
        """Carry one instruction over. In the readout, only measurements and barriers are left."""
        operation, blocks = item.operation, self._blocks_of(item)
        wires = [wire for block in blocks for wire in block.register]
        indices = [self._indices[qubit] for qubit in item.qubits]
        targets = [self._places[index][1] for index in indices]
        if len(item.qubits) + len(item.clbits) > 1:
            for block in blocks:
                own = [q for q in item.qubits if self._places[self._indices[q]][0] is block]
                self._clocks[block].meet(own, alone=len(blocks) == 1 and not item.clbits)
        if operation.name == "barrier":
            going_on = [] if in_readout else self._in_use(blocks)
            self._switch(going_on, encoded=True)
            self._settle(blocks)
            self._physical.append(Barrier(len(wires), label=operation.label), wires)
            for block in going_on if self._leakage_checks else []:
                self._check_leakage(block)
        elif operation.name in WAITS:
            self._pause(blocks)
            self._wait(item, blocks[0])
        elif self._compiler and is_unitary(operation):
            if blocks:  # no block is to wait bare for the pulses of another
                self._switch(self._in_use(self._blocks), encoded=True)
            self._compiler.add(operation, indices)
        elif self._compiler and isinstance(operation, ControlFlowOp):
            self._pause(self._in_use(self._blocks))
            bodies = [self._body(body, indices, blocks) for body in operation.blocks]
            self._physical.append(operation.replace_blocks(bodies), wires, item.clbits)
        elif isinstance(operation, BreakLoopOp | ContinueLoopOp):
            self._pause(self._blocks)
            self._physical.append(type(operation)(len(wires), len(item.clbits)), wires, item.clbits)
        elif self._can_lift(operation, blocks):
            self._switch(blocks, encoded=True)
            self._physical.append(_lifted(operation, blocks, targets), wires)
        else:
            self._switch(blocks, encoded=False)
            append_kept(self._physical, operation, targets, item.clbits)

    def _body(
        self, logical: QuantumCircuit, indices: list[int], blocks: list[_Block]
    ) -> QuantumCircuit:
        """Return a body of control flow, which finds its blocks encoded and leaves them so."""
        inner = copy.copy(self)
        inner._blocks, inner._leakage_checks, inner._clocks = blocks, False, defaultdict(BlockClock)
        inner._indices = dict(zip(logical.qubits, indices, strict=True))
        inner._physical = QuantumCircuit(
            *(block.register for block in blocks),
            logical.clbits,
            *logical.cregs,
            global_phase=logical.global_phase,
        )
        for item in self._instructions(logical):
            inner._append(item)
        inner._pause(blocks)
        return inner._physical

    def _wait(self, item: CircuitInstruction, block: _Block) -> None:
        """Idle the whole block; its logical qubits wait side by side, not one after another."""
        if wait := self._clocks[block].advance(item.operation, item.qubits[0]):
            # The barriers keep the wait from being merged into gates, or staggered by a scheduler.
            self._fence(block)
            for wire in block.register:
                self._physical.append(wait, [wire])
            self._fence(block)

    def _fence(self, block: _Block) -> None:
        fence = CircuitInstruction(Barrier(block.register.size, label=ENCODED), block.register)
        if not self._physical.data or self._physical.data[-1] != fence:
            self._physical.append(fence)

    def _can_lift(self, operation: Operation, blocks: list[_Block]) -> bool:
        return (
            self._lifts
            and isinstance(operation, Gate)
            and not operation.is_parameterized()
            and 0 < sum(block.register.size for block in blocks) <= _WIDEST_LIFT
        )

    def _switch(self, blocks: Sequence[_Block], *, encoded: bool) -> None:
        for block in blocks:
            if block.encoded != encoded:
                # The barrier keeps the optimiser from cancelling a decoder against its encoder.
                if not encoded:
                    self._settle(self._blocks)  # so that no block waits bare for another's pulses
                    self._fence(block)
                self._physical.compose(
                    block.encoder if encoded else block.decoder, block.register, inplace=True
                )
                if encoded:
                    self._fence(block)
                block.encoded = encoded

    def _settle(self, blocks: Sequence[_Block]) -> None:
        """Write the pulses that the compiler has held back for merging."""
        if self._compiler:
            self._compiler.write(self._physical, [block.index for block in blocks], self._wires)

    def _pause(self, blocks: Sequence[_Block]) -> None:
        """Leave some blocks encoded and up to date."""
        self._switch(blocks, encoded=True)
        self._settle(blocks)

    def _retire(self, blocks: Iterable[_Block]) -> None:
        """Measure the check qubits of blocks that are done, before they can decay."""
        for block in blocks:
            self._switch([block], encoded=False)
            if block.check is not None:
                self._physical.measure(block.register[block.code.num_logical_qubits :], block.check)
            block.retired = True

    def _check_leakage(self, block: _Block) -> None:
        flags = leakage_flags(block.code, block.encoder)
        if not (size := flags.num_qubits - block.register.size):
            return
        if block.ancillas is None:
            block.ancillas = AncillaRegister(size, f"{self._prefix}flag{block.index}")
            self._physical.add_register(block.ancillas)
        else:
            self._physical.reset(block.ancillas)
        self._physical.compose(flags, [*block.register, *block.ancillas], inplace=True)
        self._fence(block)
        register = self._new_check(block, size, f"leak{len(self._checks)}")
        self._physical.measure(block.ancillas, register)

    def _new_check(self, block: _Block, size: int, name: str) -> ClassicalRegister:
        register = ClassicalRegister(size, self._prefix + name)
        self._physical.add_register(register)
        self._checks.append([size, block.code.gauge_dim])
        return register


def _lifted(gate: Gate, blocks: list[_Block], targets: list[Qubit]) -> Gate:
    """Lift a gate through the joint code of the blocks that it touches."""
    joint = np.ones((1, 1, 1))
    for block in blocks:
        states = tensor_of(block.code)[:, :, : 2**block.code.num_logical_qubits]
        joint = np.kron(states, joint)
    data = [q for block in blocks for q in block.register[: block.code.num_logical_qubits]]
    matrix = read_logical_operator(gate, {2**gate.num_qubits}, unitary=True)
    logical = embed(matrix, [data.index(target) for target in targets], (2,) * len(data))
    lifted = Code(joint.reshape(len(joint), -1), joint.shape[1]).lift_gate(logical)
    lifted.label = f"logical {gate.name}"
    return lifted
