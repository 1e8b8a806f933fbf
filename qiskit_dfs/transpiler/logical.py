"""Logical circuits and observables, carried onto code blocks."""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache, reduce
from itertools import count

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit import (
    AncillaRegister,
    Barrier,
    CircuitInstruction,
    ControlFlowOp,
    Gate,
    Operation,
    Qubit,
)
from qiskit.quantum_info import SparsePauliOp

from qiskit_dfs.algebra.linalg import to_dense
from qiskit_dfs.algebra.tolerance import ROUNDING
from qiskit_dfs.circuits.waiting import append_kept
from qiskit_dfs.codes.aliases import ObservableLike
from qiskit_dfs.codes.code import Code, tensor_of, width_of
from qiskit_dfs.codes.reading import read_logical_operator
from qiskit_dfs.exceptions import DFSError
from qiskit_dfs.noise.adapters.operators import read_operator
from qiskit_dfs.noise.layers import embed
from qiskit_dfs.resources import require_memory
from qiskit_dfs.transpiler.block_codes import block_codes
from qiskit_dfs.transpiler.clock import WAITS, BlockClock, in_time_order
from qiskit_dfs.transpiler.gates import ENCODED
from qiskit_dfs.transpiler.leakage import leakage_flags
from qiskit_dfs.transpiler.protected.controls import Controls
from qiskit_dfs.transpiler.protected.exposure import BlockNoise
from qiskit_dfs.transpiler.protected.gate import AnyCompiler, compiler_for
from qiskit_dfs.transpiler.protected.lowering import is_unitary, opened

CHECKS_KEY = "qiskit_dfs_checks"
"""The metadata entry that lists, for each check register, its size and its code's `gauge_dim`."""

_WIDEST_LIFT = 10
_BYTES_PER_TERM = 400


def encode_circuit(
    circuit: QuantumCircuit,
    code: Code | Sequence[Code],
    *,
    synthesis: str | None = None,
    noise: BlockNoise | None = None,
    leakage_checks: bool = False,
) -> QuantumCircuit:
    """Turn a logical circuit into a physical one, whose qubits wait in their codes.

    Blocks are encoded during `id`, delays and barriers, which act on whole blocks; only a barrier
    that nothing but measurements follow leaves them as they are. By default, a gate becomes one
    lifted `UnitaryGate`, so the state stays encoded throughout. Other instructions run on decoded
    qubits, unprotected: measurements, resets, control flow, gates with parameters (which carry
    through), gates whose blocks have over 10 qubits, and, with a compact or Clifford `synthesis`,
    all gates.

    With ``synthesis="protected"``, all gates become pulses as in `protected_gate`, and neighbouring
    ones are merged. Blocks are encoded once, and are decoded only to be measured or reset.

    A circuit with measurements gains a check register for each block; see `decode_counts`. One
    without ends encoded; see `encode_observable`.

    Args:
        circuit: The logical circuit.
        code: One code, repeated as often as needed, or one for each block. Logical qubits fill the
            blocks in order.
        synthesis: "protected", or as for `Code.encoder`.
        noise: For "protected", the noise on all the physical qubits, or a function from their
            number to it. Beyond 10 qubits, a function is asked only about the blocks of each gate.
        leakage_checks: Whether each barrier in mid-circuit also checks its blocks for leakage, on
            ancillas. That needs subspace codes. `decode_counts` reads the outcomes.

    Raises:
        DFSError: If the codes hold too few qubits or rotate, the circuit has classical variables
            or a layout, or a gate has no protected form.

    Examples:
        >>> from qiskit import QuantumCircuit
        >>> from qiskit_dfs import collective_dephasing, encode_circuit, find_dfs
        >>> dual_rail = find_dfs(collective_dephasing(2))[0]
        >>> logical = QuantumCircuit(3)
        >>> _ = logical.h(0)
        >>> encode_circuit(logical, dual_rail).num_qubits
        6
    """
    if not isinstance(circuit, QuantumCircuit):
        raise DFSError(f"circuit must be a QuantumCircuit, not a {type(circuit).__name__}.")
    if circuit.num_vars or circuit.num_stretches:
        raise DFSError(
            "Classical variables and stretches cannot be encoded. Use bits and fixed delays."
        )
    if circuit.layout is not None:
        raise DFSError("The circuit is laid out on a device already. Encode it before transpiling.")
    if (synthesis == "protected") != (noise is not None):
        raise DFSError(
            'synthesis="protected" and noise go together, since the pulses must commute with the '
            "noise. Pass both, as in noise=collective_spin, or neither."
        )
    codes = block_codes(code, circuit.num_qubits)
    compiler = compiler_for(Controls(codes, noise)) if noise is not None and codes else None
    return _Encoding(circuit, codes, synthesis, compiler, leakage_checks).finish()


def encode_observable(observable: ObservableLike, code: Code | Sequence[Code]) -> SparsePauliOp:
    """Return the observable to estimate on the result of `encode_circuit`.

    Args:
        observable: A Pauli label, `Pauli`, `SparsePauliOp` or matrix on the logical qubits.
        code: As for `encode_circuit`.

    Examples:
        >>> from qiskit import QuantumCircuit
        >>> from qiskit.quantum_info import Statevector
        >>> from qiskit_dfs import collective_spin, encode_circuit, encode_observable, find_dfs
        >>> code = find_dfs(collective_spin(3))[0]
        >>> one = QuantumCircuit(1)
        >>> _ = one.x(0)
        >>> state = Statevector(encode_circuit(one, code))
        >>> print(f"{state.expectation_value(encode_observable('Z', code)).real:.3f}")
        -1.000
    """
    terms = read_operator(observable)
    if not isinstance(terms, SparsePauliOp):
        if len(matrix := to_dense(terms)).bit_count() != 1:
            raise DFSError(
                "The observable must act on qubits. For other sizes, use Code.lift_observable."
            )
        terms = SparsePauliOp.from_operator(matrix, atol=ROUNDING, rtol=ROUNDING)
    codes = block_codes(code, terms.num_qubits)

    @cache
    def lifted(block: int, label: str) -> SparsePauliOp:
        if not label.strip("I"):
            return SparsePauliOp("I" * width_of(codes[block]))
        return codes[block].lift_observable(label.rjust(codes[block].num_logical_qubits, "I"))

    edges = np.cumsum([0] + [each.num_logical_qubits for each in codes])
    products = []
    for label, coefficient in terms.to_list():
        factors = [lifted(b, label[::-1][edges[b] : edges[b + 1]][::-1]) for b in range(len(codes))]
        size = math.prod(factor.size for factor in factors)
        require_memory(
            _BYTES_PER_TERM * size * terms.size, "This observable", "Measure the circuit instead"
        )
        products.append(coefficient * reduce(SparsePauliOp.expand, factors))
    return SparsePauliOp.sum(products).simplify(atol=0, rtol=0)


@dataclass(eq=False)
class _Block:
    index: int
    code: Code
    register: QuantumRegister
    encoder: QuantumCircuit
    decoder: QuantumCircuit
    encoded: bool = False
    clock: BlockClock = field(default_factory=BlockClock)
    ancillas: AncillaRegister | None = None


class _Encoding:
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
        synthesis = "compact" if compiler else synthesis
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
        places = [(b, q) for b in self._blocks for q in b.register[: b.code.num_logical_qubits]]
        self._places = dict(zip(logical.qubits, places, strict=False))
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
        if self._lifts or self._compiler:  # otherwise the first gates are cheapest before encoding
            self._switch(self._blocks, encoded=True)
        items = in_time_order(self._logical)
        if self._compiler:
            items = [each for item in items for each in opened(item)]
        is_measured = any(item.clbits for item in items)
        last_uses = {
            self._places[qubit][0]: index
            for index, item in enumerate(items)
            if item.name not in ("barrier", "measure")
            for qubit in item.qubits
        }
        for index, item in enumerate(items):
            self._append(
                item,
                {b for b in self._blocks_of(item) if last_uses.get(b, -1) < index and is_measured},
            )
        if is_measured:
            self._switch(self._blocks, encoded=False)
            for block in self._blocks:
                self._measure_check(block, block.register[block.code.num_logical_qubits :])
        else:
            self._switch(self._blocks, encoded=True)
            self._settle(self._blocks)
        if is_measured or self._checks:
            self._physical.metadata[CHECKS_KEY] = self._checks
        return self._physical

    def _blocks_of(self, item: CircuitInstruction) -> list[_Block]:
        return list(dict.fromkeys(self._places[qubit][0] for qubit in item.qubits))

    def _append(self, item: CircuitInstruction, finished: set[_Block]) -> None:
        """Carry one instruction over; the `finished` blocks have only measurements left."""
        operation = item.operation
        blocks = self._blocks_of(item)
        wires = [wire for block in blocks for wire in block.register]
        targets = [self._places[qubit][1] for qubit in item.qubits]
        indices = [self._logical.find_bit(qubit).index for qubit in item.qubits]
        if len(item.qubits) + len(item.clbits) > 1:
            for block in blocks:
                own = [q for q in item.qubits if self._places[q][0] is block]
                block.clock.meet(own, alone=len(blocks) == 1 and not item.clbits)
        if operation.name == "barrier":
            going_on = [block for block in blocks if block not in finished]
            self._switch(going_on, encoded=True)
            self._settle(blocks)
            self._physical.append(Barrier(len(wires), label=operation.label), wires)
            for block in going_on if self._leakage_checks else []:
                self._check_leakage(block)
        elif operation.name in WAITS:
            self._switch(blocks, encoded=True)
            self._settle(blocks)
            self._wait(item, blocks[0])
        elif self._compiler and is_unitary(operation):
            self._switch(blocks, encoded=True)
            self._compiler.add(operation, indices)
        elif self._compiler and _has_unitary_bodies(operation):
            self._switch(blocks, encoded=True)
            self._settle(self._blocks)
            protected = self._with_protected_bodies(operation, indices)
            self._physical.append(protected, protected.blocks[0].qubits, item.clbits)
        elif self._can_lift(operation, blocks):
            self._switch(blocks, encoded=True)
            self._physical.append(_lifted(operation, blocks, targets), wires)
        else:
            self._switch(blocks, encoded=False)
            append_kept(self._physical, operation, targets, item.clbits)

    def _wait(self, item: CircuitInstruction, block: _Block) -> None:
        """Idle the whole block; its logical qubits wait side by side, not one after another."""
        if wait := block.clock.advance(item.operation, item.qubits[0]):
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
            self._compiler.write(self._physical, [block.index for block in blocks])

    def _with_protected_bodies(self, operation: ControlFlowOp, qubits: list[int]) -> ControlFlowOp:
        """Return control flow over gates, with bodies that act on all the blocks."""
        bodies = []
        for logical in operation.blocks:
            assert self._compiler
            body = QuantumCircuit(*(block.register for block in self._blocks), logical.clbits)
            for item in logical.data:
                inner = [qubits[logical.find_bit(qubit).index] for qubit in item.qubits]
                self._compiler.add(item.operation, inner)
            self._compiler.write(body, range(len(self._blocks)))
            bodies.append(body)
        return operation.replace_blocks(bodies)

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
        self._measure_check(block, block.ancillas[:])

    def _measure_check(self, block: _Block, qubits: list[Qubit]) -> None:
        if qubits:
            register = ClassicalRegister(len(qubits), f"{self._prefix}check{len(self._checks)}")
            self._physical.add_register(register)
            self._physical.measure(qubits, register)
            self._checks.append([register.size, block.code.gauge_dim])


def _has_unitary_bodies(operation: Operation) -> bool:
    return isinstance(operation, ControlFlowOp) and all(
        is_unitary(item.operation) for body in operation.blocks for item in body.data
    )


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
