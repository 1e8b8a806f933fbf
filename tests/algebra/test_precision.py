"""GHz beside Hz, rounded zeros, and answers that hang on a feature near the tolerance."""

import re
import warnings

import numpy as np
import pytest
from qiskit.quantum_info import Choi, PauliLindbladMap, SparsePauliOp, SuperOp

from qiskit_dfs import (
    DFSError,
    DFSWarning,
    Lindbladian,
    collective_channel,
    collective_decay,
    collective_spin,
    collective_thermal,
    decompose,
    find_dfs,
)
from tests import gallery, theory

FIRST, SECOND = (gallery.on(gallery.LOWER, site, 2) for site in range(2))
HOPPING = gallery.plus_adjoint(FIRST.T @ SECOND)


def shapes_and_warnings(noise, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        codes = find_dfs(noise, **options)
    return theory.shapes_of(codes), " ".join(str(each.message) for each in caught)


def advised_tol(message):
    return float(re.search(r"tol=(\de-\d+)", message)[1])


def detuned_ions(detuning):
    hamiltonian = SparsePauliOp(["ZI", "IZ"], [np.pi * (12.6e9 + detuning), np.pi * 12.6e9])
    return Lindbladian(SparsePauliOp(["ZI", "IZ"]), hamiltonian, rates=10.0)


def assert_is_the_evolution(noise, time):
    pairs = zip(noise.rates, noise.jump_operators, strict=True)
    jumps = [np.sqrt(rate) * jump.to_matrix() for rate, jump in pairs]
    hamiltonian, channel = noise.hamiltonian.to_matrix(), noise.channel(time)
    effect = sum(k.conj().T @ k for k in channel.data)
    np.testing.assert_allclose(effect, np.eye(len(effect)), atol=1e-13)
    rounding = 1e-14 * (1 + np.linalg.norm(hamiltonian, 2) * time)
    exact = theory.propagator(jumps, hamiltonian, time)
    np.testing.assert_allclose(SuperOp(channel).data, exact.data, atol=rounding)
    return channel


@pytest.mark.parametrize("detuning", [0.05, 5.0, 500.0, 5e6])
def test_a_channel_keeps_a_small_detuning(detuning):
    assert_is_the_evolution(detuned_ions(detuning), 0.1)


@pytest.mark.parametrize("frequency", [1.234e3, 5.1234567e9, 4.0000000003e12])
@pytest.mark.parametrize(("occupation", "still"), [(0, [(1, 2)]), (0.05, [(2, 2)])])
def test_a_channel_keeps_its_codes_in_the_lab_frame(frequency, occupation, still):
    bath = collective_thermal(3, occupation, 1e3)
    zeeman = np.pi * frequency * collective_spin(3, "z")[0]
    noise = Lindbladian(bath.jump_operators, zeeman, rates=bath.rates)
    for form in (noise, assert_is_the_evolution(noise, 1e-3)):
        assert theory.shapes_of(find_dfs(form, seed=0)) == still
        turning = theory.shapes_of(find_dfs(form, rotating=True, seed=0))
        assert turning == (still if occupation else [(1, 3), *still])


@pytest.mark.parametrize("detuning", [0.05, 5.0])
def test_a_detuning_below_the_tolerance_is_announced_and_can_be_undone(detuning):
    noise = detuned_ions(detuning)
    with pytest.warns(DFSWarning, match=f"differ by {2 * np.pi * detuning:.3g}.*rotating frame"):
        find_dfs(noise, seed=0)
    assert not find_dfs(noise, tol=1e-13, seed=0)
    (code,) = find_dfs(noise, rotating=True, seed=0)
    energies = np.linalg.eigvalsh(code.logical_hamiltonian)
    np.testing.assert_allclose(energies, np.pi * detuning * np.array([-1, 1]), atol=1e-4)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("exchange", [2e2, 2e3, 2e5])
def test_weak_exchange_beside_a_zeeman_term_is_exact(exchange, seed):
    sx, _, sz = collective_spin(6)
    bonds = [(p, [i, i + 1], 1 + 0.1 * i) for i in range(5) for p in ("XX", "YY", "ZZ")]
    coupling = np.pi * exchange * SparsePauliOp.from_sparse_list(bonds, 6)
    assert not find_dfs([coupling, sx, sz], seed=seed)
    assert shapes_and_warnings([np.pi * 5e9 * sz + coupling, sx, sz], seed=seed)[0] == []


@pytest.mark.parametrize(
    ("size", "structure"), [(3e-10, {(2, 2): 1, (4, 1): 1}), (3e-9, {(8, 1): 1})]
)
def test_a_feature_on_either_side_of_the_line_is_announced(size, structure):
    rng = np.random.default_rng(0)
    spins = [spin.to_matrix() / np.sqrt(3) for spin in theory.spins(3)]
    noisy = [spin + size / np.sqrt(8) * theory.ginibre(rng, 8, 8) for spin in spins]
    with pytest.warns(DFSWarning, match="hangs on a feature of relative size"):
        assert decompose(noisy, seed=0).structure == structure
    assert decompose(noisy, tol=1e-7, seed=0).structure == {(2, 2): 1, (4, 1): 1}
    assert decompose(noisy, tol=1e-12, seed=0).structure == {(8, 1): 1}


def test_residue_among_kraus_operators_is_announced_with_a_tol_that_works():
    values, vectors = np.linalg.eigh(Choi(collective_channel(3)).data)
    kraus = [np.sqrt(v) * k.reshape(8, 8).T for v, k in zip(values.clip(0), vectors.T, strict=True)]
    _, message = shapes_and_warnings(kraus, seed=0)
    assert theory.shapes_of(find_dfs(kraus, tol=advised_tol(message), seed=0)) == [(2, 2)]


@pytest.mark.parametrize("ratio", [3, 30, 100, 1e3, 1e4, 1e6, 1e12])
@pytest.mark.parametrize("num_qubits", [3, 4, 6])
def test_a_weak_drive_gives_the_exact_codes_or_a_warning(num_qubits, ratio):
    terms = [gallery.total(gallery.LOWER, num_qubits), gallery.total(gallery.X, num_qubits) / ratio]
    exact = gallery.spin_codes(num_qubits)
    for seed in range(2):
        shapes, message = shapes_and_warnings(Lindbladian(terms[:1], terms[1]), seed=seed)
        assert shapes == exact or "stronger drive" in message
        assert ratio > 3 or not message
    assert theory.shapes_of(find_dfs(terms, seed=0)) == exact


@pytest.mark.parametrize("levels", [20, 24, 28, 30, 32])
def test_a_cat_cut_off_too_soon_comes_with_a_tol_that_finds_it(levels):
    noise = Lindbladian([gallery.photon_loss(levels, 2, 4)])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        advice = str(find_dfs(noise, seed=0))
    assert "truncating an oscillator" in advice
    assert len(caught) == (levels >= 28)
    assert theory.shapes_of(find_dfs(noise, tol=advised_tol(advice), seed=0)) == [(1, 2)]


@pytest.mark.parametrize(
    "noise",
    [
        Lindbladian([FIRST + SECOND], np.sin(2 * np.pi) * HOPPING),
        Lindbladian([FIRST + SECOND, FIRST - SECOND], rates=[2, 1e-16]),
        Lindbladian([FIRST + SECOND, (1 + np.exp(1j * np.pi)) * FIRST], rates=1e9),
        Lindbladian(["ZI", "IZ"], rates=[1, 1e-17]),
        PauliLindbladMap.from_list([("ZI", 0.1), ("IZ", 1e-18)]),
        [SparsePauliOp(["ZI", "IZ"]), SparsePauliOp("XI", 1e-16)],
    ],
)
def test_a_term_at_rounding_level_counts_with_a_warning_and_any_tol_drops_it(noise):
    with pytest.warns(DFSWarning, match="rounding residue.*any tol"):
        assert not find_dfs(noise, seed=0)
    for tol in (1e-13, 1e-3):
        assert find_dfs(noise, tol=tol, seed=0)[0].logical_dim == 2


def test_giant_atoms_whose_decay_cancels():
    noise = Lindbladian([(1 + np.exp(1j * np.pi)) * (FIRST + 1j * SECOND)], HOPPING)
    assert theory.shapes_of(find_dfs(noise, tol=1e-9, rotating=True, seed=0)) == [(1, 4), (1, 2)]


def test_negative_rates_of_rounding_size_are_zero():
    jumps = [FIRST + SECOND, FIRST - SECOND]
    noise = Lindbladian(jumps, rates=[2e6, -4e-10])
    assert noise.rates == (2e6, 0)
    assert theory.shapes_of(find_dfs(noise, seed=0)) == [(1, 2)]
    with pytest.raises(DFSError, match="at least 0"):
        Lindbladian(jumps, rates=[2, -1e-9])


def test_imaginary_rates_of_rounding_size_are_zero():
    jumps = [FIRST + SECOND, FIRST - SECOND]
    assert Lindbladian(jumps, rates=np.array([2e6 + 1e-10j, 3 - 1e-10j])).rates == (2e6, 3)
    with pytest.raises(DFSError, match="real number"):
        Lindbladian(jumps, rates=[2, 1 + 1e-9j])
    with pytest.raises(DFSError, match="real number"):
        Lindbladian(jumps, rates=[2, complex(1, np.inf)])


def test_what_the_evolution_cannot_settle_is_announced(monkeypatch):
    monkeypatch.setattr(
        "qiskit_dfs.algebra.dynamics.jump_chain.JumpChain.settle", lambda _, start: [start]
    )
    with pytest.warns(DFSWarning, match="Codes may be missing"):
        assert not find_dfs(gallery.MODELS["driven_cat"].noise(32)[0], seed=0)


@pytest.mark.parametrize("seed", range(4))
def test_codes_that_happen_not_to_rotate(seed):
    (sx,), bath = collective_spin(2, "x"), collective_thermal(5, 0.1)
    thermal = Lindbladian(bath.jump_operators, collective_spin(5, "z")[0], rates=bath.rates)
    for noise, shapes in ((Lindbladian(sx, sx), [(1, 2)]), (thermal, [(2, 5), (4, 4)])):
        codes = find_dfs(noise, rotating=True, seed=seed)
        assert theory.shapes_of(codes) == shapes
        assert all(code.logical_hamiltonian is None for code in codes)


@pytest.mark.parametrize(
    ("equation", "time", "error", "shapes"),
    [
        (collective_decay(2), 0.01, 1e-10, [(1, 2)]),
        (collective_decay(3), 0.5, 1e-8, [(1, 3)]),
        (collective_decay(3), 0.5, 1e-6, [(1, 3)]),
    ],
)
@pytest.mark.parametrize("seed", range(3))
def test_errors_of_a_choi_matrix_do_not_empty_dark_states(equation, time, error, shapes, seed):
    exact = Choi(equation.channel(time)).data
    errors = theory.ginibre(np.random.default_rng(seed), *exact.shape)
    measured = Choi(exact + error * (errors + errors.conj().T) / np.sqrt(len(exact)))
    found, message = shapes_and_warnings(measured, seed=seed)
    if message:
        found, _ = shapes_and_warnings(measured, seed=seed, tol=advised_tol(message))
    assert found == shapes


@pytest.mark.parametrize("time", [1e18, 1e20, 1e300])
def test_a_time_that_rounding_swamps_is_refused(time):
    with pytest.raises(DFSError, match="too long"):
        collective_decay(3).channel(time)


def test_rates_come_in_any_ordered_collection():
    rates = {"first": 1.0, "second": 2.0}
    assert Lindbladian([FIRST, SECOND], rates=rates.values()).rates == (1.0, 2.0)
    for unreadable in (rates, {1.0, 2.0}, [1.0, [2.0, 3.0]]):
        with pytest.raises(DFSError, match="rate"):
            Lindbladian([FIRST, SECOND], rates=unreadable)


def test_a_hamiltonian_given_as_a_list_of_terms_is_refused():
    with pytest.raises(DFSError, match="sum of its terms"):
        Lindbladian([FIRST], [HOPPING, [HOPPING, np.cos]])


@pytest.mark.parametrize(
    ("jumps", "carrier", "weak", "rotating"),
    [
        ([FIRST + SECOND], SparsePauliOp(["ZI", "IZ"]), "ZI", True),
        ([FIRST, FIRST.T], FIRST.T @ FIRST, "ZZ", False),
    ],
)
def test_a_coupling_hidden_by_an_optical_frequency_is_announced(jumps, carrier, weak, rotating):
    def atoms(coupling):
        hamiltonian = 3.8e14 * np.asarray(carrier) + coupling * SparsePauliOp(weak).to_matrix()
        return Lindbladian(jumps, hamiltonian, rates=1e6)

    shapes, message = shapes_and_warnings(atoms(0), rotating=rotating)
    assert shapes
    assert not message
    _, message = shapes_and_warnings(atoms(5e3), rotating=rotating)
    assert "disturbs a code" in message
    assert shapes_and_warnings(atoms(5e3), rotating=rotating, tol=advised_tol(message)) == ([], "")


@pytest.mark.parametrize("frequency", [1e6, 1e8, 3e10])
@pytest.mark.parametrize("seed", range(3))
def test_dark_states_of_unequal_couplings_are_exact_in_the_lab_frame(frequency, seed):
    couplings = np.random.default_rng(seed).uniform(0.5, 1.5, 4)
    lowering = sum(g * gallery.on(gallery.LOWER, site, 4) for site, g in enumerate(couplings))
    atoms = Lindbladian([lowering], frequency * theory.total_spin(4, "Z"))
    # There are C(4, k) − C(4, k − 1) dark states with k excitations.
    assert shapes_and_warnings(atoms, seed=seed) == ([(1, 3), (1, 2)], "")
    assert shapes_and_warnings(atoms, seed=seed, rotating=True) == ([(1, 6), (1, 3), (1, 2)], "")
    jump, hamiltonian = theory.rotated(
        np.random.default_rng(seed), [lowering, atoms.hamiltonian.to_matrix()]
    )
    assert shapes_and_warnings(Lindbladian([jump], hamiltonian), seed=seed)[0] == [(1, 3), (1, 2)]


@pytest.mark.parametrize("frequency", [1e6, 1e9, 1e11])
@pytest.mark.parametrize("seed", range(2))
def test_dark_states_under_a_large_anharmonic_hamiltonian(frequency, seed):
    lowering = gallery.total(gallery.LOWER, 4, [0.6, 1, 1.3, 0.9])
    number = gallery.total(np.diag([0.0, 1]), 4)
    terms = [lowering, frequency * number @ number]
    jump, hamiltonian = theory.rotated(np.random.default_rng(seed), terms) if seed else terms
    assert theory.shapes_of(find_dfs(Lindbladian([jump], hamiltonian), seed=seed)) == [
        (1, 3),
        (1, 2),
    ]
