"""The echo as the competitor of a code, and searches under noise that acts between pulses."""

import copy
from dataclasses import replace
from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pytest
from qiskit.quantum_info import SparsePauliOp
from qiskit.transpiler import InstructionProperties, QubitProperties

from qiskit_dfs import (
    Code,
    DeviceSampler,
    DFSWarning,
    LearnedNoise,
    Lindbladian,
    correlated_noise,
    find_device_code,
    learn_noise,
    plot_fidelity,
    simulate,
)
from qiskit_dfs.calibration import Calibration
from qiskit_dfs.noise.wait_noise import WaitNoise
from tests.devices.test_device_code import line
from tests.gate_sets import device_with
from tests.ion_trap import ion_trap, unsupported

WAIT = 20e-6
SHARED = np.ones((2, 2))
# A field of 7 kHz that both qubits share, and that is constant within a shot.
SLOW_FIELD = WaitNoise(correlated_noise(2, 1, rate=0.0), slow=7e3**2 * SHARED)
# Each qubit has a slow field of its own, and both share a fast one.
TWO_FIELDS = WaitNoise(correlated_noise(2, 1, rate=1e4), slow=5e3**2 * np.eye(2))
PAIR = line([0.015], t1=[1e-3, 1e-3], readout=[0.002, 0.002])


@cache
def learned(field):
    sampler = DeviceSampler(PAIR, field, seed=0)
    with pytest.warns(DFSWarning, match="not exponential"):
        return learn_noise(sampler, PAIR, [0, 1], WAIT, shots=1_000_000, seed=0)


def measured(found, field, target=PAIR):
    return found.run(DeviceSampler(target, field, seed=0), shots=20_000)


def test_a_code_that_only_beats_a_qubit_without_echo_does_not_help():
    found = find_device_code(PAIR, WAIT, noise=learned(SLOW_FIELD), postselect=False, seed=0)
    assert not found.helps
    assert found.bare_num_pulses == 2
    job = measured(found, SLOW_FIELD)
    gaussian_decay = np.exp(-2 * (np.pi * 7e3 * WAIT) ** 2)
    assert job.plain_fidelity == pytest.approx((1 + gaussian_decay) / 2, abs=0.02)
    assert job.bare_fidelity == job.echo_fidelity > 0.98
    assert found.forecast().echo_fidelity == pytest.approx(job.echo_fidelity, abs=0.02)
    assert "An echo would remove" in str(learned(SLOW_FIELD))

    # As a channel, the same noise does not say that it is slow, and a code seems to help.
    channel = learned(SLOW_FIELD).lindbladian.channel(WAIT)
    assert find_device_code(PAIR, WAIT, noise=channel, postselect=False, seed=0).helps


@pytest.mark.parametrize("hertz", [25e3, 40e3])
def test_the_echo_also_wins_under_a_slow_field_that_wipes_out_a_plain_qubit(hertz):
    field = replace(SLOW_FIELD, slow=hertz**2 * SHARED)
    with pytest.warns(DFSWarning, match="not exponential"):
        noise = learn_noise(DeviceSampler(PAIR, field, seed=0), PAIR, [0, 1], WAIT, seed=0)
    found = find_device_code(PAIR, WAIT, noise=noise, postselect=False, seed=0)
    assert not found.helps
    # The true figure is 0.99. The fast part is learned to about 0.1 per wait, and costs half of it.
    assert found.bare_fidelity > 0.99 - 3 * 0.05


def test_the_shots_that_are_held_out_are_judged_against_the_echo(tmp_path):
    """The half that the search sees has a fast field, and the other half a slow one."""
    fast_field = correlated_noise(2, 1, rate=2 * np.pi**2 * 7e3**2 * WAIT)
    fast = learn_noise(DeviceSampler(PAIR, fast_field, 0), PAIR, [0, 1], WAIT, 1_000_000, seed=0)
    assert find_device_code(PAIR, WAIT, noise=fast, postselect=False, seed=0).helps
    fast.save(tmp_path / "fast.npz")
    learned(SLOW_FIELD).save(tmp_path / "slow.npz")
    fields = dict(np.load(tmp_path / "fast.npz"))
    fields["counts"][1] = np.load(tmp_path / "slow.npz")["counts"][1]
    np.savez(tmp_path / "mixed.npz", **fields)
    with pytest.warns(DFSWarning):
        mixed = LearnedNoise.load(tmp_path / "mixed.npz")
    assert not find_device_code(PAIR, WAIT, noise=mixed, postselect=False, seed=0).helps


def test_pulses_remove_slow_noise_and_keep_a_fast_field_shared():
    noise = learned(TWO_FIELDS)
    found = find_device_code(PAIR, WAIT, noise=noise, decoupling="XY4", seed=0)
    assert (found.helps, found.decoupling, found.staggered) == (True, "XY4", False)
    assert "simultaneous pulses" in str(found)
    job = measured(found, TWO_FIELDS)
    assert job.gain > 2
    # Under the true noise the forecast is the job. The learned one has the error of its slow part.
    true_forecast = replace(found._encoded, noise=TWO_FIELDS).forecast()
    assert true_forecast.fidelity == pytest.approx(job.fidelity, abs=0.005)
    shot_noise = noise.standard_errors["slow"].max() * WAIT**2
    assert found.forecast().fidelity == pytest.approx(job.fidelity, abs=3 * shot_noise)

    options = {"num_pulses": found.num_pulses, "decoupling": "XY4", "postselect": True}
    together = simulate(found.code, noise, device=PAIR, staggered=False, **options)
    assert together.fidelity == pytest.approx(found.fidelity, abs=1e-12)
    assert simulate(found.code, noise, device=PAIR, **options).fidelity < found.fidelity - 0.05


def test_learned_zz_is_cancelled_by_staggered_pulses():
    target = line([0.002], t1=[2e-4, 2e-4], readout=[0.002, 0.002])
    sampler = DeviceSampler(target, seed=0, zz={(0, 1): 4e4}, detunings={0: 1e4, 1: -6e3})
    noise = learn_noise(sampler, target, [0, 1], WAIT, seed=0)
    found = find_device_code(target, WAIT, noise=noise, decoupling=True, readout=True, seed=0)
    job = found.run(sampler, shots=20_000)
    assert found.helps
    assert found.num_pulses > 0
    assert job.fidelity == pytest.approx(found.fidelity, abs=0.005)
    assert job.plain_fidelity < 0.9 < job.echo_fidelity < job.fidelity


def test_learned_noise_needs_no_reported_lifetimes():
    noise = learned(TWO_FIELDS)
    target = copy.deepcopy(PAIR)
    target.qubit_properties = [QubitProperties(), QubitProperties()]
    options = {"noise": noise, "readout": True, "seed": 0}
    found = find_device_code(target, WAIT, **options)
    with_lifetimes = replace(found._encoded, calibration=Calibration.of(PAIR))
    assert found.helps
    assert found.fidelity == pytest.approx(with_lifetimes.forecast().fidelity, abs=1e-3)


def test_the_echo_has_its_own_best_qubit_whatever_the_decoupling():
    target = line([0.5], t1=[2e-4, 1.9e-4])
    target.update_instruction_properties("x", (0,), InstructionProperties(3e-8, 0.01))
    circuits = find_device_code(target, WAIT, seed=0).circuits()
    pulsed = {}
    for circuit in circuits:
        if circuit.metadata["state"] == "+Z":
            on = [circuit.find_bit(item.qubits[0]).index for item in circuit.get_instructions("x")]
            read = circuit.find_bit(circuit.get_instructions("measure")[0].qubits[0]).index
            pulsed[circuit.metadata["experiment"]] = (read, on)
    assert (pulsed["plain"], pulsed["echo"]) == ((0, []), (1, [1, 1]))


def test_the_echo_is_xy4_where_x_pulses_would_not_cancel_the_field():
    field = Lindbladian([], SparsePauliOp(["IX", "XI"], [2e4, 2e4]))
    found = find_device_code(PAIR, WAIT, noise=field, postselect=False, seed=0)
    assert not found.helps
    assert found.bare_fidelity > 0.98  # with X pulses, it is cos²(2e4 · WAIT) = 0.85
    assert "XY4" in str(found)


def test_a_lindbladian_is_searched_as_its_channel_over_the_wait():
    field = correlated_noise(2, 0.95, rate=1e4)
    found = find_device_code(PAIR, WAIT, noise=field, seed=0)
    expected = find_device_code(PAIR, WAIT, noise=field.channel(WAIT), seed=0)
    assert found.helps
    assert found.fidelity == pytest.approx(expected.fidelity, abs=1e-9)
    assert found.bare_fidelity == pytest.approx(expected.bare_fidelity, abs=1e-9)


def test_a_chip_with_no_x_gate_is_decoupled_in_its_own_gates():
    target = device_with("r cz")
    found = find_device_code(target, 6e-6, num_qubits=2, decoupling=True, zz={(0, 1): 6e4}, seed=0)
    assert found.helps
    assert found.num_pulses > 0
    assert not [item for circuit in found.circuits() for item in unsupported(circuit, target)]


def test_ions_are_pulsed_together_and_not_tuned_for_a_transmons_detuning():
    trap = ion_trap(3, t1=100.0)
    found = find_device_code(trap, 0.1, num_qubits=3, decoupling="XY4", readout=True, seed=0)
    assert (found.num_pulses, found.staggered) == (4, False)
    assert found.forecast().gain > 5
    assert not [item for circuit in found.circuits() for item in unsupported(circuit, trap)]


def test_a_plot_follows_slow_noise_to_other_waits():
    plt.switch_backend("agg")
    (axes,) = plot_fidelity(Code(np.eye(4)[:, :2]), learned(SLOW_FIELD), [WAIT / 2]).axes
    coherence = np.exp(-2 * (np.pi * 7e3 * WAIT / 2) ** 2)
    assert axes.lines[0].get_ydata() == pytest.approx([(1 + coherence) / 2], abs=0.02)
    plt.close("all")
