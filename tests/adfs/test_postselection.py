"""Post-selection as an objective, in the fidelity, the search, Aer and the plots."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from qiskit.quantum_info import Kraus, Pauli
from qiskit_aer.noise import PauliError, amplitude_damping_error, depolarizing_error

from qiskit_dfs import (
    Code,
    DFSError,
    LocalNoise,
    collective_channel,
    correlated_noise,
    find_adfs,
    find_dfs,
    plot_fidelity,
    plot_search,
    simulate,
)
from qiskit_dfs.adfs.local_search import retract
from qiskit_dfs.adfs.postselection import PostselectedInfidelity, Postselection
from qiskit_dfs.codes.fidelity import KrausInfidelity, LayeredInfidelity
from qiskit_dfs.noise.adapters.dispatch import read_channel
from qiskit_dfs.noise.channel_layers import expand_layers
from tests import theory

DUAL_RAIL = Code(np.eye(4)[:, [1, 2]])


def on_each(error, count):
    return LocalNoise(count, [(error, [qubit]) for qubit in range(count)])


def both_routes(noise):
    channel = read_channel(noise)
    kraus = expand_layers(channel.layers, channel.sites)
    return KrausInfidelity(kraus), LayeredInfidelity(channel)


def random_noise(rng):
    places = [[2, 0], [1], [0, 2, 1]]
    return LocalNoise(3, [(Kraus(theory.random_kraus(rng, 2 ** len(q), 2)), q) for q in places])


@pytest.mark.parametrize("shape", [(1, 2), (2, 3)])
@pytest.mark.parametrize("most_leakage", [0.999, 0.1])
def test_the_gradient_with_and_without_the_penalty(shape, most_leakage):
    rng = np.random.default_rng(0)
    point, direction = theory.ginibre(rng, 2, 8, shape[0] * shape[1])
    isometry, pull_back = retract(point)
    for route in both_routes(random_noise(rng)):
        objective = PostselectedInfidelity(route, Postselection(most_leakage))
        up, down = (
            objective(retract(point + h * direction)[0], shape[0])[0] for h in (1e-5, -1e-5)
        )
        predicted = np.vdot(pull_back(objective(isometry, shape[0])[1]), direction).real
        assert predicted == pytest.approx((up - down) / 2e-5, rel=1e-6)


@pytest.mark.parametrize("gauge_dim", [1, 2])
def test_the_fidelity_is_that_of_aer(gauge_dim):
    rng = np.random.default_rng(1)
    code, noise = Code(theory.haar(rng, 8, 2 * gauge_dim), gauge_dim), random_noise(rng)
    plain, kept = simulate(code, noise), simulate(code, noise, postselect=True)
    assert kept.fidelity == pytest.approx(plain.fidelity / (1 - plain.leakage))
    assert kept.postselected_fidelity == kept.fidelity
    assert kept.unencoded_fidelity == plain.unencoded_fidelity
    assert code.fidelity(noise, postselect=True) == pytest.approx(kept.fidelity, abs=1e-12)
    assert code.acceptance(noise) == pytest.approx(kept.acceptance, abs=1e-12)
    assert f"acceptance          {kept.acceptance:.9f}" in str(kept)


def test_an_error_of_second_order_keeps_its_digits():
    chance, code = 1e-8, find_dfs(["XXXX", "ZZZZ"])[0]
    flip = Kraus([np.sqrt(1 - chance) * np.eye(2), np.sqrt(chance) * Pauli("X").to_matrix()])
    for route in both_routes(on_each(flip, 4)):
        states = code.isometry[:, None]
        for losses in route.losses(states), route.losses_and_gradients(states)[0]:
            assert losses.error / chance**2 == pytest.approx(6, rel=1e-6)
            assert losses.leakage / chance == pytest.approx(4, rel=1e-6)


def test_a_pauli_code_needs_no_matrix():
    code, error = find_dfs(["XXXX", "ZZZZ"])[0], PauliError(["I", "X", "Z"], [0.8, 0.15, 0.05])
    for noise in on_each(error, 4), PauliError(["IIII", "IIXX", "IIIZ"], [0.7, 0.2, 0.1]):
        dense = Code(code.isometry)
        assert code.acceptance(noise) == pytest.approx(dense.acceptance(noise))
        expected = dense.fidelity(noise, postselect=True)
        assert code.fidelity(noise, postselect=True) == pytest.approx(expected)
    wide, flips = find_dfs(["I" * 28 + "X" * 12])[0], PauliError(["I", "Z"], [0.9, 0.1])
    noise = LocalNoise(40, [(flips, [0]), (flips, [1])])
    assert wide.acceptance(noise) == pytest.approx(0.82)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("decay", [0.2, 1e-4])
def test_dual_rail_is_found_under_equal_decay(seed, decay):
    result = find_adfs(on_each(amplitude_damping_error(decay), 2), postselect=True, seed=seed)
    assert result.fidelity == pytest.approx(1, abs=1e-12)
    assert np.linalg.norm(result.code.isometry[1:3]) ** 2 == pytest.approx(2, abs=1e-4)
    assert result.acceptance == pytest.approx(1 - decay, abs=1e-4)
    assert result.helps
    assert "acceptance" in str(result)
    assert "acceptance" in repr(result)


def test_a_code_that_detects_every_error_is_found_on_four_qubits():
    noise = on_each(depolarizing_error(0.02, 1), 4)
    result = find_adfs(noise, gauge_dim=1, postselect=True, seed=0)
    textbook = find_dfs(["XXXX", "ZZZZ", "ZZII"])[0]
    assert result.fidelity >= textbook.fidelity(noise, postselect=True) - 1e-9
    assert result.fidelity == pytest.approx(result.code.fidelity(noise, postselect=True))
    assert result.bare_fidelity == pytest.approx(1 - 0.02 * 3 / 4)  # whatever its neighbours do


@pytest.mark.parametrize("least", [0.85, 0.99, 1])
def test_enough_runs_are_kept(least):
    noise = on_each(amplitude_damping_error(0.2), 2)
    result = find_adfs(noise, postselect=True, min_acceptance=least, seed=0)
    assert result.code.acceptance(noise) == pytest.approx(result.acceptance)
    assert result.acceptance >= least - 1e-12
    assert result.bare_fidelity - 1e-12 <= result.fidelity < 0.999


def test_an_exact_code_is_unchanged():
    plain, kept = (find_adfs(collective_channel(3), postselect=p, seed=0) for p in (False, True))
    np.testing.assert_allclose(plain.code.isometry, kept.code.isometry, atol=1e-14)
    assert kept.acceptance == pytest.approx(1)
    assert "acceptance" not in str(plain)


def test_a_sampled_error_bar_counts_only_the_kept_runs():
    noise = PauliError(["II", "IZ", "IX"], [0.125, 0.125, 0.75])
    result = simulate(DUAL_RAIL, noise, shots=4000, postselect=True, seed=0)
    assert result.fidelity_error == pytest.approx(0.5 / np.sqrt(1000), rel=0.1)
    assert result.fidelity == pytest.approx(0.5, abs=5 * result.fidelity_error)


def test_plots_show_the_acceptance():
    plt.switch_backend("agg")
    decay = correlated_noise(2, 0, operator="-")
    fidelity, acceptance = plot_fidelity(DUAL_RAIL, decay, [0.5, 1], postselect=True).axes
    np.testing.assert_allclose(fidelity.lines[0].get_ydata(), 1)
    np.testing.assert_allclose(acceptance.lines[0].get_ydata(), np.exp([-0.5, -1]))
    result = find_adfs(decay.channel(0.5), postselect=True, seed=0)
    assert "acceptance 0.607" in plot_search(result).axes[0].get_title()
    plt.close("all")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"min_acceptance": 50}, "from 0 to 1"),
        ({"min_acceptance": -1}, "min_acceptance"),
        ({"min_acceptance": 0.99, "gauge_dim": 1}, "Lower min_acceptance"),
        ({"objective": print}, "not both"),
    ],
)
def test_bad_input(options, cause):
    with pytest.raises(DFSError, match=cause):
        find_adfs(on_each(depolarizing_error(0.2, 1), 2), postselect=True, seed=0, **options)


def test_nothing_kept_is_refused():
    for measure in Code.fidelity, simulate:
        with pytest.raises(DFSError, match="none is kept"):
            measure(DUAL_RAIL, PauliError(["IX"], [1]), postselect=True)
