"""What is checked before a job is sent, and what an error keeps afterwards."""

from functools import cache

import pytest
from qiskit.primitives import BaseSamplerV2, StatevectorSampler
from qiskit_ibm_runtime import SamplerV2
from qiskit_ibm_runtime.api.exceptions import RequestsApiError
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_dfs import DFSError, DFSWarning, find_device_code, learn_noise

WAIT = 20e-6
manila = cache(FakeManilaV2)


@cache
def found():
    return find_device_code(manila(), WAIT, num_qubits=2, qubits=[0, 1], seed=0)


class Job:
    """A job whose first `result` raises `trouble`, if there is any. It then has this `status`."""

    def __init__(self, name, result, trouble, status):
        self.name, self.value, self.trouble, self.state = name, result, trouble, status

    def job_id(self):
        return self.name

    def status(self):
        if self.state is None:
            raise RequestsApiError("Still offline")
        return self.state

    def result(self):
        trouble, self.trouble = self.trouble, None
        if trouble:
            raise trouble
        return self.value


class Service(BaseSamplerV2):
    """Takes Runtime's options, records the shots that it is asked for, and returns two at most."""

    def __init__(self, options=None, troubles=None, status=None):
        self.options = SamplerV2(manila(), options=options).options
        self.troubles, self.status, self.asked = troubles or {}, status, []

    def run(self, pubs, *, shots=None):
        number = len(self.asked)
        self.asked.append(shots)
        self.circuits = pubs
        if self.troubles.get(number) == "refusal":
            raise RuntimeError("no quota")
        result = StatevectorSampler().run(pubs, shots=2).result()
        return Job(f"job-{number}", result, self.troubles.get(number), self.status)


EXPERIMENTS = {
    "run": lambda sampler: found().run(sampler, shots=100),
    "circuits": lambda sampler: found().circuits(sampler=sampler),
    "learn_noise": lambda sampler: learn_noise(sampler, manila(), [0], WAIT, seed=0),
}


@pytest.mark.parametrize("experiment", EXPERIMENTS)
@pytest.mark.parametrize(
    ("group", "switch", "value", "kind"),
    [
        ("dynamical_decoupling", "enable", True, DFSWarning),
        ("twirling", "enable_gates", True, DFSWarning),
        ("twirling", "enable_measure", True, DFSWarning),
        ("execution", "init_qubits", False, DFSWarning),
        ("execution", "meas_type", "kerneled", DFSError),
    ],
)
def test_options_are_checked_before_anything_is_sent(experiment, group, switch, value, kind):
    sampler = Service({group: {switch: value}})
    with pytest.raises(kind, match=f"options.{group}.{switch}"):
        EXPERIMENTS[experiment](sampler)
    assert not sampler.asked


@pytest.mark.parametrize(("limit", "shots"), [(None, 200_000), (600, 10_000), (10, None)])
def test_each_job_keeps_to_the_time_limit(limit, shots):
    limits = {"max_execution_time": limit} if limit else {}
    sampler = Service({"execution": {"rep_delay": 4e-3}, **limits})
    run = found().run(sampler, shots=shots)
    lengths = [circuit.estimate_duration(manila().target) + 4e-3 for circuit in sampler.circuits]
    assert sum(sampler.asked) == (shots or 4096)
    assert 0.5 < max(sampler.asked) * sum(lengths) / (limit or 3 * 3600) < 1
    assert run.job_ids == tuple(f"job-{number}" for number in range(len(sampler.asked)))
    assert run.shots == 2 * len(sampler.asked)


def test_long_waits_count_towards_the_time_limit():
    slow = find_device_code(manila(), 0.5, num_qubits=1)
    sampler = Service()
    slow.run(sampler, shots=4000)  # ten hours of waiting
    assert sampler.asked == [1000] * 4
    with pytest.raises(DFSError, match="in 4 jobs of 1000 shots"):
        slow.circuits(shots=4000)
    assert len(slow.circuits(shots=1000)) == 18
    with pytest.raises(DFSError, match="Give shorter waits"):
        slow.run(Service({"max_execution_time": 5}))


@pytest.mark.parametrize("status", ["QUEUED", "DONE", None])
def test_a_lost_connection_is_no_failed_job(status):
    sampler = Service(troubles={0: RequestsApiError("Max retries exceeded")}, status=status)
    with pytest.raises(DFSError, match="Job job-0 may still run") as caught:
        found().run(sampler, shots=2)
    assert "try again" not in str(caught.value)
    run = found().analyze(caught.value.jobs)
    assert (run.job_id, run.fidelity, sampler.asked) == ("job-0", 1, [2])


@pytest.mark.parametrize(
    ("trouble", "status", "message", "kept"),
    [
        (RuntimeError("warm"), "ERROR", "job-1 failed", ["job-0"]),
        (RuntimeError("cancelled"), "CANCELLED", "job-1 failed", ["job-0"]),
        ("refusal", None, "gave no job", ["job-0"]),
        (KeyboardInterrupt(), "RUNNING", "job-1 may still run", ["job-0", "job-1"]),
    ],
)
def test_trouble_with_a_later_job_loses_no_earlier_one(trouble, status, message, kept):
    sampler = Service(troubles={1: trouble}, status=status)
    with pytest.raises((DFSError, KeyboardInterrupt), match=message) as caught:
        found().run(sampler, shots=1_500_000)
    assert str(kept) in caught.value.__notes__[-1]
    assert found().analyze(caught.value.jobs).job_ids == tuple(kept)
    assert len(sampler.asked) == 2
