"""Encoders of codes that are spanned by basis states."""

import itertools

import numpy as np
import pytest
from qiskit.circuit.library import RXGate, RZGate
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit.transpiler import CouplingMap
from qiskit_aer import AerSimulator

from qiskit_dfs import Code, collective_spin, find_dfs
from qiskit_dfs.codes.code import tensor_of
from qiskit_dfs.encoders.connectivity import adjacency
from qiskit_dfs.encoders.reversible import search
from qiskit_dfs.encoders.reversible.basis_states import BasisStates
from qiskit_dfs.encoders.reversible.encoder import reversible_encoder
from tests import pulses, wide_noise
from tests.encoders.compact.test_encoder import cx_count, errors, haar
from tests.gallery import Z


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def of_strings(width, strings, phases=1, gauge_dim=1):
    isometry = np.zeros((2**width, len(strings)), dtype=complex)
    isometry[strings, range(len(strings))] = phases
    return isometry.reshape(2**width, gauge_dim, -1)


def random_code(rng, width, gauge_dim, logical_dim):
    count = gauge_dim * logical_dim
    phases = np.exp(2j * np.pi * rng.random(count))
    return of_strings(width, rng.choice(2**width, count, replace=False), phases, gauge_dim)


def checked_count(code, edges=None):
    """The CX of the reversible circuit alone, which is compared with Qiskit's matrix for it."""
    allowed = adjacency(edges, len(code).bit_length() - 1)
    circuit = reversible_encoder(BasisStates.of_isometry(code), allowed)
    assert set(circuit.count_ops()) <= {"u", "cx"}
    assert errors(circuit, code.reshape(len(code), -1), code.shape[1])[0] < 1e-10
    pairs = [[circuit.find_bit(q).index for q in item.qubits] for item in circuit.data]
    assert all(allowed[*pair] for pair in pairs if len(pair) == 2)
    return cx_count(circuit)


@pytest.mark.parametrize("width", [3, 4, 8, 13])
def test_four_strings_take_two_cx_for_each_qubit(width, rng):
    code = Code(of_strings(width, rng.choice(2**width, 4, replace=False))[:, 0])
    circuit, state = code.encoder("compact"), haar(4, rng)[0]
    assert cx_count(circuit) <= 2 * width
    output = Statevector(np.pad(state, (0, code.dim - 4))).evolve(circuit)
    assert output.equiv(code.isometry @ state, atol=1e-12, rtol=0)


@pytest.mark.parametrize("shape", [(1, 1, 2), (3, 1, 1), (3, 4, 2), (5, 3, 3), (6, 2, 4)])
def test_frames_phases_and_the_gauge_basis_cost_nothing(shape, rng):
    code, (width, gauge_dim, _) = random_code(rng, *shape), shape
    frames = pulses.tensor([haar(2, rng) for _ in range(width)])
    disguised = np.tensordot(frames, haar(gauge_dim, rng) @ code, 1)
    assert checked_count(disguised) == checked_count(code)


def test_a_linear_code_pays_only_for_the_phases_that_it_has(rng):
    strings, levels = [9 * level for level in range(8)], np.arange(8)
    of_qubits = np.exp(1j * (levels[:, None] >> np.arange(3) & 1) @ [2.9, 3.0, 2.5])
    assert checked_count(of_strings(6, strings, of_qubits)) == 3
    assert checked_count(of_strings(6, strings, np.where(levels & 5 == 5, 1j, 1))) == 3 + 2
    assert checked_count(of_strings(6, strings, np.exp(6j * rng.random(8)))) == 3 + 6


@pytest.mark.parametrize(
    "edges", [[(1, 0), (1, 2), (3, 2), (4, 3)], [(0, 4), (4, 1), (2, 4), (3, 2)]]
)
def test_directed_coupling_maps(edges, rng):
    assert checked_count(random_code(rng, 5, 1, 6), edges) <= 40


@pytest.mark.parametrize("shape", [(2, 1, 4), (4, 1, 16), (5, 1, 19), (5, 3, 7), (7, 1, 12)])
def test_flips_alone_reach_any_strings(shape, rng, monkeypatch):
    monkeypatch.setattr(search, "_TABLE_WORK", 0)
    width, count = shape[0], shape[1] * shape[2]
    assert checked_count(random_code(rng, *shape)) <= 2 * width * count
    checked_count(random_code(rng, *shape), CouplingMap.from_line(width))


def test_other_codes_are_not_taken_for_basis_states(rng):
    code = random_code(rng, 4, 2, 2)
    for angle in 1e-9, 0.7:
        mixed = code @ np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
        assert BasisStates.of_isometry(mixed) is None
    assert BasisStates.of_isometry(haar(16, rng)[:, None, :3]) is None
    assert BasisStates.of_products(np.array([[[1, 0], [0, 1]], [[1, 0], [0.6, 0.8]]])) is None


def test_the_check_notices_small_errors(rng):
    states = BasisStates.of_isometry(random_code(rng, 4, 1, 5))
    circuit = reversible_encoder(states, adjacency(None, 4))
    assert states.are_made_by(circuit)
    for gate, qubit in itertools.product([RZGate(1e-9), RXGate(1e-9)], [0, 1]):
        wrong = circuit.copy_empty_like()
        wrong.cx(0, 1)
        wrong.append(gate, [qubit])
        wrong.cx(0, 1)
        assert not states.are_made_by(wrong.compose(circuit))


@pytest.mark.parametrize("seed", [None, 1, 2])
def test_all_twenty_levels_of_dephasing_on_six_qubits(seed):
    noise = collective_spin(6, "z")
    if seed:
        noise = wide_noise.total(wide_noise.random_frames(6, seed), Z)
    assert checked_count(tensor_of(find_dfs(noise, seed=0)[0])) <= 32


def test_levels_beyond_the_sequential_encoder():
    code = find_dfs(wide_noise.total(wide_noise.random_frames(7), Z), seed=0)[0]
    circuit = code.encoder("compact")
    assert errors(circuit, code.isometry, 1)[0] < 1e-10
    assert cx_count(circuit) < 200


def test_many_strings_get_precise_phases(rng, monkeypatch):
    monkeypatch.setattr(search, "_TABLE_WORK", 0)
    states = BasisStates.of_isometry(random_code(rng, 8, 1, 150))
    assert cx_count(reversible_encoder(states, adjacency(None, 8))) < 2 * 8 * 150


def test_a_code_too_wide_for_an_isometry():
    terms = [[("Z", [qubit], qubit**power) for qubit in range(24)] for power in (0, 1)]
    code = find_dfs([SparsePauliOp.from_sparse_list(each, 24) for each in terms])[0].subcode(4)
    encoder = code.encoder("compact", coupling_map=CouplingMap.from_line(24))
    circuit = encoder.copy_empty_like()
    circuit.h([0, 1])
    circuit.compose(encoder, inplace=True)
    circuit.measure_all()
    result = AerSimulator(method="matrix_product_state").run(circuit, seed_simulator=0).result()
    bits = np.array([list(map(int, key[::-1])) for key in result.get_counts()])
    assert len(bits) == 4
    assert np.ptp(bits.sum(axis=1)) == np.ptp(bits @ np.arange(24)) == 0


def test_the_search_goes_on_from_a_clifford_circuit():
    # Tapering leaves four basis states, and the circuit made from those has 7 CX.
    code = find_dfs(["XXXX", "ZZZZ"])[0]
    circuit = code.encoder("compact", coupling_map=[(0, 1), (1, 2), (2, 3)])
    assert circuit.count_ops()["cx"] <= 6
    assert errors(circuit, code.isometry, 1)[0] < 1e-10
