"""Independent baths on scattered qubits."""

from qiskit_dfs import find_dfs
from tests import theory
from tests.benchmarks.measure import measure
from tests.benchmarks.speed import report
from tests.independent_baths import decay, generators, scattered


def best_code(noise, shape, eigh):
    def work():
        assert theory.shapes_of(find_dfs(noise)[:1]) == [shape]

    return report(measure(work, 3), eigh)


def product_30_pairs(eigh):
    return best_code(generators(scattered([2] * 30), "Z"), (1, 2**30), eigh)


def product_10_triples(eigh):
    return best_code(generators(scattered([3] * 10), "XYZ"), (2**10, 2**10), eigh)


def product_6_cavities(eigh):
    return best_code(decay(scattered([4] * 6)), (1, 6**6), eigh)


def pairs_with_encoder(count, eigh):
    noise = generators(scattered([2] * count), "Z")
    return report(measure(lambda: find_dfs(noise)[0].encoder("compact"), 3), eigh)


def product_250_pairs(eigh):
    return pairs_with_encoder(250, eigh)


def product_500_pairs(eigh):
    return pairs_with_encoder(500, eigh)


def product_encoders(eigh):
    layouts = {
        "in place": [[k, 30 + k] for k in range(30)],
        "side by side": [[2 * k, 2 * k + 1] for k in range(30)],
        "scattered": scattered([2] * 30),
    }
    codes = {name: find_dfs(generators(pairs, "Z"))[0] for name, pairs in layouts.items()}
    counts = (f"{c.encoder('compact').count_ops()['cx']} CX {name}" for name, c in codes.items())
    return f"30 pairs: {', '.join(counts)}"


CASES = {
    case.__name__: case
    for case in (
        product_30_pairs,
        product_10_triples,
        product_6_cavities,
        product_250_pairs,
        product_500_pairs,
        product_encoders,
    )
}
