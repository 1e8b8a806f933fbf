"""`LogicalEstimator`, against exact values of the logical circuit and of density matrices."""

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter
from qiskit.primitives import StatevectorEstimator, StatevectorSampler
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import SparseObservable, SparsePauliOp, Statevector, random_unitary
from qiskit.transpiler import generate_preset_pass_manager
from qiskit_aer.noise import NoiseModel, pauli_error
from qiskit_aer.primitives import SamplerV2
from qiskit_ibm_runtime import SamplerV2 as RuntimeSampler
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_dfs import (
    DeviceSampler,
    DFSError,
    DFSWarning,
    LogicalEstimator,
    chained_collective_code,
    collective_dephasing,
    collective_spin,
    find_device_code,
    find_dfs,
)
from tests.code_kinds import KINDS

RAIL = find_dfs(collective_dephasing(2))[0]
HAMILTONIAN = SparsePauliOp(["II", "IZ", "ZI", "ZZ", "XX", "YX"], [-1.0, 0.4, -0.3, 0.1, 0.2, 0.5])


def entangled_and_waiting(seed):
    circuit = QuantumCircuit(2)
    circuit.unitary(random_unitary(4, seed=seed), [0, 1])
    circuit.delay(10, unit="us")
    return circuit


def exact_value(circuit, observable):
    return Statevector(circuit).expectation_value(observable).real


def assert_within_errors(data, expected):
    assert np.all(np.abs(data.evs - expected) <= 5 * data.stds + 1e-12)
    assert np.all(data.stds < 0.03)


def flipping_sampler(chance, seed):
    """A sampler whose only error flips a qubit in an `id` gate."""
    model = NoiseModel()
    model.add_all_qubit_quantum_error(pauli_error([("X", chance), ("I", 1 - chance)]), "id")
    return SamplerV2(seed=seed, options={"backend_options": {"noise_model": model}})


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_code_gives_the_logical_value(kind):
    code = KINDS[kind](5).code.subcode(2)
    circuit = entangled_and_waiting(seed=0)
    estimator = LogicalEstimator(SamplerV2(seed=0), code, postselect=True)
    data = estimator.run([(circuit, HAMILTONIAN)]).result()[0].data
    assert_within_errors(data, exact_value(circuit, HAMILTONIAN))
    assert data.acceptance == 1


@pytest.mark.parametrize(
    "options",
    [
        {"synthesis": None},
        {"synthesis": "protected", "noise": lambda width: collective_spin(width, "z")},
        {"leakage_checks": True},
    ],
)
def test_options_of_encode_circuit_keep_the_value(options):
    circuit = entangled_and_waiting(seed=1)
    circuit.barrier()
    circuit.ry(0.4, 0)
    manager = generate_preset_pass_manager(0, basis_gates=["u", "cx"])
    estimator = LogicalEstimator(SamplerV2(seed=1), RAIL, pass_manager=manager, **options)
    job = estimator.run([(circuit, HAMILTONIAN)])
    assert_within_errors(job.result()[0].data, exact_value(circuit, HAMILTONIAN))


def test_a_block_of_101_qubits_needs_only_the_logical_terms():
    code = chained_collective_code(50).subcode(4)
    circuit = entangled_and_waiting(seed=2)
    sampler = SamplerV2(seed=2, options={"backend_options": {"method": "matrix_product_state"}})
    estimator = LogicalEstimator(sampler, code, postselect=True)
    data = estimator.run([(circuit, "XY")], precision=0.1).result()[0].data
    assert abs(data.evs - exact_value(circuit, SparsePauliOp("XY"))) < 5 * data.stds < 0.51


def test_postselection_leaves_only_the_double_flips_of_dual_rail():
    # One flip leaks and two flip the logical qubit.
    chance = 0.2
    circuit = QuantumCircuit(1)
    circuit.id(0)
    estimator = LogicalEstimator(flipping_sampler(chance, seed=0), RAIL, postselect=True)
    data = estimator.run([(circuit, "Z")], precision=0.005).result()[0].data
    acceptance = (1 - chance) ** 2 + chance**2
    value = ((1 - chance) ** 2 - chance**2) / acceptance
    assert_within_errors(data, value)
    assert data.acceptance == pytest.approx(acceptance, abs=0.012)
    assert data.stds == pytest.approx(np.sqrt((1 - value**2) / (40_000 * acceptance)), rel=0.05)

    # Without it, the decoded bit is one of the rails, which flips with that chance.
    job = LogicalEstimator(flipping_sampler(chance, seed=0), RAIL).run([(circuit, "Z")])
    assert_within_errors(job.result()[0].data, 1 - 2 * chance)
    assert job.result()[0].data.acceptance == 1


def test_the_error_counts_correlations_between_terms():
    bell = QuantumCircuit(2)
    bell.h(0)
    bell.cx(0, 1)
    observables = [{"IZ": 1.0, "ZI": 1.0}, {"IZ": 1.0, "ZI": -1.0}]
    job = LogicalEstimator(StatevectorSampler(seed=0), RAIL).run([(bell, observables)])
    assert job.result()[0].data.stds == pytest.approx([2 / 64, 0], abs=1e-4)


def test_pubs_broadcast_as_in_qiskit():
    angle = Parameter("angle")
    circuit = QuantumCircuit(2)
    circuit.rx(angle, 0)
    circuit.ry(2 * angle, 1)
    circuit.delay(1, unit="us")
    angles = np.linspace(0.3, 2, 3).reshape(3, 1)
    pubs = [
        (circuit, [["IY"], ["XZ"]], angles),
        (circuit, ["IY", "XI", "ZZ"], angles),
        (circuit, HAMILTONIAN, [0.7], 0.02),
    ]
    original = circuit.copy()
    job = LogicalEstimator(SamplerV2(seed=3), RAIL).run(pubs)
    for found, exact in zip(job.result(), StatevectorEstimator().run(pubs).result(), strict=True):
        assert found.data.evs.shape == exact.data.evs.shape
        if not exact.metadata["target_precision"]:
            assert_within_errors(found.data, exact.data.evs)
    assert [result.metadata["shots"] for result in job.result()] == [4096, 4096, 2500]
    assert (job.done(), job.in_final_state(), job.cancelled()) == (True, True, False)
    assert circuit == original


def test_projectors_are_measured_as_they_are():
    circuit = entangled_and_waiting(seed=4)
    labels = ["0+", "1-", "rZ", "lr"]
    job = LogicalEstimator(SamplerV2(seed=4), RAIL).run([(circuit, labels)])
    matrices = [SparsePauliOp.from_sparse_observable(SparseObservable(label)) for label in labels]
    assert_within_errors(job.result()[0].data, [exact_value(circuit, m) for m in matrices])


def test_a_circuit_may_measure_and_branch():
    circuit = QuantumCircuit(2, 1)
    circuit.h(0)
    circuit.measure(0, 0)
    with circuit.if_test((circuit.clbits[0], 0)):
        circuit.x(1)
    job = LogicalEstimator(SamplerV2(seed=0), RAIL).run([(circuit, "ZZ")], precision=0.1)
    assert job.result()[0].data.evs == -1


def test_a_device_code_runs_through_a_pass_manager():
    backend = GenericBackendV2(2, seed=0)
    found = find_device_code(backend, 50e-6, seed=0)
    manager = generate_preset_pass_manager(1, backend, initial_layout=list(found.qubits))
    circuit = QuantumCircuit(1)
    circuit.rx(1.0, 0)
    circuit.delay(200_000)
    estimator = LogicalEstimator(SamplerV2(seed=0), found.code, pass_manager=manager)
    assert_within_errors(estimator.run([(circuit, "Y")]).result()[0].data, -np.sin(1.0))


@pytest.mark.parametrize("on_runtime", [False, True])
def test_a_device_code_on_its_noisy_device_gives_the_forecast(on_runtime):
    backend = FakeManilaV2()
    # Runtime's fake backends have no ZZ.
    no_zz = {(qubit, qubit + 1): 0.0 for qubit in range(4)}
    found = find_device_code(backend, 20e-6, num_qubits=2, readout=True, zz=no_zz, seed=0)
    assert found.helps
    sampler = DeviceSampler(backend, seed=0, zz=no_zz)
    if on_runtime:
        sampler = RuntimeSampler(backend, options={"simulator": {"seed_simulator": 0}})
    manager = generate_preset_pass_manager(1, backend, initial_layout=found.qubits)
    circuit = QuantumCircuit(1)
    circuit.h(0)
    circuit.delay(20, unit="us")
    estimator = LogicalEstimator(sampler, found.code, postselect=True, pass_manager=manager)
    data = estimator.run([(circuit, "X")]).result()[0].data
    assert_within_errors(data, 1 - 2 * found.forecast().state_errors["code"]["+X"])


def test_a_user_who_has_to_transpile_is_told_of_the_pass_manager():
    backend = FakeManilaV2()
    circuit = QuantumCircuit(1)
    circuit.h(0)
    estimator = LogicalEstimator(DeviceSampler(backend), RAIL)
    with pytest.raises(DFSError, match="pass_manager="):
        estimator.run([(circuit, "X")])
    with pytest.raises(DFSError, match="pass_manager="):
        estimator.run([(transpile(circuit, backend), "IIIIX")])


def test_no_kept_shot_is_nan_with_a_warning():
    model = NoiseModel()
    model.add_quantum_error(pauli_error([("X", 1)]), "id", [0])
    sampler = SamplerV2(options={"backend_options": {"noise_model": model}})
    circuit = QuantumCircuit(1)
    circuit.id(0)
    job = LogicalEstimator(sampler, RAIL, postselect=True).run([(circuit, "Z")])
    with pytest.warns(DFSWarning, match="fewer than two shots"):
        data = job.result()[0].data
    assert np.isnan(data.evs)
    assert data.acceptance == 0


def test_bad_input_is_refused():
    circuit = QuantumCircuit(1)
    with pytest.raises(DFSError, match="BaseSamplerV2"):
        LogicalEstimator(StatevectorEstimator(), RAIL)
    with pytest.raises(DFSError, match="Code"):
        LogicalEstimator(SamplerV2(), "dual rail")
    with pytest.raises(DFSError, match="generate_preset_pass_manager"):
        LogicalEstimator(SamplerV2(), RAIL, pass_manager=GenericBackendV2(2))
    estimator = LogicalEstimator(SamplerV2(), RAIL)
    with pytest.raises(DFSError, match="logical qubits"):
        estimator.run([(circuit, "ZZ")])
    with pytest.raises(DFSError, match="precision"):
        estimator.run([(circuit, "Z")], precision=0)
