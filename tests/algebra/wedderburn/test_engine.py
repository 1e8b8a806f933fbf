"""The dense and sparse engines, against planted answers, theory and brute force."""

from collections import Counter

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from qiskit.quantum_info import PauliList, SparsePauliOp

from qiskit_dfs import DFSError, decompose
from qiskit_dfs.algebra.generators import Generators
from qiskit_dfs.algebra.result import Decomposition
from qiskit_dfs.algebra.tolerance import Tolerance
from qiskit_dfs.algebra.wedderburn.check import measure_defects, probe_defects
from qiskit_dfs.algebra.wedderburn.dense import dense_eigenspaces
from qiskit_dfs.algebra.wedderburn.engine import block_diagonalize
from qiskit_dfs.algebra.wedderburn.sparse import sparse_eigenspaces
from tests import families, theory


def with_engine(engine, matrices, seed):
    rng = np.random.default_rng(seed)
    frame, residual = block_diagonalize(Generators.normalized(matrices), Tolerance(), rng, engine)
    return Decomposition(frame.result_blocks(), residual)


@pytest.mark.parametrize("family", families.FAMILIES, ids=lambda family: family.__name__)
def test_families_come_out_right(family):
    for seed in range(25):
        matrices, expected = family(np.random.default_rng(seed))
        found = decompose(matrices, seed=seed)
        assert found.structure == expected, seed
        assert found.residual <= 1e-10
        assert theory.true_residual(found, matrices) <= 1e-10


@pytest.mark.parametrize("seed", range(15))
def test_structure_agrees_with_a_brute_force_commutant(seed):
    rng = np.random.default_rng(seed)
    masks = rng.random((2, 4, 4)) < 0.3
    matrices = [np.kron(mask * rng.integers(1, 3, (4, 4)), np.eye(2)) for mask in masks]
    matrices = [scipy.linalg.block_diag(matrix, matrix[:3, :3]) for matrix in matrices]
    found = decompose(matrices, seed=seed)
    assert found.structure == theory.brute_structure(matrices)

    basis = found.commutant_basis().reshape(-1, 121)
    reference = theory.commutant(matrices).reshape(-1, 121)
    np.testing.assert_allclose(basis.conj() @ basis.T, np.eye(len(reference)), atol=1e-10)
    np.testing.assert_allclose(basis.T @ basis.conj(), reference.T @ reference.conj(), atol=1e-10)


def test_the_commutant_has_the_factors_exchanged():
    basis = decompose(theory.spins(4)).commutant_basis()
    assert decompose(basis).structure == {(2, 1): 1, (3, 3): 1, (1, 5): 1}


@pytest.mark.parametrize("seed", range(10))
def test_rounding_is_not_structure_even_beside_small_differences(seed):
    rng = np.random.default_rng(seed)
    shapes = theory.random_shapes(rng)
    matrices = theory.planted(rng, shapes, nearness=1e-6)
    dim = len(matrices[0])
    noisy = [a + 1e-12 * np.linalg.norm(a) / dim * theory.ginibre(rng, dim, dim) for a in matrices]
    assert decompose(noisy, seed=seed).structure == Counter(shapes)


def test_tol_moves_the_line():
    matrices = theory.planted(np.random.default_rng(0), [(3, 1), (3, 1)], nearness=1e-6)
    assert decompose(matrices).structure == {(3, 1): 2}
    assert decompose(matrices, tol=1e-4).structure == {(3, 2): 1}
    closer = theory.planted(np.random.default_rng(0), [(3, 1), (3, 1)], nearness=1e-11)
    assert decompose(closer).structure == {(3, 2): 1}
    assert decompose(closer, tol=1e-13).structure == {(3, 1): 2}


@pytest.mark.parametrize("error", [1e-2, 1e-3, 1e-4])
@pytest.mark.parametrize("seed", range(3))
def test_measured_generators_give_the_structure_and_the_true_residual(error, seed):
    rng = np.random.default_rng(seed)
    exact = [spin.to_matrix() / 2 for spin in theory.spins(4)]
    noisy = [a + error / 4 * theory.ginibre(rng, 16, 16) for a in theory.rotated(rng, exact)]
    found = decompose(noisy, tol=3 * error, seed=seed)
    assert found.structure == theory.spin_structure(4)
    assert found.residual == pytest.approx(theory.true_residual(found, noisy), rel=1e-6)


def test_a_seed_repeats_and_no_seed_changes_the_blocks():
    matrices = theory.planted(np.random.default_rng(1), [(2, 2), (2, 2), (1, 3), (1, 3), (3, 1)])
    first = decompose(matrices, seed=5)
    assert np.array_equal(first.unitary, decompose(matrices, seed=5).unitary)
    for seed in range(5):
        np.testing.assert_allclose(decompose(matrices, seed=seed).unitary, first.unitary, atol=1e-8)


SPARSE_CASES = {
    "collective": theory.spins(6),
    "two axes": theory.spins(5)[:2],
    "dephasing": theory.spins(5)[2:],
    "XXZ": theory.exchange(6, 0.5),
    "XX": theory.exchange(5, 0.0),
    "Heisenberg": theory.exchange(6, 1.0),
    "two species": [theory.total_spin(5, axis, [1, 1, 1, 0.7, 0.7]) for axis in "XYZ"],
    "nearly equal": [theory.total_spin(4, axis, [1, 1, 1, 1 + 1e-6]) for axis in "XYZ"],
    "unequal": [theory.total_spin(5, axis, [1, 0.9, 0.7, 0.5, 0.2]) for axis in "XYZ"],
    "idle qubits": [SparsePauliOp("II").tensor(spin) for spin in theory.spins(3)],
    "six Paulis": PauliList(families.SIX_PAULIS),
    "complex": [theory.total_spin(4, "X") + theory.total_spin(4, "Y"), theory.total_spin(4, "Z")],
}


@pytest.mark.parametrize("name", SPARSE_CASES)
@pytest.mark.parametrize("seed", range(3))
def test_the_sparse_engine_agrees_with_the_dense_one(name, seed):
    matrices = [operator.to_matrix() for operator in SPARSE_CASES[name]]
    sparse = with_engine(sparse_eigenspaces, list(map(scipy.sparse.csr_array, matrices)), seed)
    dense = with_engine(dense_eigenspaces, matrices, seed)
    assert sparse.structure == dense.structure
    assert theory.true_residual(sparse, matrices) <= 1e-10
    for one, other in zip(sparse.blocks, dense.blocks, strict=True):
        overlap = np.linalg.norm(one.isometry.conj().T @ other.isometry) ** 2
        assert overlap == pytest.approx(one.gauge_dim * one.logical_dim)


@pytest.mark.parametrize("seed", range(20))
def test_the_sparse_engine_on_shuffled_sums(seed):
    rng = np.random.default_rng(seed)
    shapes = theory.random_shapes(rng)
    order = rng.permutation(sum(n * m for n, m in shapes))
    matrices = []
    for diagonal in (seed % 2, False, False):
        parts = [(theory.ginibre(rng, n, n), m) for n, m in shapes]
        parts = [(np.diag(a.diagonal().real.round()) if diagonal else a, m) for a, m in parts]
        total = scipy.linalg.block_diag(*(np.kron(a, np.eye(m)) for a, m in parts))
        matrices.append(total[order][:, order])
    found = with_engine(sparse_eigenspaces, matrices, seed)
    assert found.structure == Counter(shapes)
    assert theory.true_residual(found, matrices) <= 1e-10


def test_wider_sparse_noise_matches_theory():
    assert decompose(theory.spins(10)).structure == theory.spin_structure(10)
    # Opposite magnetisations are equivalent, and the flip splits the middle sector in two.
    expected = {(1, 2): 1, (8, 2): 1, (28, 2): 1, (56, 2): 1, (35, 1): 2}
    assert decompose(theory.exchange(8, 0.5)).structure == expected


def test_a_degeneracy_that_only_single_gauge_states_lift():
    # Evenly spaced couplings leave two states that no linear element, or its square, tells apart.
    x, y = (theory.total_spin(10, axis, 1 + 0.1 * np.arange(10)) for axis in "XY")
    for seed in range(2):
        assert decompose(x + 1j * y, seed=seed).structure == {(1024, 1): 1}


def test_a_dense_size_that_is_checked_by_probes():
    matrices = theory.planted(np.random.default_rng(0), [(10, 20), (30, 3), (30, 1)], nearness=1e-6)
    found = decompose(matrices, seed=0)
    assert found.structure == {(10, 20): 1, (30, 3): 1, (30, 1): 1}
    assert theory.true_residual(found, matrices) <= 1e-10


@pytest.mark.parametrize("seed", range(5))
def test_probes_estimate_the_exact_defect(seed):
    rng = np.random.default_rng(seed)
    matrices = theory.planted(rng, [(2, 3), (3, 2), (2, 1)])
    frame, _ = block_diagonalize(Generators.normalized(matrices), Tolerance(), rng)
    one_entry = np.zeros((14, 14))
    one_entry[3, 5] = 1
    flaws = (one_entry, theory.ginibre(rng, 14, 14))
    flawed = Generators.normalized([a + 1e-5 * b for a, b in zip(matrices, flaws, strict=True)])
    exact = measure_defects(frame, flawed, rng)
    np.testing.assert_allclose(probe_defects(frame, flawed, rng), exact, rtol=0.3)


def test_what_cannot_be_certified_raises(monkeypatch):
    monkeypatch.setattr(
        "qiskit_dfs.algebra.wedderburn.engine.link_blocks", lambda *arguments: False
    )
    with pytest.raises(DFSError, match="could be certified"):
        decompose(theory.spins(3))


@pytest.mark.parametrize("seed", range(10))
def test_close_eigenvalues_take_no_second_round(seed, monkeypatch):
    monkeypatch.setattr("qiskit_dfs.algebra.wedderburn.engine.split_further", None)
    matrices = theory.planted(np.random.default_rng(seed), [(20, 2), (30, 1), (10, 3)])
    assert decompose(matrices, seed=seed).structure == {(20, 2): 1, (30, 1): 1, (10, 3): 1}
