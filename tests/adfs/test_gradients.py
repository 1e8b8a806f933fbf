"""Analytic gradients against finite differences."""

import numpy as np
import pytest
from qiskit.quantum_info import Kraus

from qiskit_dfs import LocalNoise
from qiskit_dfs.adfs.local_search import retract
from qiskit_dfs.codes.fidelity import KrausInfidelity, LayeredInfidelity
from qiskit_dfs.noise.adapters.dispatch import read_channel
from tests import theory


def dense_route(rng):
    return KrausInfidelity(theory.random_kraus(rng, 16, 3))


def layered_route(rng):
    places = [[2, 0], [3], [0, 3, 2, 1]]
    errors = [(Kraus(theory.random_kraus(rng, 2 ** len(q), 2)), q) for q in places]
    return LayeredInfidelity(read_channel(LocalNoise(4, errors)))


@pytest.mark.parametrize("route", [dense_route, layered_route])
@pytest.mark.parametrize("shape", [(1, 2), (2, 3), (4, 4)])
def test_the_gradient_through_the_retraction(route, shape):
    rng = np.random.default_rng(0)
    infidelity = route(rng)
    point, direction = theory.ginibre(rng, 2, 16, shape[0] * shape[1])

    def value(matrix):
        return infidelity.value(retract(matrix)[0].reshape(16, *shape))

    isometry, pull_back = retract(point)
    at_point, gradient = infidelity.value_and_gradient(isometry.reshape(16, *shape))
    assert at_point == pytest.approx(value(point), abs=1e-13)
    slope = (value(point + 1e-5 * direction) - value(point - 1e-5 * direction)) / 2e-5
    predicted = np.vdot(pull_back(gradient.reshape(16, -1)), direction).real
    assert predicted == pytest.approx(slope, rel=1e-6, abs=1e-9)
