"""A subcode's encoder against its code's, and the routing that makes use of qubits in state 0."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import Operator, random_clifford
from qiskit.transpiler import CouplingMap

from qiskit_dfs import Code, chained_collective_code, collective_spin, find_dfs
from qiskit_dfs.encoders.backward_routing import routed_encoder
from qiskit_dfs.encoders.connectivity import adjacency
from qiskit_dfs.encoders.routing import cx_count, obeys_coupling_map
from tests.codes.test_subcodes import assert_encodes, tensor
from tests.independent_baths import generators, scattered


def random_stabilizer_code(seed):
    checks = random_clifford(11, seed=seed).to_labels(mode="S")[:3]
    return find_dfs([label.lstrip("+-") for label in checks])[seed]


def scattered_pairs(seed):
    return find_dfs(generators(scattered([2] * 8, seed), "Z"), seed=0)[0]


def dual_rails(seed):
    return find_dfs(collective_spin(14, "z"), seed=seed)[0].subcode(128)


def maps_of(code):
    """All pairs, and a line on which each CX has only one direction."""
    return [None, CouplingMap.from_line(code.num_qubits, bidirectional=False)]


def compact_cx(code, coupling_map):
    encoder = code.encoder("compact", coupling_map=coupling_map)
    assert obeys_coupling_map(encoder, adjacency(coupling_map, code.num_qubits))
    return cx_count(encoder)


@pytest.mark.parametrize(
    ("family", "seed"),
    [
        (random_stabilizer_code, 0),
        (scattered_pairs, 0),
        (dual_rails, 0),
    ],
)
def test_a_subcode_without_a_gauge_is_no_longer_than_its_code(family, seed):
    code = family(seed)
    for coupling_map in maps_of(code):
        most = compact_cx(code, coupling_map)
        for levels in (1, 2, 100, code.logical_dim - 1):
            assert compact_cx(code.subcode(levels), coupling_map) <= most


@pytest.mark.parametrize("code", [chained_collective_code(5), find_dfs(["X" * 11, "Z" * 11])[0]])
def test_whole_qubits_beside_a_gauge_cost_at_most_its_move_more(code):
    all_pairs, line = maps_of(code)
    for num_kept in (1, 3, code.num_logical_qubits - 1):
        subcode = code.subcode(2**num_kept)
        num_steps = code.num_logical_qubits - num_kept
        assert compact_cx(subcode, all_pairs) <= compact_cx(code, all_pairs) + 2
        assert compact_cx(subcode, line) <= compact_cx(code, line) + 2 * num_steps
    subcode = code.subcode(8)
    assert_encodes(subcode.encoder("compact", coupling_map=line), tensor(subcode))


def test_the_move_of_a_gauge_cannot_be_saved():
    # The gauge is qubit 2 itself. That of the subcode enters on qubit 1, and has to get there.
    code = Code(np.eye(8), gauge_dim=2)
    assert compact_cx(code, None) == 0
    assert compact_cx(code.subcode(2), None) == 2


@pytest.mark.parametrize("seed", range(8))
def test_a_routed_encoder_acts_alike_on_its_inputs(seed):
    rng = np.random.default_rng(seed)
    circuit = QuantumCircuit(6)
    for _ in range(8):
        first, second = rng.choice(6, size=2, replace=False).tolist()
        # A swap, or up to three CX in turn: a gate, a move if `second` is in state 0, or a swap.
        num_cx = rng.integers(4)
        if num_cx == 0:
            circuit.swap(first, second)
        for pair in [(first, second), (second, first), (first, second)][:num_cx]:
            circuit.cx(*pair)
        circuit.u(*rng.normal(size=3), first)
    num_inputs = seed % 4
    allowed = adjacency(CouplingMap.from_grid(2, 3, bidirectional=False), 6)
    routed = routed_encoder(circuit, num_inputs, allowed)
    assert obeys_coupling_map(routed, allowed)
    assert_encodes(routed, Operator(circuit).data[:, None, : 2**num_inputs])
