"""Bare qubits under independent noise, against the same noise as one dense channel."""

import numpy as np
import pytest
from qiskit.quantum_info import Kraus, SuperOp, random_quantum_channel

from qiskit_dfs import LocalNoise
from qiskit_dfs.codes.bare import BareQubits
from qiskit_dfs.codes.fidelity import infidelity_of
from qiskit_dfs.codes.rotating_infidelity import rotating_infidelity_of
from qiskit_dfs.noise.adapters.dispatch import read_channel


def bare_qubits(noise, logical_dim, rotating):
    channel = read_channel(noise)
    infidelity = rotating_infidelity_of(channel) if rotating else infidelity_of(channel)
    return BareQubits(channel, infidelity, logical_dim, rotating=rotating)


@pytest.mark.parametrize("rotating", [False, True])
@pytest.mark.parametrize("logical_dim", [2, 3])
@pytest.mark.parametrize("supports", [[[0], [1], [2], [3]], [[2, 0], [3], [1]], [[3, 1], [1]]])
def test_independent_groups_give_the_figures_of_the_whole_channel(supports, logical_dim, rotating):
    errors = []
    whole = SuperOp(np.eye(4**4))
    for seed, qubits in enumerate(supports):
        dim = 2 ** len(qubits)
        strong = SuperOp(random_quantum_channel(dim, rank=2, seed=seed))
        error = 0.9 * SuperOp(np.eye(dim**2)) + 0.1 * strong
        errors.append((Kraus(error), qubits))
        whole = whole.compose(error, qubits)
    by_group = bare_qubits(LocalNoise(4, errors), logical_dim, rotating)
    at_once = bare_qubits(Kraus(whole), logical_dim, rotating)

    for gauge_dim in 1, 2, 4, 5:
        assert by_group.value(gauge_dim) == pytest.approx(at_once.value(gauge_dim), abs=1e-9)
    start = np.eye(16, logical_dim)
    assert by_group.least_value(start) == pytest.approx(at_once.least_value(start), abs=1e-9)
