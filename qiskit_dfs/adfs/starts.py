"""The isometries from which the search starts: known codes, near-symmetries and random ones."""

from collections.abc import Iterator, Sequence

import numpy as np

from qiskit_dfs.adfs.local_search import LocalSearch
from qiskit_dfs.adfs.near_symmetries import NearSymmetries
from qiskit_dfs.algebra.linalg import gaussian, polar_factor
from qiskit_dfs.algebra.tolerance import Tolerance
from qiskit_dfs.codes.code import Code, tensor_of
from qiskit_dfs.codes.find.engines import choose_engine
from qiskit_dfs.exceptions import DFSError
from qiskit_dfs.noise.channel import Channel

_MOST_CODES = 16
_SYMMETRY_STARTS = 2


def fitting_starts(
    origin: str, codes: Sequence[Code], gauge_dim: int | None, logical_dim: int
) -> list[LocalSearch]:
    """Return a start from each code that holds the shape; spare logical levels may become gauge."""
    starts = []
    for code in codes[:_MOST_CODES]:
        factor, left_over = divmod(gauge_dim or code.gauge_dim, code.gauge_dim)
        if not left_over and factor * logical_dim <= code.logical_dim:
            states = tensor_of(code.subcode(factor * logical_dim)).reshape(code.dim, -1)
            starts.append(LocalSearch(origin, states, factor * code.gauge_dim))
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
    except DFSError:  # the noise is too large or too imprecise for the exact method
        return []
    starts = fitting_starts("exact", codes, gauge_dim, logical_dim)
    return sorted(starts, key=lambda start: start.gauge_dim)[:1]


def symmetry_starts(
    channel: Channel, gauges: Sequence[int], logical_dim: int, rng: np.random.Generator
) -> Iterator[LocalSearch]:
    """Yield starts from the nearly invariant subspaces of the noise."""
    symmetries = NearSymmetries(channel, rng)
    for gauge_dim in gauges:
        for isometry in symmetries.starts(gauge_dim, logical_dim, _SYMMETRY_STARTS):
            yield LocalSearch("symmetry", isometry, gauge_dim)


def random_start(
    dim: int, gauge_dim: int, logical_dim: int, rng: np.random.Generator
) -> LocalSearch:
    """Return a Haar-random start."""
    isometry = polar_factor(gaussian(rng, (dim, gauge_dim * logical_dim)))[0]
    return LocalSearch("random", isometry, gauge_dim)
