"""Pauli channels whose terms repeat, cancel or are negative."""

import numpy as np
import pytest
from qiskit.quantum_info import Kraus, Pauli, PauliLindbladMap, SuperOp, process_fidelity
from qiskit_aer.noise import PauliError, PauliLindbladError

from qiskit_dfs import Code, DFSError, find_dfs


def shapes(noise):
    return [(code.gauge_dim, code.logical_dim) for code in find_dfs(noise)]


@pytest.mark.parametrize("rates", [(0.02, -0.02), (0.1, 0.2, -0.3), (0.3, -0.1, -0.2)])
def test_rates_that_cancel_leave_no_error(rates):
    labels, rates = ["ZZ"] + ["XI"] * len(rates), [0.3, *rates]
    assert shapes(PauliLindbladMap.from_list(list(zip(labels, rates, strict=True)))) == [(1, 2)] * 2
    assert shapes(PauliLindbladError(labels, rates)) == [(1, 2)] * 2


def test_a_map_and_its_inverse_are_no_noise():
    learned = PauliLindbladMap.from_list([("ZZ", 0.3), ("XI", 0.02), ("II", -0.1)])
    assert shapes(learned.compose(learned.inverse())) == [(1, 4)]


def test_a_rate_that_nearly_cancels_still_counts():
    terms = [("ZZ", 0.3), ("XI", 0.02), ("XI", -0.02 + 1e-9)]
    assert shapes(PauliLindbladMap.from_list(terms)) == shapes(["ZZ", "XI"])


def test_probabilities_of_one_string_are_summed():
    assert shapes(PauliError(["II", "ZZ", "XI", "XI"], [0.7, 0.3, 0.1, -0.1])) == [(1, 2)] * 2


def test_a_negative_rate_is_accepted_while_the_map_is_a_channel():
    labels, rates = ["IX", "IY", "IZ", "ZI"], np.array([0.5, 0.5, -0.1, 0.2])
    terms = [SuperOp(Kraus(Pauli(label).to_matrix())).data for label in labels]
    exact = np.eye(16)
    for term, chance in zip(terms, (1 - np.exp(-2 * rates)) / 2, strict=True):
        exact = exact @ ((1 - chance) * np.eye(16) + chance * term)
    whole = Code(np.eye(4), 1)
    assert whole.fidelity(PauliLindbladError(labels, rates)) == pytest.approx(
        process_fidelity(SuperOp(exact))
    )
    for too_negative in (-0.3, -1e4):
        with pytest.raises(DFSError, match="negative rate"):
            find_dfs(PauliLindbladError(labels, [0.5, 0.5, too_negative, 0.2]))
