"""A code's job in three steps: its circuits, its file, and the analysis in another process."""

import json
import subprocess
import sys
from functools import cache

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.primitives import DataBin, PrimitiveResult, SamplerPubResult, StatevectorSampler
from qiskit_aer.noise import NoiseModel, ReadoutError
from qiskit_aer.primitives import SamplerV2 as AerSampler
from qiskit_ibm_runtime import RuntimeEncoder, SamplerV2
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_dfs import DFSError, DFSWarning, find_device_code
from tests.devices.test_sending import Job

WAIT = 20e-6
STATES = ["+Z", "-Z", "+X", "-X", "+Y", "-Y"]
manila = cache(FakeManilaV2)

NEXT_DAY = """
import json
from qiskit_ibm_runtime import RuntimeDecoder
from qiskit_dfs import DeviceCodeResult
with open("result.json") as file:
    run = DeviceCodeResult.load("found.npz").analyze(json.load(file, cls=RuntimeDecoder))
print(json.dumps([str(run), run.counts]))
"""


@cache
def found(qubits=(0, 1), wait=WAIT):
    return find_device_code(manila(), wait, 2, qubits=qubits, readout=True, decoupling=True, seed=0)


def misreading():
    model = NoiseModel()
    model.add_all_qubit_readout_error(ReadoutError([[0.9, 0.1], [0.2, 0.8]]))
    return model


@cache
def job(copy_answer=False, seed=0):
    sampler = AerSampler(seed=seed, options={"backend_options": {"noise_model": misreading()}})
    return sampler.run(found().circuits(copy_answer=copy_answer), shots=500)


def test_runtimes_result_is_analysed_in_another_process(tmp_path):
    sampler = SamplerV2(manila(), options={"simulator": {"seed_simulator": 0}})
    sent = sampler.run(found().circuits(copy_answer=True), shots=200)
    found().save(tmp_path / "found.npz")
    result = PrimitiveResult(list(sent.result()))  # Runtime cannot encode its local metadata
    (tmp_path / "result.json").write_text(json.dumps(result, cls=RuntimeEncoder))
    printed = subprocess.check_output([sys.executable, "-c", NEXT_DAY], cwd=tmp_path, text=True)
    run = found().analyze(sent)
    assert json.loads(printed) == [str(run), run.counts]
    assert run.job_id == sent.job_id()
    assert run.bare_acceptance < 1  # so the copy was recognised


@pytest.mark.parametrize("copy_answer", [False, True])
def test_a_run_keeps_the_counts_that_give_its_figures(copy_answer):
    run = found().analyze(job(copy_answer).result(), job_id="abc")
    assert (run.job_id, run.shots, run.duration) == ("abc", 500, WAIT)
    counts = iter(pub.join_data().get_counts() for pub in job(copy_answer).result())
    fidelities = {}
    for name in ("code", "plain", "echo"):
        totals = np.zeros(2)
        for state in STATES:
            seen = next(counts)
            assert run.counts[name][state] == seen
            zero, one = ("00", "11") if copy_answer else ("00", "01")
            if name != "code" and not copy_answer:
                zero, one = "01"
            right, wrong = (zero, one) if state[0] == "+" else (one, zero)
            kept = np.array([seen.get(right, 0), seen.get(wrong, 0)])
            assert run.state_errors[name][state] == pytest.approx(kept[1] / kept.sum())
            totals += kept
        fidelities[name] = 1 - 1.5 * totals[1] / totals.sum()
    code, plain, echo = fidelities.values()
    assert (run.fidelity, run.plain_fidelity, run.echo_fidelity) == pytest.approx(
        (code, plain, echo)
    )
    assert run.bare_fidelity == pytest.approx(max(plain, echo))
    assert run.gain == pytest.approx((1 - max(plain, echo)) / (1 - code))


def test_the_error_bar_of_the_gain_is_its_scatter():
    run = found().analyze(job())
    rng = np.random.default_rng(0)
    code = rng.normal(run.fidelity, run.fidelity_error, 10_000)
    bare = rng.normal(run.bare_fidelity, run.bare_fidelity_error, 10_000)
    assert run.gain_error == pytest.approx(np.std((1 - bare) / (1 - code)), rel=0.05)


def test_a_sampler_may_drop_metadata_and_the_short_form_needs_no_names():
    bare_pubs = [SamplerPubResult(pub.data) for pub in job().result()]
    assert found().analyze(PrimitiveResult(bare_pubs)) == found().analyze(job())
    renamed = PrimitiveResult([SamplerPubResult(DataBin(c=pub.join_data())) for pub in bare_pubs])
    with pytest.raises(DFSError, match="register named 'c'"):
        found().analyze(renamed)

    class Renaming(StatevectorSampler):
        def run(self, pubs, *, shots=None):
            return Job("abc", renamed, None, "DONE")

    assert found().run(Renaming()) == found().analyze(job())


def test_the_shots_of_several_jobs_are_pooled():
    pooled = found().analyze([job(), job(seed=1).result()])
    assert (pooled.shots, pooled.job_ids) == (1000, (job().job_id(),))
    assert pooled.fidelity_error == pytest.approx(
        found().analyze(job()).fidelity_error / 2**0.5, rel=0.1
    )
    with pytest.raises(DFSWarning, match="very same shots"):
        found().analyze([job(), job()])
    with pytest.raises(DFSError, match="different circuits"):
        found().analyze([job(), job(copy_answer=True)])
    with pytest.raises(DFSError, match="job_id"):
        found().analyze([job(), job(seed=1)], job_id="abc")


def test_options_that_a_result_records_are_warned_of():
    options = {"dynamical_decoupling": {"enable": True}}
    with pytest.raises(DFSWarning, match="dynamical_decoupling"):
        found().analyze(PrimitiveResult(list(job().result()), {"options": options}))


def test_a_result_of_other_circuits_is_refused():
    pubs = list(job().result())
    copied = list(job(copy_answer=True).result())
    foreign = QuantumCircuit(1)
    foreign.measure_all()
    for result, message in [
        (pubs[:-1], "has 17 circuits"),
        (pubs[:12], "has 12 circuits"),
        (pubs + pubs[:1], "has 19 circuits"),
        ([pubs[1], pubs[0], *pubs[2:]], "another order"),
        ([pubs[0], pubs[0], *pubs[2:]], "twice"),
        (pubs[:6] + copied[6:], "another call"),
        (StatevectorSampler().run([foreign] * 18), "register named 'meas'"),
        ([SamplerPubResult(DataBin())], "one register"),
        ([], "must not be empty"),
        (job().job_id(), "Fetch the job first"),
        ({"00": 5}, "This dict"),
        (None, "This NoneType"),
    ]:
        with pytest.raises(DFSError, match=message):
            found().analyze(result)
    for other in found(qubits=(3, 4)), found(wait=1.5 * WAIT):
        with pytest.raises(DFSError, match="another search"):
            other.analyze(job())
