"""A few Kraus operators of a sequence of layers that generate the algebra of all of them.

Pick an invertible G_j in the span of each layer's operators, and let B be their product. Any
product of operators, one from each layer, is B_L B⁻¹ … B⁻¹ B_1, where B_j is B with layer j's
factor alone exchanged. So these single-fault products suffice, and their number is a sum over the
layers where that of all Kraus operators is a product. Where B is singular or badly conditioned, as
after a reset or long decay, `sketch_kraus` takes over.
"""

import math
from collections.abc import Sequence
from itertools import accumulate

import numpy as np
import scipy.sparse

from qiskit_dfs.algebra.linalg import Matrix, dagger, gaussian, rms_norm
from qiskit_dfs.algebra.tolerance import NEGLIGIBLE, VISIBLE
from qiskit_dfs.exceptions import DFSError
from qiskit_dfs.noise.channel_layers import Layer, PauliLayer, expand_layers
from qiskit_dfs.noise.subsystems import Sites, embed, site_table
from qiskit_dfs.utils.resources import require_dense, require_sparse, tracked

_WORST_CONDITION = 1e4
_WEAKEST_USED = 1e-3  # operators weaker than this would bring magnified errors into a pivot
_FEW = 16
_TASK = "Composing the noise"


def spanning_kraus(layers: Sequence[Layer], sites: Sites) -> list[Matrix]:
    """Return combinations of the sequence's Kraus operators that generate its whole algebra."""
    dim = math.prod(sites)
    if len(layers) == 1:
        return [embed(matrix, layers[0].qubits, sites) for matrix in layers[0].kraus]
    if dim <= 8 or (dim <= 64 and math.prod(layer.rank for layer in layers) <= _FEW):
        return list(expand_layers(layers, sites))
    pivots, conditions = zip(*map(_invertible_member, tracked(layers, _TASK, "layer")), strict=True)
    if math.prod(conditions) > _WORST_CONDITION:
        return sketch_kraus(layers, sites)

    def product(first: Matrix, second: Matrix) -> Matrix:
        fill = min(dim, math.ceil(first.nnz / dim) * math.ceil(second.nnz / dim))
        require_sparse(dim, fill * sum(layer.rank for layer in layers) // 4)
        return second @ first

    def wide(matrix: Matrix, layer: Layer) -> Matrix:
        return scipy.sparse.csr_array(embed(matrix, layer.qubits, sites))

    factors = list(map(wide, pivots, layers))
    identity = scipy.sparse.eye_array(dim, format="csr")
    before = accumulate(factors[:-1], product, initial=identity)
    backward = tracked(factors[:0:-1], _TASK, "layer")
    after = list(accumulate(backward, lambda a, b: product(b, a), initial=identity))[::-1]
    return [
        product(product(earlier, wide(matrix, layer)), later)
        for layer, earlier, later in zip(
            tracked(layers, _TASK, "layer"), before, after, strict=True
        )
        for matrix in layer.kraus
    ]


def _invertible_member(layer: Layer) -> tuple[Matrix, float]:
    """Return a member of the operators' span, the identity if possible, and its condition."""
    if isinstance(layer, PauliLayer):
        member = layer.kraus[int(np.argmax(layer.probabilities))]
        return member / rms_norm(member), 1.0
    stack = layer.stack
    flat, identity = stack.reshape(len(stack), -1), np.eye(stack.shape[1])
    nearest = np.linalg.lstsq(flat.T, identity.ravel(), rcond=_WEAKEST_USED)[0]
    if np.abs(nearest @ flat - identity.ravel()).max() < NEGLIGIBLE:
        return identity, 1.0
    generic = gaussian(np.random.default_rng(0), (4, len(stack)))
    members = np.tensordot(np.vstack([nearest, generic]), stack, 1)
    values = np.linalg.svd(members, compute_uv=False)
    conditions = (values[:, 0] + VISIBLE) / (values[:, -1] + NEGLIGIBLE**2)
    best = members[np.argmin(conditions)]
    return best / (rms_norm(best) or 1), float(conditions.min())


def spanning_paulis(layers: Sequence[PauliLayer], num_qubits: int, least: float) -> np.ndarray:
    """Return the same for Pauli layers: x above z, for strings more likely than `least`."""
    total = np.zeros((2 * num_qubits, 1), dtype=bool)
    faults = []
    for layer in layers:
        strings = np.vstack(layer.widened(num_qubits))
        pivot = strings[:, [np.argmax(layer.probabilities)]]
        total ^= pivot
        faults.append(strings[:, layer.probabilities > least] ^ pivot)
    return np.hstack([total, *faults])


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
