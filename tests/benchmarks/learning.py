"""How well `learn_noise` recovers a planted master equation, and the codes that it leads to."""

import time
import warnings
from functools import partial

import numpy as np

from qiskit_dfs import find_adfs, find_device_code, learn_noise
from tests.planted import WAIT, Planted, PlantedSampler, line

RUNS = 20


def learned(planted, runs):
    """The runs share their circuits, so that the sampler works out each one's chances once."""
    warnings.filterwarnings("ignore", ".*(noise of another kind|not exponential)")
    width = planted.width
    for seed in range(runs):
        yield learn_noise(PlantedSampler(planted, seed), line(width), range(width), WAIT, seed=0)


def code(width, runs, eigh):
    """The true error of the code that is found, over that of the best code for the true noise."""
    planted, started = Planted.typical(width, 0.85), time.perf_counter()
    best, ratios, claims = find_adfs(planted.channel, gauge_dim=1, seed=0), [], 0
    exact_seconds, seconds = time.perf_counter() - started, 0.0
    for noise in learned(planted, runs):
        started = time.perf_counter()
        found = find_adfs(noise, gauge_dim=1, seed=0)
        seconds += (time.perf_counter() - started) / runs
        ratios.append((1 - found.code.fidelity(planted.channel)) / (1 - best.fidelity))
        claims += found.helps
    report = (
        f"{len(noise.settings)} circuits, bare {1 - best.bare_fidelity:.4f}, best "
        f"{1 - best.fidelity:.4f}, ratio {np.median(ratios):.3f} (at most {max(ratios):.3f}), "
        f"helps in {claims} of {runs}, search {seconds / exact_seconds:.1f} times as long"
    )
    assert width > 4 or max(ratios) <= 1.1, report
    return report


def independent(width, eigh):
    planted = Planted.typical(width, 0.0)
    assert not find_adfs(planted.channel, gauge_dim=1, seed=0).helps
    noises = list(learned(planted, RUNS))
    claims = sum(find_adfs(noise, gauge_dim=1, seed=0).helps for noise in noises)
    search = partial(find_device_code, line(width), WAIT, postselect=False, seed=0)
    on_device = sum(search(noise=noise).helps for noise in noises) if width == 2 else 0
    assert max(claims, on_device) <= RUNS // 20
    return f"a gain in {claims} of {RUNS}" + f", and in {on_device} on the device" * (width == 2)


def coverage(width, runs, eigh):
    """The shares of the rates within one and two standard errors, ideally 68.3% and 95.4%."""
    lines = []
    for correlation, hertz in [(0.0, 200.0), (0.85, 200.0), (0.85, 80e3)]:
        planted, scores, alarms = Planted.typical(width, correlation, hertz), [], 0
        for noise in learned(planted, runs):
            alarms += noise.p_value < 1e-3 or noise.rates["slow"].any()
            for name, truth in planted.rates.items():
                errors = noise.standard_errors[name]
                fitted = (np.triu(errors) if name in ("zz", "dephasing") else errors) > 0
                scores += list(abs(noise.rates[name] - truth)[fitted] / errors[fitted])
        one, two = (np.mean(np.array(scores) < size) for size in (1, 2))
        lines.append(
            f"\n  correlation {correlation}, up to {hertz:g} Hz: {one:.1%} and {two:.1%}, "
            f"{alarms} of {runs} warn"
        )
        assert 0.62 < one < 0.76, lines
        assert 0.92 < two < 0.98, lines
        assert alarms <= 1, lines
    return "".join(lines)


def shared_x_field(width, eigh):
    """How often a shared X field is noticed, by its chance of a flip in the wait."""
    lines = []
    for chance in (0.001, 0.003):
        planted = Planted.typical(width, 0.85)
        planted.jumps.append(sum(planted.on("X", q) for q in range(width)) * (chance / WAIT) ** 0.5)
        alarms = sum(noise.p_value < 1e-3 for noise in learned(planted, RUNS))
        lines.append(f"{chance:.1%}: {alarms} of {RUNS} warn")
    return ", ".join(lines)


def slow_noise(width, eigh):
    """How often slow noise is noticed, and the fitted dephasing over the true, by its share."""
    lines = []
    for share in (0.02, 0.05, 0.9):
        rates = Planted.typical(width, 0.85).rates
        total = rates["dephasing"]
        planted = Planted(
            rates | {"dephasing": (1 - share) * total}, static=2 * share * total / WAIT
        )
        fits = [noise.rates for noise in learned(planted, RUNS)]
        ratio = np.mean([each["dephasing"].trace() for each in fits]) / total.trace()
        seen = sum(each["slow"].any() for each in fits)
        lines.append(f"{share:.0%}: {seen} of {RUNS} warn, ratio {ratio:.2f}")
    return ", ".join(lines)


CASES = {
    **{f"learning_code_{n}": partial(code, n, RUNS) for n in (2, 3, 4)},
    **{f"learning_code_{n}": partial(code, n, runs) for n, runs in [(6, 3), (8, 1)]},
    **{f"learning_independent_{n}": partial(independent, n) for n in (2, 3, 4)},
    **{f"learning_coverage_{n}": partial(coverage, n, runs) for n, runs in [(2, 60), (4, 20)]},
    "learning_shared_x_field_3": partial(shared_x_field, 3),
    "learning_slow_noise_2": partial(slow_noise, 2),
}
