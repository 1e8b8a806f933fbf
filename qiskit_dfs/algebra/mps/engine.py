"""The Wedderburn decomposition, one qubit at a time.

The left factors of the generators after k qubits generate an algebra A_k, and A_(k+1) lies in
A_k ⊗ M_2. So one copy of each block of A_k, with a qubit added, holds every block of A_(k+1). The
last algebra is that of the noise, and a block's logical states are the paths that lead to it.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from qiskit_dfs.algebra.linalg import dagger
from qiskit_dfs.algebra.mps.irreps import Branches, IrrepTable, with_site
from qiskit_dfs.algebra.mps.mpo import Mpo, SupportsMpo
from qiskit_dfs.algebra.mps.sites import SiteKinds, joint_tensor, qubit_orders
from qiskit_dfs.algebra.tolerance import CLEAN, Tolerance
from qiskit_dfs.utils.resources import COMPLEX_BYTES, require_memory, tracked

Affordable = Callable[[int, int, int], bool]
"""Whether to go on, given the qubits so far, the largest gauge, and the number of new pieces."""

_MOST_JOINT_FACTORS = 256
_BYTES_PER_NODE = 16
_REMEDY = "Use fewer qubits"


@dataclass(frozen=True, eq=False)
class Chain:
    """How the blocks of each level arise from those of the level before.

    Attributes:
        order: The qubit that each level adds.
        frames: For each level, the unitary from its kind of site to that qubit.
        kinds: For each level, its kind of site.
        parents: For each level, the representations to which its qubit is added.
        branches: For a representation and a kind of site, what `IrrepTable.branches` returned.
        multiplicities: The logical dimension of each block of the noise algebra.
        actions: For each such block, the matrices of the generators on its gauge.
        residual: That of the whole; or the largest of any step, if it is only rounding.
    """

    order: list[int]
    frames: np.ndarray
    kinds: list[int]
    parents: list[list[int]]
    branches: dict[tuple[int, int], Branches]
    multiplicities: dict[int, int]
    actions: dict[int, np.ndarray]
    residual: float


def decompose_chain(
    operators: Sequence[SupportsMpo],
    tolerance: Tolerance,
    rng: np.random.Generator,
    affordable: Affordable,
) -> Chain | None:
    """Return the chain of the operators' algebra; None if it, or their rank, grows too fast."""
    for order in qubit_orders(operators):
        mpos = _mpos(operators, order)
        if mpos and (chain := _grow(mpos, order, tolerance, rng, affordable)):
            return chain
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
) -> Chain | None:
    catalogue, sites, multiplicities, held = IrrepTable(tolerance, rng), SiteKinds(), {0: 1}, 0
    frames, kinds, parents = [], [], []
    branches: dict[tuple[int, int], Branches] = {}
    for position in tracked(range(len(order)), "Adding qubits", "qubit"):
        kind, frame = sites.identify(joint_tensor(mpos, position))
        weights = np.concatenate([mpo.weights[position] for mpo in mpos])
        # A representation that met this kind of site before branches in the same way again.
        new = [parent for parent in multiplicities if (parent, kind) not in branches]
        sizes = [catalogue.gauge_dim(parent) for parent in new]
        if not affordable(position, max(sizes, default=1), len(new)):
            return None
        held += _BYTES_PER_NODE * len(multiplicities)
        held += COMPLEX_BYTES * (len(weights) + 2) * sum(4 * size**2 for size in sizes)
        require_memory(held, "Decomposing this noise qubit by qubit", _REMEDY)
        for parent in new:
            branches[parent, kind] = catalogue.branches(parent, sites.tensor(kind), weights)
        frames.append(frame)
        kinds.append(kind)
        parents.append(list(multiplicities))
        before, multiplicities = multiplicities, defaultdict(int)
        for parent, count in before.items():
            for child, _ in branches[parent, kind]:
                multiplicities[child] += count
    residual = catalogue.residual
    if residual > min(CLEAN, tolerance.threshold / len(order) ** 0.5):
        levels = (
            (sites.tensor(kind), {parent: branches[parent, kind] for parent in met})
            for kind, met in zip(kinds, parents, strict=True)
        )
        residual = float(np.max(weights * whole_residuals(levels), initial=0))
    actions = {block: _actions(mpos, catalogue.factors[block]) for block in multiplicities}
    return Chain(
        order,
        np.array(frames),
        kinds,
        parents,
        branches,
        dict(multiplicities),
        actions,
        residual,
    )


def fewest_excitations(chain: Chain) -> dict[int, float]:
    """Return for each block how many qubits are in state 1, on the path with the fewest."""
    # Each copy's density matrix on its last qubit, as plain numbers, since there are many levels.
    densities = {
        key: [(child, *_site_density(states).ravel().tolist()) for child, states in copies]
        for key, copies in chain.branches.items()
    }
    fewest = {0: 0.0}
    for kind, frame in zip(chain.kinds, chain.frames, strict=True):
        low, mixed, _, high = np.outer(frame[1], frame[1].conj()).ravel().tolist()
        before, fewest = fewest, {}
        for parent, count in before.items():
            for child, zero, coherence, _, one in densities[parent, kind]:
                total = count + (low * zero + 2 * mixed * coherence + high * one).real
                fewest[child] = min(total, fewest.get(child, total))
    return fewest


def _site_density(states: np.ndarray) -> np.ndarray:
    return np.tensordot(states, states.conj(), ((0, 2), (0, 2))) / states.shape[2]


def _actions(mpos: list[Mpo], factors: np.ndarray) -> np.ndarray:
    own = np.split(factors, np.cumsum([len(mpo.closing) - 1 for mpo in mpos])[:-1])
    identity = np.eye(factors.shape[1])
    return np.array(
        [
            mpo.closing[0] * identity + np.tensordot(mpo.closing[1:], matrices, 1)
            for mpo, matrices in zip(mpos, own, strict=True)
        ]
    )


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
