"""Computing inside a code, while all the qubits are turned at random after every pulse.

GHZ, QFT and QAOA on 3 logical qubits run in Aer: bare, with gates on decoded qubits ("compact"),
and with protected gates. Writes protected_gates.png. Needs the extra ``plot``.
"""

from functools import partial

import matplotlib.pyplot as plt
import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.quantum_info import Statevector, random_unitary, state_fidelity
from qiskit.synthesis import synth_qft_full
from qiskit_aer import AerSimulator

from qiskit_dfs import collective_spin, encode_circuit, find_dfs

ghz, qft, qaoa = (QuantumCircuit(3, name=name) for name in ("GHZ", "QFT", "QAOA"))
ghz.h(0)
ghz.cx([0, 1], [1, 2])
qft.x(0)
qft.compose(synth_qft_full(3), inplace=True)
qaoa.h([0, 1, 2])
qaoa.rzz(Parameter("gamma"), [0, 1, 0], [1, 2, 2])
qaoa.rx(Parameter("beta"), [0, 1, 2])
circuits, angles = (ghz, qft, qaoa), {"gamma": 0.8, "beta": 0.5}
rng, simulator = np.random.default_rng(0), AerSimulator(method="statevector")


def shaken(physical, strikes, axes):
    """Turn all qubits alike, at random, after each instruction whose index is in `strikes`."""
    noisy = physical.copy_empty_like()
    for index, item in enumerate(physical.data):
        noisy.append(item)
        if index in strikes and axes == "z":
            noisy.rz(rng.uniform(0, 2 * np.pi), noisy.qubits)
        elif index in strikes:
            noisy.append(random_unitary(2, seed=rng).to_instruction(), [noisy.qubits])
    return noisy.decompose(["pulse", "xx_plus_yy"])  # the pulses that Aer does not know


def fidelity(logical, code, axes, kind):
    """Return the mean fidelity of the logical state. Encoders and decoders are spared."""
    physical, strikes, draws = logical, range(len(logical.data)), 20
    if kind == "compact":  # the gates come first, and then the encoders
        physical = encode_circuit(logical, code, synthesis="compact")
    elif kind == "protected":  # a barrier ends each encoder, and then come the pulses
        noise = partial(collective_spin, axes=axes)
        physical = encode_circuit(logical, code, synthesis="protected", noise=noise)
        start = max(k for k, item in enumerate(physical.data) if item.name == "barrier")
        strikes, draws = range(start, len(physical.data)), 1
    physical = physical.assign_parameters(angles, strict=False)
    firsts = range(0, physical.num_qubits, physical.num_qubits // 3)
    for first in firsts if kind != "bare" else ():
        physical.compose(code.decoder(), range(first, first + code.num_qubits), inplace=True)
    physical.save_density_matrix(firsts)
    result = simulator.run([shaken(physical, strikes, axes) for _ in range(draws)]).result()
    state = np.mean([result.data(draw)["density_matrix"].data for draw in range(draws)], axis=0)
    ideal = Statevector(logical.assign_parameters(angles, strict=False))
    return state_fidelity(state, ideal, validate=False)


figure, panels = plt.subplots(1, 2, figsize=(8, 3.5), sharey=True, layout="constrained")
settings = ("Dual rail, rotations about z", 2, "z"), ("3-qubit code, any rotations", 3, "xyz")
for panel, (title, width, axes) in zip(panels, settings, strict=True):
    print(title)
    code = find_dfs(collective_spin(width, axes))[0]
    for place, kind in enumerate(("bare", "compact", "protected"), -1):
        values = [fidelity(logical, code, axes, kind) for logical in circuits]
        print(f"  {kind:10}", *(f"{value:.9f}" for value in values))
        panel.bar(np.arange(3) + 0.27 * place, values, 0.25, label=kind)
    panel.set(title=title, xticks=range(3), xticklabels=[logical.name for logical in circuits])
panels[0].set_ylabel("state fidelity")
figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
figure.savefig("protected_gates.png")
