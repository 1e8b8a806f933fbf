"""The unencoded baseline: the best qubits, qudits or oscillators to hold a state as it is."""

from dataclasses import dataclass

import numpy as np
from qiskit import QuantumCircuit

from qiskit_dfs.algebra.tolerance import NEGLIGIBLE, VISIBLE
from qiskit_dfs.codes.bare import qubits_needed, quietest_qubits, sufficient_sites
from qiskit_dfs.codes.fidelity import infidelity_of
from qiskit_dfs.encoders.unitary import encoding_unitary
from qiskit_dfs.noise.channel import Channel
from qiskit_dfs.noise.subsystems import site_table
from qiskit_dfs.simulation.qudits import Embedding, used_states

_WIDEST_SEARCHED = 64
"""Beyond this dimension the neighbours start in state 0, since others take long to prepare."""


@dataclass(frozen=True, eq=False)
class BareSites:
    """Sites whose lowest levels hold a state. The other sites, their neighbours, are ignored.

    Attributes:
        sites: The qubits, qudits or oscillators that hold the state.
        embedding: How all the sites of the system are embedded in qubits.
        neighbour_state: The state in which the neighbours start, by default 0.
    """

    sites: tuple[int, ...]
    embedding: Embedding
    neighbour_state: np.ndarray | None = None

    @property
    def qubits(self) -> tuple[int, ...]:
        """The qubits in which the sites are embedded."""
        return self.embedding.qubits(self.sites)

    def preparation(self, levels: int) -> QuantumCircuit:
        """Return the circuit that moves the lowest states of `qubits` to the sites' own levels.

        It also prepares the neighbours.
        """
        circuit = QuantumCircuit(self.embedding.num_qubits)
        sizes = [self.embedding.sites[site] for site in self.sites]
        if any(size.bit_count() > 1 for size in sizes[:-1]):  # spare states lie among the levels
            columns = np.eye(2 ** len(self.qubits))[:, used_states(sizes)[:levels]]
            circuit.unitary(encoding_unitary(columns, 1), self.qubits)
        if self.neighbour_state is not None:
            others = [site for site in range(len(self.embedding.sites)) if site not in self.sites]
            qubits = self.embedding.qubits(others)
            column = np.zeros((2 ** len(qubits), 1), dtype=complex)
            column[used_states([self.embedding.sites[s] for s in others]), 0] = self.neighbour_state
            circuit.unitary(encoding_unitary(column, 1), qubits)
        return circuit


def bare_choices(embedding: Embedding, channel: Channel, levels: int) -> list[BareSites]:
    """Return the candidates for holding `levels` states, under a channel on qubits.

    Those are the quietest qubits, or else every set of sites that just suffices. If some bare sites
    fare better beside neighbours that are not in state 0, the best of them are tried too.
    """
    sites = embedding.sites
    beside_others = _best_beside_any_state(embedding, channel, levels)
    if set(sites) == {2} and not beside_others:
        return [
            BareSites(tuple(sorted(quietest_qubits(channel)[: qubits_needed(levels)])), embedding)
        ]
    return [
        BareSites(chosen, embedding) for chosen in sufficient_sites(sites, levels)
    ] + beside_others


def _best_beside_any_state(embedding: Embedding, channel: Channel, levels: int) -> list[BareSites]:
    """Return the best bare sites with their neighbours' best state, unless state 0 is as good."""
    sites = embedding.sites
    is_correlated = any(len(layer.qubits) > 1 for layer in channel.layers)
    if channel.dim > _WIDEST_SEARCHED or channel.pauli_layers is not None or not is_correlated:
        return []
    infidelity, states = infidelity_of(channel), used_states(sites)
    operators = {}
    for chosen in sufficient_sites(sites, levels):
        table = states[site_table(chosen, sites)][:levels].T
        operators[chosen] = infidelity.bare_operator(table, np.eye(len(table)))
    chosen = min(operators, key=lambda each: np.linalg.eigvalsh(operators[each])[0])
    values, vectors = np.linalg.eigh(operators[chosen])
    beside_zero = min(operator[0, 0].real for operator in operators.values())
    gains = values[0] < beside_zero * (1 - VISIBLE) - NEGLIGIBLE
    return [BareSites(chosen, embedding, vectors[:, 0])] if gains else []
