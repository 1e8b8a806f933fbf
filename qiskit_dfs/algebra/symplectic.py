"""The Pauli engine: elimination over GF(2), carried out with Clifford gates.

Pauli strings are columns of two bit tables, `x` and `z`, with one row for each qubit. A gate is
then a few row operations, which act on all strings at once.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qiskit_dfs.exceptions import DFSError

STEP_KINDS = ("h", "s", "into", "out")
"""Saved codes hold positions in this tuple, so its order is fixed."""


class Step(NamedTuple):
    """Commuting gates: "h" or "s" on `qubits`, or CX from them into, or out to them from, `hub`."""

    kind: str
    qubits: np.ndarray
    hub: int = -1


@dataclass(frozen=True, eq=False)
class PauliFrame:
    """A Clifford unitary after which the errors generate all Paulis on the gauge qubits.

    They also generate Z on each check qubit, and they leave the logical qubits alone.

    Attributes:
        steps: The gates that turn the errors into that form, in order.
        roles: The logical qubits, then the gauge qubits, then the check qubits.
        num_logical: How many qubits are logical.
        num_gauge: How many qubits are gauge.
    """

    steps: list[Step]
    roles: np.ndarray
    num_logical: int
    num_gauge: int

    @property
    def num_checks(self) -> int:
        """How many qubits tell the blocks apart."""
        return len(self.roles) - self.num_logical - self.num_gauge

    def decode(self, x: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return Pauli strings as they act after the decoder, up to phase, with rows by role."""
        x, z = x.copy(), z.copy()
        for step in self.steps:
            _conjugate(step, x, z)
        return x[self.roles], z[self.roles]

    def detected_or_logical(self, x: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Return each string's logical part and syndrome, as a column that is zero if harmless."""
        x, z = self.decode(x, z)
        logical, checks = slice(self.num_logical), slice(self.num_logical + self.num_gauge, None)
        return np.vstack([x[logical], z[logical], x[checks]])

    def logical_operators(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return X and then Z of each logical qubit, as x, z and p in i^p X^x Z^z."""
        count = self.num_logical
        x, z = np.zeros((2, len(self.roles), 2 * count), dtype=bool)
        x[self.roles[:count], np.arange(count)] = True
        z[self.roles[:count], np.arange(count, 2 * count)] = True
        phase = np.zeros(2 * count, dtype=int)
        for step in reversed(self.steps):
            if step.kind == "h":
                phase += 2 * (x[step.qubits] & z[step.qubits]).sum(axis=0)
            elif step.kind == "s":  # run backwards, so this is S†
                phase -= x[step.qubits].sum(axis=0)
            _conjugate(step, x, z)
        return x, z, phase % 4


def pauli_frame(x: np.ndarray, z: np.ndarray) -> PauliFrame:
    """Find the frame for Pauli errors, given as boolean tables of shape (qubits, errors)."""
    errors = np.packbits(x, axis=1), np.packbits(z, axis=1)
    x, z = errors[0].copy(), errors[1].copy()
    steps: list[Step] = []
    gauge: list[int] = []
    checks: list[int] = []

    def apply(*new: Step) -> None:
        for step in new:
            if len(step.qubits):
                _conjugate(step, x, z)
                steps.append(step)

    while (first := _first_string(np.bitwise_or.reduce(x | z))) is not None:
        # Turn one error into Z on a single qubit, the hub.
        has_x, has_z = _bits(x, first), _bits(z, first)
        *others, hub = np.flatnonzero(has_x | has_z).tolist()
        apply(Step("s", np.flatnonzero(has_x & has_z)), Step("h", np.flatnonzero(has_x)))
        apply(Step("into", np.array(others, dtype=int), hub))
        # If another error anticommutes with it, confine that one to the hub as well.
        partner = _first_string(x[hub])
        if partner is not None:
            has_x, has_z = _bits(x, partner), _bits(z, partner)
            has_x[hub] = has_z[hub] = False
            apply(
                Step("s", np.flatnonzero(has_x & has_z)), Step("h", np.flatnonzero(has_z & ~has_x))
            )
            apply(Step("out", np.flatnonzero(has_x | has_z), hub))
        (checks if partner is None else gauge).append(hub)
        x[hub] = z[hub] = 0  # the errors generate whatever any of them does to the hub

    logical = sorted(set(range(len(x))) - {*gauge, *checks})
    roles = np.array(logical + sorted(gauge) + sorted(checks))
    frame = PauliFrame(steps, roles, len(logical), len(gauge))
    if frame.detected_or_logical(*errors).any():
        raise DFSError("The Pauli decomposition failed its own check. Please report this input.")
    return frame


def independent_rows(table: np.ndarray, most: int) -> list[int] | None:
    """Return rows of a bit table that are a basis of its row space; None if over `most`."""
    rows = np.packbits(table, axis=1)
    chosen: list[int] = []
    while (remaining := np.flatnonzero(rows.any(axis=1))).size:
        if len(chosen) == most:
            return None
        chosen.append(int(remaining[0]))
        pivot = rows[chosen[-1]].copy()
        rows[_bits(rows, np.unpackbits(pivot).argmax())] ^= pivot
    return chosen


def _conjugate(step: Step, x: np.ndarray, z: np.ndarray) -> None:
    kind, qubits, hub = step
    if kind == "h":
        x[qubits], z[qubits] = z[qubits], x[qubits]
    elif kind == "s":
        z[qubits] ^= x[qubits]
    else:
        gathered, spread = (x, z) if kind == "into" else (z, x)
        gathered[hub] ^= np.bitwise_xor.reduce(gathered[qubits])
        spread[qubits] ^= spread[hub]


def _first_string(packed_row: np.ndarray) -> int | None:
    return int(np.unpackbits(packed_row).argmax()) if packed_row.any() else None


def _bits(packed: np.ndarray, column: int | np.integer) -> np.ndarray:
    return packed[:, column // 8] & (0x80 >> int(column % 8)) != 0
