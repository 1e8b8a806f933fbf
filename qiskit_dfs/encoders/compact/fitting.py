"""Levenberg-Marquardt fits of an ansatz's one-qubit gates to a code."""

import functools
from typing import NamedTuple

import numpy as np

from qiskit_dfs.algebra.least_squares import Jacobians, levenberg_marquardt
from qiskit_dfs.encoders.ansatz import Ansatz
from qiskit_dfs.encoders.unitary import input_slots

_PATIENCE = 4  # steps over which progress is judged
# The cost model of `step_work`: seconds of Python for each step and each CZ, and the rate of BLAS.
_STEP_OVERHEAD = 2.5e-4
_LAYER_OVERHEAD = 1e-5
_FLOPS_PER_SECOND = 3e10


class Fit(NamedTuple):
    """A circuit C and its loss, ``min_V ‖C S - W (V ⊗ I)‖_F² / (n m)``, for inputs S.

    W is the code's isometry and V a unitary on its gauge. The entanglement fidelity is
    ``(1 - loss / 2)²``. `steps` counts the iterations spent.
    """

    ansatz: Ansatz
    loss: float
    steps: int


def step_work(length: int, dim: int, columns: int) -> float:
    """Estimate the work of one iteration, in units of about a second on one core.

    Searches count this instead of reading a clock, so that their results are reproducible.
    """
    parameters = 4 * length + 3 * dim.bit_length()
    flops = parameters * dim * (30 * dim * columns + 8 * dim**2 + 2 * columns * parameters)
    return _STEP_OVERHEAD + _LAYER_OVERHEAD * length + (flops + parameters**3) / _FLOPS_PER_SECOND


def fit(ansatz: Ansatz, code: np.ndarray, *, goal: float, max_steps: int, min_gain: float) -> Fit:
    """Adjust the one-qubit gates until the loss reaches `goal` or stops falling.

    Args:
        ansatz: The starting point; its CZ pattern is kept.
        code: The isometry, of shape (d, n, m).
        goal: The loss that is good enough.
        max_steps: The most iterations to spend.
        min_gain: The least fraction by which a few steps must cut the loss.
    """
    model = _Model(ansatz, code)

    def evaluate(gates: np.ndarray, _: np.ndarray) -> tuple[np.ndarray, Jacobians]:
        prefixes, residual = model.evaluate(gates[0])
        return residual[None], lambda _: model.jacobian(prefixes)[None]

    def move(gates: np.ndarray, steps: np.ndarray) -> np.ndarray:
        angles = np.zeros((3, gates.shape[1]))  # X, Y and Z; only the first gates have a Z
        angles.ravel()[: steps.size] = -steps[0]
        return Ansatz(ansatz.pairs, gates[0]).rotated(angles).gates[None]

    (gates,), (loss,), steps = levenberg_marquardt(
        evaluate,
        ansatz.gates[None].astype(complex),
        # Damping by the loss itself costs the 5-qubit collective code about one more CX.
        damping=lambda losses: 0.05 * np.sqrt(losses),
        goal=goal,
        max_steps=max_steps,
        patience=_PATIENCE,
        min_gain=min_gain,
        move=move,
    )
    return Fit(Ansatz(ansatz.pairs, gates), float(loss), steps)


def insertion_gradients(ansatz: Ansatz, code: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Return how fast the loss would fall with θ, were ``exp(-i θ σ_p ⊗ σ_q)`` inserted.

    The axes are the position among the CZ gates, the edge, p and q; the scale is arbitrary.
    """
    model = _Model(ansatz, code)
    prefixes, residual = model.evaluate(ansatz.gates)
    states = model.apply_paulis(prefixes[:, :, model.slots])
    errors = model.apply_paulis(prefixes @ residual.view(complex).reshape(len(code), -1))
    return (errors[:, edges[:, 0]].conj() @ states[:, edges[:, 1]].mT).imag


class _Model:
    """The residual ``(C† W (V ⊗ I) - S) / √(n m)`` of a `Fit`, and its derivatives.

    A gate u moves to ``u exp(i θ·σ)``. After a CZ only X and Y are needed: Z commutes with it.
    """

    def __init__(self, ansatz: Ansatz, code: np.ndarray) -> None:
        self.code, self.width = code, ansatz.num_qubits
        self.slots = input_slots(*code.shape[1:]).ravel()
        self.states, self.scale = np.arange(len(code)), 1 / np.sqrt(len(self.slots))
        self.inputs = np.eye(len(code))[:, self.slots]
        masks = 1 << ansatz.wires[:, None]
        bits = (self.states & masks > 0).astype(int)
        self.flipped, self.signs = self.states ^ masks, (1 - 2 * bits)[:, :, None]
        self.identities = np.array([np.eye(len(code))] * self.width)
        self.z_rows = 1j * self.scale * self.signs[: self.width] * self.inputs
        first, second = bits[self.width :: 2], bits[self.width + 1 :: 2]
        self.cz = (1 - 2 * first * second)[:, :, None]
        # Where each entry of a d × d layer lies among the layers' 4 × 4 matrices.
        local = 2 * first + second
        layer = np.arange(len(ansatz))[:, None, None]
        self.entries = 16 * layer + 4 * local[:, :, None] + local[:, None, :]
        rest = self.states & ~(masks[self.width :: 2] | masks[self.width + 1 :: 2])
        self.weights = (rest[:, :, None] == rest[:, None, :]) * self.cz.mT

    def evaluate(self, gates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the circuit's partial products, and the residual as a real vector."""
        dim = len(self.code)
        blocks = _kron(gates[self.width :: 2], gates[self.width + 1 :: 2])
        layers = blocks.ravel()[self.entries] * self.weights
        prefixes = np.empty((len(layers) + 1, dim, dim), dtype=complex)
        prefixes[0] = functools.reduce(_kron, gates[self.width - 1 :: -1])
        for j, layer in enumerate(layers):
            np.dot(layer, prefixes[j], out=prefixes[j + 1])
        decoded = (prefixes[-1].conj().T @ self.code.reshape(dim, -1)).reshape(self.code.shape)
        overlap = np.einsum("glhl->gh", decoded[self.slots].reshape(2 * self.code.shape[1:]))
        left, _, right = np.linalg.svd(overlap)
        aligned = (left @ right).conj() @ decoded
        return prefixes, self.scale * (aligned.reshape(dim, -1) - self.inputs).view(float).ravel()

    def jacobian(self, prefixes: np.ndarray) -> np.ndarray:
        """Return ``C† dC S / √(n m)``, minus the derivative by each angle, as real rows."""
        _, gauge_dim, logical_dim = self.code.shape
        before = np.concatenate([self.identities, (self.cz * prefixes[:-1]).repeat(2, axis=0)])
        flipped = before[:, :, self.slots][np.arange(len(before))[:, None], self.flipped]
        back = self.scale * before.conj().mT
        rows = np.concatenate([back @ (1j * flipped), back @ (self.signs * flipped), self.z_rows])
        # V absorbs any motion of the form (gauge operator) ⊗ I, so project it out.
        inside = self.slots.reshape(gauge_dim, 1, logical_dim)
        columns = np.arange(self.slots.size).reshape(gauge_dim, logical_dim)
        entries = rows[:, inside, columns]
        rows[:, inside, columns] = entries - entries.sum(axis=-1, keepdims=True) / logical_dim
        return rows.reshape(len(rows), -1).view(float)

    def apply_paulis(self, states: np.ndarray) -> np.ndarray:
        """Apply X, Y and Z on each qubit to stacked states: axes (stack, qubit, Pauli, entry)."""
        flipped, signs = states[:, self.flipped[: self.width]], self.signs[: self.width]
        images = np.stack([flipped, -1j * signs * flipped, signs * states[:, None]], axis=2)
        return images.reshape(*images.shape[:3], -1)


def _kron(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return Kronecker products of stacked square matrices."""
    dim = left.shape[-1] * right.shape[-1]
    product = left[..., :, None, :, None] * right[..., None, :, None, :]
    return product.reshape(*left.shape[:-2], dim, dim)
