"""The time of `ProtectIdleQubits` on 100 qubits, as a ratio to that of Qiskit's level 2.

Both are CPU times on the same circuit. The pass is new each time, with nothing in its caches.
"""

import gc
import time
from functools import partial

import numpy as np
from qiskit import QuantumCircuit
from qiskit.transpiler import generate_preset_pass_manager
from qiskit_ibm_runtime.fake_provider import FakeFez

from qiskit_dfs import ProtectIdleQubits, correlated_noise, find_dfs

NOISE = correlated_noise(2, correlation=1, rate=2e4)
WIDTH = 100
SIZES = (1_000, 3_000, 10_000)


def random_gates(num_gates, pairs, *, dynamic=False):
    """Half CX on random ones of the `pairs`, and half random rotations of one qubit.

    If `dynamic`, every 50th rotation gives way to a measurement, and an X that depends on it.
    """
    rng = np.random.default_rng(0)
    circuit = QuantumCircuit(WIDTH, WIDTH)
    for step in range(num_gates // 2):
        control, target = pairs[rng.integers(len(pairs))]
        if dynamic and step % 50 == 49:
            circuit.measure(control, control)
            with circuit.if_test((control, 1)):
                circuit.x(target)
        else:
            circuit.u(*rng.uniform(0, np.pi, 3), control)
        circuit.cx(control, target)
    circuit.measure(range(WIDTH), range(WIDTH))
    return circuit


def circuit_of(kind, num_gates):
    """A "line" needs no routing. In a "grid" of 10 by 10, many gates need swaps."""
    pairs = [(qubit, qubit + 1) for qubit in range(WIDTH - 1)]
    if kind == "grid":
        pairs = [(a, b) for a, b in pairs if b % 10]
        pairs += [(qubit, qubit + 10) for qubit in range(WIDTH - 10)]
    return random_gates(num_gates, pairs, dynamic=kind == "dynamic line")


def cpu_seconds(function, *arguments):
    gc.collect()  # so that neither side pays for the garbage of the other
    start = time.process_time()
    result = function(*arguments)
    return result, time.process_time() - start


def ratios(kind, eigh=None, sizes=SIZES):
    backend = FakeFez()
    code = find_dfs(NOISE)[0]
    manager = generate_preset_pass_manager(2, backend, seed_transpiler=0)
    lines = []
    for num_gates in sizes:
        transpiled, level_2 = cpu_seconds(manager.run, circuit_of(kind, num_gates))
        protect = ProtectIdleQubits(code, NOISE, target=backend)
        _, ours = cpu_seconds(protect, transpiled)
        num_encoded = sum(wait.encoded for wait in protect.report)
        lines.append(
            f"\n  {num_gates:6} gates, {len(transpiled):6} native, "
            f"{num_encoded:4} of {len(protect.report):5} waits encoded: "
            f"{ours:6.2f} s, {ours / level_2:5.2f} of level 2 ({level_2:.2f} s)"
        )
    return "".join(lines)


CASES = {f"idle speed {kind}": partial(ratios, kind) for kind in ("line", "dynamic line", "grid")}
