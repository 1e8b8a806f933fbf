"""The idle pass counts the ZZ of a coupler that has no gate in the target."""

from qiskit import QuantumCircuit, transpile
from qiskit_ibm_runtime.fake_provider import FakeCairoV2

from qiskit_dfs import ProtectIdleQubits, correlated_noise, find_dfs


def test_no_spare_is_borrowed_beside_an_excited_qubit_across_such_a_coupler():
    # Qubit 6 can borrow only qubit 7, which qubit 10 in state 1 turns by half a turn in this wait.
    backend = FakeCairoV2()
    circuit = QuantumCircuit(2, 2)
    circuit.h(0)
    circuit.x(1)
    circuit.barrier()
    circuit.delay(16 * round(7.5e-6 / backend.dt / 16), unit="dt")
    circuit.barrier()
    circuit.h(0)
    circuit.measure([0, 1], [0, 1])
    scheduled = transpile(circuit, backend, initial_layout=[6, 10], scheduling_method="alap")
    noise = correlated_noise(2, correlation=1, rate=5e4)

    def borrows_qubit_7(**options):
        protect = ProtectIdleQubits(find_dfs(noise)[0], noise, target=backend, **options)
        protected = protect(scheduled)
        on_qubit_7 = [item for item in protected.data if protected.qubits[7] in item.qubits]
        return any(item.name not in ("delay", "barrier") for item in on_qubit_7)

    assert borrows_qubit_7(zz={(7, 10): 0})
    assert not borrows_qubit_7()
