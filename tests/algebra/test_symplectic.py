import numpy as np
import pytest
from qiskit.quantum_info import PauliList, random_pauli_list

from qiskit_dfs import decompose, find_dfs
from qiskit_dfs.algebra import gf2
from tests import families


@pytest.mark.parametrize("density", [0.01, 0.5])
def test_packed_products_are_numpys(density):
    rng = np.random.default_rng(0)
    left, right, tall = (rng.random(shape) < density for shape in [(90, 128), (128, 70), (90, 70)])
    packed = gf2.product(gf2.pack(left), gf2.pack(right))
    assert np.array_equal(packed, gf2.pack(left.astype(int) @ right % 2 == 1))
    packed = gf2.transposed_product(gf2.pack(left), gf2.pack(tall))
    assert np.array_equal(packed, gf2.pack(left.T.astype(int) @ tall % 2 == 1))


def sparse(rng):
    return PauliList.from_symplectic(*(rng.random((2, 140, 160)) < 0.012))


def dependent(rng):
    few = random_pauli_list(90, 70, seed=rng)
    mixing = (rng.random((200, 70)) < 0.03).astype(int)
    return PauliList.from_symplectic(mixing @ few.z % 2, mixing @ few.x % 2)


def checks_before_their_partners(rng):
    z, x = rng.random((2, 170, 150)) < 0.2
    x[:100] = False
    return PauliList.from_symplectic(z, x)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("family", [sparse, dependent, checks_before_their_partners])
def test_errors_that_fill_several_words(family, seed):
    errors = family(np.random.default_rng(seed))
    assert decompose(errors).structure == families.pauli_structure(errors)
    xs, zs = find_dfs(errors)[0].logical_operators()
    assert all(errors.commutes(logical).all() for logical in xs + zs)
    assert np.array_equal([zs.anticommutes(x) for x in xs], np.eye(len(xs)))


def test_more_errors_than_the_qubits_can_tell_apart():
    assert decompose(random_pauli_list(5, 300, seed=0)).structure == {(32, 1): 1}
