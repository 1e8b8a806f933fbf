import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit.library import IGate, RXGate, UnitaryGate
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, pauli_error

from qiskit_dfs.compat.kept_identity import KeptIdentity, without_matrix


@pytest.mark.parametrize("level", [1, 2, 3])
@pytest.mark.parametrize(("gate", "left"), [(IGate, 0), (KeptIdentity, 1)])
def test_qiskit_removes_its_own_identity_and_keeps_ours(gate, left, level):
    circuit = QuantumCircuit(1)
    circuit.barrier()
    circuit.append(gate(label="storage"), [0])
    circuit.barrier()
    compiled = transpile(circuit, AerSimulator(), optimization_level=level)
    assert compiled.count_ops().get("id", 0) == left


@pytest.mark.parametrize("gate", [RXGate(0), UnitaryGate([[1, 0], [0, 1]], label="storage")])
def test_noise_strikes_the_stand_in_and_not_the_gate(gate):
    model = NoiseModel(basis_gates=["rx", "unitary", "qerror_loc"])
    model.add_all_qubit_quantum_error(pauli_error([("X", 1)]), gate.label or gate.name)
    for operation, outcome in (gate, "0"), (without_matrix(gate), "1"):
        circuit = QuantumCircuit(1)
        circuit.append(operation, [0])
        circuit.measure_all()
        compiled = transpile(circuit, AerSimulator(), optimization_level=2)
        result = AerSimulator(noise_model=model).run(compiled, shots=1).result()
        assert result.get_counts() == {outcome: 1}
