"""A code from process tomography: a measured, slightly unphysical Choi matrix on 2 qubits.

Needs qiskit-experiments, which the extra ``examples`` installs.
"""

import numpy as np
from qiskit import QuantumCircuit
from qiskit_aer import AerSimulator
from qiskit_experiments.library import ProcessTomography

from qiskit_dfs import collective_dephasing, decompose, find_dfs, simulate

truth = collective_dephasing(2, spread=1.0)
process = QuantumCircuit(2)
process.append(truth, [0, 1])

experiment = ProcessTomography(process, target=None)
experiment.analysis.set_options(rescale_positive=False)  # keep the raw linear inversion
data = experiment.run(
    AerSimulator(method="density_matrix"), shots=20_000, seed_simulator=0
).block_for_results()
choi = data.analysis_results("state", dataframe=True).iloc[0].value
print(f"Lowest eigenvalue of the measured Choi matrix: {np.linalg.eigvalsh(choi.data)[0]:.4f}")

structure = decompose(choi, tol=0.03)
print(f"Structure at tol=0.03: {structure}, with residual {structure.residual:.4f}")

code = find_dfs(choi, tol=0.03)[0]
print(f"{code}, under the true noise:")
print(simulate(code, truth))
