"""Logical circuits and observables, carried onto code blocks."""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache, reduce
from itertools import count

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit import Barrier, CircuitInstruction, Gate, Operation, Qubit
from qiskit.quantum_info import SparsePauliOp

from qiskit_dfs.algebra.linalg import to_dense
from qiskit_dfs.algebra.tolerance import ROUNDING
from qiskit_dfs.circuits.waiting import append_kept
from qiskit_dfs.codes.aliases import ObservableLike
from qiskit_dfs.codes.code import Code, require_code, tensor_of, width_of
from qiskit_dfs.codes.reading import read_logical_operator
from qiskit_dfs.exceptions import DFSError
from qiskit_dfs.noise.adapters.operators import read_operator
from qiskit_dfs.noise.layers import embed
from qiskit_dfs.resources import require_memory
from qiskit_dfs.transpiler.clock import WAITS, BlockClock, in_time_order
from qiskit_dfs.transpiler.gates import ENCODED

CHECKS_KEY = "qiskit_dfs_checks"
"""The metadata entry that lists, for each check register, its size and its code's `gauge_dim`."""

_WIDEST_LIFT = 10
_BYTES_PER_TERM = 400


def encode_circuit(
    circuit: QuantumCircuit, code: Code | Sequence[Code], *, synthesis: str | None = None
) -> QuantumCircuit:
    """Turn a logical circuit into a physical one, whose qubits wait in their codes.

    Blocks are always encoded during `id`, delays and barriers, which act on whole blocks. By
    default, a gate becomes one lifted `UnitaryGate`, so the state stays encoded throughout. Other
    instructions run on decoded qubits, unprotected: measurements, resets, control flow, gates with
    parameters (which carry through), gates whose blocks have over 10 qubits, and, with a compact or
    Clifford `synthesis`, all gates.

    A circuit with measurements gains a check register for each block; see `decode_counts`. One
    without ends encoded; see `encode_observable`.

    Args:
        circuit: The logical circuit.
        code: One code, repeated as often as needed, or one for each block. Logical qubits fill the
            blocks in order.
        synthesis: As for `Code.encoder`.

    Raises:
        DFSError: If the codes hold too few qubits or rotate, or the circuit has classical variables
            or a layout.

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
    return _Encoding(circuit, _block_codes(code, circuit.num_qubits), synthesis).finish()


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
    codes = _block_codes(code, terms.num_qubits)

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


def _block_codes(code: Code | Sequence[Code], num_qubits: int) -> list[Code]:
    codes = list(map(require_code, code if isinstance(code, list | tuple) else [code]))
    for each in codes:
        width_of(each)
        if each.logical_unitary is not None or each.logical_hamiltonian is not None:
            raise DFSError(
                "This code rotates, and a circuit does not tell by how much. Pass "
                "Code(code.isometry, code.gauge_dim), and undo the rotation in the logical circuit."
            )
    room = sum(each.num_logical_qubits for each in codes)
    if isinstance(code, Code) and room:
        return codes * math.ceil(num_qubits / room)
    if room < num_qubits:
        raise DFSError(
            f"The codes hold {room} logical qubit(s), but {num_qubits} are needed. Add a block."
        )
    return codes


@dataclass(eq=False)
class _Block:
    code: Code
    register: QuantumRegister
    encoder: QuantumCircuit
    decoder: QuantumCircuit
    encoded: bool = False
    clock: BlockClock = field(default_factory=BlockClock)


class _Encoding:
    """A physical circuit under construction, and whether each block is encoded at its end."""

    def __init__(self, logical: QuantumCircuit, codes: list[Code], synthesis: str | None) -> None:
        self._logical, self._lifts = logical, synthesis in (None, "unitary")
        taken = {register.name for register in logical.cregs}
        self._prefix = next(
            p
            for p in ("dfs" + "_" * n for n in count(1))
            if not any(t.startswith(p) for t in taken)
        )
        circuits = {code: (code.encoder(synthesis), code.decoder(synthesis)) for code in set(codes)}
        self._blocks = [
            _Block(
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
        if self._lifts:  # otherwise the first gates are cheapest before any encoder
            self._switch(self._blocks, encoded=True)
        for item in in_time_order(self._logical):
            self._append(item)
        if any(item.clbits for item in self._logical.data):
            self._measure_checks()
        else:
            self._switch(self._blocks, encoded=True)
        return self._physical

    def _append(self, item: CircuitInstruction) -> None:
        operation = item.operation
        blocks = list(dict.fromkeys(self._places[qubit][0] for qubit in item.qubits))
        wires = [wire for block in blocks for wire in block.register]
        targets = [self._places[qubit][1] for qubit in item.qubits]
        if len(item.qubits) + len(item.clbits) > 1:
            for block in blocks:
                own = [q for q in item.qubits if self._places[q][0] is block]
                block.clock.meet(own, alone=len(blocks) == 1 and not item.clbits)
        if operation.name == "barrier":
            self._switch(blocks, encoded=True)
            self._physical.append(Barrier(len(wires), label=operation.label), wires)
        elif operation.name in WAITS:
            self._switch(blocks, encoded=True)
            self._wait(item, blocks[0])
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
                    self._fence(block)
                self._physical.compose(
                    block.encoder if encoded else block.decoder, block.register, inplace=True
                )
                if encoded:
                    self._fence(block)
                block.encoded = encoded

    def _measure_checks(self) -> None:
        self._switch(self._blocks, encoded=False)
        checks = []
        for index, block in enumerate(self._blocks):
            if rest := block.register[block.code.num_logical_qubits :]:
                register = ClassicalRegister(len(rest), f"{self._prefix}check{index}")
                self._physical.add_register(register)
                self._physical.measure(rest, register)
                checks.append([register.size, block.code.gauge_dim])
        self._physical.metadata[CHECKS_KEY] = checks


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
