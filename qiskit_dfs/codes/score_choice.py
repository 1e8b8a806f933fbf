"""The choice among the exact ways to score a code, by an estimate of what each would take.

Two of them suit any kind of code, and give its logical channel too: a `Contraction` of matrix
product states, and the dense isometry. A `Block` has the code's dimensions, and builds that
isometry only if it is used. `matrix_product` builds the code's first levels as such a state, or
returns None if it cannot.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qiskit_dfs.algebra.cost import Cost
from qiskit_dfs.algebra.mps.code_mps import CodeMps
from qiskit_dfs.algebra.result import Block
from qiskit_dfs.codes.contraction import Contraction, contraction_if_quicker
from qiskit_dfs.codes.fidelity import dense_cost, infidelity_of
from qiskit_dfs.codes.score import Score, ScoreMethod
from qiskit_dfs.noise.channel import Channel
from qiskit_dfs.utils.resources import require_memory


def cheapest_score(
    block: Block,
    channel: Channel,
    *,
    rotation: np.ndarray | None,
    matrix_product: Callable[[int], CodeMps | None],
    own_method: ScoreMethod | None,
) -> Score:
    """Return a code's score by its own method, by contraction, or from its dense isometry.

    Args:
        block: The code.
        channel: The noise.
        rotation: The unitary on the logical levels that the decoder undoes, if there is one.
        matrix_product: Builds the code's first levels as a matrix product state, if it can.
        own_method: A way that only this kind of code has, if one suits the noise.
    """
    own_seconds = math.inf if own_method is None else own_method.seconds
    general_method = _contraction_or_dense(block, channel, matrix_product, own_seconds)
    if own_method is not None and own_seconds < general_method.seconds:
        return own_method.run()
    return general_method.score(rotation)


def cheapest_logical_choi(
    block: Block, channel: Channel, matrix_product: Callable[[int], CodeMps | None]
) -> np.ndarray:
    """Return the logical channel Λ as the array C[k, k′, l, l′] = ⟨k′| Λ(|k⟩⟨l|) |l′⟩."""
    return _contraction_or_dense(block, channel, matrix_product).logical_channel()


@dataclass(frozen=True, eq=False)
class _Dense:
    """What a `Contraction` gives, computed from the code's dense isometry."""

    block: Block
    channel: Channel

    @property
    def seconds(self) -> float:
        """An estimate of the time on one core, which is infinite if the memory is too small."""
        return self._cost.seconds_if_it_fits

    def score(self, rotation: np.ndarray | None) -> Score:
        """Return the score, for a decoder that undoes the logical unitary `rotation`, if given."""
        states = self._states()
        expected_states = None if rotation is None else states @ rotation
        return infidelity_of(self.channel).score(states, expected_states)

    def logical_channel(self) -> np.ndarray:
        """Return the logical channel, with the axes (k, k′, l, l′)."""
        states = self._states()
        return infidelity_of(self.channel).logical_choi(states)

    @cached_property
    def _cost(self) -> Cost:
        """The time and the memory that either result takes."""
        return dense_cost(self.channel, self.block.gauge_dim, self.block.logical_dim)

    def _states(self) -> np.ndarray:
        """Return the isometry with the axes (physical, gauge, logical), if the work will fit."""
        task = "This code cannot be contracted with this noise, and using its matrices"
        remedy = "Estimate the fidelity with simulate(code, noise, shots=...)"
        block = self.block
        if block.logical_dim > 2:
            remedy += ", or take a subcode of fewer levels"
        require_memory(self._cost.num_bytes, task, remedy)
        return block.isometry.reshape(block.dim, block.gauge_dim, block.logical_dim)


def _contraction_or_dense(
    block: Block,
    channel: Channel,
    matrix_product: Callable[[int], CodeMps | None],
    seconds_to_beat: float = math.inf,
) -> Contraction | _Dense:
    """Return the contraction if it beats both the dense method and `seconds_to_beat`."""
    dense = _Dense(block, channel)
    seconds = min(seconds_to_beat, dense.seconds)
    contraction = contraction_if_quicker(
        matrix_product, block.logical_dim, channel, seconds=seconds
    )
    return contraction or dense
