"""The gains that are sure without a simulation, whatever phases cancel in a circuit.

The coherent and slow phase of a bare wait may be cancelled elsewhere: in a later wait, or on
another qubit. So it is not counted as a loss here, and every change that encoding makes to such
phases counts as an error. Those errors add up as angles θ, which leave a fidelity of cos² Σθ.

A `Gain` is what encoding one window would gain, with all other qubits left aside.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qiskit_dfs.algebra.linalg import dagger
from qiskit_dfs.scheduling import Window
from qiskit_dfs.transpiler.idle.channels import (
    coherent_part,
    in_sequence,
    unitary_channel,
    with_added_variance,
)
from qiskit_dfs.transpiler.idle.crosstalk import Crosstalk
from qiskit_dfs.transpiler.idle.gains import MIN_GAIN, Gain
from qiskit_dfs.transpiler.idle.pulses import pulses_of, unflipped_periods
from qiskit_dfs.transpiler.idle.reduced_states import ReducedState
from qiskit_dfs.transpiler.idle.storage import Storage


class _SplitGain(NamedTuple):
    """A gain over a bare qubit that has only incoherent noise, and the angle that it changes."""

    gain: Gain
    angle: float


def cautious_gains(
    gains: Mapping[Window, Gain],
    states: Mapping[Window, ReducedState],
    storage: Storage,
    crosstalk: Crosstalk,
    tick: float,
) -> dict[Window, Gain]:
    """Return the gains that remain of those in one part of a circuit. `tick` is in seconds."""
    split_gains = {
        window: _split_gain(window, gain, states[window], storage, crosstalk, tick)
        for window, gain in gains.items()
        if not crosstalk.may_reverse([window.qubit], window.start, window.end)
    }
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
    periods = unflipped_periods(window)
    signed_ticks = sum(period.sign * (period.end - period.start) for period in periods)
    bare_variance = noise.slow_variance(signed_ticks * tick)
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
    angle += _angle(crosstalk.fidelity(changed_qubits, window.start, window.end, without=own_qubit))

    # Unchanged ZZ spoils the state with or without a code, which leaves less to gain.
    incoherent_gain = replace(gain, bare_fidelity=state.fidelity(incoherent_channel))
    own_fidelity = crosstalk.fidelity(own_qubit, window.start, window.end)
    return _SplitGain(incoherent_gain.reduced_by(own_fidelity), angle)


def _phase_angle(state: ReducedState, rotation: np.ndarray, variance: float) -> float:
    """Return the angle by which a rotation and a Gaussian phase of some variance move a state."""
    dephasing = with_added_variance(unitary_channel(np.eye(2)), variance)
    return _angle(state.fidelity(in_sequence(unitary_channel(rotation), dephasing)))


def _angle(fidelity: float) -> float:
    """Return the angle θ for which a fidelity is cos² θ."""
    return math.acos(math.sqrt(min(max(fidelity, 0.0), 1.0)))
