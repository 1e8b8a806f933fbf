"""Models and master equations, against their definitions."""

import numpy as np
import pytest
import scipy.linalg
from qiskit.quantum_info import DensityMatrix, Kraus, SparsePauliOp, SuperOp

from qiskit_dfs import (
    DFSError,
    Lindbladian,
    collective_channel,
    collective_decay,
    collective_dephasing,
    collective_rotation,
    collective_thermal,
    correlated_noise,
    decompose,
    find_dfs,
    perturbed_collective_channel,
)
from tests import theory


def assert_same_channel(first, second):
    np.testing.assert_allclose(SuperOp(first).data, SuperOp(second).data, atol=1e-12)


def test_collective_channels():
    spins = [spin.to_matrix() for spin in theory.spins(3)]
    expected = [scipy.linalg.expm(1j * spin) / np.sqrt(3) for spin in spins]
    np.testing.assert_allclose(collective_channel(3).data, expected, atol=1e-14)
    turns = [scipy.linalg.expm(sign * 0.2j * spins[1]) / np.sqrt(2) for sign in (1, -1)]
    assert_same_channel(collective_rotation(3, 0.4, "y"), Kraus(turns))
    assert decompose(collective_rotation(4)).structure == theory.spin_structure(4)

    weights = np.array([bin(state).count("1") for state in range(8)])
    kept = np.exp(-((0.7 * (weights[:, None] - weights)) ** 2) / 2)
    assert_same_channel(collective_dephasing(3, 0.7), SuperOp(np.diag(kept.ravel())))


def test_the_perturbation_is_bounded_and_removes_the_dfs():
    exact = collective_channel(4).data
    x, y, z = perturbed_collective_channel(4, 0.3, seed=0).data
    assert 0.29 < np.sqrt(3) * np.linalg.norm(x - exact[0], 2) < 0.3
    assert np.array_equal([y, z], exact[1:])
    assert not find_dfs([x, y, z])


@pytest.mark.parametrize("seed", range(6))
def test_channel_is_the_exponential_of_the_liouvillian(seed):
    rng = np.random.default_rng(seed)
    *jumps, drive = theory.planted(rng, [(2, 2), (3, 1), (2, 1)][: seed % 3 + 1], count=3)
    hamiltonian, rates = drive + drive.conj().T, rng.uniform(size=2)
    scaled = [np.sqrt(rate) * jump for rate, jump in zip(rates, jumps, strict=True)]
    channel = Lindbladian(jumps, hamiltonian, rates=rates).channel(0.4)
    assert_same_channel(channel, theory.propagator(scaled, hamiltonian, 0.4))


def test_limits_of_a_master_equation():
    assert_same_channel(collective_decay(2).channel(0), Kraus(np.eye(4)))
    turn = Lindbladian([], SparsePauliOp("X")).channel(0.3)
    assert_same_channel(turn, Kraus(scipy.linalg.expm(-0.3j * SparsePauliOp("X").to_matrix())))
    excited = DensityMatrix.from_label("1")
    assert excited.evolve(collective_decay(1, 2.0).channel(0.5)).data[1, 1] == pytest.approx(
        1 / np.e
    )
    assert excited.evolve(collective_thermal(1, 0.5).channel(50)).data[1, 1] == pytest.approx(0.25)


def test_correlated_noise_follows_its_matrix():
    correlation = np.array([[1, 0.3j], [-0.3j, 0.5]])
    lower = np.array([[0, 1], [0, 0]])
    local = [np.kron(np.eye(2), lower), np.kron(lower, np.eye(2))]
    jumps = list(np.tensordot(np.linalg.cholesky(correlation).T, local, 1))
    channel = correlated_noise(2, correlation, operator="-", rate=2).channel(0.3)
    assert_same_channel(channel, theory.propagator(jumps, None, 0.6))


def test_correlation_from_independent_to_collective():
    assert theory.shapes_of(find_dfs(correlated_noise(4, 1))[:1]) == [(1, 6)]
    for correlation in (0, 0.5, 1 - 1e-9):
        assert not find_dfs(correlated_noise(4, correlation))
    pairs = np.kron(np.eye(2), np.ones((2, 2)))
    assert theory.shapes_of(find_dfs(correlated_noise(4, pairs))[:1]) == [(1, 4)]


@pytest.mark.parametrize(
    ("action", "cause"),
    [
        (lambda: collective_channel(0), "num_qubits"),
        (lambda: collective_rotation(2, axes="w"), "axes"),
        (lambda: correlated_noise(3, -0.9), "semidefinite"),
        (lambda: correlated_noise(3, np.eye(2)), "3 × 3"),
        (lambda: Lindbladian([]), "empty"),
        (lambda: Lindbladian(np.eye(2), [[0, 1], [0, 0]]), "Hermitian"),
        (lambda: Lindbladian(np.eye(2), np.eye(4)), "size"),
        (lambda: Lindbladian(np.eye(2), rates=[1, 2]), "2 rates"),
        (lambda: Lindbladian(np.eye(2), rates=-1), "rate"),
        (lambda: collective_decay(2).channel(-1), "time"),
    ],
)
def test_bad_input(action, cause):
    with pytest.raises(DFSError, match=cause):
        action()
