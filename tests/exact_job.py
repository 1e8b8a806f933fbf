"""What the circuits of a job would measure with endless shots, by nothing of the package."""

from typing import NamedTuple

import numpy as np
from qiskit.quantum_info import DensityMatrix

from tests.master_equation import Register


class Measured(NamedTuple):
    error: float
    kept: float


def measured_qubits(circuit):
    """The qubits that are read, in the order of their bits. The first holds the answer."""
    measurements = [item for item in circuit.data if item.name == "measure"]
    return [circuit.find_bit(item.qubits[0]).index for item in measurements]


def exact_experiment(target, circuits, copied, zz=None, detunings=None):
    """Run the circuits of +Z, −Z, +X, −X, +Y and −Y, and discard each run that shows an error.

    If the answer is `copied`, the last two-qubit gate on its qubit is the copy.
    """
    qubits = measured_qubits(circuits[0])
    register = Register(target, qubits, zz, detunings, reference=False)
    zeros = DensityMatrix.from_int(0, 2 ** len(qubits))
    right = wrong = 0
    for index, circuit in enumerate(circuits):
        gates = circuit.remove_final_measurements(inplace=False)
        chances = register.misread(register.run(zeros, gates)).probabilities()
        pairs = [on for *_, on in register.timed_gates(gates)[0] if len(on) == 2]
        holders = [pair for pair in pairs if qubits[0] in pair][-1] if copied else qubits[:1]
        answers = chances[[0, sum(1 << qubits.index(qubit) for qubit in holders)]]
        right += answers[index % 2]
        wrong += answers[1 - index % 2]
    return Measured(error=1.5 * wrong / (right + wrong), kept=(right + wrong) / len(circuits))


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
