"""The error and the warning that this package raises."""

import inspect
import os
import warnings

from qiskit.exceptions import QiskitError

_PACKAGE_FOLDER = os.path.dirname(__file__) + os.sep


class DFSError(QiskitError):
    """Base of every error raised by this package."""

    def __str__(self) -> str:
        return str(self.message)


class DFSWarning(UserWarning):
    """The input was used, but the answer may not be the one that was meant."""


def warn(message: str) -> None:
    """Issue a `DFSWarning` that points at the caller's line, however deep it arises."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_code.co_filename.startswith(_PACKAGE_FOLDER):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, DFSWarning, stacklevel=level)
