"""The cost of `simulate` on a large device, and of an oscillator in Aer."""

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit_ibm_runtime.fake_provider import FakeTorino
from scipy.special import factorial

from qiskit_dfs import Code, Lindbladian, simulate
from tests.benchmarks.measure import measure
from tests.benchmarks.speed import report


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


CASES = {case.__name__: case for case in (simulate_on_torino, simulate_cat_40)}
