"""The encoder gate and its synthesis plugins."""

import io

import pytest
from qiskit import QuantumCircuit, qpy, transpile
from qiskit.quantum_info import Operator
from qiskit.transpiler.passes import HLSConfig
from qiskit.transpiler.passes.synthesis.plugin import HighLevelSynthesisPluginManager

from qiskit_dfs import EncoderGate, collective_channel, collective_dephasing, find_dfs

CODE = find_dfs(collective_channel(3))[0]
BASIS = ["rz", "sx", "cx"]


def circuit_of(*gates):
    circuit = QuantumCircuit(3)
    for gate in gates:
        circuit.append(gate, range(gate.num_qubits))
    return circuit


def through_qpy(circuit):
    file = io.BytesIO()
    qpy.dump(circuit, file)
    return qpy.load(io.BytesIO(file.getvalue()))[0]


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


def test_the_unitary_plugin_is_accurate_however_the_code_was_rounded():
    config = HLSConfig(dfs_encoder=["unitary"])
    for seed in range(50):
        code = find_dfs(collective_channel(3), seed=seed)[0]
        compiled = transpile(circuit_of(EncoderGate(code)), basis_gates=BASIS, hls_config=config)
        assert Operator(compiled).equiv(Operator(code.encoder("unitary")), rtol=0, atol=1e-10)


@pytest.mark.parametrize("level", range(4))
@pytest.mark.parametrize("code", [CODE, find_dfs(collective_dephasing(2))[0]])
def test_an_encoder_is_never_cancelled(level, code):
    gate = EncoderGate(code)
    circuit = circuit_of(gate, gate.inverse())
    for form in (circuit, through_qpy(circuit)):
        compiled = transpile(form, basis_gates=BASIS, optimization_level=level)
        assert compiled.count_ops()["cx"] >= 2 * code.encoder("compact").count_ops()["cx"]
        assert Operator(compiled).equiv(Operator.from_label("III"))


@pytest.mark.parametrize("seed", range(12))
def test_a_gate_from_qpy_is_synthesised_accurately(seed):
    gate = EncoderGate(find_dfs(collective_channel(3), seed=seed)[0])  # they differ in rounding
    loaded = through_qpy(circuit_of(gate, gate.inverse()))
    compiled = transpile(loaded, basis_gates=BASIS, optimization_level=seed % 4)
    assert compiled.count_ops()["cx"] >= 2 * 5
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
