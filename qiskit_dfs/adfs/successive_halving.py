"""Successive halving: work a little on many candidates, drop the worst, and repeat on the rest.

A round is one task for each candidate, which `run_round` runs here or on an executor. `survivors`
then picks those that enter the next round. A task that fails does not stop the others.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor, as_completed
from typing import Any, TypeVar

from tqdm import tqdm

from qiskit_dfs.exceptions import DFSError, warn

T = TypeVar("T")


def survivors(
    candidates: Iterable[T],
    cost: Callable[[T], float],
    most: int | None = None,
    ratio: float = math.inf,
) -> list[T]:
    """Return the `most` cheapest candidates, best first, that cost at most `ratio` times the best.

    The ratio is ignored unless the best cost is positive.
    """
    ranked = sorted(candidates, key=cost)[:most]
    if not ranked or (best := cost(ranked[0])) <= 0:
        return ranked
    return [candidate for candidate in ranked if cost(candidate) <= ratio * best]


def run_round(
    tasks: Sequence[Callable[[], T]], executor: Executor | None, bar: tqdm
) -> Iterator[tuple[int, T | Exception]]:
    """Yield the index of each task as it ends, with its result or the exception that it raised.

    Each advances the progress `bar`. Ctrl-C cancels the tasks that have not begun.
    """
    futures = {}
    try:
        for index, task in enumerate(tasks):
            outcome = _caught(executor.submit, task) if executor else _caught(task)
            if executor and not isinstance(outcome, Exception):
                futures[outcome] = index
            else:
                yield index, outcome
                bar.update()
        for future in as_completed(futures):
            yield futures[future], _caught(future.result)
            bar.update()
    finally:
        for future in futures:
            future.cancel()


def describe(error: Exception) -> str:
    """Return an exception's type and message."""
    return f"{type(error).__name__}: {error}"


def report_failures(errors: Sequence[str], total: int, noun: str, remedy: str) -> None:
    """Warn that some of `total` candidates failed with these `errors`, or raise if all did."""
    if errors and len(errors) == total:
        raise DFSError(f"Every {noun} failed. {remedy}: {errors[0]}")
    if errors:
        warn(f"{len(errors)} {noun}(s) failed, the first with {errors[0]}")


def require_executor(executor: Executor | None) -> None:
    """Refuse what is neither an executor nor None."""
    if executor is not None and not isinstance(executor, Executor):
        raise DFSError(
            "executor must be a concurrent.futures.Executor. For Dask, pass client.get_executor()."
        )


def _caught(function: Callable[..., Any], *arguments: object) -> Any:
    try:
        return function(*arguments)
    except Exception as error:
        return error
