"""Encoders for couplers whose errors differ."""

import itertools
from collections import Counter

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.circuit.library import CXGate, UGate
from qiskit.quantum_info import Operator
from qiskit.transpiler import InstructionProperties, Target
from qiskit.transpiler.passes import HighLevelSynthesis

from qiskit_dfs import Code, DFSError, EncoderGate, chained_collective_code
from qiskit_dfs.encoders.compact import encoder
from qiskit_dfs.encoders.least_error import coupler_costs
from tests.encoders.compact.test_encoder import errors, spin_block

REPETITION = Code(np.eye(8)[:, [0, 7]])


@pytest.fixture(autouse=True)
def short_search(monkeypatch):
    monkeypatch.setattr(encoder, "_REWEIGHTING_WORK", 0.5)


def uses(circuit):
    places = (tuple(circuit.find_bit(q).index for q in item.qubits) for item in circuit.data)
    return Counter(pair for pair in places if len(pair) == 2)


@pytest.mark.parametrize("worst", [(0, 1), (0, 2), (1, 2)])
def test_the_worst_coupler_of_a_triangle_is_left_out(worst):
    rates = {(0, 1): 0.01, (0, 2): 0.01, (1, 2): 0.01} | {worst: 0.015}
    circuit = REPETITION.encoder("compact", coupling_map=rates)
    assert uses(circuit) == Counter(rates.keys() - {worst})
    assert errors(circuit, REPETITION.isometry, 1)[0] < 1e-10
    assert REPETITION.decoder("compact", coupling_map=rates) == circuit.inverse()


def test_more_gates_are_taken_for_less_error():
    code, pairs = chained_collective_code(4), list(itertools.combinations(range(9), 2))
    assert uses(code.encoder("compact", coupling_map=pairs))[0, 5] > 0
    circuit = code.encoder("compact", coupling_map=dict.fromkeys(pairs, 0.001) | {(0, 5): 0.1})
    assert uses(circuit)[0, 5] == 0
    assert errors(circuit, code.isometry, 2)[0] < 1e-10


def test_on_a_line_the_worse_coupler_gets_fewer_gates():
    code = Code(spin_block(3, 2).reshape(8, 4), 2)
    for worse, better in itertools.permutations([(0, 1), (1, 2)]):
        circuit = code.encoder("compact", coupling_map={worse: 0.03, better: 0.003})
        assert uses(circuit)[worse] <= 3
        assert errors(circuit, code.isometry, 2)[0] < 1e-10


def test_costs_follow_the_better_direction_and_fill_in_the_median():
    costs = coupler_costs({(0, 1): 0.5, (1, 0): 0.75, (2, 1): None, (2, 3): 0.0}, 4)
    assert np.argwhere(costs).tolist() == [[0, 1], [2, 1], [2, 3]]
    assert costs[0, 1] == costs[2, 1] > 1000 * costs[2, 3]
    for same in 0.01, None, InstructionProperties(error=0.1):
        assert coupler_costs({(0, 1): same, (1, 2): same}, 3) is None


@pytest.mark.parametrize("bad", [-0.1, 1, np.nan])
def test_a_bad_error_is_refused(bad):
    for other in 0.01, None, bad:
        with pytest.raises(DFSError, match="at least 0 and below 1"):
            REPETITION.encoder("compact", coupling_map={(0, 1): other, (1, 2): bad})


def synthesised(circuit, rates):
    target = Target(num_qubits=circuit.num_qubits)
    target.add_instruction(UGate(*map(Parameter, "abc")))
    target.add_instruction(CXGate(), {p: InstructionProperties(error=e) for p, e in rates.items()})
    return HighLevelSynthesis(target=target, use_qubit_indices=True)(circuit)


@pytest.mark.parametrize("error", [0.01, None])
def test_the_plugin_takes_a_dead_coupler_only_if_it_must(error):
    circuit = QuantumCircuit(3)
    circuit.append(EncoderGate(REPETITION), range(3))
    line = {(0, 1): 1.0, (1, 2): error}
    assert uses(synthesised(circuit, line)).keys() == line.keys()
    assert uses(synthesised(circuit, line | {(0, 2): error})).keys() == {(0, 2), (1, 2)}


@pytest.mark.parametrize("worst", [(1, 2), (1, 3), (2, 3)])
def test_the_plugin_reads_the_errors_of_its_target(worst):
    rates = dict.fromkeys(itertools.combinations(range(4), 2), 0.01) | {worst: 0.1}
    circuit, expected = QuantumCircuit(4), QuantumCircuit(4)
    circuit.append(EncoderGate(REPETITION), [3, 1, 2])
    expected.cx(3, [1, 2])
    built = synthesised(circuit, rates)
    assert uses(built) == Counter({(1, 2), (1, 3), (2, 3)} - {worst})
    overlap = np.vdot(*(Operator(each).data[:, [0, 8]] for each in (built, expected)))
    assert abs(overlap) == pytest.approx(2)
