"""Upper bounds on the CX of each kind of encoder, where the count owes nothing to a lucky search.

The widths lie on both sides of those at which the choice of encoder changes. Where Qiskit's
router sets the count, the bound is the larger of those on Qiskit 2.3 and 2.6.
"""

from functools import cache

import numpy as np
import pytest
from qiskit.quantum_info import SparsePauliOp
from qiskit.transpiler import CouplingMap

from qiskit_dfs import Code, chained_collective_code, collective_spin, find_dfs
from tests.independent_baths import generators


def strings(width):
    return Code(np.eye(2**width)[:, [0, 7, 25, 2**width - 2]])


def all_dephasing_levels(width):
    return find_dfs(collective_spin(width, "z"), seed=0)[0]


def dephasing(width):
    return all_dephasing_levels(width).subcode(4)


def spin_half(width):
    codes = find_dfs(collective_spin(width), seed=0)
    return next(code for code in codes if code.gauge_dim == 2).subcode(2 ** (width // 2))


def gradient(levels):
    """Basis states of 16 qubits, which are permuted as a whole if there are up to 64."""
    sums = [[("Z", [qubit], qubit**power) for qubit in range(16)] for power in (0, 1)]
    noise = [SparsePauliOp.from_sparse_list(terms, 16) for terms in sums]
    return find_dfs(noise, seed=0)[0].subcode(levels)


def pauli(width):
    return find_dfs(["X" * width, "Z" * width], seed=0)[0]


def pauli_qubit(width):
    return pauli(width).subcode(2)


def pauli_qutrit(width):
    return pauli(width).subcode(3)


def chained_qutrit(num_links):
    return chained_collective_code(num_links).subcode(3)


def pairs(count):
    return find_dfs(generators([[2 * k, 2 * k + 1] for k in range(count)], "Z"), seed=0)[0]


def qutrits(count):
    groups = [[3 * k, 3 * k + 1, 3 * k + 2] for k in range(count)]
    return find_dfs(generators(groups, "Z"), seed=0)[0]


@cache
def code_of(family, size):
    return family(size)


def cx_count(circuit):
    return circuit.decompose("swap").count_ops().get("cx", 0)


# The family and size of a code, and its most CX with all couplers and on a line.
COMPACT = [
    (strings, 8, 10, 17),
    (dephasing, 7, 2, 9),
    (dephasing, 12, 2, 21),
    (dephasing, 13, 2, 21),
    (dephasing, 65, 2, 368),
    (spin_half, 7, 15, 69),
    (spin_half, 13, 30, 204),
    (gradient, 64, 36, 297),
    (gradient, 65, 43, 632),
    (pauli, 5, 8, 38),
    (pauli, 11, 20, 188),
    (pauli, 8, 13, 57),
    (pauli_qubit, 11, 10, 28),
    (pauli_qubit, 31, 30, 88),
    (pauli_qutrit, 14, 15, 37),
    (chained_qutrit, 4, 21, 56),
    (chained_collective_code, 2, 10, 40),
    (chained_collective_code, 5, 25, 145),
    (pairs, 4, 10, 16),
    (pairs, 6, 12, 45),
    (pairs, 7, 13, 67),
    (qutrits, 5, 645, 1903),
]


@pytest.mark.parametrize(("family", "size", "most", "most_on_a_line"), COMPACT)
def test_compact_encoders_get_no_longer(family, size, most, most_on_a_line):
    code = code_of(family, size)
    line = CouplingMap.from_line(code.num_qubits)
    assert cx_count(code.encoder("compact")) <= most
    assert cx_count(code.encoder("compact", coupling_map=line)) <= most_on_a_line


@pytest.mark.parametrize("levels", [60, 64, 69])
def test_a_subcode_is_no_longer_than_its_code(levels):
    code = code_of(all_dephasing_levels, 8)
    assert cx_count(code.subcode(levels).encoder("compact")) <= cx_count(code.encoder("compact"))


# The family and size of a code, the synthesis, and the number of unitary gates and the most CX.
DIRECT = [
    (strings, 8, None, 1, 0),
    (dephasing, 10, None, 1, 0),
    (dephasing, 11, None, 0, 2),
    (spin_half, 13, None, 0, 30),
    (pauli, 5, None, 1, 0),
    (pauli, 5, "clifford", 0, 8),
    (pauli, 11, None, 0, 20),
    (chained_collective_code, 2, None, 0, 10),
    (chained_collective_code, 2, "unitary", 1, 0),
    (pairs, 5, None, 1, 0),
    (pairs, 6, None, 6, 6),
    (pairs, 7, "unitary", 7, 6),
    (qutrits, 5, None, 5, 630),
]


@pytest.mark.parametrize(("family", "size", "synthesis", "num_unitaries", "most"), DIRECT)
def test_other_encoders_keep_their_form(family, size, synthesis, num_unitaries, most):
    circuit = code_of(family, size).encoder(synthesis)
    assert circuit.count_ops().get("unitary", 0) == num_unitaries
    assert cx_count(circuit) <= most
