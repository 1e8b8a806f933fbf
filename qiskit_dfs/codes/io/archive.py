"""The container of all saved files, a versioned ``.npz``, and the reader of each kind of code.

A file is a set of named arrays, called its fields. The fields ``format`` and ``version`` say what
it holds. A saved code also has a field ``kind``, which chooses the function that reads the rest.
If it has a field ``subcode_dim``, it holds only that many levels of the code that the rest gives.
If it has a field ``logical_basis``, its levels are those superpositions of that code's levels.
Any kind may have the field ``dims``, the dimensions of its subsystems.

`require_intact(condition, name)` raises an error that the field `name` is damaged, unless the
condition holds.
"""

import math
import os
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from tokenize import TokenError
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from qiskit_dfs.codes.io.atomic_write import atomic_write
from qiskit_dfs.exceptions import DFSError
from qiskit_dfs.utils.dimensions import Sites, sites_of
from qiskit_dfs.utils.resources import require_memory

VERSION = 5
"""The newest format. A kind of code states a version if it needs more than the first."""

# What `zipfile`, and NumPy's parser of array headers, can raise on a damaged file.
_DAMAGED_FILE_ERRORS = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    ValueError,
    RuntimeError,
    SyntaxError,
    TokenError,
)

Fields: TypeAlias = dict[str, np.ndarray]
"""The arrays of a file, by name."""

Reader: TypeAlias = Callable[[Fields], Any]
"""A function that checks the fields of one kind of code, and returns that `Code`."""

# Complete once the package is imported, which imports the module of each kind of code.
_READER_OF_KIND: dict[str, Reader] = {}


class FileFormat(NamedTuple):
    """A type of saved file.

    Attributes:
        noun: What the file holds, such as "code".
        version: The newest version of the format, which is the last that can be read.
        writer: The public method that writes such files, for error messages.
    """

    noun: str
    version: int
    writer: str

    @property
    def name(self) -> str:
        """The value of the file's field ``format``."""
        return f"qiskit-dfs {self.noun}"


_CODE_FORMAT = FileFormat(noun="code", version=VERSION, writer="Code.save")


def write_archive(
    path: str | os.PathLike[str], fields: dict[str, Any], file_format: FileFormat = _CODE_FORMAT
) -> None:
    """Save `fields` with the name of their format. The version is 1 unless they state another."""
    all_fields = {"format": file_format.name, "version": 1, **fields}
    try:
        with atomic_write(_as_path(path)) as file:
            np.savez_compressed(file, **all_fields)
    except OSError as error:
        raise DFSError(
            f"The {file_format.noun} could not be saved to {path}: {error.strerror or error}. "
            "Check that the folder exists, is writable and has room."
        ) from error


def read_archive(path: str | os.PathLike[str], file_format: FileFormat) -> Fields:
    """Return the fields of a saved file, after checking its size, format and version."""
    try:
        fields = _read_fields(path)
    except OSError as error:
        raise DFSError(
            f"{path} could not be read: {error.strerror or error}. Check the path."
        ) from error
    except _DAMAGED_FILE_ERRORS as error:
        raise DFSError(
            f"{path} is truncated, damaged or not a saved {file_format.noun} ({error}). "
            "Save it again."
        ) from error

    version = _version_of(fields)
    has_right_format = str(fields.get("format")) == file_format.name
    if version is None or not has_right_format:
        raise DFSError(
            f"{path} is not a saved {file_format.noun}. "
            f"Load a file that {file_format.writer} wrote."
        )
    if version > file_format.version:
        raise DFSError(
            f"{path} has format version {version}, newer than the {file_format.version} that this "
            "release reads. Upgrade qiskit-dfs."
        )
    return fields


def _read_fields(path: str | os.PathLike[str]) -> Fields:
    """Return every array of an ``.npz`` file, unless they would exceed the memory limit."""
    with zipfile.ZipFile(_as_path(path)) as archive:
        members = archive.infolist()

        # Leave room for two more copies of the arrays, which checking them may make.
        uncompressed_bytes = sum(member.file_size for member in members)
        require_memory(3 * uncompressed_bytes, f"Loading {path}", "Check that it is the right file")

        fields = {}
        for member in members:
            name = member.filename.removesuffix(".npy")
            fields[name] = _read_array(archive, member)
        return fields


def _read_array(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> np.ndarray:
    """Return the array in one member of an ``.npz`` file, or raise `ValueError` if it is unsound.

    NumPy would allocate whatever size the array's header claims before it reads any data. So that
    size is first compared with the bytes that the member really has.
    """
    with archive.open(member) as file:
        npy_version = np.lib.format.read_magic(file)
        if npy_version != (1, 0):
            raise ValueError("unexpected array format")

        shape, _, dtype = np.lib.format.read_array_header_1_0(file)
        claimed_bytes = math.prod(shape) * dtype.itemsize
        bytes_after_header = member.file_size - file.tell()
        # An array of objects is a pickle, of no fixed size. NumPy refuses it below.
        if not dtype.hasobject and claimed_bytes != bytes_after_header:
            raise ValueError("an array's size does not match its header")

        file.seek(0)
        return np.lib.format.read_array(file, allow_pickle=False)


def _version_of(fields: Fields) -> int | None:
    """Return the field ``version``, or None if it is missing or is not one positive integer."""
    version = fields.get("version")
    if version is None:
        return None
    is_one_integer = version.ndim == 0 and version.dtype.kind == "i"
    if not is_one_integer or version < 1:
        return None
    return int(version)


def _as_path(path: str | os.PathLike[str]) -> Path:
    """Return the user's argument as a `Path`, with a leading ``~`` expanded."""
    if not isinstance(path, str | os.PathLike):
        raise DFSError(f"path must be a string or a Path, not a {type(path).__name__}.")
    return Path(os.path.expanduser(path))


def reader_of(kind: str) -> Callable[[Reader], Reader]:
    """Return a decorator that registers a function as the reader of saved codes of this kind."""

    def register(reader: Reader) -> Reader:
        _READER_OF_KIND[kind] = reader
        return reader

    return register


def read_code(fields: Fields) -> Any:
    """Return the `Code` that these fields describe, using the reader of their kind."""
    kind = str(fields["kind"])
    require_intact(kind in _READER_OF_KIND, "kind")
    reader = _READER_OF_KIND[kind]
    code = reader(fields)
    if "subcode_dim" in fields:
        code = code.subcode(long_integer(fields, "subcode_dim"))
    if "logical_basis" in fields:
        code = code._in_logical_basis(_read_logical_basis(fields, code.logical_dim))
    return code


def _read_logical_basis(fields: Fields, logical_dim: int) -> np.ndarray:
    """Return the field ``logical_basis``, after checking that its columns are orthonormal.

    Each column is a level of the saved code, as a superposition of the `logical_dim` levels of the
    code that the other fields describe.
    """
    basis = fields["logical_basis"]
    is_matrix = basis.dtype.kind == "c" and basis.ndim == 2 and basis.size > 0
    require_intact(is_matrix and len(basis) == logical_dim, "logical_basis")
    overlaps = basis.conj().T @ basis
    require_intact(np.allclose(overlaps, np.eye(len(overlaps)), atol=1e-9), "logical_basis")
    return basis


def load_code(path: str | os.PathLike[str]) -> Any:
    """Return the `Code` that was saved to `path`."""
    fields = read_archive(path, _CODE_FORMAT)
    try:
        code = read_code(fields)
        return code._with_dims(_read_dims(fields, code.dim))
    except KeyError as error:
        raise DFSError(f"{path} is damaged: it lacks {error}. Save the code again.") from error
    except DFSError as error:
        raise DFSError(f"{path} does not hold a valid code. {error}") from error


def with_dims_field(fields: dict[str, Any], dims: Sites) -> dict[str, Any]:
    """Return the fields of a code with its `dims`, unless its dimension alone implies them."""
    if dims == sites_of(math.prod(dims)):
        return fields
    version = max(4, fields.get("version", 1))
    return {**fields, "version": version, "dims": np.array(dims)}


def _read_dims(fields: Fields, dim: int) -> Sites:
    """Return the dimensions of the subsystems of a saved code, whose space has dimension `dim`."""
    if "dims" not in fields:
        return sites_of(dim)  # qubits if `dim` is a power of two, and otherwise one qudit
    dims = tuple(integers(fields, "dims", ndim=1).tolist())
    require_intact(min(dims, default=0) > 1 and math.prod(dims) == dim, "dims")
    return dims


def integers(fields: Fields, name: str, ndim: int) -> np.ndarray:
    """Return a field that must be an array of integers with `ndim` axes."""
    array = fields[name]
    require_intact(array.dtype.kind == "i", name)
    require_intact(array.ndim == ndim, name)
    return array


def integer(fields: Fields, name: str) -> int:
    """Return a field that must be one integer."""
    return int(integers(fields, name, ndim=0))


def long_integer(fields: Fields, name: str) -> int:
    """Return a field that must be a hexadecimal string, which holds an integer of any size."""
    try:
        return int(str(fields[name]), 16)
    except ValueError:
        raise _damaged_field_error(name) from None


def require_intact(condition: bool | np.bool_, name: str) -> None:
    """Raise an error which says that the field `name` is damaged, unless the condition holds."""
    if not condition:
        raise _damaged_field_error(name)


def is_permutation(values: np.ndarray | list[int], size: int) -> bool:
    """Return whether `values` holds each of 0, 1, …, size − 1 exactly once."""
    return np.array_equal(np.sort(values), np.arange(size))


def _damaged_field_error(name: str) -> DFSError:
    """Return the error for a saved code whose field `name` has an impossible value."""
    return DFSError(f"Its '{name}' is damaged. Save the code again.")
