"""Logical gates to pulses, with neighbouring gates merged.

Gates on one block are not made when they come. They collect in a debt D, such that the logical
circuit so far is D times the pulses so far. A rotation about Z then has to be one about D†ZD, and
it is enough to turn that axis to one that the interactions offer. The rest of D stays owed.
"""

import math
from collections.abc import Iterable, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Operation, Qubit
from qiskit.circuit.library import CXGate, CZGate, RXGate, SwapGate
from scipy.sparse.csgraph import shortest_path

from qiskit_dfs.algebra.linalg import dagger, polar_factor, to_dense, traceless, unitary_evolution
from qiskit_dfs.algebra.tolerance import CLEAN, NEGLIGIBLE
from qiskit_dfs.noise.subsystems import embed
from qiskit_dfs.protected_gates.cartan import Cartan
from qiskit_dfs.protected_gates.controls import Controls, Group, UnreachableError
from qiskit_dfs.protected_gates.drive import Entangler
from qiskit_dfs.protected_gates.fitting import Task
from qiskit_dfs.protected_gates.interactions import PAULIS, Interaction
from qiskit_dfs.protected_gates.lowering import (
    Fixed,
    Rotation,
    Step,
    is_symbolic,
    lowered,
)
from qiskit_dfs.protected_gates.pulses import (
    Angle,
    Pulse,
    exact_action,
    pulse_cost,
    require_exact,
)

_PAULI = dict(zip("IXYZ", PAULIS.astype(complex), strict=True))
_CX, _CZ, _SWAP = (gate().to_matrix() for gate in (CXGate, CZGate, SwapGate))
_Y_TO_Z = RXGate(np.pi / 2).to_matrix()


class _Native(NamedTuple):
    """An interaction that is ``offset + rate * ⊗ axes`` on the code; each axis squares to 1."""

    interaction: Interaction
    axes: Sequence[np.ndarray]
    rate: float
    offset: float


class Compiler:
    """Takes logical gates, and gives the pulses for them when they are needed.

    Args:
        controls: The blocks.
        variant: Which of the equally short entangling sequences to use.

    Attributes:
        pulses: Those not yet written to a circuit, on the qubits of all the blocks.
        num_variants: How many entangling sequences there were to choose from.
    """

    def __init__(self, controls: Controls, variant: int = 0) -> None:
        self._controls, self._variant = controls, variant
        sizes = [code.num_logical_qubits for code in controls.codes]
        self._block_of = [block for block, size in enumerate(sizes) for _ in range(size)]
        self._debts = [np.eye(levels, dtype=complex) for levels in controls.levels]
        self._open: dict[Group, np.ndarray] = {}  # gates on two blocks, which follow the debts
        self._phase: Angle = 0.0
        self.pulses: list[Pulse] = []
        self._latest: dict[int, int] = {}  # the index of the last of those on each qubit
        self.num_variants = 1

    def add(self, operation: Operation, qubits: Sequence[int]) -> None:
        """Take a unitary operation on some logical qubits."""
        for step in lowered(operation, qubits, lambda some: len(self._group(some)) <= 2):
            self._take(step)

    def write(self, circuit: QuantumCircuit, blocks: Iterable[int], wires: Sequence[Qubit]) -> None:
        """Bring some blocks up to date, and move all pulses so far to the circuit's `wires`."""
        self.settle(blocks)
        for pulse in self.pulses:
            if is_symbolic(pulse.angle) or abs(float(pulse.angle)) > NEGLIGIBLE:
                circuit.append(pulse.gate(), [wires[qubit] for qubit in pulse.interaction.qubits])
        circuit.global_phase += self._phase
        self.pulses, self._latest, self._phase = [], {}, 0.0

    def settle(self, blocks: Iterable[int]) -> None:
        """Make all that some blocks are owed."""
        for block in blocks:
            self._close([block])
            self._make((block,), self._debts[block])
            self._debts[block] = np.eye(len(self._debts[block]), dtype=complex)

    def _take(self, step: Step) -> None:
        group = self._group(step.qubits)
        if isinstance(step, Rotation) and not group:
            self._phase -= step.angle / 2
        elif len(group) == 2 and (nearer := self._next_qubit(step.qubits)) is not None:
            swap = Fixed(_SWAP, (step.qubits[0], nearer))
            for each in swap, step._replace(qubits=(nearer, step.qubits[1])), swap:
                self._take(each)
        elif isinstance(step, Fixed):
            self._merge(group, self._on(group, step.matrix, step.qubits))
        elif is_symbolic(step.angle):
            self._take_symbolic(step, group)
        else:
            pauli = reduce(np.kron, [_PAULI[letter] for letter in reversed(step.letters)])
            self._take(Fixed(unitary_evolution(pauli, float(step.angle) / 2), step.qubits))

    def _take_symbolic(self, step: Rotation, group: Group) -> None:
        if natives := self._natives(group):
            axes = {block: np.eye(self._controls.levels[block]) for block in group}
            for letter, qubit in zip(step.letters, step.qubits, strict=True):
                block = self._block_of[qubit]
                axes[block] = axes[block] @ self._on((block,), _PAULI[letter], [qubit])
            self._close(group)
            self._rotate(group, natives, list(axes.values()), step.angle)
        elif len(step.qubits) == 2:
            # A flip of the second qubit by the first turns P ⊗ Q into I ⊗ Q.
            first, second = list(step.letters)
            flip = _PAULI["X" if second == "Z" else "Z"] - _PAULI["I"]
            controlled = np.eye(4) + np.kron(flip, (_PAULI["I"] - _PAULI[first]) / 2)
            outer = Fixed(controlled, step.qubits)
            for each in outer, Rotation(second, step.qubits[1:], step.angle), outer:
                self._take(each)
        else:
            raise self._controls.refusal(
                group, "cannot turn a logical qubit in one pulse, so its parameter must be bound"
            )

    def _merge(self, group: Group, gate: np.ndarray) -> None:
        pair = next((pair for pair in self._open if set(group) <= set(pair)), None)
        if pair is not None:
            qubits = [q for q, block in enumerate(self._block_of) if block in group]
            self._open[pair] = self._on(pair, gate, qubits) @ self._open[pair]
        elif len(group) == 1:
            self._debts[group[0]] = gate @ self._debts[group[0]]
        else:
            self._close(group)
            self._open[group] = gate

    def _close(self, blocks: Sequence[int]) -> None:
        """Make the gates that join these blocks to others."""
        for pair in [pair for pair in self._open if set(pair) & set(blocks)]:
            gate = self._open.pop(pair)
            if len(gate) == 4:
                self._two_qubit(pair, self._after_swap(pair, gate))
            else:
                self._direct(pair, gate)

    def _collect(self, pair: Group) -> np.ndarray:
        """Return the debts of two blocks as one gate, and clear them."""
        low, high = (self._debts[block] for block in pair)
        for block in pair:
            self._debts[block] = np.eye(len(self._debts[block]), dtype=complex)
        return np.kron(high, low)

    def _direct(self, pair: Group, gate: np.ndarray) -> None:
        """Fit a gate on two blocks as a whole, with their debts."""
        self._make(pair, gate @ self._collect(pair))

    def _after_swap(self, pair: Group, gate: np.ndarray) -> np.ndarray:
        """Swap the qubits of two blocks if that saves pulses; return what is left of the gate."""
        parts = Cartan.of(gate)
        if len(parts.turns) < 2 or (swap := self._controls.swap(pair)) is None:
            return gate
        rest = Cartan.of(gate @ dagger(swap.gate))
        if self._natives(pair):  # a turn is then one pulse, and up to two that steer it
            saves = 3 * (len(parts.turns) - len(rest.turns)) > len(swap.pulses)
        else:
            saves = rest.num_controlled_gates < parts.num_controlled_gates
        if not saves:
            return gate
        self._emit(pair, swap.pulses)
        return gate @ self._collect(pair) @ dagger(swap.gate)

    def _two_qubit(self, pair: Group, gate: np.ndarray) -> None:
        parts = Cartan.of(gate)
        turns = parts.turns
        natives = self._natives(pair) if turns else []
        entangler = self._entangler(pair) if turns and not natives else None
        if turns and not natives and not entangler:
            self._direct(pair, gate)
            return
        self._owe(pair, parts.before)
        self._phase += parts.phase
        if not entangler:
            self._owe(pair, parts.after)
            for letter, angle in turns:
                axes = [after @ _PAULI[letter] @ dagger(after) for after in parts.after]
                self._rotate(pair, natives, axes, angle)
            return
        if parts.num_controlled_gates == 1:
            self._quarter_turn(pair, entangler, int(np.sign(turns[0][1])))
        else:
            self._by_controlled_gates(pair, *parts.angles)
        self._owe(pair, parts.after)

    def _by_controlled_gates(self, pair: Group, xx: float, yy: float, zz: float) -> None:
        """Rotate about XX, YY and ZZ with three gates like CZ, or with two if ZZ has no angle."""

        def turn(letter: str, angle: float) -> np.ndarray:
            return unitary_evolution(_PAULI[letter], angle / 2)

        # Exchange the roles of YY and ZZ. Then a CX takes XX to X, ZZ to Z, and YY to −XZ.
        self._owe(pair, [_Y_TO_Z] * 2)
        if abs(zz) > CLEAN:
            self._two_qubit(pair, _CZ @ _CX)
            self._owe(pair, [turn("X", -zz), _PAULI["I"]])
            self._two_qubit(pair, _CZ)
        else:
            self._two_qubit(pair, _CX)
        self._owe(pair, [turn("X", xx), turn("Z", yy)])
        self._two_qubit(pair, _CX)
        self._owe(pair, [dagger(_Y_TO_Z)] * 2)

    def _quarter_turn(self, pair: Group, entangler: Entangler, sign: int) -> None:
        """Rotate about XX by `sign` times π/2."""
        pulses, made = entangler
        axes, _ = made.axes()
        for block, axis in zip(pair, axes, strict=True):
            sign *= self._steer(block, _PAULI["X"], axis)
        self._emit(pair, pulses)
        self._phase -= made.phase
        for block, before, after, axis in zip(pair, made.before, made.after, axes, strict=True):
            if sign * made.angles[0] < 0:  # the two senses differ by a half turn of each qubit
                self._debts[block] = self._debts[block] @ axis
            self._debts[block] = self._debts[block] @ dagger(after @ before)
        if sign * made.angles[0] < 0:
            self._phase -= sign * np.pi / 2

    def _rotate(
        self, group: Group, natives: list[_Native], axes: list[np.ndarray], angle: Angle
    ) -> None:
        """Rotate about a product of axes with one pulse, the one that is best aligned."""
        owed = [
            dagger(self._debts[b]) @ a @ self._debts[b] for b, a in zip(group, axes, strict=True)
        ]
        native = max(
            natives,
            key=lambda each: round(sum(map(abs, map(np.vdot, each.axes, owed))) / CLEAN),
        )
        sign = math.prod(map(self._steer, group, axes, native.axes))
        angle = angle * (sign / native.rate)
        self._emit(group, [Pulse(native.interaction, angle)])
        self._phase += angle * native.offset / 2

    def _steer(self, block: int, axis: np.ndarray, offered: np.ndarray) -> int:
        """Pay off enough debt that `axis` becomes ± the `offered` one, and return that sign."""
        owed = dagger(self._debts[block]) @ axis @ self._debts[block]
        for sign in 1, -1:
            if np.abs(owed - sign * offered).max() < CLEAN:
                return sign
        options, failure = [], None
        columns = 1 if len(axis) == 2 else len(axis)  # one state fixes the axis of a qubit
        # Unless it costs a two-qubit pulse, keep the sense of the axis, so that no flip stays owed.
        for sign in (1, -1) if np.vdot(axis, offered).real > -CLEAN else (-1, 1):
            task = Task(*(np.linalg.eigh(each)[1][:, :columns] for each in (owed, sign * offered)))
            try:
                options.append((self._controls.sequence((block,), task), sign))
            except UnreachableError as error:
                failure = error
        if failure and not options:
            raise failure
        pulses, sign = min(options, key=lambda option: pulse_cost(option[0])[0])
        paid = exact_action(self._controls.code((block,)), pulses)
        self._debts[block] = self._debts[block] @ dagger(paid)
        self._emit((block,), pulses)
        return sign

    def _make(self, group: Group, gate: np.ndarray) -> None:
        """Emit pulses for a whole gate on some blocks."""
        phase = np.angle(np.trace(gate))
        if np.abs(gate - np.exp(1j * phase) * np.eye(len(gate))).max() > CLEAN:
            pulses = self._controls.sequence(group, Task.of_gate(polar_factor(gate)[0]))
            made = exact_action(self._controls.code(group), pulses)
            phase = np.angle(np.vdot(made, gate))
            require_exact(np.abs(gate - np.exp(1j * phase) * made).max())
            self._emit(group, pulses)
        self._phase += float(phase)

    def _emit(self, group: Group, pulses: Sequence[Pulse]) -> None:
        """Add pulses, each to the last one on its qubits if that has the same interaction."""
        places = self._controls.qubits(group)
        for interaction, angle in pulses:
            moved = Interaction(tuple(places[q] for q in interaction.qubits), interaction.matrix)
            last = max(self._latest.get(qubit, -1) for qubit in moved.qubits)
            if last >= 0 and moved.equals(self.pulses[last].interaction):
                self.pulses[last] = Pulse(moved, self.pulses[last].angle + angle)
            else:
                self._latest.update(dict.fromkeys(moved.qubits, len(self.pulses)))
                self.pulses.append(Pulse(moved, angle))

    def _natives(self, group: Group) -> list[_Native]:
        levels = [self._controls.levels[block] for block in group]
        found = (each for drive in self._controls.drives(group) for each in drive.natives)
        return [native for each in found if (native := _as_product(*each, levels))]

    def _entangler(self, pair: Group) -> Entangler | None:
        """Return pulses for CZ up to gates on each block, if the blocks can make all of those."""
        controls = self._controls
        if all(any(len(drive.algebra) == 3 for drive in controls.drives((b,))) for b in pair):
            for drive in controls.drives(pair):
                if variants := drive.entanglers(len(controls.qubits(pair[:1]))):
                    self.num_variants = len(variants)
                    return variants[self._variant % len(variants)]
        return None

    def _next_qubit(self, qubits: Sequence[int]) -> int | None:
        """Return a qubit one block on from the first of two, unless their blocks are coupled."""
        if not self._controls.is_restricted or len(qubits) > 2:
            return None
        source, target = (self._block_of[qubit] for qubit in qubits)
        graph = self._controls.block_graph().astype(float)
        step = shortest_path(graph, indices=target, return_predecessors=True)[1][source]
        return None if step == target else self._block_of.index(step)

    def _owe(self, pair: Group, gates: Sequence[np.ndarray]) -> None:
        for block, gate in zip(pair, gates, strict=True):
            self._debts[block] = gate @ self._debts[block]

    def _group(self, qubits: Sequence[int]) -> Group:
        return tuple(sorted({self._block_of[qubit] for qubit in qubits}))

    def _on(self, group: Group, matrix: np.ndarray, qubits: Sequence[int]) -> np.ndarray:
        """Extend a matrix on some logical qubits to all those of their blocks."""
        held = [qubit for qubit, block in enumerate(self._block_of) if block in group]
        return to_dense(embed(matrix, [held.index(qubit) for qubit in qubits], (2,) * len(held)))


def _as_product(
    interaction: Interaction, hamiltonian: np.ndarray, levels: Sequence[int]
) -> _Native | None:
    """Write a logical Hamiltonian as a product of one Pauli-like axis on each block, if it is."""
    varying = traceless(hamiltonian)
    rate = float(np.linalg.norm(varying, 2))
    axes = [varying / rate]
    if len(levels) == 2:
        low, high = levels
        tensor = axes[0].reshape(high, low, high, low)
        slices = tensor.swapaxes(1, 2).reshape(-1, low, low)
        largest = slices[np.linalg.norm(slices, axis=(1, 2)).argmax()]
        first = largest / np.sqrt(np.trace(largest @ largest) / low or 1)
        axes = [first, np.einsum("aibj,ji->ab", tensor, first) / low]
    defects = [rate * reduce(np.kron, reversed(axes)) - varying]
    for axis in axes:
        defects += [axis - dagger(axis), axis @ axis - np.eye(len(axis)), np.trace(axis)]
    if max(np.abs(defect).max() for defect in defects) > CLEAN:
        return None
    return _Native(interaction, axes, rate, float(np.trace(hamiltonian).real / len(hamiltonian)))
