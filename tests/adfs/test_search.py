"""The search for approximate codes."""

import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from distributed import Client, LocalCluster
from qiskit.quantum_info import Kraus, PauliList
from qiskit_aer.noise import PauliError, amplitude_damping_error, depolarizing_error

from qiskit_dfs import (
    Code,
    DFSError,
    DFSWarning,
    LocalNoise,
    collective_channel,
    collective_decay,
    collective_dephasing,
    find_adfs,
    find_dfs,
    perturbed_collective_channel,
    simulate,
)
from qiskit_dfs.adfs.objective import CodeInfidelity
from qiskit_dfs.noise.adapters.dispatch import read_channel
from tests import theory

NOISE = perturbed_collective_channel(4, 0.5, axes="xyz", seed=0)
SHAPE = {"gauge_dim": 1, "logical_dim": 2}


def test_the_minimum_is_that_of_a_plain_search_over_the_unitary_group():
    kraus = perturbed_collective_channel(3, 1.0, seed=0).data
    start = find_dfs(collective_channel(3))[0]
    result = find_adfs(kraus, initial=start)

    def infidelity(angles):
        matrix = angles.reshape(8, 8)
        turn = scipy.linalg.expm(matrix - matrix.T + 1j * (matrix + matrix.T))
        return 1 - theory.plain_fidelity(Code(turn @ start.isometry, 2), kraus)

    reference = scipy.optimize.minimize(infidelity, np.zeros(64), method="BFGS").fun
    assert 1 - result.fidelity == pytest.approx(reference, abs=1e-8)
    assert result.converged
    assert result.helps
    assert result.initial_fidelity == pytest.approx(start.fidelity(kraus))
    (outcome,) = result.starts
    assert list(outcome.history) == sorted(outcome.history, reverse=True)
    assert simulate(result.code, kraus).fidelity == pytest.approx(result.fidelity, abs=1e-10)


@pytest.mark.parametrize(
    ("num_qubits", "gauge_dim", "logical_dim"),
    [(4, 1, 2), (4, 3, 3), (5, 2, 5), (5, 4, 4), (6, 1, 5), (6, 5, 5)],
)
def test_the_noise_alone_leads_to_the_dfs_starts_minimum(num_qubits, gauge_dim, logical_dim):
    seed = gauge_dim
    noise = perturbed_collective_channel(num_qubits, 0.5, axes="xyz", seed=seed)
    shape = {"gauge_dim": gauge_dim, "logical_dim": logical_dim}
    guided = find_adfs(noise, initial=collective_channel(num_qubits), **shape)
    assert find_adfs(noise, seed=seed, **shape).fidelity >= guided.fidelity - 1e-8


@pytest.mark.parametrize("options", [{}, {"initial": collective_channel(4)}])
def test_weak_noise_converges_as_well_as_strong(options):
    strong = 1 - find_adfs(NOISE, seed=0, **SHAPE, **options).fidelity
    weak = [np.sqrt(1 - 2e-7) * np.eye(16), *(np.sqrt(2e-7) * k for k in NOISE.data)]
    result = find_adfs(weak, seed=0, **SHAPE, **options)
    assert result.converged
    assert result.ranking[1] == pytest.approx(2e-7 * strong, rel=1e-7)


@pytest.mark.parametrize(
    ("noise", "options"),
    [
        (collective_channel(3), {}),
        (collective_channel(6), {"gauge_dim": 2}),
        (collective_decay(4).channel(0.5), {"logical_dim": 6}),
        (PauliError(PauliList(["III", "XXX", "ZZZ"]), [0.8, 0.1, 0.1]), {"logical_dim": 3}),
        (theory.planted_channel(np.random.default_rng(0), [(2, 2)], transient=3), {}),
        (collective_channel(3), {"initial": Code(theory.haar(np.random.default_rng(0), 8, 4), 2)}),
    ],
)
def test_an_exact_dfs_is_found(noise, options):
    assert find_adfs(noise, seed=0, **options).code.fidelity(noise) > 1 - 1e-12


def test_a_narrow_code_in_a_wide_register_reaches_the_plain_searchs_minimum():
    noise = perturbed_collective_channel(8, 0.5, axes="xyz", seed=0)
    result = find_adfs(noise, initial=collective_channel(8), **SHAPE)
    assert result.converged
    assert result.ranking[1] == pytest.approx(1 - result.fidelity, abs=1e-13)
    infidelity = CodeInfidelity(read_channel(noise))
    plain = find_adfs(noise, initial=result.code, objective=infidelity.__call__)
    assert plain.fidelity == pytest.approx(result.fidelity, abs=1e-9)


def test_the_default_size_is_that_of_a_start_with_the_gauge_asked_for():
    assert find_adfs(NOISE, initial=collective_channel(4), gauge_dim=1).code.logical_dim == 2


def test_open_shapes_are_ranked():
    result = find_adfs(perturbed_collective_channel(3, 0.3, seed=0), seed=0)
    assert sorted(result.ranking) == [1, 2, 3, 4]
    assert next(iter(result.ranking)) == result.code.gauge_dim == 2
    assert pickle.loads(pickle.dumps(result)).ranking == result.ranking


@pytest.mark.parametrize("initial", [None, collective_channel(3)])
def test_bare_qubits_win_under_independent_noise(initial):
    noise = LocalNoise(
        3, [(depolarizing_error(p, 1), [q]) for q, p in enumerate([0.1, 0.02, 0.05])]
    )
    result = find_adfs(noise, initial=initial, seed=0)
    assert result.bare_fidelity == pytest.approx(1 - 0.75 * 0.02)
    assert result.fidelity == pytest.approx(result.bare_fidelity, abs=1e-12)
    assert "gains nothing" in str(result)


def test_a_code_on_two_qubits_ignores_the_rest():
    decay = [(amplitude_damping_error(0.01), [qubit]) for qubit in range(4)]
    flips = [(depolarizing_error(0.3, 1), [qubit]) for qubit in (0, 2)]
    noise = LocalNoise(4, [*decay, *flips, (collective_dephasing(2), [1, 3])])
    assert find_adfs(noise, max_iterations=20, random_starts=0, seed=0).fidelity >= 0.99 - 1e-9


def energy(isometry, gauge_dim):
    levels = np.arange(len(isometry))[:, None] - 20.0
    return np.vdot(isometry, levels * isometry).real, 2 * levels * isometry


def test_another_objective():
    result = find_adfs(
        NOISE, objective=energy, initial=collective_channel(4), **SHAPE, random_starts=1, seed=0
    )
    assert result.ranking[1] == pytest.approx(-39)
    assert result.fidelity == pytest.approx(result.code.fidelity(NOISE))


def test_ctrl_c_keeps_the_best_so_far():
    seen = []

    def impatient(isometry, gauge_dim):
        if len(seen) == 12:
            raise KeyboardInterrupt
        seen.append(energy(isometry, gauge_dim)[0])
        return energy(isometry, gauge_dim)

    result = find_adfs(NOISE, objective=impatient, seed=0, **SHAPE)
    assert result.interrupted
    assert energy(result.code.isometry, 1)[0] == pytest.approx(result.ranking[1])
    assert result.ranking[1] < min(seen[:5])


def assert_same_as_serial(executor):
    serial = find_adfs(NOISE, seed=3, **SHAPE)
    parallel = find_adfs(NOISE, seed=3, executor=executor, **SHAPE)
    np.testing.assert_allclose(parallel.code.isometry, serial.code.isometry, atol=1e-9)
    for one, other in zip(parallel.starts, serial.starts, strict=True):
        assert one.history == pytest.approx(other.history, abs=1e-10)


def test_threads_that_end_in_any_order():
    with ThreadPoolExecutor(4) as pool:
        assert_same_as_serial(pool)


def test_a_process_pool():
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        assert_same_as_serial(pool)


def test_a_dask_cluster():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=1, **options) as cluster, Client(cluster) as client:
        assert_same_as_serial(client.get_executor())


def test_one_failed_start_loses_no_other():
    class Flaky(ThreadPoolExecutor):
        calls = 0

        def submit(self, function, *arguments):
            self.calls += 1
            return super().submit(
                *((lambda: 1 / 0,) if self.calls == 1 else (function, *arguments))
            )

    with Flaky(1) as pool, pytest.warns(DFSWarning, match="ZeroDivisionError"):
        result = find_adfs(NOISE, seed=0, executor=pool, **SHAPE)
    assert sum(start.error is not None for start in result.starts) == 1
    assert result.fidelity == pytest.approx(find_adfs(NOISE, seed=0, **SHAPE).fidelity, abs=1e-9)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"noise": theory.spins(2)}, "not a channel"),
        ({"gauge_dim": 9}, "does not fit"),
        ({"logical_dim": 1}, "logical_dim"),
        ({"initial": collective_channel(3)}, "dimension 8"),
        ({"initial": Code(np.eye(16, 2)), "logical_dim": 3}, "no code with"),
        ({"initial": NOISE}, "no exact DFS"),
        ({"executor": 4}, "Executor"),
        ({"objective": lambda w, n: (0.0, w[0]), **SHAPE}, "Every start failed.*gradient"),
    ],
)
def test_bad_input(options, cause):
    with pytest.raises(DFSError, match=cause):
        find_adfs(**{"noise": Kraus(NOISE), **options})


def test_results_hold_plain_numbers():
    result = find_adfs(perturbed_collective_channel(3, 0.5, seed=0), gauge_dim=1, seed=0)
    figures = [result.fidelity, result.initial_fidelity, result.bare_fidelity]
    figures += [value for start in result.starts for value in start.history]
    assert {type(figure) for figure in figures} == {float}
    assert type(result.helps) is type(result.converged) is bool
