"""Textbook models with known codes. Warnings are errors here, so none of them may warn."""

import numpy as np
import pytest

from qiskit_dfs import Lindbladian, find_dfs
from tests import gallery, theory

LARGEST_CHANNEL = 16
CHANNELS = [
    name
    for name, model in gallery.MODELS.items()
    if len(model.build(model.small)[0][0]) <= LARGEST_CHANNEL
]
OSCILLATOR_CHANNELS = [
    "cat",
    "three_photon_cat",
    "driven_cat",
    "kerr_cat",
    "damped_oscillator",
    "squeezed_bath_beside_a_qubit",
]


def assert_protected(code, jumps, hamiltonian):
    """Each jump operator, and the evolution between jumps, acts on the code as M ⊗ I."""
    drift = -sum(jump.conj().T @ jump for jump in jumps) / 2
    drift = drift if hamiltonian is None else drift - 1j * hamiltonian
    n, m, w = code.gauge_dim, code.logical_dim, code.isometry
    for matrix in (*jumps, drift):
        gauge = np.einsum("glhl->gh", (w.conj().T @ matrix @ w).reshape(n, m, n, m)) / m
        miss = matrix @ w - w @ np.kron(gauge, np.eye(m))
        assert np.abs(miss).max() < 1e-10 * np.abs(matrix).max()


@pytest.mark.parametrize("name", gallery.MODELS)
def test_in_natural_and_lab_units(name):
    model = gallery.MODELS[name]
    jumps, hamiltonian, _ = model.build(model.small)
    for seed, unit in enumerate([1.0, gallery.MEGAHERTZ] * 2):
        noise, expected = model.noise(model.small, unit)
        codes = find_dfs(noise, seed=seed)
        assert theory.shapes_of(codes) == expected
        for code in codes:
            assert_protected(code, jumps, hamiltonian)


@pytest.mark.parametrize("name", gallery.MODELS)
def test_in_a_random_basis_and_allowing_for_rotation(name):
    model = gallery.MODELS[name]
    jumps, hamiltonian, expected = model.build(model.small)
    hamiltonian = 0 * jumps[0] if hamiltonian is None else hamiltonian
    *jumps, hamiltonian = theory.rotated(np.random.default_rng(0), [*jumps, hamiltonian])
    codes = find_dfs(Lindbladian(jumps, hamiltonian), rotating=True, seed=0)
    assert theory.shapes_of(c for c in codes if c.logical_hamiltonian is None) == expected


@pytest.mark.parametrize("name", CHANNELS + OSCILLATOR_CHANNELS)
def test_as_a_channel(name):
    noise, expected = gallery.MODELS[name].noise(gallery.MODELS[name].small, gallery.MEGAHERTZ)
    channel = noise.channel(0.6 / gallery.MEGAHERTZ)
    codes = find_dfs(channel, seed=0)
    assert theory.shapes_of(codes) == expected
    for code in codes:
        assert theory.plain_fidelity(code, channel.data) == pytest.approx(1, abs=1e-12)


@pytest.mark.parametrize("name", CHANNELS)
def test_as_an_independently_computed_superoperator(name):
    jumps, hamiltonian, expected = gallery.MODELS[name].build(gallery.MODELS[name].small)
    superoperator = theory.propagator(jumps, hamiltonian, 0.7)
    assert theory.shapes_of(find_dfs(superoperator, seed=0)) == expected


@pytest.mark.parametrize("seed", range(10))
def test_the_cat_code_is_spanned_by_coherent_states(seed):
    (code,) = find_dfs(Lindbladian([gallery.photon_loss(40, 2, 4)]), seed=seed)
    for alpha in (2, -2):
        coherent = np.exp(-2) * np.cumprod([1, *(alpha / np.sqrt(np.arange(1, 40)))])
        assert np.linalg.norm(code.isometry.conj().T @ coherent) == pytest.approx(1, abs=1e-12)


@pytest.mark.parametrize(("levels", "drive"), [(4, 0.02), (8, 0.2), (12, 0.2), (12, 1)])
def test_a_memory_beside_a_mode_whose_populations_fall_below_rounding(levels, drive):
    mode, memory = gallery.destroy(levels), gallery.photon_loss(5, 2, 0)
    kerr = 0.3 * mode.T @ mode.T @ mode @ mode + gallery.plus_adjoint(drive * mode)
    terms = [np.kron(memory, np.eye(levels)), np.kron(np.eye(5), mode), np.kron(np.eye(5), kerr)]
    *jumps, hamiltonian = theory.rotated(np.random.default_rng(0), terms)
    (code,) = find_dfs(Lindbladian(jumps, hamiltonian), seed=0)
    assert code.logical_dim == 2
    assert_protected(code, jumps, hamiltonian)
