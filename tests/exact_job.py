"""What the circuits of a job would measure with endless shots, by nothing of the package."""

from functools import reduce
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from qiskit.quantum_info import Operator, SuperOp

from tests.master_equation import Register


class Measured(NamedTuple):
    error: float
    kept: float


def measured_qubits(circuit):
    """The qubits that are read, in the order of their bits. The first holds the answer."""
    measurements = [item for item in circuit.data if item.name == "measure"]
    return [circuit.find_bit(item.qubits[0]).index for item in measurements]


def exact_experiment(target, circuits, copied, zz=None):
    """Run the circuits of +Z, −Z, +X, −X, +Y and −Y, and discard each run that shows an error.

    If the answer is `copied`, the last two-qubit gate on its qubit is the copy.
    """
    no_detunings = np.zeros((1, len(measured_qubits(circuits[0]))))
    return detuned_experiments(target, circuits, copied, zz, no_detunings)[0]


def detuned_experiments(target, circuits, copied, zz, detunings):
    """The `exact_experiment` for each row of `detunings`, which has hertz for each qubit read."""
    qubits = measured_qubits(circuits[0])
    register = Register(target, qubits, zz, reference=False)
    flips = [target["measure"][qubit,].error for qubit in reversed(qubits)]
    misreading = reduce(np.kron, [np.array([[1 - p, p], [p, 1 - p]]) for p in flips])
    right = wrong = 0
    for index, circuit in enumerate(circuits):
        gates, total = register.timed_gates(circuit.remove_final_measurements(inplace=False))
        chances = misreading @ populations(register, gates, total, detunings)
        pairs = [on for *_, on in gates if len(on) == 2]
        holders = [pair for pair in pairs if qubits[0] in pair][-1] if copied else qubits[:1]
        answers = chances[[0, sum(1 << qubits.index(qubit) for qubit in holders)]]
        right = right + answers[index % 2]
        wrong = wrong + answers[1 - index % 2]
    kept = right + wrong
    return list(map(Measured, 1.5 * wrong / kept, kept / len(circuits)))


def populations(register, gates, total, detunings):
    """`Register.run` from state 0, for all detunings at once, as (basis state, detunings)."""
    width = len(register.qubits)
    dim = 2**width
    energies = ((np.arange(dim)[:, None] >> np.arange(width)) & 1) @ np.transpose(detunings)
    turning = -2j * np.pi * (energies[:, None] - energies).reshape(dim**2, -1)
    states = np.zeros_like(turning)
    states[0] = 1
    gates = [
        (*np.round([start, (start + end) / 2, end], 15), operation, qubits)
        for start, end, operation, qubits in gates
    ]
    times = sorted({0.0, np.round(total, 15), *(time for gate in gates for time in gate[:3])})
    for now, later in pairwise([*times, times[-1]]):
        for _, middle, _, operation, qubits in gates:
            if middle == now:
                errors = register.gate_errors(operation.name, qubits)
                channel = reduce(SuperOp.compose, errors, SuperOp(Operator(operation)))
                states = after_channel(states, channel, map(register.qubits.index, qubits), width)
        running = [qubits for start, _, end, _, qubits in gates if start <= now < end]
        busy = {register.qubits.index(q): len(qubits) for qubits in running for q in qubits}
        terms = [term for wire, term in register.relaxation.items() if wire not in busy]
        terms += [term for pair, term in register.coupling.items() if 2 not in map(busy.get, pair)]
        generator = sum((term for term in terms if term.count_nonzero()), register.detuning)
        states = evolved(states, generator, turning, later - now)
    return states[:: dim + 1].real


def after_channel(states, channel, wires, width):
    """Apply a `SuperOp` to some wires of density matrices, which are the columns of `states`."""
    rows = [width - 1 - wire for wire in wires][::-1]
    axes = [width + row for row in rows] + rows  # Qiskit stacks columns
    moved = np.moveaxis(states.reshape(*[2] * 2 * width, -1), axes, range(len(axes)))
    changed = (channel.data @ moved.reshape(len(channel.data), -1)).reshape(moved.shape)
    return np.moveaxis(changed, range(len(axes)), axes).reshape(states.shape)


def evolved(states, generator, diagonals, seconds):
    """Apply exp(t (G + D)) by its Taylor series, where each column has its own diagonal D."""
    norm = abs(generator).sum(axis=0).max() + abs(diagonals).max()
    num_steps = int(seconds * norm) + 1
    for _ in range(num_steps):
        term = states
        order = 0
        while abs(term).max() > 1e-14:
            order += 1
            term = (generator @ term + diagonals * term) * (seconds / num_steps / order)
            states = states + term
    return states


def exact_job(target, circuits, copied, zz=None):
    """The figures of the code, and those of the better of the bare experiments that follow it."""
    experiments = [circuits[start : start + 6] for start in range(0, len(circuits), 6)]
    code, *bare = [exact_experiment(target, each, copied, zz) for each in experiments]
    return code, min(bare)


def least_bare_error(target, duration):
    """That of the best qubit with its best copy, in closed form, if pulses were perfect and free.

    A third of a two-qubit gate's error flips both qubits, apart from what its relaxation explains.
    """
    rates = {}
    for qubit, lifetimes in enumerate(target.qubit_properties):
        if lifetimes.t1 and lifetimes.t2:
            decoherence = max(1 / lifetimes.t2, 0.5 / lifetimes.t1)
            rates[qubit] = np.array([1 / lifetimes.t1, decoherence, decoherence])
    errors = []
    for pair in target.build_coupling_map():
        (name,) = target.operation_names_for_qargs(pair) & {"cx", "cz", "ecr"}
        gate = target[name][pair]
        if gate.error >= 1 or not rates.keys() >= set(pair):
            continue
        relaxation = gate.duration * sum(rates[qubit].sum() for qubit in pair) / 5
        first, second = (target["measure"][qubit,].error for qubit in pair)
        both_misread = first * second / (first * second + (1 - first) * (1 - second))
        contrast = (1 - 2 * both_misread) * (1 - 2 * max(gate.error - relaxation, 0) / 3)
        errors += [0.75 * (1 - contrast * np.exp(-duration * rates[q]).mean()) for q in pair]
    return min(errors)
