"""Every form of noise gives the same answer, and bad input a clear error."""

import re

import numpy as np
import pytest
import scipy.sparse
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.circuit.library import RZGate
from qiskit.quantum_info import (
    PTM,
    Chi,
    Choi,
    Kraus,
    Operator,
    Pauli,
    SparseObservable,
    SparsePauliOp,
    Stinespring,
    SuperOp,
)
from qiskit_aer.noise import (
    PauliLindbladError,
    QuantumError,
    amplitude_damping_error,
    depolarizing_error,
    mixed_unitary_error,
    pauli_error,
)

from qiskit_dfs import (
    Code,
    DFSError,
    DFSWarning,
    Lindbladian,
    collective_channel,
    collective_decay,
    collective_dephasing,
    collective_rotation,
    decompose,
    find_dfs,
    noise_generators,
)
from tests import theory


def in_circuit(instruction):
    circuit = QuantumCircuit(instruction.num_qubits)
    circuit.append(instruction, circuit.qubits)
    return circuit


def mixture(kraus):
    sizes = [np.linalg.norm(k) ** 2 / len(k) for k in kraus]
    return mixed_unitary_error([(k / np.sqrt(p), p) for k, p in zip(kraus, sizes, strict=True)])


FORMS = {
    "list": list,
    "array": np.array,
    "iterator": iter,
    "nested lists": lambda kraus: [k.tolist() for k in kraus],
    "sparse": lambda kraus: [scipy.sparse.csr_matrix(k) for k in kraus],
    "operators": lambda kraus: [Operator(k) for k in kraus],
    "pauli sums": lambda kraus: [SparsePauliOp.from_operator(k, atol=0, rtol=0) for k in kraus],
    "Kraus": Kraus,
    **{
        form.__name__: lambda kraus, form=form: form(Kraus(kraus))
        for form in (SuperOp, Choi, PTM, Chi, Stinespring)
    },
    "pair": lambda kraus: Kraus(([2 * k for k in kraus], [k / 2 for k in kraus])),
    "instruction": lambda kraus: Kraus(kraus).to_instruction(),
    "circuit": lambda kraus: in_circuit(Kraus(kraus).to_instruction()),
    "QuantumError": mixture,
    "Aer circuit": lambda kraus: in_circuit(mixture(kraus)),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("probability", [0.3, 1e-6, 1e-10])
def test_no_form_loses_a_weak_error_or_invents_one(form, probability):
    rng = np.random.default_rng(0)
    strong, _, weak = theory.rotated(rng, [np.sqrt(3) * k for k in collective_channel(3).data])
    kraus = [np.sqrt(1 - probability) * strong, np.sqrt(probability) * weak]
    found = decompose(FORMS[form](kraus), seed=0)
    assert found.structure == theory.spin_structure(3)
    assert found.residual <= 1e-10
    assert decompose(noise_generators(FORMS[form](kraus))).structure == found.structure
    code = Code(theory.haar(rng, 8, 4), 2)
    expected = theory.plain_fidelity(code, kraus)
    assert code.fidelity(FORMS[form](kraus)) == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize("time", [1e-2, 1e-4, 1e-7, 1e-10])
def test_weak_collective_noise_through_a_superoperator(time):
    superop = theory.propagator([spin.to_matrix() for spin in theory.spins(3)], None, time)
    assert decompose(superop, seed=0).structure == theory.spin_structure(3)
    if time > 1e-6:  # Qiskit's own conversion keeps these errors, with magnified rounding
        assert decompose(Kraus(superop), tol=1e-7, seed=0).structure == theory.spin_structure(3)


def test_rounding_residue_is_no_error():
    junk = theory.ginibre(np.random.default_rng(0), 8, 8)
    kraus = [*collective_channel(3).data, 1e-14 * junk, 0 * junk]
    assert decompose(kraus).structure == theory.spin_structure(3)
    superop = SuperOp(collective_channel(3))
    noisy = SuperOp(superop.data + 1e-13 * theory.ginibre(np.random.default_rng(0), 64, 64))
    assert decompose(noisy).structure == theory.spin_structure(3)
    with pytest.warns(DFSWarning, match="rounding residue"):
        assert decompose([theory.total_spin(3, "Z").to_matrix(), 1e-17 * junk]).structure == {
            (8, 1): 1
        }


def test_a_low_rank_superoperator_on_five_qubits():
    assert decompose(SuperOp(collective_channel(5))).structure == theory.spin_structure(5)


def test_one_operator_is_not_a_list_of_its_terms_or_rows():
    spin = theory.total_spin(2, "Z")
    matrix = spin.to_matrix()
    observable = SparseObservable.from_sparse_pauli_op(spin)
    for noise in (spin, observable, matrix, matrix.tolist(), list(matrix), Operator(spin)):
        assert decompose(noise).structure == {(1, 2): 1, (1, 1): 2}
    for noise in (Pauli("XZ"), "XZ"):
        assert decompose(noise).structure == {(1, 2): 2}
    assert decompose([[3.0]]).structure == {(1, 1): 1}


@pytest.mark.parametrize("seed", range(8))
def test_a_circuit_counts_by_its_net_effect(seed):
    rng = np.random.default_rng(seed)
    circuit = QuantumCircuit(4)
    errors = [
        depolarizing_error(0.1, 1),
        amplitude_damping_error(0.3),
        pauli_error([("X", 0.5), ("Y", 0.5)]),
        QuantumError(collective_dephasing(2, 0.5)),
        PauliLindbladError(["ZZ"], [0.2]),
    ]
    frame = QuantumCircuit(4)
    frame.h(0)
    frame.cx(*rng.permutation(4)[:2].tolist())
    circuit.compose(frame, inplace=True)
    for index in rng.integers(len(errors), size=3):
        circuit.append(errors[index], rng.permutation(3)[: errors[index].num_qubits].tolist())
    if seed % 4 == 0:
        circuit.reset(2)
    circuit.barrier()
    circuit.compose(frame.inverse(), inplace=True)
    kraus = Kraus(SuperOp(circuit)).data
    # Brute force is slow on many operators. Too few combinations could only fail the test.
    combinations = np.tensordot(theory.ginibre(rng, 6, len(kraus)), kraus, 1)
    assert decompose(circuit, seed=seed).structure == theory.brute_structure(combinations)
    assert theory.shapes_of(find_dfs(circuit, seed=seed)) == theory.brute_noiseless_shapes(kraus)
    code = Code(theory.haar(rng, 16, 4), 2)
    assert code.fidelity(circuit) == pytest.approx(theory.plain_fidelity(code, kraus), abs=1e-12)


def measured_choi(channel, error):
    data = Choi(channel).data
    noise = error * theory.ginibre(np.random.default_rng(0), *data.shape)
    return Choi(data + (noise + noise.conj().T) / np.sqrt(2))


def clipped(choi):
    values, vectors = np.linalg.eigh(choi.data)
    values = np.maximum(values, 0)
    return Choi((vectors * values * (choi.dim[0] / values.sum())) @ vectors.conj().T)


PAPER = collective_channel(3).data
INEXACT = {
    "four decimals": ([k.round(4) for k in PAPER], (2, 2), "trace-preserving"),
    "four decimals, rotated": (
        Kraus([k.round(4) for k in theory.rotated(np.random.default_rng(0), PAPER)]),
        (2, 2),
        "trace-preserving",
    ),
    "single precision": (
        [k.astype(np.complex64) for k in theory.rotated(np.random.default_rng(0), PAPER)],
        (2, 2),
        "single precision",
    ),
    "single-precision generators": (
        [s.astype(np.complex64) for s in theory.planted(np.random.default_rng(0), [(3, 2)])],
        (3, 2),
        "single precision",
    ),
    "Choi to 1e-4": (measured_choi(collective_channel(3), 1e-4), (2, 2), "off by"),
    "Choi to 1e-2": (measured_choi(collective_dephasing(2), 1e-2), (1, 2), "off by"),
    "weak rotations": (measured_choi(collective_rotation(3, 0.5), 2e-3), (2, 2), "off by"),
    "fitted to be positive": (
        clipped(measured_choi(collective_dephasing(2), 3e-3)),
        (1, 2),
        "off by",
    ),
    "decay": (measured_choi(collective_decay(2).channel(1), 1e-3), (1, 2), "off by"),
}


@pytest.mark.parametrize("name", INEXACT)
def test_inexact_input_warns_with_a_tol_that_works(name):
    noise, shape, cause = INEXACT[name]
    with pytest.warns(DFSWarning, match=cause) as caught:
        find_dfs(noise, seed=0)
    assert caught[0].filename == __file__
    tol = float(re.search(r"tol=(\S+)\.$", str(caught[0].message))[1])
    assert theory.shapes_of(find_dfs(noise, tol=tol, seed=0)) == [shape]
    assert decompose(noise, tol=tol, seed=0).residual <= tol


def test_an_inexact_channel_has_a_fidelity_with_a_warning():
    code = find_dfs(PAPER)[0]
    with pytest.warns(DFSWarning, match="nearest exact channel"):
        assert code.fidelity(INEXACT["four decimals"][0]) == pytest.approx(1, abs=1e-7)


def circuit_with(action):
    circuit = QuantumCircuit(1, 1)
    action(circuit)
    return circuit


@pytest.mark.parametrize(
    ("noise", "cause"),
    [
        ([], "empty"),
        (np.zeros((0, 0)), "empty"),
        (None, "cannot be read as noise"),
        (3, "cannot be read as noise"),
        ("collective", "Pauli label"),
        (np.ones((2, 3)), "square"),
        ([1, 2], "square"),
        ([[1, 2], [3]], "equal lengths"),
        (Kraus(np.eye(4, 2)), "square"),
        ([np.eye(2), np.eye(4)], "mismatched"),
        ([collective_channel(2), collective_channel(3)], "dimension"),
        ([collective_channel(2), collective_decay(2)], "channel"),
        (np.array([[np.nan, 0], [0, 1]]), "NaN"),
        (SuperOp(np.full((4, 4), np.inf)), "infinite"),
        (SuperOp(np.eye(4)[[0, 2, 1, 3]]), "not completely positive"),
        (SuperOp(np.eye(256)[np.arange(256).reshape(16, 16).T.ravel()]), "not completely positive"),
        (Kraus(([np.eye(2)], [np.diag([1, -1])])), "not completely positive"),
        (PauliLindbladError(["X"], [-0.1]), "negative rate"),
        (RZGate(Parameter("t")), "unbound"),
        (circuit_with(lambda c: c.rx(Parameter("t"), 0)), "unbound"),
        (SparsePauliOp(["X"], np.array([Parameter("t")], dtype=object)), "unbound"),
        (circuit_with(lambda c: c.measure(0, 0)), "measure"),
    ],
)
def test_bad_noise(noise, cause):
    with pytest.raises(DFSError, match=cause):
        decompose(noise)


def test_a_lindbladian_has_no_fidelity_without_a_time():
    with pytest.raises(DFSError, match=r"channel\(time\)"):
        Code(np.eye(2)).fidelity(Lindbladian(np.eye(2)))
