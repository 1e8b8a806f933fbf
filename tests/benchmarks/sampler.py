"""The time of a whole job on `DeviceSampler`, and its agreement with the forecast."""

from qiskit_ibm_runtime.fake_provider import FakeTorino

from qiskit_dfs import DeviceSampler, find_device_code
from tests.benchmarks.measure import measure
from tests.benchmarks.speed import report


def device_sampler_on_torino(eigh):
    backend = FakeTorino()
    found = find_device_code(
        backend, 20e-6, decoupling=True, copy_answer=True, min_acceptance=0.6, seed=0
    )
    forecast = found.forecast()

    def work():
        run = found.run(DeviceSampler(backend, seed=0), shots=100_000)
        assert abs(run.fidelity - forecast.fidelity) < 4 * run.fidelity_error
        assert abs(run.acceptance - forecast.acceptance) < 4 * run.acceptance_error
        assert abs(run.bare_fidelity - forecast.bare_fidelity) < 4 * run.bare_fidelity_error

    cost = measure(work)
    assert cost.seconds < eigh[2048]
    return report(cost, eigh)


CASES = {"device_sampler_on_torino": device_sampler_on_torino}
