"""The schedule of a wait on a device, with the X pulses that decouple its qubits.

The pulses turn each qubit's Z into a square wave of mean zero, which cancels a static detuning.
Each qubit has a *colour* 0, 1, 2, …, and coupled qubits have different ones. The waves of different
colours are orthogonal, so that ZZ cancels too. That of an odd colour is a quarter period later than
that of the even colour before it, and each further pair of colours has twice the pulses.

Times in a schedule are whole *ticks*, of ``calibration.tick`` seconds each. A gate may start only
on the *grid*, at a multiple of ``calibration.alignment`` ticks.

Qiskit's own passes do not serve here. `ContextAwareDynamicalDecoupling` fixes the number of pulses.
`PadDynamicalDecoupling` would still need these spacings, and a circuit for each choice of qubits.
"""

from itertools import combinations
from typing import NamedTuple

import rustworkx as rx
from qiskit.circuit import Barrier
from qiskit.circuit.library import XGate

from qiskit_dfs.calibration import Calibration, Qubits
from qiskit_dfs.scheduling import TimedInstruction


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


def wait_schedule(
    qubits: Qubits, length: float, num_pulses: int, calibration: Calibration
) -> list[TimedInstruction]:
    """Return the X pulses of a wait in order of time, and then a barrier that marks its end.

    Args:
        qubits: The device's qubits that wait.
        length: The wait in seconds, which is rounded to the device's grid of start times.
        num_pulses: How many pulses a qubit of the first two colours gets. It may be 0.
        calibration: The device.
    """
    grid = calibration.alignment
    total_ticks = grid * round(length / calibration.tick / grid)
    pulses = []
    if num_pulses:
        for qubit, colour in _colours(qubits, calibration).items():
            pulses += _pulse_train(qubit, colour, num_pulses, total_ticks, calibration)
    pulses.sort(key=lambda pulse: pulse.start)
    barrier = TimedInstruction(Barrier(len(qubits)), qubits, start=total_ticks, end=total_ticks)
    return [*pulses, barrier]


def most_pulses(qubits: Qubits, length: float, calibration: Calibration) -> int:
    """Return the largest `num_pulses` that fits in a `wait_schedule` of `length` seconds."""
    grid_seconds = calibration.alignment * calibration.tick
    seconds_per_pulse = []
    for qubit, colour in _colours(qubits, calibration).items():
        x_seconds = calibration.duration("x", (qubit,)) or 0
        # The outermost pulse is centred a quarter of a spacing from the end of the wait. That
        # must leave room for half of the pulse, and for rounding to the grid.
        least_spacing = 2 * (x_seconds + 2 * grid_seconds)
        seconds_per_pulse.append(least_spacing * _pulse_multiplier(colour))
    return int(length / max(seconds_per_pulse))


def _pulse_train(
    qubit: int, colour: int, num_pulses: int, total_ticks: int, calibration: Calibration
) -> list[TimedInstruction]:
    """Return one qubit's X pulses, evenly spaced over a wait of `total_ticks`.

    There are `num_pulses` for the colours 0 and 1, and twice as many for each further pair of
    colours. Each start is rounded to the grid.
    """
    grid = calibration.alignment
    x_seconds = calibration.duration("x", (qubit,)) or 0
    x_ticks = round(x_seconds / calibration.tick)
    count = num_pulses * _pulse_multiplier(colour)
    # The centre of the first pulse, in units of the spacing between pulses.
    offset = 3 / 4 if colour % 2 else 1 / 4
    pulses = []
    for index in range(count):
        centre = total_ticks * (index + offset) / count
        exact_start = centre - x_ticks / 2
        start = grid * round(exact_start / grid)
        pulses.append(TimedInstruction(XGate(), (qubit,), start, end=start + x_ticks))
    return pulses


def _pulse_multiplier(colour: int) -> int:
    """Return the factor on the number of pulses: 1 for colours 0 and 1, 2 for 2 and 3, then 4."""
    return 2 ** (colour // 2)


def _colours(qubits: Qubits, calibration: Calibration) -> dict[int, int]:
    """Return a colour 0, 1, … for each qubit, such that coupled qubits differ."""
    graph: rx.PyGraph = rx.PyGraph()
    graph.add_nodes_from(qubits)
    for first, second in combinations(range(len(qubits)), 2):
        if calibration.are_coupled(qubits[first], qubits[second]):
            graph.add_edge(first, second, None)
    # This strategy uses only two colours whenever two suffice.
    labels = rx.graph_greedy_color(graph, strategy=rx.ColoringStrategy.Saturation)

    # Number the colours in order of first appearance, so that the first qubit always has colour 0.
    labels_seen: list[int] = []
    colours = {}
    for node, qubit in enumerate(qubits):
        if labels[node] not in labels_seen:
            labels_seen.append(labels[node])
        colours[qubit] = labels_seen.index(labels[node])
    return colours
