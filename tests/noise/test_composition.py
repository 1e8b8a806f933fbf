"""Long circuits with layers that cannot be undone, against their multiplied-out channel."""

from contextlib import nullcontext

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import Kraus, SuperOp
from qiskit_aer.noise import amplitude_damping_error

from qiskit_dfs import (
    DFSWarning,
    collective_decay,
    collective_dephasing,
    decompose,
    find_dfs,
    noise_generators,
)
from qiskit_dfs.utils import resources
from tests import theory

DECAY = collective_decay(2).channel(0.4).to_instruction()
DEPHASING = collective_dephasing(2, 0.5).to_instruction()
MEASURE = Kraus([np.diag([1, 0]), np.diag([0, 1])]).to_instruction()
DAMPING = Kraus(amplitude_damping_error(0.9)).to_instruction()


def random_circuit(seed):
    rng = np.random.default_rng(seed)
    circuit, used = QuantumCircuit(4), 3 + seed % 2
    errors = [[DECAY], [DECAY, DEPHASING], [DEPHASING, MEASURE], [DECAY, MEASURE]][seed // 2 % 4]
    frame = QuantumCircuit(4)
    frame.unitary(theory.haar(rng, 16, 16), range(4))
    circuit.compose(frame, inplace=True)
    if seed % 3 == 0:
        circuit.reset(2)
    for index in rng.integers(len(errors), size=40):
        error = errors[index]
        circuit.append(error, rng.permutation(used)[:2].tolist() if error.num_qubits > 1 else [0])
    circuit.append(DAMPING, [0]) if seed % 5 == 0 else circuit.barrier()
    return circuit.compose(frame.inverse())


@pytest.mark.parametrize("seed", range(8))
def test_the_answers_are_those_of_the_superoperator(seed):
    circuit = random_circuit(seed)
    channel = SuperOp(circuit)
    assert decompose(circuit, seed=seed).structure == decompose(channel, seed=seed).structure
    codes = find_dfs(circuit, seed=seed)
    assert theory.shapes_of(codes) == theory.shapes_of(find_dfs(channel, seed=seed))
    for code in codes:
        assert code.fidelity(channel) == pytest.approx(1, abs=1e-10)


def test_long_dephasing_after_a_reset_loses_no_state():
    circuit = QuantumCircuit(5)
    circuit.reset(range(4))
    circuit.x(0)
    dephasing = Kraus([np.eye(2) / np.sqrt(2), np.diag([1, -1]) / np.sqrt(2)]).to_instruction()
    for _ in range(1000):
        circuit.append(dephasing, [0])
    generators = noise_generators(circuit)
    assert np.linalg.cond(np.vstack(generators)) < 1e3
    assert decompose(generators, seed=0).structure == {(16, 2): 1}
    assert theory.shapes_of(find_dfs(circuit, seed=0)) == [(1, 2)]


@pytest.mark.parametrize(("probability", "shapes"), [(0, [(1, 2)]), (1e-7, []), (1e-12, [])])
def test_one_weak_error_deep_inside_counts(probability, shapes):
    circuit = QuantumCircuit(4)
    for step in range(200):
        circuit.append(DECAY, [step % 3, step % 3 + 1])
        if step == 100:
            flip = [np.sqrt(1 - probability) * np.eye(2), np.sqrt(probability) * np.diag([1, -1])]
            circuit.append(Kraus(flip), [1])
    # The rounding of 200 layers hides where so rare an error leads, though not that it is there.
    with pytest.warns(DFSWarning, match="too slowly") if probability == 1e-12 else nullcontext():
        assert theory.shapes_of(find_dfs(circuit, seed=0)) == shapes


def test_the_number_of_operators_does_not_grow_with_depth():
    def count(depth):
        circuit = QuantumCircuit(5)
        for step in range(depth):
            circuit.append(DECAY, [step % 4, step % 4 + 1])
        return len(noise_generators(circuit))

    assert count(200) <= count(50) < 32**2 / 4


def test_a_long_circuit_reports_each_layer_and_can_be_interrupted(monkeypatch):
    def interrupt_composing(description, total, unit):
        bar = real_bar(description, total, unit)
        if description.startswith("Composing"):
            totals.append(total)
            bar.update = lambda: (_ for _ in ()).throw(KeyboardInterrupt)
        return bar

    real_bar, totals, circuit = resources.progress_bar, [], QuantumCircuit(4)
    monkeypatch.setattr(resources, "progress_bar", interrupt_composing)
    for step in range(30):
        circuit.append(DECAY, [step % 3, step % 3 + 1])
    with pytest.raises(KeyboardInterrupt):
        find_dfs(circuit)
    assert totals == [30]
