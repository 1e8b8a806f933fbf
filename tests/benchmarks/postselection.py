"""The search for approximate codes under local noise."""

import warnings
from functools import partial

from qiskit.quantum_info import SparsePauliOp
from qiskit_ibm_runtime import fake_provider

from qiskit_dfs import Lindbladian, correlated_noise, find_adfs, idle_noise
from tests.benchmarks.measure import measure
from tests.benchmarks.speed import report


def idle_and_correlated(count):
    idle = idle_noise(fake_provider.FakeTorino(), range(count), 5e-6)
    return lambda: [idle, correlated_noise(count, 0.98, rate=2e4).channel(5e-6)]


def coupled_chain(count):
    """Decay and dephasing on each qubit, and exchange between neighbours."""
    terms = [(pair, [q, q + 1], 2e4) for q in range(count - 1) for pair in ("XX", "YY")]
    exchange = SparsePauliOp.from_sparse_list(terms, count)
    parts = correlated_noise(count, 0, operator="-", rate=5e3), correlated_noise(count, 0, rate=1e3)
    jumps = [jump for part in parts for jump in part.jump_operators]
    equation = Lindbladian(jumps, exchange, rates=[rate for part in parts for rate in part.rates])
    return lambda: equation.channel(5e-6)


def search_local_noise(model, count, eigh):
    warnings.filterwarnings("ignore", "Qubit .* reports T2 > 2·T1")
    noise, results = model(count), []
    cost = measure(lambda: results.append(find_adfs(noise(), gauge_dim=1, seed=0)))
    fidelity, on_four = results[0].fidelity, find_adfs(model(4)(), gauge_dim=1, seed=0).fidelity
    assert fidelity >= on_four - 1e-7 or model is coupled_chain  # its qubits cannot rest
    return f"{report(cost, eigh, 2048)}; fidelity {fidelity:.6f}, and {on_four:.6f} on 4 qubits"


CASES = {
    "adfs_correlated_6": partial(search_local_noise, idle_and_correlated, 6),
    "adfs_correlated_8": partial(search_local_noise, idle_and_correlated, 8),
    "adfs_coupled_chain_8": partial(search_local_noise, coupled_chain, 8),
}
