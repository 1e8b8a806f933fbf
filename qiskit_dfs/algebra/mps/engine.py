"""The Wedderburn decomposition, one qubit at a time.

Write the generators as matrix product operators. Their left factors after k qubits generate an
algebra A_k, and A_(k+1) lies in A_k ⊗ M_2. So one copy of each irreducible representation (irrep)
of A_k, with a qubit added, holds every irrep of A_(k+1). The last algebra is that of the noise.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np

from qiskit_dfs.algebra.linalg import dagger
from qiskit_dfs.algebra.mps.bratteli import Branches, BratteliDiagram
from qiskit_dfs.algebra.mps.irreps import IrrepTable, with_site
from qiskit_dfs.algebra.mps.mpo import Mpo, SupportsMpo
from qiskit_dfs.algebra.mps.sites import SiteKinds, joint_tensor, qubit_orders
from qiskit_dfs.algebra.tolerance import CLEAN, Tolerance
from qiskit_dfs.utils.resources import COMPLEX_BYTES, require_memory, tracked

Affordable = Callable[[int, int, int], bool]
"""Whether to go on, given the qubits so far, and the largest size and number of new irreps."""

_MOST_JOINT_FACTORS = 256
_BYTES_PER_NODE = 16


def decompose_mpos(
    operators: Sequence[SupportsMpo],
    tolerance: Tolerance,
    rng: np.random.Generator,
    affordable: Affordable,
) -> BratteliDiagram | None:
    """Return the diagram of the operators' algebra; None if it, or their rank, grows too fast."""
    for order in qubit_orders(operators):
        mpos = _mpos(operators, order)
        if mpos and (diagram := _grow(mpos, order, tolerance, rng, affordable)):
            return diagram
    return None


def _mpos(operators: Sequence[SupportsMpo], order: list[int]) -> list[Mpo] | None:
    mpos, factors = [], 0
    for operator in tracked(operators, "Factoring the noise", "operator"):
        if (mpo := operator.mpo(order)) is None:
            return None
        mpos.append(mpo)
        if (factors := factors + max(map(len, mpo.weights))) > _MOST_JOINT_FACTORS:
            return None
    return mpos


def _grow(
    mpos: list[Mpo],
    order: list[int],
    tolerance: Tolerance,
    rng: np.random.Generator,
    affordable: Affordable,
) -> BratteliDiagram | None:
    irreps, sites, multiplicities, num_bytes = IrrepTable(tolerance, rng), SiteKinds(), {0: 1}, 0
    frames, kinds, parents = [], [], []
    branches: dict[tuple[int, int], Branches] = {}
    for position in tracked(range(len(order)), "Adding qubits", "qubit"):
        kind, frame = sites.identify(joint_tensor(mpos, position))
        weights = np.concatenate([mpo.weights[position] for mpo in mpos])
        # An irrep that met this kind of site before branches in the same way again.
        new = [parent for parent in multiplicities if (parent, kind) not in branches]
        sizes = [irreps.gauge_dim(parent) for parent in new]
        if not affordable(position, max(sizes, default=1), len(new)):
            return None
        num_bytes += _BYTES_PER_NODE * len(multiplicities)
        num_bytes += COMPLEX_BYTES * (len(weights) + 2) * sum(4 * size**2 for size in sizes)
        require_memory(num_bytes, "Decomposing this noise qubit by qubit", "Use fewer qubits")
        for parent in new:
            branches[parent, kind] = irreps.branches(parent, sites.tensors[kind], weights)
        frames.append(frame)
        kinds.append(kind)
        parents.append(list(multiplicities))
        before, multiplicities = multiplicities, defaultdict(int)
        for parent, count in before.items():
            for child, _ in branches[parent, kind]:
                multiplicities[child] += count
    residual = irreps.residual
    if residual > min(CLEAN, tolerance.threshold / len(order) ** 0.5):
        levels = (
            (sites.tensors[kind], {parent: branches[parent, kind] for parent in met})
            for kind, met in zip(kinds, parents, strict=True)
        )
        residual = float(np.max(weights * _total_residuals(levels), initial=0))
    actions = {block: _actions(mpos, irreps.factors[block]) for block in multiplicities}
    return BratteliDiagram(
        order, np.array(frames), kinds, parents, branches, dict(multiplicities), actions, residual
    )


def _actions(mpos: list[Mpo], factors: np.ndarray) -> np.ndarray:
    """Return each generator's matrix in an irrep, given those of the last left factors."""
    own = np.split(factors, np.cumsum([len(mpo.boundary) - 1 for mpo in mpos])[:-1])
    identity = np.eye(factors.shape[1])
    return np.array(
        [
            mpo.boundary[0] * identity + np.tensordot(mpo.boundary[1:], matrices, 1)
            for mpo, matrices in zip(mpos, own, strict=True)
        ]
    )


def _total_residuals(levels: Iterable[tuple[np.ndarray, Mapping[int, Branches]]]) -> np.ndarray:
    """Return ‖·‖_F / √d of what lies outside ⊕ M ⊗ I, for each of the last left factors.

    Errors that pass at every step may add up on the whole register. Each level loses a part of the
    factors that is orthogonal to all earlier losses, so their Gram matrices add without cancelling.

    Args:
        levels: For each qubit, its MPO tensor, and the branches of each irrep that it is added to.
    """
    means, counts, gram = {0: np.empty((0, 1, 1))}, {0: 1}, np.zeros((0, 0))
    for level, (tensor, branches) in enumerate(levels):
        extended = {parent: with_site(mean, tensor) for parent, mean in means.items()}
        copies = [
            (parent, child, states.reshape(-1, states.shape[2]))
            for parent in extended
            for child, states in branches[parent]
        ]
        before, counts, means = counts, defaultdict(int), {}
        for parent, child, _ in copies:
            counts[child] += before[parent]
        for parent, child, states in copies:
            share = before[parent] / counts[child] * (dagger(states) @ extended[parent] @ states)
            means[child] = means.get(child, 0) + share
        for parent, child, states in copies:
            extended[parent] = extended[parent] - states @ means[child] @ dagger(states)
        carried = np.tensordot(gram, tensor[1:], 1)
        gram = np.tensordot(tensor[1:].conj(), carried, ((0, 2, 3), (0, 2, 3))) / 2
        for parent, lost in extended.items():
            overlaps = np.tensordot(lost.conj(), lost, ((1, 2), (1, 2)))
            gram = gram + before[parent] / (2 << level) * overlaps
    return np.sqrt(np.abs(gram.diagonal()))
