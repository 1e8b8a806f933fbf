"""Codes for devices against an independent exact run of their job, and the cost of `simulate`."""

import time
from functools import partial
from itertools import product

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit_ibm_runtime import SamplerV2, fake_provider
from qiskit_ibm_runtime.fake_provider import FakeTorino
from scipy.special import factorial

from qiskit_dfs import Code, Lindbladian, find_device_code, simulate
from tests.benchmarks.measure import measure
from tests.benchmarks.speed import report
from tests.exact_job import detuned_experiments, exact_job, least_bare_error, measured_qubits
from tests.ion_trap import ion_trap, unsupported
from tests.master_equation import reported_zz

SNAPSHOTS = ("Brisbane", "Sherbrooke", "Torino", "Boston")
SEARCH = {"duration": 20e-6, "readout": True, "min_acceptance": 0.6, "seed": 0}
LEAST_GAINS = {("Torino", True): 4, ("Boston", True): 10, ("Torino", False): 2.3}


def timed_search(backend, eigh, **options):
    """The result, and the search's time in units of E(2048)."""
    start = time.perf_counter()
    found = find_device_code(backend, decoupling=True, **(SEARCH | options))
    time_taken = (time.perf_counter() - start) / eigh[2048]
    assert time_taken <= 10
    return found, time_taken


def checked_claim(target, found, zz=None):
    """Hold the result's figures against an exact run of its job, and describe them."""
    circuits = found.circuits()
    assert not any(unsupported(circuit, target) for circuit in circuits)
    code, bare = exact_job(target, circuits, found.copy_answer, zz)
    claimed = 1 - np.array([found.fidelity, found.bare_fidelity])
    mismatch = np.abs(claimed / [code.error, bare.error] - 1).max()
    assert mismatch <= 0.05
    return (
        f"{found.qubits}, {found.encoder.num_nonlocal_gates()} gates, {found.num_pulses} pulses; "
        f"error {claimed[0]:.5f}, bare {claimed[1]:.5f}, kept {found.acceptance:.0%}, "
        f"off the exact run by {mismatch:.0e}"
    )


def miscalibrated(backend, circuits, copied):
    """An experiment's figures with ZZ a fifth higher, for each choice of signs of the detunings."""
    zz = reported_zz(backend, 1.2)
    all_signs = list(product([-5e3, 5e3], repeat=len(measured_qubits(circuits[0]))))
    return detuned_experiments(backend.target, circuits, copied, zz, all_signs)


def device_code(name, copy_answer, eigh):
    backend = getattr(fake_provider, f"Fake{name}")()
    transpile(QuantumCircuit(1), backend)  # loads the snapshot, and all of Qiskit's plugins
    found, time_taken = timed_search(backend, eigh, copy_answer=copy_answer)
    claim = checked_claim(backend.target, found, reported_zz(backend))

    # The code gets its worst signs, and the bare qubit its best signs and its better experiment.
    circuits = found.circuits()
    code, plain, echo = (
        miscalibrated(backend, circuits[start : start + 6], copy_answer) for start in (0, 6, 12)
    )
    error = max(run.error for run in code)
    kept = min(run.kept for run in code)
    bare_error = min(run.error for run in plain + echo)
    assert kept >= 0.55
    assert bare_error / error >= LEAST_GAINS.get((name, copy_answer), 1)
    if copy_answer:
        assert 1 - found.bare_fidelity < 1.03 * least_bare_error(backend.target, SEARCH["duration"])
    return (
        f"{time_taken:.1f} E(2048); {claim}; miscalibrated {error:.5f}, bare {bare_error:.5f}, "
        f"gain {bare_error / error:.2f}, kept {kept:.0%}"
    )


def device_code_ion_trap(eigh):
    target = ion_trap(5)
    found, time_taken = timed_search(target, eigh, duration=0.1, copy_answer=True)
    assert found.helps
    return f"{time_taken:.1f} E(2048); {checked_claim(target, found)}"


def sampler_on_torino(eigh):
    backend = FakeTorino()
    found = find_device_code(backend, decoupling=True, **SEARCH)
    sampler = SamplerV2(backend, options={"simulator": {"seed_simulator": 1}})
    run = found.run(sampler, shots=10_000)
    forecast = found.forecast()  # this snapshot has no ZZ, which its sampler would leave out
    assert abs(run.fidelity - forecast.fidelity) < 4 * run.fidelity_error
    assert abs(run.bare_fidelity - forecast.bare_fidelity) < 4 * run.bare_fidelity_error
    return str(run)


def simulate_on_torino(eigh):
    backend = FakeTorino()
    transpile(QuantumCircuit(1), backend)  # loads the snapshot, and all of Qiskit's plugins

    def work():
        dual_rail = Code(np.eye(4)[:, [1, 2]])  # a new code has no encoder cached
        result = simulate(dual_rail, device=backend, qubits=[87, 88], duration=20e-6)
        assert result.fidelity < result.unencoded_fidelity < result.postselected_fidelity

    return report(measure(work, 3), eigh, 1024)


def simulate_cat_40(eigh):
    photons = np.arange(40)
    lowering = np.diag(np.sqrt(photons[1:]), 1)
    channel = Lindbladian([lowering @ lowering - 4 * np.eye(40)]).channel(1.0)
    coherent = 2.0**photons / np.sqrt(factorial(photons))
    cats = np.transpose([coherent * (photons % 2 == parity) for parity in (0, 1)])

    def work():
        assert simulate(Code(cats / np.linalg.norm(cats, axis=0)), channel).survived

    return report(measure(work), eigh, 1024)


CASES = {case.__name__: case for case in (simulate_on_torino, simulate_cat_40, sampler_on_torino)}
CASES |= {
    f"device_code_{name.lower()}{'_copy' * copy_answer}": partial(device_code, name, copy_answer)
    for name in SNAPSHOTS
    for copy_answer in (False, True)
}
CASES["device_code_ion_trap"] = device_code_ion_trap
