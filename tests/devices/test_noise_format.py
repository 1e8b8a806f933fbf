"""Further noise gives the same channel after a round trip through a file."""

import numpy as np
import pytest
from qiskit.quantum_info import Kraus, SparsePauliOp

from qiskit_dfs import DFSError, Lindbladian, LocalNoise, correlated_noise
from qiskit_dfs.devices.noise_format import noise_fields, noise_from_fields
from qiskit_dfs.noise.added_noise import read_code_noise
from qiskit_dfs.noise.wait_noise import WaitNoise
from tests import theory
from tests.noise.test_wait_noise import superoperator

FIELD = correlated_noise(2, 0.9, rate=2e4)
RANDOM = Kraus(theory.random_kraus(np.random.default_rng(0), 4, 2))
NOISES = {
    "channel": read_code_noise(LocalNoise(3, [(RANDOM, [2, 0]), (RANDOM, [0, 1])])),
    "jumps": read_code_noise(FIELD),
    "Hamiltonian": read_code_noise(Lindbladian([], SparsePauliOp("XZ", 1e4))),
    "learned": WaitNoise(FIELD, slow=1e7 * np.array([[2, 1], [1, 1]]), learned_on=(4, 3)),
}


@pytest.mark.parametrize("name", NOISES)
def test_the_noise_is_the_same_at_any_duration(name, tmp_path):
    noise = NOISES[name]
    np.savez(tmp_path / "noise.npz", **noise_fields(noise))
    loaded = noise_from_fields(dict(np.load(tmp_path / "noise.npz")))
    assert loaded.replaces_device_wait == noise.replaces_device_wait
    assert np.allclose(superoperator(loaded.channel(3e-5)), superoperator(noise.channel(3e-5)))


@pytest.mark.parametrize(
    ("name", "entry"),
    [("channel", "noise_kraus_1"), ("learned", "noise_slow"), ("jumps", "noise_rates")],
)
def test_damage_is_noticed(name, entry):
    fields = noise_fields(NOISES[name])
    with pytest.raises((DFSError, ValueError), match=r"noise|rates"):
        noise_from_fields(fields | {entry: fields[entry][1:]})
