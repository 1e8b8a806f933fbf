"""How often `find_adfs` claims a gain on process tomography, wrongly and rightly."""

import warnings
from functools import partial
from itertools import product

import numpy as np

from qiskit_dfs import find_adfs
from tests.tomography import depolarized_qubits, idle_qubits, linear_inversion, positive_fit

RUNS = 20
FITTERS = {"raw": linear_inversion, "fitted": positive_fit}


def claims(truth, fitter, shots, gauge_dim, postselect=False):
    """How many runs claim a gain, how many of those are wrong, and the mean uncertainty."""
    warnings.filterwarnings("ignore", ".*nearest exact channel")
    rng, bare = np.random.default_rng(shots), find_adfs(truth, seed=0).bare_fidelity
    search = partial(find_adfs, gauge_dim=gauge_dim, postselect=postselect, seed=rng)
    results = [search(fitter(truth, shots, rng)) for _ in range(RUNS)]
    claimed = [result.code for result in results if result.helps]
    wrong = sum(code.fidelity(truth, postselect=postselect) <= bare for code in claimed)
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


def postselected(count, eigh):
    """One good qubit among poor ones, which no code beats; and collective dephasing."""
    lines = []
    for name, fitter in FITTERS.items():
        run = partial(claims, fitter=fitter, shots=10_000, gauge_dim=1, postselect=True)
        wrong = run(depolarized_qubits(0, *[0.1] * (count - 1)))[1]
        claimed, mistaken, _ = run(idle_qubits(count, 1.0, dephasing=0.031, decay=0.02))
        assert wrong <= RUNS // 20
        assert claimed - mistaken >= 0.8 * RUNS
        lines.append(f"\n  {name}: {wrong} of {RUNS} wrong, gain found in {claimed - mistaken}")
    return "".join(lines)


CASES = {
    f"tomography_{case.__name__}_{count}": partial(case, count)
    for case in (independent, twofold_gain, postselected)
    for count in (2, 3)
}
