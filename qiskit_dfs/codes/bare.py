"""Bare qubits: the baseline that a code has to beat.

A site is a qubit, qudit or oscillator. The state is stored in the lowest levels of a few sites,
with no encoder. The other sites are spectators. A `table` gives such a code as the index of the
computational basis state for each (gauge state, logical level). J = 1 − F is its infidelity.

The whole space has dimension d, and the channel's `sites` are the dimensions of the sites. A
*choice* lists the positions of the sites that store the state.
"""

import math
from collections.abc import Sequence
from itertools import chain, combinations
from typing import NamedTuple

import numpy as np

from qiskit_dfs.codes.fidelity import Infidelity, infidelity_of
from qiskit_dfs.codes.isometry import basis_states
from qiskit_dfs.codes.rotating_infidelity import rotating_infidelity_of
from qiskit_dfs.noise.channel import Channel
from qiskit_dfs.noise.channel_layers import relabel_qubits
from qiskit_dfs.noise.reduced_channels import is_local, most_stable_state
from qiskit_dfs.noise.subsystems import Sites, connected_groups, site_table
from qiskit_dfs.utils.dimensions import num_qubits_for

_LARGEST_DENSE_DIM = 256
"""Up to this dimension, all states of the spectators are tried, even under a dense channel.

That costs next to nothing here, but as much as a search in a much larger space. Trying fewer states
may leave the baseline too easy to beat.
"""


class _BareCode(NamedTuple):
    """A code with no encoder: its J, and its states with shape (d, gauge_dim, logical_dim)."""

    infidelity: float
    states: np.ndarray


class _Part(NamedTuple):
    """Some sites that the noise joins to no others, and the noise on them alone.

    Attributes:
        positions: Their positions among all the sites, in ascending order.
        sites: Their dimensions.
        infidelity: J for codes on them.
    """

    positions: tuple[int, ...]
    sites: Sites
    infidelity: Infidelity

    def table(self, choice: Sequence[int]) -> np.ndarray:
        """Return the part's basis state for each (state of its spectators, state of `choice`)."""
        chosen = [self.positions.index(site) for site in choice]
        return site_table(chosen, self.sites).T

    def product_code(
        self, choice: Sequence[int], logical_dim: int, states: Sequence[np.ndarray]
    ) -> np.ndarray:
        """Return the code with no gauge, in which each spectator s of the part is in ``states[s]``.

        Its shape is (dimension of the part, 1, logical_dim).
        """
        spectator_state = np.ones(1)
        for site in self.positions:
            if site not in choice:
                spectator_state = np.kron(states[site], spectator_state)
        table = self.table(choice)
        code = np.zeros((table.size, 1, logical_dim), dtype=complex)
        for level in range(logical_dim):
            code[table[:, level], 0, level] = spectator_state
        return code


class BareQubits:
    """The best ways to store `logical_dim` levels under a channel, with no encoder.

    Where the noise acts on groups of sites independently, a choice is judged on the groups that it
    touches. Any other group can only leak, and does so alike for all choices.

    Args:
        channel: The noise.
        infidelity: J under that channel.
        logical_dim: The number of levels.
        rotating: Whether `infidelity` undoes the best logical unitary.
    """

    def __init__(
        self, channel: Channel, infidelity: Infidelity, logical_dim: int, *, rotating: bool
    ) -> None:
        self._channel = channel
        self._logical_dim = logical_dim
        self._make_infidelity = rotating_infidelity_of if rotating else infidelity_of
        self._site_choices = sufficient_sites(channel.sites, logical_dim)
        self._best_by_gauge_dim: dict[int, _BareCode] = {}

        num_sites = len(channel.sites)
        supports = [layer.qubits for layer in channel.layers]
        self._groups = connected_groups(supports, num_sites)
        self._whole = _Part(tuple(range(num_sites)), channel.sites, infidelity)
        self._parts = {self._whole.positions: self._whole}

    def least_value(self, isometry: np.ndarray) -> float:
        """Return the least J, if the spectators start in any state and are then ignored.

        Under a wide channel that would cost as much as a search. Beside state 0 and the mixed
        state, only those states are then tried that the spectators have in the code `isometry`.
        """
        least = self.value(self.best_gauge())
        for choice in self._site_choices:
            part = self._part_around(choice)
            table = part.table(choice)
            spectator_dim = len(table)
            if table.size <= _LARGEST_DENSE_DIM:
                spectator_basis = np.eye(spectator_dim)
            else:
                spectators = [site for site in part.positions if site not in choice]
                by_spectator_state = isometry[site_table(spectators, self._channel.sites)]
                spectator_basis, _ = np.linalg.qr(by_spectator_state.reshape(spectator_dim, -1))

            # J is a quadratic form in the spectators' state, so its least value is an eigenvalue.
            form = part.infidelity.bare_operator(table[:, : self._logical_dim], spectator_basis)
            least = min(least, np.linalg.eigvalsh(form)[0])
        return max(0.0, float(least))

    def best_gauge(self) -> int:
        """Return the `gauge_dim` of the best code: 1, or that of all the spectators together."""
        spectator_dims = {self._spectator_dim(choice) for choice in self._site_choices}
        # In a tie the first wins, so a gauge is preferred to none.
        gauge_dims = [*sorted(spectator_dims), 1]
        return min(gauge_dims, key=self.value)

    def value(self, gauge_dim: int) -> float:
        """Return J of the best bare code with this `gauge_dim`; leaving it is leakage."""
        return self._best_code(gauge_dim).infidelity

    def isometry(self, gauge_dim: int) -> np.ndarray:
        """Return the isometry of the best bare code with this `gauge_dim`."""
        return self._best_code(gauge_dim).states.reshape(self._channel.dim, -1)

    def _spectator_dim(self, choice: Sequence[int]) -> int:
        """Return the dimension of all the sites outside a choice."""
        return self._channel.dim // math.prod(self._channel.sites[site] for site in choice)

    def _part_around(self, sites: Sequence[int]) -> _Part:
        """Return the smallest part that holds these sites."""
        touched = [group for group in self._groups if not set(group).isdisjoint(sites)]
        positions = tuple(sorted(chain(*touched)))
        if positions not in self._parts:
            new_position = {site: index for index, site in enumerate(positions)}
            layers = [
                layer for layer in self._channel.layers if set(layer.qubits) <= set(positions)
            ]
            part_sites = tuple(self._channel.sites[site] for site in positions)
            channel = Channel(part_sites, [relabel_qubits(layers, new_position)])
            self._parts[positions] = _Part(positions, part_sites, self._make_infidelity(channel))
        return self._parts[positions]

    def _best_code(self, gauge_dim: int) -> _BareCode:
        """Return the bare code of least J with this `gauge_dim`, which is found only once."""
        if gauge_dim not in self._best_by_gauge_dim:
            candidates = [self._best_code_of_basis_states(gauge_dim)]
            stable_states = self._stable_states() if gauge_dim == 1 else None
            if stable_states is not None:
                candidates.append(self._best_code_with_spectators_in(stable_states))
            self._best_by_gauge_dim[gauge_dim] = min(candidates, key=lambda code: code.infidelity)
        return self._best_by_gauge_dim[gauge_dim]

    def _best_code_of_basis_states(self, gauge_dim: int) -> _BareCode:
        """Return the bare code of least J among those made of computational basis states."""
        # `bare_tables` has a table for each of these choices, or else one that fits no whole sites.
        choices = [sites for sites in self._site_choices if self._spectator_dim(sites) >= gauge_dim]
        tables = bare_tables(self._channel.sites, gauge_dim, self._logical_dim)
        if choices:
            infidelities = [self._value_of_basis_states(choice, gauge_dim) for choice in choices]
        else:
            infidelities = [self._whole.infidelity.bare_value(tables[0])]
        best = int(np.argmin(infidelities))
        return _BareCode(infidelities[best], basis_states(self._channel.dim, tables[best]))

    def _value_of_basis_states(self, choice: Sequence[int], gauge_dim: int) -> float:
        """Return J for a choice of sites, whose gauge is the lowest states of the spectators."""
        levels = slice(self._logical_dim)
        part = self._part_around(choice)
        if gauge_dim == self._spectator_dim(choice):  # no spectator can leak
            return part.infidelity.bare_value(part.table(choice)[:, levels])
        if gauge_dim == 1:
            value_in_part = part.infidelity.bare_value(part.table(choice)[:1, levels])
            ground_states = [np.eye(1, dim)[0] for dim in self._channel.sites]
            return self._with_leakage_outside(part, value_in_part, ground_states)
        return self._whole.infidelity.bare_value(self._whole.table(choice)[:gauge_dim, levels])

    def _best_code_with_spectators_in(self, states: Sequence[np.ndarray]) -> _BareCode:
        """Return the code of least J with no gauge, and with each spectator s in ``states[s]``."""
        infidelities = []
        for choice in self._site_choices:
            part = self._part_around(choice)
            code = part.product_code(choice, self._logical_dim, states)
            value_in_part = part.infidelity.value(code)
            infidelities.append(self._with_leakage_outside(part, value_in_part, states))
        best = int(np.argmin(infidelities))
        code = self._whole.product_code(self._site_choices[best], self._logical_dim, states)
        return _BareCode(infidelities[best], code)

    def _with_leakage_outside(
        self, part: _Part, value_in_part: float, states: Sequence[np.ndarray]
    ) -> float:
        """Return J of a code that has a given J on a part, and each other site s in ``states[s]``.

        The fidelities of independent groups multiply: 1 − J = Π (1 − J_group).
        """
        value = value_in_part
        for group in self._groups:
            if group[0] not in part.positions:
                other = self._part_around(group)
                only_state = other.product_code(choice=(), logical_dim=1, states=states)
                leakage = other.infidelity.value(only_state)
                value += (1 - value) * leakage
        return value

    def _stable_states(self) -> list[np.ndarray] | None:
        """Return the state that each qubit is least likely to leave.

        The result is None if those states are all 0, which the codes of basis states cover, or if
        finding them would be costly.
        """
        channel = self._channel
        is_few_qubits = bool(channel.num_qubits) and channel.dim <= _LARGEST_DENSE_DIM
        is_built_from_local_parts = is_local(channel)
        if not self._site_choices or not (is_built_from_local_parts or is_few_qubits):
            return None

        # This has few Kraus operators, and is right for weak noise.
        approximate_channel = channel.first_order()
        states = []
        for qubit in range(len(channel.sites)):
            state, _ = most_stable_state(approximate_channel, qubit)
            states.append(state)
        if all(amplitude_of_one == 0 for _, amplitude_of_one in states):
            return None
        return states


def bare_tables(sites: Sites, gauge_dim: int, logical_dim: int) -> list[np.ndarray]:
    """Return the (gauge, logical) table of computational states for each choice of bare sites.

    The logical states are the lowest ones of the chosen sites, and the gauge states the lowest of
    the others. Where no whole sites have this shape, the lowest states of the whole space stand in.
    """
    tables = []
    for choice in sufficient_sites(sites, logical_dim):
        # The basis state for each (state of the spectators, state of the chosen sites).
        full_table = site_table(choice, sites).T
        if len(full_table) >= gauge_dim:
            tables.append(full_table[:gauge_dim, :logical_dim])
    if not tables:
        return [np.arange(gauge_dim * logical_dim).reshape(gauge_dim, logical_dim)]
    return tables


def sufficient_sites(sites: Sites, logical_dim: int) -> list[tuple[int, ...]]:
    """Return each choice of sites that holds this many levels with no site to spare.

    `sites` has the number of levels of each site, and a choice has the positions of some.
    """
    choices = []
    for num_chosen in range(1, qubits_needed(logical_dim) + 1):
        for choice in combinations(range(len(sites)), num_chosen):
            sizes = [sites[site] for site in choice]
            num_levels = math.prod(sizes)
            has_spare_site = num_chosen > 1 and num_levels // min(sizes) >= logical_dim
            if num_levels >= logical_dim and not has_spare_site:
                choices.append(choice)
    return choices


def qubits_needed(logical_dim: int) -> int:
    """Return how many bare qubits hold this many levels. Even a single level takes one."""
    return max(1, num_qubits_for(logical_dim))


def quietest_qubits(channel: Channel) -> list[int]:
    """Return the qubits in order of the error that the layers, each on its own, cause on them."""
    errors = np.zeros(len(channel.sites))
    for layer in channel.layers:
        errors[list(layer.qubits)] += layer.site_infidelities(channel.sites)
    return np.argsort(errors, kind="stable").tolist()
