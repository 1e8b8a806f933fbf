"""The noise of a device's qubits, and where on it an encoder can run.

Noise is held as superoperators, in which each qubit has one index of size 4: twice its row in the
density matrix, plus its column.
"""

import heapq
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import permutations
from typing import NamedTuple, TypeAlias

import numpy as np

from qiskit_dfs.algebra.linalg import PAULIS
from qiskit_dfs.calibration import Calibration, Qubits
from qiskit_dfs.encoders.native import ENTANGLERS
from qiskit_dfs.noise.channel import Channel
from qiskit_dfs.noise.device import gate_noise, relaxation_kraus

Pattern: TypeAlias = tuple[tuple[int, int], ...]
"""The wires of each two-qubit gate of an encoder, in order."""

_MOST_PLACEMENTS = 300
_MOST_PATTERNS = 14  # all that five qubits have


class Coupler(NamedTuple):
    """The best two-qubit gate between two qubits.

    Attributes:
        entangler: Its name; "cx" stands for any gate that is not one of `ENTANGLERS`.
        is_reversed: Whether it runs from the second qubit to the first.
        superoperator: The gate and then its error, with its qubits in its own order.
    """

    entangler: str
    is_reversed: bool
    superoperator: np.ndarray


@dataclass(frozen=True, eq=False)
class Placement:
    """Some qubits of a device, with all their noise. Wire 0 holds the state before encoding.

    Attributes:
        qubits: The device's number for each wire.
        relaxation: The Kraus operators of each wire's wait.
        waits: Their superoperators.
        pulses: The error of one pulse of a one-qubit gate, on each wire.
        flips: Each wire's readout error.
        couplers: Those that work, by their wires in either order.
        noise: The caller's further noise, on the wires.
    """

    qubits: tuple[int, ...]
    relaxation: list[list[np.ndarray]]
    waits: np.ndarray
    pulses: np.ndarray
    flips: np.ndarray
    couplers: dict[tuple[int, int], Coupler]
    noise: Channel | None


def superoperator(kraus: np.ndarray | Sequence[np.ndarray]) -> np.ndarray:
    """Return the superoperator of one or two qubits, with the lowest qubit's index first."""
    stack = np.array(kraus, dtype=complex)
    if stack.shape[-1] == 2:
        return np.einsum("kri,kcj->rcij", stack, stack.conj()).reshape(4, 4)
    stack = stack.reshape(-1, 2, 2, 2, 2)
    return np.einsum("kRrIi,kCcJj->rcRCijIJ", stack, stack.conj()).reshape(16, 16)


class UsableQubits:
    """The qubits and couplers of a device that work, and whose calibration is complete.

    Attributes:
        waits: The relaxation of each qubit that has T1, T2 and, if it counts, a readout error.
        flips: The readout error of each of them.
    """

    def __init__(
        self, calibration: Calibration, pool: Sequence[int], duration: float, readout: bool
    ) -> None:
        self._calibration = calibration
        self._relaxation = {q: relaxation_kraus(calibration.lifetimes(q), duration) for q in pool}
        self.waits: dict[int, np.ndarray] = {}
        self.flips: dict[int, np.ndarray] = {}
        for qubit in filter(calibration.qubit_works, pool):
            chance = calibration.error("measure", (qubit,)) if readout else 0.0
            if None not in calibration.lifetimes(qubit) and chance is not None:
                self.waits[qubit] = superoperator(self._relaxation[qubit])
                self.flips[qubit] = superoperator(
                    np.sqrt([1 - chance, chance])[:, None, None] * PAULIS[:2]
                )
        self._pulses = {
            qubit: superoperator(gate_noise(calibration, name, (qubit,)))
            for qubit in self.waits
            if (name := self._pulse_name(qubit))
        }
        self._links = self._working_links()
        self._gates: dict[tuple[int, ...], np.ndarray] = {}

    def _pulse_name(self, qubit: int) -> str | None:
        """Return the gate of which this qubit's rotations are made, if it is known to work."""
        calibration, placement = self._calibration, (qubit,)
        for name in calibration.pulse_gates(qubit):
            if (
                calibration.works(name, placement)
                and calibration.error(name, placement) is not None
            ):
                return name
        return None

    def _working_links(self) -> dict[int, dict[int, tuple[float, str, Qubits]]]:
        """Return the error, name and direction of the best gate from each qubit to each other."""
        links: dict[int, dict[int, tuple[float, str, Qubits]]] = defaultdict(dict)
        names = self._calibration.gate_names(2)
        for name in [name for name in names if name in ENTANGLERS] or names:
            for pair in self._calibration.working_places(name, self._pulses):
                if (error := self._calibration.error(name, pair)) is not None:
                    (first, second), link = pair, (error, name, pair)
                    best = min(link, links[first].get(second, link))
                    links[first][second] = links[second][first] = best
        return dict(links)

    def placement(self, qubits: tuple[int, ...], noise: Channel | None) -> Placement:
        """Return the noise of qubits on which gates work."""
        couplers = {}
        for (a, first), (b, second) in permutations(enumerate(qubits), 2):
            if second in self._links.get(first, {}):
                _, name, pair = self._links[first][second]
                entangler = name if name in ENTANGLERS else "cx"
                if pair not in self._gates:
                    gate = ENTANGLERS[entangler].to_matrix()
                    self._gates[pair] = superoperator(
                        gate_noise(self._calibration, name, pair) @ gate
                    )
                couplers[a, b] = Coupler(entangler, pair[0] != first, self._gates[pair])
        waits, pulses, flips = (
            np.array([table[qubit] for qubit in qubits])
            for table in (self.waits, self._pulses, self.flips)
        )
        relaxation = [self._relaxation[qubit] for qubit in qubits]
        return Placement(qubits, relaxation, waits, pulses, flips, couplers, noise)

    def trees(self, roots: Sequence[int], most_qubits: int) -> dict[Pattern, list[tuple[int, ...]]]:
        """Return encoders' patterns in which each gate brings in a new qubit, and their placements.

        Wires are numbered breadth first from a root, so that each circuit occurs once. Places are
        listed best first by a rough estimate, and only the best are kept.
        """
        level: dict[Pattern, list[tuple[float, tuple[int, ...]]]] = {
            (): [
                (_error(self.flips[root]) + _error(self.waits[root]) ** 2, (root,))
                for root in roots
                if root in self._pulses
            ]
        }
        trees: dict[Pattern, list[tuple[int, ...]]] = {}
        idle = {qubit: _error(wait) for qubit, wait in self.waits.items()}
        for width in range(1, most_qubits):
            grown = defaultdict(list)
            for pattern, placements in level.items():
                for wire in range(pattern[-1][0] if pattern else 0, width):
                    for estimate, qubits in placements:
                        for new, (error, *_) in self._links.get(qubits[wire], {}).items():
                            if new not in qubits:
                                # A code misses some gate errors, and pairs of others.
                                added = error + idle[new] * sum(idle[qubit] for qubit in qubits)
                                key = (*pattern, (wire, width))
                                grown[key].append((estimate + added, (*qubits, new)))
            best = heapq.nsmallest(_MOST_PATTERNS, grown, key=lambda pattern: min(grown[pattern]))
            level = {pattern: heapq.nsmallest(_MOST_PLACEMENTS, grown[pattern]) for pattern in best}
            trees |= {pattern: [qubits for _, qubits in level[pattern]] for pattern in level}
        return trees


def _error(superoperator: np.ndarray) -> float:
    return float(1 - superoperator.trace().real / 4)
