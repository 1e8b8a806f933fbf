"""Where encoding starts to pay on a device, once the encoder's own gates are noisy.

Three qubits of an IBM calibration snapshot run encoder, collective rotations and decoder, with the
snapshot's gate errors, relaxation and ZZ. Writes break_even.png. Needs the extra ``examples``.
"""

import matplotlib.pyplot as plt
import numpy as np
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_dfs import collective_rotation, find_dfs, simulate

device, code = FakeManilaV2(), find_dfs(collective_rotation(3), seed=0)[0]
angles = np.linspace(0, 2.2, 23)
noises = [collective_rotation(3, angle) for angle in angles]
figure, ax = plt.subplots(layout="constrained")

for name, synthesis in ("compact", "compact"), ("generic", "unitary"):
    results = [simulate(code, noise, device=device, synthesis=synthesis) for noise in noises]
    encoded, bare = np.transpose([(each.fidelity, each.unencoded_fidelity) for each in results])
    even = np.interp(0, encoded - bare, angles, right=np.nan)
    (line,) = ax.plot(angles, encoded, label=f"{name} encoder")
    ax.plot(even, np.interp(even, angles, encoded), "o", color=line.get_color())
    print(f"The {name} encoder beats a bare qubit from {even:.2f} rad.")

ax.plot(angles, bare, color="gray", linestyle="--", label="bare qubit")
ax.set(xlabel="collective rotation angle (rad)", ylabel="entanglement fidelity")
ax.set_title("Break-even with the errors of FakeManilaV2")
ax.legend()
figure.savefig("break_even.png")
