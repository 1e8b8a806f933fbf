"""The schedule of a wait on a device, with the pulses that decouple its qubits.

A pulse is a rotation by π about X or Y, in the device's own gates. The pulses turn each qubit's Z
into a square wave of mean zero, which cancels a static detuning. Each qubit has a *colour* 0, 1, 2,
…. If the pulses are *staggered*, coupled qubits have different colours. The waves of different
colours are orthogonal, so that ZZ cancels too. That of an odd colour is a quarter period later than
that of the even colour before it, and each further pair of colours has twice the pulses.

Times in a schedule are whole *ticks*, of ``calibration.tick`` seconds each. A gate may start only
on the *grid*, at a multiple of ``calibration.alignment`` ticks. A *wire* is the position of a qubit
among those that wait.

Qiskit's own passes do not serve here. `ContextAwareDynamicalDecoupling` fixes the number of pulses.
`PadDynamicalDecoupling` would still need these spacings, and a circuit for each choice of qubits.
"""

from fractions import Fraction
from itertools import combinations
from math import pi
from typing import NamedTuple

import rustworkx as rx
from qiskit.circuit import Barrier, Gate
from qiskit.circuit.library import RZGate
from qiskit.quantum_info import Pauli

from qiskit_dfs.calibration import Calibration, Qubits
from qiskit_dfs.exceptions import DFSError
from qiskit_dfs.scheduling import TimedInstruction, duration, round_up
from qiskit_dfs.translation import one_qubit_gates
from qiskit_dfs.utils.arguments import whole_number

CYCLES = {"X": "XX", "XY4": "XYXY"}
"""For each sequence, the axes of the fewest pulses that bring the state back."""


class Pulses(NamedTuple):
    """How a wait is decoupled. The default is a wait with no pulses.

    Attributes:
        number: How many pulses a qubit of the first two colours gets.
        sequence: "X" if all are X pulses, or "XY4" if X and Y pulses alternate.
        staggered: Whether coupled qubits get their pulses at different times, which cancels their
            ZZ. Otherwise all are pulsed together, so that a field which they share stays shared.
    """

    number: int = 0
    sequence: str = "X"
    staggered: bool = True

    @property
    def decoupling(self) -> bool | str:
        """The value of a caller's `decoupling` that asks for such pulses."""
        if not self.number:
            return False
        return True if self.sequence == "X" else self.sequence

    @property
    def description(self) -> str:
        """The words for them in a summary, such as "4 simultaneous pulses (XY4)"."""
        if not self.number:
            return "no pulses"
        timing = "" if self.staggered else " simultaneous"
        sequence = "" if self.sequence == "X" else f" ({self.sequence})"
        return f"{self.number}{timing} pulses{sequence}"

    @property
    def has_whole_cycles(self) -> bool:
        """Whether the pulses bring the state back."""
        return self.number % len(CYCLES[self.sequence]) == 0


class IdealPulse(NamedTuple):
    """A Pauli gate about the `axis` "X" or "Y" on one `wire`, after the share `time` of a wait."""

    time: Fraction
    wire: int
    axis: str


def sequence_of(decoupling: bool | str) -> str | None:
    """Return the sequence that a caller's `decoupling` asks for, or None if it asks for none."""
    if isinstance(decoupling, str) and decoupling == "XY4":
        return "XY4"
    if isinstance(decoupling, str) or decoupling not in (False, True):
        raise DFSError('decoupling must be True or False, for X pulses or none, or "XY4".')
    return "X" if decoupling else None


def requested_pulses(num_pulses: int, decoupling: bool | str, staggered: bool) -> Pulses:
    """Return the pulses that a caller asks for. A sequence with no number gets one cycle."""
    sequence = sequence_of(decoupling)
    number = whole_number(num_pulses, "num_pulses", least=0)
    if sequence and not number:
        number = len(CYCLES[sequence])
    pulses = Pulses(number, sequence or "X", bool(staggered))
    if not pulses.has_whole_cycles:
        raise DFSError(
            "num_pulses must be even, and for XY4 a multiple of 4, or the pulses would change the "
            "state."
        )
    return pulses


def wait_schedule(
    qubits: Qubits, length: float, pulses: Pulses, calibration: Calibration
) -> list[TimedInstruction]:
    """Return the gates of a wait in order of time, and then a barrier that marks its end.

    Args:
        qubits: The device's qubits that wait.
        length: The wait in seconds, which is rounded to the device's grid of start times.
        pulses: They must fit, as `pulses_fit` tells.
        calibration: The device.
    """
    gates = []
    for pulse in ideal_pulses(qubits, pulses, calibration):
        gates += scheduled_pulse(pulse, qubits, length, calibration)
    gates.sort(key=lambda gate: gate.start)
    end = wait_ticks(length, calibration)
    return [*gates, TimedInstruction(Barrier(len(qubits)), qubits, start=end, end=end)]


def wait_ticks(length: float, calibration: Calibration) -> int:
    """Return the ticks of a wait of `length` seconds, rounded to the grid."""
    grid = calibration.alignment
    return grid * round(length / calibration.tick / grid)


def ideal_pulses(
    qubits: Qubits, pulses: Pulses, calibration: Calibration
) -> tuple[IdealPulse, ...]:
    """Return the pulses of all wires in order of time, each wire's evenly spaced over the wait."""
    if not pulses.number:
        return ()
    colours = _colours(qubits, pulses.staggered, calibration)
    cycle = CYCLES[pulses.sequence]
    result = []
    for wire, colour in enumerate(colours):
        count = pulses.number * _pulse_multiplier(colour)
        # The time of the first pulse, in units of the spacing between pulses.
        if any(colours):
            offset = Fraction(3, 4) if colour % 2 else Fraction(1, 4)
        else:
            offset = Fraction(1, 2)  # as in CPMG, which also cancels a steady drift
        for index in range(count):
            axis = cycle[index % len(cycle)]
            result.append(IdealPulse((index + offset) / count, wire, axis))
    return tuple(sorted(result))


def scheduled_pulse(
    pulse: IdealPulse, qubits: Qubits, length: float, calibration: Calibration
) -> list[TimedInstruction]:
    """Return the gates of one pulse, centred on its time in a wait as well as the grid allows."""
    gates = pulse_gates(pulse.axis, qubits[pulse.wire], calibration)
    grid = calibration.alignment
    centre = wait_ticks(length, calibration) * float(pulse.time)
    exact_start = centre - duration(gates) / 2
    start = grid * round(exact_start / grid)
    return [gate.shifted(start) for gate in gates]


def pulses_fit(qubits: Qubits, length: float, pulses: Pulses, calibration: Calibration) -> bool:
    """Return whether the qubits have gates for the pulses, and a wait of `length` s has room."""
    if not pulses.number:
        return True
    colours = _colours(qubits, pulses.staggered, calibration)
    for qubit, colour in zip(qubits, colours, strict=True):
        count = pulses.number * _pulse_multiplier(colour)
        for axis in set(CYCLES[pulses.sequence]):
            gates = pulse_gates(axis, qubit, calibration)
            # The outermost pulse may be centred a quarter of a spacing from the end of the wait.
            # That must leave room for half of the pulse, and for rounding to the grid.
            least_spacing = 2 * (duration(gates) + 2 * calibration.alignment)
            if not gates or count * least_spacing > length / calibration.tick:
                return False
    return True


def pulse_gates(axis: str, qubit: int, calibration: Calibration) -> list[TimedInstruction]:
    """Return the gates of one pulse, scheduled from tick 0, or none if the qubit lacks them."""
    timed = []
    start = 0
    for gate in _rotation_by_pi(axis, qubit, calibration):
        seconds = calibration.duration(gate.name, (qubit,)) or 0.0
        end = start + round(seconds / calibration.tick)
        timed.append(TimedInstruction(gate, (qubit,), start, end))
        start = round_up(end, calibration.alignment)
    return timed


def staggering_adds_pulses(qubits: Qubits, calibration: Calibration) -> bool:
    """Return whether some qubits need a multiple of the pulses, as in a ring of three couplers."""
    colours = _colours(qubits, staggered=True, calibration=calibration)
    return _pulse_multiplier(max(colours)) > 1


def _rotation_by_pi(axis: str, qubit: int, calibration: Calibration) -> list[Gate]:
    """Return working gates that turn a qubit by π about X or Y, or none if there are none.

    XY4 cancels the pulses' errors only if they really turn about two different axes. So a Y pulse
    that is no single gate is an X pulse with its phase shifted, wherever such shifts take no time.
    An X pulse and a Z gate have the same matrix, but would not serve.
    """
    shortest = one_qubit_gates(Pauli(axis).to_matrix(), qubit, calibration) or []
    if axis == "X" or len(shortest) <= 1:
        return shortest
    shift = one_qubit_gates(RZGate(-pi / 2).to_matrix(), qubit, calibration)
    shift_back = one_qubit_gates(RZGate(pi / 2).to_matrix(), qubit, calibration)
    if shift is None or shift_back is None:
        return shortest
    if any(calibration.duration(gate.name, (qubit,)) for gate in shift + shift_back):
        return shortest
    return [*shift, *_rotation_by_pi("X", qubit, calibration), *shift_back]


def _pulse_multiplier(colour: int) -> int:
    """Return the factor on the number of pulses: 1 for colours 0 and 1, 2 for 2 and 3, then 4."""
    return 2 ** (colour // 2)


def _colours(qubits: Qubits, staggered: bool, calibration: Calibration) -> list[int]:
    """Return a colour 0, 1, … for each wire. If `staggered`, coupled qubits differ."""
    if not staggered:
        return [0] * len(qubits)
    graph: rx.PyGraph = rx.PyGraph()
    graph.add_nodes_from(qubits)
    for first, second in combinations(range(len(qubits)), 2):
        if calibration.are_coupled(qubits[first], qubits[second]):
            graph.add_edge(first, second, None)
    # This strategy uses only two colours whenever two suffice.
    label_of_wire = rx.graph_greedy_color(graph, strategy=rx.ColoringStrategy.Saturation)
    labels = [label_of_wire[wire] for wire in range(len(qubits))]

    # Number the colours in order of first appearance, so that the first qubit always has colour 0.
    distinct_labels = list(dict.fromkeys(labels))
    return [distinct_labels.index(label) for label in labels]
