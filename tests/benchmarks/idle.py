"""Whether `ProtectIdleQubits` ever lowers the chance of a circuit's right answer.

Each chance is exact, on the model of `DeviceSampler`: gate errors, relaxation, ZZ and readout, and
the noise that the pass is told of on all qubits in use. A circuit that the pass leaves alone is not
simulated. The optimisation level and the transpiler's seed change from one noise to the next.

The stage "cautious" is "scheduled" with the pass's own simulation turned off. It tries the rules
for large circuits on circuits that are small enough to check.
"""

from functools import cache, partial
from typing import NamedTuple
from unittest.mock import patch

import numpy as np
from qiskit.circuit.library import XGate
from qiskit.quantum_info import SparsePauliOp
from qiskit.transpiler import PassManager, generate_preset_pass_manager
from qiskit.transpiler.passes import ALAPScheduleAnalysis, PadDynamicalDecoupling
from qiskit_ibm_runtime import fake_provider

from qiskit_dfs import (
    Lindbladian,
    ProtectIdleQubits,
    collective_dephasing,
    correlated_noise,
    find_dfs,
)
from qiskit_dfs.calibration import Calibration
from qiskit_dfs.noise.device_model import DeviceModel
from qiskit_dfs.noise.wait_noise import WaitNoise
from qiskit_dfs.scheduling import busy_qubits, device_schedule
from qiskit_dfs.simulation.sampler.outcomes import outcome_chances
from qiskit_dfs.transpiler.idle import joint_choice
from tests.dynamic_circuits import DYNAMIC_CIRCUITS
from tests.ion_trap import ion_trap
from tests.waiting_circuits import around, decoupled, plus, wait, waiting_circuits

RAIL = find_dfs(collective_dephasing(2))[0]
BACKENDS = ("FakeGuadalupeV2", "FakeSherbrooke", "FakeTorino")  # cx, ecr and cz
STAGES = ("scheduled", "cautious", "pre_init")
ION_SLOWDOWN = 250  # an ion's waits are this much longer, and its noise this much weaker
TOLERATED_LOSS = 0.005
MOST_DRAWS = 256


class Noise(NamedTuple):
    """Dephasing, with the correlation of any two qubits, and fixed detunings. Rates are in kHz."""

    fast: float = 0
    fast_correlation: float = 1
    slow: float = 0
    slow_correlation: float = 1
    detuning: float = 0
    spare_detuning: float = 0

    def on(self, is_spare, slowdown):
        """The noise of some qubits, each of which is a spare or one of the circuit's own."""
        width = len(is_spare)
        kilo = 1e3 / slowdown
        hertz = kilo * np.where(is_spare, self.spare_detuning, self.detuning)
        terms = [("Z", [wire], -np.pi * hertz[wire]) for wire in range(width)]
        fast = correlated_noise(width, self.fast_correlation, rate=kilo * self.fast)
        fast += Lindbladian([], SparsePauliOp.from_sparse_list(terms, width))
        correlations = np.where(np.eye(width), 1, self.slow_correlation)
        return WaitNoise(fast, (kilo * self.slow) ** 2 * correlations)


NOISES = {
    "fast shared": Noise(fast=20),
    "fast weak": Noise(fast=5),
    "fast partial": Noise(fast=20, fast_correlation=0.8),
    "fast independent": Noise(fast=10, fast_correlation=0),
    "slow shared": Noise(slow=10),
    "slow independent": Noise(fast=5, slow=3, slow_correlation=0),
    "detuned shared": Noise(fast=5, detuning=20, spare_detuning=20),
    "detuned independent": Noise(fast=5, detuning=8, spare_detuning=5),
}


class Device:
    """A snapshot or the ion trap, with the circuits that it can run and their right answers."""

    def __init__(self, name):
        is_trap = name == "ion trap"
        self.backend = ion_trap(6, bounded=False) if is_trap else getattr(fake_provider, name)()
        self.target = self.backend if is_trap else self.backend.target
        self.calibration = Calibration.of(self.backend)
        self.slowdown = ION_SLOWDOWN if is_trap else 1
        circuits = waiting_circuits(self.slowdown)
        self.circuits = {name: (each, "0" * each.num_clbits) for name, each in circuits.items()}
        if not is_trap:
            self.circuits["Qiskit's padding"] = self.circuits["ghz"]
        if "if_else" in self.target:
            self.circuits |= DYNAMIC_CIRCUITS
        self.manager = cache(self._manager)
        self.bare = cache(self._bare)
        self.protect = cache(self._protect)

    def _manager(self, level, seed, is_dynamic):
        method = None if is_dynamic or self.target.dt is None else "alap"
        return generate_preset_pass_manager(
            level, target=self.target, seed_transpiler=seed, scheduling_method=method
        )

    def _bare(self, name, level, seed):
        compiled = self.manager(level, seed, name in DYNAMIC_CIRCUITS).run(self.circuits[name][0])
        if name != "Qiskit's padding":
            return compiled
        padding = PadDynamicalDecoupling(
            target=self.target,
            dd_sequence=[XGate()] * 2,
            pulse_alignment=self.target.pulse_alignment,
        )
        padded = PassManager([ALAPScheduleAnalysis(target=self.target), padding]).run(compiled)
        compiled.data = padded.data  # which keeps the layout
        return compiled

    def _protect(self, noise):
        told = noise.on([False, True], self.slowdown)
        return ProtectIdleQubits(
            RAIL, told.channel if noise.slow else told.fast, target=self.backend
        )

    def chance(self, compiled, noise, answer, own_qubits):
        """The chance that the last register reads `answer`."""
        qubits = sorted(busy_qubits(device_schedule(compiled, self.calibration)))
        true_noise = noise.on([qubit not in own_qubits for qubit in qubits], self.slowdown)
        model = DeviceModel.of(self.calibration, true_noise, qubits)
        chances = outcome_chances(model, compiled, MOST_DRAWS)
        num_other_bits = compiled.num_clbits - len(answer)
        return sum(chances[bits] for bits in chances if bits >> num_other_bits == int(answer, 2))

    def gain(self, name, noise, stage, level, seed):
        """The change in the chance of the right answer, or None if the pass changes nothing."""
        circuit, answer = self.circuits[name]
        protect = self.protect(noise)
        if stage == "pre_init":
            widened = protect(circuit)
        elif stage == "cautious":
            with patch.object(joint_choice, "_MAX_PART_QUBITS", 0):
                protected = protect(self.bare(name, level, seed))
        else:
            protected = protect(self.bare(name, level, seed))
        if not any(entry.encoded for entry in protect.report):
            return None

        bare = self.bare(name, level, seed)
        bare_qubits = busy_qubits(device_schedule(bare, self.calibration))
        own_qubits = bare_qubits
        if stage == "pre_init":
            protected = self.manager(level, seed, False).run(widened)
            own_qubits = protected.layout.initial_index_layout()[: circuit.num_qubits]
        before = self.chance(bare, noise, answer, bare_qubits)
        return self.chance(protected, noise, answer, own_qubits) - before


@cache
def device(name):
    return Device(name)


def sweep(name, stage, eigh=None, first_seed=5):
    """One line for each circuit, with the change under each noise; a dot where there is none."""
    lines = []
    gains = []
    for index, (circuit_name, (circuit, _)) in enumerate(device(name).circuits.items()):
        needs_device = circuit_name == "Qiskit's padding" or "delay" not in circuit.count_ops()
        if stage == "pre_init" and needs_device:
            continue
        row = []
        for turn, noise in enumerate(NOISES.values(), start=index):
            level = (turn + turn // len(NOISES)) % 4
            row.append(device(name).gain(circuit_name, noise, stage, level, first_seed + level))
        cells = ["     ." if gain is None else f"{gain:+.3f}" for gain in row]
        lines.append(f"  {circuit_name:20}{' '.join(cells)}")
        gains += row
    changes = [gain for gain in gains if gain is not None] or [0.0]
    verdict = "" if min(changes) >= -TOLERATED_LOSS else "  HURTS"
    summary = f"{len(gains) - gains.count(None)} of {len(gains)} runs changed"
    summary += f", least {min(changes):+.4f}, mean {np.mean(changes):+.3f}{verdict}"
    return "\n".join([summary, f"  noises: {', '.join(NOISES)}", *lines])


def against_an_echo(name, eigh=None):
    """One qubit that waits 40 µs: bare, with two X pulses, and each of those after the pass."""
    snapshot = device(name)
    manager = snapshot.manager(2, 7, False)
    plain = manager.run(around(plus(1), wait(1, 40)))
    echoed = manager.run(around(plus(1), decoupled(1, 40, "xx")))
    own_qubits = plain.layout.final_index_layout()
    lines = ["chance of the right answer: bare, echo, pass on bare, pass on echo"]
    for noise_name, noise in NOISES.items():
        protect = snapshot.protect(noise)
        circuits = [plain, echoed, protect(plain), protect(echoed)]
        chances = [snapshot.chance(circuit, noise, "0", own_qubits) for circuit in circuits]
        lines.append(f"  {noise_name:20}" + " ".join(f"{chance:.3f}" for chance in chances))
    return "\n".join(lines)


CASES = {
    f"idle harm {stage} {name}": partial(sweep, name, stage)
    for stage in STAGES
    for name in (*BACKENDS, "ion trap")
}
CASES["idle echo FakeTorino"] = partial(against_an_echo, "FakeTorino")
