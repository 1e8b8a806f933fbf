"""Speed and memory. Each case checks its answer, and takes E(d) as a dictionary of seconds."""

import math
from collections import Counter
from functools import partial
from itertools import product

import numpy as np
import scipy.linalg
from qiskit.quantum_info import Kraus, SuperOp, random_pauli_list
from qiskit_aer.noise import PauliLindbladError

from qiskit_dfs import (
    collective_channel,
    collective_decay,
    decompose,
    find_adfs,
    find_dfs,
    perturbed_collective_channel,
    simulate,
)
from tests import families, theory
from tests.benchmarks.measure import allocated_bytes, eigh_seconds, measure


def report(cost, eigh, dim=2048):
    ratio = cost.seconds / eigh[dim]
    return f"{cost.seconds:.2f} s = {ratio:.2f} E({dim}), peak {cost.peak_bytes / 1e9:.2f} GB"


def expect(noise, structure):
    found = decompose(noise)
    assert found.structure == structure
    assert found.residual <= 1e-10
    return found


def dense(num_qubits, eigh):
    dim = 2**num_qubits
    channel = Kraus(theory.rotated(np.random.default_rng(0), collective_channel(num_qubits).data))

    def work():
        return expect(channel, theory.spin_structure(num_qubits)).unitary

    matrices = allocated_bytes(work) / (16 * dim**2)
    # The two take turns, since the machine's speed drifts.
    evr = partial(eigh_seconds, dim, partial(scipy.linalg.eigh, driver="evr"), repeats=1)
    costs, fastest = zip(*((measure(work), evr()) for _ in range(9)), strict=True)
    ratios = np.sort(np.divide([cost.seconds for cost in costs], fastest))
    versus = f"{ratios[4]:.2f} times SciPy's evr ({ratios[0]:.2f} to {ratios[-1]:.2f})"
    return f"{report(sorted(costs)[4], eigh, dim)}, {versus}, input + {matrices:.1f} matrices"


def spins_12(eigh):
    return report(measure(lambda: expect(theory.spins(12), theory.spin_structure(12))), eigh)


def spins_14_with_isometry(eigh):
    def work():
        assert find_dfs(theory.spins(14))[0].isometry.shape == (2**14, 3 * 1001)

    return report(measure(work), eigh)


def xxz_12(eigh):
    # Opposite magnetisations are equivalent, and the flip splits the middle sector in two.
    structure = {(math.comb(12, k), 2): 1 for k in range(6)} | {(462, 1): 2}
    return report(measure(lambda: expect(theory.exchange(12, 0.5), structure)), eigh)


def two_couplings_12(eigh):
    noise = [theory.total_spin(12, axis, [1] * 7 + [0.6] * 5) for axis in "XYZ"]
    pairs = product(theory.spin_structure(7), theory.spin_structure(5))
    structure = Counter((n * p, m * q) for (n, m), (p, q) in pairs)
    return report(measure(lambda: expect(noise, structure)), eigh)


def all_couplings_unequal_14(eigh):
    noise = [theory.total_spin(14, axis, np.sqrt(np.arange(2, 16))) for axis in "XYZ"]
    return report(measure(lambda: expect(noise, {(2**14, 1): 1})), eigh)


def decay_12(eigh):
    def work():
        assert find_dfs(collective_decay(12))[0].logical_dim == 924

    return report(measure(work), eigh)


def pauli_1000(eigh):
    errors = random_pauli_list(1000, 1000, seed=0)
    structure = families.pauli_structure(errors)
    return report(measure(lambda: expect(errors, structure)), eigh)


def pauli_10000(eigh):
    errors = random_pauli_list(10_000, 10_000, seed=0)

    def work():
        # Random strings are independent, and their table of commutators has nearly full rank.
        block = decompose(errors).blocks[0]
        assert 4990 <= block.gauge_dim.bit_length() - 1 <= 5000
        assert block.logical_dim == block.gauge_dim

    return report(measure(work), eigh)


def superop_6(eigh):
    superop = SuperOp(collective_channel(6))
    ours = measure(lambda: expect(superop, theory.spin_structure(6)))
    theirs = measure(lambda: Kraus(superop))
    return f"{report(ours, eigh)}, {theirs.seconds / ours.seconds:.0f}× faster than Kraus(SuperOp)"


def ten_times_the_generators(eigh):
    rng, shapes = np.random.default_rng(0), [(16, 8), (24, 16)]
    matrices = theory.planted(rng, shapes, count=40)
    few, many = (measure(partial(expect, matrices[:n], Counter(shapes)), 3) for n in (4, 40))
    return f"{many.seconds / few.seconds:.1f}× the time"


def adfs_10(axes, eigh):
    noise = perturbed_collective_channel(10, 0.5, axes=axes, seed=0)
    start = next(code for code in find_dfs(theory.spins(10)) if code.gauge_dim == 1).subcode(2)
    results = []
    cost = measure(lambda: results.append(find_adfs(noise, initial=start)), 3)
    assert results[0].converged
    return f"{report(cost, eigh, 1024)}, {len(results[0].starts[0].history) - 1} iterations"


def simulate_8(eigh):
    channel = collective_channel(8)

    def work():
        assert simulate(find_dfs(channel)[0], channel).survived

    return report(measure(work), eigh)


def stabilizer_100(eigh):
    noise = PauliLindbladError(random_pauli_list(100, 60, seed=0, phase=False), [0.05] * 60)

    def work():
        assert simulate(find_dfs(noise)[0], noise, shots=200).survived

    return report(measure(work), eigh)


CASES = {
    "dense_10": partial(dense, 10),
    "dense_11": partial(dense, 11),
    "adfs_10_one_perturbed": partial(adfs_10, "x"),
    "adfs_10_all_perturbed": partial(adfs_10, "xyz"),
    **{
        case.__name__: case
        for case in (
            spins_12,
            spins_14_with_isometry,
            xxz_12,
            two_couplings_12,
            all_couplings_unequal_14,
            decay_12,
            pauli_1000,
            pauli_10000,
            superop_6,
            ten_times_the_generators,
            simulate_8,
            stabilizer_100,
        )
    },
}
