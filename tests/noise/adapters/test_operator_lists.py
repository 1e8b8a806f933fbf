"""A Liouvillian passed as a plain matrix is noticed, and operators are not taken for one."""

import numpy as np
import pytest
import scipy.sparse
from qiskit.quantum_info import SparsePauliOp

from qiskit_dfs import DFSWarning, Lindbladian, decompose
from tests import theory


def liouvillian(hamiltonian, jump, by_rows):
    def sandwich(left, right):
        return np.kron(left, right.T) if by_rows else np.kron(right.T, left)

    drift, identity = -1j * hamiltonian - jump.conj().T @ jump / 2, np.eye(len(jump))
    jumps = sandwich(jump, jump.conj().T)
    return sandwich(drift, identity) + sandwich(identity, drift.conj().T) + jumps


@pytest.mark.parametrize("container", [np.array, scipy.sparse.csc_matrix, np.ndarray.tolist])
@pytest.mark.parametrize("by_rows", [False, True])
@pytest.mark.parametrize(
    ("dim", "energy", "rate"), [(2, 0, 1e-6), (3, 1, 0), (4, 5e9, 1e4), (3, 1, 1)]
)
def test_a_liouvillian_warns(dim, energy, rate, by_rows, container):
    turn, jump = theory.ginibre(np.random.default_rng(dim), 2 * dim, dim).reshape(2, dim, dim)
    matrix = container(liouvillian(energy * (turn + turn.conj().T), np.sqrt(rate) * jump, by_rows))
    for read in (decompose, Lindbladian):
        with pytest.warns(DFSWarning) as caught:
            read(matrix)
        assert "Liouvillian" in str(caught[0].message)
    assert len(Lindbladian([matrix]).jump_operators) == 1


@pytest.mark.parametrize(
    "terms",
    [{"XX": 1, "YY": 1}, {"ZI": 1, "IZ": -1}, {"II": 1, "ZZ": -1}, {"XI": 1, "IX": -1}, {"II": 0}],
)
def test_operators_that_share_its_null_vector_do_not_warn(terms):
    matrix = SparsePauliOp.from_list(terms.items()).to_matrix()
    assert decompose(matrix, seed=0).structure == decompose([matrix], seed=0).structure
