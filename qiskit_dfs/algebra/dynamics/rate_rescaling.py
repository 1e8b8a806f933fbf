"""Master equations with the same invariant subspaces as a given one, and milder scales.

A subspace is invariant if the jumps L and the drift −iH − ½ Σ L†L keep it. In that sum, the
rounding of a large term would hide a small one, so terms whose size cannot matter are resized.
"""

from collections.abc import Sequence
from operator import mul

import numpy as np
import scipy.linalg
import scipy.sparse

from qiskit_dfs.algebra.dynamics.dynamics import Dynamics
from qiskit_dfs.algebra.generators import Generators
from qiskit_dfs.algebra.linalg import (
    Matrix,
    cluster_labels,
    dagger,
    eigh,
    gaussian,
    multiply,
    to_dense,
)
from qiskit_dfs.algebra.tolerance import NEGLIGIBLE, ROUNDING, VISIBLE, Tolerance

_LAB_FRAME = 1e3  # H beside the decay; below this, its rounding does no harm
_LEAST_GAIN = 10.0
_UNTUNED = np.e  # a round factor could make levels meet by accident


def with_even_rates(dynamics: Dynamics, rng: np.random.Generator) -> Dynamics:
    """Give the `reversible_jumps`, whose rates do not matter, the mean rate of the others."""
    if not dynamics.hamiltonian or not all(dynamics.rates):
        return dynamics
    rates, reversible = np.array(dynamics.rates), reversible_jumps(dynamics.operators, rng)
    if not 0 < len(reversible) < len(rates):
        return dynamics
    rates[reversible] = np.delete(rates, reversible).mean()
    factors = np.sqrt(rates) * dynamics.operators.weights
    jumps = list(map(mul, factors, dynamics.operators.matrices))
    return Dynamics.of_equation(jumps, dynamics.hamiltonian.matrices[0])


def reversible_jumps(jumps: Generators, rng: np.random.Generator) -> list[int]:
    """Return the positions of the jumps that can be undone, as those of dephasing or a warm bath.

    If L is normal, or L† is a combination of the jumps, then L† keeps every subspace that the
    jumps keep. So does L†L, whatever its share of the drift.
    """
    probes = gaussian(rng, (jumps.dim, 2 + len(jumps.matrices) // jumps.dim))
    probes /= np.linalg.norm(probes)
    units = list(map(mul, jumps.weights, jumps.matrices))
    images = [probes.ravel(), *(multiply(unit, probes).ravel() for unit in units)]
    span = scipy.linalg.orth(np.transpose(images), rcond=VISIBLE)

    def is_reversible(unit: Matrix) -> bool:
        back = multiply(dagger(unit), probes)
        commutator = multiply(unit, back) - multiply(dagger(unit), multiply(unit, probes))
        outside = back.ravel() - span @ (dagger(span) @ back.ravel())
        return bool(min(np.linalg.norm(commutator), np.linalg.norm(outside)) < NEGLIGIBLE)

    return [position for position, unit in enumerate(units) if is_reversible(unit)]


def with_slow_carrier(dynamics: Dynamics, tolerance: Tolerance) -> Dynamics:
    """Narrow the gaps between bands of energy, such as the qubit frequencies of a lab frame.

    If neither H nor Σ L†L couples the two sides of a gap, then the projector onto one side is a
    polynomial in the drift, so the width of the gap changes no invariant subspace.
    """
    decay = sum(dynamics.rates)
    if not dynamics.hamiltonian or not 0 < _LAB_FRAME * decay < dynamics.frequency:
        return dynamics
    hamiltonian, jumps = dynamics.hamiltonian.matrices[0], dynamics.operators.matrices
    error = (tolerance.threshold if tolerance.is_given else ROUNDING) * dynamics.frequency
    slow = _slowed(hamiltonian, jumps, decay, error)
    if slow is None and not scipy.sparse.issparse(hamiltonian):
        energies, basis = eigh(hamiltonian)
        turned = [dagger(basis) @ jump @ basis for jump in jumps]
        slow = _slowed(np.diag(energies), turned, decay, error)
        slow = None if slow is None else basis @ slow @ dagger(basis)
    return dynamics if slow is None else Dynamics.of_equation(jumps, slow)


def _slowed(
    hamiltonian: Matrix, jumps: Sequence[Matrix], decay: float, error: float
) -> Matrix | None:
    """Return H with every gap that nothing bridges narrowed, or None if little is gained."""
    energies = hamiltonian.diagonal().real
    couplings = scipy.sparse.csr_array(hamiltonian) - scipy.sparse.diags_array(energies)
    couplings = couplings * (abs(couplings) > error)
    levels, places = np.unique(_merged(energies, error), return_inverse=True)
    with_self = couplings + scipy.sparse.eye_array(len(energies)) * abs(couplings).max()
    gaps, is_bridged = np.diff(levels), _bridged([with_self, *jumps], places)
    # The couplings can move each energy by their row sum, which must not close a gap.
    narrow = _UNTUNED * (decay + abs(couplings).sum(axis=1).max())
    slow_levels = np.cumsum(np.append(0, np.where(is_bridged, gaps, np.minimum(gaps, narrow))))
    if _LEAST_GAIN * slow_levels[-1] >= np.ptp(levels):
        return None
    slow = couplings + scipy.sparse.diags_array(slow_levels[places] - slow_levels[places].mean())
    return slow if scipy.sparse.issparse(hamiltonian) else to_dense(slow)


def _merged(values: np.ndarray, gap: float) -> np.ndarray:
    """Make values equal where they differ by error alone."""
    labels = cluster_labels(values, gap)
    return values[np.unique(labels, return_index=True)[1]][labels]


def _bridged(matrices: Sequence[Matrix], places: np.ndarray) -> np.ndarray:
    """Return, for each gap between levels, whether a row of a matrix has entries on both sides."""
    openings = np.zeros(places.max() + 1, dtype=int)
    for matrix in matrices:
        rows, columns = (abs(matrix) > NEGLIGIBLE * abs(matrix).max()).nonzero()
        lowest, highest = np.full(len(places), places.max()), np.zeros_like(places)
        np.minimum.at(lowest, rows, places[columns])
        np.maximum.at(highest, rows, places[columns])
        spans = lowest < highest
        np.add.at(openings, lowest[spans], 1)
        np.add.at(openings, highest[spans], -1)
    return np.cumsum(openings)[:-1] > 0
