"""A search that counts readout is for the figure that its job measures."""

from dataclasses import replace

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_dfs import DFSError, DFSWarning, find_device_code
from qiskit_dfs.adfs.postselection import Postselection
from qiskit_dfs.calibration import Calibration
from qiskit_dfs.decoupling import Pulses
from qiskit_dfs.devices.job import MemoryExperiment
from qiskit_dfs.devices.placement import UsableQubits
from qiskit_dfs.devices.tuning import untuned_candidate
from qiskit_dfs.devices.wait import Uncertainty
from qiskit_dfs.devices.wait_model import WaitModel
from qiskit_dfs.encoders.ansatz import Ansatz
from tests.devices.test_device_code import GATES, WAIT, line
from tests.exact_job import exact_job, least_bare_error, measured_qubits


def random_line(seed, count, gate=GATES[0], **options):
    rng = np.random.default_rng(seed)
    t1 = rng.uniform(2e-4, 3e-4, count)
    t2 = t1 * rng.uniform(0.8, 1.5, count)
    readout = list(rng.uniform(0.005, 0.08, count))
    errors = list(rng.uniform(1e-3, 2e-2, count - 1))
    return line(errors, gate, list(t1), list(t2), readout=readout, **options)


def usable_qubits(target, copy_answer):
    calibration = Calibration.of(target)
    waits = WaitModel(calibration, WAIT, None)
    return UsableQubits(calibration, calibration.qubits, waits, True, Uncertainty(), copy_answer)


@pytest.mark.parametrize("postselect", [False, True])
@pytest.mark.parametrize("copy_answer", [False, True])
def test_the_objective_is_the_forecast_for_each_readout(copy_answer, postselect):
    target = random_line(0, 5, pulse=0)
    qubits = (1, 2, 3)
    placement = usable_qubits(target, copy_answer).placement(qubits, None)
    copy_qubits = [readout.copy_qubit for readout in placement.readouts]
    assert copy_qubits == ([2, 0] if copy_answer else [None])
    ansatz = Ansatz.random(3, np.array([[1, 2], [0, 1], [1, 2]]), np.random.default_rng(0))
    for readout in placement.readouts:
        limit = Postselection.of(postselect, min_acceptance=0)
        candidate = untuned_candidate(ansatz, replace(placement, readouts=[readout]), limit)
        encoder = candidate.encoder.to_circuit()
        job = MemoryExperiment(Calibration.of(target), qubits, encoder, WAIT, Pulses(), postselect)
        forecast = replace(job, copy_qubit=readout.copy_qubit).forecast()
        # The objective leaves out the decay of idle wires during and after the copy.
        tolerance = 5e-4 if copy_answer else 1e-12
        assert candidate.cost == pytest.approx(1 - forecast.fidelity, abs=tolerance / 5)
        leakage = candidate.outcome.losses.leakage
        assert leakage == pytest.approx(1 - forecast.acceptance, abs=tolerance)


@pytest.mark.parametrize("copy_answer", [False, True])
def test_the_figures_are_those_of_an_exact_run_of_the_job(copy_answer):
    target = line([3e-3, 2e-3], GATES[2], t2=[4e-4] * 3, readout=[0.01, 0.005, 0.02])
    options = {"copy_answer": True} if copy_answer else {"readout": True}
    found = find_device_code(target, WAIT, num_qubits=2, seed=0, **options)
    assert (found.helps, found.copy_answer) == (True, copy_answer)
    forecast = found.forecast()
    for name in "fidelity", "acceptance", "bare_fidelity":
        assert getattr(found, name) == getattr(forecast, name)
    code, bare = exact_job(target, found.circuits(), copy_answer)
    assert (1 - found.fidelity, found.acceptance) == pytest.approx(code, abs=1e-9)
    assert 1 - found.bare_fidelity == pytest.approx(bare.error, abs=1e-9)


@pytest.mark.parametrize("seed", range(3))
def test_the_bare_qubit_and_its_copy_are_the_best_pair(seed):
    target = random_line(seed, 5, GATES[seed])
    found = find_device_code(target, WAIT, num_qubits=1, copy_answer=True)
    alone = MemoryExperiment(Calibration.of(target), (0,), QuantumCircuit(1), WAIT, Pulses(), True)
    fidelities = {}
    for a, b in target.build_coupling_map():
        for qubit, copy_qubit in (a, b), (b, a):
            job = replace(alone, qubits=(qubit,), copy_qubit=copy_qubit)
            fidelities[qubit, copy_qubit] = job.forecast().fidelity
    assert tuple(measured_qubits(found.circuits()[6])) == max(fidelities, key=fidelities.get)
    assert found.bare_fidelity == pytest.approx(max(fidelities.values()), abs=1e-12)
    assert 1 - found.bare_fidelity == pytest.approx(least_bare_error(target, WAIT), rel=0.02)
    assert found.acceptance == found.forecast().acceptance < 1


def test_the_bare_qubit_is_chosen_with_a_misreading_at_its_full_cost():
    # At this wait, qubit 0 would win if a misreading of chance p cost p, and not 3p/2.
    backend = FakeManilaV2()
    options = {"num_qubits": 1, "readout": True}
    alone = [find_device_code(backend, 9e-6, qubits=[qubit], **options) for qubit in range(5)]
    best = find_device_code(backend, 9e-6, **options)
    assert best.bare_qubit == 1
    assert best.bare_fidelity == max(each.forecast().bare_fidelity for each in alone)


def test_a_code_that_would_lose_its_job_says_so():
    # The best qubit has no working coupler, and those that have one are read badly.
    target = line([3e-3, 1], t1=[2e-4, 2e-4, 2.1e-4], t2=[4e-4] * 3, readout=[0.1, 0.1, 0.001])
    with pytest.warns(DFSWarning, match="helps only while the state is not read"):
        found = find_device_code(target, WAIT, seed=0)
    assert found.helps
    assert found.forecast().gain < 1
    assert not find_device_code(target, WAIT, readout=True, seed=0).helps


@pytest.mark.filterwarnings("ignore:This code helps only")
@pytest.mark.parametrize("seed", range(3))
def test_a_job_has_the_best_bare_qubit_though_the_search_ignored_readout(seed):
    target = random_line(seed, 5)
    found = find_device_code(target, WAIT, num_qubits=2, seed=0)
    for durations in ([WAIT], [WAIT / 2]):
        _, bare = exact_job(target, found.circuits(durations=durations), False, {})
        errors = []
        for qubit in range(5):
            alone = find_device_code(target, durations[0], qubits=[qubit], readout=True)
            errors.append(exact_job(target, alone.circuits(), False, {})[1].error)
        assert bare.error == pytest.approx(min(errors), abs=1e-9)


def test_the_lost_job_is_that_against_the_best_read_qubit():
    # Qubit 2 decays fastest, but it alone is read well.
    target = line([3e-3, 1], t1=[2e-4, 2e-4, 1.5e-4], t2=[3e-4] * 3, readout=[0.05, 0.05, 0.001])
    with pytest.warns(DFSWarning, match="helps only while the state is not read"):
        found = find_device_code(target, WAIT, seed=0)
    assert found.bare_qubit != 2
    assert found.forecast().qubits["plain"] == 2


def test_a_copy_needs_a_coupler_among_the_qubits():
    with pytest.raises(DFSError, match="drop copy_answer"):
        find_device_code(line([3e-3] * 2), WAIT, qubits=[0, 2], copy_answer=True)
