"""The three steps of `learn_noise`: its circuits, its file, and the later analysis."""

import json
from functools import cache

import numpy as np
import pytest
from qiskit_aer.primitives import SamplerV2
from qiskit_ibm_runtime import RuntimeDecoder, RuntimeEncoder
from qiskit_ibm_runtime.api.exceptions import RequestsApiError
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_dfs import DFSError, DFSWarning, LearnedNoise, NoiseExperiment, learn_noise
from tests.devices.test_sending import Job, Service
from tests.planted import WAIT, Planted, PlantedSampler, line

manila = cache(FakeManilaV2)
PLANTED = Planted.typical(1, 0.0)


@cache
def experiment():
    return NoiseExperiment(manila(), [3], WAIT, seed=0)


def aer(seed):
    return SamplerV2.from_backend(manila(), seed=seed)


@cache
def result(shots, seed=1):
    return aer(seed).run(experiment().circuits(), shots=shots).result()


def test_the_three_steps_are_the_short_form(tmp_path):
    experiment().save(tmp_path / "experiment.npz")
    loaded = NoiseExperiment.load(tmp_path / "experiment.npz")
    assert loaded.circuits() == experiment().circuits()
    text = json.dumps(list(result(300)), cls=RuntimeEncoder)
    noise = loaded.analyze(json.loads(text, cls=RuntimeDecoder))
    t1 = manila().qubit_properties(3).t1
    assert abs(noise.rates["decay"][0] - 1 / t1) < 4 * noise.standard_errors["decay"][0]

    at_once = learn_noise(aer(1), manila(), [3], WAIT, 300 * len(loaded.settings), seed=0)
    noise.save(tmp_path / "later.npz")
    at_once.save(tmp_path / "at_once.npz")
    later, sooner = (np.load(tmp_path / name)["counts"] for name in ("later.npz", "at_once.npz"))
    np.testing.assert_array_equal(later, sooner)  # the halves too


def test_few_shots_are_doubted_until_more_join_them():
    with pytest.raises(DFSWarning, match="only 64 shots"):
        experiment().analyze(result(64, seed=2))
    with pytest.raises(DFSError, match="at least 100"):
        experiment().circuits(shots=64)
    noise = experiment().analyze([result(64, seed=2), result(300)])
    assert {sum(counts.values()) for counts in noise.counts} == {364}


def test_a_result_of_other_circuits_is_refused():
    for other in [([3], WAIT, 1), ([2], WAIT, 0), ([3], 1.1 * WAIT, 0)]:
        with pytest.raises(DFSError, match="other circuits"):
            NoiseExperiment(manila(), *other).analyze(result(300))
    with pytest.raises(DFSError, match="another order"):
        experiment().analyze(list(result(300))[::-1])


def test_a_lost_connection_leaves_all_that_the_analysis_needs():
    class Offline(PlantedSampler):
        def run(self, pubs, *, shots=None):
            result = super().run(pubs, shots=shots).result()
            return Job("abc", result, RequestsApiError("Max retries exceeded"), "QUEUED")

    with pytest.raises(DFSError, match="Job abc may still run") as caught:
        learn_noise(Offline(PLANTED), line(1), [0], WAIT, 20_000, seed=0)
    noise = caught.value.experiment.analyze(caught.value.jobs)
    assert abs(noise.rates["decay"] - PLANTED.rates["decay"]) < 4 * noise.standard_errors["decay"]


class SlowManila(FakeManilaV2):
    def configuration(self):
        configuration = super().configuration()
        configuration.default_rep_delay = 4e-3  # as on FakeMiami
        return configuration


@pytest.mark.parametrize("knows_it", ["backend", "sampler"])
def test_a_slow_device_gets_jobs_of_under_three_hours(knows_it):
    backend = SlowManila()
    sampler = Service(troubles={0: "refusal"})
    if knows_it == "sampler":
        sampler.backend = lambda: backend
    device = backend if knows_it == "backend" else backend.target
    with pytest.raises(DFSError, match="gave no job"):
        learn_noise(sampler, device, [0], WAIT, shots=5_000_000, seed=0)
    executions = sampler.asked[0] * len(sampler.circuits)
    assert 1.5 < executions * 4e-3 / 3600 < 3


@pytest.mark.parametrize(
    "change", [{"device": "{}"}, {"device": "[1"}, {"split_state": "5"}, {"waits": [1.0]}]
)
def test_a_damaged_file_is_refused(change, tmp_path):
    path = tmp_path / "experiment.npz"
    experiment().save(path)
    with pytest.raises(DFSError, match="not a saved noise"):
        LearnedNoise.load(path)
    np.savez(path, **{**np.load(path), **change})
    with pytest.raises(DFSError, match="damaged"):
        NoiseExperiment.load(path)
