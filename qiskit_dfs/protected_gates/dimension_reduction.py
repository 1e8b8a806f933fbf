"""What some interactions do to a code, in as few dimensions as possible."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg

from qiskit_dfs.algebra.generators import Generators
from qiskit_dfs.algebra.linalg import dagger
from qiskit_dfs.algebra.tolerance import DEFAULT_THRESHOLD, Tolerance
from qiskit_dfs.algebra.wedderburn.engine import block_diagonalize
from qiskit_dfs.protected_gates.interactions import Interaction, logical_action
from qiskit_dfs.utils.resources import COMPLEX_BYTES, require_memory


@dataclass(frozen=True, eq=False)
class ReducedSystem:
    """Hamiltonians and a code in the blocks of the Hamiltonians' algebra, without repetitions.

    A product U of pulses is the gate G for every gauge state if ``U @ code == code @ G`` here.

    Attributes:
        hamiltonians: One matrix for each interaction.
        code: Of shape (dimension, copies, logical levels), and of norm 1.
        supports: The physical qubits of each interaction.
    """

    hamiltonians: np.ndarray
    code: np.ndarray
    supports: Sequence[tuple[int, ...]] = ()

    @cached_property
    def spectra(self) -> tuple[np.ndarray, np.ndarray]:
        """The eigenvalues and the eigenvectors of each Hamiltonian."""
        return np.linalg.eigh(self.hamiltonians)

    @cached_property
    def overlaps(self) -> np.ndarray:
        """At [a, b], the change from the eigenbasis of Hamiltonian b to that of a."""
        bases = self.spectra[1]
        return dagger(bases)[:, None] @ bases[None]

    def on_code(self, hamiltonians: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the logical part h of each Hamiltonian H, and its leakage H W − W (I ⊗ h)."""
        parts = [logical_action(self.code, np.tensordot(h, self.code, 1)) for h in hamiltonians]
        return np.array([h for h, _ in parts]), np.array([leakage for _, leakage in parts])


def reduce_system(interactions: Sequence[Interaction], code: np.ndarray) -> ReducedSystem:
    """Reduce a code of shape (d, gauge, logical), and the interactions on its qubits.

    Two 3-qubit codes under exchange leave 5 + 9 of their 64 dimensions, and two 4-qubit codes 14
    of 256.
    """
    span = _invariant_span(interactions, code.reshape(len(code), -1))
    matrices = np.array([dagger(span) @ each.apply(span) for each in interactions])
    generators = Generators([np.eye(span.shape[1]), *matrices], np.ones(1 + len(matrices)))
    frame, _ = block_diagonalize(generators, Tolerance(), np.random.default_rng(0))
    inside, levels = np.tensordot(dagger(span), code, 1), code.shape[2]
    bases, parts = [], []
    for block in frame.result_blocks():
        # The interactions act on the block's first factor. The second, with the code's gauge,
        # only lists cases in which the gate must work, and most of those repeat one another.
        states = block.isometry.reshape(block.dim, block.gauge_dim, -1)
        cases = np.einsum("dab,dgl->bgal", states.conj(), inside)
        _, sizes, rows = np.linalg.svd(
            cases.reshape(-1, block.gauge_dim * levels), full_matrices=False
        )
        part = (sizes[:, None] * rows)[sizes > DEFAULT_THRESHOLD]
        bases.append(states[:, :, 0])
        parts.append(part.reshape(len(part), block.gauge_dim, levels).swapaxes(0, 1))
    copies = max(part.shape[1] for part in parts)
    small = np.vstack([np.pad(p, [(0, 0), (0, copies - p.shape[1]), (0, 0)]) for p in parts])
    hamiltonians = [
        scipy.linalg.block_diag(*(dagger(basis) @ matrix @ basis for basis in bases))
        for matrix in matrices
    ]
    return ReducedSystem(
        np.array(hamiltonians, dtype=complex).reshape(-1, len(small), len(small)),
        small / np.linalg.norm(small),
        [interaction.qubits for interaction in interactions],
    )


def _invariant_span(interactions: Sequence[Interaction], states: np.ndarray) -> np.ndarray:
    """Return an orthonormal basis of the least invariant subspace that holds the states."""
    span, done = states.astype(complex), 0
    while done < span.shape[1]:
        fresh, done = span[:, done:], span.shape[1]
        require_memory(
            (4 + len(interactions)) * COMPLEX_BYTES * span.size,
            "Following these pulses",
            "Use smaller blocks",
        )
        for interaction in interactions:
            image = interaction.apply(fresh)
            for _ in range(2):  # once more, against cancellation
                image = image - span @ (dagger(span) @ image)
            left, sizes, _ = np.linalg.svd(image, full_matrices=False)
            span = np.hstack([span, left[:, sizes > DEFAULT_THRESHOLD]])
    return span
