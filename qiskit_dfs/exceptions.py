"""The error and the warning that this package raises."""

from __future__ import annotations

import functools
import inspect
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from qiskit.exceptions import QiskitError

_PACKAGE_FOLDER = os.path.dirname(__file__) + os.sep
_INNER_FILES = (_PACKAGE_FOLDER, functools.__file__)  # cached properties run through the second


class DFSError(QiskitError):
    """Base of every error raised by this package.

    Examples:
        >>> from qiskit_dfs import DFSError, decompose
        >>> try:
        ...     decompose([])
        ... except DFSError as error:
        ...     print(error)
        The list of operators is empty. Pass at least one.
    """

    def __str__(self) -> str:
        """Return the message without the quotes that `QiskitError` puts around it."""
        return str(self.message)


class DFSWarning(UserWarning):
    """The input was used, but the answer may not be the one that was meant.

    Examples:
        To stop wherever an answer is in doubt, make it an error.

        >>> import warnings
        >>> from qiskit_dfs import DFSWarning, collective_decay, find_dfs
        >>> with warnings.catch_warnings(action="error", category=DFSWarning):
        ...     codes = find_dfs(collective_decay(2))
    """


@contextmanager
def error_context(context: str) -> Iterator[None]:
    """Put `context` before the message of a `DFSError` that is raised in the `with` block."""
    try:
        yield
    except DFSError as error:
        raise DFSError(f"{context} {error}") from error


def warn(message: str) -> None:
    """Issue a `DFSWarning` that points at the user's line, from any depth in the package."""
    # Climb the call stack to the first frame whose file is outside the package.
    frame = inspect.currentframe()
    stacklevel = 1
    while frame is not None and frame.f_code.co_filename.startswith(_INNER_FILES):
        frame = frame.f_back
        stacklevel += 1
    warnings.warn(message, DFSWarning, stacklevel=stacklevel)
