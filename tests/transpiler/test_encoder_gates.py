"""The encoder gate and its synthesis plugins."""

import io

import pytest
from qiskit import QuantumCircuit, qpy, transpile
from qiskit.quantum_info import Operator
from qiskit.transpiler.passes import HLSConfig
from qiskit.transpiler.passes.synthesis.plugin import HighLevelSynthesisPluginManager

from qiskit_dfs import EncoderGate, collective_channel, collective_dephasing, find_dfs

CODE = find_dfs(collective_channel(3))[0]
# One code, whose seeds differ in rounding alone, which is enough to steer a fit.
ROUNDINGS = [find_dfs(collective_channel(3), seed=seed)[0] for seed in range(12)]
BASIS = ["rz", "sx", "cx"]


def circuit_of(*gates):
    circuit = QuantumCircuit(3)
    for gate in gates:
        circuit.append(gate, range(gate.num_qubits))
    return circuit


def test_qiskit_lists_and_selects_the_plugins():
    manager = HighLevelSynthesisPluginManager()
    for name in ("dfs_encoder", "dfs_decoder"):
        assert set(manager.method_names(name)) == {"default", "compact", "unitary"}
    circuit = circuit_of(EncoderGate(CODE))
    for method in ("compact", "unitary"):
        compiled = transpile(circuit, basis_gates=BASIS, hls_config=HLSConfig(dfs_encoder=[method]))
        assert Operator(compiled).equiv(Operator(CODE.encoder(method)))
    line = HLSConfig(dfs_encoder=[("compact", {"edges": [(0, 1), (1, 2)]})])
    compiled = transpile(circuit, basis_gates=BASIS, hls_config=line, optimization_level=0)
    assert not any({*item.qubits} == {*compiled.qubits[::2]} for item in compiled)


@pytest.mark.parametrize("level", range(4))
@pytest.mark.parametrize("code", [*ROUNDINGS, find_dfs(collective_dephasing(2))[0]])
def test_an_encoder_is_never_cancelled(level, code):
    gate = EncoderGate(code)
    circuit = circuit_of(gate, gate.inverse())
    file = io.BytesIO()
    qpy.dump(circuit, file)
    for form in (circuit, qpy.load(io.BytesIO(file.getvalue()))[0]):
        compiled = transpile(form, basis_gates=BASIS, optimization_level=level)
        assert compiled.count_ops()["cx"] >= 2 * code.encoder("compact").count_ops()["cx"]
        assert Operator(compiled).equiv(Operator.from_label("III"))


def test_the_definition_is_the_default_encoder():
    assert Operator(EncoderGate(CODE)) == Operator(CODE.encoder())
    assert Operator(EncoderGate(CODE).inverse()) == Operator(CODE.decoder())


@pytest.mark.parametrize("annotated", [None, False, True])
@pytest.mark.parametrize("decoding", [False, True])
def test_the_gates_can_be_controlled(annotated, decoding):
    code = find_dfs(collective_dephasing(2))[0]
    gate = EncoderGate(code).inverse() if decoding else EncoderGate(code)
    expected = Operator(gate).tensor(Operator.from_label("0")) + Operator.from_label("II1")
    circuit = circuit_of(gate.control(1, ctrl_state=0, annotated=annotated))
    assert Operator(circuit) == expected
    assert Operator(transpile(circuit, basis_gates=BASIS)).equiv(expected)
