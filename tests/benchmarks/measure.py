"""Time and peak memory of one piece of work."""

import contextlib
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tests import theory


class Cost(NamedTuple):
    seconds: float
    extra_bytes: float
    peak_bytes: float


def _status(field):
    with contextlib.suppress(OSError):  # only Linux tells
        for line in Path("/proc/self/status").read_text().splitlines():
            if line.startswith(field):
                return 1024 * int(line.split()[1])
    return np.nan


def measure(work, repeats=1):
    """The median time, and the peak resident memory: above that at the start, and in all."""
    with contextlib.suppress(OSError):
        Path("/proc/self/clear_refs").write_text("5")  # resets this process's recorded peak
    before, times = _status("VmRSS"), []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return Cost(float(np.median(times)), _status("VmHWM") - before, _status("VmHWM"))


def eigh_seconds(dim):
    """E(d): one `numpy.linalg.eigh` of a random complex Hermitian matrix."""
    matrix = theory.ginibre(np.random.default_rng(0), dim, dim)
    matrix += matrix.conj().T
    return measure(lambda: np.linalg.eigh(matrix), repeats=3).seconds
