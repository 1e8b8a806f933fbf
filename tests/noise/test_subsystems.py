"""Subsystem dimensions are kept, and decide what a bare qudit is."""

import numpy as np
import pytest
import qutip
from qiskit.quantum_info import Choi, Kraus, Operator, SuperOp

from qiskit_dfs import Code, DFSWarning, Lindbladian, LocalNoise, find_adfs
from qiskit_dfs.codes.bare import quietest_qubits
from qiskit_dfs.noise.adapters.dispatch import read_channel
from qiskit_dfs.noise.reduced_channels import marginal
from tests import theory


def depolarizing(dim, probability):
    identity = np.eye(dim).ravel()
    mixing = np.outer(identity, identity) / dim
    return SuperOp((1 - probability) * np.eye(dim**2) + probability * mixing)


MIXED = depolarizing(2, 0.3).expand(depolarizing(3, 0.01))


def test_every_form_keeps_its_subsystems():
    kraus = Kraus(MIXED).data
    operators = [Operator(k, input_dims=(2, 3), output_dims=(2, 3)) for k in kraus]
    qobjs = [qutip.Qobj(k, dims=[[3, 2]] * 2) for k in kraus]
    superoperator = qutip.kraus_to_super(qobjs)
    for noise in (
        *(MIXED, Choi(MIXED), Kraus(MIXED), [Kraus(kraus), MIXED]),
        *(operators, Lindbladian(operators[:2]).channel(1)),
        *(qobjs, superoperator, qutip.to_choi(superoperator)),
    ):
        assert read_channel(noise).sites == (2, 3)


def test_conflicting_subsystems_warn():
    with pytest.warns(DFSWarning, match="order of the tensor factors"):
        assert read_channel([MIXED, depolarizing(3, 0.1).expand(depolarizing(2, 0))]).sites == (
            2,
            3,
        )


@pytest.mark.parametrize(("noisy_dim", "quiet_dim"), [(3, 3), (2, 3), (3, 2)])
@pytest.mark.parametrize("join", [SuperOp.expand, SuperOp.tensor])
def test_the_baseline_is_the_quietest_qudit(noisy_dim, quiet_dim, join):
    noise = join(depolarizing(noisy_dim, 0.3), depolarizing(quiet_dim, 0.01))
    result = find_adfs(noise, logical_dim=quiet_dim, max_iterations=20, seed=0)
    assert result.bare_fidelity == pytest.approx(0.99 + 0.01 / quiet_dim**2)
    assert not result.helps


def test_the_baseline_of_an_oscillator_is_its_lowest_levels():
    noise = Lindbladian(qutip.destroy(4)).channel(0.1)
    result = find_adfs(noise, max_iterations=5, seed=0)
    assert result.bare_fidelity == pytest.approx((1 + np.exp(-0.05)) ** 2 / 4)


def test_a_qudit_is_ranked_and_traced_out_like_a_qubit():
    channel = read_channel(MIXED)
    assert quietest_qubits(channel) == [1, 0]
    assert Code(np.eye(3)).fidelity(marginal(channel, [1])) == pytest.approx(0.99 + 0.01 / 9)


def test_a_ququart_channel_can_stand_on_two_qubits():
    rng = np.random.default_rng(0)
    kraus, code = theory.random_kraus(rng, 4, 2), Code(theory.haar(rng, 8, 2))
    noise = LocalNoise(3, [(Kraus(kraus, input_dims=(4,), output_dims=(4,)), [1, 2])])
    expected = theory.plain_fidelity(code, [np.kron(k, np.eye(2)) for k in kraus])
    assert code.fidelity(noise) == pytest.approx(expected)
