"""The outcomes of a circuit on the model of a device: as shots, or as exact chances.

An outcome is an integer, whose bit i is the circuit's clbit i. Groups of qubits are independent of
each other, and each writes its own clbits.
"""

import numpy as np
from qiskit import QuantumCircuit

from qiskit_dfs.noise.device_model import DeviceModel
from qiskit_dfs.simulation.sampler.execution import Execution
from qiskit_dfs.simulation.sampler.groups import independent_groups
from qiskit_dfs.simulation.sampler.runnable import require_runnable
from qiskit_dfs.simulation.sampler.slow_draws import sampled_draws, weighted_draws


def sampled_bits(
    model: DeviceModel, circuit: QuantumCircuit, shots: int, rng: np.random.Generator
) -> np.ndarray:
    """Run a circuit that is known to be runnable, and return its bits, as (shot, clbit)."""
    bits = np.zeros((shots, circuit.num_clbits), dtype=bool)
    for group in independent_groups(circuit, model):
        execution = Execution(group, circuit, model, split=rng.multinomial)
        draws = sampled_draws(execution.rates.slow, group.seconds, shots, rng)
        counts = execution.outcome_weights(draws)
        rows = [_bits_of(outcome, circuit.num_clbits) for outcome in counts]
        sorted_shots = np.repeat(rows, list(counts.values()), axis=0)
        bits |= rng.permutation(sorted_shots)
    return bits


def outcome_chances(
    model: DeviceModel, circuit: QuantumCircuit, most_draws: int = 1024
) -> dict[int, float]:
    """Return the chance of each outcome that can occur.

    The mean over slow detunings is exact if it takes at most `most_draws` values of them, which is
    a power of two. Otherwise it is the mean over that many, which are the same for every circuit.
    """
    require_runnable(circuit, model.calibration)
    chances = {0: 1.0}
    for group in independent_groups(circuit, model):
        execution = Execution(group, circuit, model, split=_shared_exactly)
        draws = weighted_draws(execution.rates.slow, group.seconds, most_draws)
        group_chances = execution.outcome_weights(draws)
        combined = {}
        for outcome, chance in chances.items():
            for group_outcome, group_chance in group_chances.items():
                combined[outcome | group_outcome] = chance * group_chance
        chances = combined
    return chances


def _shared_exactly(weights: np.ndarray, chances: np.ndarray) -> np.ndarray:
    """Return the chances of (member, outcome), from those of the members and within each."""
    return weights[:, None] * chances


def _bits_of(outcome: int, num_clbits: int) -> list[bool]:
    """Return the bits of an outcome, the lowest first."""
    return [bool((outcome >> index) & 1) for index in range(num_clbits)]
