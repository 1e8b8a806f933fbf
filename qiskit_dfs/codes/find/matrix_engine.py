"""Codes from the matrices of the noise, dense or sparse."""

from dataclasses import dataclass

import numpy as np

from qiskit_dfs.algebra.dynamics.dynamics import Dynamics
from qiskit_dfs.algebra.dynamics.noiseless_subsystems import noiseless_blocks, rotating_blocks
from qiskit_dfs.algebra.dynamics.rotating_subsystems import logical_hamiltonian, logical_unitary
from qiskit_dfs.algebra.dynamics.weak_term_warnings import (
    check_coupling,
    check_hamiltonian,
    hidden_splitting,
)
from qiskit_dfs.algebra.linalg import dagger, gaussian, rms_norm
from qiskit_dfs.algebra.result import Block, Decomposition
from qiskit_dfs.algebra.tolerance import Tolerance
from qiskit_dfs.algebra.wedderburn.engine import block_diagonalize
from qiskit_dfs.codes.code import Code
from qiskit_dfs.codes.find.early_refusal import refuse_early
from qiskit_dfs.codes.find.result import Codes, advice_on_dynamics, best_first
from qiskit_dfs.noise.error_set import ErrorSet
from qiskit_dfs.noise.interface import Noise

_SLOW_TO_BUILD = range(15, 25)  # qubits; the matrices of more are refused at once


@dataclass(frozen=True)
class MatrixEngine:
    """The method of Wang, Byrd and Jacobs, with the codes that decay and rotation add to it."""

    noise: Noise
    tolerance: Tolerance
    rng: np.random.Generator
    rotating: bool = False

    def decomposition(self) -> Decomposition:
        """Return the blocks of the noise algebra."""
        self._refuse_early(decays=False)
        generators = self.noise.generators(self.tolerance)
        frame, residual = block_diagonalize(generators, self.tolerance, self.rng)
        return Decomposition(frame.result_blocks(), residual)

    def codes(self, least: int = 2) -> Codes:
        """Return every maximal code with at least `least` levels."""
        if not isinstance(self.noise, ErrorSet):
            self._refuse_early(decays=True)
        dynamics = self.noise.dynamics(self.tolerance)
        if dynamics is None:
            return best_first(
                [Code(b) for b in self.decomposition().blocks if b.logical_dim >= least]
            )
        static = [block for block in self._noiseless(dynamics) if block.logical_dim >= least]
        if self.rotating:  # a code that rotates very slowly is then listed with its rotation
            static = [b for b in static if not hidden_splitting(b, dynamics, self.tolerance)]
        check_hamiltonian(static, dynamics, self.tolerance, self.rng)
        rotating = self._rotating_codes(static) if self.rotating else []
        advice = advice_on_dynamics(self.tolerance, self.rotating)
        return best_first([*map(Code, static), *rotating], advice)

    def _refuse_early(self, *, decays: bool) -> None:
        if (self.noise.num_qubits or 0) in _SLOW_TO_BUILD and (
            sums := self.noise.pauli_sums(self.tolerance)
        ):
            rotates = self.rotating and self.noise.net_effect() is self.noise
            refuse_early(sums, self.tolerance, decays=decays, rotates=rotates)

    def _noiseless(self, dynamics: Dynamics) -> list[Block]:
        return noiseless_blocks(dynamics, self.tolerance, self.rng)

    def _rotating_codes(self, static: list[Block]) -> list[Code]:
        dynamics = self.noise.net_effect().dynamics(self.tolerance)
        assert dynamics
        blocks = rotating_blocks(dynamics, self.tolerance, self.rng)
        check_coupling(blocks, dynamics, self.tolerance)
        return [
            self._with_rotation(block, dynamics)
            for block in blocks
            if not any(same_subsystem(block, other) for other in static)
        ]

    def _with_rotation(self, block: Block, dynamics: Dynamics) -> Code:
        states = block.isometry.reshape(block.dim, block.gauge_dim, -1)
        if dynamics.hamiltonian:
            generator = logical_hamiltonian(states, dynamics.hamiltonian.matrices[0])
            return Code(block.isometry, block.gauge_dim, logical_hamiltonian=generator)
        element = dynamics.operators.combine(gaussian(self.rng, len(dynamics.operators.matrices)))
        rotation = logical_unitary(states, element, states)
        return Code(block.isometry, block.gauge_dim, logical_unitary=rotation)


def same_subsystem(first: Block, second: Block) -> bool:
    """Whether two maximal codes, which either coincide or differ clearly, coincide."""
    if (first.gauge_dim, first.logical_dim) != (second.gauge_dim, second.logical_dim):
        return False
    return rms_norm(dagger(first.isometry) @ second.isometry) > 0.9
