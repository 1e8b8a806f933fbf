import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import Pauli
from qiskit_aer import AerSimulator, library

from qiskit_dfs.compat.aer_whole_state import needs_every_qubit


@pytest.mark.parametrize(
    "operation",
    [
        library.SaveStatevector(1),
        library.SaveState(1),
        library.SetStatevector([0, 1]),
        library.SaveDensityMatrix(1),
        library.SaveExpectationValue(Pauli("Z")),
        library.SaveExpectationValueVariance(Pauli("Z")),
        library.SaveProbabilities(1),
        library.SaveProbabilitiesDict(1),
    ],
)
def test_aer_fails_on_just_those_that_need_every_qubit(operation):
    circuit = QuantumCircuit(2)
    circuit.h(0)
    circuit.cx(0, 1)
    circuit.append(operation, [0])
    circuit.measure_all()
    result = AerSimulator(method="statevector").run(circuit, shots=1).result()
    assert result.success != needs_every_qubit(operation)
