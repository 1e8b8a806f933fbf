"""A fixed number of operators that stand in for all the Kraus operators of a sequence of layers.

Let S be the span of those Kraus operators. Each generic member A of S makes w† A v = 0 one more
condition on the 2d − 2 degrees of freedom of a pair of states, unless all of S meets it. So 2d − 1
generic members send every state into the same subspace as S does. They then have its invariant
subspaces and its *-algebra, whether or not the layers are invertible.

The members are built layer by layer, so that on average they form the channel itself: a weak error
stays as weak as it is.
"""

import math
from collections.abc import Sequence

import numpy as np

from qiskit_dfs.algebra.linalg import dagger, rms_norm
from qiskit_dfs.exceptions import DFSError
from qiskit_dfs.noise.layers import Layer, Sites, expand_layers, site_table
from qiskit_dfs.utils.resources import require_dense, tracked

_FEWEST_MEMBERS = 128
"""Small systems can afford more members than they need, which steadies the average."""

_JUMPS_PER_MEMBER = 8
"""Squared sizes drift by about exp(−jumps / members), which this bounds."""

_FAINT = 1e-4
"""An eigenvalue of the members' mean A†A, ideally 1, below which a state is being lost."""

_MOST_REPAIRS = 30
"""Each repair recovers most of the lost states, so a few suffice."""

_SOUND_IN_CHOI = 3e-3
"""An operator of size s from a Choi matrix is off by 1e-16 / s, which shows below this size."""


def sketch_kraus(layers: Sequence[Layer], sites: Sites) -> list[np.ndarray]:
    """Return operators of about unit size with the invariant subspaces of the layers' product."""
    dim = math.prod(sites)
    stacks = [_principal_kraus(layer) for layer in layers]
    jumps = sum(np.linalg.norm(stack[1:]) ** 2 / stack.shape[1] for stack in stacks)
    count = max(2 * dim + 8, _FEWEST_MEMBERS, math.ceil(jumps / _JUMPS_PER_MEMBER))
    if min(dim**2, math.prod(layer.rank for layer in layers)) <= count:
        return list(expand_layers(layers, sites))
    require_dense(dim, 4 * count)
    steps = [(stack, layer.qubits) for stack, layer in zip(stacks, layers, strict=True)]
    rng = np.random.default_rng(0)
    members = _mixed_members(steps, sites, count, rng)
    # Long runs of jumps make the members alike, until they all miss some input states. The channel
    # itself misses none, so histories that start from those states restore them.
    for _ in range(_MOST_REPAIRS):
        stacked = members.reshape(-1, dim)
        shares, states = np.linalg.eigh(dagger(stacked) @ stacked / count)
        if shares[0] >= _FAINT:
            return list(members)
        lost = states[:, shares < _FAINT].T
        members = np.concatenate([members, _histories(steps, sites, lost, rng)])
    raise DFSError(
        "The net effect of the circuit could not be resolved. Pass SuperOp(circuit), or its errors "
        "separately in LocalNoise."
    )


_Step = tuple[np.ndarray, tuple[int, ...]]


def _principal_kraus(layer: Layer) -> np.ndarray:
    """Return orthogonal Kraus operators of the layer, the likeliest first."""
    flat = layer.stack.reshape(layer.rank, -1)
    if layer.choi_error is not None:
        sizes = np.array([rms_norm(matrix) for matrix in layer.stack])
        flat = flat * np.minimum(1, sizes / _SOUND_IN_CHOI)[:, None]
    mixing = np.linalg.eigh(flat @ dagger(flat))[1][:, ::-1]
    return (dagger(mixing) @ flat).reshape(layer.stack.shape)


def _mixed_members(
    steps: Sequence[_Step], sites: Sites, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Advance each member by a layer's likeliest operator, and add a random jump of another."""
    dim = math.prod(sites)
    members = np.tile(np.eye(dim, dtype=complex), (count, 1, 1))
    for stack, qubits in tracked(steps, "Composing the noise", "layer"):
        table = site_table(qubits, sites)
        local = members.take(table.ravel(), axis=1).reshape(count, len(table), -1)
        advanced = stack[0] @ local
        if len(stack) > 1:
            phases = np.exp(2j * np.pi * rng.random((count, len(stack) - 1)))
            jumped = np.matmul(
                np.tensordot(phases, stack[1:], 1), local, out=members.reshape(local.shape)
            )
            for member, source in zip(advanced, rng.permutation(count), strict=True):
                member += jumped[source]
        members[:, table.ravel()] = advanced.reshape(members.shape)
    return members / rms_norm(members.reshape(-1, dim)) * math.sqrt(count)


def _histories(
    steps: Sequence[_Step], sites: Sites, starts: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Return, for each state, the product of the Kraus operators along one of its trajectories."""
    count, dim = starts.shape
    products, states = np.tile(np.eye(dim, dtype=complex), (count, 1, 1)), starts.astype(complex)
    for stack, qubits in tracked(steps, "Following lost states", "layer"):
        table = site_table(qubits, sites)
        outcomes = stack @ states[:, None, table]
        chances = np.linalg.norm(outcomes, axis=(2, 3)) ** 2
        chosen = np.argmax(chances / rng.exponential(size=chances.shape), axis=1)
        kraus = stack[chosen] / np.sqrt(chances[np.arange(count), chosen])[:, None, None]
        states[:, table] = kraus @ states[:, table]
        local = products[:, table]
        products[:, table] = (kraus @ local.reshape(count, len(table), -1)).reshape(local.shape)
    return np.array([product / rms_norm(product) for product in products])
