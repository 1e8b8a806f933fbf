"""The bare qubits that a code is compared with, as experiments at any wait.

There are two: the best qubit with no pulses, and the best qubit with its best echo. A result keeps
what the search was asked, so that it can choose them in the same way for another wait.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from qiskit import QuantumCircuit

from qiskit_dfs.calibration import Calibration, Qubits
from qiskit_dfs.devices.bare import BareQubit, BareQubits, better_of
from qiskit_dfs.devices.job import MemoryExperiment
from qiskit_dfs.devices.placement import UsableQubits
from qiskit_dfs.devices.wait import Uncertainty
from qiskit_dfs.devices.wait_model import WaitModel
from qiskit_dfs.exceptions import DFSWarning
from qiskit_dfs.noise.added_noise import CodeNoise


class BareExperiments(NamedTuple):
    """The competitors at one wait.

    Attributes:
        plain: The best qubit with no pulses.
        echo: The best qubit with its best echo, or None if no pulse fits in the wait.
        better: The one of these that a code has to beat.
        fidelity: Its fidelity, which is that of its job if readout counts.
    """

    plain: MemoryExperiment
    echo: MemoryExperiment | None
    better: MemoryExperiment
    fidelity: float


@dataclass(frozen=True, eq=False)
class Competitors:
    """The arguments of a search that decide which bare qubits are best.

    Attributes:
        calibration: The device.
        pool: The qubits to choose from.
        noise: The caller's further noise, on the wires of a code.
        fixed_qubits: The device's qubit for each of those wires, if the caller named them.
        sequence: That of the code's pulses, or None if the caller asked for no decoupling.
        readout: Whether readout errors count.
        copy_answer: Whether the answer is copied to a second qubit before it is read.
    """

    calibration: Calibration
    pool: Qubits
    noise: CodeNoise | None
    fixed_qubits: Qubits | None
    sequence: str | None
    readout: bool
    copy_answer: bool

    def waits(self, seconds: float) -> WaitModel:
        """Return the model of a wait of this length."""
        is_learned = self.noise is not None and self.noise.replaces_device_wait
        return WaitModel(self.calibration, seconds, self.sequence, is_learned=is_learned)

    def at_each(self, durations: Sequence[float]) -> list[BareExperiments]:
        """Return the best bare qubits for each of one or more waits."""
        usable = UsableQubits(
            calibration=self.calibration,
            pool=self.pool,
            waits=self.waits(durations[0]),
            readout=self.readout,
            uncertainty=Uncertainty(zz=0.0, detuning=0.0),
            copy_answer=self.copy_answer,
        )
        return [self.among(usable.with_waits(self.waits(seconds))) for seconds in durations]

    def among(self, usable: UsableQubits) -> BareExperiments:
        """Return the best of the pool's `usable` qubits for their wait. Raise if there is none."""

        def experiment(bare: BareQubit) -> MemoryExperiment:
            return MemoryExperiment(
                calibration=self.calibration,
                qubits=(bare.qubit,),
                encoder=QuantumCircuit(1),
                seconds=usable.waits.seconds,
                pulses=bare.pulses,
                postselect=False,  # there is no further qubit that could flag an error
                noise=bare.noise,
                copy_qubit=bare.copy_qubit,
            )

        def forecast(bare: BareQubit) -> float:
            # This qubit may not be chosen. One that is gives its warnings when it is used.
            with warnings.catch_warnings(action="ignore", category=DFSWarning):
                return experiment(bare).forecast().fidelity

        judge = forecast if self.readout else None
        bare_qubits = BareQubits(usable, self.noise, self.fixed_qubits, judge)
        plain = bare_qubits.best_without_pulses()
        echo = bare_qubits.best_echo()
        plain_experiment = experiment(plain)
        if echo is None:
            return BareExperiments(plain_experiment, None, plain_experiment, plain.fidelity)
        echo_experiment = experiment(echo)
        better = better_of(plain, echo)
        better_experiment = echo_experiment if better is echo else plain_experiment
        return BareExperiments(
            plain_experiment, echo_experiment, better_experiment, better.fidelity
        )
