"""Rebuilding and validating each kind of code from its saved arrays."""

import os

import numpy as np

from qiskit_dfs.algebra.symplectic import STEP_KINDS, PauliFrame, Step
from qiskit_dfs.codes.chained import chained_collective_code
from qiskit_dfs.codes.code import ROTATIONS, Code
from qiskit_dfs.codes.pauli_code import PauliCode
from qiskit_dfs.exceptions import DFSError

Fields = dict[str, np.ndarray]


def restore(fields: Fields, path: str | os.PathLike[str]) -> Code:
    """Return the code that the arrays read from `path` describe."""
    try:
        kind = str(fields["kind"])
        if kind == "isometry":
            rotation = str(fields["rotation"])
            _require(rotation in ("none", *ROTATIONS), "rotation")
            known = {} if rotation == "none" else {rotation: fields[rotation]}
            return Code(fields["isometry"], int(_integers(fields, "gauge_dim", 0)), **known)
        if kind == "chained":
            return chained_collective_code(int(_integers(fields, "num_logical_qubits", 0)))
        _require(kind == "pauli", "kind")
        return _pauli_code(fields)
    except KeyError as error:
        raise DFSError(f"{path} is damaged: it lacks {error}. Save the code again.") from error
    except DFSError as error:
        raise DFSError(f"{path} does not hold a valid code. {error}") from error


def _pauli_code(fields: Fields) -> PauliCode:
    roles, syndrome, listed = (
        _integers(fields, name, 1) for name in ("roles", "syndrome", "step_qubits")
    )
    num_logical, num_gauge = (
        int(_integers(fields, f"num_{r}_qubits", 0)) for r in ("logical", "gauge")
    )
    table, width = _integers(fields, "steps", 2), len(roles)
    _require(np.array_equal(np.sort(roles), np.arange(width)), "roles")
    _require(
        num_logical > 0 <= num_gauge and num_logical + num_gauge + len(syndrome) == width, "roles"
    )
    _require(np.isin(syndrome, (0, 1)).all(), "syndrome")
    _require(
        table.shape[1] == 3 and (table[:, 2] > 0).all() and table[:, 2].sum() == len(listed),
        "steps",
    )
    steps = []
    for (kind, hub, _), qubits in zip(
        table.tolist(), np.split(listed, np.cumsum(table[:, 2])), strict=False
    ):
        _require(0 <= kind < len(STEP_KINDS), "steps")
        used = qubits.tolist() + ([] if STEP_KINDS[kind] in ("h", "s") else [hub])
        _require(
            len(set(used)) == len(used) and min(used) >= 0 and max(used) < width, "step_qubits"
        )
        steps.append(Step(STEP_KINDS[kind], qubits, hub))
    bits = sum(bit << position for position, bit in enumerate(syndrome.tolist()))
    return PauliCode(PauliFrame(steps, roles, num_logical, num_gauge), bits)


def _integers(fields: Fields, name: str, ndim: int) -> np.ndarray:
    _require(fields[name].dtype.kind == "i" and fields[name].ndim == ndim, name)
    return fields[name]


def _require(condition: bool | np.bool_, name: str) -> None:
    if not condition:
        raise DFSError(f"Its '{name}' is damaged. Save the code again.")
