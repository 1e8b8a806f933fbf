"""The control systems of each block and each pair of blocks, under one noise and coupling map."""

from collections.abc import Iterator, Sequence
from functools import cache
from typing import TypeAlias

import numpy as np
from scipy.sparse.csgraph import minimum_spanning_tree

from qiskit_dfs.codes.code import Code, tensor_of, width_of
from qiskit_dfs.encoders.connectivity import Couplings, adjacency, undirected_edges
from qiskit_dfs.exceptions import DFSError
from qiskit_dfs.protected_gates.block_noise import (
    BlockNoise,
    NoiseOnBlocks,
    is_noise_function,
    joint_code,
)
from qiskit_dfs.protected_gates.control_system import ControlSystem, Swap, control_system
from qiskit_dfs.protected_gates.interactions import (
    commutators_with,
    leakage_from,
    safe_interactions,
)
from qiskit_dfs.protected_gates.lie_algebra import describe_algebra, generates, listing, pauli_sum
from qiskit_dfs.protected_gates.pulse_search import StateTransfer
from qiskit_dfs.protected_gates.pulses import Pulse

Group: TypeAlias = tuple[int, ...]
"""The indices of one block or of two, in ascending order."""

_WIDEST_JOINT_NOISE = 10  # beyond this, a noise function is asked only about a gate's own blocks
WIDEST_GROUP = 12
_SHORT_WORK = 0.3  # the search's budget for a gate outside the Lie group


class UnreachableError(DFSError):
    """No sequence of safe pulses was found for a gate."""


class Controls:
    """Consecutive code blocks, and the safe pulses that can act on one or two of them.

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
        self.codes, self._keeps_gauge = codes, keeps_gauge
        self.levels = [c.logical_dim if all_levels else 2**c.num_logical_qubits for c in codes]
        self.starts = np.cumsum([0, *map(width_of, codes)]).tolist()
        allowed = adjacency(coupling_map, self.starts[-1])
        self.graph, self.is_restricted = allowed | allowed.T, coupling_map is not None
        self._has_joint_noise = self.starts[-1] <= _WIDEST_JOINT_NOISE or not is_noise_function(
            noise
        )
        self._noise_on = cache(lambda blocks: NoiseOnBlocks(noise, blocks))
        self._systems: dict[Group, list[ControlSystem]] = {}

    def noise(self) -> NoiseOnBlocks:
        """Return the noise on all the blocks."""
        return self._noise_on(tuple(self.codes))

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

    def systems(self, group: Group) -> list[ControlSystem]:
        """Return the control systems to try for some blocks, with the fewest interactions first."""
        if group not in self._systems:
            self._systems[group] = list(dict.fromkeys(self._find_systems(group)))
        return self._systems[group]

    def sequence(self, group: Group, transfer: StateTransfer) -> list[Pulse]:
        """Return pulses for a state transfer on some blocks, with qubits counted within them."""
        systems = self.systems(group)
        generating = next(
            (system for system in systems if generates(system.algebra, transfer)), None
        )
        # A few gates, such as a swap of two blocks, are possible without a Hamiltonian for them.
        pulses = (
            generating.sequence(transfer)
            if generating
            else systems[-1].sequence(transfer, _SHORT_WORK)
        )
        if pulses is not None:
            return pulses
        if generating:
            raise UnreachableError(
                "The safe interactions generate this gate, but the search found no sequence for "
                "it. Split it into simpler gates, or use smaller blocks."
            )
        raise self.refusal(group, "cannot make this gate")

    def swap(self, pair: Group) -> Swap | None:
        """Return pulses that exchange the qubits of two blocks, if that is a logical gate."""
        swaps = (system.swap for system in self.systems(pair))
        return next((s for s in swaps if s and not (self._keeps_gauge and s.moves_gauge)), None)

    def refusal(self, group: Group, failure: str) -> UnreachableError:
        """Return the error that names the interactions of some blocks, and what they generate."""
        system, qubits = self.systems(group)[-1], self.qubits(group)
        places: dict[str, list[str]] = {}
        for each in system.interactions:
            place = "-".join(str(qubits[q]) for q in each.qubits)
            places.setdefault(pauli_sum(each.matrix), []).append(place)
        names = [f"{name} on {' '.join(where)}" for name, where in places.items()]
        return UnreachableError(
            f"The safe one- and two-qubit interactions ({listing(names) or 'there are none'}) "
            f"{failure}. On block(s) {list(group)} they generate "
            f"{describe_algebra(system.algebra)}. Couple more qubits, take another code, or accept "
            'unprotected gates with synthesis="compact".'
        )

    def _find_systems(self, group: Group) -> Iterator[ControlSystem]:
        qubits = self.qubits(group)
        if len(qubits) > WIDEST_GROUP:
            raise DFSError(
                f"This gate takes {len(qubits)} physical qubits, and pulses can be found on at "
                f"most {WIDEST_GROUP}, except for Pauli codes. Use smaller blocks."
            )
        codes = tuple(self.codes[block] for block in group)
        noise = self.noise() if self._has_joint_noise else self._noise_on(codes)
        places = qubits if self._has_joint_noise else range(len(qubits))
        graph, code = self.graph[np.ix_(qubits, qubits)], self.code(group)
        pairs = undirected_edges(graph)
        commuting = safe_interactions(
            commutators_with(noise.generators, places), len(qubits), pairs
        )
        tree = _spanning_tree(graph, width_of(codes[0]))
        yield control_system(code, [i for i in commuting if len(i.qubits) == 1 or i.qubits in tree])
        yield control_system(code, commuting)
        if noise.decays:
            leakage = leakage_from(joint_code([tensor_of(each) for each in codes]))
            yield control_system(code, safe_interactions(leakage, len(qubits), pairs))


def _spanning_tree(graph: np.ndarray, boundary: int) -> list[tuple[int, int]]:
    """Return the spanning tree most like a line, with the fewest edges between two blocks."""
    qubits = np.arange(len(graph))
    crosses = (qubits[:, None] < boundary) != (qubits < boundary)
    tree = minimum_spanning_tree(graph * (np.abs(qubits[:, None] - qubits) + len(graph) * crosses))
    return undirected_edges((tree + tree.T).toarray())
