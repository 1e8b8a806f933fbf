"""Where a state can be stored with no encoder."""

from dataclasses import dataclass

import numpy as np
from qiskit import QuantumCircuit

from qiskit_dfs.circuits.unitary import encoding_unitary
from qiskit_dfs.codes.bare import qubits_needed, quietest_qubits, sufficient_sites
from qiskit_dfs.noise.channel import Channel
from qiskit_dfs.simulation.embedding import Embedding, used_states


@dataclass(frozen=True, eq=False)
class Bare:
    """The lowest levels of some sites. The other sites start in state 0, and are ignored.

    Attributes:
        sites: The qubits, qudits or oscillators that hold the state.
        embedding: That of the whole system.
    """

    sites: tuple[int, ...]
    embedding: Embedding

    @property
    def qubits(self) -> tuple[int, ...]:
        """The qubits in which the sites are embedded."""
        return self.embedding.qubits(self.sites)

    def placing(self, levels: int) -> QuantumCircuit:
        """Return the circuit that moves the lowest states of `qubits` to the sites' own levels."""
        circuit = QuantumCircuit(self.embedding.num_qubits)
        sizes = [self.embedding.sites[site] for site in self.sites]
        if any(size.bit_count() > 1 for size in sizes[:-1]):  # spare states lie among the levels
            columns = np.eye(2 ** len(self.qubits))[:, used_states(sizes)[:levels]]
            circuit.unitary(encoding_unitary(columns, 1), self.qubits)
        return circuit


def bare_choices(embedding: Embedding, channel: Channel, levels: int) -> list[Bare]:
    """Return the places worth trying under a channel on the embedding's qubits.

    Those are the quietest qubits, or else every set of sites that just suffices.
    """
    sites = embedding.sites
    if set(sites) == {2}:
        return [Bare(tuple(sorted(quietest_qubits(channel)[: qubits_needed(levels)])), embedding)]
    return [Bare(chosen, embedding) for chosen in sufficient_sites(sites, levels)]
