import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit.library import IGate
from qiskit_aer import AerSimulator

from qiskit_dfs.compat.kept_identity import KeptIdentity


@pytest.mark.parametrize("level", [1, 2, 3])
@pytest.mark.parametrize(("gate", "left"), [(IGate, 0), (KeptIdentity, 1)])
def test_qiskit_removes_its_own_identity_and_keeps_ours(gate, left, level):
    circuit = QuantumCircuit(1)
    circuit.barrier()
    circuit.append(gate(label="storage"), [0])
    circuit.barrier()
    compiled = transpile(circuit, AerSimulator(), optimization_level=level)
    assert compiled.count_ops().get("id", 0) == left
