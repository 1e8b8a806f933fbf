"""Codes that the chain engine finds, which may be too wide for any matrix."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
from qiskit import QuantumCircuit

from qiskit_dfs.algebra.mps.bratteli import CodeDiagram
from qiskit_dfs.algebra.mps.sequential import Row, path_isometry, plan_row
from qiskit_dfs.algebra.result import Block
from qiskit_dfs.codes.code import Code
from qiskit_dfs.codes.io.archive import Fields, reader_of
from qiskit_dfs.codes.io.mps_format import only_the_row, path_fields, read_path_fields
from qiskit_dfs.encoders.routing import cx_count, routed
from qiskit_dfs.encoders.sequential import row_encoder
from qiskit_dfs.exceptions import DFSError
from qiskit_dfs.utils.display import format_count

_WIDEST_FITTED = 6
_WIDEST_UNITARY = 10
_WIDEST_SEARCHED = 12


class Basis:
    """The paths of a code and its row, each worked out on first use and shared by its subcodes."""

    def __init__(self, paths: Callable[[], CodeDiagram], row: Row | None = None) -> None:
        self._paths, self._row = paths, row

    @cached_property
    def paths(self) -> CodeDiagram:
        """The graph of the code."""
        return self._paths()

    @cached_property
    def row(self) -> Row:
        """The levels that come first."""
        return self._row or plan_row(self.paths)

    def block(self, dim: int, gauge_dim: int, logical_dim: int) -> Block:
        """Return the block of the first `logical_dim` levels."""
        return Block(dim, gauge_dim, logical_dim, partial(self._isometry, logical_dim))

    def _isometry(self, logical_dim: int) -> np.ndarray:
        return path_isometry(self.paths, self.row, logical_dim)


class MpsCode(Code):
    """A code whose first levels have an encoder of linear size."""

    def __init__(self, basis: Basis, dim: int, gauge_dim: int, logical_dim: int) -> None:
        super().__init__(basis.block(dim, gauge_dim, logical_dim))
        self._basis = basis

    def _first_levels(self, logical_dim: int) -> Code:
        return MpsCode(self._basis, self.dim, self.gauge_dim, logical_dim)

    @property
    def _qubits_needed(self) -> int:
        return (self.logical_dim - 1).bit_length()

    def _direct(self, synthesis: str | None) -> QuantumCircuit:
        if synthesis is None and self.dim > 2**_WIDEST_UNITARY and self._has_row:
            return self.encoder("compact")
        self._require_searchable(synthesis is None)
        return super()._direct(synthesis)

    @property
    def _has_row(self) -> bool:
        # Levels beyond a power of two enter above the gauge, where a row does not expect them.
        enter_in_order = self.gauge_dim == 1 or self.logical_dim.bit_count() == 1
        return enter_in_order and self._qubits_needed <= self._basis.row.capacity

    def _compact(self, allowed: np.ndarray, budget: float) -> QuantumCircuit:
        if not self._has_row:
            self._require_searchable(True)
            return super()._compact(allowed, budget)
        segments = self._basis.row.segments(self._qubits_needed)
        row = routed(row_encoder(self._basis.paths, segments), allowed)
        if self.dim <= 2**_WIDEST_FITTED and cx_count(row) > self._qubits_needed:
            # The search sees the whole code and its couplings, so on few qubits it often wins.
            return min(row, super()._compact(allowed, budget), key=cx_count)
        return row

    def _require_searchable(self, applies: bool) -> None:
        if applies and self.dim > 2**_WIDEST_SEARCHED:
            row = self._basis.row
            cheap, most = (
                min(count, self.num_logical_qubits) for count in (row.cheap, row.capacity)
            )
            remedy = f"code.subcode(2**{cheap}), or a smaller power of two"
            raise DFSError(
                f"No encoder of linear size is known for all {format_count(self.logical_dim)} "
                f"levels of this code. Take {remedy if cheap else 'a code with a smaller gauge'}"
                + (f"; up to 2**{most} is possible with far more gates." if most > cheap else ".")
            )

    def _fields(self) -> dict[str, Any]:
        paths, row = self._basis.paths, self._basis.row
        if self._qubits_needed <= row.capacity:
            paths, row = only_the_row(paths, row, self._qubits_needed)
        return {"version": 2, "kind": "paths", **path_fields(paths, row, self.logical_dim)}

    def __repr__(self) -> str:
        return super().__repr__().replace(type(self).__name__, Code.__name__, 1)


@reader_of("paths")
def _restore_path_code(fields: Fields) -> Code:
    paths, row, logical_dim = read_path_fields(fields)
    make = partial(CodeDiagram, paths.order, paths.frames, paths.tensors, paths.edges)
    return MpsCode(Basis(make, row), 2 ** len(paths.order), paths.gauge_dim, logical_dim)
