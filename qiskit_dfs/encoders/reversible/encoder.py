"""The encoder of a code of basis states: flips that permute the strings, and their phases."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import groupby, pairwise

import numpy as np
from qiskit import QuantumCircuit

from qiskit_dfs.encoders.ansatz import Ansatz
from qiskit_dfs.encoders.connectivity import shortest_paths
from qiskit_dfs.encoders.reversible.basis_states import BasisStates
from qiskit_dfs.encoders.reversible.flips import Flip, cz_costs, flipped, qubit_by_qubit
from qiskit_dfs.encoders.reversible.phases import Parity, phase_gates
from qiskit_dfs.encoders.reversible.search import short_sequence
from qiskit_dfs.encoders.routing import cx_count

_MOST_TRIED_TWICE = 256
_MOST_TOFFOLIS = 12  # with more, the free phase gates are usually enough


def reversible_encoder(states: BasisStates, allowed: np.ndarray) -> QuantumCircuit | None:
    """Return an encoder of `u` and `cx` gates, or None if rounding makes it fail its check.

    Args:
        states: The code.
        allowed: Where a CX may act, as `adjacency` gives it.
    """
    qubits = range(len(allowed))
    paths = [shortest_paths(allowed, qubit) for qubit in qubits]
    distances = np.array([[len(paths[a][b]) - 1 for b in qubits] for a in qubits])
    costs, inputs = cz_costs(distances), states.inputs

    # Both searches decode. Each flip is its own inverse on the strings, so reversing them encodes.
    found = short_sequence(states.table, inputs, distances)
    rest = qubit_by_qubit(flipped(states.table, found), inputs, costs)
    options = [found + rest]
    if found and rest and len(states.phases) <= _MOST_TRIED_TWICE:
        options.append(qubit_by_qubit(states.table, inputs, costs))
    flips = min(options, key=lambda o: sum(costs[f.target, c] for f in o for c in f.controls))[::-1]

    def with_phases(flips: Sequence[Flip]) -> QuantumCircuit:
        missing = -np.angle(states.overlaps(_circuit(states, flips, {}, paths))[0])
        gates = phase_gates(inputs, flips, missing, states.gauges, costs)
        return _circuit(states, flips, gates, paths)

    # A Toffoli gate leaves other phases if its controls change places, and those may cost less.
    best = with_phases(flips)
    toffolis = [i for i, f in enumerate(flips) if len(f.controls) == 3 and len({*f.controls}) == 2]
    for index in toffolis if len(toffolis) <= _MOST_TOFFOLIS else ():
        a, b, _ = flips[index].controls
        trial = [*flips[:index], flips[index]._replace(controls=(b, a, b)), *flips[index + 1 :]]
        if cx_count(circuit := with_phases(trial)) < cx_count(best):
            flips, best = trial, circuit
    encoder = Ansatz.from_circuit(best).to_circuit(allowed)
    return encoder if states.are_made_by(encoder) else None


def _circuit(
    states: BasisStates,
    flips: Sequence[Flip],
    phases: Mapping[Parity, float],
    paths: Sequence[Mapping[int, list[int]]],
) -> QuantumCircuit:
    """Write the flips with the phase gates between them, and then the frames."""
    circuit, table = QuantumCircuit(len(paths)), states.inputs
    by_time = defaultdict(list)
    for parity in sorted(phases, key=lambda parity: (parity.target, _gray_rank(parity.others))):
        by_time[parity.time].append(parity)
    for time in range(len(flips) + 1):
        for target, parities in groupby(by_time[time], lambda parity: parity.target):
            added: frozenset[int] = frozenset()
            for parity in *parities, Parity(-1, target):  # the last takes all others out again
                for other in sorted(added ^ parity.others):
                    _append_cx(circuit, paths[other][target])
                added = parity.others
                circuit.p(phases.get(parity, 0.0), target)
        if time < len(flips):
            _append_flip(circuit, flips[time], table, paths)
            table[flips[time].target] ^= flips[time].strings
    for qubit, frame in enumerate(states.frames):
        circuit.unitary(frame, [qubit])
    return circuit


def _gray_rank(qubits: frozenset[int]) -> int:
    """Return the position of a set in the Gray code, where neighbours differ by one qubit."""
    rank = 0
    for qubit in qubits:
        rank ^= (2 << qubit) - 1
    return rank


def _append_flip(
    circuit: QuantumCircuit, flip: Flip, table: np.ndarray, paths: Sequence[Mapping[int, list[int]]]
) -> None:
    target, controls, strings = flip
    if len(controls) == 1 and (strings == table[controls[0]]).all():
        _append_cx(circuit, paths[controls[0]][target])
        return
    first, *angles = flip.angles(table).tolist()
    circuit.ry(first, target)
    for control, angle in zip(controls, angles, strict=True):
        circuit.h(target)
        _append_cx(circuit, paths[control][target])
        circuit.h(target)
        circuit.ry(angle, target)


def _append_cx(circuit: QuantumCircuit, path: list[int]) -> None:
    """Append a CX from the first qubit of a path to the last, with CX gates along the path.

    The last qubit gets the parity of all the others, and then that of those between.
    """
    for qubits in path, path[1:]:
        steps = list(pairwise(qubits))
        for control, target in steps + steps[-2::-1]:
            circuit.cx(control, target)
