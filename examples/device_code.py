"""A code that beats the best qubit of a chip, in simulation, by discarding the runs that leak.

The code is found once, for a wait of 20 µs on an IBM calibration snapshot, and then tried at other
waits. All have decoupling pulses, and count readout errors. Writes device_code.png. Needs the
extra ``examples``.
"""

import matplotlib.pyplot as plt
import numpy as np
from qiskit_ibm_runtime.fake_provider import FakeTorino

from qiskit_dfs import Code, find_device_code, simulate

backend = FakeTorino()
options = {"decoupling": True, "readout": True, "min_acceptance": 0.6, "seed": 0}
found = find_device_code(backend, 20e-6, **options)
pair = find_device_code(backend, 20e-6, num_qubits=2, **options)
print(found)

contenders = {
    "best bare qubit": (Code(np.eye(2)), [found.bare_qubit], found.bare_num_pulses),
    "best pair": (pair.code, pair.qubits, pair.num_pulses),
    "found": (found.code, found.qubits, found.num_pulses),
}
waits = [1, 2, 5, 10, 20, 30, 50]
figure, (top, bottom) = plt.subplots(2, sharex=True, layout="constrained")
print("At 20 µs, the errors are:")
for name, (code, qubits, num_pulses) in contenders.items():
    where = {"device": backend, "qubits": qubits, "num_pulses": num_pulses}
    results = [
        simulate(code, duration=1e-6 * wait, readout=True, postselect=True, **where)
        for wait in waits
    ]
    label = f"{name}: {', '.join(map(str, qubits))}"
    top.loglog(waits, [1 - result.fidelity for result in results], marker="o", label=label)
    bottom.plot(waits, [result.acceptance for result in results], marker="o")
    chosen = results[waits.index(20)]
    print(f"  {name:16} {1 - chosen.fidelity:.4f}, keeping {chosen.acceptance:.0%}")

top.set(
    ylabel="error of the kept runs", title="A stored qubit on FakeTorino, simulated with readout"
)
bottom.set(xlabel="wait (µs)", ylabel="acceptance", ylim=(0, 1.05))
top.legend()
figure.savefig("device_code.png")
