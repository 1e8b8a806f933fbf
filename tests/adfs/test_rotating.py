"""The search for codes whose best logical unitary is undone."""

import pickle

import numpy as np
import pytest
import scipy.linalg
from qiskit.quantum_info import Kraus, Operator, SparsePauliOp, random_unitary
from qiskit_aer.noise import amplitude_damping_error, phase_damping_error
from scipy.sparse import csr_array
from scipy.sparse.linalg import expm_multiply

from qiskit_dfs import (
    Code,
    Lindbladian,
    LocalNoise,
    collective_channel,
    find_adfs,
    find_dfs,
    simulate,
)
from qiskit_dfs.adfs import low_excitations
from qiskit_dfs.adfs.local_search import retract
from qiskit_dfs.adfs.objective import CodeInfidelity
from qiskit_dfs.adfs.postselection import Postselection
from qiskit_dfs.codes import rotating_infidelity
from qiskit_dfs.codes.bare import BareQubits
from qiskit_dfs.codes.fidelity import KrausInfidelity, LayeredInfidelity
from qiskit_dfs.noise.adapters.dispatch import read_channel
from tests import theory, waveguide

DETUNED_PAIR = Lindbladian(SparsePauliOp(["ZI", "IZ"]), SparsePauliOp("ZI", 1.5))


@pytest.fixture(params=["kraus", "layers"])
def either_form(request, monkeypatch):
    """Compute the infidelity in one form, whichever would be cheaper."""

    def in_this_form(channel):
        if request.param == "layers":
            return LayeredInfidelity(channel)
        (layer,) = channel.layers
        return KrausInfidelity(layer.kraus)

    monkeypatch.setattr(rotating_infidelity, "infidelity_of", in_this_form)


def fidelity_after_undoing(code, kraus):
    """F = Σ ‖Tr_logical((I ⊗ U†) W† K W)‖² / (m² n)."""
    n, m = code.gauge_dim, code.logical_dim
    undo = np.kron(np.eye(n), code.logical_unitary.conj().T) @ code.isometry.conj().T
    blocks = [(undo @ matrix @ code.isometry).reshape(n, m, n, m) for matrix in kraus]
    return sum(np.linalg.norm(np.einsum("glhl", block)) ** 2 for block in blocks) / (m**2 * n)


def noisy_rotation(rng, dim, strength):
    errors = np.sqrt(strength) * np.array(theory.random_kraus(rng, dim, 2))
    return [np.sqrt(1 - strength) * theory.haar(rng, dim), *errors]


@pytest.mark.parametrize("postselection", [None, Postselection(0.9)])
@pytest.mark.parametrize(("gauge_dim", "logical_dim"), [(1, 2), (3, 2), (2, 3)])
def test_the_gradient(either_form, gauge_dim, logical_dim, postselection):
    rng = np.random.default_rng(0)
    channel = read_channel(Kraus(noisy_rotation(rng, 8, 0.2)))
    objective = CodeInfidelity(channel, rotating=True).with_postselection(postselection)
    point, direction = theory.ginibre(rng, 2, 8, gauge_dim * logical_dim)

    def value(matrix):
        return objective(retract(matrix)[0], gauge_dim)[0]

    isometry, pull_back = retract(point)
    gradient = pull_back(objective(isometry, gauge_dim)[1])
    slope = (value(point + 1e-5 * direction) - value(point - 1e-5 * direction)) / 2e-5
    assert np.vdot(gradient, direction).real == pytest.approx(slope, rel=1e-5)


@pytest.mark.parametrize("postselect", [False, True])
@pytest.mark.parametrize(("gauge_dim", "logical_dim"), [(1, 2), (2, 2), (1, 3)])
def test_the_code_carries_the_unitary_of_its_figures(
    either_form, gauge_dim, logical_dim, postselect
):
    kraus = noisy_rotation(np.random.default_rng(1), 6, 0.1)
    shape = {"gauge_dim": gauge_dim, "logical_dim": logical_dim}
    result = find_adfs(
        Kraus(kraus), rotating=True, postselect=postselect, max_iterations=20, seed=0, **shape
    )
    plain = fidelity_after_undoing(result.code, kraus)
    assert plain / result.acceptance == pytest.approx(result.fidelity, abs=1e-12)
    assert result.code.fidelity(Kraus(kraus), postselect=postselect) == pytest.approx(
        result.fidelity, abs=1e-12
    )
    assert result.fidelity >= 0.9  # any eigenvectors of the rotation reach that
    assert min(result.ranking.values()) == pytest.approx(1 - result.fidelity, abs=1e-3)


@pytest.mark.parametrize(("count", "phase"), [(3, 0.3), (3, 1.7), (4, 0.9)])
def test_a_waveguide_does_as_well_as_its_most_subradiant_state(count, phase):
    rate, time = 2 * np.pi * 6e6, 50e-9
    chain = waveguide.chain(count, phase, rate)
    result = find_adfs(chain.channel(time), rotating=True, gauge_dim=1, seed=0)
    subradiant = waveguide.subradiant_infidelity(count, phase, rate * time)
    slow = [start.history[0] for start in result.starts if start.origin == "slow"]
    assert min(slow) == pytest.approx(subradiant, abs=1e-9)
    assert 1 - result.fidelity <= subradiant
    assert result.helps


@pytest.fixture
def few_excitations(monkeypatch):
    """Keep the search to the fewest states, and let bare qubits have them all."""
    monkeypatch.setattr(low_excitations, "_MAX_SEARCH_COST", 1)


def test_a_search_among_few_excitations_has_the_figures_of_the_whole_space(few_excitations):
    qutip = pytest.importorskip("qutip")
    chain = waveguide.chain(5, 0.9)
    channel = chain.channel(0.5)
    result = find_adfs(
        channel, rotating=True, gauge_dim=1, postselect=True, max_iterations=5, seed=0
    )
    assert "searched          16 of 32 states" in str(result)
    assert result.code.dims == (2,) * 5

    # Solve the master equation on the whole space, for each logical matrix unit |k⟩⟨l|.
    jumps = [qutip.Qobj(np.sqrt(0.5) * jump.to_matrix()) for jump in chain.jump_operators]
    generator = qutip.liouvillian(qutip.Qobj(chain.hamiltonian.to_matrix()), jumps).full()
    stored = result.code.isometry
    expected = stored @ result.code.logical_unitary
    images = expm_multiply(0.5 * csr_array(generator), np.kron(stored.conj(), stored))
    plain = np.vdot(np.kron(expected.conj(), expected), images).real / 4
    assert plain == pytest.approx(result.fidelity * result.acceptance, abs=1e-10)
    assert result.code.fidelity(channel) == pytest.approx(plain, abs=1e-10)

    whole = read_channel(channel)
    bare = BareQubits(whole, rotating_infidelity.rotating_infidelity_of(whole), 2, rotating=True)
    assert 1 - result.bare_fidelity == pytest.approx(bare.least_value(result.code.isometry))


def test_a_long_chain_is_searched_among_few_excitations_from_any_start_there(monkeypatch):
    monkeypatch.setattr(low_excitations, "_MAX_BASELINE_COST", 1)
    channel = waveguide.chain(7, 0.9).channel(2.0)
    result = find_adfs(channel, rotating=True, gauge_dim=1, seed=0)
    assert 1 - result.fidelity <= waveguide.subradiant_infidelity(7, 0.9, 2.0)
    assert result.code.fidelity(channel) == pytest.approx(result.fidelity, abs=1e-12)
    again = find_adfs(channel, initial=result.code)
    assert again.initial_fidelity == pytest.approx(result.fidelity, abs=1e-12)
    assert "8 of 128 states" in str(again)


def test_a_start_that_rotates_keeps_its_rotation():
    channel = DETUNED_PAIR.channel(1.0)
    for source in (channel, DETUNED_PAIR):
        (start,) = find_dfs(source, rotating=True)
        result = find_adfs(channel, initial=start)
        assert result.initial_fidelity == pytest.approx(1, abs=1e-12)
        assert result.code.fidelity(channel) == pytest.approx(1, abs=1e-12)
    assert find_adfs(channel, initial=Code(start.isometry)).code.logical_unitary is None


def test_initial_noise_gives_its_rotating_codes():
    result = find_adfs(DETUNED_PAIR.channel(1.0), initial=DETUNED_PAIR, rotating=True)
    assert result.fidelity == pytest.approx(1, abs=1e-12)


def test_a_subsystem_under_a_strong_exchange_is_found():
    exchange = SparsePauliOp(["XXI", "YYI", "ZZI"], 0.7).to_matrix()
    channel = collective_channel(3).compose(Operator(scipy.linalg.expm(-1j * exchange)))
    noise = [channel, LocalNoise(3, [(phase_damping_error(0.01), [0])])]
    result = find_adfs(noise, rotating=True, gauge_dim=2, seed=0)
    assert result.fidelity >= 1 - 0.01 / 4  # the chance of no phase flip


def test_weak_noise_keeps_its_digits_beside_a_rotation():
    error = 1e-13
    rotation = random_unitary(2, seed=0).data
    kraus = [np.sqrt(1 - error) * rotation, np.sqrt(error) * rotation @ np.diag([1, -1])]
    objective = CodeInfidelity(read_channel(Kraus(kraus)), rotating=True)
    assert objective(np.eye(2, dtype=complex), 1)[0] == pytest.approx(error, rel=1e-6, abs=0)


def test_bare_qubits_may_rotate_too():
    """Each qubit turns and decays on its own, so no code does better than the better of them."""
    errors = [
        (Kraus(amplitude_damping_error(chance)).compose(random_unitary(2, seed=qubit)), [qubit])
        for qubit, chance in enumerate([0.2, 0.1, 0.3])
    ]
    result = find_adfs(LocalNoise(3, errors), rotating=True, max_iterations=60, seed=0)
    assert result.bare_fidelity == pytest.approx((1 + np.sqrt(0.9)) ** 2 / 4)
    assert result.fidelity == pytest.approx(result.bare_fidelity)
    assert not result.helps


@pytest.mark.parametrize("coupling", ["ZZ", "XX", "YZ"])
def test_a_neighbour_in_the_right_state_only_rotates_a_bare_qubit(either_form, coupling):
    unitary = scipy.linalg.expm(-0.6j * SparsePauliOp(coupling).to_matrix())
    result = find_adfs(Kraus(unitary), rotating=True, gauge_dim=1, seed=0)
    assert result.fidelity == pytest.approx(1)
    assert not result.helps


def test_simulate_agrees_and_the_objective_pickles():
    channel = waveguide.chain(3, 0.9).channel(1.0)
    result = find_adfs(channel, rotating=True, gauge_dim=1, seed=0)
    assert simulate(result.code, channel).fidelity == pytest.approx(result.fidelity)
    objective = pickle.loads(pickle.dumps(CodeInfidelity(read_channel(channel), rotating=True)))
    assert objective(result.code.isometry, 1)[0] == pytest.approx(1 - result.fidelity)
