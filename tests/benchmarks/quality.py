"""Success rates over many random instances, and the lengths of compact encoders."""

import time
from functools import partial, reduce

import numpy as np
from qiskit.transpiler import CouplingMap

from qiskit_dfs import (
    Code,
    collective_channel,
    collective_dephasing,
    collective_spin,
    decompose,
    find_adfs,
    find_dfs,
    perturbed_collective_channel,
)
from tests import families, theory

ADFS_SHAPES = [
    (4, 1, 2),
    (4, 3, 3),
    (5, 2, 5),
    (5, 4, 4),
    (6, 1, 5),
    (6, 3, 9),
    (7, 2, 14),
    (7, 4, 14),
    (8, 1, 14),
    (8, 1, 14),
]


def planted_algebras(eigh):
    right, worst, count = 0, 0.0, 1000
    for family in families.FAMILIES:
        for seed in range(count):
            matrices, expected = family(np.random.default_rng(seed))
            found = decompose(matrices, seed=seed)
            right += found.structure == expected
            worst = max(worst, theory.true_residual(found, matrices))
    return f"{right} of {count * len(families.FAMILIES)} right, largest residual {worst:.0e}"


def planted_channels(eigh):
    right, count = 0, 1000
    for seed in range(count):
        rng = np.random.default_rng(seed)
        shapes = theory.random_shapes(rng)
        kraus = theory.planted_channel(
            rng, shapes, int(rng.integers(1, 12)), int(rng.integers(2, 5))
        )
        found = theory.shapes_of(find_dfs(kraus, seed=seed))
        right += sorted(found) == sorted(shape for shape in shapes if shape[1] > 1)
    return f"{right} of {count} right"


def adfs_without_a_start(eigh):
    matched, shares = 0, []
    for seed, (num_qubits, gauge_dim, logical_dim) in enumerate(2 * ADFS_SHAPES):
        rng = np.random.default_rng(seed)
        noise = perturbed_collective_channel(num_qubits, 0.5, axes="xyz", seed=rng)
        search = partial(find_adfs, noise, gauge_dim=gauge_dim, logical_dim=logical_dim, seed=rng)
        guided = search(initial=collective_channel(num_qubits))
        shape = 2**num_qubits, gauge_dim * logical_dim
        starts = [Code(theory.haar(rng, *shape), gauge_dim) for _ in range(10)]
        began = time.perf_counter()
        matched += search().fidelity >= guided.fidelity - 1e-7
        middle = time.perf_counter()
        for start in starts:
            search(initial=start)
        shares.append(10 * (middle - began) / (time.perf_counter() - middle))
    cost = f"{np.median(shares):.1f} random starts (median), {max(shares):.1f} at most"
    return f"{matched} of {len(shares)} match the DFS start, in the time of {cost}"


def compact_encoders(eigh):
    rng, lines = np.random.default_rng(0), []
    for noise, shape in (
        (collective_dephasing(2), (1, 2)),
        (collective_channel(3), (2, 2)),
        (collective_channel(4), (1, 2)),
        (collective_channel(5), (2, 4)),
        (collective_channel(5), (2, 5)),
    ):
        counts, seconds = [], []
        for trial in range(4):
            frames = [theory.haar(rng, 2) if trial else np.eye(2) for _ in range(noise.num_qubits)]
            frame = reduce(np.kron, frames)
            codes = find_dfs([frame @ k @ frame.conj().T for k in noise.data])
            code = next(code for code in codes if code.gauge_dim == shape[0]).subcode(shape[1])
            began = time.perf_counter()
            counts.append(code.encoder("compact").count_ops()["cx"])
            seconds.append(time.perf_counter() - began)
        lines.append(
            f"\n  {noise.num_qubits} qubits {shape}: {counts} CX, {np.median(seconds):.1f} s"
        )
    return "as found, and in three random local frames" + "".join(lines)


def basis_state_encoders(eigh):
    rng, lines = np.random.default_rng(0), []
    Code(np.eye(4, 2)).encoder("compact")  # Qiskit loads its transpiler's plugins once
    for width in 2, 3, 4, 5, 6, 7, 8, 12, 16:
        counts, seconds = [], []
        for _ in range(5):
            strings = rng.choice(2**width, 4, replace=False)
            code = Code(1.0 * (np.arange(2**width)[:, None] == strings))
            began = time.perf_counter()
            counts.append(code.encoder("compact").count_ops().get("cx", 0))
            seconds.append(time.perf_counter() - began)
        lines.append(f"\n  {width} qubits: {counts} CX, {max(seconds) / eigh[2048]:.2f} E(2048)")
    return "four random bit strings, and the longest time" + "".join(lines)


def dephasing_encoders(eigh):
    lines = []
    for width, levels in (4, 4), (4, 6), (6, 4), (6, 16), (6, 20), (8, 70):
        code = find_dfs(collective_spin(width, "z"), seed=0)[0].subcode(levels)
        maps = None, CouplingMap.from_line(width)
        counts = [code.encoder("compact", coupling_map=each).count_ops()["cx"] for each in maps]
        lines.append(f"\n  {width} qubits, {levels} levels: {counts} CX")
    return "with all pairs coupled, and on a line" + "".join(lines)


CASES = {
    case.__name__: case
    for case in (
        planted_algebras,
        planted_channels,
        adfs_without_a_start,
        compact_encoders,
        basis_state_encoders,
        dephasing_encoders,
    )
}
