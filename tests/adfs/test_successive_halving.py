"""The rounds that the searches for approximate codes and for device codes share."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest
from tqdm import tqdm

from qiskit_dfs.adfs.successive_halving import run_round, survivors


@pytest.mark.parametrize(
    ("costs", "options", "kept"),
    [
        ([5, 1, 2, 3], {"most": 2}, [1, 2]),
        ([5, 1, 2, 3], {"ratio": 3}, [1, 2, 3]),
        ([5, -1, 2], {"ratio": 3}, [-1, 2, 5]),
        ([5, 0], {}, [0, 5]),
        ([], {"ratio": 3}, []),
    ],
)
def test_the_cheapest_survive(costs, options, kept):
    assert survivors(costs, float, **options) == kept


def test_a_failed_task_stops_no_other():
    tasks, bar = [partial(divmod, 7, divisor) for divisor in (2, 0, 3)], tqdm(disable=True)
    with ThreadPoolExecutor(2) as pool:
        for executor in (None, pool):
            outcomes = dict(run_round(tasks, executor, bar))
            assert isinstance(outcomes.pop(1), ZeroDivisionError)
            assert outcomes == {0: (3, 1), 2: (2, 1)}
    refused = dict(run_round(tasks, pool, bar))  # the pool is shut down
    assert [type(error) for error in refused.values()] == 3 * [RuntimeError]
