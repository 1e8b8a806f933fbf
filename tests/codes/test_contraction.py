"""Fidelity and acceptance by contraction, against density matrices and closed forms."""

import math

import numpy as np
import pytest
from qiskit.quantum_info import (
    DensityMatrix,
    Kraus,
    SparsePauliOp,
    random_pauli_list,
    random_quantum_channel,
    random_unitary,
)
from qiskit_aer.noise import amplitude_damping_error, depolarizing_error, pauli_error

from qiskit_dfs import (
    Code,
    DFSError,
    Lindbladian,
    LocalNoise,
    collective_channel,
    collective_dephasing,
    correlated_noise,
    find_dfs,
)
from qiskit_dfs.algebra.network.contract import Tensor, contract
from qiskit_dfs.algebra.network.order import greedy_order, sweep_order
from qiskit_dfs.codes.contraction import plan_contraction
from qiskit_dfs.noise.adapters.dispatch import read_channel
from tests.codes.kinds import KINDS, code_of_kind


def dephasing(chance):
    return pauli_error([("Z", chance), ("I", 1 - chance)])


def on_each_qubit(error, width):
    return [(error, [qubit]) for qubit in range(width)]


def contraction_of(code, noise):
    return plan_contraction(code._matrix_product(code.logical_dim), read_channel(noise))


def dense_logical_channel(code, errors):
    """Return C[k, k', l, l'] by evolving each matrix unit with Qiskit."""
    states = code.isometry.reshape(code.dim, code.gauge_dim, code.logical_dim)
    errors = [(Kraus(error), list(qubits)) for error, qubits in errors]
    channel = np.zeros((code.logical_dim,) * 4, dtype=complex)
    for row, column in np.ndindex(channel.shape[:2]):
        unit = DensityMatrix(states[:, :, row] @ states[:, :, column].conj().T)
        for error, qubits in errors:
            unit = unit.evolve(error, qubits)
        channel[row, :, column] = np.einsum("xha,xy,yhb->ab", states.conj(), unit.data, states)
    return channel / code.gauge_dim


@pytest.mark.parametrize("seed", range(3))
def test_both_orders_contract_a_random_network_as_einsum_does(seed):
    rng = np.random.default_rng(seed)
    terms = ["abz", "bcz", "cdxz", "de", "eaz", "fy", "f"]
    lengths = dict(zip("abcdefxyz", rng.integers(2, 4, size=9).tolist(), strict=True))
    shapes = [{label: lengths[label] for label in term} for term in terms]
    tensors = [Tensor(rng.normal(size=list(shape.values())), list(shape)) for shape in shapes]
    expected = np.einsum(",".join(terms) + "->yx", *[tensor.array for tensor in tensors])
    sweeps = [[[0, 1], [2]], [[6, 5], [4, 3, 2]]]
    for order in (greedy_order(shapes, "yx", rng), sweep_order(shapes, "yx", sweeps)):
        np.testing.assert_allclose(contract(tensors, order.steps, "yx").value, expected)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("num_levels", [2, 3])
def test_every_kind_agrees_with_density_matrices(kind, num_levels):
    width = {"gradient": 6, "pairs": 4}.get(kind, 5)
    code = code_of_kind(kind, width).subcode(num_levels)
    seed = KINDS.index(kind)
    errors = [
        (random_quantum_channel(2, seed=seed), [1]),
        (collective_channel(3, 0.3, as_circuits=True), [2, 0, 3]),
        (random_quantum_channel(4, rank=2, seed=seed), [3, 0]),
        (pauli_error([("XIY", 0.2), ("ZIZ", 0.1), ("III", 0.7)]), [1, 2, 3]),
        *on_each_qubit(amplitude_damping_error(0.1), width),
        (depolarizing_error(0.2, 2), [1, 2]),
    ]
    noise = LocalNoise(width, errors)
    expected = dense_logical_channel(code, errors)
    contraction = contraction_of(code, noise)
    np.testing.assert_allclose(contraction.logical_channel(), expected, atol=1e-12)
    score = contraction.score()
    assert score.fidelity == pytest.approx(code.fidelity(noise), abs=1e-12)
    assert score.acceptance == pytest.approx(code.acceptance(noise), abs=1e-12)


def test_wide_kraus_operators_and_master_equations_are_contracted_too():
    code = Code(random_unitary(32, seed=1).data[:, :4], gauge_dim=2)
    decay = correlated_noise(5, 0.5, operator="-").channel(0.1)
    for noise in (Kraus(random_unitary(32, seed=2)), collective_channel(5, 1e-4), decay):
        score = contraction_of(code, noise).score()
        assert score.fidelity == pytest.approx(code.fidelity(noise), abs=1e-12)
        assert score.acceptance == pytest.approx(code.acceptance(noise), abs=1e-12)


@pytest.mark.parametrize("strength", [1e-7, 0.1])
def test_a_known_rotation_is_undone(strength):
    rotation = random_unitary(3, seed=3).data
    code = Code(random_unitary(8, seed=4).data[:, :3], logical_unitary=rotation)
    noise = LocalNoise(3, on_each_qubit(amplitude_damping_error(strength), 3))
    score = contraction_of(code, noise).score(rotation)
    assert score.fidelity == pytest.approx(code.fidelity(noise), abs=1e-12)


@pytest.mark.parametrize("kind", ["dephasing", "gradient"])
@pytest.mark.parametrize("chance", [1e-13, 0.02])
def test_two_bit_strings_dephase_by_their_distance(kind, chance):
    width = 31
    code = code_of_kind(kind, width).subcode(2)
    first, second = code._matrix_product(2).terms(2).basis_states
    distance = (first ^ second).bit_count()
    score = code._score(read_channel(LocalNoise(width, on_each_qubit(dephasing(chance), width))), 0)
    infidelity = -math.expm1(distance * math.log1p(-2 * chance)) / 2
    assert -math.expm1(score.log_postselected_fidelity) == pytest.approx(
        infidelity, rel=1e-9, abs=0
    )
    assert score.leakage < 1e-12 * chance


def test_a_chain_of_101_qubits_loses_its_singlets_to_local_dephasing_alone():
    # One logical qubit lives on three qubits, beside 49 singlets. A singlet survives if both or
    # neither of its qubits is flipped, and the collective rotations change nothing.
    def noise(width):
        collective = (collective_channel(width, as_circuits=True), range(width))
        return LocalNoise(width, [collective, *on_each_qubit(dephasing(0.01), width)])

    wide = code_of_kind("chained", 101).subcode(2)
    assert wide.fidelity(collective_channel(101, as_circuits=True)) == pytest.approx(1, abs=1e-12)
    narrow = code_of_kind("chained", 3)
    singlets = (0.99**2 + 0.01**2) ** 49
    assert wide.acceptance(noise(101)) == pytest.approx(narrow.acceptance(noise(3)) * singlets)
    assert wide.fidelity(noise(101)) == pytest.approx(narrow.fidelity(noise(3)) * singlets)


@pytest.mark.parametrize("width", [13, 18, 40])
def test_a_pauli_qutrit_is_safe_from_its_own_noise_and_leaks_by_parity(width):
    code = find_dfs(["Z" * width])[0].subcode(3)
    own_noise = pauli_error([("Z" * width, 0.5), ("I" * width, 0.5)])
    assert code.fidelity(own_noise) == pytest.approx(1, abs=1e-12)
    # Each flip of a qubit beyond the two logical ones and their parity leaves the code for good.
    flip = pauli_error([("X", 0.01), ("I", 0.99)])
    idle_qubits = range(2, width - 1)
    noise = LocalNoise(width, [(own_noise, range(width)), *[(flip, [q]) for q in idle_qubits]])
    assert code.acceptance(noise) == pytest.approx(0.99 ** len(idle_qubits))


def test_a_tiny_acceptance_keeps_its_digits_and_a_zero_is_told_from_it():
    width = 40
    code = code_of_kind("dephasing", width).subcode(2)
    shared = (collective_dephasing(width, as_circuits=True), range(width))
    noise = LocalNoise(width, [shared, *on_each_qubit(amplitude_damping_error(0.99), width)])
    assert code.acceptance(noise) == pytest.approx(0.01**20, rel=1e-9, abs=0)
    assert code.fidelity(noise, postselect=True) == pytest.approx(1)

    singlets = code_of_kind("chained", 15).subcode(2)
    one_flip = LocalNoise(15, [(pauli_error([("Y", 1.0)]), [14])])
    assert singlets.acceptance(one_flip) == 0
    with pytest.raises(DFSError, match="Every run leaves"):
        singlets.fidelity(one_flip, postselect=True)


@pytest.mark.parametrize("width", [11, 64])
def test_a_local_master_equation_has_a_channel_at_any_width(width):
    code = code_of_kind("dephasing", width).subcode(2)
    terms = code._matrix_product(2).terms(2)
    first, second = terms.basis_states
    detunings = np.linspace(0, 3, width)
    fields = [("Z", [qubit], detuning / 2) for qubit, detuning in enumerate(detunings)]
    decay = correlated_noise(width, 0, operator="-", rate=0.1)
    hamiltonian = SparsePauliOp.from_sparse_list(fields, width)
    channel = Lindbladian(decay.jump_operators, rates=decay.rates, hamiltonian=hamiltonian).channel(
        0.5
    )

    # Both bit strings lose excitations alike, and their phases drift apart.
    difference = [(first >> qubit & 1) - (second >> qubit & 1) for qubit in range(width)]
    phase = 0.5 * detunings @ difference
    assert code.acceptance(channel) == pytest.approx(math.exp(-0.05 * first.bit_count()))
    assert code.fidelity(channel, postselect=True) == pytest.approx(math.cos(phase / 2) ** 2)


def test_a_product_contracts_a_factor_that_is_too_wide_for_matrices():
    spin = collective_channel(15, as_circuits=True)
    code = find_dfs(LocalNoise(17, [(spin, range(15)), (collective_dephasing(2), [15, 16])]))[0]
    qutrit = code.subcode(3)
    noise = LocalNoise(17, on_each_qubit(amplitude_damping_error(0.05), 17))
    whole = contraction_of(qutrit, noise).score()
    assert qutrit.fidelity(noise) == pytest.approx(whole.fidelity, abs=1e-12)
    assert qutrit.acceptance(noise) == pytest.approx(whole.acceptance, abs=1e-12)


def test_a_qutrit_of_an_entangled_pauli_code_is_scored_by_its_errors():
    strings = random_pauli_list(40, 30, seed=0, phase=False)
    code = find_dfs(strings)[0]
    qutrit = code.subcode(3)
    assert qutrit._matrix_product(3) is None

    # X on the first logical qubit swaps the levels 0 and 1, and takes level 2 out of the qutrit.
    logical_xs, _ = code.logical_operators()
    flip = logical_xs[0].to_label().lstrip("-i")
    noise = pauli_error([(flip, 0.3), (strings[0].to_label(), 0.7)])
    assert qutrit.fidelity(noise) == pytest.approx(0.7)
    assert qutrit.acceptance(noise) == pytest.approx(0.7 + 0.3 * 2 / 3)


def test_a_code_too_entangled_to_contract_is_refused_with_a_remedy():
    code = find_dfs(random_pauli_list(40, 30, seed=0, phase=False))[0].subcode(2)
    noise = LocalNoise(40, on_each_qubit(dephasing(0.01), 40))
    with pytest.raises(DFSError, match=r"cannot be contracted.*simulate") as refusal:
        code.fidelity(noise)
    assert "subcode" not in str(refusal.value)  # none has fewer levels
