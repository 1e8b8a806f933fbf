"""Single precision is noticed, and exact numbers are not mistaken for it."""

import numpy as np
import pytest

from qiskit_dfs import DFSWarning, Lindbladian, decompose, find_dfs


@pytest.mark.parametrize(
    "energy", [5e9, 4.75e9, 1e10, 5e9 / 4096, 1234567, 7654321.5, 2**24 - 1, 1 + 2**-20, 1 - 2**-22]
)
def test_exact_numbers_do_not_warn(energy):
    noise = Lindbladian([np.diag([1.0, 0, 0, -1])], energy * np.diag([0.0, 1, 1, 2]))
    assert [code.logical_dim for code in find_dfs(noise, seed=0)] == [2]


@pytest.mark.parametrize("unit", [1e-9, 1, 1e3, 2e9 * np.pi])
def test_single_precision_warns_in_any_unit(unit):
    ladder = unit * np.diag(np.sqrt([1, 2, 3, 4]), 1)
    with pytest.warns(DFSWarning, match="single precision"):
        decompose([ladder.astype(np.float32).astype(float)], seed=0)
