"""Noise on independent groups of qubits that are scattered over a register."""

import numpy as np
from qiskit.quantum_info import SparsePauliOp

from qiskit_dfs import Lindbladian, LocalNoise

LOWER = {"X": 0.5, "Y": 0.5j}


def scattered(sizes, seed=0):
    """Disjoint groups of qubits with these sizes, in random places."""
    qubits = np.random.default_rng(seed).permutation(sum(sizes))
    return [group.tolist() for group in np.split(qubits, np.cumsum(sizes)[:-1])]


def total(letters, group, width):
    """The sum over a group of one Pauli letter, or of {letter: coefficient}."""
    letters = {letters: 1} if isinstance(letters, str) else letters
    terms = [(letter, [qubit], size) for qubit in group for letter, size in letters.items()]
    return SparsePauliOp.from_sparse_list(terms, width)


def generators(groups, axes, idle=0):
    width = sum(map(len, groups)) + idle
    return [total(axis, group, width) for group in groups for axis in axes]


def decay(groups, hamiltonian=None):
    return Lindbladian(generators(groups, [LOWER]), hamiltonian)


def placed(channel, groups):
    return LocalNoise(sum(map(len, groups)), [(channel, group) for group in groups])
