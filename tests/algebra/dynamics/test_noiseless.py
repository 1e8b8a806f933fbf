"""Codes that decay creates, and codes that only rotate."""

import numpy as np
import pytest
import scipy.linalg
from qiskit.quantum_info import Kraus, SparsePauliOp, SuperOp

from qiskit_dfs import (
    DFSError,
    Lindbladian,
    collective_decay,
    collective_thermal,
    find_dfs,
    simulate,
)
from tests import theory


@pytest.mark.parametrize("seed", range(30))
def test_planted_subsystems_agree_with_brute_force_fixed_points(seed):
    rng = np.random.default_rng(seed)
    shapes = [tuple(rng.integers(1, 4, size=2).tolist()) for _ in range(rng.integers(1, 4))]
    kraus = theory.planted_channel(rng, shapes, transient=int(rng.integers(1, 6)))
    codes = find_dfs(kraus, seed=seed)
    assert theory.shapes_of(codes) == theory.brute_noiseless_shapes(kraus)
    assert sorted(theory.shapes_of(codes)) == sorted(shape for shape in shapes if shape[1] > 1)
    for code in codes:
        assert theory.plain_fidelity(code, kraus) == pytest.approx(1, abs=1e-12)


@pytest.mark.parametrize("probability", [1e-3, 1e-6, 1e-10])
@pytest.mark.parametrize("form", [Kraus, lambda kraus: SuperOp(Kraus(kraus))])
@pytest.mark.parametrize("seed", range(4))
def test_a_rare_channel_has_the_codes_of_a_frequent_one(probability, form, seed):
    kraus = theory.planted_channel(np.random.default_rng(seed), [(2, 2), (1, 3)], transient=3)
    rare = [np.sqrt(1 - probability) * np.eye(10), *(np.sqrt(probability) * k for k in kraus)]
    assert theory.shapes_of(find_dfs(form(rare), seed=seed)) == [(1, 3), (2, 2)]


@pytest.mark.parametrize("rate", [1e-9, 1e-4, 1.0, 1e6])
def test_collective_decay_at_any_rate(rate):
    decay = collective_decay(4, rate)
    for noise in (decay, decay.channel(1), SuperOp(decay.channel(1))):
        (code,) = find_dfs(noise, seed=0)
        assert (code.gauge_dim, code.logical_dim) == (1, 6)
    assert simulate(code, collective_decay(4).channel(0.7)).survived


@pytest.mark.parametrize("time", 10.0 ** np.arange(-9, -3, 0.5))
def test_short_times_in_a_random_basis(time):
    kraus = theory.rotated(np.random.default_rng(0), collective_decay(5).channel(time).data)
    assert theory.shapes_of(find_dfs(kraus, seed=0)) == [(1, 10)]


@pytest.mark.parametrize("spread", [1e-5, 1e-3, 1])
@pytest.mark.parametrize("num_qubits", [4, 6])
def test_unequal_couplings_keep_every_dark_state(spread, num_qubits):
    couplings = 1 + spread * np.random.default_rng(0).uniform(size=num_qubits)
    x, y = (theory.total_spin(num_qubits, axis, couplings).to_matrix() for axis in "XY")
    dark = scipy.linalg.null_space(x + 1j * y).shape[1]
    assert theory.shapes_of(find_dfs(Lindbladian(x + 1j * y), seed=0)) == [(1, dark)]


@pytest.mark.parametrize("rate", [1e-11, 1e-6])
def test_weak_decay_that_barely_joins_the_states(rate):
    jumps = [collective_decay(3).jump_operators[0], SparsePauliOp("IIZ")]
    noise = Lindbladian(jumps, SparsePauliOp("IXI"), rates=[rate, 0.01])
    assert not find_dfs(noise, seed=0)
    assert not find_dfs(noise.channel(1), seed=0)


def test_rotations_that_cancel_between_errors():
    flip, dephase = Kraus(SparsePauliOp("XI").to_matrix()), Lindbladian(["IX", "IZ"]).channel(1)
    assert not find_dfs([flip, flip, dephase])
    assert theory.shapes_of(find_dfs([flip, flip, dephase], rotating=True)) == [(2, 2)]


@pytest.mark.parametrize("weak", [1e-9, 1e-4])
def test_weak_decay_beside_strong_dephasing_and_drive(weak):
    lowering = collective_decay(4).jump_operators[0]
    spin = theory.total_spin(4, "Z")
    noise = Lindbladian([lowering, spin], 100 * spin, rates=[weak, 1])
    assert theory.shapes_of(find_dfs(noise, seed=0)) == [(1, 3), (1, 2)]


def test_eight_qubits_of_decay_and_a_thermal_bath():
    assert theory.shapes_of(find_dfs(collective_decay(8))) == [(1, 70)]
    assert theory.shapes_of(find_dfs(collective_thermal(4, 1e-9))) == [(3, 3), (1, 2)]
    assert theory.shapes_of(find_dfs(collective_thermal(4, 0))) == [(1, 6)]


def test_a_drive_empties_dark_states():
    lowering = collective_decay(3).jump_operators[0]
    driven = Lindbladian(lowering, theory.total_spin(3, "X"))
    expected = theory.brute_noiseless_shapes(driven.channel(1).data)
    assert theory.shapes_of(find_dfs(driven)) == expected == [(2, 2)]


@pytest.mark.parametrize("seed", range(4))
def test_a_long_cascade_into_two_dark_levels(seed):
    rng = np.random.default_rng(seed)
    jump = np.diag(np.concatenate([[0], rng.uniform(0.5, 1.5, 18)]), 1)
    branch = np.zeros((20, 20))
    branch[0, 2] = 1
    noise = Lindbladian(theory.rotated(rng, [jump, branch]))
    assert theory.shapes_of(find_dfs(noise, seed=seed)) == [(1, 2)]


@pytest.mark.parametrize("error", [1e-3, 1e-4])
@pytest.mark.parametrize("seed", range(3))
def test_measured_decay(error, seed):
    rng = np.random.default_rng(seed)
    kraus = theory.planted_channel(rng, [(1, 3), (2, 2)], transient=3)
    noisy = [k + error / np.sqrt(10) * theory.ginibre(rng, 10, 10) for k in kraus]
    assert theory.shapes_of(find_dfs(noisy, tol=3 * error, seed=seed)) == [(1, 3), (2, 2)]


@pytest.mark.parametrize("detuning", [0.3, 1e-5, 1e4])
def test_a_detuned_dual_rail_qubit(detuning):
    noise = Lindbladian(theory.total_spin(2, "Z"), SparsePauliOp("ZI", detuning))
    assert "rotating=True" in str(find_dfs(noise))
    (code,) = find_dfs(noise, rotating=True)
    energies = np.linalg.eigvalsh(code.logical_hamiltonian)
    np.testing.assert_allclose(energies, [-detuning, detuning], rtol=1e-9)
    channel = noise.channel(2.0)
    assert code.fidelity(channel, undo=2.0) == pytest.approx(1, abs=1e-12)
    assert code.fidelity(channel, undo=0) == pytest.approx(np.cos(2 * detuning) ** 2, abs=1e-9)
    assert simulate(code, channel, repetitions=3, undo=6.0).survived
    with pytest.raises(DFSError, match="undo"):
        code.fidelity(channel)

    (stepped,) = find_dfs(channel, rotating=True)
    assert stepped.fidelity(channel) == pytest.approx(1, abs=1e-12)
    assert simulate(stepped, channel, repetitions=3).survived


@pytest.mark.parametrize("seed", range(8))
def test_planted_rotations_with_transient_levels(seed):
    rng = np.random.default_rng(seed)
    kraus = theory.planted_channel(rng, [(2, 3)], transient=2)
    (still,) = find_dfs(kraus, seed=seed)
    turn = still.lift_gate(theory.haar(rng, 3)).to_matrix()
    noise = [turn @ k for k in kraus]
    (code,) = find_dfs(noise, rotating=True, seed=seed)
    assert (code.gauge_dim, code.logical_dim) == (2, 3)
    for k in noise:
        images = (code.isometry.conj().T @ k @ code.isometry).reshape(2, 3, 2, 3)
        gauge = np.einsum("glhk,lk->gh", images, code.logical_unitary.conj()) / 3
        expected = code.isometry @ np.kron(gauge, code.logical_unitary)
        np.testing.assert_allclose(k @ code.isometry, expected, atol=1e-10)
    assert code.subcode(2).fidelity(noise) == pytest.approx(1, abs=1e-12)


def test_a_hamiltonian_that_spreads_the_noise_leaves_only_the_far_qubit():
    hopping = SparsePauliOp(["IIXX", "IIYY", "IXXI", "IYYI", "XIII"], [1, 1, 0.7, 0.7, 0.4])
    noise = Lindbladian([SparsePauliOp("IIIX"), SparsePauliOp("IIIZ")], hopping)
    for form, undo in ((noise, 0.3), (noise.channel(0.3), None)):
        best = find_dfs(form, rotating=True)[0]
        assert best.logical_dim == 2
        assert best.fidelity(noise.channel(0.3), undo=undo) == pytest.approx(1, abs=1e-10)


def test_a_rotation_while_the_noise_hops_between_blocks():
    turn = scipy.linalg.expm(0.4j * np.array([[0, 1], [1, 0]]))
    kraus = [np.kron([[0, 1], [0, 0]], turn), np.kron([[0, 0], [1, 0]], np.diag([1, 1j]))]
    (code,) = find_dfs(kraus, rotating=True)
    assert (code.gauge_dim, code.logical_dim) == (2, 2)
    assert simulate(code, kraus, repetitions=3).survived


def test_codes_that_stand_still_are_listed_once():
    assert theory.shapes_of(find_dfs(collective_decay(3), rotating=True)) == [(1, 3)]
    with pytest.raises(DFSError, match="Lindbladian"):
        find_dfs(theory.spins(3), rotating=True)
