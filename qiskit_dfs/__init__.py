"""Find where quantum information is safe from noise, encode it there, and check it in Aer."""

from qiskit_dfs.adfs.result import ADFSResult, StartOutcome
from qiskit_dfs.adfs.search import find_adfs
from qiskit_dfs.algebra.result import Block, Decomposition
from qiskit_dfs.codes.circuit_code import chained_collective_code
from qiskit_dfs.codes.code import Code
from qiskit_dfs.codes.find.find_dfs import decompose, find_dfs
from qiskit_dfs.codes.find.result import Codes
from qiskit_dfs.codes.find.steady_states import SteadyStates, steady_states
from qiskit_dfs.codes.pauli_code import PauliCode
from qiskit_dfs.devices.learning.learn import NoiseExperiment, learn_noise
from qiskit_dfs.devices.learning.result import LearnedNoise
from qiskit_dfs.devices.result import DeviceCodeResult
from qiskit_dfs.devices.run_result import DeviceRunResult
from qiskit_dfs.devices.search import find_device_code
from qiskit_dfs.exceptions import DFSError, DFSWarning
from qiskit_dfs.noise.adapters.aer_noise_model import noise_from_model
from qiskit_dfs.noise.adapters.dispatch import noise_generators
from qiskit_dfs.noise.adapters.lindbladian import Lindbladian
from qiskit_dfs.noise.adapters.local_noise import LocalNoise
from qiskit_dfs.noise.device import idle_noise
from qiskit_dfs.noise.models import (
    collective_channel,
    collective_decay,
    collective_dephasing,
    collective_rotation,
    collective_spin,
    collective_thermal,
    correlated_noise,
    perturbed_collective_channel,
)
from qiskit_dfs.protected_gates.gate import protected_gate
from qiskit_dfs.simulation.result import SimulationResult
from qiskit_dfs.simulation.sampler.device_sampler import DeviceSampler
from qiskit_dfs.simulation.simulate import simulate
from qiskit_dfs.simulation.survival import survival_circuit
from qiskit_dfs.transpiler.encoder_gates import DecoderGate, EncoderGate
from qiskit_dfs.transpiler.idle.protect import ProtectIdleQubits
from qiskit_dfs.transpiler.idle.report import IdleReport, IdleWait
from qiskit_dfs.transpiler.logical_circuits import encode_circuit, encode_observable
from qiskit_dfs.transpiler.logical_counts import LogicalCounts, decode_counts
from qiskit_dfs.transpiler.logical_estimator import LogicalEstimator
from qiskit_dfs.transpiler.passes import EncodeCircuit
from qiskit_dfs.utils.resources import set_memory_limit
from qiskit_dfs.visualization import (
    plot_blocks,
    plot_fidelity,
    plot_lifetime,
    plot_noise,
    plot_search,
)

__all__ = [
    "ADFSResult",
    "Block",
    "Code",
    "Codes",
    "DFSError",
    "DFSWarning",
    "DecoderGate",
    "Decomposition",
    "DeviceCodeResult",
    "DeviceRunResult",
    "DeviceSampler",
    "EncodeCircuit",
    "EncoderGate",
    "IdleReport",
    "IdleWait",
    "LearnedNoise",
    "Lindbladian",
    "LocalNoise",
    "LogicalCounts",
    "LogicalEstimator",
    "NoiseExperiment",
    "PauliCode",
    "ProtectIdleQubits",
    "SimulationResult",
    "StartOutcome",
    "SteadyStates",
    "chained_collective_code",
    "collective_channel",
    "collective_decay",
    "collective_dephasing",
    "collective_rotation",
    "collective_spin",
    "collective_thermal",
    "correlated_noise",
    "decode_counts",
    "decompose",
    "encode_circuit",
    "encode_observable",
    "find_adfs",
    "find_device_code",
    "find_dfs",
    "idle_noise",
    "learn_noise",
    "noise_from_model",
    "noise_generators",
    "perturbed_collective_channel",
    "plot_blocks",
    "plot_fidelity",
    "plot_lifetime",
    "plot_noise",
    "plot_search",
    "protected_gate",
    "set_memory_limit",
    "simulate",
    "steady_states",
    "survival_circuit",
]
