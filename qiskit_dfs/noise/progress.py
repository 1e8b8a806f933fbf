"""Progress through the parts of some noise."""

from collections.abc import Collection, Iterator
from typing import TypeVar

from qiskit_dfs.resources import progress_bar

T = TypeVar("T")


def tracked(items: Collection[T], description: str, unit: str) -> Iterator[T]:
    """Yield the items, with a progress bar if that takes long."""
    if len(items) < 2:  # the branches of an error are thousands of such loops
        yield from items
        return
    with progress_bar(description, len(items), unit) as bar:
        for item in items:
            yield item
            bar.update()
