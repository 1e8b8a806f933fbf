"""Subsystems that the noise rotates but does not decohere.

They are the blocks of a smaller algebra, which holds the errors as seen from the rotating frame
at every time, but not the rotation itself. Everything here works on the recurrent subspace.
"""

from collections.abc import Iterator

import numpy as np

from qiskit_dfs.algebra.dynamics.dynamics import Dynamics
from qiskit_dfs.algebra.generators import Generators
from qiskit_dfs.algebra.linalg import (
    Matrix,
    dagger,
    eigh,
    gaussian,
    multiply,
    polar_factor,
    traceless,
    unitary_evolution,
    unitary_power,
)
from qiskit_dfs.algebra.tolerance import Tolerance
from qiskit_dfs.algebra.wedderburn.engine import block_diagonalize
from qiskit_dfs.exceptions import DFSError

_MAX_TIMES = 18
_CONSECUTIVE_STEPS = 4
_SMOOTHING = 1e-3  # squared singular values below this share of the largest are not raised to 1


def rotating_subsystems(
    dynamics: Dynamics, tolerance: Tolerance, rng: np.random.Generator
) -> list[np.ndarray]:
    """Return the states, as (d, gauge, logical), of each subsystem that evolves unitarily."""
    hamiltonian = dynamics.hamiltonian.combine(np.ones(1)) if dynamics.hamiltonian else None
    if hamiltonian is None:
        errors = _errors_between_steps(dynamics.operators, rng)
    else:
        errors = _errors_over_time(dynamics.operators, hamiltonian, rng)
    generators = next(errors)
    for later in errors:
        frame, _ = block_diagonalize(generators, tolerance, rng)
        blocks = [frame.columns(block) for block in frame.blocks if block.shape[1] > 1]
        if hamiltonian is None:
            closed = _closed_under_steps(blocks, dynamics.operators, tolerance, rng)
            if closed is not None:
                return closed
        elif all(tolerance.accepts(hamiltonian_defect(block, hamiltonian)) for block in blocks):
            return blocks
        generators += later
    raise DFSError(
        f"The rotating codes could not be certified at tol={tolerance.threshold:.1e}. Pass a tol "
        "well above the errors in the input."
    )


def logical_hamiltonian(states: np.ndarray, hamiltonian: Matrix) -> np.ndarray:
    """Return the traceless h with which `hamiltonian` acts on a subsystem as g ⊗ I + I ⊗ h."""
    mean = np.einsum("glgk->lk", _between(states, hamiltonian, states)) / states.shape[1]
    return traceless((mean + dagger(mean)) / 2)


def logical_unitary(target: np.ndarray, element: Matrix, source: np.ndarray) -> np.ndarray:
    """Return the V, with a real trace, such that `element` maps source to target as M ⊗ V."""
    blocks = _between(target, element, source).swapaxes(1, 2)
    flat = blocks.reshape(-1, blocks.shape[-1] ** 2)
    strongest = flat[np.argmax(np.linalg.norm(flat, axis=1))]
    return _without_phase(
        polar_factor(((flat.conj() @ strongest) @ flat).reshape(blocks.shape[2:]))[0]
    )


def _without_phase(unitary: np.ndarray) -> np.ndarray:
    return unitary * np.exp(-1j * np.angle(unitary.trace()))


def _between(target: np.ndarray, matrix: Matrix, source: np.ndarray) -> np.ndarray:
    images = multiply(matrix, source.reshape(len(source), -1)).reshape(source.shape)
    return np.tensordot(target.conj(), images, (0, 0))


def _errors_over_time(
    jumps: Generators, hamiltonian: np.ndarray, rng: np.random.Generator
) -> Iterator[Generators]:
    """Yield the jump operators in the interaction picture, at 0 and ever later times."""
    yield jumps
    for doubling in range(_MAX_TIMES):
        yield jumps.sandwiched(unitary_evolution(hamiltonian, rng.uniform(1, 2) * 2**doubling))


def _errors_between_steps(kraus: Generators, rng: np.random.Generator) -> Iterator[Generators]:
    """Yield products T† K of equal length in Kraus operators, from which any rotation cancels."""

    def step() -> np.ndarray:
        return _flattened(kraus.combine(gaussian(rng, len(kraus.matrices))))

    history = np.eye(kraus.dim)
    for count in range(_MAX_TIMES):
        errors = kraus.map(dagger(step()).__matmul__)
        yield errors + errors.sandwiched(history) if count else errors
        history = _flattened(
            (history if count < _CONSECUTIVE_STEPS else history @ history) @ step()
        )


def _flattened(matrix: np.ndarray) -> np.ndarray:
    """Return a smoothed polar factor, which keeps long products from collapsing to low rank."""
    powers, vectors = eigh(dagger(matrix) @ matrix)
    return matrix @ (vectors / np.sqrt(powers + _SMOOTHING * powers[-1])) @ dagger(vectors)


def hamiltonian_defect(states: np.ndarray, hamiltonian: Matrix) -> float:
    """Return how far `hamiltonian` is from acting on a subsystem as g ⊗ I + I ⊗ h."""
    gauge = np.einsum("glhl->gh", _between(states, hamiltonian, states)) / states.shape[2]
    expected = gauge.T @ states + states @ logical_hamiltonian(states, hamiltonian)
    images = multiply(hamiltonian, states.reshape(len(states), -1))
    return _distance(images.reshape(states.shape), expected)


def _distance(first: np.ndarray, second: np.ndarray) -> float:
    return float(np.linalg.norm(first - second) / np.sqrt(len(first)))


def _closed_under_steps(
    blocks: list[np.ndarray], kraus: Generators, tolerance: Tolerance, rng: np.random.Generator
) -> list[np.ndarray] | None:
    """Join blocks into subsystems that each step maps to themselves; None if they do not close."""
    element = kraus.combine(gaussian(rng, len(kraus.matrices)))
    steps = {}
    for index, source in enumerate(blocks):
        alike = [other for other, block in enumerate(blocks) if block.shape[2] == source.shape[2]]
        landing = max(
            alike, key=lambda other: np.linalg.norm(_between(blocks[other], element, source))
        )
        rotation = logical_unitary(blocks[landing], element, source)
        arrival = blocks[landing] @ rotation
        for weight, matrix in zip(kraus.weights, kraus.matrices, strict=True):
            gauge = np.einsum("glhl->gh", _between(arrival, matrix, source)) / source.shape[2]
            defect = _distance(np.tensordot(matrix, source, 1), gauge.T @ arrival)
            if not tolerance.accepts(weight * defect):
                return None
        steps[index] = landing, rotation
    if len({landing for landing, _ in steps.values()}) < len(blocks):
        return None

    # Steps may take blocks round a cycle. Its position then becomes part of the gauge, and the
    # rotation over a whole turn is shared evenly between the steps.
    subsystems = []
    while steps:
        index = next(iter(steps))
        cycle, turn = [], np.eye(blocks[index].shape[2])
        while index in steps:
            cycle.append(blocks[index] @ turn)
            index, rotation = steps.pop(index)
            turn = rotation @ turn
        share = [unitary_power(_without_phase(turn), -t / len(cycle)) for t in range(len(cycle))]
        subsystems.append(np.concatenate(list(map(np.matmul, cycle, share)), axis=1))
    return subsystems
