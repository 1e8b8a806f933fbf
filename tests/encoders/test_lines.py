"""Encoders on a line, against a search of all CX circuits and against the earlier releases."""

import numpy as np
import pytest
from qiskit.transpiler import CouplingMap

from qiskit_dfs import Code, chained_collective_code, find_dfs
from qiskit_dfs.encoders.connectivity import adjacency
from qiskit_dfs.encoders.routing import cx_count, obeys_coupling_map
from tests.codes.test_subcodes import assert_encodes, tensor
from tests.independent_baths import generators


def cx_on_a_line(code):
    """Check the compact encoder on a line, and return its number of CX."""
    line = CouplingMap.from_line(code.num_qubits)
    encoder = code.encoder("compact", coupling_map=line)
    assert obeys_coupling_map(encoder, adjacency(line, code.num_qubits))
    assert_encodes(encoder, tensor(code))
    return cx_count(encoder)


def fewest_cx_on_a_line(strings, width):
    """By breadth-first search, the fewest CX that take each 2**j to ``strings[j]``."""
    edges = CouplingMap.from_line(width).get_edges()
    frontier = {tuple(2**j for j in range(len(strings)))}
    seen = set()
    length = 0
    while tuple(strings) not in frontier:
        length += 1
        seen |= frontier
        frontier = {
            tuple(string ^ ((string >> control & 1) << target) for string in state)
            for state in frontier
            for control, target in edges
        } - seen
    return length


@pytest.mark.parametrize("seed", range(2))
def test_two_random_strings_and_their_xor_take_the_fewest_cx(seed):
    first, second = np.random.default_rng(seed).choice(np.arange(1, 256), 2, replace=False).tolist()
    code = Code(np.eye(256)[:, [0, first, second, first ^ second]])
    assert cx_on_a_line(code) == fewest_cx_on_a_line([first, second], 8)


# The qubits of each dephasing bath. Then, for 2, 4, 8, ... levels, the fewest CX of any release.
PRODUCTS = {
    "01 23 45": [1, 4, 9],
    "05 14 23": [5, 12, 15],
    "01 23 45 67": [1, 4, 9, 16],
    "04 15 26 37": [7, 13, 19, 29],
    "06 13 27 45": [5, 14, 22, 28],
    "04 16 25 37": [7, 15, 19, 27],
}


@pytest.mark.parametrize(("baths", "lengths"), PRODUCTS.items())
def test_a_product_is_no_longer_than_in_any_release(baths, lengths):
    groups = [[int(digit) for digit in bath] for bath in baths.split()]
    code = find_dfs(generators(groups, "Z"), seed=0)[0]
    for num_logical_qubits, most in enumerate(lengths, start=1):
        assert cx_on_a_line(code.subcode(2**num_logical_qubits)) <= most


def test_a_chained_qubit_is_shorter_than_in_any_release():
    assert cx_on_a_line(chained_collective_code(4).subcode(2)) < 46
