"""`learn_noise` against planted master equations, and against a fake backend's own figures."""

import copy
from functools import cache
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.primitives import PrimitiveJob
from qiskit.quantum_info import SuperOp
from qiskit_ibm_runtime import SamplerV2
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_dfs import (
    Code,
    DFSError,
    DFSWarning,
    LearnedNoise,
    LocalNoise,
    ProtectIdleQubits,
    find_adfs,
    find_device_code,
    find_dfs,
    learn_noise,
    plot_fidelity,
    plot_noise,
    simulate,
)
from qiskit_dfs.devices import job_limits
from qiskit_dfs.devices.learning import fit
from qiskit_dfs.devices.learning.model import ParityPredictor, RateModel
from qiskit_dfs.devices.learning.parities import mean_parities
from tests.planted import WAIT, Planted, PlantedSampler, line

SAVED = Path(__file__).parent / "saved" / "v1_noise.npz"
typical = cache(Planted.typical)
SHARED = typical(2, 0.85)
PAIR = Code(np.eye(4)[:, 1:3])
ALIGNED = Code(np.eye(4)[:, ::3])


def learn_from(sampler, shots=200_000):
    width = sampler.planted.width
    return learn_noise(sampler, line(width), range(width), WAIT, shots, seed=0)


@cache
def learned(planted):
    return learn_from(PlantedSampler(planted))


def assert_covers(noise, planted):
    for name, truth in planted.rates.items():
        assert (abs(noise.rates[name] - truth) <= 4 * noise.standard_errors[name]).all(), name


@pytest.mark.parametrize("case", [(1, 0.0), (2, 0.85), (2, 0.0), (2, 0.9999), (3, -0.4, 80e3)])
def test_the_planted_rates_are_recovered(case):
    planted = typical(*case)
    noise = learned(planted)
    assert_covers(noise, planted)
    assert noise.standard_errors["dephasing"].max() < 0.1 * planted.rates["dephasing"].max()
    assert np.linalg.eigvalsh(noise.rates["dephasing"])[0] > -1e-9
    assert noise.correlation[0, -1] == pytest.approx(case[1] if case[0] > 1 else 1, abs=0.15)


def test_the_closed_form_and_the_lindbladian_are_the_planted_equation():
    planted = typical(3, -0.4, 80e3)
    sampler = PlantedSampler(planted)
    rates = planted.rates
    settings = learn_from(sampler, 20_000).settings
    model = RateModel(3, ((0, 1), (1, 2)), WAIT)
    listed = rates["decay"], rates["detuning"], rates["zz"].diagonal(1)
    scaled = WAIT * np.concatenate([*listed, rates["dephasing"][np.triu_indices(3)]])
    vector = np.concatenate([scaled, rates["readout"].ravel()])
    exact = np.array([planted.chances(circuit) for circuit in sampler.jobs[0][0]])
    expected = mean_parities(model.width, exact)
    np.testing.assert_allclose(ParityPredictor(model, settings)(vector), expected, atol=1e-6)
    assert SuperOp(model.lindbladian(vector).channel(WAIT)) == SuperOp(planted.channel)


def test_the_code_is_near_the_best_and_helps():
    noise = learned(SHARED)
    found = find_adfs(noise, gauge_dim=1, seed=0)
    best = find_adfs(SHARED.channel, gauge_dim=1, seed=0)
    assert found.helps
    assert 0 < found.uncertainty < 0.01
    assert found.fidelity == pytest.approx(found.code.fidelity(noise))
    assert 1 - found.code.fidelity(SHARED.channel) < 1.1 * (1 - best.fidelity)
    assert not find_dfs(noise)


def test_a_rotating_code_undoes_the_learned_detunings():
    noise = learned(SHARED)
    found = find_adfs(noise, rotating=True, gauge_dim=1, seed=0)
    assert found.helps
    assert found.fidelity == pytest.approx(found.code.fidelity(noise))
    assert abs(found.code.fidelity(SHARED.channel) - found.fidelity) < found.uncertainty


@pytest.mark.parametrize("planted_in", [0, 1])
def test_a_gain_in_one_half_of_the_shots_is_no_gain(planted_in, tmp_path):
    """Either the search does not see it, or it does not hold on the shots that were held out."""
    learned(typical(2, 0.9999)).save(tmp_path / "shared.npz")
    learned(typical(2, 0.55)).save(tmp_path / "mixed.npz")
    fields = dict(np.load(tmp_path / "mixed.npz"))
    fields["counts"][planted_in] = np.load(tmp_path / "shared.npz")["counts"][planted_in]
    np.savez(tmp_path / "mixed.npz", **fields)
    noise = LearnedNoise.load(tmp_path / "mixed.npz")
    found = find_adfs(noise, initial=PAIR)
    of_all_shots = found.uncertainty / np.sqrt(2)
    assert PAIR.fidelity(noise) > found.bare_fidelity + of_all_shots
    assert not found.helps
    assert not find_device_code(line(2), WAIT, noise=noise, postselect=False, seed=0).helps


def test_a_gain_within_the_uncertainty_is_not_claimed():
    found = find_adfs(learn_from(PlantedSampler(SHARED), 4500), initial=PAIR)
    assert found.uncertainty > 0.0146  # the true gain
    assert not found.helps


@pytest.mark.parametrize("kind", ["shared X noise", "X field", "exchange"])
def test_noise_of_another_kind_is_noticed(kind):
    x, y = ([SHARED.on(letter, qubit) for qubit in (0, 1)] for letter in "XY")
    others = {
        "shared X noise": {"jumps": [15 * (x[0] + x[1])]},
        "X field": {"drive": 200 * (x[0] + x[1])},
        "exchange": {"drive": 500 * (x[0].dot(x[1]) + y[0].dot(y[1]))},
    }
    with pytest.warns(DFSWarning, match="noise of another kind"):
        noise = learn_from(PlantedSampler(Planted(SHARED.rates, **others[kind])))
    assert "does not fit" in str(noise)


@pytest.mark.parametrize(("white", "variance"), [(0.03, 0.12), (1.0, 0.012)])
def test_slow_dephasing_is_learned_for_the_wait(white, variance):
    """One exponential through all the waits would be too fast for the one that was asked for."""
    static = np.array([[1, 0.9], [0.9, 1]]) * variance / WAIT**2
    dephasing = white * typical(2, 0.0).rates["dephasing"]
    planted = Planted(SHARED.rates | {"dephasing": dephasing}, static=static)
    with pytest.warns(DFSWarning, match="not exponential .* only for a wait of 2e-05"):
        noise = learn_from(PlantedSampler(planted))
    in_effect = {"dephasing": dephasing + static * WAIT / 2, "slow": static / 2}
    assert_covers(noise, Planted(planted.rates | in_effect))
    assert "not exponential" in str(noise)
    found = find_adfs(noise, initial=PAIR)
    assert abs(found.fidelity - found.code.fidelity(planted.exact(WAIT))) < found.uncertainty


def test_qubits_that_dephase_within_the_wait_are_not_taken_for_slow_noise():
    planted = Planted(SHARED.rates | {"dephasing": 20 * SHARED.rates["dephasing"]})
    for seed in range(3):
        assert not learn_from(PlantedSampler(planted, seed)).rates["slow"].any()


def test_the_halves_of_sorted_shots_are_independent(tmp_path):
    learned(SHARED).save(tmp_path / "noise.npz")
    first, second = np.load(tmp_path / "noise.npz")["counts"]
    assert np.mean((first - second) ** 2 / (first + second + 1)) == pytest.approx(0.75, abs=0.3)


def test_the_idle_pass_counts_the_learned_wait_once():
    backend = FakeManilaV2()
    circuit = QuantumCircuit(1)
    circuit.h(0)
    circuit.delay(20, 0, "us")
    noise = learned(typical(2, -0.9999))
    options = {"target": backend, "gate_error": 0.001}
    scheduled = transpile(circuit, backend, initial_layout=[0], scheduling_method="asap")
    protected = ProtectIdleQubits(ALIGNED, noise, zz={(0, 1): 25e3}, **options)(scheduled)
    assert protected.count_ops()["cx"] == 2
    # Added a second time, either of these would leave no gain.
    for twice in [{"zz": {(0, 1): 0}}, {"zz": {(0, 1): 25e3}, "relaxation": False}]:
        protect = ProtectIdleQubits(ALIGNED, noise.lindbladian, **options, **twice)
        assert "cx" not in protect(scheduled).count_ops()


def test_fidelity_is_plotted_against_time():
    plt.switch_backend("agg")
    (axes,) = plot_fidelity(PAIR, learned(SHARED), [0, WAIT]).axes
    assert axes.lines[0].get_ydata() == pytest.approx([1, PAIR.fidelity(learned(SHARED))])
    assert axes.get_xlabel() == "time"
    plt.close("all")


def test_a_device_counts_the_learned_wait_once():
    noise = learned(SHARED)
    backend = line(2)
    channel = noise.lindbladian.channel(WAIT)
    found = find_device_code(backend, WAIT, noise=noise, seed=0)
    assert found.helps
    assert found.qubits == (0, 1)
    assert "learned noise" in found.counted
    options = {"device": backend, "postselect": True}
    for given in [{"noise": channel}, {"noise": noise}, {"noise": noise, "duration": WAIT}]:
        assert simulate(found.code, **given, **options).fidelity == pytest.approx(found.fidelity)
    # The job waits for real, under the planted noise. Its gates and readout are perfect.
    perfect = Planted(SHARED.rates | {"readout": np.zeros((2, 2))})
    job = found.run(PlantedSampler(perfect), shots=20_000)
    assert job.plain_fidelity == pytest.approx(found.bare_fidelity, abs=0.004)
    assert job.acceptance == pytest.approx(found.acceptance, abs=0.02)
    assert job.fidelity > found.fidelity - 0.002


def test_a_device_refuses_another_wait():
    noise = learned(SHARED)
    backend = line(2)
    for options, message in [
        ({"duration": 2 * WAIT}, "a wait of 2e-05"),
        ({"duration": WAIT, "qubits": [1, 0]}, r"learned on qubits \[0, 1\]"),
    ]:
        with pytest.raises(DFSError, match=message):
            find_device_code(backend, noise=noise, **options)
        with pytest.raises(DFSError, match=message):
            simulate(PAIR, noise, device=backend, **options)


def test_among_other_noise_the_loss_of_its_uncertainty_is_told():
    noise = learned(SHARED)
    for nested in ([noise], LocalNoise(2, [(noise, [0, 1])])):
        with pytest.warns(DFSWarning, match="uncertainty is dropped"):
            assert PAIR.fidelity(nested) == pytest.approx(PAIR.fidelity(noise))


def test_runtime_on_a_fake_backend_gives_its_t1_and_t2():
    backend = FakeManilaV2()
    qubits = [3, 2]
    sampler = SamplerV2(backend, options={"simulator": {"seed_simulator": 0}})
    before = copy.deepcopy(sampler.options)
    noise = learn_noise(sampler, backend, qubits, WAIT, 50_000, seed=0)
    assert sampler.options == before
    t1, t2 = np.array([(p.t1, p.t2) for p in backend.qubit_properties(qubits)]).T
    truth = {"decay": 1 / t1, "dephasing": np.diag(1 / t2 - 0.5 / t1), "zz": 0, "detuning": 0}
    for name, rates in truth.items():
        assert (abs(noise.rates[name] - rates) <= 4 * noise.standard_errors[name]).all(), name
    assert (noise.standard_errors["decay"] * t1 < 0.1).all()


def test_circuits_are_native_aligned_and_few():
    backend = FakeManilaV2()
    sampler = PlantedSampler(SHARED, fails_at=0)
    with pytest.raises(DFSError, match="RuntimeError: the fridge is warm") as caught:
        learn_noise(sampler, backend, [4, 0, 1], 1.2345e-6, seed=0)
    assert not hasattr(caught.value, "noise")
    ((circuits, shots),) = sampler.jobs
    assert 200_000 - len(circuits) < shots * len(circuits) <= 200_000
    for circuit in circuits:
        for item in circuit.data:
            place = tuple(circuit.find_bit(qubit).index for qubit in item.qubits)
            assert set(place) <= {4, 0, 1}
            assert item.name == "barrier" or backend.target.instruction_supported(item.name, place)
            assert item.name != "delay" or item.params[0] % backend.target.acquire_alignment == 0


def test_a_wait_runs_from_the_middle_of_one_pulse_to_the_next():
    backend = FakeManilaV2()
    sampler = PlantedSampler(typical(1, 0.0))
    noise = learn_noise(sampler, backend, [0], WAIT, 5000, seed=0)
    pulse = backend.target["sx"][(0,)].duration
    for setting, circuit in zip(noise.settings, sampler.jobs[0][0], strict=True):
        if circuit.count_ops().get("sx") == 2 and setting.state in "+-rl":
            (delay,) = circuit.get_instructions("delay")
            assert setting.wait == pytest.approx(delay.params[0] * backend.dt + pulse)


@pytest.mark.parametrize(
    "options", [{"dynamical_decoupling": {"enable": True}}, {"twirling": {"enable_measure": True}}]
)
def test_added_pulses_warn_before_a_job_is_sent(options):
    sampler = PlantedSampler(SHARED)
    sampler.options = SamplerV2(line(2), options=options).options
    with pytest.raises(DFSWarning, match=next(iter(options))):
        learn_from(sampler)
    assert not sampler.jobs


def test_jobs_keep_to_the_limit_and_a_later_failure_loses_nothing(monkeypatch):
    monkeypatch.setattr(job_limits, "_MAX_EXECUTIONS", 20_000)
    sampler = PlantedSampler(SHARED)
    noise = learn_from(sampler, 45_045)
    assert [shots for _, shots in sampler.jobs] == [333, 334, 334]
    assert {sum(counts.values()) for counts in noise.counts} == {1001}
    with pytest.raises(DFSError, match=r"Job .* failed") as caught:
        learn_from(PlantedSampler(SHARED, fails_at=2), 45_045)
    assert {sum(counts.values()) for counts in caught.value.noise.counts} == {667}
    assert_covers(caught.value.noise, SHARED)


def test_short_shots_are_an_error_that_keeps_them():
    with pytest.raises(DFSError, match="only 1000 of the 4444 shots") as caught:
        learn_from(PlantedSampler(SHARED, most_shots=1000))
    assert_covers(caught.value.noise, SHARED)


@pytest.mark.parametrize("failure", [DFSError("no fit"), KeyboardInterrupt()])
def test_a_failed_fit_can_be_saved_and_fitted_again(failure, monkeypatch, tmp_path):
    def fail(*args, **kwargs):
        raise failure

    with monkeypatch.context() as patch:
        patch.setattr(fit.scipy.optimize, "least_squares", fail)
        with pytest.raises(type(failure)) as caught:
            learn_from(PlantedSampler(SHARED))
        caught.value.noise.save(tmp_path / "noise.npz")
    loaded = LearnedNoise.load(tmp_path / "noise.npz")
    assert (loaded.counts, loaded.settings) == (learned(SHARED).counts, learned(SHARED).settings)
    assert str(loaded) == str(learned(SHARED))


def test_qubits_that_do_not_respond_give_no_confident_answer():
    deaf = Planted(SHARED.rates | {"readout": np.array([[0.0, 1.0], [0.01, 0.03]])})
    with pytest.raises(DFSError, match=r"Qubit\(s\) \[0\] read alike") as caught:
        learn_from(PlantedSampler(deaf))
    assert caught.value.noise.counts


def test_an_interrupted_job_is_named(monkeypatch):
    def interrupt(job):
        raise KeyboardInterrupt

    monkeypatch.setattr(PrimitiveJob, "result", interrupt)
    monkeypatch.setattr(PlantedSampler, "_sample", lambda *arguments: None)
    with pytest.raises(KeyboardInterrupt, match=r"Job \S+ may still run"):
        learn_from(PlantedSampler(SHARED))


def test_a_path_may_start_at_the_home_folder(monkeypatch, tmp_path):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))
    learned(SHARED).save("~/noise.npz")
    assert (tmp_path / "noise.npz").exists()
    assert LearnedNoise.load("~/noise.npz").counts == learned(SHARED).counts


def test_the_first_format_stays_readable():
    noise = LearnedNoise.load(SAVED)
    assert (noise.qubits, noise.duration) == ((0, 1), WAIT)
    assert sum(sum(counts.values()) for counts in noise.counts) == 199_980
    assert_covers(noise, SHARED)


@pytest.mark.parametrize(
    "change",
    [
        {"counts": np.ones((2, 3, 4), int)},
        {"pairs": np.array([[0, 2]])},
        {"duration": np.nan},
        {"states": np.array(["xy"] * 45)},
        {"waits": np.array("long")},
        {"version": 2},
        {"format": "qiskit-dfs code"},
    ],
)
def test_other_files_are_refused(change, tmp_path):
    np.savez(tmp_path / "other.npz", **{**np.load(SAVED), **change})
    with pytest.raises(DFSError, match=r"damaged|Upgrade|not a saved noise"):
        LearnedNoise.load(tmp_path / "other.npz")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"sampler": None}, "BaseSamplerV2"),
        ({"qubits": [0, 0]}, "distinct"),
        ({"qubits": [5]}, "the last is 1"),
        ({"duration": 0}, "Raise duration"),
        ({"duration": 20}, "in seconds"),
        ({"shots": 1000}, "at least 4500"),
    ],
)
def test_bad_input_sends_no_job(change, message):
    sampler = PlantedSampler(SHARED)
    given = {"sampler": sampler, "backend": line(2), "qubits": [0, 1], "duration": WAIT}
    with pytest.raises(DFSError, match=message):
        learn_noise(**given | change)
    assert not sampler.jobs


def test_the_plot_shows_the_correlation_and_every_parity():
    plt.switch_backend("agg")
    noise = learned(SHARED)
    left, right = plot_noise(noise).axes[0].child_axes
    np.testing.assert_allclose(left.images[0].get_array(), noise.correlation)
    assert sum(len(points.get_offsets()) for points in right.collections) == 3 * len(noise.settings)
    plt.close("all")
