"""Codes that decay creates: the gallery at full size, and the largest single cases."""

import time
import warnings
from itertools import product

import numpy as np
import scipy.linalg
from qiskit import QuantumCircuit

from qiskit_dfs import DFSError, Lindbladian, collective_decay, find_dfs, set_memory_limit
from tests import gallery, theory
from tests.benchmarks.measure import allocated_bytes, measure
from tests.benchmarks.speed import report


def cost_of(noise, shapes, eigh):
    def work():
        assert theory.shapes_of(find_dfs(noise)) == shapes

    return report(measure(work), eigh)


def full_gallery(eigh):
    runs, right, warned, slowest = 0, 0, 0, (0.0, "")
    for name, model in gallery.MODELS.items():
        for seed, unit in enumerate([1.0, gallery.MEGAHERTZ] * 2):
            noise, expected = model.noise(model.full, unit)
            began = time.perf_counter()
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                right += theory.shapes_of(find_dfs(noise, seed=seed)) == expected
            slowest = max(slowest, (time.perf_counter() - began, name))
            runs, warned = runs + 1, warned + bool(caught)
    return (
        f"{len(gallery.MODELS)} models, {right} of {runs} runs right, {warned} warned; "
        f"slowest {slowest[1]}, {slowest[0] / eigh[2048]:.2f} E(2048)"
    )


def oscillator_100(eigh):
    return cost_of(Lindbladian([gallery.destroy(100)]), [], eigh)


def cat_channel_40(eigh):
    return cost_of(Lindbladian([gallery.photon_loss(40, 2, 4)]).channel(1.0), [(1, 2)], eigh)


def unequal_decay(num_qubits):
    x, y = (theory.total_spin(num_qubits, axis, 1 + 0.1 * np.arange(num_qubits)) for axis in "XY")
    return Lindbladian(x + 1j * y)


def unequal_decay_10(eigh):
    return cost_of(unequal_decay(10), [(1, 252)], eigh)


def gaussian_couplings_9(eigh):
    """Couplings that follow a Gaussian beam, and couplings drawn from a normal distribution."""
    beam = np.exp(-((np.arange(9) - 3.3) ** 2) / 6)
    costs = (
        cost_of(Lindbladian([gallery.total(gallery.LOWER, 9, couplings)]), [(1, 126)], eigh)
        for couplings in (beam, np.random.default_rng(0).normal(size=9))
    )
    return "; ".join(costs)


def nested_baths(eigh):
    runs, right, warned = 0, 0, 0
    for atoms, inner, decades, seed in product(range(3, 8), (1, 2), range(11), range(4)):
        jumps = gallery.nested_baths(atoms, inner)
        dark = scipy.linalg.null_space(np.vstack(jumps)).shape[1]
        jumps = theory.rotated(np.random.default_rng(seed), jumps) if seed else jumps
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            codes = find_dfs(Lindbladian(jumps, rates=[1, 10.0**-decades]), seed=seed)
        right += theory.shapes_of(codes) == [(1, dark)]
        runs, warned = runs + 1, warned + bool(caught)
    return f"{right} of {runs} runs right, {warned} warned"


def deep_circuits(eigh):
    error, seconds = collective_decay(2).channel(0.1).to_instruction(), []
    for depth in (100, 200, 400):
        circuit = QuantumCircuit(6)
        for layer in range(depth):
            circuit.append(error, [layer % 5, layer % 5 + 1])
        began = time.perf_counter()
        assert theory.shapes_of(find_dfs(circuit)) == [(1, 2)]
        seconds.append(time.perf_counter() - began)
    return (
        "100, 200, 400 layers: " + ", ".join(f"{s / eigh[2048]:.2f}" for s in seconds) + " E(2048)"
    )


def refusal_within_the_limit(eigh):
    def work():
        try:
            find_dfs(unequal_decay(17))
        except DFSError:
            return
        raise AssertionError("Not refused")

    set_memory_limit(400 * 2**20)
    return f"{allocated_bytes(work) / 2**20:.0f} MiB used under a limit of 400"


CASES = {
    case.__name__: case
    for case in (
        full_gallery,
        oscillator_100,
        cat_channel_40,
        unequal_decay_10,
        gaussian_couplings_9,
        nested_baths,
        deep_circuits,
        refusal_within_the_limit,
    )
}
