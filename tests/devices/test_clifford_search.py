"""Encoders with more gates than a tree, and the Pauli model under which they are found."""

from itertools import permutations

import numpy as np
import pytest

from qiskit_dfs.adfs.postselection import Postselection
from qiskit_dfs.devices.clifford_search import clifford_proposals
from qiskit_dfs.devices.trees import encoder_trees
from qiskit_dfs.devices.tuning import from_clifford, from_random_cliffords, untuned_candidate
from tests.devices.test_device_code import line
from tests.devices.test_job_figure import usable_qubits

LIMIT = Postselection(0.5)


@pytest.mark.parametrize("postselection", [None, LIMIT])
@pytest.mark.parametrize("copy_answer", [False, True])
def test_under_pauli_errors_the_model_is_the_objective(copy_answer, postselection):
    # With no T1, and gates far shorter than T2, every error is a Pauli channel.
    rng = np.random.default_rng(0)
    t2 = list(rng.uniform(2e-4, 4e-4, 4))
    readout = list(rng.uniform(0, 0.05, 4))
    target = line([0.01, 0.02, 0.015], t1=[1e9] * 4, t2=t2, pulse=0, readout=readout)
    for properties in target["cz"].values():
        properties.duration = 0
    usable = usable_qubits(target, copy_answer)
    placements = [usable.placement(qubits, None) for qubits in [(0, 1, 2), (1, 2, 3), (2, 1, 0)]]
    proposals = clifford_proposals(((0, 1), (1, 2)), placements, postselection)
    assert len({len(proposal.ansatz) for proposal in proposals}) > 1
    for cost, ansatz, placement in proposals:
        exact = untuned_candidate(ansatz, placement, postselection)
        assert cost == pytest.approx(exact.cost, rel=1e-5)


def test_further_gates_beat_every_order_of_the_trees_own():
    usable = usable_qubits(line([2e-3] * 3), copy_answer=True)
    placement = usable.placement((0, 1, 2, 3), None)
    tree = ((0, 1), (1, 2), (2, 3))
    best = clifford_proposals(tree, [placement], LIMIT)[0]
    assert len(best.ansatz) > len(tree)
    longer = from_clifford(untuned_candidate(best.ansatz, placement, LIMIT), seed=0)
    for order in permutations(tree):
        assert longer.cost < 0.8 * from_random_cliffords(order, placement, LIMIT, seed=0).cost


def test_each_choice_of_couplers_and_first_qubit_is_placed_once():
    usable = usable_qubits(line([2e-3] * 4), copy_answer=False)
    trees = encoder_trees(usable, tuple(range(5)), 4, None, None, avoided=())
    placements = [qubits for choices in trees.values() for qubits in choices]
    # Five qubits in a row have 6 − n runs of n neighbours, and any of those can hold the state.
    assert len(placements) == sum((6 - width) * width for width in (2, 3, 4))
    assert len({(qubits[0], frozenset(qubits)) for qubits in placements}) == len(placements)
