"""The gains that are sure without a simulation, whatever phases cancel in a circuit.

The coherent and slow phase of a bare wait may be cancelled elsewhere: in a later wait, or on
another qubit. So it is not counted as a loss here, and every change that encoding makes to such
phases counts as an error. Those errors add up as angles θ, which leave a fidelity of cos² Σθ.

A phase that is not cancelled lessens what coherence is worth. With an angle θ from nearby waits,
dephasing costs the right answer only the share cos 2θ of what it would cost otherwise.

A `Gain` is what encoding one window would gain, with all other qubits left aside.
"""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Mapping
from dataclasses import replace
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from qiskit_dfs.algebra.linalg import dagger
from qiskit_dfs.scheduling import Window
from qiskit_dfs.transpiler.idle.channels import (
    angle_of,
    coherent_part,
    in_sequence,
    unitary_channel,
    with_added_variance,
)
from qiskit_dfs.transpiler.idle.crosstalk import NEARBY_LENGTHS, Crosstalk
from qiskit_dfs.transpiler.idle.gains import MIN_GAIN, Gain
from qiskit_dfs.transpiler.idle.joint_simulation import CircuitPart
from qiskit_dfs.transpiler.idle.pulses import pulses_of, unbalanced_ticks
from qiskit_dfs.transpiler.idle.reduced_states import ReducedState
from qiskit_dfs.transpiler.idle.storage import Storage


class _SplitGain(NamedTuple):
    """A gain over a bare qubit that has only incoherent noise, and the angle that it changes."""

    gain: Gain
    angle: float


class _UnechoedTime:
    """The time in which the qubits of a circuit's part gather a phase that no pulse cancels."""

    def __init__(self, part: CircuitPart, windows: Iterable[Window]) -> None:
        self._partners = {qubit: {qubit} for qubit in part.qubits}
        for instruction in part.instructions.values():
            for qubit in instruction.qubits:
                self._partners[qubit].update(instruction.qubits)

        self._windows_on: dict[int, list[Window]] = {qubit: [] for qubit in part.qubits}
        for window in sorted(windows, key=lambda window: window.start):
            if window.qubit in self._windows_on:
                self._windows_on[window.qubit].append(window)
        # The entry [qubit][i] is the sum over that qubit's first i windows.
        self._running_sums = {
            qubit: list(accumulate(map(unbalanced_ticks, own_windows), initial=0.0))
            for qubit, own_windows in self._windows_on.items()
        }

    def ticks_near(self, window: Window) -> float:
        """Return its sum over the other nearby windows, of a qubit and those it has gates with."""
        margin = NEARBY_LENGTHS * (window.end - window.start)
        ticks = -unbalanced_ticks(window)
        for qubit in self._partners[window.qubit]:
            windows = self._windows_on[qubit]
            first = bisect_right(windows, window.start - margin, key=lambda other: other.end)
            last = bisect_left(windows, window.end + margin, key=lambda other: other.start)
            ticks += self._running_sums[qubit][last] - self._running_sums[qubit][first]
        return ticks


def cautious_gains(
    part: CircuitPart,
    gains: Mapping[Window, Gain],
    states: Mapping[Window, ReducedState],
    storage: Storage,
    crosstalk: Crosstalk,
    tick: float,
) -> dict[Window, Gain]:
    """Return the gains that remain of those in one part of a circuit. `tick` is in seconds."""
    unechoed_time = _UnechoedTime(part, states)
    split_gains = {}
    for window, gain in gains.items():
        if crosstalk.may_reverse([window.qubit], window.start, window.end):
            continue
        incoherent_gain, angle = _split_gain(window, gain, states[window], storage, crosstalk, tick)

        noise = storage.phase_noise((window.end - window.start) * tick)
        phase_rate = abs(noise.detuning) + math.sqrt(noise.slow[0, 0])
        nearby_phase = phase_rate * unechoed_time.ticks_near(window) * tick  # this is 2θ
        bare_loss = (1 - incoherent_gain.bare_fidelity) * math.cos(min(nearby_phase, math.pi / 2))
        split_gains[window] = _SplitGain(
            replace(incoherent_gain, bare_fidelity=1 - bare_loss), angle
        )

    remaining = {}
    total_angle = 0.0
    for window in sorted(split_gains, key=lambda window: -split_gains[window].gain.factor):
        incoherent_gain, angle = split_gains[window]
        # Cap the angle at π/2; do not count on revivals.
        new_angle = min(total_angle + angle, math.pi / 2)
        gain = incoherent_gain.reduced_by((math.cos(new_angle) / math.cos(total_angle)) ** 2)
        if gain.encoded_fidelity - gain.bare_fidelity > MIN_GAIN:
            remaining[window] = gain
            total_angle = new_angle
    return remaining


def _split_gain(
    window: Window,
    gain: Gain,
    state: ReducedState,
    storage: Storage,
    crosstalk: Crosstalk,
    tick: float,
) -> _SplitGain:
    """Separate the coherent and slow phases of one window, bare and encoded, from its gain."""
    noise = storage.phase_noise((window.end - window.start) * tick)
    bare_variance = noise.slow_variance(unbalanced_ticks(window) * tick)
    bare_channel = storage.window_channel(gain.block[0], window, tick)
    fast_channel = with_added_variance(bare_channel, -bare_variance)
    bare_rotation = coherent_part(fast_channel)
    incoherent_channel = in_sequence(fast_channel, unitary_channel(dagger(bare_rotation)))
    angle = _phase_angle(state, bare_rotation, bare_variance)

    couplings = gain.encoding.couplings(storage.width)
    encoded_variance = couplings @ noise.slow @ couplings * (gain.timing.encoded_ticks * tick) ** 2
    angle += _phase_angle(state, coherent_part(gain.channel), encoded_variance)

    # The ZZ of the spares is new. So is that of the qubit itself, if pulses had cancelled it.
    own_qubit = [window.qubit]
    changed_qubits = own_qubit + gain.spares if pulses_of(window) else gain.spares
    angle += angle_of(
        crosstalk.fidelity(changed_qubits, window.start, window.end, without=own_qubit)
    )

    # Unchanged ZZ spoils the state with or without a code, which leaves less to gain.
    incoherent_gain = replace(gain, bare_fidelity=state.fidelity(incoherent_channel))
    own_fidelity = crosstalk.fidelity(own_qubit, window.start, window.end)
    return _SplitGain(incoherent_gain.reduced_by(own_fidelity), angle)


def _phase_angle(state: ReducedState, rotation: np.ndarray, variance: float) -> float:
    """Return the angle by which a rotation and a Gaussian phase of some variance move a state."""
    dephasing = with_added_variance(unitary_channel(np.eye(2)), variance)
    return angle_of(state.fidelity(in_sequence(unitary_channel(rotation), dephasing)))
