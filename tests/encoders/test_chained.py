import functools

import numpy as np
import pytest
from qiskit.quantum_info import Operator, Pauli, Statevector, random_unitary

from qiskit_dfs.encoders.chained import chained_encoder
from qiskit_dfs.exceptions import DFSError


def link_isometry():
    """The documented closed form, with column 2g + l on the qubits (a, b, c) = (0, 2, 1)."""
    exchange = sum(Pauli(label).to_matrix() for label in ("IXX", "IYY", "IZZ"))
    columns = []
    for g in "01":
        singlet = Statevector.from_label(f"1{g}0") - Statevector.from_label(f"0{g}1")
        columns += [singlet.data / np.sqrt(2), exchange @ singlet.data / np.sqrt(6)]
    return np.transpose(columns)


@pytest.mark.parametrize("k", [1, 2, 3])
def test_the_basis_is_the_closed_form(k):
    link = Operator(np.hstack([link_isometry(), np.zeros((8, 4))]))
    expected = Operator(np.eye(2 ** (2 * k + 1)))
    for j in range(k):
        expected = expected.compose(link, [j, k + j, k + j + 1])
    used = 2 ** (k + 1)
    actual = Operator(chained_encoder(k)).data
    np.testing.assert_allclose(actual[:, :used], expected.data[:, :used], atol=1e-13)


@pytest.mark.parametrize("k", [1, 2, 3])
def test_collective_noise_acts_on_the_gauge_qubit(k):
    noise = random_unitary(2, seed=k).data
    noise = noise / np.sqrt(np.linalg.det(noise))
    isometry = Operator(chained_encoder(k)).data[:, : 2 ** (k + 1)]
    collective = functools.reduce(np.kron, [noise] * (2 * k + 1))
    expected = isometry @ np.kron(noise, np.eye(2**k))
    np.testing.assert_allclose(collective @ isometry, expected, atol=1e-13)


def test_a_wide_register_takes_five_cx_per_logical_qubit():
    circuit = chained_encoder(np.int64(500))
    assert circuit.num_qubits == 1001
    assert set(circuit.count_ops()) == {"u", "cx"}
    assert circuit.count_ops()["cx"] == 2500


@pytest.mark.parametrize("k", [0, -1, 1.5, "2", True])
def test_a_bad_size_is_refused(k):
    with pytest.raises(DFSError, match="integer of at least 1"):
        chained_encoder(k)
