"""Slow, plain computations and known answers that the package is tested against."""

from collections import Counter
from functools import reduce
from math import comb

import numpy as np
import scipy.linalg
from qiskit.quantum_info import SparsePauliOp, SuperOp


def ginibre(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def haar(rng, dim, columns=None):
    basis, triangle = np.linalg.qr(ginibre(rng, dim, columns or dim))
    return basis * np.sign(triangle.diagonal())


def rotated(rng, matrices):
    unitary = haar(rng, len(matrices[0]))
    return [unitary @ matrix @ unitary.conj().T for matrix in matrices]


def total_spin(num_qubits, axis, couplings=None):
    couplings = np.ones(num_qubits) if couplings is None else couplings
    terms = [(axis, [qubit], coupling) for qubit, coupling in enumerate(couplings)]
    return SparsePauliOp.from_sparse_list(terms, num_qubits)


def spins(num_qubits):
    return [total_spin(num_qubits, axis) for axis in "XYZ"]


def exchange(num_qubits, anisotropy):
    """XXZ exchange on each bond of a chain, as separate operators."""
    return [
        SparsePauliOp.from_sparse_list(
            [("XX", bond, 1), ("YY", bond, 1), ("ZZ", bond, anisotropy)], num_qubits
        )
        for bond in ([qubit, qubit + 1] for qubit in range(num_qubits - 1))
    ]


def spin_structure(num_qubits):
    """Clebsch-Gordan multiplicities of spin 1/2 taken `num_qubits` times."""
    return {
        (num_qubits - 2 * k + 1, comb(num_qubits, k) - (k and comb(num_qubits, k - 1))): 1
        for k in range(num_qubits // 2 + 1)
    }


def random_shapes(rng):
    shapes = [tuple(rng.integers(1, 5, size=2).tolist()) for _ in range(rng.integers(1, 5))]
    return shapes + shapes[: rng.integers(3)]


def planted(rng, shapes, count=2, nearness=None):
    """Rotated generators with these blocks; with `nearness`, equal gauges differ by only that."""
    matrices = []
    for _ in range(count):
        shared = {gauge: ginibre(rng, gauge, gauge) for gauge, _ in shapes}
        blocks = []
        for gauge, logical in shapes:
            own = ginibre(rng, gauge, gauge)
            block = own if nearness is None else shared[gauge] + nearness * own
            blocks.append(np.kron(block, np.eye(logical)))
        matrices.append(scipy.linalg.block_diag(*blocks))
    return rotated(rng, matrices)


def random_kraus(rng, dim, count):
    return list(haar(rng, dim * count, dim).reshape(count, dim, dim))


def planted_channel(rng, shapes, transient=0, count=3):
    """Kraus operators with these noiseless blocks, and levels that drain into them."""
    local = [random_kraus(rng, gauge, count) for gauge, _ in shapes]
    recurrent = sum(gauge * logical for gauge, logical in shapes)
    dim = recurrent + transient
    stack = np.zeros((count, dim, dim), dtype=complex)
    for k in range(count):
        stack[k, :recurrent, :recurrent] = scipy.linalg.block_diag(
            *(np.kron(ops[k], np.eye(m)) for ops, (_, m) in zip(local, shapes, strict=True))
        )
    flat = stack.reshape(-1, dim)
    if transient:
        free = scipy.linalg.null_space(flat[:, :recurrent].conj().T)
        flat[:, recurrent:] = free @ haar(rng, free.shape[1], transient)
    return rotated(rng, list(stack))


def commutant(matrices, threshold=1e-9):
    """A basis of the commutant, from the commutator equations."""
    eye = np.eye(len(matrices[0]))
    closed = [*matrices, *(matrix.conj().T for matrix in matrices)]
    equations = np.vstack([np.kron(a, eye) - np.kron(eye, a.T) for a in closed])
    _, values, rows = np.linalg.svd(np.linalg.qr(equations, mode="r"))
    return rows[values < threshold].conj().reshape(-1, *eye.shape)


def brute_structure(matrices):
    """Block shapes from the commutant's centre and its dimension on each central projector."""
    basis = commutant(matrices)
    rng = np.random.default_rng(0)
    centre = commutant([*matrices, *np.tensordot(ginibre(rng, 2, len(basis)), basis, 1)])
    element = np.tensordot(ginibre(rng, len(centre)), centre, 1)
    values, vectors = np.linalg.eigh(element + element.conj().T)
    shapes = Counter()
    for space in np.split(vectors, np.flatnonzero(np.diff(values) > 1e-8) + 1, axis=1):
        inside = (space.conj().T @ basis @ space).reshape(len(basis), -1)
        logical = round(np.sqrt(np.linalg.matrix_rank(inside, tol=1e-8)))
        shapes[space.shape[1] // logical, logical] += 1
    return dict(shapes)


def brute_noiseless_shapes(kraus):
    """Shapes with logical_dim > 1 on the support of the fixed states, from the superoperator."""
    dim = len(kraus[0])
    generator = sum(np.kron(k, k.conj()) for k in kraus) - np.eye(dim**2)
    left, values, right = np.linalg.svd(generator)
    fixed, conserved = right[values < 1e-10].conj().T, left[:, values < 1e-10].conj().T
    state = fixed @ np.linalg.solve(conserved @ fixed, conserved @ np.eye(dim).ravel())
    weights, vectors = np.linalg.eigh(state.reshape(dim, dim))
    support = vectors[:, weights > 1e-9]
    structure = brute_structure([support.conj().T @ k @ support for k in kraus])
    shapes = [shape for shape in Counter(structure).elements() if shape[1] > 1]
    return sorted(shapes, key=lambda shape: (-shape[1], shape[0]))


def true_residual(decomposition, matrices):
    """The largest relative distance of U† A U from ⊕ kron(M, I)."""
    unitary = decomposition.unitary
    worst = np.abs(unitary.conj().T @ unitary - np.eye(len(unitary))).max()
    for matrix in matrices:
        fitted = []
        for block in decomposition.blocks:
            n, m, w = block.gauge_dim, block.logical_dim, block.isometry
            action = np.einsum("glhl->gh", (w.conj().T @ matrix @ w).reshape(n, m, n, m)) / m
            fitted.append(np.kron(action, np.eye(m)))
        miss = unitary.conj().T @ matrix @ unitary - scipy.linalg.block_diag(*fitted)
        worst = max(worst, np.linalg.norm(miss) / (np.linalg.norm(matrix) or 1))
    return worst


def plain_fidelity(code, kraus):
    n, m, w = code.gauge_dim, code.logical_dim, code.isometry
    traces = [np.einsum("glhl->gh", (w.conj().T @ k @ w).reshape(n, m, n, m)) for k in kraus]
    return np.linalg.norm(traces) ** 2 / (m**2 * n)


def majoranas(count):
    """`count` anticommuting Hermitian matrices, on ceil(count / 2) qubits."""
    x, y, z = (SparsePauliOp(label).to_matrix() for label in "XYZ")
    width = (count + 1) // 2
    return [
        reduce(np.kron, [z] * site + [axis] + [np.eye(2)] * (width - site - 1))
        for site in range(width)
        for axis in (x, y)
    ][:count]


def shapes_of(codes):
    return [(code.gauge_dim, code.logical_dim) for code in codes]


def propagator(jumps, hamiltonian, time):
    """exp(time · L) from the full Liouvillian, in Qiskit's column-stacking convention."""
    eye = np.eye(len(jumps[0]))
    drift = -sum(jump.conj().T @ jump for jump in jumps) / 2
    if hamiltonian is not None:
        drift = drift - 1j * hamiltonian
    generator = np.kron(eye, drift) + np.kron(drift.conj(), eye)
    generator = generator + sum(np.kron(jump.conj(), jump) for jump in jumps)
    return SuperOp(scipy.linalg.expm(time * generator))
