"""From a saved file to a code, by the reader that each kind of code registers here."""

import os
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from qiskit_dfs.codes.archive import read_archive
from qiskit_dfs.exceptions import DFSError

Fields: TypeAlias = dict[str, np.ndarray]
Reader: TypeAlias = Callable[[Fields], Any]

# Complete once the package is imported, since it exports a name from the module of each kind.
_READERS: dict[str, Reader] = {}


def reader_of(kind: str) -> Callable[[Reader], Reader]:
    """Register a function that checks the arrays of this kind of file, and returns their code."""

    def register(reader: Reader) -> Reader:
        _READERS[kind] = reader
        return reader

    return register


def restore(path: str | os.PathLike[str]) -> Any:
    """Return the code that was saved to `path`."""
    fields = read_archive(path)
    try:
        kind = str(fields["kind"])
        require_intact(kind in _READERS, "kind")
        return _READERS[kind](fields)
    except KeyError as error:
        raise DFSError(f"{path} is damaged: it lacks {error}. Save the code again.") from error
    except DFSError as error:
        raise DFSError(f"{path} does not hold a valid code. {error}") from error


def integers(fields: Fields, name: str, ndim: int) -> np.ndarray:
    """Return a field that must be an array of integers with `ndim` axes."""
    require_intact(fields[name].dtype.kind == "i" and fields[name].ndim == ndim, name)
    return fields[name]


def integer(fields: Fields, name: str) -> int:
    """Return a field that must be one integer."""
    return int(integers(fields, name, 0))


def require_intact(condition: bool | np.bool_, name: str) -> None:
    """Refuse the file, and blame the field `name`, unless the condition holds."""
    if not condition:
        raise DFSError(f"Its '{name}' is damaged. Save the code again.")
