"""Run the benchmarks: ``python -m tests.benchmarks [part of a case's name ...]``."""

import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor

from tests.benchmarks import (
    decay,
    device,
    gates,
    idle,
    idle_dynamic,
    idle_speed,
    learning,
    mps,
    peers,
    postselection,
    products,
    quality,
    rotating,
    sampler,
    speed,
    steady,
    tomography,
)
from tests.benchmarks.measure import eigh_seconds

GROUPS = (
    speed,
    mps,
    products,
    decay,
    steady,
    peers,
    quality,
    device,
    gates,
    idle,
    idle_dynamic,
    idle_speed,
    postselection,
    rotating,
    tomography,
    learning,
    sampler,
)
CASES = {name: case for group in GROUPS for name, case in group.CASES.items()}


def main(wanted):
    chosen = [name for name in CASES if not wanted or any(word in name for word in wanted)]
    if not chosen:
        sys.exit(f"No case matches. Choose from: {', '.join(CASES)}")
    eigh = {dim: eigh_seconds(dim) for dim in (1024, 2048)}
    print(", ".join(f"E({dim}) = {seconds:.2f} s" for dim, seconds in eigh.items()))
    for name in chosen:
        # A fresh process for each case keeps its peak memory its own.
        with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
            print(f"{name:32}{pool.submit(CASES[name], eigh).result()}", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
