"""Dark states do not depend on rates. Warnings are errors here, so none of these may warn."""

from math import comb

import numpy as np
import pytest
import scipy.linalg

from qiskit_dfs import Lindbladian, find_dfs
from qiskit_dfs.algebra.tolerance import CLEAN
from tests import gallery, theory
from tests.gallery import LOWER, X, Z, nested_baths, on, plus_adjoint, total

RATIOS = [1, 1e-5, 1e-10]


def shapes(jumps, hamiltonian=None, rates=1.0):
    """The shapes of the codes, which must be the same in a random basis."""
    found = theory.shapes_of(find_dfs(Lindbladian(jumps, hamiltonian, rates=rates), seed=0))
    hamiltonian = 0 * jumps[0] if hamiltonian is None else hamiltonian
    *jumps, hamiltonian = theory.rotated(np.random.default_rng(1), [*jumps, hamiltonian])
    assert theory.shapes_of(find_dfs(Lindbladian(jumps, hamiltonian, rates=rates), seed=1)) == found
    return found


def dark_by_excitation(atoms):
    counts = [comb(atoms, k) - comb(atoms, k - 1) for k in range(1, atoms // 2 + 1)]
    return [(1, count) for count in sorted(counts, reverse=True) if count > 1]


@pytest.mark.parametrize("ratio", [*RATIOS, 1e10])
@pytest.mark.parametrize("atoms", [3, 4, 5, 6])
def test_the_code_of_nested_baths_is_their_common_kernel(atoms, ratio):
    jumps = nested_baths(atoms)
    kernel = scipy.linalg.null_space(np.vstack(jumps))
    assert shapes(jumps, rates=[1, ratio]) == [(1, kernel.shape[1])]
    for seed in range(3):
        (code,) = find_dfs(Lindbladian(jumps, rates=[1, ratio]), seed=seed)
        assert np.abs(np.vstack(jumps) @ code.isometry).max() < CLEAN


@pytest.mark.parametrize("ratio", RATIOS)
def test_nested_baths_as_a_channel(ratio):
    fast, slow = nested_baths(4)
    channel = Lindbladian([fast, slow], rates=[1, ratio]).channel(0.5)
    for form in channel, theory.propagator([fast, np.sqrt(ratio) * slow], None, 0.5):
        assert theory.shapes_of(find_dfs(form, seed=0)) == [(1, 3)]


@pytest.mark.parametrize("ratio", RATIOS)
@pytest.mark.parametrize("size", [1e-6, 1, 1e3])
def test_nested_baths_beside_other_terms(ratio, size):
    jumps, spin = nested_baths(5), total(Z, 5)
    assert shapes([*jumps, spin], rates=[1, ratio, size]) == dark_by_excitation(4)
    assert shapes(jumps, size * spin, [1, ratio]) == dark_by_excitation(4)
    beside_a_warm_qubit = [np.kron(jump, np.eye(2)) for jump in nested_baths(4)]
    beside_a_warm_qubit += [on(LOWER, 0, 5), on(LOWER.T, 0, 5)]
    assert shapes(beside_a_warm_qubit, on(X, 0, 5), [1, ratio, size, size / 3]) == [(2, 3)]


@pytest.mark.parametrize("ratio", RATIOS)
def test_jumps_shifted_by_a_local_oscillator_are_the_same_noise(ratio):
    jumps, rates, shift = nested_baths(4), [1, ratio], 0.7j
    shifted = [jump + shift * np.eye(16) for jump in jumps]
    hamiltonian = plus_adjoint(0.5j * shift * (jumps[0] + ratio * jumps[1]).T)
    assert shapes(shifted, hamiltonian, rates) == [(1, 3)]


@pytest.mark.parametrize(("atoms", "falloff"), [(4, 0.01), (6, 0.1), (7, 0.3)])
def test_couplings_that_fall_off_exponentially(atoms, falloff):
    jump, spin = total(LOWER, atoms, falloff ** np.arange(atoms)), total(Z, atoms)
    assert shapes([jump]) == [(1, comb(atoms, atoms // 2))]
    assert shapes([jump], 1e3 * spin) == shapes([jump, spin]) == dark_by_excitation(atoms)


@pytest.mark.parametrize("loss", [1e-6, 1, 1e4])
def test_graded_couplings_to_a_lossy_cavity(loss):
    mode = np.kron(gallery.destroy(3), np.eye(16))
    atoms = np.kron(np.eye(3), total(LOWER, 4, 0.1 ** np.arange(4)))
    assert shapes([mode], plus_adjoint(mode.T @ atoms), loss) == [(1, 6)]


@pytest.mark.parametrize("branching", RATIOS)
@pytest.mark.parametrize("cycling", RATIOS)
def test_a_dark_level_does_not_hide_a_cycling_transition(branching, cycling):
    """Level 3 scrambles a qubit on its way to level 4, which decays to level 0 or into a cycle."""
    rng = np.random.default_rng(0)
    steps = [(0, 4), (1, 4), (1, 2), (2, 1)]
    jumps = [np.kron(gallery.transition(5, *step), np.eye(2)) for step in steps]
    jumps += [np.kron(gallery.transition(5, 4, 3), theory.haar(rng, 2)) for _ in range(3)]
    assert shapes(jumps, rates=[1, branching, cycling, cycling, 1, 1, 1]) == [(1, 2), (2, 2)]


@pytest.mark.parametrize("ratio", RATIOS)
def test_a_slow_cat_beside_a_fast_warm_qubit(ratio):
    pairs = np.kron(gallery.photon_loss(24, 2, 0), np.eye(2))
    qubit = np.kron(np.eye(24), LOWER)
    drive = ratio * plus_adjoint(0.4j * pairs)
    assert shapes([pairs, qubit, qubit.T], drive, [ratio, 1, 0.3]) == [(2, 2)]


@pytest.mark.parametrize(
    "name", ["tripod", "optical_pumping", "singlet_pumping", "dissipative_kitaev_wire"]
)
def test_textbook_models_with_rates_over_ten_decades(name):
    jumps, hamiltonian, expected = gallery.MODELS[name].build(gallery.MODELS[name].small)
    assert shapes(jumps, hamiltonian, np.logspace(0, -10, len(jumps))) == expected
