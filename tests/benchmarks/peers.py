"""Other libraries on collective noise on 5 qubits. They come with the extra ``peers``."""

from functools import partial
from importlib.util import find_spec

from qiskit_dfs import decompose
from tests import theory
from tests.benchmarks.measure import measure

SPINS = [spin.to_matrix() for spin in theory.spins(5)]
COMMUTANT_DIM = 5**2 + 4**2 + 1


def compare(package, prepare, eigh):
    if find_spec(package) is None:
        return 'skipped: pip install ".[peers]"'
    work = prepare()
    ours, theirs = measure(lambda: decompose(SPINS).unitary, 51), measure(work)
    ratio = theirs.seconds / ours.seconds
    return f"{1e3 * ours.seconds:.1f} ms against {theirs.seconds:.1f} s: {ratio:.0f}× faster"


def with_qsymm():
    import qsymm

    model = qsymm.Model(dict(zip("abc", SPINS, strict=True)), momenta=[])

    def work():
        assert len(qsymm.symmetries(model)[1]) == COMMUTANT_DIM - 1  # it leaves out the identity

    return work


def with_toqito():
    from toqito.matrix_props import commutant

    def work():
        assert len(commutant(SPINS)) == COMMUTANT_DIM

    return work


CASES = {
    "peer_qsymm": partial(compare, "qsymm", with_qsymm),
    "peer_toqito": partial(compare, "toqito", with_toqito),
}
