"""Encoded circuits on their way to hardware, through OpenQASM, and into an estimator."""

import numpy as np
import pytest
from qiskit import ClassicalRegister, QuantumCircuit, qasm3, transpile
from qiskit.primitives.containers.observables_array import ObservablesArray
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import Operator, Pauli, PauliList, SparsePauliOp, Statevector
from qiskit_aer.primitives import SamplerV2

from qiskit_dfs import (
    Code,
    DFSError,
    collective_dephasing,
    collective_spin,
    decode_counts,
    encode_circuit,
    encode_observable,
    find_device_code,
    find_dfs,
)

RAIL = find_dfs(collective_dephasing(2))[0]
TRIPLE = find_dfs(collective_spin(3))[0]
BACKEND = GenericBackendV2(3, seed=0)


@pytest.fixture(scope="module")
def found():
    return find_device_code(BACKEND, 50e-6, num_qubits=3, seed=0)


def ramsey():
    circuit = QuantumCircuit(1)
    circuit.h(0)
    circuit.delay(80_000, 0)
    circuit.h(0)
    circuit.measure_all()
    return circuit


def test_a_device_code_uses_its_own_encoder_by_default(found, tmp_path):
    found.code.save(tmp_path / "code.npz")
    for code in found.code, found.code.subcode(2), Code.load(tmp_path / "code.npz"):
        physical = encode_circuit(ramsey(), code)
        placed = transpile(physical, BACKEND, initial_layout=list(found.qubits), seed_transpiler=0)
        assert 0 < placed.num_nonlocal_gates() <= 2 * found.encoder.num_nonlocal_gates()
        result = SamplerV2().run([physical], shots=50).result()[0]
        assert decode_counts(result, physical).counts == {"0": 50}


def test_a_device_code_beside_a_lifted_one_gives_the_logical_state(found):
    logical = QuantumCircuit(2)
    logical.ry(0.7, 0)
    logical.rx(1.1, 1)
    logical.cx(1, 0)
    codes = [found.code, RAIL]
    physical = encode_circuit(logical, codes)
    expected = np.kron(RAIL.isometry, found.code.isometry) @ Statevector(logical).data
    assert Statevector(physical).equiv(expected)
    labels = [item.label for item in physical.data if item.name == "unitary"]
    assert "logical rx" in labels
    assert "logical ry" not in labels


def test_a_device_code_is_still_lifted_on_request(found):
    physical = encode_circuit(ramsey(), found.code, synthesis="unitary")
    assert "logical h" in [item.label for item in physical.data]


@pytest.mark.parametrize("code", [RAIL, TRIPLE, [TRIPLE, RAIL]])
def test_counts_decode_after_openqasm_given_the_code(code):
    logical = QuantumCircuit(2)
    logical.add_register(ClassicalRegister(2, "dfs_check0"))
    logical.delay(1600)
    logical.measure([0, 1], [0, 1])
    physical = encode_circuit(logical, code, synthesis="compact")
    loaded = qasm3.loads(qasm3.dumps(transpile(physical, GenericBackendV2(6, seed=0))))
    every_outcome = dict.fromkeys(range(2**physical.num_clbits), 1)
    assert decode_counts(every_outcome, loaded, code=code) == decode_counts(every_outcome, physical)
    with pytest.raises(DFSError, match=r"metadata.*code=code"):
        decode_counts(every_outcome, loaded)
    with pytest.raises(DFSError, match="Pass the code that encode_circuit was given"):
        decode_counts(every_outcome, loaded, code=find_dfs(collective_spin(4))[0])


def test_checks_in_mid_circuit_survive_openqasm():
    logical = QuantumCircuit(1)
    logical.barrier()
    logical.x(0)
    logical.measure_all()
    physical = encode_circuit(logical, RAIL, synthesis="compact", leakage_checks=True)
    loaded = qasm3.loads(qasm3.dumps(physical))
    decoded = decode_counts(dict.fromkeys(range(8), 1), loaded, code=RAIL)
    assert decoded.counts == {"0": 1, "1": 1}


def test_lists_of_observables_keep_their_shape():
    zz, xy = (encode_observable(label, RAIL) for label in ("ZZ", "XY"))
    for flat in ["ZZ", "XY"], ("ZZ", Pauli("XY")), PauliList(["ZZ", "XY"]), np.array(["ZZ", "XY"]):
        assert encode_observable(flat, RAIL) == [zz, xy]
    nested = [["ZZ"], ["XY"]]
    for column in nested, np.array(nested), np.array(nested, object), ObservablesArray(nested):
        assert encode_observable(column, RAIL) == [[zz], [xy]]
    matrices = [Pauli("ZZ").to_matrix(), Pauli("XY").to_matrix()]
    for stack in matrices, np.array(matrices):
        assert encode_observable(stack, RAIL) == [zz, xy]
    assert encode_observable(matrices[0].tolist(), RAIL) == zz


def test_dictionaries_and_projectors_are_observables():
    weighted = encode_observable(SparsePauliOp(["ZZ", "XX"], [1.0, 0.5]), RAIL)
    assert encode_observable({"ZZ": 1.0, Pauli("XX"): 0.5}, RAIL).equiv(weighted)
    excited = Operator(encode_observable("1", RAIL)).data
    assert np.allclose(RAIL.isometry.conj().T @ excited @ RAIL.isometry, np.diag([0, 1]))
    assert encode_observable("-Z", RAIL).equiv(-encode_observable("Z", RAIL))
    for malformed in {"ZZ": 1.0, "X": 1.0}, {"Z": 1j}, {}:
        with pytest.raises(DFSError, match="estimator would not take"):
            encode_observable(malformed, RAIL)
