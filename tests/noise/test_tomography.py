"""Maps from process tomography: what is accepted, the nearest channel, and the shot noise."""

import numpy as np
import pytest
from qiskit.quantum_info import PTM, Chi, Choi, Kraus, SuperOp, random_quantum_channel

from qiskit_dfs import Code, DFSError, DFSWarning, LocalNoise, collective_dephasing
from qiskit_dfs.noise.adapters.dispatch import read_channel
from qiskit_dfs.noise.tomography import nearest_channel
from tests import theory
from tests.tomography import idle_qubits, linear_inversion, positive_fit

FITTERS = [linear_inversion, positive_fit]


def read(measured):
    with pytest.warns(DFSWarning, match="nearest exact channel"):
        return read_channel(measured)


def choi_of(kraus):
    return Choi(Kraus(list(kraus))).data


@pytest.mark.parametrize("count", [1, 2, 3])
@pytest.mark.parametrize("fitter", FITTERS)
def test_the_projection_is_the_nearest_channel(fitter, count):
    """P is nearest to J in a convex set if ⟨J − P, C − P⟩ ≤ 0 for every C in it."""
    rng, truth = np.random.default_rng(count), idle_qubits(count, 0.5)
    measured = fitter(truth, 500, rng).data
    nearest = choi_of(nearest_channel(measured))
    assert Choi(nearest).is_cptp()
    others = [Choi(truth).data, Choi(random_quantum_channel(2**count, seed=rng)).data]
    for step in (1e-3, 1e-2, 1e-1):
        push = step * theory.ginibre(rng, *measured.shape)
        others += [choi_of(nearest_channel(measured + s * (push + push.conj().T))) for s in (1, -1)]
    assert max(np.vdot(measured - nearest, other - nearest).real for other in others) < 1e-6


def test_a_channel_is_its_own_projection():
    choi = Choi(random_quantum_channel(3, rank=2, seed=0)).data
    assert choi_of(nearest_channel(choi)) == pytest.approx(choi, abs=1e-12)


@pytest.mark.parametrize("shots", [200, 100_000])
@pytest.mark.parametrize("count", [2, 3])
@pytest.mark.parametrize("fitter", FITTERS)
def test_every_representation_gives_one_channel_and_its_shot_noise(fitter, count, shots):
    truth = idle_qubits(count, 0.5)
    measured = fitter(truth, shots, np.random.default_rng(shots))
    raw = linear_inversion(truth, shots, np.random.default_rng(shots))
    shot_noise = np.linalg.norm(raw.data - Choi(truth).data) / 4**count
    nearest = choi_of(nearest_channel(measured.data))
    for form in (Choi, SuperOp, PTM, Chi, Kraus):
        channel = read(form(measured))
        assert choi_of(channel.layers[0].kraus) == pytest.approx(nearest, abs=1e-5)
        assert 0.5 < 2 * channel.standard_error / shot_noise < 2


@pytest.mark.parametrize("fitter", FITTERS)
def test_the_errors_of_measured_parts_add_up(fitter):
    measured = fitter(idle_qubits(2), 1000, np.random.default_rng(0))
    twice = read(LocalNoise(3, [(measured, [0, 1]), (measured, [1, 2])]))
    assert twice.standard_error == pytest.approx(2 * read(measured).standard_error)


def test_an_exact_channel_has_no_error():
    for form in (SuperOp, Kraus, PTM):
        assert read_channel(form(idle_qubits(2))).standard_error == 0


def transposed(dim):
    return SuperOp(np.eye(dim**2)[np.arange(dim**2).reshape(dim, dim).T.ravel()])


@pytest.mark.parametrize(
    "wrong",
    [
        transposed(8),
        transposed(2).tensor(idle_qubits(2)),
        0.5 * transposed(4) + 0.5 * SuperOp(np.eye(16)),
        SuperOp(np.linalg.inv(idle_qubits(2, dephasing=0.3).data)),
        Choi(random_quantum_channel(4, rank=1, seed=0).data),
        linear_inversion(idle_qubits(3), 10, np.random.default_rng(0)),
    ],
)
def test_what_shot_noise_does_not_explain_is_refused(wrong):
    with pytest.raises(DFSError, match="not completely positive"):
        read_channel(wrong)


@pytest.mark.parametrize("form", [Kraus, Choi])
def test_missing_kraus_operators_are_not_taken_for_a_fit(form):
    stay = np.diag([1, np.sqrt(0.6)])
    for kraus in (stay, stay / np.sqrt(0.8)):  # the second has the total trace of a channel
        with pytest.warns(DFSWarning), pytest.raises(DFSError, match="error generators"):
            Code(np.eye(4), 1).fidelity(form(Kraus(np.kron(kraus, kraus))))


@pytest.mark.parametrize("form", [Kraus, SuperOp, Choi, PTM])
def test_a_channel_with_loss_is_renormalised_in_every_form(form):
    lossy = Kraus([k @ np.diag([1, 1, 0.97, 0.97]) for k in collective_dephasing(2).data])
    assert SuperOp(Kraus(read(form(lossy)).layers[0].kraus)) == SuperOp(collective_dephasing(2))
