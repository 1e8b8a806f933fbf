"""Files of version 1, and the jobs that were sent for them, stay fit for analysis.

`v1_jobs.json` has the counts of each job by the names of its registers, and the figures that the
release which wrote the files gave. Never write these files again.
"""

import json
from pathlib import Path

import numpy as np
import pytest
from qiskit.primitives import BitArray, DataBin, PrimitiveResult, SamplerPubResult

from qiskit_dfs import DeviceCodeResult, NoiseExperiment

SAVED = Path(__file__).parent / "saved"
JOBS = json.loads((SAVED / "v1_jobs.json").read_text())


def result_of(job):
    pubs = []
    for name, counts in job["counts"].items():
        bits = BitArray.from_counts(counts, num_bits=len(next(iter(counts))))
        pubs.append(SamplerPubResult(DataBin(**{name: bits})))
    return PrimitiveResult(pubs)


def figures(run):
    return [run.fidelity, run.acceptance, run.bare_fidelity]


@pytest.mark.parametrize("case", ["copy", "channel", "learned", "ions"])
def test_a_device_code(case):
    job = JOBS[f"device_code_{case}"]
    found = DeviceCodeResult.load(SAVED / f"v1_device_code_{case}.npz")
    last_run = np.ravel(found.analyze(result_of(job)))[-1]
    assert figures(last_run) == pytest.approx(job["run"], abs=1e-12)
    # The circuits are built again, and a later release may choose other gates for them.
    assert figures(found.forecast()) == pytest.approx(job["forecast"], abs=5e-3)


def test_a_noise_experiment():
    job = JOBS["noise_experiment"]
    experiment = NoiseExperiment.load(SAVED / "v1_noise_experiment.npz")
    assert [circuit.cregs[0].name for circuit in experiment.circuits()] == list(job["counts"])
    noise = experiment.analyze(result_of(job))
    assert abs(noise.rates["decay"][0] - 1 / job["t1"]) < 4 * noise.standard_errors["decay"][0]
