"""Codes of qudits and oscillators, which Aer runs on qubits."""

import numpy as np
import pytest
from qiskit.quantum_info import Kraus
from qiskit_aer import AerSimulator
from scipy.special import factorial

from qiskit_dfs import Code, Lindbladian, simulate, survival_circuit
from qiskit_dfs.noise.channel import Channel
from qiskit_dfs.noise.channel_layers import KrausLayer
from tests import theory


def lowest_levels_fidelity(kraus, levels):
    return sum(abs(np.trace(k[:levels, :levels])) ** 2 for k in kraus) / levels**2


def assert_within_error_bars(sampled, fidelity, unencoded):
    assert abs(sampled.fidelity - fidelity) < 4 * sampled.fidelity_error
    assert abs(sampled.unencoded_fidelity - unencoded) < 4 * sampled.unencoded_fidelity_error


@pytest.mark.parametrize(
    ("dim", "rank", "gauge_dim", "logical_dim"),
    [(3, 2, 1, 2), (3, 1, 1, 3), (6, 4, 3, 2), (9, 5, 2, 4), (20, 40, 2, 3)],
)
def test_figures_agree_with_their_definitions(dim, rank, gauge_dim, logical_dim):
    rng = np.random.default_rng(dim)
    code = Code(theory.haar(rng, dim, gauge_dim * logical_dim), gauge_dim)
    kraus = [np.sqrt(0.4) * k for k in theory.random_kraus(rng, dim, rank)]
    kraus.append(np.sqrt(0.6) * np.eye(dim))
    result = simulate(code, kraus)
    assert result.fidelity == pytest.approx(theory.plain_fidelity(code, np.array(kraus)), abs=1e-11)
    assert result.unencoded_fidelity == pytest.approx(lowest_levels_fidelity(kraus, logical_dim))
    whole = code.subcode(2**code.num_logical_qubits)
    assert_within_error_bars(
        simulate(code, kraus, shots=2000, seed=0),
        theory.plain_fidelity(whole, np.array(kraus)),
        lowest_levels_fidelity(kraus, whole.logical_dim),
    )


def test_a_cat_qubit_survives_and_fock_states_do_not():
    photons = np.arange(30)
    lowering = np.diag(np.sqrt(photons[1:]), 1)
    coherent = 2.0**photons / np.sqrt(factorial(photons))
    cats = np.transpose([coherent * (photons % 2 == parity) for parity in (0, 1)])
    code = Code(cats / np.linalg.norm(cats, axis=0))
    channel = Lindbladian([lowering @ lowering - 4 * np.eye(30)]).channel(1.0)
    fock = lowest_levels_fidelity(Kraus(channel).data, 2)
    result = simulate(code, channel)
    assert result.survived
    assert result.unencoded_fidelity == pytest.approx(fock)
    assert fock < 0.95
    assert_within_error_bars(simulate(code, channel, shots=500, seed=0), 1, fock)


def test_a_known_rotation_of_a_qutrit_is_undone():
    turn = np.diag(np.exp([0, 0.7j, 0.2j]))
    assert simulate(
        Code(np.eye(3, 2), logical_unitary=turn[:2, :2]), [turn], repetitions=3
    ).survived
    assert not simulate(Code(np.eye(3, 2)), [turn], repetitions=3).survived


def decay(levels, chance):
    """Each level falls to the one below."""
    stay = np.diag(np.sqrt([1] + [1 - chance] * (levels - 1)))
    return [stay, np.sqrt(chance) * np.eye(levels, k=1)]


@pytest.mark.parametrize(
    ("sites", "logical_dim", "quietest"),
    [
        ((3, 3), 2, (1,)),
        ((3, 3), 4, (0, 1)),
        ((5, 2), 2, (1,)),
        ((5, 2), 4, (0,)),
        ((4, 4), 2, (1,)),
    ],
)
def test_the_baseline_is_the_quietest_qudit(sites, logical_dim, quietest):
    local = decay(sites[0], 0.4), decay(sites[1], 0.2)
    channel = Channel(sites, [[KrausLayer(kraus, (site,))] for site, kraus in enumerate(local)])
    whole = [np.kron(high, low) for low in local[0] for high in local[1]]
    code = Code(theory.haar(np.random.default_rng(0), len(whole[0]), logical_dim))
    fidelity = theory.plain_fidelity(code, np.array(whole))
    bare = lowest_levels_fidelity(whole if len(quietest) > 1 else local[quietest[0]], logical_dim)
    exact, sampled = simulate(code, channel), simulate(code, channel, shots=3000, seed=0)
    assert (exact.fidelity, exact.unencoded_fidelity) == pytest.approx((fidelity, bare))
    assert exact.unencoded_qubits == sampled.unencoded_qubits == quietest
    assert_within_error_bars(sampled, fidelity, bare)


def test_a_qiskit_channel_keeps_its_qutrits():
    channel = Kraus(decay(3, 0.2)).tensor(Kraus(decay(3, 0.4)))
    result = simulate(Code(np.eye(9)[:, [1, 3]]), channel)
    assert result.unencoded_qubits == (1,)
    assert result.unencoded_fidelity == pytest.approx((1 + np.sqrt(0.8)) ** 2 / 4)


def test_the_survival_circuit_of_a_qutrit():
    circuit = survival_circuit(Code(np.eye(3, 2)), decay(3, 1.0), state="1")
    assert AerSimulator().run(circuit, shots=10).result().get_counts() == {"0 1": 10}
