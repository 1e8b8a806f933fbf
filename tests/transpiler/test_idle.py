"""The pass that protects waiting qubits."""

import numpy as np
import pytest
from qiskit import QuantumCircuit, qasm3, transpile
from qiskit.circuit import Parameter
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit.transpiler import (
    InstructionProperties,
    PassManager,
    QubitProperties,
    generate_preset_pass_manager,
)
from qiskit_aer import AerSimulator
from qiskit_aer.noise import amplitude_damping_error, pauli_error

from qiskit_dfs import (
    DFSError,
    Lindbladian,
    LocalNoise,
    ProtectIdleQubits,
    collective_rotation,
    collective_spin,
    correlated_noise,
    encode_circuit,
    find_dfs,
)
from qiskit_dfs.calibration import Calibration
from qiskit_dfs.transpiler.idle import storage
from qiskit_dfs.transpiler.idle.device_errors import DeviceErrors
from tests.waiting_circuits import ghz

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


def line(width, error=1e-3, lifetime=2e-4):
    """A device with fast gates, and equal qubits in a row."""
    edges = [[q, q + 1] for q in range(width - 1)]
    backend = GenericBackendV2(width, coupling_map=edges, dt=1e-9, seed=0)
    backend.target.qubit_properties = [QubitProperties(lifetime, lifetime)] * width
    lengths = {"cx": 4e-9, "sx": 4e-9, "x": 4e-9, "id": 4e-9, "measure": 1e-6}
    for name, seconds in lengths.items():
        for qubits in backend.target[name]:
            properties = InstructionProperties(seconds, error if name == "cx" else 0)
            backend.target.update_instruction_properties(name, qubits, properties)
    return backend


def scheduling(backend, protect, level=1, **options):
    manager = generate_preset_pass_manager(
        level, backend, scheduling_method="alap", seed_transpiler=0, **options
    )
    manager.post_scheduling = PassManager([protect])
    return manager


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
    with pytest.raises(DFSError, match="is a chance"):
        ProtectIdleQubits(RAIL, NOISE, gate_error=2)
    with pytest.raises(DFSError, match="Lindbladian"):
        ProtectIdleQubits(RAIL, NOISE.channel(1e-6), gate_error=0.01)
    circuit = QuantumCircuit(1)
    circuit.delay(100, 0, "dt")
    with pytest.raises(DFSError, match="dt"):
        ProtectIdleQubits(RAIL, NOISE, gate_error=0.01)(circuit)
    backend = line(3)
    manager = generate_preset_pass_manager(1, backend)
    manager.post_routing = PassManager([ProtectIdleQubits(RAIL, NOISE, target=backend.target)])
    with pytest.raises(DFSError, match="no duration for h on"):
        manager.run(ramsey(50))
    with pytest.raises(DFSError, match="needs the target"):
        scheduling(backend, ProtectIdleQubits(RAIL, NOISE, gate_error=0.01)).run(ramsey(50))
    protect = ProtectIdleQubits(RAIL, NOISE, target=backend.target, spare_qubits=[0])
    with pytest.raises(DFSError, match="unused"):
        scheduling(backend, protect, initial_layout=[0]).run(ramsey(50))


def test_relaxation_counts_unless_the_noise_includes_it():
    # Dual rail trades the noise's 2·rate for the spare's 1/T2, so it pays above rate = 1/(2·T2).
    target = line(2, error=0, lifetime=50e-6).target
    for rate, relaxation, pays in ((0.9e4, True, False), (1.1e4, True, True), (1e3, False, True)):
        noise = correlated_noise(2, 1, rate=rate)
        protect = ProtectIdleQubits(RAIL, noise, target=target, relaxation=relaxation)
        assert protect(ramsey(50)).num_qubits == 1 + pays


def test_waits_with_nothing_to_lose_or_no_known_length_are_left_alone():
    circuit = QuantumCircuit(7, 7)
    circuit.h([1, 2, 3, 4, 5, 6])
    circuit.h(1)  # back in 0, as qubit 0 still is
    circuit.delay(50, [0, 1, 2, 3, 6], "us")
    circuit.delay(Parameter("t"), 4, "us")
    circuit.delay(circuit.add_stretch("s"), 5)
    circuit.h([0, 1, 4, 5, 6])  # qubit 2 is never used again, and qubit 3 is only measured
    circuit.measure([0, 1, 3, 4, 5, 6], [0, 1, 3, 4, 5, 6])
    protected = ProtectIdleQubits(RAIL, NOISE, gate_error=0.001)(circuit)
    touched = {q for item in protected.get_instructions("cx") for q in item.qubits}
    assert touched == set(protected.qubits[6:])


@pytest.mark.filterwarnings("ignore:.*too few spare qubits")
@pytest.mark.parametrize("wait", [(30, "us"), (30_000, "dt")])
def test_a_circuit_that_only_looks_scheduled_passes_through(wait):
    backend = line(3)
    circuit = QuantumCircuit(3)
    circuit.sx(circuit.qubits)
    circuit.delay(wait[0], circuit.qubits, wait[1])
    circuit.measure_all()
    manager = generate_preset_pass_manager(2, backend, initial_layout=[2, 0, 1])
    bare = manager.run(circuit)
    manager.pre_init = PassManager([ProtectIdleQubits(RAIL, NOISE, target=backend.target)])
    assert manager.run(circuit) == bare


def test_an_encoded_wait_is_not_encoded_again():
    protect = ProtectIdleQubits(RAIL, NOISE, gate_error=0.001)
    for encoded in (protect(ramsey(50)), encode_circuit(ramsey(50), RAIL)):
        assert protect(encoded) == encoded


@pytest.mark.parametrize("level", range(4))
def test_parallel_waits_stay_parallel_after_routing(level):
    backend = line(8, error=1e-4, lifetime=1)
    circuit = ghz(4)
    for qubit in range(4):
        circuit.delay(20 + qubit % 2, qubit, "us")
    protected = ProtectIdleQubits(RAIL, NOISE, target=backend.target)(circuit)
    assert protected.num_qubits == 8
    for seed in range(10):
        compiled = transpile(protected, backend, optimization_level=level, seed_transpiler=seed)
        assert compiled.estimate_duration(backend.target) < 23e-6


@pytest.mark.parametrize("level", range(4))
@pytest.mark.parametrize("wait", [0.001, 50])
@pytest.mark.parametrize("mode", ["padded", "hidden", "scheduled"])
def test_observables_follow_the_layout(level, wait, mode):
    backend = line(5, lifetime=1)
    circuit = QuantumCircuit(2)
    circuit.h(0)
    circuit.swap(0, 1)
    circuit.delay(wait, 1, "us")
    protect = ProtectIdleQubits(RAIL, NOISE, target=backend.target, hide_spares=mode == "hidden")
    if mode == "scheduled":
        manager = scheduling(backend, protect, level, initial_layout=[2, 3])
    else:
        manager = generate_preset_pass_manager(level, backend, seed_transpiler=0)
        manager.pre_init = PassManager([protect])
    compiled = manager.run(circuit)
    assert any("encoded" in (item.label or "") for item in compiled) == (wait == 50)
    observable = SparsePauliOp("IXZ" if mode == "padded" and wait == 50 else "XZ")
    value = Statevector(compiled).expectation_value(observable.apply_layout(compiled.layout))
    assert value == pytest.approx(1)


@pytest.mark.parametrize(("gate_error", "width"), [(1e-5, 24), (0.05, 1)])
def test_a_wide_code_is_used_if_it_gains(gate_error, width):
    code = find_dfs(["X" * 24, "Z" * 24])[0]

    def noise(_):
        return pauli_error([("I" * 24, 0.8), ("Z" * 24, 0.2)])

    assert ProtectIdleQubits(code, noise, gate_error=gate_error)(ramsey(20)).num_qubits == width


def test_a_wide_master_equation_is_refused():
    noise = Lindbladian([SparsePauliOp("X" * 24), SparsePauliOp("Z" * 24)], rates=1e4)
    with pytest.raises(DFSError, match="memory limit"):
        ProtectIdleQubits(find_dfs(noise)[0], noise, gate_error=1e-3)(ramsey(20))


def test_a_wide_block_fits_into_a_scheduled_window(monkeypatch):
    monkeypatch.setattr(storage, "_MAX_DENSE_QUBITS", 1)
    backend = GenericBackendV2(2, seed=0)
    scheduled = transpile(ramsey(44.4), backend, scheduling_method="alap", seed_transpiler=0)

    def protected(zz):
        protect = ProtectIdleQubits(RAIL, NOISE, target=backend, relaxation=False, zz={(0, 1): zz})
        return protect(scheduled)

    assert protected(zz=1e3).count_ops()["cx"] == 2
    assert "cx" not in protected(zz=1e7).count_ops()


def test_a_wide_code_loses_only_what_leaks():
    def noise(_):
        rotation = collective_rotation(2, 0.4, "z", as_circuits=True)
        phase = QuantumCircuit(1)
        phase.rz(0.3, 0)
        return LocalNoise(
            2, [(rotation, [0, 1]), (amplitude_damping_error(0.1), [0]), (phase, [1])]
        )

    stored = storage.Storage(RAIL, noise, DeviceErrors(Calibration(), 0.0, False))
    narrow = stored.perfect_encoding(RAIL.encoder("compact"))
    whole = stored.encoded_channel((None, None), narrow, 1e-6)
    wide = storage.Encoding(encoded=None, decoded=None, fidelity=1.0, codeword_bits=None)
    within_code = stored.encoded_channel((None, None), wide, 1e-6)
    np.testing.assert_allclose(within_code[0, 1], whole[0, 1], atol=1e-12)
    assert np.einsum("aacc->", within_code) == pytest.approx(2 - 0.1)
