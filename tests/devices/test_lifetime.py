"""Lifetime curves: a job at several waits, in which the comparison stays fair."""

from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pytest
from qiskit.primitives import StatevectorSampler
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_dfs import (
    DeviceSampler,
    DFSError,
    DFSWarning,
    collective_dephasing,
    find_device_code,
    plot_lifetime,
)
from tests.devices.test_device_code import line
from tests.ion_trap import unsupported

WAIT = 20e-6
DURATIONS = [60e-6, 0, 50e-9, WAIT]
manila = cache(FakeManilaV2)


@cache
def found():
    return find_device_code(manila(), WAIT, 2, qubits=[0, 1], readout=True, decoupling=True, seed=0)


@cache
def curve():
    return found().run(DeviceSampler(manila(), seed=0), shots=4000, durations=DURATIONS)


def test_one_job_measures_what_is_forecast_at_each_wait():
    forecasts = found().forecast(durations=np.array(DURATIONS))
    assert [run.duration for run in curve()] == DURATIONS
    assert len({run.job_id for run in curve()}) == 1
    assert forecasts[-1] == found().forecast()
    for run, forecast in zip(curve(), forecasts, strict=True):
        assert abs(run.fidelity - forecast.fidelity) < 4 * run.fidelity_error
        assert abs(run.plain_fidelity - forecast.plain_fidelity) < 4 * run.plain_fidelity_error
        assert (run.qubits, run.num_pulses) == (forecast.qubits, forecast.num_pulses)


def test_the_waits_are_those_asked_for_and_hold_the_pulses_that_fit():
    target = manila().target
    runs = dict(zip(DURATIONS, curve(), strict=True))
    for circuit in found().circuits(durations=DURATIONS):
        wait, name = circuit.metadata["duration"], circuit.metadata["experiment"]
        assert not unsupported(circuit, target)
        unread = circuit.remove_final_measurements(inplace=False)
        assert wait - 5e-9 < unread.estimate_duration(target) < wait + 2e-6
        if name != "code" and circuit.metadata["state"] == "+Z":
            assert circuit.count_ops().get("x", 0) == runs[wait].num_pulses[name]
    assert [run.echo_fidelity is None for run in curve()] == [False, True, True, False]
    assert [run.num_pulses["code"] > 0 for run in curve()] == [True, False, False, True]
    assert runs[60e-6].num_pulses["code"] >= found().num_pulses


def test_the_bare_qubit_is_the_best_for_each_wait():
    """One qubit reads well, and the other lives long."""
    target = line([2e-3], t1=[100e-6, 1e-3], readout=[0.001, 0.02])
    result = find_device_code(target, 1e-6, readout=True, seed=0)
    short, long = result.forecast(durations=[1e-6, 100e-6])
    assert short.qubits["plain"] == short.qubits["echo"] == 0
    assert long.qubits["plain"] == long.qubits["echo"] == 1
    alone = find_device_code(target, 100e-6, num_qubits=1, readout=True)
    assert long.bare_fidelity == pytest.approx(alone.fidelity)
    # A copy mends the readout, so the long life wins at a wait where it otherwise would not.
    result = find_device_code(target, 4e-6, readout=True, seed=0)
    assert result.forecast().qubits["plain"] == 0
    assert result.forecast(copy_answer=True).qubits["plain"] == 1


def test_the_analysis_learns_from_the_result_that_it_is_a_curve():
    circuits = found().circuits(durations=[1e-5 / 3], copy_answer=True)
    (run,) = found().analyze(StatevectorSampler().run(circuits, shots=2))
    assert (run.duration, run.fidelity, run.counts["plain"]["-Z"]) == (1e-5 / 3, 1, {"11": 2})


def test_a_channel_does_not_grow_with_the_wait_and_says_so():
    noise = collective_dephasing(2)
    result = find_device_code(line([2e-3]), WAIT, noise=noise, seed=0)
    with pytest.warns(DFSWarning, match="same after every wait"):
        result.forecast(durations=[WAIT, 2 * WAIT])


@pytest.mark.parametrize(
    ("durations", "message"),
    [
        (WAIT, "must list"),
        ([], "must list"),
        ([WAIT, WAIT * (1 + 1e-15)], "distinct"),
        ([-WAIT], "at least 0"),
        ([10, 20], "in seconds"),
    ],
)
def test_bad_durations(durations, message):
    with pytest.raises(DFSError, match=message):
        found().circuits(durations=durations)


def test_the_plot_has_points_for_a_run_and_lines_for_a_forecast():
    plt.switch_backend("agg")
    forecasts = found().forecast(durations=DURATIONS)
    errors, acceptances = plot_lifetime(curve(), forecasts).axes
    order = np.argsort(DURATIONS)
    code, _, echo = (container.lines[0] for container in errors.containers)
    assert code.get_ydata() == pytest.approx([1 - curve()[index].fidelity for index in order])
    assert echo.get_xdata() == pytest.approx([20, 60])
    assert errors.lines[0].get_ydata() == pytest.approx([1 - forecasts[i].fidelity for i in order])
    assert acceptances.lines[0].get_ydata() == pytest.approx([curve()[i].acceptance for i in order])
    with pytest.raises(DFSError, match="list of runs"):
        plot_lifetime(found().forecast())
    plt.close("all")


def test_a_result_prints_its_forecast():
    forecast = found().forecast()
    assert f"job forecast   fidelity {forecast.fidelity:.4f}" in str(found())
    assert f"gain {forecast.gain:.2f}" in str(found())
    alone = find_device_code(manila(), WAIT, num_qubits=1)
    assert f"job forecast  fidelity {alone.forecast().fidelity:.4f}" in str(alone)
    with pytest.warns(DFSWarning):
        loser = find_device_code(line([1e-4], readout=[0.3, 0.3]), WAIT, postselect=True, seed=0)
    assert "would lose" in str(loser)
