"""Pauli noise on 100 qubits: an exact code, a Clifford encoder, and Aer's stabilizer method."""

from qiskit.quantum_info import PauliLindbladMap

from qiskit_dfs import decompose, find_dfs, simulate

WIDTH = 100
crosstalk = [("ZZ", [qubit, qubit + 1], 0.01) for qubit in range(WIDTH - 1) if qubit % 4 != 3]
group_flips = [("XXXX", range(qubit, qubit + 4), 0.02) for qubit in range(0, WIDTH, 8)]
noise = PauliLindbladMap.from_sparse_list(crosstalk + group_flips, WIDTH)
print(decompose(noise))

code = find_dfs(noise)[0]
print(
    f"{code.num_logical_qubits} logical qubits; the encoder has {dict(code.encoder().count_ops())}"
)
print(simulate(code, noise, shots=200, seed=0))
