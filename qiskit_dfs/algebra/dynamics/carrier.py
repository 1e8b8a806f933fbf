"""Slowing down the carrier of a lab frame, whose rounding would tilt the states that decay leaves.

A carrier is an operator G that commutes with H and has [G, L] = ω L for each jump operator. Its
rotation commutes with the rest of the evolution, so states end in the same subspace at any speed.
"""

from collections.abc import Sequence

import numpy as np
import scipy.linalg
import scipy.sparse

from qiskit_dfs.algebra.dynamics.evolution import Dynamics
from qiskit_dfs.algebra.linalg import Matrix, cluster_labels, dagger, eigh, rms_norm, to_dense
from qiskit_dfs.algebra.tolerance import NEGLIGIBLE, ROUNDING, Tolerance

_LAB_FRAME = 1e3  # H beside the decay; below this, its rounding does no harm
_LEAST_GAIN = 10.0
_UNTUNED = np.e  # a round factor could make levels meet by accident


def with_slow_carrier(dynamics: Dynamics, tolerance: Tolerance) -> Dynamics:
    """Return dynamics with the same algebra and recurrent subspace, and a gentler H if possible."""
    decay = sum(dynamics.rates)
    if not dynamics.hamiltonian or not 0 < _LAB_FRAME * decay < dynamics.frequency:
        return dynamics
    hamiltonian, jumps = dynamics.hamiltonian.matrices[0], dynamics.operators.matrices
    error = (tolerance.line if tolerance.is_given else ROUNDING) * dynamics.frequency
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
    """Return H with its diagonal carrier as slow as the rest, or None if little is gained."""
    energies = hamiltonian.diagonal().real
    couplings = scipy.sparse.csr_array(hamiltonian) - scipy.sparse.diags_array(energies)
    couplings = couplings * (abs(couplings) > error)
    # No coupling bridges the gaps between these bands, so their projectors lie in the algebra.
    bands = cluster_labels(energies, max(error, 2 * abs(couplings).sum(axis=1).max() + decay))
    energies = _merged(energies, error)
    carrier = _merged(_nearest_carrier(energies, bands, couplings, jumps), error)
    detunings = energies - carrier
    detunings -= detunings.mean()
    carrier -= carrier.mean()
    speed = _UNTUNED * (decay + rms_norm(couplings) + detunings.std())
    if carrier.std() < _LEAST_GAIN * speed:
        return None
    slow = couplings + scipy.sparse.diags_array(detunings + carrier * (speed / carrier.std()))
    return slow if scipy.sparse.issparse(hamiltonian) else to_dense(slow)


def _merged(values: np.ndarray, gap: float) -> np.ndarray:
    """Make values equal where they differ by error alone."""
    labels = cluster_labels(values, gap)
    return values[np.unique(labels, return_index=True)[1]][labels]


def _nearest_carrier(
    energies: np.ndarray, bands: np.ndarray, couplings: Matrix, jumps: Sequence[Matrix]
) -> np.ndarray:
    """Return the carrier's diagonal: constant on each band, and nearest to the band's energy."""
    count = int(bands.max()) + 1
    unknowns = scipy.sparse.eye_array(count + len(jumps), format="csr")  # each band's G, each ω
    conditions = []
    for index, matrix in enumerate([couplings, *jumps]):
        rows, columns = (abs(matrix) > NEGLIGIBLE * abs(matrix).max()).nonzero()
        targets, sources = np.divmod(np.unique(bands[rows] * count + bands[columns]), count)
        steps = unknowns[targets] - unknowns[sources]
        conditions.append(
            steps - unknowns[np.full(len(targets), count + index - 1)] if index else steps
        )
    equations = scipy.sparse.vstack(conditions, format="csr")
    free = scipy.linalg.null_space((equations.T @ equations).toarray(), NEGLIGIBLE)[:count]
    means = np.bincount(bands, energies) / np.bincount(bands)
    return (free @ np.linalg.lstsq(free, means)[0])[bands]
