"""A sequence too long to hold."""

import operator
import sys
from collections.abc import Callable, Sequence
from typing import TypeVar, overload

from qiskit_dfs.exceptions import DFSError
from qiskit_dfs.utils.display import format_count
from qiskit_dfs.utils.resources import require_memory

T = TypeVar("T")

_BYTES_PER_ITEM = 1000


class TooLongError(DFSError, OverflowError):
    """A length that Python's `len` cannot return."""


class LazySequence(Sequence[T]):
    """Items that are made when asked for.

    Attributes:
        size: The number of items; unlike `len`, it may exceed 2^63.
    """

    def __init__(self, size: int, item: Callable[[int], T]) -> None:
        self.size, self._item = size, item

    def __len__(self) -> int:
        if self.size > sys.maxsize:
            raise TooLongError(
                f"There are {format_count(self.size)} items, more than len() can count. "
                "Read .size, or take items by index."
            )
        return self.size

    def __bool__(self) -> bool:
        return self.size > 0

    @overload
    def __getitem__(self, index: int) -> T: ...

    @overload
    def __getitem__(self, index: slice) -> list[T]: ...

    def __getitem__(self, index: int | slice) -> T | list[T]:
        if not isinstance(index, slice):
            return self._item(range(self.size)[operator.index(index)])
        chosen = range(self.size)[index]
        count = max(0, -((chosen.start - chosen.stop) // chosen.step))
        require_memory(_BYTES_PER_ITEM * count, "A slice this long", "Take a shorter one")
        return [self._item(position) for position in chosen]

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, list | tuple):
            return self is other
        return self.size == len(other) and self[:] == list(other)
