"""Paths and swaps on coupling graphs, against Qiskit's distances and the swaps' own effect."""

import numpy as np
import pytest
from qiskit.transpiler import CouplingMap

from qiskit_dfs.encoders.connectivity import adjacency, permuting_swaps, removable, shortest_paths

MAPS = [CouplingMap.from_line(6, False), CouplingMap.from_ring(7), CouplingMap.from_grid(3, 3)]


@pytest.mark.parametrize("coupling_map", MAPS)
def test_swaps_follow_the_edges_to_their_destinations(coupling_map):
    graph = adjacency(coupling_map, coupling_map.size())
    held = np.random.default_rng(0).permutation(len(graph)).tolist()
    for a, b in permuting_swaps(graph, held):
        assert graph[a, b] or graph[b, a]
        held[a], held[b] = held[b], held[a]
    assert held == sorted(held)


@pytest.mark.parametrize("coupling_map", MAPS)
def test_paths_are_shortest_in_either_direction(coupling_map):
    paths = shortest_paths(adjacency(coupling_map, coupling_map.size()), 3)
    for end in coupling_map.physical_qubits:
        assert (paths[end][0], paths[end][-1]) == (3, end)
        assert len(paths[end]) - 1 == coupling_map.distance(3, end)


def test_only_the_ends_of_a_line_are_removable():
    assert removable(adjacency(MAPS[0], 6)) == [0, 5]
