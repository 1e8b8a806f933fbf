"""Collective noise on 3 and 4 qubits: its structure, its best code, and Aer's verdict."""

from qiskit_dfs import collective_channel, decompose, find_dfs, simulate

for num_qubits in (3, 4):
    channel = collective_channel(num_qubits)
    code = find_dfs(channel)[0]
    print(f"{num_qubits} qubits: {decompose(channel)}")
    print(code)
    print(simulate(code, channel), end="\n\n")
