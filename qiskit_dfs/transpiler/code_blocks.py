"""The code blocks of a physical circuit, and the writer that encodes and decodes them.

A code block is the physical qubits of one copy of a code. While it is decoded, its first qubits
are its logical qubits, and the others are its check qubits.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from qiskit import QuantumCircuit, QuantumRegister
from qiskit.circuit import Barrier, CircuitInstruction, Instruction, Qubit

from qiskit_dfs.codes.code import Code, width_of
from qiskit_dfs.protected_gates.gate import AnyCompiler
from qiskit_dfs.transpiler.encoder_gates import ENCODED_LABEL


@dataclass(eq=False)
class CodeBlock:
    """One copy of a code in a physical circuit that is being written.

    Attributes:
        index: The block's position among all the blocks of the circuit.
        code: The code.
        register: The block's physical qubits.
        encoder: The code's encoder.
        decoder: The code's decoder.
        lifts_gates: Whether a gate on it becomes one unitary on the encoded block, where it can.
        is_encoded: Whether the block is encoded at the end of the circuit so far.
        is_finished: Whether it has been measured for the last time, its check qubits too.
    """

    index: int
    code: Code
    register: QuantumRegister
    encoder: QuantumCircuit
    decoder: QuantumCircuit
    lifts_gates: bool
    is_encoded: bool = False
    is_finished: bool = False

    @property
    def logical_wires(self) -> list[Qubit]:
        """The physical qubits that hold the logical qubits while the block is decoded."""
        return self.register[: self.code.num_logical_qubits]

    @property
    def check_wires(self) -> list[Qubit]:
        """The other physical qubits, which show after decoding whether the block has leaked."""
        return self.register[self.code.num_logical_qubits :]


def make_blocks(codes: list[Code], synthesis: str | None, prefix: str) -> list[CodeBlock]:
    """Return a decoded block for each code.

    Args:
        codes: The code of each block.
        synthesis: As for `encode_circuit`.
        prefix: The start of the names of the blocks' registers.
    """
    encoder_synthesis = "compact" if synthesis == "protected" else synthesis
    encoders = {}
    decoders = {}
    for code in set(codes):
        encoders[code] = code.encoder(encoder_synthesis)
        decoders[code] = code.decoder(encoder_synthesis)

    blocks = []
    for index, code in enumerate(codes):
        register = QuantumRegister(width_of(code), f"{prefix}block{index}")
        lifts_gates = _lifts_gates(code, synthesis)
        blocks.append(CodeBlock(index, code, register, encoders[code], decoders[code], lifts_gates))
    return blocks


def _lifts_gates(code: Code, synthesis: str | None) -> bool:
    """Return whether logical gates become dense unitaries on the encoded blocks of a code."""
    if synthesis is None:
        # A code that was made for a device will run on one, where such a unitary costs hundreds of
        # gates, and its own decoder and encoder only a few.
        return not code._has_native_encoder
    return synthesis == "unitary"


def wires_of(blocks: Sequence[CodeBlock]) -> list[Qubit]:
    """Return the physical qubits of some blocks, one block after another."""
    wires: list[Qubit] = []
    for block in blocks:
        wires.extend(block.register)
    return wires


def unfinished(blocks: Sequence[CodeBlock]) -> list[CodeBlock]:
    """Return the blocks that have not yet been measured for the last time."""
    return [block for block in blocks if not block.is_finished]


class BlockWriter:
    """Appends encoders, decoders, waits and pulses, and tracks which blocks are encoded.

    Attributes:
        circuit: The physical circuit, or one body of its control flow.
        blocks: The code blocks in that circuit or body.
        compiler: The compiler that turns logical gates into protected pulses, if there is one. It
            keeps gates pending so as to merge them, until they are flushed.
    """

    def __init__(
        self, circuit: QuantumCircuit, blocks: list[CodeBlock], compiler: AnyCompiler | None
    ) -> None:
        self.circuit = circuit
        self.blocks = blocks
        self.compiler = compiler
        # The compiler refers to a physical qubit by its position in this list.
        self._compiler_wires = wires_of(blocks)

    def for_body(self, body: QuantumCircuit, blocks: list[CodeBlock]) -> "BlockWriter":
        """Return a writer for a body of control flow, which acts on some of these blocks."""
        writer = BlockWriter(body, blocks, self.compiler)
        writer._compiler_wires = self._compiler_wires
        return writer

    def encode(self, blocks: Sequence[CodeBlock]) -> None:
        """Encode those of the blocks that are decoded."""
        for block in blocks:
            if not block.is_encoded:
                self.circuit.compose(block.encoder, block.register, inplace=True)
                self.add_barrier(block)
                block.is_encoded = True

    def decode(self, blocks: Sequence[CodeBlock]) -> None:
        """Decode those of the blocks that are encoded."""
        for block in blocks:
            if block.is_encoded:
                # All pending pulses come first, so that no block waits for them while decoded.
                self.flush(self.blocks)
                self.add_barrier(block)
                self.circuit.compose(block.decoder, block.register, inplace=True)
                block.is_encoded = False

    def flush(self, blocks: Sequence[CodeBlock]) -> None:
        """Append the pulses of the logical gates that are pending on some blocks."""
        if self.compiler is not None:
            indices = [block.index for block in blocks]
            self.compiler.write(self.circuit, indices, self._compiler_wires)

    def encode_and_flush(self, blocks: Sequence[CodeBlock]) -> None:
        """Leave some blocks encoded, with no logical gate pending."""
        self.encode(blocks)
        self.flush(blocks)

    def add_wait(self, block: CodeBlock, wait: Instruction) -> None:
        """Append a delay or an identity gate to every physical qubit of an encoded block."""
        # The barriers keep the wait from being merged into gates, or staggered by a scheduler.
        self.add_barrier(block)
        for wire in block.register:
            self.circuit.append(wait, [wire])
        self.add_barrier(block)

    def add_barrier(self, block: CodeBlock) -> None:
        """Append a barrier that marks a block as encoded, unless the circuit ends in it already.

        The barrier keeps the transpiler from cancelling an encoder against its decoder.
        """
        operation = Barrier(block.register.size, label=ENCODED_LABEL)
        barrier = CircuitInstruction(operation, block.register)
        if not self.circuit.data or self.circuit.data[-1] != barrier:
            self.circuit.append(barrier)
