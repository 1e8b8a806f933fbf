"""The memory experiments of a search on a device, run in Aer.

A `MemoryExperiment` holds all that defines one: the device, the qubits, the encoder, the wait with
its pulses and noise, and any copy of the answer. Its `Figures` are a fidelity and an acceptance.
"""

from dataclasses import replace

import numpy as np

from qiskit_dfs.codes.code import Code
from qiskit_dfs.devices.figures import figures_of
from qiskit_dfs.devices.job import MemoryExperiment
from qiskit_dfs.simulation.aer_evolution import density_matrices_after
from qiskit_dfs.simulation.result import SimulationResult, describe_placement
from qiskit_dfs.simulation.simulate import simulate


def checked_in_aer(
    code: Code, encoded: MemoryExperiment, bare: MemoryExperiment, readout: bool
) -> SimulationResult:
    """Return the figures of a code and of its bare qubit, with or without `readout`."""
    if readout:
        result = _simulated_job(encoded)
        bare_fidelity = _simulated_job(bare).fidelity
    else:
        result = simulated_round_trip(code, encoded)
        bare_fidelity = simulated_round_trip(Code(np.eye(2)), bare).fidelity
    return replace(result, unencoded_fidelity=bare_fidelity, unencoded_qubits=bare.qubits)


def simulated_round_trip(code: Code, experiment: MemoryExperiment) -> SimulationResult:
    """Return the figures of encoder, wait and decoder alone. The acceptance is the share kept."""
    result = simulate(
        code,
        experiment.noise,
        device=experiment.calibration,
        qubits=experiment.qubits,
        duration=experiment.seconds,
        num_pulses=experiment.pulses.number,
        decoupling=experiment.pulses.decoupling,
        staggered=experiment.pulses.staggered,
        postselect=experiment.postselect,
    )
    return result if experiment.postselect else replace(result, acceptance=1.0)


def _simulated_job(experiment: MemoryExperiment) -> SimulationResult:
    """Return the figures of the six circuits of a job. Those of the bare qubit are left as NaN."""
    chances = experiment.chances_by(density_matrices_after)
    copy_wire = experiment.copy_wire
    kept = figures_of(chances, None, copy_wire, experiment.postselect)
    in_code = figures_of(chances, None, copy_wire, postselect=True)
    placement = describe_placement(experiment.qubits, experiment.seconds, experiment.pulses)
    if experiment.copy_qubit is not None:
        placement += f"; the answer is copied to qubit {experiment.copy_qubit}"
    return SimulationResult(
        fidelity=kept.fidelity,
        leakage=1 - in_code.acceptance,
        unencoded_fidelity=np.nan,
        unencoded_qubits=(),
        postselected=experiment.postselect or copy_wire is not None,
        acceptance=kept.acceptance,
        postselected_fidelity=in_code.fidelity,
        placement=placement,
    )
