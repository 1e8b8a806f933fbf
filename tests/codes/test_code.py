"""The code's conventions, against Qiskit's own states and channels."""

import pickle
from functools import cache

import numpy as np
import pytest
from qiskit import transpile
from qiskit.circuit.library import HGate, UnitaryGate
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import (
    DensityMatrix,
    Kraus,
    Operator,
    Statevector,
    process_fidelity,
    random_density_matrix,
    random_statevector,
    random_unitary,
)

from qiskit_dfs import (
    Code,
    DFSError,
    LocalNoise,
    chained_collective_code,
    collective_channel,
    collective_dephasing,
    collective_rotation,
    collective_spin,
    decompose,
    find_dfs,
    simulate,
)
from tests import theory

SHAPES = [(1, 2), (2, 2), (3, 3), (2, 5), (1, 7), (4, 4), (5, 3), (1, 16)]


def random_code(gauge_dim, logical_dim, dim=16):
    return Code(theory.haar(np.random.default_rng(0), dim, gauge_dim * logical_dim), gauge_dim)


@pytest.mark.parametrize(("gauge_dim", "logical_dim"), SHAPES)
def test_the_encoder_follows_the_convention(gauge_dim, logical_dim):
    code = random_code(gauge_dim, logical_dim)
    (item,) = code.encoder().data
    assert isinstance(item.operation, UnitaryGate)
    unitary, levels = Operator(code.encoder()).data, 2**code.num_logical_qubits
    free = iter(range(gauge_dim * levels, 16))
    for g in range(gauge_dim):
        for level in range(logical_dim):
            slot = g * levels + level if level < levels else next(free)
            assert np.array_equal(unitary[:, slot], code.isometry[:, g * logical_dim + level])
    np.testing.assert_allclose(Operator(code.decoder()).data @ unitary, np.eye(16), atol=1e-12)


@pytest.mark.parametrize(("gauge_dim", "logical_dim"), SHAPES)
def test_decode_undoes_encode(gauge_dim, logical_dim):
    code = random_code(gauge_dim, logical_dim)
    for state in (
        random_statevector(logical_dim, seed=1),
        random_density_matrix(logical_dim, seed=1),
    ):
        back = code.decode(code.encode(state))
        assert type(back) is type(state)
        np.testing.assert_allclose(back.data, state.data, atol=1e-12)


def test_a_qutrit_comes_through_the_channel_and_leakage_shows():
    channel = collective_channel(4)
    code, state = find_dfs(channel)[0], random_statevector(3, seed=2)
    back = code.decode(DensityMatrix(code.encode(state)).evolve(channel))
    np.testing.assert_allclose(back.data, DensityMatrix(state).data, atol=1e-12)
    assert np.linalg.norm(code.decode(Statevector.from_label("0000")).data) < 1e-12
    entangled = code.decode(code.isometry[:, [0, 4]].sum(axis=1) / np.sqrt(2))
    np.testing.assert_allclose(entangled.data, np.diag([0.5, 0.5, 0]), atol=1e-12)


@cache
def local_noise_and_its_kraus():
    rng, places = np.random.default_rng(4), [[2, 0], [3], [1, 3, 0], [1, 2], [0, 3, 2, 1]]
    errors = [(Kraus(theory.random_kraus(rng, 2 ** len(q), 3)), q) for q in places]
    whole = Kraus(np.eye(16))
    for error, qubits in errors:
        whole = whole.compose(error, qubits)
    return LocalNoise(4, errors), Kraus(whole).data


@pytest.mark.parametrize(("gauge_dim", "logical_dim"), SHAPES)
def test_fidelity_is_its_definition(gauge_dim, logical_dim):
    rng, code = np.random.default_rng(3), random_code(gauge_dim, logical_dim)
    kraus = theory.random_kraus(rng, 16, 3)
    assert code.fidelity(kraus) == pytest.approx(theory.plain_fidelity(code, kraus), abs=1e-13)

    noise, kraus = local_noise_and_its_kraus()
    assert code.fidelity(noise) == pytest.approx(theory.plain_fidelity(code, kraus), abs=1e-12)


def test_the_whole_space_has_the_process_fidelity():
    channel = Kraus(theory.random_kraus(np.random.default_rng(0), 4, 3))
    assert Code(np.eye(4)).fidelity(channel) == pytest.approx(process_fidelity(channel))


def test_subcodes_stay_protected():
    channel = collective_channel(5)
    code = find_dfs(channel)[0]
    small = code.subcode(3)
    assert (small.gauge_dim, small.logical_dim, small.num_logical_qubits) == (2, 3, 1)
    assert small.fidelity(channel) == pytest.approx(1, abs=1e-12)
    np.testing.assert_allclose(small.encode([0, 0, 1]).data, code.encode([0, 0, 1, 0]).data)


def test_circuits_transpile_for_a_device():
    code, backend = find_dfs(collective_channel(3))[0], GenericBackendV2(3, seed=0)
    for circuit in (code.encoder(), code.decoder()):
        compiled = transpile(circuit, backend, optimization_level=1, seed_transpiler=0)
        assert set(compiled.count_ops()) <= set(backend.operation_names)
        assert Operator.from_circuit(compiled).equiv(Operator(circuit))


def test_lifted_operators_act_logically_and_commute_with_the_noise():
    channel = collective_channel(4)
    code, state = find_dfs(channel)[0], random_statevector(3, seed=0)
    unitary = random_unitary(3, seed=0)
    gate = Operator(code.lift_gate(unitary))
    assert code.decode(code.encode(state).evolve(gate)).equiv(state.evolve(unitary))
    assert code.decode(code.encode("0").evolve(code.lift_gate(HGate()))).equiv(
        [1, 1, 0] / np.sqrt(2)
    )
    observable = 1e-9 * (unitary.data + unitary.data.conj().T)
    lifted = code.lift_observable(observable)
    expected = state.expectation_value(Operator(observable))
    assert code.encode(state).expectation_value(lifted) == pytest.approx(expected, rel=1e-10, abs=0)
    for k in channel.data:
        for matrix in (gate.data, 1e9 * lifted.to_matrix()):
            np.testing.assert_allclose(matrix @ k, k @ matrix, atol=1e-11)


@pytest.mark.parametrize(
    ("noise", "shape", "most"),
    [
        (collective_dephasing(2), (1, 2), 1),
        (collective_channel(3), (2, 2), 5),
        (collective_channel(4), (1, 2), 6),
    ],
)
def test_compact_circuits_are_short_and_mix_with_default_ones(noise, shape, most):
    (code,) = (c for c in find_dfs(noise) if (c.gauge_dim, c.logical_dim) == shape)
    assert code.encoder("compact").count_ops()["cx"] <= most
    for encoder, decoder in (("compact", None), (None, "compact")):
        rounds = Operator(code.encoder(encoder).compose(code.decoder(decoder))).data
        size = 2 * code.gauge_dim
        trip = Code(np.eye(code.dim, size), code.gauge_dim)
        assert theory.plain_fidelity(trip, [rounds]) == pytest.approx(1, abs=1e-10)
    assert simulate(code, noise, synthesis="compact").survived


def test_the_chained_code():
    code = chained_collective_code(3)
    assert (code.num_qubits, code.gauge_dim, code.logical_dim) == (7, 2, 8)
    assert theory.plain_fidelity(code, collective_rotation(7, 0.8).data) == pytest.approx(1)
    assert simulate(code, collective_channel(7)).survived
    assert chained_collective_code(200).encoder().count_ops()["cx"] == 1000

    line = [(q, q + 1) for q in range(6)]
    routed = code.encoder("compact", coupling_map=line)
    pairs = {tuple(routed.find_bit(q).index for q in i.qubits) for i in routed if len(i.qubits) > 1}
    assert pairs <= set(line)
    assert Operator(routed).equiv(Operator(code.encoder()))


def test_a_code_keeps_its_own_read_only_copy():
    isometry = np.eye(4, 2, dtype=complex)
    code = Code(isometry)
    isometry[0, 0] = 5
    assert code.isometry[0, 0] == 1
    assert not code.isometry.flags.writeable


@pytest.mark.parametrize(
    ("action", "cause"),
    [
        (lambda: Code(np.ones((4, 2))), "orthonormal"),
        (lambda: Code(np.eye(2, 4)), "columns"),
        (lambda: Code(np.eye(4, 3), 2), "gauge_dim"),
        (lambda: Code([[np.nan], [0]]), "NaN"),
        (lambda: Code(np.eye(3, 2)).encoder(), "power of 2"),
        (lambda: Code(np.eye(4, 2)).encoder("short"), "synthesis"),
        (lambda: Code(np.eye(4, 2)).encoder(error_budget=0.1), "compact"),
        (lambda: Code(np.eye(4, 2)).subcode(3), "at most 2"),
        (lambda: Code(np.eye(4, 2)).encode([1, 0, 0]), "dimension"),
        (lambda: Code(np.eye(4, 2)).fidelity(theory.spins(2)), "generators"),
        (lambda: Code(np.eye(4, 2)).fidelity(collective_channel(3)), "dimension 8"),
        (lambda: Code(np.eye(4, 2)).lift_gate(np.ones((2, 2))), "unitary"),
        (lambda: Code(np.eye(4, 2)).lift_observable([[0, 1], [0, 0]]), "Hermitian"),
    ],
)
def test_bad_input(action, cause):
    with pytest.raises(DFSError, match=cause):
        action()


def test_a_block_is_a_code_as_it_stands():
    block = decompose(collective_spin(3), seed=0).blocks[0]
    code = pickle.loads(pickle.dumps(Code(block)))
    assert (type(code), code.gauge_dim, code.logical_dim) == (Code, 2, 2)
    assert np.array_equal(code.isometry, block.isometry)
    with pytest.raises(DFSError, match="its own gauge_dim"):
        Code(block, 4)
