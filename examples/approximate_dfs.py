"""The experiment behind Table II of Wang, Byrd and Jacobs, Phys. Rev. A 87, 012338 (2013).

The paper gives neither its objective J nor its perturbation V, so its finding can be reproduced
and its digits cannot. The finding: random starts often end in poor local minima, while the exact
code of the unperturbed noise leads straight to the best one.
"""

import numpy as np
from qiskit.quantum_info import random_unitary

from qiskit_dfs import (
    Code,
    collective_channel,
    find_adfs,
    find_dfs,
    perturbed_collective_channel,
    simulate,
)

singlets = next(code for code in find_dfs(collective_channel(4)) if code.gauge_dim == 1)
noise = perturbed_collective_channel(4, epsilon=1.0, seed=0)

print("Lowest J = 1 - F on 4 qubits at epsilon = 1 (our J and V: the paper's digits will differ)")
rng = np.random.default_rng(0)
for number in range(1, 7):
    start = Code(random_unitary(16, seed=rng).data[:, :2])
    result = find_adfs(noise, initial=start, gauge_dim=1)
    print(f"  random start {number}  {result.starts[0].history[-1]:.4f}")
print(f"  DFS start       {1 - find_adfs(noise, initial=singlets).fidelity:.4f}")

print("\nFidelity in Aer\n  epsilon  bare qubit  old DFS  ADFS")
for epsilon in np.linspace(0, 1.5, 7):
    noise = perturbed_collective_channel(4, epsilon, seed=0)
    old = simulate(singlets, noise)
    new = simulate(find_adfs(noise, initial=singlets, gauge_dim=1).code, noise)
    print(
        f"  {epsilon:7.2f}  {old.unencoded_fidelity:10.4f}  {old.fidelity:7.4f}  {new.fidelity:.4f}"
    )
