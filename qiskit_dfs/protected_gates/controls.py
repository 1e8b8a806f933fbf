"""What can be done safely to each block, and to each pair of blocks."""

from collections.abc import Iterator, Sequence
from functools import cache
from typing import TypeAlias

import numpy as np
from scipy.sparse.csgraph import minimum_spanning_tree

from qiskit_dfs.codes.code import Code, tensor_of, width_of
from qiskit_dfs.encoders.connectivity import Couplings, adjacency, undirected_edges
from qiskit_dfs.exceptions import DFSError
from qiskit_dfs.protected_gates.drive import Drive, drive_of
from qiskit_dfs.protected_gates.exposure import (
    BlockNoise,
    Exposure,
    is_noise_function,
    joint_code,
)
from qiskit_dfs.protected_gates.fitting import Task
from qiskit_dfs.protected_gates.interactions import (
    commutators_with,
    departures_from,
    safe_interactions,
)
from qiskit_dfs.protected_gates.pulses import Pulse
from qiskit_dfs.protected_gates.reach import describe_algebra, generates, listing, pauli_sum
from qiskit_dfs.protected_gates.swapping import Swap

Group: TypeAlias = tuple[int, ...]
"""The indices of one block or of two, in ascending order."""

_WIDEST_WHOLE = 10  # beyond this, a function is asked only about the blocks that a gate touches
WIDEST_GROUP = 12
_SHORT_WORK = 0.3


class UnreachableError(DFSError):
    """No sequence of safe pulses was found for a gate."""


class Controls:
    """Blocks in a row, under one noise and one coupling map.

    Args:
        codes: The code of each block.
        noise: As for `protected_gate`.
        coupling_map: As for `protected_gate`.
        all_levels: Whether gates act on all levels of a code, and not only on its whole qubits.
        keeps_gauge: Whether gates must leave the gauges alone, or may exchange those of two blocks.
    """

    def __init__(
        self,
        codes: Sequence[Code],
        noise: BlockNoise,
        coupling_map: Couplings = None,
        *,
        all_levels: bool = False,
        keeps_gauge: bool = True,
    ) -> None:
        self.codes, self._noise, self._keeps_gauge = codes, noise, keeps_gauge
        self.levels = [c.logical_dim if all_levels else 2**c.num_logical_qubits for c in codes]
        self.starts = np.cumsum([0, *map(width_of, codes)]).tolist()
        allowed = adjacency(coupling_map, self.starts[-1])
        self.graph, self.is_restricted = allowed | allowed.T, coupling_map is not None
        self._is_whole = self.starts[-1] <= _WIDEST_WHOLE or not is_noise_function(noise)
        self._exposure = cache(lambda blocks: Exposure(noise, blocks))
        self._drives: dict[Group, list[Drive]] = {}

    def exposure(self) -> Exposure:
        """Return the noise on all the blocks."""
        return self._exposure(tuple(self.codes))

    def qubits(self, group: Group) -> list[int]:
        """Return the physical qubits of some blocks."""
        return [q for block in group for q in range(self.starts[block], self.starts[block + 1])]

    def code(self, group: Group) -> np.ndarray:
        """Return the joint code of some blocks, with the levels on which gates act."""
        return joint_code([tensor_of(self.codes[b])[:, :, : self.levels[b]] for b in group])

    def block_graph(self) -> np.ndarray:
        """Return which blocks have a coupled pair of qubits between them."""
        rows = np.logical_or.reduceat(self.graph, self.starts[:-1], axis=0)
        return np.logical_or.reduceat(rows, self.starts[:-1], axis=1)

    def drives(self, group: Group) -> list[Drive]:
        """Return the sets of interactions to try for some blocks, the simplest first."""
        if group not in self._drives:
            self._drives[group] = list(dict.fromkeys(self._find_drives(group)))
        return self._drives[group]

    def sequence(self, group: Group, task: Task) -> list[Pulse]:
        """Return pulses that do a task on some blocks, with qubits counted within those blocks."""
        drives = self.drives(group)
        able = next((drive for drive in drives if generates(drive.algebra, task)), None)
        # A few gates, such as a swap of two blocks, are possible without a Hamiltonian for them.
        pulses = able.sequence(task) if able else drives[-1].sequence(task, _SHORT_WORK)
        if pulses is not None:
            return pulses
        if able:
            raise UnreachableError(
                "The safe interactions generate this gate, but the search found no sequence for "
                "it. Split it into simpler gates, or use smaller blocks."
            )
        raise self.refusal(group, "cannot make this gate")

    def swap(self, pair: Group) -> Swap | None:
        """Return pulses that exchange the qubits of two blocks, if that is a logical gate."""
        swaps = (drive.swap for drive in self.drives(pair))
        return next((s for s in swaps if s and not (self._keeps_gauge and s.moves_gauge)), None)

    def refusal(self, group: Group, failure: str) -> UnreachableError:
        """Return the error that names the interactions of some blocks, and what they generate."""
        drive, qubits = self.drives(group)[-1], self.qubits(group)
        places: dict[str, list[str]] = {}
        for each in drive.interactions:
            place = "-".join(str(qubits[q]) for q in each.qubits)
            places.setdefault(pauli_sum(each.matrix), []).append(place)
        names = [f"{name} on {' '.join(where)}" for name, where in places.items()]
        return UnreachableError(
            f"The safe one- and two-qubit interactions ({listing(names) or 'there are none'}) "
            f"{failure}. On block(s) {list(group)} they generate "
            f"{describe_algebra(drive.algebra)}. Couple more qubits, take another code, or accept "
            'unprotected gates with synthesis="compact".'
        )

    def _find_drives(self, group: Group) -> Iterator[Drive]:
        qubits = self.qubits(group)
        if len(qubits) > WIDEST_GROUP:
            raise DFSError(
                f"This gate takes {len(qubits)} physical qubits, and pulses can be found on at "
                f"most {WIDEST_GROUP}, except for Pauli codes. Use smaller blocks."
            )
        codes = tuple(self.codes[block] for block in group)
        exposure = self.exposure() if self._is_whole else self._exposure(codes)
        places = qubits if self._is_whole else range(len(qubits))
        graph, code = self.graph[np.ix_(qubits, qubits)], self.code(group)
        pairs = undirected_edges(graph)
        commuting = safe_interactions(
            commutators_with(exposure.generators, places), len(qubits), pairs
        )
        tree = _spanning_tree(graph, width_of(codes[0]))
        yield drive_of(code, [i for i in commuting if len(i.qubits) == 1 or i.qubits in tree])
        yield drive_of(code, commuting)
        if exposure.decays:
            departures = departures_from(joint_code([tensor_of(each) for each in codes]))
            yield drive_of(code, safe_interactions(departures, len(qubits), pairs))


def _spanning_tree(graph: np.ndarray, boundary: int) -> list[tuple[int, int]]:
    """Return the edges nearest to a line, with as few as possible across the boundary."""
    qubits = np.arange(len(graph))
    crosses = (qubits[:, None] < boundary) != (qubits < boundary)
    tree = minimum_spanning_tree(graph * (np.abs(qubits[:, None] - qubits) + len(graph) * crosses))
    return undirected_edges((tree + tree.T).toarray())
