import pytest
import qiskit
from qiskit.circuit import Parameter

from qiskit_dfs.compat.delay_binding import bindable_length

PRODUCT = abs(Parameter("a") * Parameter("b"))


def bound(length, values):
    circuit = qiskit.QuantumCircuit(1)
    circuit.delay(length, 0)
    return circuit.assign_parameters(values)[0].operation.duration


@pytest.mark.parametrize(("a", "b"), [(0, 16), (16, 0), (3, 5)])
def test_the_length_is_unchanged(a, b):
    assert bound(bindable_length(PRODUCT), [a, b]) == a * b


@pytest.mark.skipif(not qiskit.__version__.startswith("2.3."), reason="a fault of Qiskit 2.3")
def test_qiskit_cannot_bind_the_plain_formula():
    with pytest.raises(RuntimeError, match="parameter table"):
        bound(PRODUCT, [0, 16])
