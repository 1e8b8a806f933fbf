"""Random generator sets whose structure is known. Each takes a generator of random numbers."""

from collections import Counter

import numpy as np
from qiskit.quantum_info import random_pauli_list

from tests import theory

SIX_PAULIS = ["IIIX", "IIIY", "IIXZ", "IIYZ", "IXZZ", "IYZZ"]


def random_blocks(rng):
    shapes = theory.random_shapes(rng)
    return theory.planted(rng, shapes, count=rng.integers(1, 4)), Counter(shapes)


def repeated_blocks(rng):
    shapes = [tuple(rng.integers(1, 4, size=2).tolist())] * rng.integers(2, 6)
    return theory.planted(rng, shapes), Counter(shapes)


def nearly_equal_blocks(rng):
    shapes = theory.random_shapes(rng) * 2
    nearness = 10.0 ** -rng.integers(2, 7)
    return theory.planted(rng, shapes, nearness=nearness), Counter(shapes)


def pauli_strings(rng):
    width = int(rng.integers(1, 6))
    paulis = random_pauli_list(width, rng.integers(1, 2 * width + 1), seed=rng)
    return _maybe_rotated(rng, list(paulis.to_matrix())), pauli_structure(paulis)


def clifford_algebra(rng):
    count, copies = int(rng.integers(2, 9)), int(rng.integers(1, 3))
    matrices = [np.kron(matrix, np.eye(copies)) for matrix in theory.majoranas(count)]
    return _maybe_rotated(rng, matrices), {(2 ** (count // 2), copies): 1 + count % 2}


FAMILIES = [random_blocks, repeated_blocks, nearly_equal_blocks, pauli_strings, clifford_algebra]


def pauli_structure(paulis):
    """The structure from the GF(2) ranks of the strings and of their commutation table."""
    x, z = paulis.x.astype(int), paulis.z.astype(int)
    gauge = _rank((x @ z.T + z @ x.T) % 2) // 2
    checks = _rank(np.hstack([x, z])) - 2 * gauge
    return {(2**gauge, 2 ** (paulis.num_qubits - gauge - checks)): 2**checks}


def _rank(table):
    basis = []
    for row in table:
        value = int("".join(map(str, row)), 2)
        for pivot in basis:
            value = min(value, value ^ pivot)
        basis += [value] * bool(value)
    return len(basis)


def _maybe_rotated(rng, matrices):
    return theory.rotated(rng, matrices) if rng.random() < 0.5 else matrices
