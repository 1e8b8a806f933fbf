"""The pulses of a wait, against the phases that they are meant to cancel."""

from collections import Counter
from itertools import combinations

import numpy as np
import pytest
from qiskit.circuit.library import XGate
from qiskit.transpiler import Target

from qiskit_dfs.calibration import Calibration
from qiskit_dfs.decoupling import Pulses, wait_schedule

TICKS = 640
NANOSECOND = 1e-9
GRAPHS = {
    "line": [(0, 1), (1, 2), (2, 3), (3, 4)],
    "star": [(0, 2), (1, 2), (2, 3), (2, 4)],
    "odd ring": [(0, 1), (1, 2), (2, 3), (3, 4), (0, 4)],
    "complete": list(combinations(range(5), 2)),
}


def pulses_on(graph, qubits):
    target = Target(num_qubits=5, dt=NANOSECOND)
    target.add_instruction(XGate())
    calibration = Calibration.of(target, zz=dict.fromkeys(GRAPHS[graph], 1e4))
    return wait_schedule(qubits, TICKS * NANOSECOND, Pulses(2), calibration)[:-1]


@pytest.mark.parametrize("graph", GRAPHS)
def test_detunings_and_zz_average_to_zero(graph):
    z = np.ones((5, TICKS))
    for pulse in pulses_on(graph, (3, 0, 4, 1, 2)):
        z[pulse.qubits[0], pulse.start :] *= -1
    assert not z.sum(axis=1).any()
    for a, b in GRAPHS[graph]:
        assert z[a] @ z[b] == 0


@pytest.mark.parametrize("graph", ["line", "star"])
@pytest.mark.parametrize("qubits", [(0, 1, 2, 3, 4), (3, 0, 4, 1, 2)])
def test_a_bipartite_graph_needs_no_further_pulses_and_its_first_qubit_leads(graph, qubits):
    pulses = pulses_on(graph, qubits)
    assert Counter(pulse.qubits[0] for pulse in pulses) == dict.fromkeys(qubits, 2)
    assert pulses[0].qubits == qubits[:1]
