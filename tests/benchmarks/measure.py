"""Time and peak memory of one piece of work."""

import contextlib
import time
import tracemalloc
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tests import theory


class Cost(NamedTuple):
    seconds: float
    peak_bytes: float


def _peak_bytes():
    with contextlib.suppress(OSError):  # only Linux tells
        for line in Path("/proc/self/status").read_text().splitlines():
            if line.startswith("VmHWM"):
                return 1024 * int(line.split()[1])
    return np.nan


def measure(work, repeats=1):
    """The median time, and the peak resident memory of the process."""
    with contextlib.suppress(OSError):
        Path("/proc/self/clear_refs").write_text("5")  # resets this process's recorded peak
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return Cost(float(np.median(times)), _peak_bytes())


def allocated_bytes(work):
    """The most memory that the work's own arrays hold at once, LAPACK's workspace included."""
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def eigh_seconds(dim, eigh=np.linalg.eigh, repeats=3):
    """E(d): one `numpy.linalg.eigh` of a random complex Hermitian matrix."""
    matrix = theory.ginibre(np.random.default_rng(0), dim, dim)
    matrix += matrix.conj().T
    return measure(lambda: eigh(matrix), repeats).seconds
