"""How far the generators are from the form that a chain gives them, on the whole register.

Errors that pass at every step may add up. Each level loses a part of the left factors that is
orthogonal to all earlier losses, so their Gram matrices add, and nothing has to cancel.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping

import numpy as np

from qiskit_dfs.algebra.chain.catalogue import Branches, with_site
from qiskit_dfs.algebra.linalg import dagger


def whole_residuals(levels: Iterable[tuple[np.ndarray, Mapping[int, Branches]]]) -> np.ndarray:
    """Return ‖·‖_F / √d of what lies outside ⊕ M ⊗ I, for each of the last factors.

    Args:
        levels: For each qubit, its tensor, and the branches of each representation that it meets.
    """
    means, counts, gram = {0: np.empty((0, 1, 1))}, {0: 1}, np.zeros((0, 0))
    for level, (tensor, branches) in enumerate(levels):
        pieces = {parent: with_site(mean, tensor) for parent, mean in means.items()}
        copies = [
            (parent, child, states.reshape(-1, states.shape[2]))
            for parent in pieces
            for child, states in branches[parent]
        ]
        before, counts, means = counts, defaultdict(int), {}
        for parent, child, _ in copies:
            counts[child] += before[parent]
        for parent, child, states in copies:
            share = before[parent] / counts[child] * (dagger(states) @ pieces[parent] @ states)
            means[child] = means.get(child, 0) + share
        for parent, child, states in copies:
            pieces[parent] = pieces[parent] - states @ means[child] @ dagger(states)
        carried = np.tensordot(gram, tensor[1:], 1)
        gram = np.tensordot(tensor[1:].conj(), carried, ((0, 2, 3), (0, 2, 3))) / 2
        for parent, lost in pieces.items():
            overlaps = np.tensordot(lost.conj(), lost, ((1, 2), (1, 2)))
            gram = gram + before[parent] / (2 << level) * overlaps
    return np.sqrt(np.abs(gram.diagonal()))
