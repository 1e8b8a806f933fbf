"""Two blocks exchanged qubit by qubit, which is much shorter than three entangling gates."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qiskit_dfs.algebra.linalg import polar_factor
from qiskit_dfs.algebra.tolerance import CLEAN
from qiskit_dfs.encoders.connectivity import graph_of, permuting_swaps, reachable
from qiskit_dfs.protected_gates.cartan import Cartan
from qiskit_dfs.protected_gates.interactions import Interaction
from qiskit_dfs.protected_gates.pulses import Pulse, evolved


class Swap(NamedTuple):
    """Pulses, the logical gate that they make, and whether they also act on the gauge."""

    pulses: list[Pulse]
    gate: np.ndarray
    moves_gauge: bool


def block_swap(code: np.ndarray, interactions: Sequence[Interaction]) -> Swap | None:
    """Exchange the two halves of the qubits of a code of shape (d, gauge, logical), if it is kept.

    Half a turn of exchange swaps two qubits, and half a turn of XX + YY does so up to phases.
    """
    width = len(code).bit_length() - 1
    half_turns = (Pulse(each, np.pi) for each in interactions if len(each.qubits) == 2)
    swaps = {
        pulse.interaction.qubits: pulse
        for pulse in half_turns
        if abs(Cartan.of(pulse.gate().to_matrix()).angles[1]) > np.pi / 2 - CLEAN
    }
    graph = graph_of(swaps, width)
    if width % 2 or not reachable(graph).all():
        return None
    route = permuting_swaps(graph, np.roll(range(width), width // 2).tolist())
    pulses = [swaps[tuple(sorted(pair))] for pair in route]

    image = evolved(code, pulses)
    # At [g, h], the logical matrix that takes gauge state h to g. They must all be proportional.
    parts = np.einsum("dgl,dhm->ghlm", code.conj(), image, optimize=True)
    gate = polar_factor(max(parts[:, 0], key=np.linalg.norm))[0]
    on_gauge = polar_factor(np.tensordot(parts, gate.conj()))[0]
    if np.abs(image - on_gauge.T @ code @ gate).max() > CLEAN:
        return None
    return Swap(pulses, gate, np.abs(on_gauge - np.eye(len(on_gauge))).max() > CLEAN)
