"""A code that beats the best qubit of a chip, in simulation, by discarding the runs that leak.

The code is found once, for a wait of 20 µs on an IBM calibration snapshot, and then tried at other
waits with the snapshot's gate errors. Writes device_code.png. Needs the extra ``examples``.
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np
from qiskit_ibm_runtime.fake_provider import FakeTorino

from qiskit_dfs import Code, find_device_code, simulate

warnings.filterwarnings("ignore", "Qubit .* reports T2 > 2·T1")  # a few of this snapshot's do
backend = FakeTorino()
found = find_device_code(backend, 20e-6, min_acceptance=0.6, seed=0)
pair = find_device_code(backend, 20e-6, num_qubits=2, seed=0).qubits
print(found)

contenders = {
    "best bare qubit": (Code(np.eye(2)), [found.bare_qubit]),
    "dual rail": (Code(np.eye(4)[:, [1, 2]]), pair),
    "found": (found.code, found.qubits),
}
waits = [0.5, 1, 2, 5, 10, 20, 30, 50]
figure, (top, bottom) = plt.subplots(2, sharex=True, layout="constrained")
print("At 20 µs, the errors are:")
for name, (code, qubits) in contenders.items():
    results = [
        simulate(code, device=backend, qubits=qubits, duration=1e-6 * wait, postselect=True)
        for wait in waits
    ]
    label = f"{name}: {', '.join(map(str, qubits))}"
    top.loglog(waits, [1 - result.fidelity for result in results], marker="o", label=label)
    bottom.plot(waits, [result.acceptance for result in results], marker="o")
    chosen = results[waits.index(20)]
    print(f"  {name:16} {1 - chosen.fidelity:.4f}, keeping {chosen.acceptance:.0%}")

top.set(ylabel="error of the kept runs", title="A stored qubit on FakeTorino, simulated")
bottom.set(xlabel="wait (µs)", ylabel="acceptance", ylim=(0, 1.05))
top.legend()
figure.savefig("device_code.png")
