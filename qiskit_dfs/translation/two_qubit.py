"""Two-qubit gates that equal a CZ up to one-qubit gates, and how a device makes them.

Such a gate is *like a CZ*. Among them are cx, ecr, and rxx or rzz at ±π/2. A device makes one from
its own gate that is like a CZ, or else from two of another gate, such as iswap or rxx(π/4).

A *local* gate is a pair of one-qubit gates, as an array with the axes (qubit, row, column). In a
4 × 4 matrix, qubit 0 is the lowest bit.
"""

import math
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from qiskit.circuit import library
from qiskit.synthesis import TwoQubitWeylDecomposition

from qiskit_dfs.calibration import DeviceGate
from qiskit_dfs.translation.rotations import IDENTITY, ROUNDING, equal_up_to_phase, r, rz

_I = IDENTITY
_X = library.XGate().to_matrix()
_Z = library.ZGate().to_matrix()
_H = library.HGate().to_matrix()
_CZ = library.CZGate().to_matrix()
_NO_GATES = np.array([_I, _I])

_TRIAL_ANGLES = tuple(math.pi * share for share in (1 / 2, -1 / 2, 1, -1, 3 / 2, 1 / 4, -1 / 4))
"""The values at which a device's gate is tried, for each of its angles in turn."""

_GATES_BETWEEN = [
    _I,
    *(r(theta, axis) for theta in (math.pi / 2, math.pi) for axis in (0, math.pi / 2)),
    rz(math.pi / 2),
]
"""The one-qubit gates that are tried between two of a device's two-qubit gates."""


class GatesAround(NamedTuple):
    """The local gates that turn some two-qubit gate G into a CZ = after · G · before."""

    before: np.ndarray
    after: np.ndarray


class Recipe(NamedTuple):
    """A two-qubit gate as a device makes it, up to a phase.

    Attributes:
        angles: Those of the device's gate.
        local_gates: Those before, between and after its uses, of which there is one fewer.
    """

    angles: tuple[float, ...]
    local_gates: list[np.ndarray]

    @property
    def num_uses(self) -> int:
        """How often the device's gate runs."""
        return len(self.local_gates) - 1

    @property
    def has_local_gates(self) -> bool:
        """Whether it takes more than the device's gate alone."""
        return any(not np.array_equal(gate, _NO_GATES) for gate in self.local_gates)

    def matrix(self, gate: DeviceGate) -> np.ndarray:
        """Return the unitary that it makes with the device's gate."""
        first, *later = self.local_gates
        product = _local_matrix(first)
        for local_gate in later:
            product = _local_matrix(local_gate) @ gate.matrix(self.angles) @ product
        return product


def gates_around(matrix: np.ndarray) -> GatesAround | None:
    """Return the local gates that turn a gate into a CZ, or None if it is not like a CZ."""
    for known_matrix, around in _KNOWN_GATES:
        if equal_up_to_phase(matrix, known_matrix):
            return around

    # Any gate is K1 · exp(i (a XX + b YY + c ZZ)) · K2, for local K1 and K2.
    weyl = TwoQubitWeylDecomposition(matrix, fidelity=None)
    if math.dist((weyl.a, weyl.b, weyl.c), (math.pi / 4, 0, 0)) > ROUNDING:
        return None
    around_rxx = _around_ising_gate(frames=(_H, _H), sign=-1)  # exp(iπ XX / 4) is rxx(−π/2)
    first = np.array([weyl.K2r, weyl.K2l])
    last = np.array([weyl.K1r, weyl.K1l])
    return GatesAround(_inverse(first) @ around_rxx.before, around_rxx.after @ _inverse(last))


def recipes_for(matrix: np.ndarray, gate: DeviceGate) -> list[Recipe]:
    """Return the ways to make a gate that is like a CZ from a device's gate, if there are any."""
    return _cached_recipes(tuple(matrix.ravel().tolist()), gate)


@lru_cache(maxsize=256)  # circuits hold few kinds of two-qubit gate
def _cached_recipes(entries: tuple[complex, ...], gate: DeviceGate) -> list[Recipe]:
    """Return `recipes_for` the matrix with these 16 entries."""
    matrix = np.reshape(entries, (4, 4))
    cz_recipes = _cz_recipes(gate)
    around = gates_around(matrix)
    if around is None or not cz_recipes:
        return []

    # The device may have the gate itself. Or a Z on each side, which is often free, may turn the
    # sign of its angle, as it does for rxx.
    recipes = []
    for outer in (_NO_GATES, np.array([_Z, _I]), np.array([_I, _Z])):
        for angles, (_, *between, _) in cz_recipes:
            recipe = Recipe(angles, [outer, *between, outer])
            if equal_up_to_phase(matrix, recipe.matrix(gate)):
                recipes.append(recipe)

    # The way through a CZ always works.
    angles, (first, *between, last) = cz_recipes[0]
    local_gates = [first @ _inverse(around.before), *between, _inverse(around.after) @ last]
    return [*recipes, Recipe(angles, local_gates)]


def with_qubits_swapped(matrix: np.ndarray) -> np.ndarray:
    """Return the matrix of the same gate on its qubits in the other order."""
    order = [0, 2, 1, 3]
    return matrix[np.ix_(order, order)]


def _cz_recipes(gate: DeviceGate) -> list[Recipe]:
    """Return the ways to make a CZ that use a device's gate once, or else twice."""
    trial_angles = dict.fromkeys(_trial_angles(gate))  # without repeats
    once = []
    for angles in trial_angles:
        around = gates_around(gate.matrix(angles))
        if around is not None:
            once.append(Recipe(angles, [around.before, around.after]))
    if once:
        return once

    for angles in trial_angles:
        matrix = gate.matrix(angles)
        for one_qubit_gate in _GATES_BETWEEN:
            between = np.array([one_qubit_gate, _I])
            around = gates_around(matrix @ _local_matrix(between) @ matrix)
            if around is not None:
                return [Recipe(angles, [around.before, between, around.after])]
    return []


def _trial_angles(gate: DeviceGate) -> Iterator[tuple[float, ...]]:
    """Yield a gate's smallest angles, and those with any one changed to an allowed trial value."""
    yield gate.smallest_angles
    for index, bounds in enumerate(gate.bounds):
        for trial_angle in _TRIAL_ANGLES:
            angles = list(gate.smallest_angles)
            angles[index] = bounds.nearest(trial_angle)
            yield tuple(angles)


def _local_matrix(local_gate: np.ndarray) -> np.ndarray:
    """Return the 4 × 4 matrix of a local gate."""
    return np.kron(local_gate[1], local_gate[0])


def _inverse(local_gate: np.ndarray) -> np.ndarray:
    """Return the inverse of a local gate."""
    return local_gate.conj().mT


def _around_ising_gate(frames: tuple[np.ndarray, np.ndarray], sign: int) -> GatesAround:
    """Return the gates around exp(∓iπ P ⊗ Q / 4), whose `frames` F give P and Q as F Z F†.

    A CZ is rzz(±π/2) and then Rz(∓π/2) on both qubits, up to a phase.
    """
    before = np.array(frames)
    return GatesAround(before, after=rz(-sign * math.pi / 2) @ _inverse(before))


def _known_gates() -> list[tuple[np.ndarray, GatesAround]]:
    """Return the usual gates that are like a CZ, each with the simplest gates around it."""
    h_on_target = np.array([_I, _H])
    before_ecr = np.array([library.SdgGate().to_matrix(), library.SXdgGate().to_matrix() @ _H])
    known = [
        (_CZ, GatesAround(_NO_GATES, _NO_GATES)),
        (library.CXGate().to_matrix(), GatesAround(h_on_target, h_on_target)),
        (library.ECRGate().to_matrix(), GatesAround(before_ecr, np.array([_X, _H]))),
    ]
    z_to_x = r(math.pi / 2, axis=math.pi / 2)
    z_to_y = r(-math.pi / 2, axis=0)
    frames_by_gate = {
        library.RXXGate: (z_to_x, z_to_x),
        library.RYYGate: (z_to_y, z_to_y),
        library.RZZGate: (_I, _I),
        library.RZXGate: (_I, z_to_x),
    }
    for gate_class, frames in frames_by_gate.items():
        for sign in (1, -1):
            matrix = gate_class(sign * math.pi / 2).to_matrix()
            known.append((matrix, _around_ising_gate(frames, sign)))

    swapped = []
    for matrix, (before, after) in known:
        swapped.append((with_qubits_swapped(matrix), GatesAround(before[::-1], after[::-1])))
    return known + swapped


_KNOWN_GATES = _known_gates()
