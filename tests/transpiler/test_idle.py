"""The pass that protects waiting qubits."""

import numpy as np
import pytest
from qiskit import QuantumCircuit, qasm3
from qiskit.circuit import Parameter
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import SparsePauliOp
from qiskit.transpiler import PassManager, generate_preset_pass_manager
from qiskit_aer import AerSimulator

from qiskit_dfs import DFSError, Lindbladian, ProtectIdleQubits, collective_spin, find_dfs

NOISE = Lindbladian(collective_spin(2, "z"), rates=1e4)
RAIL = find_dfs(NOISE)[0]


def ramsey(*waits):
    circuit = QuantumCircuit(len(waits))
    circuit.h(circuit.qubits)
    for qubit, wait in enumerate(waits):
        circuit.delay(wait, qubit, "us")
    circuit.h(circuit.qubits)
    circuit.measure_all()
    return circuit


def counts_with_phase(circuit, angles=None):
    """Replace each delay by a turn about z: the same on every qubit, unless `angles` differ."""
    noisy = circuit.copy_empty_like()
    for item in circuit.data:
        if item.name == "delay":
            noisy.rz(
                np.pi if angles is None else angles[circuit.find_bit(item.qubits[0]).index],
                item.qubits,
            )
        else:
            noisy.append(item)
    return AerSimulator().run(noisy, shots=20, seed_simulator=0).result().get_counts()


def test_only_delays_that_pay_are_wrapped():
    # A bare qubit keeps (1 + exp(−2·rate·t)) / 2, and the two CX keep (1 − 1.25·error)².
    even = -np.log(2 * (1 - 1.25 * 0.01) ** 2 - 1) / 2e4 * 1e6
    circuit = ramsey(0.98 * even, 1.02 * even)
    protected = ProtectIdleQubits(RAIL, NOISE, gate_error=0.01)(circuit)
    assert protected.num_qubits == 3
    assert counts_with_phase(circuit) == {"11": 20}
    assert counts_with_phase(protected) == {"01": 20}
    assert ProtectIdleQubits(RAIL, NOISE, gate_error=0.4)(circuit) == circuit


def test_scarce_spares_go_to_the_longest_wait_and_are_reset():
    circuit = QuantumCircuit(3, 2)
    circuit.h([0, 1])
    circuit.delay(10, 0, "us")
    for _ in range(2):
        circuit.delay(20, 1, "us")
        circuit.z(1)
    circuit.delay(20, 1, "us")
    circuit.h([0, 1])
    circuit.measure([0, 1], [0, 1])
    protected = ProtectIdleQubits(RAIL, NOISE, gate_error=0.001, spare_qubits=[2])(circuit)
    assert protected.count_ops()["reset"] == 2
    assert counts_with_phase(protected) == {"01": 20}
    with pytest.raises(DFSError, match="unused"):
        ProtectIdleQubits(RAIL, NOISE, gate_error=0.001, spare_qubits=[1])(circuit)


def test_a_known_detuning_is_undone():
    noise = Lindbladian(collective_spin(2, "z"), SparsePauliOp("ZI", 3e4), rates=1e4)
    code = find_dfs(noise, rotating=True)[0]
    protected = ProtectIdleQubits(code, noise, gate_error=0.001)(ramsey(50))
    assert counts_with_phase(protected, [1.0, 1.0 + 2 * 3e4 * 50e-6]) == {"0": 20}


@pytest.mark.parametrize("level", range(4))
def test_in_a_preset_pipeline(level):
    backend = GenericBackendV2(3, coupling_map=[[0, 1], [1, 2]], dt=1e-9, seed=0)
    manager = generate_preset_pass_manager(level, backend, seed_transpiler=0)
    manager.pre_init = PassManager([ProtectIdleQubits(RAIL, NOISE, target=backend.target)])
    compiled = manager.run(ramsey(50, 100))
    assert compiled.count_ops()["cx"] >= 2
    assert counts_with_phase(qasm3.loads(qasm3.dumps(compiled))) == {"01": 20}


def test_what_the_pass_cannot_judge_raises():
    with pytest.raises(DFSError, match="gate_error"):
        ProtectIdleQubits(RAIL, NOISE)
    with pytest.raises(DFSError, match="Lindbladian"):
        ProtectIdleQubits(RAIL, NOISE.channel(1e-6), gate_error=0.01)
    for duration, unit, cause in ((100, "dt", "dt"), (Parameter("t"), "us", "Bind")):
        circuit = QuantumCircuit(1)
        circuit.delay(duration, 0, unit)
        with pytest.raises(DFSError, match=cause):
            ProtectIdleQubits(RAIL, NOISE, gate_error=0.01)(circuit)
