"""Warnings of terms of a Hamiltonian that harm a code, although they are below the tolerance.

A detuning or a coupling can be tiny beside the frequencies of a lab frame and yet large beside the
decay rates. A weak drive can empty a dark state at so high an order that rounding hides it.
"""

import numpy as np

from qiskit_dfs.algebra.dynamics.dynamics import Dynamics
from qiskit_dfs.algebra.dynamics.noiseless_subsystems import noiseless_blocks
from qiskit_dfs.algebra.dynamics.rate_rescaling import reversible_jumps
from qiskit_dfs.algebra.dynamics.rotating_subsystems import hamiltonian_defect, logical_hamiltonian
from qiskit_dfs.algebra.linalg import dagger, multiply, rms_norm
from qiskit_dfs.algebra.result import Block
from qiskit_dfs.algebra.tolerance import NEGLIGIBLE, ROUNDING, VISIBLE, Tolerance, round_up

_WEAK_DRIVE = 0.05
_STRONG_DRIVE = 0.5
_WEAKEST_COUPLING = 10 * NEGLIGIBLE  # a code's own rounding shows at first order in the coupling


def check_hamiltonian(
    codes: list[Block], dynamics: Dynamics, tolerance: Tolerance, rng: np.random.Generator
) -> None:
    """Record a warning if the Hamiltonian harms codes that seem to be stationary."""
    warnings = tolerance.margins.warnings
    if splitting := max((hidden_splitting(code, dynamics, tolerance) for code in codes), default=0):
        warnings.append(
            f"The energies of a code differ by {splitting:.3g}, so it stands still only for times "
            f"well below {1 / splitting:.1e}. That is {splitting / dynamics.frequency:.0e} of the "
            "Hamiltonian, and within the tolerance. Go to the rotating frame, pass a smaller tol, "
            "or pass rotating=True to get the code with its rotation."
        )
    check_coupling(codes, dynamics, tolerance)
    if drive := _decisive_weak_drive(codes, dynamics, tolerance, rng):
        warnings.append(
            f"These codes hang on a drive that is only {drive:.0e} of the decay: states that it "
            "empties more slowly than the tolerance shows count as dark, and a stronger drive "
            "gives other codes. For those that hold at any strength, pass the jump operators and "
            "the Hamiltonian separately, as a list. To accept these, pass a tol."
        )


def hidden_splitting(block: Block, dynamics: Dynamics, tolerance: Tolerance) -> float:
    """Return the spread of a code's energies, if only the size of H makes it look like error."""
    if not dynamics.hamiltonian or tolerance.is_given:
        return 0.0
    hamiltonian = dynamics.hamiltonian.matrices[0]
    if dynamics.frequency <= sum(dynamics.rates):
        return 0.0
    states = block.isometry.reshape(block.dim, block.gauge_dim, -1)
    spread = float(np.ptp(np.linalg.eigvalsh(logical_hamiltonian(states, hamiltonian))))
    least = max(NEGLIGIBLE * dynamics.frequency, tolerance.threshold * sum(dynamics.rates))
    return spread if spread > least else 0.0


def _decisive_weak_drive(
    blocks: list[Block], dynamics: Dynamics, tolerance: Tolerance, rng: np.random.Generator
) -> float:
    """Return a drive's size beside the decay, if the codes are there only because it is weak.

    A drive of relative size ε empties the bottom of a ladder of n states at order εⁿ, which soon
    falls below rounding. A code that is truly dark is still there when the drive is turned up.
    """
    if (
        not dynamics.hamiltonian
        or tolerance.is_given
        or dynamics.operators.are_balanced(tolerance, rng)
    ):
        return 0.0
    decay = dynamics.without(reversible_jumps(dynamics.operators, rng))
    drive = max((_admixture(block.isometry, decay) for block in blocks), default=0.0)
    if not 0 < drive < _WEAK_DRIVE:
        return 0.0
    stronger = dynamics.hamiltonian.matrices[0] * (_STRONG_DRIVE / drive)
    others = noiseless_blocks(
        Dynamics.of_equation(dynamics.operators.matrices, stronger), Tolerance(), rng
    )
    least = min(2, *(block.logical_dim for block in blocks))  # 1 for a factor of a product
    before, after = (
        sorted((b.gauge_dim, b.logical_dim) for b in found if b.logical_dim >= least)
        for found in (blocks, others)
    )
    return drive if before != after else 0.0


def _admixture(isometry: np.ndarray, dynamics: Dynamics) -> float:
    """Return how fast H takes states out of a code, over how fast they decay once they are out."""
    assert dynamics.hamiltonian
    images = multiply(dynamics.hamiltonian.matrices[0], isometry)
    escapes = images - isometry @ (dagger(isometry) @ images)
    speed = rms_norm(escapes)
    if speed <= VISIBLE * dynamics.frequency:
        return 0.0
    decay = sum(
        rms_norm(multiply(jump, escapes / speed)) ** 2 for jump in dynamics.operators.matrices
    )
    return 2 * speed / decay if decay else np.inf


def check_coupling(codes: list[Block], dynamics: Dynamics, tolerance: Tolerance) -> None:
    """Record a warning if H couples a code to its gauge or to other states, below the threshold."""
    margins = tolerance.margins
    if not dynamics.hamiltonian or tolerance.is_given:
        return
    if margins.weak or margins.below > tolerance.clean:  # `near_threshold` looks into these
        return
    least = max(_WEAKEST_COUPLING * dynamics.frequency, VISIBLE * sum(dynamics.rates))
    if least > tolerance.threshold * dynamics.frequency:
        return
    hamiltonian = dynamics.hamiltonian.matrices[0]
    states = (code.isometry.reshape(code.dim, code.gauge_dim, -1) for code in codes)
    coupling = max((hamiltonian_defect(each, hamiltonian) for each in states), default=0.0)
    if coupling > least:
        share = coupling / dynamics.frequency
        margins.warnings.append(
            f"The Hamiltonian disturbs a code through a coupling of about {coupling:.1e}. That is "
            f"{share:.0e} of the Hamiltonian, so it was put down to error. If it is real, go to "
            f"the rotating frame, or pass tol={max(ROUNDING, round_up(share / 30)):.0e}. If it is "
            f"error, pass tol={tolerance.threshold:.0e}."
        )
