import functools

import numpy as np
import pytest
from qiskit.quantum_info import random_hermitian, random_unitary

from qiskit_dfs import decompose, find_dfs
from qiskit_dfs.algebra.basis import local_basis
from tests import pulses, wide_noise


def spin_half_block():
    """Shape (8, 2, 2): qubits 0 and 1 are in a singlet at level 0, and a triplet at level 1."""
    block = np.zeros((8, 2, 2))
    block[[1, 2], 0, 0] = block[[5, 6], 1, 0] = np.array([1, -1]) / np.sqrt(2)
    block[[1, 2, 4], 0, 1] = np.array([1, 1, -2]) / np.sqrt(6)
    block[[6, 5, 3], 1, 1] = np.array([-1, -1, 2]) / np.sqrt(6)
    return block


def test_levels_have_definite_spin_in_any_local_frame():
    rng = np.random.default_rng(0)
    frames = functools.reduce(np.kron, [random_unitary(2, seed=rng).data for _ in range(3)])
    expected = frames @ spin_half_block().reshape(8, 4)
    mixed = expected @ np.kron(np.eye(2), random_unitary(2, seed=rng).data)
    overlap = expected.conj().T @ local_basis(mixed, 2)
    np.testing.assert_allclose(abs(overlap), np.eye(4), atol=1e-13)
    np.testing.assert_allclose(overlap[:2, :2], overlap[2:, 2:], atol=1e-13)


def test_a_real_code_stays_real():
    mixed = spin_half_block() @ np.array([[0.6, 0.8], [-0.8, 0.6]])
    assert abs(local_basis(mixed.reshape(8, 4).astype(complex), 2).imag).max() < 1e-15


def test_computational_states_stay_computational():
    states = np.eye(32)[:, np.bitwise_count(np.arange(32)) == 2]
    overlap = states.T @ local_basis(states, 1)
    np.testing.assert_allclose(overlap.max(axis=0), 1, atol=1e-13)
    np.testing.assert_allclose(overlap.max(axis=1), 1, atol=1e-13)


def test_a_code_that_is_not_on_qubits_is_left_alone():
    np.testing.assert_array_equal(local_basis(np.eye(6, 2), 1), np.eye(6, 2))


@pytest.mark.parametrize("width", [2, 3])
def test_a_block_in_local_frames_gets_the_product_states_of_those_frames(width):
    frames = wide_noise.random_frames(width)
    code = find_dfs(wide_noise.total(frames, np.diag([1, -1])), seed=0)[0]
    amplitudes = abs(pulses.tensor(list(frames)).conj().T @ code.isometry)
    np.testing.assert_allclose(amplitudes.max(axis=0), 1, atol=1e-13)


@pytest.mark.parametrize(("error", "tol"), [(1e-13, None), (1e-11, None), (1e-8, 1e-6)])
def test_errors_in_the_data_do_not_turn_a_qubit_without_noise(error, tol):
    noise = np.diag([1, 0, 0, -1] * 2) + error * random_hermitian(8, seed=0).data
    options = {"tol": tol, "seed": 0}
    for code in find_dfs([noise], **options)[0], decompose([noise], **options).blocks[0]:
        assert sorted(abs(code.isometry).argmax(axis=0)) == [1, 2, 5, 6]
        np.testing.assert_allclose(abs(code.isometry).max(axis=0), 1, atol=1e-12)
