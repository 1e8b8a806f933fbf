"""Codes that beat a chip's best qubit, and the search on local noise."""

import warnings
from functools import partial

from qiskit_ibm_runtime import fake_provider

from qiskit_dfs import find_device_code, simulate
from tests.benchmarks.measure import measure
from tests.benchmarks.speed import report

WAIT = 20e-6


def beat_best_qubit(snapshot, eigh):
    warnings.filterwarnings("ignore", "Qubit .* reports T2 > 2·T1")
    backend, results = getattr(fake_provider, snapshot)(), []
    target = backend.target
    cost = measure(
        lambda: results.append(find_device_code(target, WAIT, min_acceptance=0.6, seed=0))
    )
    (found,) = results
    seen = simulate(found.code, device=backend, qubits=found.qubits, duration=WAIT, postselect=True)
    error, bare = 1 - seen.fidelity, 1 - found.bare_fidelity
    assert abs(seen.fidelity - found.fidelity) < 1e-12
    assert seen.acceptance >= 0.6
    assert bare >= 4 * error or snapshot != "FakeTorino"
    return (
        f"{report(cost, eigh, 2048)}; error {error:.4f} with {seen.acceptance:.0%} kept on "
        f"{found.qubits}, {bare / error:.1f} times below {bare:.4f}"
    )


CASES = {
    f"device_code_{name.lower()}": partial(beat_best_qubit, f"Fake{name}")
    for name in ("Torino", "Sherbrooke", "Fez")
}
