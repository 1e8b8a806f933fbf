"""Codes of noise on many qubits, from its decomposition qubit by qubit.

Decay is followed on one copy of each irrep, and the paths of a Bratteli diagram count the copies.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.sparse

from qiskit_dfs.algebra.dynamics.dynamics import Dynamics
from qiskit_dfs.algebra.dynamics.noiseless_subsystems import by_origin, noiseless_blocks
from qiskit_dfs.algebra.dynamics.weak_term_warnings import check_hamiltonian
from qiskit_dfs.algebra.linalg import Matrix
from qiskit_dfs.algebra.mps.bratteli import BratteliDiagram, FinalIrreps
from qiskit_dfs.algebra.mps.engine import Affordable, decompose_mpos
from qiskit_dfs.algebra.result import Decomposition
from qiskit_dfs.algebra.tolerance import Tolerance, round_up
from qiskit_dfs.codes.find.result import Codes, advice_on_dynamics, best_first
from qiskit_dfs.codes.mps_code import MpsBasis, MpsCode
from qiskit_dfs.noise.interface import Noise

_FEWEST_QUBITS = 6
_FEWEST_COMMUTING = 4
_WIDEST_MATRICES = 14  # up to here the matrix engine may fit in memory
_SURE_MATRICES = 12  # and up to here it always does
_LARGEST_GAUGE = 256
_MOST_IRREPS = 512


def find_diagram(
    noise: Noise, tolerance: Tolerance, rng: np.random.Generator, *, for_encoders: bool
) -> BratteliDiagram | None:
    """Return the Bratteli diagram of some noise; None if the matrix engine should answer."""
    width = noise.num_qubits or 0
    affordable: Affordable = _grows_slowly if width <= _WIDEST_MATRICES else _is_within_reach
    if width < _FEWEST_QUBITS:
        # A search on the whole isometry encodes these best, unless all the noise commutes.
        if not for_encoders or width < _FEWEST_COMMUTING:
            return None
        affordable = _commutes
    has_fallback = width <= _SURE_MATRICES
    if has_fallback and tolerance.is_measured:
        return None
    # Near the tolerance, one fit of the whole is more reliable than many steps.
    trial = tolerance.at(tolerance.threshold, drops_residue=tolerance.drops_residue)
    used = trial if has_fallback else tolerance
    operators = noise.mpo_operators(used)
    diagram = decompose_mpos(operators, used, rng, affordable) if operators else None
    if diagram and not used.accepts(diagram.residual):
        used.margins.warnings.append(_accumulation_warning(diagram.residual, width))
    tolerance.margins.residue = used.margins.residue
    return diagram if trial.is_clear else None


def _accumulation_warning(residual: float, width: int) -> str:
    return (
        "The answer hangs on differences that are within the tolerance on each qubit, but add up "
        f"to {residual:.0e} on all {width}. They were put down to error. If they are real, pass "
        f"tol={round_up(residual / (3 * width)):.0e}. If they are error, pass "
        f"tol={round_up(3 * residual):.0e}."
    )


def _commutes(qubits: int, gauge_dim: int, num_irreps: int) -> bool:
    return gauge_dim == 1 and num_irreps <= qubits + 1


def _grows_slowly(qubits: int, gauge_dim: int, num_irreps: int) -> bool:
    """Allow what two large spins need, and so notice exponential growth within a few qubits."""
    return max(gauge_dim, num_irreps) <= (qubits / 2 + 1) ** 2 + 4


def _is_within_reach(qubits: int, gauge_dim: int, num_irreps: int) -> bool:
    return gauge_dim <= max(_LARGEST_GAUGE, qubits + 1) and num_irreps <= _MOST_IRREPS + 2 * qubits


@dataclass(frozen=True)
class MpsEngine:
    """Answers at any width, for noise whose algebra grows slowly from qubit to qubit."""

    diagram: BratteliDiagram
    noise: Noise
    tolerance: Tolerance
    rng: np.random.Generator

    def decomposition(self) -> Decomposition:
        """Return the blocks of the noise algebra."""
        blocks = [self._code(finals)._block for finals in self._blocks()]
        blocks.sort(key=lambda block: (block.gauge_dim, -block.logical_dim))
        return Decomposition(blocks, self.diagram.residual)

    def codes(self) -> Codes:
        """Return every maximal code."""
        dynamics = self.noise.with_operators(self._one_copy_of_each()).dynamics(self.tolerance)
        protected = self._blocks() if dynamics is None else self._noiseless(dynamics)
        codes = [self._code(finals) for finals in protected]
        advice = "" if dynamics is None else advice_on_dynamics(self.tolerance, rotating=False)
        return best_first([code for code in codes if code.logical_dim > 1], advice)

    def _blocks(self) -> list[FinalIrreps]:
        """Return each irrep on its own, the least excited first, whatever the seed."""
        actions, excited = self.diagram.actions, self.diagram.fewest_excitations()
        means = {block: np.trace(a, axis1=1, axis2=2).sum() for block, a in actions.items()}
        ties = {block: -(mean.real + mean.imag / np.pi) for block, mean in means.items()}
        ordered = sorted(actions, key=lambda block: (round(excited[block], 6), ties[block]))
        return [[(block, np.eye(actions[block].shape[1]))] for block in ordered]

    def _noiseless(self, dynamics: Dynamics) -> list[FinalIrreps]:
        """Return what is protected, given the dynamics on one copy of each block."""
        actions = self.diagram.actions
        if dynamics.operators.are_balanced(self.tolerance, self.rng):
            return self._blocks()
        found = noiseless_blocks(dynamics, self.tolerance, self.rng)
        check_hamiltonian(found, dynamics, self.tolerance, self.rng)
        numbers, sizes = list(actions), [each.shape[1] for each in actions.values()]
        subsystems = (b.isometry.reshape(b.dim, b.gauge_dim, b.logical_dim) for b in found)
        return [
            [(numbers[index], gauge) for index, part in parts for gauge in np.moveaxis(part, 2, 0)]
            for parts in (by_origin(states, sizes) for states in subsystems)
        ]

    def _one_copy_of_each(self) -> list[Matrix]:
        """Return each generator on the direct sum of the irreps, without multiplicities."""
        by_generator = zip(*self.diagram.actions.values(), strict=True)
        return [scipy.sparse.csr_array(scipy.sparse.block_diag(each)) for each in by_generator]

    def _code(self, finals: FinalIrreps) -> MpsCode:
        basis = MpsBasis(partial(self.diagram.leading_to, finals))
        logical_dim = sum(self.diagram.multiplicities[irrep] for irrep, _ in finals)
        return MpsCode(basis, 2 ** len(self.diagram.order), finals[0][1].shape[1], logical_dim)
