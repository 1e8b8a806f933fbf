"""The fast and the slow part of noise in a wait, against planted rates and plain matrices."""

import numpy as np
import pytest
from qiskit.quantum_info import Kraus, SuperOp

from qiskit_dfs import DFSWarning, Lindbladian, correlated_noise, learn_noise
from qiskit_dfs.devices.learning.fit import Estimate
from qiskit_dfs.devices.learning.model import RateModel
from qiskit_dfs.devices.learning.slow_noise import fast_and_slow
from qiskit_dfs.noise.channel_layers import expand_layers
from qiskit_dfs.noise.wait_noise import wait_noise_of
from tests.planted import WAIT, Planted, PlantedSampler, line


def superoperator(channel):
    return SuperOp(Kraus(list(expand_layers(channel.layers, channel.sites)))).data


def test_only_noise_with_rates_acts_during_a_wait():
    field = correlated_noise(2, 1, rate=2e4)
    assert wait_noise_of(None) is None
    assert wait_noise_of(field.channel(WAIT)) is None
    assert wait_noise_of(Lindbladian([np.diag([1, 0, 0, -1])])).sites == (2, 2)
    twice = wait_noise_of([field, field])
    assert not twice.slow.any()
    assert twice.learned_on is None
    assert np.allclose(superoperator(twice.channel(WAIT)), SuperOp(field.channel(2 * WAIT)).data)


def test_the_slow_part_is_the_covariance_of_the_planted_detunings():
    covariance = np.array([[1, 0.9], [0.9, 1]]) * 3e3**2
    planted = Planted(Planted.typical(2, 0.0).rates, static=(2 * np.pi) ** 2 * covariance)
    with pytest.warns(DFSWarning, match="not exponential"):
        learned = learn_noise(PlantedSampler(planted), line(2), [0, 1], WAIT, 2_000_000, seed=0)
    noise = wait_noise_of(learned)
    assert noise.learned_on == (0, 1)
    assert noise.slow == pytest.approx(covariance, rel=0.1)
    for seconds in (WAIT, 3 * WAIT):
        channel = superoperator(noise.channel(seconds))
        assert np.allclose(channel, planted.exact(seconds).data, atol=0.02)


@pytest.mark.parametrize("seed", range(4))
def test_an_unphysical_split_is_mended_without_changing_the_measured_wait(seed):
    rng = np.random.default_rng(seed)
    model = RateModel(3, pairs=(), duration=WAIT, is_slow=True)
    factor = rng.normal(0, 0.2, size=(3, 1 + seed))
    vector = np.zeros(model.num_parameters)
    vector[model.positions["dephasing"]] = (factor @ factor.T)[model.upper_triangle]
    vector[model.positions["slow"]] = rng.normal(0, 0.1, size=6)
    vector[model.positions["decay"]] = 0.01
    fit = fast_and_slow(Estimate(model, vector, 1e-4 * np.eye(len(vector))))
    assert np.linalg.eigvalsh(fit.slow)[0] > -1e-12 * fit.slow.max()
    bits = np.arange(8)[:, None] >> np.arange(3) & 1
    turns = 2 * np.pi * WAIT * (bits[:, None] - bits).reshape(-1, 3)
    shrinking = np.exp(-(turns @ fit.slow * turns).sum(axis=1) / 2)
    expected = SuperOp(model.lindbladian(vector).channel(WAIT)).data
    assert np.allclose(SuperOp(fit.fast.channel(WAIT)).data * shrinking, expected)


def test_the_split_is_mended_in_the_entry_that_the_counts_leave_uncertain():
    model = RateModel(2, pairs=(), duration=WAIT, is_slow=True)
    vector = np.zeros(model.num_parameters)
    vector[model.positions["dephasing"]] = [0.6, 0.4, 0.6]
    vector[model.positions["slow"]] = [0.2, -0.15, 0.2]
    errors = np.full(len(vector), 0.005)
    errors[model.positions["slow"][1]] = 0.2
    slow = fast_and_slow(Estimate(model, vector, np.diag(errors**2))).slow
    assert 2 * np.pi**2 * WAIT**2 * slow == pytest.approx(0.2 * np.eye(2), abs=1e-3)
