"""Running the starts, here or on an executor."""

import copy
import math
from collections.abc import Sequence
from concurrent.futures import Executor, as_completed

from tqdm import tqdm

from qiskit_dfs.adfs.descent import Descent, Objective
from qiskit_dfs.exceptions import DFSError
from qiskit_dfs.utils.resources import progress_bar

_HEATS = ((20, 8), (60, 4), (200, 2))
"""After this many iterations, only this many starts go on."""

_HOPELESS = 3.0


def require_executor(executor: Executor | None) -> None:
    """Refuse what is neither an executor nor None."""
    if executor is not None and not isinstance(executor, Executor):
        raise DFSError(
            "executor must be a concurrent.futures.Executor. For Dask, pass client.get_executor()."
        )


def race(
    starts: list[Descent], objective: Objective, max_iterations: int, executor: Executor | None
) -> None:
    """Advance the starts in place, in heats after which those that lag are stopped.

    The caller's own starts are never stopped.
    """
    running = list(range(len(starts)))
    for iterations, places in _HEATS:
        if iterations >= max_iterations or all(starts[i].origin == "initial" for i in running):
            break
        _advance(starts, running, objective, iterations, executor)
        running = sorted((i for i in running if not starts[i].error), key=lambda i: starts[i].value)
        leader = starts[running[0]].value if running else 0.0
        cutoff = _HOPELESS * leader if leader > 0 else math.inf
        running = [
            index
            for place, index in enumerate(running)
            if starts[index].origin == "initial"
            or (place < places and starts[index].value <= cutoff)
        ]
    _advance(starts, running, objective, max_iterations, executor)


def attempt(
    start: Descent, objective: Objective, iterations: int, bar: tqdm | None = None
) -> Descent:
    """Run one start, and record its failure so that the others go on."""
    try:
        start.run(objective, iterations, None if bar is None else lambda: bar.update(0))
    except Exception as error:
        start.error = _describe(error)
    return start


def _advance(
    starts: list[Descent],
    chosen: Sequence[int],
    objective: Objective,
    iterations: int,
    executor: Executor | None,
) -> None:
    chosen = [index for index in chosen if not (starts[index].converged or starts[index].error)]
    with progress_bar("Searching", total=len(chosen), unit="start") as bar:
        if executor is None:
            for index in chosen:
                attempt(starts[index], objective, iterations, bar)
                bar.update()
            return
        futures = {}
        try:
            for index in chosen:
                try:
                    futures[
                        executor.submit(
                            attempt, copy.deepcopy(starts[index]), objective, iterations
                        )
                    ] = index
                except Exception as error:
                    starts[index].error = _describe(error)
            for future in as_completed(futures):
                try:
                    starts[futures[future]] = future.result()
                except Exception as error:
                    starts[futures[future]].error = _describe(error)
                bar.update()
        finally:
            for future in futures:
                future.cancel()


def _describe(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}"
