"""Pulse counts of protected gates, the time to find them, and what whole circuits cost."""

import time
from functools import partial
from unittest.mock import patch

import numpy as np
from qiskit import transpile
from qiskit.circuit.library import CXGate, CZGate
from qiskit.quantum_info import random_unitary
from qiskit_ibm_runtime.fake_provider import FakeTorino

from qiskit_dfs import Code, collective_spin, encode_circuit, find_dfs, protected_gate
from qiskit_dfs.protected_gates import control_system, entangler
from tests import pulses

SEEDS = 5


def _code(width, axes):
    return find_dfs(collective_spin(width, axes))[-1], partial(collective_spin, axes=axes)


def _count(gate, codes, noise):
    """Return the two-qubit pulses of a gate on a line, and the CPU time to find them."""
    edges = pulses.line(sum(code.num_qubits for code in codes))
    start = time.process_time()
    circuit = protected_gate(gate, codes, noise, coupling_map=edges)
    seconds = time.process_time() - start
    assert pulses.gate_error(circuit, gate, codes) < 1e-10
    return pulses.two_qubit_pulses(circuit), seconds


def pulse_counts(width, axes, eigh):
    code, noise = _code(width, axes)
    one = max(_count(random_unitary(2, seed=seed), [code], noise)[0] for seed in range(100))
    (cz, first), (cx, later) = (_count(gate, [code] * 2, noise) for gate in (CZGate(), CXGate()))
    reverse = code.isometry.reshape((2,) * width + (-1,)).transpose(*range(width)[::-1], width)
    mirrored = Code(reverse.reshape(code.dim, -1), code.gauge_dim)
    facing, _ = _count(CXGate(), [mirrored, code], noise)
    return (
        f"one-qubit gate ≤ {one}, CZ {cz}, CX {cx}, CX with the first block mirrored {facing}; "
        f"first {first:.1f} s = {first / eigh[2048]:.2f} E(2048), later {later:.1f} s"
    )


def pulse_counts_by_seed(width, axes, eigh):
    """CX in random local frames and logical bases, each after a new search with another seed."""
    results = []
    for seed in range(1, SEEDS + 1):
        codes, noise = pulses.disguised(_code(width, axes)[0], axes, seed)
        search = partial(entangler.entangling_sequences, seed=seed)
        with patch.multiple(
            control_system, entangling_sequences=search, _ENTANGLERS=control_system.Memo(1)
        ):
            results.append(_count(CXGate(), codes, noise))
    counts, seconds = zip(*results, strict=True)
    return f"CX {counts}, in {min(seconds):.0f} to {max(seconds):.0f} s"


def protected_circuits(width, axes, eigh):
    (code, noise), backend, rows = _code(width, axes), FakeTorino(), []
    for logical in pulses.ghz(), pulses.qft(), pulses.qaoa():
        fidelity = partial(pulses.fidelity_under_rotations, logical, code, axes)
        worst = max(abs(1 - fidelity("protected", seed)) for seed in range(3))
        bare, compact = (np.mean([fidelity(s, k) for k in range(40)]) for s in (None, "compact"))
        logical.measure_all()
        physical = encode_circuit(logical, code, synthesis="protected", noise=noise)
        cz = [transpile(physical, backend, seed_transpiler=k).count_ops()["cz"] for k in range(3)]
        rows.append(
            f"{logical.name}: 1 - F {worst:.0e}, bare {bare:.2f}, compact {compact:.2f}, "
            f"{min(cz)} to {max(cz)} CZ on Torino"
        )
    return "; ".join(rows)


CASES = {
    f"gates_{name}_{label}": partial(case, width, axes)
    for name, case in [
        ("pulses", pulse_counts),
        ("seeds", pulse_counts_by_seed),
        ("circuits", protected_circuits),
    ]
    for label, width, axes in [("rail", 2, "z"), ("3", 3, "xyz"), ("4", 4, "xyz")]
}
