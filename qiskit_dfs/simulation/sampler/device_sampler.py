"""`DeviceSampler`, which stands in for a device wherever a sampler is taken."""

from __future__ import annotations

import uuid
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from qiskit.primitives import (
    BasePrimitiveJob,
    BaseSamplerV2,
    BitArray,
    DataBin,
    PrimitiveResult,
    SamplerPubLike,
    SamplerPubResult,
)
from qiskit.primitives.containers.sampler_pub import SamplerPub
from qiskit.providers import BackendV2, JobStatus
from qiskit.transpiler import Target

from qiskit_dfs.calibration import ZZRates
from qiskit_dfs.exceptions import DFSError, error_context, warn
from qiskit_dfs.noise.adapters.dispatch import NoiseLike
from qiskit_dfs.noise.device_model import DeviceModel
from qiskit_dfs.simulation.sampler.outcomes import sampled_bits
from qiskit_dfs.simulation.sampler.runnable import require_runnable, warn_of_unknown_noise
from qiskit_dfs.utils.arguments import Seed, random_generator, whole_number
from qiskit_dfs.utils.resources import require_memory, with_progress


class DeviceSampler(BaseSamplerV2):
    """A sampler that simulates circuits on a device, with the noise of its waits.

    Gates and measurements have their reported errors, idle qubits relax, and coupled ones turn
    under their static ZZ. That is the model of `simulate` and `find_device_code`. Circuits must be
    transpiled for the device, and may have measurements, resets and control flow anywhere. One that
    is not padded with delays runs as late as possible. Only the qubits in use are simulated, as
    density matrices, so about ten may be connected with each other.

    The `noise` and the `detunings` act at all times, also during measurements and one-qubit gates.
    They pause only on the qubits of a two-qubit gate, whose reported error stands for them.

    Args:
        backend: A backend, or its target, which reports no ZZ.
        noise: Shared noise. A `Lindbladian`, with its rates per second, adds to the device's own
            noise. A `LearnedNoise` takes the place of its qubits' relaxation and ZZ. Its slow part
            is constant within a shot, so that an echo removes it.
        seed: Whatever `numpy.random.default_rng` takes. Each job draws new shots.
        qubits: The device's qubit for each of the noise's. By default they are those on which it
            was learned, or else the first ones.
        zz: ``{(a, b): hertz}``, the ζ of ``H = 2π ζ |11⟩⟨11|``. Other pairs keep the reported rate.
        detunings: ``{qubit: hertz}``, the δ of ``H = 2π δ |1⟩⟨1|``.
        default_shots: For circuits that are run with no number of shots.

    Examples:
        A detuning of 25 kHz turns ``|+⟩`` into ``|−⟩`` in 20 µs:

        >>> from qiskit import QuantumCircuit, transpile
        >>> from qiskit.providers.fake_provider import GenericBackendV2
        >>> from qiskit_dfs import DeviceSampler
        >>> backend = GenericBackendV2(2, dt=1e-9, seed=0)
        >>> ramsey = QuantumCircuit(1)
        >>> _ = ramsey.h(0)
        >>> _ = ramsey.delay(20, 0, "us")
        >>> _ = ramsey.h(0)
        >>> ramsey.measure_all()
        >>> circuit = transpile(ramsey, backend, initial_layout=[0])
        >>> sampler = DeviceSampler(backend, seed=0, detunings={0: 25e3})
        >>> counts = sampler.run([circuit], shots=1000).result()[0].data.meas.get_counts()
        >>> counts["1"] > 900
        True
    """

    def __init__(
        self,
        backend: BackendV2 | Target,
        noise: NoiseLike | None = None,
        seed: Seed = None,
        *,
        qubits: Sequence[int] | None = None,
        zz: ZZRates | None = None,
        detunings: Mapping[int, float] | None = None,
        default_shots: int = 1024,
    ) -> None:
        self._model = DeviceModel.of(backend, noise, qubits, zz, detunings)
        self._rng = random_generator(seed)
        self._default_shots = whole_number(default_shots, "default_shots")

    @property
    def default_shots(self) -> int:
        """The shots of a circuit for which neither its pub nor `run` gives a number."""
        return self._default_shots

    def run(
        self, pubs: Iterable[SamplerPubLike], *, shots: int | None = None
    ) -> BasePrimitiveJob[PrimitiveResult[SamplerPubResult], JobStatus]:
        """Simulate some pubs, and return a job that has already finished.

        Args:
            pubs: Each is a circuit, or a tuple of a circuit, its parameter values and its shots.
            shots: For each pub that gives no number of its own.

        Raises:
            DFSError: If the device could not run a circuit, or it is too wide to simulate.
        """
        default_shots = self._default_shots if shots is None else whole_number(shots, "shots")
        coerced_pubs = _coerced(pubs, default_shots)
        results = []
        for index, pub in enumerate(with_progress(coerced_pubs, "Sampling", "circuit")):
            with error_context(f"Circuit {index}:"):
                results.append(self._run_pub(pub))
        return _FinishedJob(PrimitiveResult(results, metadata={"version": 2}))

    def _run_pub(self, pub: SamplerPub) -> SamplerPubResult:
        """Return the bits of each classical register, for each set of a pub's parameter values."""
        circuit = pub.circuit
        if not circuit.cregs:
            warn("A circuit has no classical register, so its result is empty. Add measurements.")
        require_memory(
            4 * pub.size * pub.shots * circuit.num_clbits, "The result", "Take fewer shots"
        )
        bits = np.zeros((*pub.shape, pub.shots, circuit.num_clbits), dtype=bool)
        for index in np.ndindex(pub.shape):
            bound_circuit = pub.parameter_values.bind(circuit, index)
            require_runnable(bound_circuit, self._model.calibration)
            warn_of_unknown_noise(bound_circuit, self._model)
            bits[index] = sampled_bits(self._model, bound_circuit, pub.shots, self._rng)

        registers = {}
        for register in circuit.cregs:
            columns = [circuit.find_bit(clbit).index for clbit in register]
            registers[register.name] = BitArray.from_bool_array(bits[..., columns], order="little")
        metadata = {"shots": pub.shots, "circuit_metadata": dict(circuit.metadata)}
        return SamplerPubResult(DataBin(**registers, shape=pub.shape), metadata)

    def __repr__(self) -> str:
        shared_qubits = list(self._model.shared_qubits)
        shared = f", shared noise on {shared_qubits}" if shared_qubits else ""
        return f"<DeviceSampler: {self._model.calibration.num_qubits} qubit(s){shared}>"


def _coerced(pubs: Iterable[SamplerPubLike], default_shots: int) -> list[SamplerPub]:
    """Return the pubs in Qiskit's standard form, each with its shots."""
    try:
        return [SamplerPub.coerce(pub, default_shots) for pub in pubs]
    except (TypeError, ValueError) as error:
        raise DFSError(
            "pubs must be a list of circuits, or of tuples (circuit, parameter values, shots). "
            f"Qiskit says: {error}"
        ) from error


class _FinishedJob(BasePrimitiveJob[PrimitiveResult[SamplerPubResult], JobStatus]):
    """A job whose result is known from the start."""

    def __init__(self, result: PrimitiveResult[SamplerPubResult]) -> None:
        super().__init__(job_id=str(uuid.uuid4()))
        self._result = result

    def result(self) -> PrimitiveResult[SamplerPubResult]:
        """Return the result of each pub."""
        return self._result

    def status(self) -> JobStatus:
        """Return `JobStatus.DONE`."""
        return JobStatus.DONE

    def done(self) -> bool:
        """Return True."""
        return True

    def running(self) -> bool:
        """Return False."""
        return False

    def cancelled(self) -> bool:
        """Return False."""
        return False

    def in_final_state(self) -> bool:
        """Return True."""
        return True

    def cancel(self) -> bool:
        """Return False, since it is too late to cancel."""
        return False
