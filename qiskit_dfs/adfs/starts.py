"""Where the search begins."""

from collections.abc import Iterator, Sequence
from itertools import combinations, islice

import numpy as np

from qiskit_dfs.adfs.local_search import LocalSearch
from qiskit_dfs.adfs.near_symmetries import NearSymmetries
from qiskit_dfs.adfs.objective import CodeInfidelity
from qiskit_dfs.algebra.linalg import gaussian, polar_factor
from qiskit_dfs.algebra.tolerance import Tolerance
from qiskit_dfs.codes.bare import qubits_needed, quietest_qubits
from qiskit_dfs.codes.code import Code, tensor_of
from qiskit_dfs.codes.find.engines import choose_engine
from qiskit_dfs.exceptions import DFSError
from qiskit_dfs.noise.channel import Channel
from qiskit_dfs.noise.reduced_channels import marginal
from qiskit_dfs.noise.subsystems import site_table

_MOST_CODES = 16
_SYMMETRY_STARTS = 2
_MOST_SUBSETS = 28
_SUBSET_ITERATIONS = 15


def fitting_starts(
    origin: str, codes: Sequence[Code], gauge_dim: int | None, logical_dim: int
) -> list[LocalSearch]:
    """Return a start from each code that holds the shape; spare levels may join the gauge."""
    starts = []
    for code in codes[:_MOST_CODES]:
        factor, left_over = divmod(gauge_dim or code.gauge_dim, code.gauge_dim)
        if not left_over and factor * logical_dim <= code.logical_dim:
            states = tensor_of(code.subcode(factor * logical_dim))
            starts.append(
                LocalSearch(origin, states.reshape(code.dim, -1), factor * code.gauge_dim)
            )
    return starts


def small_gauges(dim: int, logical_dim: int) -> list[int]:
    """Return the gauge dimensions that are searched in full; collective noise has none larger."""
    return list(range(1, min(dim // logical_dim, max(8, dim.bit_length())) + 1))


def exact_starts(
    channel: Channel, gauge_dim: int | None, logical_dim: int, rng: np.random.Generator
) -> list[LocalSearch]:
    """Return the exact code of the smallest gauge that has this shape, if there is one."""
    try:
        codes = choose_engine(channel, Tolerance(), rng).codes()
    except DFSError:  # too large or too marginal for the exact method, which the search is not
        return []
    return sorted(
        fitting_starts("exact", codes, gauge_dim, logical_dim), key=lambda s: s.gauge_dim
    )[:1]


def symmetry_starts(
    channel: Channel, gauges: Sequence[int], logical_dim: int, rng: np.random.Generator
) -> Iterator[LocalSearch]:
    """Yield starts from the nearly invariant subspaces of the noise."""
    symmetries = NearSymmetries(channel, rng)
    for gauge_dim in gauges:
        for isometry in symmetries.starts(gauge_dim, logical_dim, _SYMMETRY_STARTS):
            yield LocalSearch("symmetry", isometry, gauge_dim)


def few_qubit_starts(
    channel: Channel, logical_dim: int, rng: np.random.Generator
) -> Iterator[LocalSearch]:
    """Yield the best codes on one or two qubits more than bare ones need, ignoring the others."""
    least = qubits_needed(logical_dim)
    quietest = quietest_qubits(channel) if set(channel.sites) == {2} else []
    for width in range(least + 1, min(least + 3, len(quietest))):
        found = []
        gauge_dim = 2 ** (width - least - 1)  # one qubit's worth of the space is given up
        for qubits in islice(combinations(quietest, width), _MOST_SUBSETS):
            seen = marginal(channel, qubits)
            descent = next(symmetry_starts(seen, [gauge_dim], logical_dim, rng))
            descent.run(CodeInfidelity(seen), _SUBSET_ITERATIONS)
            found.append((descent, qubits))
        descent, qubits = min(found, key=lambda pair: pair[0].value)
        order = site_table(qubits, channel.sites).T.ravel()
        isometry = np.kron(np.eye(channel.dim >> width), descent.isometry)[np.argsort(order)]
        yield LocalSearch("few qubits", isometry, isometry.shape[1] // logical_dim)


def random_start(
    dim: int, gauge_dim: int, logical_dim: int, rng: np.random.Generator
) -> LocalSearch:
    """Return a Haar-random start."""
    return LocalSearch(
        "random", polar_factor(gaussian(rng, (dim, gauge_dim * logical_dim)))[0], gauge_dim
    )
