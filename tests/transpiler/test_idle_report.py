"""The report of `ProtectIdleQubits`."""

import pickle

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.transpiler import PassManager

from qiskit_dfs import DFSError, DFSWarning, ProtectIdleQubits
from tests.transpiler.test_idle import NOISE, RAIL, line, ramsey
from tests.transpiler.test_idle_dynamic import dynamic_line


def reasons(protect):
    return [wait.reason for wait in protect.report]


@pytest.mark.parametrize("on_device", [False, True])
def test_the_forecasts_are_those_of_theory(on_device):
    target = line(2, error=1e-4, lifetime=1e3).target
    protect = ProtectIdleQubits(RAIL, NOISE, target=target)
    circuit = ramsey(50)
    protect(transpile(circuit, target=target, initial_layout=[0]) if on_device else circuit)
    [wait] = protect.report
    assert (wait.qubit, wait.spares, wait.encoded) == (0, (1,), True)
    assert protect.report.on_device == on_device
    assert wait.duration == pytest.approx(50e-6)
    # The jump operator is Σ Z, so the coherence decays at twice the rate.
    assert wait.bare_fidelity == pytest.approx((1 + np.exp(-2 * 1e4 * 50e-6)) / 2, abs=1e-3)
    assert wait.encoded_fidelity == pytest.approx(1, abs=1e-3)


def test_declining_does_not_look_like_seeing_nothing():
    protect = ProtectIdleQubits(RAIL, NOISE, gate_error=0.01)
    assert protect.report is None
    protect(ramsey(0.1))
    [wait] = protect.report
    assert wait.encoded_fidelity < wait.bare_fidelity
    assert str(protect.report).startswith("0 of 1 wait(s) encoded")
    assert str(protect.report).endswith("left alone: the code would not gain")
    with pytest.warns(DFSWarning, match="saw no wait"):
        protect(QuantumCircuit(1, name="empty"))
    assert str(protect.report) == 'no wait seen in "empty", before layout'


def test_each_reason_on_the_device():
    target = dynamic_line(3)
    protect = ProtectIdleQubits(RAIL, NOISE, target=target)

    def reasons_for(circuit, layout):
        protect(transpile(circuit, target=target, initial_layout=layout, optimization_level=0))
        return reasons(protect)

    assert reasons_for(ramsey(0.002), [0]) == ["too short for the encoder and the decoder"]
    assert set(reasons_for(ramsey(50, 50, 50), [0, 1, 2])) == {"no free qubit can serve as a spare"}
    assert sorted(reasons_for(ramsey(50, 50), [0, 2])) == [
        "no gain once the spares' other uses and resets count",
        "the code gains",
    ]
    circuit = QuantumCircuit(1, 1)
    circuit.delay(5, 0, "us")
    circuit.measure(0, 0)
    with circuit.if_test((0, 1)):
        circuit.delay(5, 0, "us")
    circuit.delay(5, 0, "us")
    assert reasons_for(circuit, [0]) == [
        "the qubit is in state 0",
        "inside a branch, a loop or a box",
        "the qubit's state is not used again",
    ]
    protect(protect(transpile(ramsey(50), target=target, initial_layout=[0])))
    assert reasons(protect).count("the state is in a code already") == 2


def test_the_report_of_each_circuit_is_in_its_property_set():
    protect = ProtectIdleQubits(RAIL, NOISE, gate_error=0.01)
    manager = PassManager([protect])
    circuits = [ramsey(50), ramsey(0.1)]
    reports = []

    def keep(property_set, **_):
        reports.append(property_set["dfs_idle_report"])

    manager.run(circuits, callback=keep, num_processes=1)
    assert [report.circuit_name for report in reports] == [each.name for each in circuits]
    assert [report[0].encoded for report in reports] == [True, False]
    assert protect.report is reports[-1]
    manager.run(circuits[0])
    assert manager.property_set["dfs_idle_report"] == reports[0]
    assert pickle.loads(pickle.dumps(reports[0])) == reports[0]


def test_a_failed_run_leaves_no_report_of_an_earlier_one():
    protect = ProtectIdleQubits(RAIL, NOISE, gate_error=0.01)
    protect(ramsey(50))
    circuit = QuantumCircuit(1)
    circuit.delay(100, 0, "dt")
    with pytest.raises(DFSError):
        protect(circuit)
    assert protect.report is None


def test_a_long_report_prints_briefly():
    circuit = QuantumCircuit(1)
    for microseconds in [0.1] * 300 + [50]:
        circuit.rx(1, 0)
        circuit.delay(microseconds, 0, "us")
    protect = ProtectIdleQubits(RAIL, NOISE, gate_error=0.01)
    protect(circuit)
    assert len(protect.report) == 301
    lines = str(protect.report).splitlines()
    assert len(lines) <= 14
    assert "encoded with [1]" in lines[11]
    assert sum(int(line.split()[1]) for line in lines[12:]) == 291
