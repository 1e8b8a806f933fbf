"""A device's calibration, with the noise that it does not report: detunings and shared noise.

A qubit is one of the device, by its number there. A wire is a position in a list of such qubits.
`IdleRates` holds noise per unit of time, sorted by kind, and `Lifetimes` a qubit's T1 and T2.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from qiskit.providers import BackendV2
from qiskit.transpiler import Target

from qiskit_dfs.calibration import Calibration, Lifetimes, Qubits, ZZRates
from qiskit_dfs.exceptions import DFSError
from qiskit_dfs.noise.idle_rates import IdleRates
from qiskit_dfs.noise.wait_noise import WaitNoise, wait_noise_of
from qiskit_dfs.utils.arguments import qubit_indices, real_number


@dataclass(frozen=True, eq=False)
class DeviceModel:
    """All that is known of the noise of a device.

    Attributes:
        calibration: Its gates, lifetimes and ZZ rates.
        detunings: δ in hertz, for those qubits that turn under H = 2π δ |1⟩⟨1|.
        shared: The shared noise, whose wire i is ``shared_qubits[i]``.
        shared_qubits: The qubits on which it acts.
        learned_qubits: Those whose relaxation, and ZZ with each other, the shared noise replaces.
    """

    calibration: Calibration
    detunings: Mapping[int, float]
    shared: IdleRates
    shared_qubits: Qubits
    learned_qubits: Qubits

    @classmethod
    def of(
        cls,
        device: BackendV2 | Target | Calibration,
        noise: object = None,
        qubits: Sequence[int] | None = None,
        zz: ZZRates | None = None,
        detunings: Mapping[int, float] | None = None,
    ) -> "DeviceModel":
        """Check the arguments of `DeviceSampler`. The noise may also be a `WaitNoise`."""
        calibration = Calibration.of(device, zz)
        num_qubits = calibration.num_qubits or None
        checked_detunings = _validated_detunings({} if detunings is None else detunings, num_qubits)
        if noise is None:
            if qubits is not None:
                raise DFSError("qubits says where the noise acts. Pass noise too, or leave it out.")
            return cls(calibration, checked_detunings, IdleRates.zero(0), (), ())
        wait_noise = _read_shared_noise(noise)
        shared_qubits = _qubits_of_noise(wait_noise, qubits, num_qubits)
        learned_qubits = wait_noise.learned_on or ()
        shared = IdleRates.of(wait_noise)
        return cls(calibration, checked_detunings, shared, shared_qubits, learned_qubits)

    def idle_rates(self, qubits: Sequence[int]) -> IdleRates:
        """Return all the noise of these qubits between gates, while the others rest in state 0."""
        if set(qubits).isdisjoint(self.shared_qubits):
            shared = IdleRates.zero(len(qubits))
        else:
            shared = self.shared.selected(np.equal.outer(qubits, self.shared_qubits))

        zz = shared.zz.copy()
        for (a, b), rate in self.calibration.zz_among(qubits).items():
            is_replaced = qubits[a] in self.learned_qubits and qubits[b] in self.learned_qubits
            if not is_replaced:
                zz[a, b] += rate
                zz[b, a] += rate
        detunings = [self.detunings.get(qubit, 0.0) for qubit in qubits]
        return replace(shared, zz=zz, detunings=shared.detunings + detunings)

    def lifetimes(self, qubit: int) -> Lifetimes:
        """Return the T1 and T2 that count beside the shared noise: none where it was learned."""
        if qubit in self.learned_qubits:
            return Lifetimes()
        return self.calibration.lifetimes(qubit)


def _read_shared_noise(noise: object) -> WaitNoise:
    """Return the caller's noise per unit of time, and refuse any that is not that, or on qubits."""
    wait_noise = noise if isinstance(noise, WaitNoise) else wait_noise_of(noise)
    if wait_noise is None:
        raise DFSError(
            f"noise must be a Lindbladian, with its rates per second, or a LearnedNoise, not a "
            f"{type(noise).__name__}. A channel does not say how it grows with time."
        )
    if set(wait_noise.sites) != {2}:
        raise DFSError(
            f"The noise acts on subsystems of dimensions {wait_noise.sites}. Write it for qubits."
        )
    return wait_noise


def _qubits_of_noise(
    noise: WaitNoise, qubits: Sequence[int] | None, num_qubits: int | None
) -> Qubits:
    """Return the device's qubit for each wire of the noise, on a device of `num_qubits`.

    By default they are those on which it was learned, or else the first ones.
    """
    width = len(noise.sites)
    if qubits is None:
        qubits = noise.learned_on or range(width)
    chosen = qubit_indices(qubits, "The noise's qubits", num_qubits)
    if len(chosen) != width:
        raise DFSError(f"The noise acts on {width} qubit(s), but qubits names {len(chosen)}.")
    if noise.learned_on not in (None, chosen):
        raise DFSError(
            f"The noise was learned on qubits {list(noise.learned_on or ())}. Leave qubits out, or "
            "pass its lindbladian to add it to other qubits."
        )
    return chosen


def _validated_detunings(detunings: object, num_qubits: int | None) -> dict[int, float]:
    """Check the caller's detunings for a device of `num_qubits`, and return a copy."""
    if not isinstance(detunings, Mapping):
        raise DFSError("detunings must map qubits to frequencies in hertz, such as {0: 5e3}.")
    if not detunings:
        return {}
    qubits = qubit_indices(detunings, "detunings", num_qubits)
    return {
        qubit: real_number(hertz, "Each detuning", least=-math.inf)
        for qubit, hertz in zip(qubits, detunings.values(), strict=True)
    }
