"""A beam search for Clifford encoders that use a coupler more than once.

An encoder with one gate for each new wire is the shortest, but seldom the best. Many errors of its
gates go undetected, and further gates can spread them to wires that flag them. Such longer circuits
have too many local minima for a descent, so they are searched under the `pauli_model`.

A *step* turns two wires and joins them by a CZ. A *turn* is one of the three `_TURN_GATES`. A tree
lists the pairs of wires that steps may join, and a placement gives each wire a qubit.
"""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from qiskit.circuit.library import HGate, SXGate

from qiskit_dfs.adfs.postselection import Postselection
from qiskit_dfs.adfs.successive_halving import survivors
from qiskit_dfs.devices.pauli_model import CliffordEncoders, PauliModel
from qiskit_dfs.devices.placement import Placement
from qiskit_dfs.devices.trees import Pattern
from qiskit_dfs.encoders.ansatz import Ansatz

_TURN_GATES = np.array([np.eye(2), HGate().to_matrix(), SXGate().to_matrix()])
_TURNS = range(len(_TURN_GATES))

_MAX_EXTRA_GATES = 3
"""How many gates an encoder may have beyond those of its tree. Each costs one more round of the
beam, and a slower tuning; with fewer, some of the gain is left."""

_BEAM_WIDTH = 400
"""How many encoders are extended in each round. More cost time; with fewer, a poor start of a good
encoder is dropped."""

_BEAM_PLACEMENTS = 16
"""On how many placements the beam scores its encoders. More cost time; with fewer, it misses
encoders that suit only other placements."""

_ENCODERS_PLACED = 40
"""How many encoders of each round are scored on all placements. The trade is the same."""

_PROPOSALS_FINISHED = 12
"""How many of each round then choose their last turns. More cost time; with fewer, those are
dropped that gain most from a T1 that differs from T2."""

_MAX_PROPOSALS = 24
"""How many are returned. Each costs a run of a finer model; fewer trust this one too far."""


class Proposal(NamedTuple):
    """A Clifford encoder on a placement, and its cost in the Pauli model."""

    cost: float
    ansatz: Ansatz
    placement: Placement


def clifford_proposals(
    tree: Pattern, placements: Sequence[Placement], postselection: Postselection | None
) -> list[Proposal]:
    """Return the best few encoders that use all of a tree's couplers, with the cheapest first.

    The `placements` are those of the tree, with the most promising first.
    """
    width = len(tree) + 1
    model = PauliModel.of(placements, tree, postselection)
    # The last turns choose which Pauli meets T1. Until they are known, all meet the mean rate.
    isotropic = model.with_isotropic_wait(width)
    beam_placements = np.arange(len(placements))[:_BEAM_PLACEMENTS]
    beam = CliffordEncoders.empty(width, num_couplers=len(tree))
    proposals = []
    for _ in range(len(tree) + _MAX_EXTRA_GATES):
        longer = _extended(beam, tree)
        ranked = longer[_distinct_ranking(isotropic.on(beam_placements).costs(longer).min(axis=1))]
        beam = ranked[:_BEAM_WIDTH]
        uses_all_wires = ranked.clocks.min(axis=1) > 0
        complete = ranked[uses_all_wires][:_ENCODERS_PLACED]
        if not len(complete):
            continue

        costs = isotropic.costs(complete)  # the axes are (encoder, placement)
        beam_placements = np.argsort(costs.min(axis=0))[:_BEAM_PLACEMENTS]
        for position in _distinct_ranking(costs.ravel())[:_PROPOSALS_FINISHED]:
            encoder, placement = divmod(position, len(placements))
            cost, ansatz = _with_last_turns(complete[[encoder]], tree, model.on([placement]))
            proposals.append(Proposal(cost, ansatz, placements[placement]))
    return survivors(proposals, lambda proposal: proposal.cost, most=_MAX_PROPOSALS)


def _extended(encoders: CliffordEncoders, tree: Pattern) -> CliffordEncoders:
    """Return each encoder with each further step that is worth trying.

    A wire's first turn is fixed. Wire 0 needs none, since any axis of the state is as good as any
    other. An ancilla needs turn 1, since a CZ does nothing to state 0.
    """
    groups = []
    for coupler, wires in enumerate(tree):
        is_first_step = encoders.clocks[:, wires] == 0  # the axes are (encoder, wire of the step)
        first_turns = [0 if wire == 0 else 1 for wire in wires]
        for first_turn, second_turn in product(_TURNS, repeat=2):
            turns = (first_turn, second_turn)
            is_wrong_start = is_first_step & np.not_equal(turns, first_turns)
            allowed = encoders[~is_wrong_start.any(axis=1)]
            groups.append(allowed.with_step(coupler, wires, turns))
    return CliffordEncoders.joined(groups)


def _distinct_ranking(costs: np.ndarray) -> np.ndarray:
    """Return the positions of the costs from the lowest up, with only one of any that are equal.

    Equal costs come from circuits that differ only in the order of parallel gates, or by symmetry.
    """
    _, positions = np.unique(costs.astype(np.float32), return_index=True)
    return positions


def _with_last_turns(
    encoder: CliffordEncoders, tree: Pattern, model: PauliModel
) -> tuple[float, Ansatz]:
    """End one encoder with its best turn on each wire, and return its cost and its circuit.

    The `model` is that of one placement.
    """
    width = len(tree) + 1
    choices = np.array(list(product(_TURNS, repeat=width)))
    finished = encoder[[0] * len(choices)]
    for wire in range(width):
        finished = finished.turned(wire, choices[:, wire])
    costs = model.costs(finished)[:, 0]
    last_turns = choices[np.argmin(costs)]
    return float(costs.min()), _ansatz(encoder.steps[0], last_turns, tree)


def _ansatz(steps: np.ndarray, last_turns: np.ndarray, tree: Pattern) -> Ansatz:
    """Return the circuit of some steps, each a row of a coupler and two turns, and the last turns.

    An `Ansatz` has a gate on each wire, and then two after each CZ. So the turn before a step takes
    the place of its wire's latest gate.
    """
    width = len(last_turns)
    pairs = np.array(tree)[steps[:, 0]]
    turns = np.zeros(width + pairs.size, dtype=int)
    latest = np.arange(width)
    for position, pair in enumerate(pairs):
        turns[latest[pair]] = steps[position, 1:]
        latest[pair] = width + 2 * position + np.arange(2)
    turns[latest] = last_turns
    return Ansatz(pairs, _TURN_GATES[turns])
