"""The circuits that store a qubit on a device, and their run through a sampler."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit
from qiskit.circuit import Barrier
from qiskit.primitives import BaseSamplerV2

from qiskit_dfs.calibration import Calibration, Qubits
from qiskit_dfs.exceptions import DFSError
from qiskit_dfs.scheduling import Step, duration, round_up
from qiskit_dfs.simulation.device import DeviceQubits
from qiskit_dfs.utils.arguments import whole_number
from qiskit_dfs.utils.display import Summary

_AXES = [(0.0, 0.0), (np.pi / 2, 0.0), (np.pi / 2, np.pi / 2)]  # θ and φ of Z, X and Y
_STATES = [(axis, bit) for axis in _AXES for bit in (0, 1)]


@dataclass(frozen=True)
class DeviceRunResult(Summary):
    """What `DeviceCodeResult.run` measured. Each ``_error`` is one standard error.

    A fidelity is (3F − 1)/2, the entanglement fidelity that belongs to the share F of the kept
    runs that gave the right answer. It is NaN if no run was kept.

    Attributes:
        fidelity: That of the code.
        acceptance: The share of its runs that were kept.
        bare_fidelity: That of the bare qubit.
        bare_acceptance: The share of its runs that were kept, which is 1 unless answers are copied.

    Examples:
        >>> from qiskit.primitives import StatevectorSampler
        >>> from qiskit.providers.fake_provider import GenericBackendV2
        >>> from qiskit_dfs import find_device_code
        >>> found = find_device_code(GenericBackendV2(2, seed=0), 50e-6, seed=0)
        >>> print(found.run(StatevectorSampler(), shots=100))
        Measured on the six axis states
          code        fidelity 1.0000 ± 0.0000, acceptance 1.0000 ± 0.0000
          bare qubit  fidelity 1.0000 ± 0.0000, acceptance 1.0000 ± 0.0000
    """

    fidelity: float
    fidelity_error: float
    acceptance: float
    acceptance_error: float
    bare_fidelity: float
    bare_fidelity_error: float
    bare_acceptance: float
    bare_acceptance_error: float

    def __str__(self) -> str:
        return (
            "Measured on the six axis states\n"
            f"  code        fidelity {self.fidelity:.4f} ± {self.fidelity_error:.4f}, "
            f"acceptance {self.acceptance:.4f} ± {self.acceptance_error:.4f}\n"
            f"  bare qubit  fidelity {self.bare_fidelity:.4f} ± {self.bare_fidelity_error:.4f}, "
            f"acceptance {self.bare_acceptance:.4f} ± {self.bare_acceptance_error:.4f}"
        )


@dataclass(frozen=True, eq=False)
class MemoryExperiment:
    """Encoder, wait and decoder on some qubits of a device, of which the first holds the state.

    Attributes:
        calibration: The device.
        qubits: The device's qubit for each wire of the encoder.
        encoder: An empty circuit for a bare qubit.
        seconds: The length of the wait.
        num_pulses: How many X pulses each qubit gets in it.
        postselect: Whether a run is discarded unless all other qubits read 0.
    """

    calibration: Calibration
    qubits: Qubits
    encoder: QuantumCircuit
    seconds: float
    num_pulses: int
    postselect: bool

    def round_trip(self) -> QuantumCircuit:
        """Return the scheduled circuit on all the device's qubits, with no measurement."""
        return padded_stages(self.calibration, self.qubits, *self._stages())

    def circuits(self, copy_answer: bool) -> list[QuantumCircuit]:
        """Return a circuit for each axis state, which ends by measuring along that axis.

        Half of the right answers are 1, since answers of 0 alone would flatter the readout.
        """
        qubits, stages = self._measured(copy_answer), self._stages()
        device, circuits = DeviceQubits(self.calibration, qubits, len(qubits)), []
        for (theta, phi), bit in _STATES:
            before, after = QuantumCircuit(len(qubits)), QuantumCircuit(len(qubits))
            before.u(theta + np.pi * bit, phi, 0, 0)
            after.u(-theta, 0, -phi, 0)
            if copy_answer:
                after.cx(0, 1)
            first, last = (device.scheduled(each, late=False) for each in (before, after))
            circuit = padded_stages(self.calibration, qubits, first, *stages, last)
            circuit.add_register(ClassicalRegister(len(qubits), "bits"))
            circuit.measure(qubits, circuit.clbits)
            circuits.append(circuit)
        return circuits

    def figures(self, shots: Sequence[np.ndarray], copy_answer: bool) -> tuple[float, ...]:
        """Return fidelity and acceptance, each with its error, from (shot, bit) of each circuit."""
        bits = np.concatenate(shots)
        wanted = np.repeat([bit for _, bit in _STATES], list(map(len, shots)))
        agrees = bits[:, 0] == bits[:, int(copy_answer)]
        inside = agrees & ~bits[:, 1 + copy_answer :].any(axis=1)
        kept = inside if self.postselect else agrees
        # The mean of these is (3F − P)/2, for the shares F that are right and P that did not leak.
        scores = inside * np.where(bits[:, 0] == wanted, 1, -1 / 2)
        return *_mean_and_error(scores[kept]), *_mean_and_error(kept)

    def _stages(self) -> list[list[Step]]:
        device = DeviceQubits(self.calibration, self.qubits, len(self.qubits))
        return [
            device.scheduled(self.encoder, late=True),
            device.wait(self.seconds, self.num_pulses),
            device.scheduled(self.encoder.inverse(), late=False),
        ]

    def _measured(self, copy_answer: bool) -> Qubits:
        """Return the qubits to read. The second takes the copy, and has the best gate for it.

        In a code it is one that should be in state 0, so that a flagged error still shows.
        """
        calibration, (data, *others) = self.calibration, self.qubits
        if not copy_answer:
            return self.qubits
        working = filter(calibration.qubit_works, calibration.qubits)
        sound = [q for q in working if q == data or not calibration.lifetimes(q).is_unphysical]
        among = self.qubits if others else sound
        links = [
            (error, sum(pair) - data)
            for name, pair in calibration.couplers(among)
            if data in pair and (error := calibration.error(name, pair)) is not None
        ]
        if not links:
            raise DFSError(f"Qubit {data} has no working coupler to copy over. Drop copy_answer.")
        second = min(links)[1]
        return data, second, *(qubit for qubit in others if qubit != second)


def padded_stages(
    calibration: Calibration, qubits: Qubits, *stages: Sequence[Step]
) -> QuantumCircuit:
    """Write stages in turn, with a delay in every gap of `qubits` and a barrier after each."""
    circuit = QuantumCircuit(calibration.num_qubits)
    for stage in stages:
        clocks, end = dict.fromkeys(qubits, 0), round_up(duration(stage), calibration.alignment)
        gates = [step for step in stage if not step.is_passive]
        for step in [*gates, Step(Barrier(len(qubits)), qubits, end, end)]:
            for qubit in step.qubits:
                if gap := step.start - clocks[qubit]:
                    circuit.delay(gap, qubit, "dt" if calibration.dt else "ps")
                clocks[qubit] = step.end
            circuit.append(step.operation, step.qubits)
    return circuit


def sampled_bits(
    sampler: BaseSamplerV2, circuits: Sequence[QuantumCircuit], shots: int | None
) -> list[np.ndarray]:
    """Run one job, and return the (shot, bit) array of each circuit's register ``bits``."""
    if not isinstance(sampler, BaseSamplerV2):
        raise DFSError(
            f"sampler must be a BaseSamplerV2, such as SamplerV2(backend) from qiskit_ibm_runtime, "
            f"not a {type(sampler).__name__}."
        )
    name = "The job"
    try:
        job = sampler.run(circuits, shots=shots)
        name = f"Job {job.job_id()}"
        bits = [each.data.bits.to_bool_array("little") for each in job.result()]
    except Exception as error:  # each provider has its own
        raise DFSError(
            f"{name} failed with {type(error).__name__}: {error}. Check that the sampler runs on "
            "this backend, and try again."
        ) from error
    if len(bits) != len(circuits):
        raise DFSError(f"{name} returned {len(bits)} of {len(circuits)} results. Try again.")
    return bits


def run_experiments(
    code: MemoryExperiment,
    bare: MemoryExperiment,
    sampler: BaseSamplerV2,
    shots: int | None,
    copy_answer: bool,
) -> DeviceRunResult:
    """Run the circuits of both experiments as one job."""
    shots = None if shots is None else whole_number(shots, "shots")
    bits = sampled_bits(sampler, code.circuits(copy_answer) + bare.circuits(copy_answer), shots)
    return DeviceRunResult(
        *code.figures(bits[: len(_STATES)], copy_answer),
        *bare.figures(bits[len(_STATES) :], copy_answer),
    )


def _mean_and_error(values: np.ndarray) -> tuple[float, float]:
    if not values.size:
        return math.nan, math.nan
    return float(values.mean()), float(values.std() / math.sqrt(values.size))
