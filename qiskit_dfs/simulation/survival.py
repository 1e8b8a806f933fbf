"""The circuit of a memory experiment with shots, and the fidelity that its counts show."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import TypeGuard

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit.library import HGate, SdgGate, SGate, UnitaryGate, XGate

from qiskit_dfs.algebra.linalg import complement
from qiskit_dfs.codes.code import Code, default_undo
from qiskit_dfs.codes.validation import StateLike, read_pure_state
from qiskit_dfs.exceptions import DFSError
from qiskit_dfs.noise.adapters.dispatch import NoiseLike
from qiskit_dfs.simulation.noise_circuits import idle_circuit, read_wait
from qiskit_dfs.simulation.qudits import read_system
from qiskit_dfs.simulation.result import ShotFractions
from qiskit_dfs.utils.arguments import whole_number
from qiskit_dfs.utils.dimensions import is_power_of_two, num_qubits_for
from qiskit_dfs.utils.resources import require_dense

# The gates, in order, that take a qubit from 0 to the state that each letter of a label names.
_LABEL_GATES = {
    "0": [],
    "1": [XGate()],
    "+": [HGate()],
    "-": [XGate(), HGate()],
    "r": [HGate(), SGate()],
    "l": [HGate(), SdgGate()],
}


def survival_circuit(
    code: Code,
    noise: NoiseLike | None = None,
    *,
    state: StateLike | None = None,
    repetitions: int = 1,
    wait: QuantumCircuit | None = None,
    synthesis: str | None = None,
    undo: float | None = None,
) -> QuantumCircuit:
    """Return the circuit prepare, encode, noise, decode, unprepare, measure.

    A shot has leaked if its register "rest" reads `gauge_dim` or more. It has survived if it has
    not leaked and its register "logical" reads 0. No transpiler cancels the decoder against the
    encoder, or removes a wait between them. The code's qubits come first; any others hold
    references, which mix the gauge and, with no `state`, make the chance of survival the
    entanglement fidelity.

    Args:
        code: The code. Its k whole logical qubits are tested. Qudits are embedded in qubits.
        noise: A channel, which becomes Aer instructions.
        state: A pure state of the k logical qubits.
        repetitions: How many times the noise and the wait act.
        wait: A circuit on the code's qubits to which a noise model attaches errors, such as delays.
            If there is no `noise` either, it is `id` on each qubit.
        synthesis: As for `Code.encoder`.
        undo: As for `Code.fidelity`; a `logical_unitary` is undone once for each repetition.

    Examples:
        >>> from qiskit_aer import AerSimulator
        >>> from qiskit_dfs import collective_dephasing, find_dfs, survival_circuit
        >>> noise = collective_dephasing(2)
        >>> circuit = survival_circuit(find_dfs(noise)[0], noise, state="+")
        >>> AerSimulator().run(circuit, shots=100).result().get_counts()
        {'0 0': 100}
    """
    system = read_system(code, noise)
    wait_circuit = read_wait(wait, system.embedding.num_qubits, has_noise=noise is not None)
    idle = idle_circuit(system.channel, wait_circuit, whole_number(repetitions, "repetitions"))
    decoder = system.code.decoder(synthesis, undo=default_undo(system.code, undo, repetitions))
    encoder = system.code.encoder(synthesis)
    data_qubits = range(code.num_logical_qubits)
    return round_trip([encoder, idle, decoder], data_qubits, state, code.gauge_dim)


def round_trip(
    stages: Sequence[QuantumCircuit],
    data_qubits: Sequence[int],
    state: StateLike | None,
    gauge_dim: int,
    *,
    translate: Callable[[QuantumCircuit], QuantumCircuit] = QuantumCircuit.copy,
    spare_qubits: Sequence[int] = (),
    readout: QuantumCircuit | None = None,
    gauge_state: int | None = None,
) -> QuantumCircuit:
    """Return the circuit that prepares a state, runs the stages, unprepares it and measures.

    The register "logical" reads 0 if the state came back. The register "rest" reads all the other
    physical qubits, beginning with those of the gauge.

    Args:
        stages: Circuits on all the physical qubits, such as encoder, noise and decoder.
        data_qubits: The physical qubits on which the state is prepared.
        state: That state. None stands for Bell pairs with as many reference qubits.
        gauge_dim: The number of gauge states, which the first of the other qubits hold.
        translate: Rewrites the circuits that prepare and unprepare states.
        spare_qubits: Qubits that are measured with the state, which is lost unless they are 0.
        readout: The noise that stands for misreadings. It acts on a given state once that is
            turned back to 0, and on Bell pairs before.
        gauge_state: The basis state in which the gauge starts. By default it is maximally mixed,
            by entangling it with reference qubits of its own.
    """
    if not data_qubits:
        raise DFSError("The code holds no whole qubit. Use one with logical_dim of 2 or more.")

    # Give each physical qubit its role.
    physical = QuantumRegister(stages[0].num_qubits, "q")
    data = [physical[index] for index in data_qubits]
    spare = [physical[index] for index in spare_qubits]
    rest = [qubit for qubit in physical if qubit not in data + spare]
    gauge = rest[: num_qubits_for(gauge_dim)]

    # The references of the gauge come before those of the data.
    num_gauge_references = len(gauge) if gauge_state is None else 0
    num_data_references = len(data) if state is None else 0
    references = QuantumRegister(num_gauge_references + num_data_references, "reference")
    gauge_references = references[:num_gauge_references]
    tested = data + references[num_gauge_references:]

    logical_bits = ClassicalRegister(len(tested + spare), "logical")
    rest_bits = ClassicalRegister(len(rest), "rest")
    registers = [physical, references, logical_bits, rest_bits]
    circuit = QuantumCircuit(*(register for register in registers if register.size))

    # Prepare the gauge and the state.
    if gauge_references:
        gauge_preparation = maximally_entangled(gauge_dim)
        circuit.compose(translate(gauge_preparation), gauge + gauge_references, inplace=True)
    elif gauge_state:
        gauge_preparation = preparation_of(f"{gauge_state:0{len(gauge)}b}", len(gauge))
        circuit.compose(translate(gauge_preparation), gauge, inplace=True)
    preparation = preparation_of(state, len(data))
    circuit.compose(translate(preparation), tested, inplace=True)

    for stage in stages:
        circuit.compose(stage, physical, inplace=True)

    # Turn the state back to 0, and measure.
    ending = [(translate(preparation.inverse()), tested)]
    if readout is not None:
        ending.append((readout, physical))
    if state is None:
        ending.reverse()  # Bell pairs stand for readings along every axis, and not only along Z
    for step, qubits in ending:
        circuit.compose(step, qubits, inplace=True)
    circuit.measure(tested + spare + rest, circuit.clbits)
    return circuit


def shot_fractions(counts: Mapping[str, int], gauge_dim: int | None) -> ShotFractions:
    """Return the fidelity and the leakage that the counts of a `round_trip` show.

    With no `gauge_dim`, the register "rest" is ignored, so nothing counts as leakage.
    """
    num_survived = 0
    num_leaked = 0
    for outcome, count in counts.items():
        # An outcome is "<rest> <logical>", or only "<logical>" if there are no other qubits.
        rest_bits, _, logical_bits = outcome.rpartition(" ")
        rest_value = int(rest_bits or "0", 2)
        if gauge_dim is not None and rest_value >= gauge_dim:
            num_leaked += count
        elif "1" not in logical_bits:
            num_survived += count
    shots = sum(counts.values())
    return ShotFractions(fidelity=num_survived / shots, leakage=num_leaked / shots)


def preparation_of(state: StateLike | None, num_qubits: int) -> QuantumCircuit:
    """Return the circuit that makes a pure state of this many qubits from 0.

    For None, it has twice as many qubits, and puts each in a Bell pair with a later one, its
    reference.
    """
    if state is None:
        # The references are the controls, so that a misread data qubit counts as a flipped one.
        return maximally_entangled(2**num_qubits).reverse_bits()
    if is_label(state, num_qubits):
        return _from_label(state)
    return _from_amplitudes(read_pure_state(state, {2**num_qubits}))


def is_label(state: object, num_qubits: int) -> TypeGuard[str]:
    """Return whether a state is given as a label, such as "0+r", of this many qubits."""
    return isinstance(state, str) and len(state) == num_qubits and set(state) <= set(_LABEL_GATES)


def _from_label(label: str) -> QuantumCircuit:
    """Return one-qubit Clifford gates for a product state such as "0+r"; qubit 0 is rightmost."""
    circuit = QuantumCircuit(len(label))
    for qubit, letter in enumerate(reversed(label)):
        for gate in _LABEL_GATES[letter]:
            circuit.append(gate, [qubit])
    return circuit


def maximally_entangled(num_levels: int) -> QuantumCircuit:
    """Return the circuit for Σ |j⟩|j⟩ / √num_levels, over the lowest states j of two registers."""
    register_size = num_qubits_for(num_levels)
    first_register = range(register_size)
    second_register = range(register_size, 2 * register_size)
    circuit = QuantumCircuit(2 * register_size)

    # Put the first register in the equal superposition of those states, and copy it.
    if is_power_of_two(num_levels):
        circuit.h(first_register)
    else:
        amplitudes = np.zeros(2**register_size)
        amplitudes[:num_levels] = 1 / np.sqrt(num_levels)
        circuit.compose(_from_amplitudes(amplitudes), first_register, inplace=True)
    circuit.cx(first_register, second_register)
    return circuit


def _from_amplitudes(amplitudes: np.ndarray) -> QuantumCircuit:
    """Return a circuit of one unitary gate that takes state 0 to this unit vector."""
    require_dense(len(amplitudes), count=3)  # three such square matrices must fit in memory
    first_column = amplitudes[:, None]
    unitary = np.hstack([first_column, complement(first_column)])  # any orthonormal completion
    gate = UnitaryGate(unitary, check_input=False)
    circuit = QuantumCircuit(gate.num_qubits)
    circuit.append(gate, circuit.qubits)
    return circuit
