"""Store 50 logical qubits in 101, safe from collective noise, and check them in Aer."""

from qiskit_dfs import collective_channel, find_dfs, simulate

noise = collective_channel(101, as_circuits=True)
codes = find_dfs(noise)
print(len(codes), "codes; the largest is", codes[0])

# A gauge of one qubit is the cheapest to carry along the register.
code = next(code for code in codes if code.gauge_dim == 2).subcode(2**50)
print(code)
print(code.encoder("compact").count_ops()["cx"], "CX to encode")

print(simulate(code, noise, shots=100))
