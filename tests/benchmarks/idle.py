"""Whether `ProtectIdleQubits` helps on devices, by a simulation that shares nothing with it.

Each scheduled circuit runs as a density matrix. Every gate has the error that Aer derives from
the backend. Every delay has its qubit's T1 and T2, and all qubits that wait at the same time share
correlated dephasing. The fidelity is the Hellinger fidelity of the outcomes, before readout.
"""

from functools import cache, partial
from itertools import pairwise, product

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit.library import QFTGate
from qiskit.quantum_info import Statevector, SuperOp
from qiskit.transpiler import generate_preset_pass_manager
from qiskit_aer.noise import thermal_relaxation_error
from qiskit_aer.noise.device import basic_device_gate_errors
from qiskit_ibm_runtime import fake_provider

from qiskit_dfs import ProtectIdleQubits, collective_dephasing, correlated_noise, find_dfs

RAIL = find_dfs(collective_dephasing(2))[0]
BACKENDS = ("FakeGuadalupeV2", "FakeSherbrooke", "FakeTorino")  # cx, ecr and cz
# The rate per second, and the correlation between any two qubits.
NOISES = {"strong": (2e4, 1.0), "partial": (2e4, 0.8), "weak": (5e3, 1.0), "local": (1e4, 0.0)}
SEEDS = range(5, 25)
TOLERATED_LOSS = 0.005


def mirrored(preparation, microseconds):
    circuit = preparation.copy()
    circuit.delay(microseconds, circuit.qubits, "us")
    circuit.compose(preparation.inverse(), inplace=True)
    circuit.measure_all()
    return circuit


def ghz(width):
    circuit = QuantumCircuit(width)
    circuit.h(0)
    for qubit in range(1, width):
        circuit.cx(qubit - 1, qubit)
    return circuit


def singlet():
    """Its own decoherence-free state, if the noise is shared."""
    circuit = ghz(2)
    circuit.x(1)
    return circuit


def spectator():
    """No delay of its own: qubit 0 idles only because the two others are busy."""
    circuit = QuantumCircuit(3)
    circuit.ry(1.2, 0)
    for _ in range(40):
        circuit.cx(1, 2)
        circuit.barrier()
    circuit.ry(-1.2, 0)
    circuit.measure_all()
    return circuit


def twice():
    """Unequal waits, and a second use of each spare."""
    circuit = QuantumCircuit(2)
    circuit.h([0, 1])
    for lengths in ((12, 4), (8, 16)):
        for qubit, length in enumerate(lengths):
            circuit.delay(length, qubit, "us")
        circuit.cz(0, 1)
    circuit.h([0, 1])
    circuit.measure_all()
    return circuit


def triangle():
    """No device here has three qubits that all touch, so this one is routed."""
    circuit = QuantumCircuit(3)
    circuit.ry(0.4, 0)
    circuit.ry(1.1, 1)
    circuit.append(QFTGate(3), circuit.qubits)
    return mirrored(circuit.decompose("qft"), 8)


CIRCUITS = {
    "ramsey": mirrored(ghz(1), 40),
    "ghz": mirrored(ghz(3), 20),
    "singlet": mirrored(singlet(), 20),
    "short": mirrored(ghz(2), 1.5),
    "triangle": triangle(),
    "twice": twice(),
    "spectator": spectator(),
}


class Device:
    """A backend, and an exact simulation of the circuits that are scheduled on it."""

    def __init__(self, backend):
        self.target = backend.target
        self._errors = {
            (name, tuple(qubits)): error
            for name, qubits, error in basic_device_gate_errors(target=self.target)
        }
        self._superops = {}

    def outcomes(self, circuit, rate, correlation):
        """The chance of each outcome, for measurements that end the circuit."""
        places = [tuple(circuit.find_bit(q).index for q in item.qubits) for item in circuit]
        steps = list(zip(circuit.op_start_times, circuit.data, places, strict=True))
        used = sorted({q for _, i, on in steps if i.name not in ("delay", "barrier") for q in on})
        width, read = len(used), {}
        # Axis k of the state is the row and column of used[k], as 2·column + row.
        state = np.zeros((4,) * width, dtype=complex)
        state.flat[0] = 1
        waits = []
        steps = [s for s in steps if s[1].name != "barrier" and s[2][0] in used]
        steps.sort(key=lambda step: step[0])
        for (start, item, qubits), (following, *_) in pairwise([*steps, steps[-1]]):
            axes = [used.index(qubit) for qubit in qubits]
            if item.name == "measure":
                read[circuit.find_bit(item.clbits[0]).index] = axes[0]
            elif axes[0] not in read.values():
                state = _evolved(state, self._superop(item.operation, qubits), axes)
                if item.name == "delay":
                    waits.append((start + item.operation.duration, axes[0]))
            waits = [(end, axis) for end, axis in waits if end > start]
            if following > start and waits:
                strength = rate * (following - start) * self.target.dt
                state *= _dephasing([axis for _, axis in waits], width, strength, correlation)
        chances = state[np.ix_(*[[0, 3]] * width)].real
        return np.einsum(chances, range(width), [read[b] for b in sorted(read)][::-1]).ravel()

    def _superop(self, operation, qubits):
        key = operation.name, qubits, *operation.params
        if key not in self._superops:
            if operation.name == "delay":
                own = self.target.qubit_properties[qubits[0]]
                seconds = operation.duration * self.target.dt
                error = thermal_relaxation_error(own.t1, min(own.t2, 2 * own.t1), seconds)
                channel = SuperOp(error)
            else:
                channel = SuperOp(operation)
                if (error := self._errors.get(key[:2])) is not None:
                    channel = channel.compose(SuperOp(error))
            self._superops[key] = channel.data
        return self._superops[key]


def _evolved(state, superop, axes):
    if len(axes) == 2:  # from (columns, rows) to one axis for each qubit
        superop = superop.reshape((2,) * 8).transpose(0, 2, 1, 3, 4, 6, 5, 7)
    count = len(axes)
    image = np.tensordot(
        superop.reshape((4,) * 2 * count), state, (range(count, 2 * count), axes[::-1])
    )
    return np.moveaxis(image, range(count), axes[::-1])


def _dephasing(axes, width, strength, correlation):
    """exp(−2·rate·t · Σ C_ij d_i d_j), where d is a qubit's row minus its column."""
    steps = [np.array([0, 1, -1, 0]).reshape(-1, *[1] * (width - 1 - axis)) for axis in axes]
    spread = correlation * sum(steps) ** 2 + (1 - correlation) * sum(d**2 for d in steps)
    return np.exp(-2 * strength * spread)


@cache
def device(name):
    return Device(getattr(fake_provider, name)())


def gains(device, circuit, noises, stage, levels, seeds):
    """For each noise, the change in fidelity that the pass makes at each level and seed."""
    ideal = Statevector(circuit.remove_final_measurements(inplace=False)).probabilities()
    passes = {
        name: ProtectIdleQubits(
            RAIL, correlated_noise(2, NOISES[name][1], rate=NOISES[name][0]), target=device.target
        )
        for name in noises
    }

    def fidelity(compiled, name):
        return np.sqrt(ideal * device.outcomes(compiled, *NOISES[name]).clip(0)).sum() ** 2

    # Before layout, the pass does the same whatever the level and the seed.
    early = {name: each(circuit) for name, each in passes.items() if stage == "pre_init"}
    found = {name: [] for name in noises}
    for level, seed in product(levels, seeds):
        manager = generate_preset_pass_manager(
            level, target=device.target, seed_transpiler=seed, scheduling_method="alap"
        )
        bare = manager.run(circuit)
        for name, each in passes.items():
            if stage == "pre_init":
                protected = bare if early[name] == circuit else manager.run(early[name])
            else:
                protected = each(bare)
            same = protected.count_ops() == bare.count_ops()
            found[name].append(0.0 if same else fidelity(protected, name) - fidelity(bare, name))
    return found


def sweep(backend, stage, eigh=None, seeds=SEEDS):
    lines = []
    for name, circuit in CIRCUITS.items():
        found = gains(device(backend), circuit, NOISES, stage, range(4), seeds)
        cells = [f"{noise} {min(x):+.3f} {np.mean(x):+.3f}" for noise, x in found.items()]
        verdict = "" if min(map(min, found.values())) >= -TOLERATED_LOSS else "  HURTS"
        lines.append(f"\n  {name:10}{' | '.join(cells)}{verdict}")
    return "least and mean change in fidelity" + "".join(lines)


CASES = {
    f"idle {stage} {backend}": partial(sweep, backend, stage)
    for stage in ("scheduled", "pre_init")
    for backend in BACKENDS
}
