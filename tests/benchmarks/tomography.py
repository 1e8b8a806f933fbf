"""How often `find_adfs` claims a gain on process tomography, wrongly and rightly."""

import warnings
from functools import partial
from itertools import product

import numpy as np

from qiskit_dfs import find_adfs
from tests.tomography import idle_qubits, linear_inversion, positive_fit

RUNS = 20
FITTERS = {"raw": linear_inversion, "fitted": positive_fit}


def claims(truth, fitter, shots, gauge_dim):
    """How many runs claim a gain, how many of those are wrong, and the mean uncertainty."""
    warnings.filterwarnings("ignore", ".*nearest exact channel")
    rng, bare = np.random.default_rng(shots), find_adfs(truth, seed=0).bare_fidelity
    results = [
        find_adfs(fitter(truth, shots, rng), gauge_dim=gauge_dim, seed=rng) for _ in range(RUNS)
    ]
    claimed = [result.code for result in results if result.helps]
    wrong = sum(code.fidelity(truth) <= bare for code in claimed)
    return len(claimed), wrong, np.mean([result.uncertainty for result in results])


def independent(count, eigh):
    lines = []
    for shots, name, gauge_dim in product((1000, 10_000), FITTERS, (None, 1)):
        _, wrong, uncertainty = claims(idle_qubits(count), FITTERS[name], shots, gauge_dim)
        assert wrong <= RUNS // 20
        case = f"{shots} shots, {name}, gauge_dim {gauge_dim}"
        lines.append(f"\n  {case}: {wrong} of {RUNS} wrong, uncertainty {uncertainty:.4f}")
    return "".join(lines)


def twofold_gain(count, eigh):
    truth = idle_qubits(count, 1.0, dephasing=0.031, decay=0.02)
    exact, lines = find_adfs(truth, seed=0), []
    for name, gauge_dim in product(FITTERS, (None, 1)):
        claimed, wrong, _ = claims(truth, FITTERS[name], 10_000, gauge_dim)
        assert claimed - wrong >= 0.8 * RUNS
        lines.append(f"\n  {name}, gauge_dim {gauge_dim}: found in {claimed - wrong} of {RUNS}")
    return f"error {1 - exact.fidelity:.4f} for {1 - exact.bare_fidelity:.4f}" + "".join(lines)


CASES = {
    f"tomography_{case.__name__}_{count}": partial(case, count)
    for case in (independent, twofold_gain)
    for count in (2, 3)
}
