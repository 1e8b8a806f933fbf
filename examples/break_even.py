"""Where encoding starts to pay on a device, once the encoder's own gates are noisy.

Three qubits of an IBM calibration snapshot run encoder, collective rotations and decoder, with the
snapshot's gate errors. Writes break_even.png. Needs the extra ``examples``.
"""

import matplotlib.pyplot as plt
import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.quantum_info import SuperOp
from qiskit.transpiler import CouplingMap
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_dfs import Code, collective_rotation, find_dfs

LINE = CouplingMap.from_line(3)  # the snapshot's qubits 0, 1 and 2
model = NoiseModel.from_backend(FakeManilaV2(), readout_error=False)
simulator = AerSimulator(method="superop", noise_model=model)
code = find_dfs(collective_rotation(3))[0]
inputs = Code(np.eye(8, 4), gauge_dim=2)  # where the state lies outside encoder and decoder
bare = Code(np.eye(8), gauge_dim=4)


def on_device(circuit: QuantumCircuit) -> QuantumCircuit:
    return transpile(
        circuit,
        basis_gates=["rz", "sx", "x", "cx"],
        coupling_map=LINE,
        initial_layout=[0, 1, 2],
        seed_transpiler=0,
    )


def noisy(circuit: QuantumCircuit) -> SuperOp:
    saved = circuit.copy()
    saved.save_superop()
    return simulator.run(saved).result().data()["superop"]


angles = np.linspace(0, 2, 41)
noises = [SuperOp(collective_rotation(3, angle)) for angle in angles]
unencoded = np.array([bare.fidelity(noise) for noise in noises])
figure, ax = plt.subplots(layout="constrained")
ax.plot(angles, unencoded, color="gray", linestyle="--", label="bare qubit")

for name, circuit in (
    ("compact", code.encoder("compact", coupling_map=LINE)),
    ("generic", code.encoder()),
):
    # Routing may leave the qubits permuted; the noise does not mind, and the mirror undoes it.
    routed = on_device(circuit)
    encoder, decoder = noisy(routed), noisy(on_device(routed.inverse()))
    fidelities = np.array([inputs.fidelity(encoder & noise & decoder) for noise in noises])
    even = np.interp(0, fidelities - unencoded, angles, right=np.nan)
    label = f"{name} encoder, {routed.count_ops()['cx']} CX"
    (line,) = ax.plot(angles, fidelities, label=label)
    ax.plot(even, np.interp(even, angles, fidelities), "o", color=line.get_color())
    print(f"The {label}, beats a bare qubit from {even:.2f} rad.")

ax.set(xlabel="collective rotation angle (rad)", ylabel="entanglement fidelity")
ax.set_title("Break-even with the gate errors of FakeManilaV2")
ax.legend()
figure.savefig("break_even.png")
