"""A beam search for CX gates alone, for a code whose bit strings are linear in its inputs.

Such a code has a *generator* for each input qubit: the string made from a 1 on that qubit alone.
All its other strings are XORs of those. A CX commutes with XOR, so the gates that take each
generator back to its input qubit decode the whole code.

A string is held as an integer, whose bit q belongs to qubit q. The *distance* between two strings
is the least number of CX gates that turn one into the other.
"""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import shortest_path

from qiskit_dfs.encoders.reversible.flips import Flip
from qiskit_dfs.utils.dimensions import num_qubits_for

# The search keeps tables over all 2**qubits strings, so each qubit more doubles their cost.
_MAX_QUBITS = 12

# How many trial circuits are scored for each CX of the result. More take proportionally longer, and
# seldom save a gate.
_TRIALS_PER_CX = 10_000


def linear_sequence(
    start: np.ndarray, goal: np.ndarray, graph: np.ndarray, max_cx: int
) -> list[Flip] | None:
    """Return at most `max_cx` CX gates on the edges of a graph that turn one table into another.

    The result is None if the strings are not linear, or too wide, or if no such gates are found.

    Args:
        start: The code's strings, as columns with a row for each qubit. The first is all 0.
        goal: Likewise the numbers 0, 1, 2, ... in binary.
        graph: The symmetric adjacency matrix of the qubits.
        max_cx: The most gates that are of interest.
    """
    num_qubits, num_strings = start.shape
    if num_qubits > _MAX_QUBITS or max_cx < 1:
        return None
    num_inputs = num_qubits_for(num_strings)
    generator_bits = start[:, 2 ** np.arange(num_inputs)].astype(int)  # axes (qubit, generator)
    xors_of_generators = (generator_bits @ goal[:num_inputs]) % 2
    if not np.array_equal(xors_of_generators, start):
        return None

    generators = 2 ** np.arange(num_qubits) @ generator_bits
    gates = _decoding_gates(generators, graph, max_cx)
    if gates is None:
        return None

    flips = []
    table = start.copy()
    for control, target in gates:
        flips.append(Flip(target, (control,), table[control].copy()))
        table[target] ^= table[control]
    return flips


def _decoding_gates(
    generators: np.ndarray, graph: np.ndarray, max_cx: int
) -> list[list[int]] | None:
    """Return the [control, target] of at most `max_cx` CX that take generator j to 2**j, or None.

    Each step tries every CX after each circuit of the beam. The new beam has the circuits that
    leave the least sum, over j, of the distance between generator j and 2**j.
    """
    edges = np.argwhere(graph)
    controls, targets = edges.T[:, :, None]
    all_strings = np.arange(2 ** len(graph))
    control_bits = (all_strings >> controls) & 1
    images = all_strings ^ (control_bits << targets)  # at [edge, string], the result of that CX
    input_qubits = np.arange(len(generators))
    distances = _distances_from(2**input_qubits, images)  # axes (input qubit, string)
    beam_size = _TRIALS_PER_CX // len(edges)

    beam = generators[None]  # what each circuit has made of them, with axes (circuit, generator)
    circuits: list[list[int]] = [[]]  # the edge of each CX in each circuit
    seen = {generators.tobytes()}
    for num_cx_left in reversed(range(max_cx)):
        trials = images[:, beam].reshape(-1, len(generators))  # a row for each (edge, circuit)
        trial_distances = distances[input_qubits, trials]
        scores = trial_distances.sum(axis=1)
        can_finish = trial_distances.max(axis=1) <= num_cx_left
        best_first = np.argsort(scores, kind="stable")

        kept = []
        longer_circuits = []
        for trial in best_first[can_finish[best_first]].tolist():
            key = trials[trial].tobytes()
            if key in seen:
                continue
            seen.add(key)
            edge, circuit = divmod(trial, len(beam))
            kept.append(trial)
            longer_circuits.append([*circuits[circuit], edge])
            if len(kept) == beam_size:
                break

        if not kept:
            break
        if scores[kept[0]] == 0:
            return edges[longer_circuits[0]].tolist()
        beam = trials[kept]
        circuits = longer_circuits
    return None


def _distances_from(strings: np.ndarray, images: np.ndarray) -> np.ndarray:
    """Return the distance from each of some strings to every string, with axes in that order.

    ``images[gate, string]`` is the string that a CX gate makes of another.
    """
    _, origins = np.indices(images.shape, dtype=np.int32)
    ends = images.astype(np.int32)  # SciPy's graphs need 32-bit indices
    are_one_cx_apart = csr_array((np.ones(images.size), (origins.ravel(), ends.ravel())))
    return shortest_path(are_one_cx_apart, indices=strings, unweighted=True)
