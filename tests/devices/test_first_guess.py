"""The fit of learned noise where ZZ hides a pair's signal at one of the waits."""

import numpy as np
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_dfs import DeviceSampler, correlated_noise, learn_noise


def test_zz_of_half_a_turn_in_the_wait_does_not_derail_the_fit():
    backend = FakeManilaV2()  # whose ZZ is about 50 kHz
    sampler = DeviceSampler(backend, correlated_noise(4, 0.9, rate=1e4), seed=0)
    noise = learn_noise(sampler, backend, range(4), 10e-6, seed=0)
    pairs = np.triu_indices(4, 1)
    errors = noise.rates["dephasing"][pairs] - 2 * 0.9 * 1e4
    assert (abs(errors) < 4 * noise.standard_errors["dephasing"][pairs]).all()
