"""What `ProtectIdleQubits` gains in dynamic circuits, beside an echo in the same waits.

Each figure is the exact chance of the right answer on the model of `DeviceSampler`. All qubits in
use share one dephasing, which is either fast (Markovian) or slow (constant within a shot).
"""

from functools import partial

import numpy as np
from qiskit import transpile
from qiskit.circuit.library import XGate
from qiskit_ibm_runtime import fake_provider

from qiskit_dfs import ProtectIdleQubits, correlated_noise, find_dfs
from qiskit_dfs.calibration import Calibration
from qiskit_dfs.noise.device_model import DeviceModel
from qiskit_dfs.noise.wait_noise import WaitNoise
from qiskit_dfs.scheduling import (
    TimedInstruction,
    busy_qubits,
    device_schedule,
    duration,
    idle_windows,
    padded_circuit,
    round_up,
)
from qiskit_dfs.simulation.sampler.outcomes import outcome_chances
from tests.dynamic_circuits import DYNAMIC_CIRCUITS

RAIL = find_dfs(correlated_noise(2, correlation=1, rate=1))[0]
BACKENDS = ("FakeSherbrooke", "FakeTorino", "FakeMarrakesh")
FAST_RATE = 2e4  # per second
SLOW_HERTZ = 3e4  # the standard deviation of the shared detuning


def shared_dephasing(kind, width):
    fast = correlated_noise(width, correlation=1, rate=FAST_RATE if kind == "fast" else 0)
    slow = np.full((width, width), SLOW_HERTZ**2 if kind == "slow" else 0.0)
    return WaitNoise(fast, slow)


def with_echoes(circuit, calibration, least_seconds):
    """Put X at one and three quarters of each wait of `least_seconds` or more, between gates."""
    instructions = device_schedule(circuit, calibration)
    first_use = busy_qubits(instructions)
    pulses = []
    for window in idle_windows(instructions, first_use):
        length = window.end - window.start
        is_between_gates = window.start > 0 and window.position < len(instructions)
        if not is_between_gates or length * calibration.tick < least_seconds:
            continue
        ticks = round(calibration.duration("x", (window.qubit,)) / calibration.tick)
        for share in (1 / 4, 3 / 4):
            start = round_up(int(window.start + share * length - ticks / 2), calibration.alignment)
            pulses.append(TimedInstruction(XGate(), (window.qubit,), start, start + ticks))
    merged = sorted(instructions + pulses, key=lambda instruction: instruction.start)
    return padded_circuit(circuit, merged, duration(instructions), calibration, first_use)


def chance_of(answer, circuit, calibration, kind):
    """The chance that the last register reads `answer`, if all qubits in use share the noise."""
    qubits = sorted(busy_qubits(device_schedule(circuit, calibration)))
    model = DeviceModel.of(calibration, shared_dephasing(kind, len(qubits)), qubits)
    num_other_bits = circuit.num_clbits - len(answer)
    chances = outcome_chances(model, circuit)
    return sum(chances[bits] for bits in chances if bits >> num_other_bits == int(answer, 2))


def chances(backend, name, kind):
    """The chance of the right answer with no protection, with the best echo, and with the pass."""
    circuit, answer = DYNAMIC_CIRCUITS[name]
    calibration = Calibration.of(backend)
    bare = transpile(circuit, backend, optimization_level=2, seed_transpiler=0)
    noise = shared_dephasing(kind, 2)
    told = noise.fast if kind == "fast" else noise.channel
    protected = ProtectIdleQubits(RAIL, told, target=backend)(bare)
    echoed = [with_echoes(bare, calibration, least) for least in (0.3e-6, 1e-6)]
    chance = partial(chance_of, answer, calibration=calibration, kind=kind)
    return chance(bare), max(map(chance, echoed)), chance(protected)


def table(backend_name, eigh=None):
    backend = getattr(fake_provider, backend_name)()
    lines = ["chance of the right answer: bare, echo, code"]
    for name in DYNAMIC_CIRCUITS:
        for kind in ("fast", "slow"):
            figures = " ".join(f"{chance:.3f}" for chance in chances(backend, name, kind))
            lines.append(f"  {name:18}{kind:6}{figures}")
    return "\n".join(lines)


CASES = {f"idle dynamic {backend}": partial(table, backend) for backend in BACKENDS}
