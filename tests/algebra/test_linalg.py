import numpy as np
import pytest
from qiskit.quantum_info import random_unitary

from qiskit_dfs.algebra.linalg import eigh

DIM = 300
SPECTRA = {
    "simple": np.linspace(-1, 2, DIM),
    "degenerate": np.arange(DIM) // 40 - 3.0,
    "nearly degenerate": np.arange(DIM) // 40 + 1e-11 * np.arange(DIM),
    "of rank one": 1e-150 * np.eye(DIM)[-1],
    "graded, in rad/s": np.geomspace(1e-3, 3e10, DIM),
    "zero": np.zeros(DIM),
}


@pytest.mark.parametrize("spectrum", SPECTRA.values(), ids=SPECTRA)
def test_eigh_finds_a_planted_spectrum(spectrum):
    unitary = random_unitary(DIM, seed=0).data
    matrix = (unitary * spectrum) @ unitary.conj().T
    before, rounding = matrix.copy(), 1e-13 * abs(spectrum).max()
    values, vectors = eigh(matrix)
    assert abs(values - spectrum).max() <= rounding
    assert abs(matrix @ vectors - vectors * values).max() <= rounding
    assert abs(vectors.conj().T @ vectors - np.eye(DIM)).max() < 1e-13
    assert np.array_equal(matrix, before)
