"""The best single qubit of a device, which a code has to beat.

A one-qubit superoperator here is a 4 × 4 matrix on the density matrix, flattened row by row.

The qubit waits, meets any further noise that the caller gave, and is read. That further noise is
a channel on several *wires*, which are the qubits of a code, counted from 0.

A `Channel` is a series of `layers`, each a channel on a few wires. Its `sites` are the dimensions
of the wires, and its `dim` is their product.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from qiskit.quantum_info import SuperOp

from qiskit_dfs.calibration import Qubits
from qiskit_dfs.devices.placement import UsableQubits
from qiskit_dfs.devices.readout import Readout
from qiskit_dfs.devices.wait import Uncertainty
from qiskit_dfs.exceptions import DFSError
from qiskit_dfs.noise.adapters.dispatch import read_channel
from qiskit_dfs.noise.channel import Channel
from qiskit_dfs.noise.channel_layers import Layer
from qiskit_dfs.noise.subsystems import site_table
from qiskit_dfs.noise.superoperators import LayerChange, total_change

_MIN_GAIN_PER_PULSE = 1e-7
"""The fidelity that each decoupling pulse must gain. With less, pulses that are as good as idling
would win by rounding; with more, pulses that really help would be left out."""

_FORECAST_MARGIN = 5e-4
"""How far behind the leader a qubit may be, and still get a forecast. The ranking leaves out a few
pulses, and with less it could miss the winner for that; with more, more forecasts are made."""

_MAX_FORECASTS = 4
"""How many qubits get one. More cost time where qubits are alike; fewer may miss a near tie."""


class BareQubit(NamedTuple):
    """A single qubit that stores the state with no code.

    Attributes:
        fidelity: The entanglement fidelity of its wait, further noise and readout.
        qubit: The device's number for it.
        copy_qubit: The neighbour that takes a copy of its answer, or None if none does.
        num_pulses: How many X pulses decouple it in the wait.
        noise: The superoperator of the further noise that it meets after the wait.
    """

    fidelity: float
    qubit: int
    copy_qubit: int | None
    num_pulses: int
    noise: np.ndarray

    @property
    def noise_layers(self) -> list[Layer]:
        """The further noise, as the layers of a channel."""
        column_stacked = SuperOp(self.noise.conj())  # Qiskit flattens column by column
        return read_channel(column_stacked).layers


def best_bare_qubit(
    usable: UsableQubits,
    noise: Channel | None,
    fixed_qubits: Qubits | None,
    forecast: Callable[[BareQubit], float] | None = None,
) -> BareQubit:
    """Return the best single qubit, with its best readout and number of pulses.

    Qubits are compared by their fidelity averaged over errors of calibration, as codes are. The
    fidelity that is returned is that of the winner under exact calibration.

    Args:
        usable: The qubits to choose from, and the ways to read each.
        noise: The caller's further noise, on the wires of a code.
        fixed_qubits: The device's qubit for each of those wires. If given, a qubit meets the noise
            of its own wire. If None, it meets that of whichever wire harms it least.
        forecast: Gives a qubit's exact fidelity in a job. If given, it decides among the leaders.
    """
    if not usable.misreadings:
        raise DFSError(
            "None of these qubits works and has T1, T2 and, if readout counts, a readout error. "
            "Pass a device with calibration data, or other qubits."
        )
    if noise:
        wire_noises = [_reduced_superoperator(noise, wire) for wire in range(len(noise.sites))]
    else:
        wire_noises = [np.eye(4)]

    def evaluate(
        qubit: int, readout: Readout, num_pulses: int, uncertainty: Uncertainty
    ) -> BareQubit:
        """Return a qubit's fidelity after wait, noise and readout, under its best wire's noise."""
        choices = [wire_noises[fixed_qubits.index(qubit)]] if fixed_qubits else wire_noises
        wait = cached_wait((qubit,), num_pulses, uncertainty).toarray()
        weights = readout.weights(postselect=False)
        fidelities = [weights.fidelity(wire_noise @ wait) for wire_noise in choices]
        best_choice = int(np.argmax(fidelities))
        fidelity = min(1.0, fidelities[best_choice])
        return BareQubit(fidelity, qubit, readout.copy_qubit, num_pulses, choices[best_choice])

    # Give each qubit, with each of its readouts, its best number of pulses.
    cached_wait = cache(usable.wait)
    options: list[tuple[BareQubit, Readout]] = []
    for qubit in usable.misreadings:
        counts = usable.pulse_counts((qubit,))
        for readout in usable.readouts((qubit,)):
            trials = [evaluate(qubit, readout, count, usable.uncertainty) for count in counts]
            options.append((max(trials, key=_merit), readout))
    if not options:
        raise DFSError(
            "No working coupler joins two of these qubits, so no answer can be copied. Pass other "
            "qubits, or drop copy_answer."
        )
    options.sort(key=lambda option: -_merit(option[0]))
    best, readout = options[0]
    if forecast is None:
        exact_calibration = Uncertainty(zz=0.0, detuning=0.0)
        return evaluate(best.qubit, readout, best.num_pulses, exact_calibration)

    least_fidelity = best.fidelity - _FORECAST_MARGIN
    leaders = [bare for bare, _ in options[:_MAX_FORECASTS] if bare.fidelity >= least_fidelity]
    return max((bare._replace(fidelity=forecast(bare)) for bare in leaders), key=_merit)


def _merit(bare: BareQubit) -> float:
    """Return the figure by which bare qubits are ranked: the fidelity, less a little per pulse."""
    return bare.fidelity - _MIN_GAIN_PER_PULSE * bare.num_pulses


def _reduced_superoperator(noise: Channel, wire: int) -> np.ndarray:
    """Return the superoperator ρ → Tr_others E(ρ ⊗ |0…0⟩⟨0…0|) of the channel E on one wire."""
    # index[a, r] is the basis state in which the wire is in state a, and the others in state r.
    index = site_table([wire], noise.sites)
    others_in_zero = index[:, 0]

    # Apply the channel to the four matrices |a⟩⟨b| ⊗ |0…0⟩⟨0…0|.
    matrices = np.zeros((4, noise.dim, noise.dim), dtype=complex)
    matrices_on_wire = np.eye(4).reshape(4, 2, 2)  # |0⟩⟨0|, |0⟩⟨1|, |1⟩⟨0| and |1⟩⟨1|
    matrices[:, others_in_zero[:, None], others_in_zero] = matrices_on_wire
    changes = [LayerChange(layer, noise.sites) for layer in noise.layers]
    matrices += total_change(changes, matrices)  # the change is E(X) − X, for each matrix X

    # Trace out the others: take the entries ⟨a, r| X |b, r⟩ of each matrix X, and sum over r.
    rows = index[:, None, :]
    columns = index[None, :, :]
    diagonal_in_others = matrices[:, rows, columns]  # axes (input, a, b, r)
    outputs = diagonal_in_others.sum(axis=-1)
    flattened_outputs = outputs.reshape(4, 4)  # a row for each input
    return flattened_outputs.T
