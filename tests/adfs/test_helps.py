"""A gain is claimed only over the best bare qubit, and beyond the errors of the data."""

from functools import reduce

import numpy as np
import pytest
from qiskit.quantum_info import Kraus, Operator, SuperOp, random_quantum_channel, random_unitary

from qiskit_dfs import Code, DFSError, DFSWarning, Lindbladian, find_adfs, simulate
from qiskit_dfs.codes.bare import BareQubits
from qiskit_dfs.codes.fidelity import KrausInfidelity, LayeredInfidelity
from qiskit_dfs.noise.adapters.dispatch import read_channel
from qiskit_dfs.noise.tomography import nearest_channel
from tests.tomography import depolarized_qubits, idle_qubits, linear_inversion, positive_fit

FRAMES = {
    "0": np.eye(2),
    "1": np.eye(2)[::-1],
    "tilted": random_unitary(2, seed=0).data,
}
BARE = (1 + np.exp(-0.01 / 2)) ** 2 / 4


def on(count, factors):
    return reduce(np.kron, [factors.get(qubit, np.eye(2)) for qubit in range(count)])


def with_crosstalk(count, frame):
    """Qubits that decay to the frame's first state, and detune each other unless one is in it."""
    lower = np.outer(frame[:, 0], frame[:, 1].conj())
    excited = lower.conj().T @ lower
    crosstalk = sum(on(count, {q: excited, q + 1: excited}) for q in range(count - 1))
    return Lindbladian([on(count, {q: lower}) for q in range(count)], 90 * crosstalk).channel(0.01)


@pytest.mark.parametrize("gauge_dim", [None, 1])
@pytest.mark.parametrize(("count", "frame"), [(2, "0"), (2, "1"), (2, "tilted"), (3, "tilted")])
def test_a_bare_qubit_does_not_beat_itself(count, frame, gauge_dim):
    result = find_adfs(with_crosstalk(count, FRAMES[frame]), gauge_dim=gauge_dim, seed=0)
    assert not result.helps
    assert (result.fidelity, result.bare_fidelity) == pytest.approx((BARE, BARE), abs=1e-5)
    assert result.uncertainty == 0
    assert "gains nothing" in str(result)


@pytest.mark.parametrize("frame", FRAMES)
def test_other_baselines_let_the_neighbours_rest_too(frame):
    noise = with_crosstalk(2, FRAMES[frame])
    result = find_adfs(noise, postselect=True, gauge_dim=1, seed=0)
    assert result.bare_fidelity == pytest.approx(BARE, abs=1e-12)
    assert simulate(result.code, noise).unencoded_fidelity == pytest.approx(BARE, abs=1e-9)
    sampled = simulate(result.code, noise, shots=4000, seed=0)
    assert sampled.unencoded_fidelity == pytest.approx(BARE, abs=0.005)


@pytest.mark.parametrize("postselect", [False, True])
def test_a_neighbour_may_rest_in_a_state_that_nothing_decays_to(postselect):
    """A qubit depolarises a little, and far more unless the qutrit beside it is in one state."""
    safe = random_unitary(3, seed=1).data[:, 0]
    unsafe = np.eye(3) - np.outer(safe, safe.conj())
    errors = [Operator.from_label(label) for label in "XYZ"]
    jumps = [Operator(part).tensor(e) for e in errors for part in (0.1 * np.eye(3), unsafe)]
    shifts = [Operator(np.roll(np.eye(3), 1, 0) @ unsafe).tensor(np.eye(2))]
    noise = Lindbladian(jumps + shifts).channel(1.0)
    result = find_adfs(noise, gauge_dim=1, postselect=postselect, min_acceptance=1 - 1e-9, seed=0)
    bare = (1 + 3 * np.exp(-0.04)) / 4
    assert result.fidelity == pytest.approx(bare, abs=1e-6)
    assert not result.helps
    assert simulate(result.code, noise).unencoded_fidelity == pytest.approx(bare, abs=1e-9)


def test_a_bare_qubit_does_not_beat_itself_among_many():
    """The lowest of 9 qubits dephases a little, and far more unless the rest are in one state."""
    safe = reduce(np.kron, [FRAMES["tilted"][:, :1]] * 8)
    inside, z = safe @ safe.conj().T, np.diag([1, -1])
    stay, turn = (np.sqrt(p) * inside + np.sqrt(0.5) * (np.eye(256) - inside) for p in (0.99, 0.01))
    noise = [np.kron(stay, np.eye(2)), np.kron(turn, z)]
    bare = Code(np.kron(safe, np.eye(2)), 1)
    result = find_adfs(noise, initial=bare, objective=lambda states, _: (0.0, 0 * states))
    assert result.fidelity == pytest.approx(0.99)
    assert not result.helps


def test_the_best_state_of_the_neighbours_is_found_by_both_methods():
    kraus = np.array(Kraus(random_quantum_channel(8, rank=3, seed=0)).data)
    tensor = kraus.reshape(-1, *(2,) * 6)
    traced = [np.trace(tensor, axis1=1 + q, axis2=4 + q).reshape(-1, 4) for q in range(3)]
    best = max(np.linalg.norm(matrix, 2) ** 2 / 4 for matrix in traced)
    channel = read_channel(list(kraus))
    for infidelity in (KrausInfidelity(kraus), LayeredInfidelity(channel)):
        assert BareQubits(channel, infidelity, 2, rotating=False).least_value(
            np.eye(8, 2)
        ) == pytest.approx(1 - best)


def search(measured, **options):
    with pytest.warns(DFSWarning, match="nearest exact channel"):
        return find_adfs(measured, seed=0, **options)


@pytest.mark.parametrize("fitter", [linear_inversion, positive_fit])
def test_a_gain_from_shot_noise_is_not_claimed(fitter):
    rng, truth = np.random.default_rng(0), idle_qubits(2, dephasing=0.005, decay=0.005)
    results = [search(fitter(truth, 1000, rng), gauge_dim=1) for _ in range(5)]
    assert any(result.fidelity > result.bare_fidelity for result in results)
    assert not any(result.helps for result in results)
    assert "No gain is shown" in str(results[0])


@pytest.mark.parametrize("fitter", [linear_inversion, positive_fit])
@pytest.mark.parametrize("strengths", [(0, 0.1), (0, 0.1, 0.1), (0.02, 0.4, 0.4)])
def test_detecting_the_errors_that_a_fit_invents_is_no_gain(strengths, fitter):
    truth = depolarized_qubits(*strengths)
    measured = fitter(truth, 10_000, np.random.default_rng(0))
    result = search(measured, gauge_dim=1, postselect=True, random_starts=0, max_iterations=50)
    assert result.fidelity > result.bare_fidelity
    assert result.code.fidelity(truth, postselect=True) < 1 - 0.75 * strengths[0]
    assert not result.helps


@pytest.mark.parametrize("postselect", [False, True])
@pytest.mark.parametrize("fitter", [linear_inversion, positive_fit])
def test_a_true_gain_is_found(fitter, postselect):
    truth = idle_qubits(2, 1.0, dephasing=0.05, decay=0.03)
    measured = fitter(truth, 10_000, np.random.default_rng(0))
    result = search(measured, gauge_dim=1, postselect=postselect)
    assert result.helps
    true = result.code.fidelity(truth, postselect=postselect)
    assert result.fidelity == pytest.approx(true, abs=result.uncertainty)
    assert "uncertainty" in str(result)


def test_tol_states_the_uncertainty_of_a_fit_that_is_an_exact_channel():
    measured = linear_inversion(idle_qubits(2, 1.0), 10_000, np.random.default_rng(0))
    fit = SuperOp(Kraus(list(nearest_channel(measured.data))))
    assert find_adfs(fit, gauge_dim=1, seed=0).helps
    doubted = find_adfs(fit, gauge_dim=1, tol=0.05, seed=0)
    assert (doubted.helps, doubted.uncertainty) == (False, 0.05)
    with pytest.raises(DFSError, match="tol"):
        find_adfs(fit, tol=-1)
