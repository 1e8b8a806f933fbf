"""The only clock for a circuit on a device: when its instructions run, and when qubits are idle.

Times are whole ticks. Qiskit's own analyses refuse boxes, stores and unknown durations, so times
are worked out here, from the order that a `DAGCircuit` gives. They are tested against Qiskit's.
"""

import numbers
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import accumulate

from qiskit import QuantumCircuit
from qiskit.circuit import Barrier, BoxOp, Clbit, Delay, Operation
from qiskit.circuit.library import XGate
from qiskit.converters import circuit_to_dag, dag_to_circuit
from qiskit.dagcircuit import DAGCircuit, DAGOpNode
from qiskit.transpiler import PropertySet, Target
from qiskit.transpiler.passes import ALAPScheduleAnalysis
from qiskit.utils import apply_prefix

from qiskit_dfs.calibration import Calibration, Qubits
from qiskit_dfs.exceptions import DFSError
from qiskit_dfs.instructions import delay_length, is_barrier, is_delay


@dataclass(frozen=True, eq=False)
class Step:
    """An instruction on numbered qubits, from tick `start` to tick `end`.

    The `body` of a box holds its steps, with the same numbers for qubits and on the same clock.
    """

    operation: Operation
    qubits: Qubits
    start: int
    end: int
    clbits: tuple[Clbit, ...] = ()
    body: tuple["Step", ...] = ()

    @property
    def is_passive(self) -> bool:
        """Whether it leaves its qubits idle, as a delay and a barrier do."""
        return is_delay(self.operation) or is_barrier(self.operation)

    def shifted(self, ticks: int) -> "Step":
        """Return the same step, that much later."""
        body = tuple(step.shifted(ticks) for step in self.body)
        return replace(self, start=self.start + ticks, end=self.end + ticks, body=body)


@dataclass(eq=False)
class Window:
    """A time in which a qubit meets nothing but delays and barriers.

    Attributes:
        qubit: The qubit.
        start: The tick at which it falls idle.
        end: The tick at which it is needed again.
        position: The index of the step that needs it, or the number of steps if none does.
        steps: The delays and barriers inside.
    """

    qubit: int
    start: int
    end: int = 0
    position: int = 0
    steps: list[Step] = field(default_factory=list)


def seconds(operation: Operation, qubits: Qubits, calibration: Calibration) -> float | None:
    """Return how long an instruction takes, or None if that is unknown."""
    if is_barrier(operation):
        return 0.0
    if not is_delay(operation):
        return calibration.duration(operation.name, qubits)
    length = _stated_seconds(operation, calibration.dt)
    if length is None and calibration.dt is None and _stated_seconds(operation, 1.0) is not None:
        raise DFSError(
            "A delay is given in dt. Pass a target that has dt, or give delays in seconds."
        )
    return length


def schedule(
    circuit: QuantumCircuit,
    calibration: Calibration,
    tick: float,
    *,
    late: bool,
    alignment: int = 1,
    qubits: Sequence[int] | None = None,
) -> list[Step]:
    """Return a step for each instruction, in the circuit's order. Unknown lengths count as 0.

    Args:
        circuit: Any circuit. A box lasts as long as its body, or as its own duration if longer.
        calibration: The durations of its instructions.
        tick: The length of a tick, in seconds.
        late: Whether each instruction starts as late as possible, and not as soon.
        alignment: The ticks at whose multiples an instruction may start.
        qubits: The device's number for each qubit of the circuit; by default, its index.
    """
    number = dict(zip(circuit.qubits, qubits or range(circuit.num_qubits), strict=True))
    steps = []
    for item in circuit.data:
        operation, place, body = item.operation, tuple(number[q] for q in item.qubits), []
        length = seconds(operation, place, calibration)
        if isinstance(operation, BoxOp):
            length = _stated_seconds(operation, calibration.dt)
            body = schedule(
                operation.body, calibration, tick, late=late, alignment=alignment, qubits=place
            )
        ticks = max(round((length or 0) / tick), duration(body))
        steps.append(Step(operation, place, 0, ticks, item.clbits, tuple(body)))

    earlier, offsets = _predecessors(circuit), [0] * len(steps)
    if not late:
        for i in range(len(steps)):
            ready = max((offsets[j] + steps[j].end for j in earlier[i]), default=0)
            offsets[i] = round_up(ready, alignment)
        return [step.shifted(start) for step, start in zip(steps, offsets, strict=True)]
    for i in reversed(range(len(steps))):  # offsets count back from the end
        offsets[i] = round_up(offsets[i] + steps[i].end, alignment)
        for j in earlier[i]:
            offsets[j] = max(offsets[j], offsets[i])
    total = max(offsets, default=0)
    return [step.shifted(total - lead) for step, lead in zip(steps, offsets, strict=True)]


def wait_schedule(
    qubits: Qubits, length: float, num_pulses: int, calibration: Calibration
) -> list[Step]:
    """Return a wait of `length` seconds on the device's grid: its X pulses, and a closing barrier.

    The pulses turn each qubit's Z into a square wave of mean zero, which cancels a static detuning.
    Coupled qubits get different colours, whose waves are orthogonal, so that ZZ cancels too: an odd
    colour is a quarter period late, and each further pair of colours has twice the pulses.

    Qiskit's `ContextAwareDynamicalDecoupling` fixes the number of pulses, and its
    `PadDynamicalDecoupling` needs the spacings worked out here, and a circuit for each placement.
    """
    grid = calibration.alignment
    total = grid * round(length / calibration.tick / grid)
    steps = []
    for qubit, colour in _colouring(qubits if num_pulses else (), calibration).items():
        count = num_pulses << (colour // 2)
        ticks = round((calibration.duration("x", (qubit,)) or 0) / calibration.tick)
        for index in range(count):
            centre = total * (index + 1 / 4 + colour % 2 / 2) / count
            start = grid * round((centre - ticks / 2) / grid)
            steps.append(Step(XGate(), (qubit,), start, start + ticks))
    steps.sort(key=lambda step: step.start)
    return [*steps, Step(Barrier(len(qubits)), qubits, total, total)]


def most_pulses(qubits: Qubits, length: float, calibration: Calibration) -> int:
    """Return the largest `num_pulses` that fits in a `wait_schedule` of `length` seconds."""
    rounding = calibration.alignment * calibration.tick
    periods = [
        2 * ((calibration.duration("x", (qubit,)) or 0) + 2 * rounding) * 2 ** (colour // 2)
        for qubit, colour in _colouring(qubits, calibration).items()
    ]
    return int(length / max(periods))


def analysed_schedule(
    dag: DAGCircuit, times: Mapping, calibration: Calibration, dt: float
) -> list[Step] | None:
    """Return the steps at the times that a schedule analysis found, or None if those are stale.

    Qiskit gives each node a tick. Runtime gives a numbered section of the circuit and a tick within
    it, and the sections run in turn. Times that are not whole, or that let dependent instructions
    overlap, are replaced by the latest possible ones.
    """
    nodes, circuit = list(dag.topological_op_nodes()), dag_to_circuit(dag)
    if len(times) != len(nodes) or not all(node in times for node in nodes):
        return None
    latest = schedule(circuit, calibration, dt, late=True, alignment=calibration.alignment)
    pairs = [times[node] if isinstance(times[node], tuple) else (0, times[node]) for node in nodes]
    if not all(isinstance(start, numbers.Integral) for _, start in pairs):
        return latest  # Runtime 0.43 adds delays in seconds to the ticks of gates
    lengths: dict[int, int] = defaultdict(int)
    for step, (section, start) in zip(latest, pairs, strict=True):
        lengths[section] = max(lengths[section], start + step.end - step.start)
    sections = sorted(lengths)
    ends = accumulate((lengths[section] for section in sections), initial=0)
    origins = dict(zip(sections, ends, strict=False))
    steps = [
        step.shifted(origins[section] + start - step.start)
        for step, (section, start) in zip(latest, pairs, strict=True)
    ]
    order = zip(steps, _predecessors(circuit), strict=True)
    is_valid = all(steps[j].end <= step.start for step, earlier in order for j in earlier)
    return steps if is_valid else latest


def padded_schedule(
    circuit: QuantumCircuit, calibration: Calibration, dt: float, *, whole_device: bool
) -> list[Step] | None:
    """Return the steps of a circuit that has a delay in every gap, and None for any other.

    Unless `whole_device`, a qubit with no instruction needs no delay, as after Runtime's padding.
    """
    steps, filled = schedule(circuit, calibration, dt, late=True), Counter[int]()
    in_dt = all(step.operation.unit == "dt" for step in steps if is_delay(step.operation))
    if not in_dt or any(seconds(s.operation, s.qubits, calibration) is None for s in steps):
        return None
    for step in steps:
        filled.update(dict.fromkeys(step.qubits, step.end - step.start))
    qubits = range(circuit.num_qubits) if whole_device else busy_qubits(steps)
    least = min((filled[q] for q in qubits if calibration.works("delay", (q,))), default=0)
    # Qiskit's own padding can be off by less than one step of the grid at each barrier.
    slack = (calibration.alignment - 1) * sum(is_barrier(step.operation) for step in steps)
    return steps if least >= max(1, duration(steps) - slack) else None


def padded_circuit(
    like: QuantumCircuit, steps: Iterable[Step], total: int, calibration: Calibration
) -> QuantumCircuit:
    """Write steps, in order of time, on the bits of `like`, with delays up to the tick `total`."""
    circuit, clocks = like.copy_empty_like(), [0] * like.num_qubits

    def pad(qubit: int, until: int) -> None:
        if until > clocks[qubit] and calibration.works("delay", (qubit,)):
            circuit.append(Delay(until - clocks[qubit]), [qubit])

    for step in steps:
        for qubit in step.qubits:
            pad(qubit, step.start)
            clocks[qubit] = step.end
        circuit.append(step.operation, step.qubits, step.clbits)
    for qubit in range(circuit.num_qubits):
        pad(qubit, total)
    return circuit


def record_start_times(dag: DAGCircuit, target: Target, property_set: PropertySet) -> None:
    """Give later passes the times of a padded circuit, in the form that an earlier one used."""
    earlier = property_set.pop("node_start_time", None) or {}
    property_set["time_unit"] = "dt"
    analysis = ALAPScheduleAnalysis(target=target)
    analysis.property_set = property_set
    analysis.run(dag)
    if any(isinstance(time, tuple) for time in earlier.values()):
        times = property_set["node_start_time"]
        property_set["node_start_time"] = {node: (0, time) for node, time in times.items()}


def unboxed(steps: Iterable[Step]) -> Iterator[Step]:
    """Yield the steps with each box replaced by its body, between two barriers."""
    for step in steps:
        if isinstance(step.operation, BoxOp):
            edge = Barrier(len(step.qubits))
            yield Step(edge, step.qubits, step.start, step.start)
            yield from unboxed(step.body)
            yield Step(edge, step.qubits, step.end, step.end)
        else:
            yield step


def idle_windows(steps: Sequence[Step], qubits: Iterable[int]) -> list[Window]:
    """Return the windows of some qubits, in steps that are `unboxed`."""
    windows = []
    current = {qubit: Window(qubit, 0) for qubit in sorted(qubits)}
    for position, step in enumerate(steps):
        for qubit in filter(current.__contains__, step.qubits):
            if step.is_passive:
                current[qubit].steps.append(step)
            else:
                windows.append(replace(current[qubit], end=step.start, position=position))
                current[qubit] = Window(qubit, step.end)
    total = duration(steps)
    windows += [replace(window, end=total, position=len(steps)) for window in current.values()]
    return [window for window in windows if window.end > window.start]


def busy_qubits(steps: Sequence[Step]) -> dict[int, int]:
    """Return the qubits with more than delays and barriers, and the tick at which each starts."""
    return {qubit: s.start for s in reversed(steps) if not s.is_passive for qubit in s.qubits}


def duration(steps: Iterable[Step]) -> int:
    """Return the tick at which the last step ends."""
    return max((step.end for step in steps), default=0)


def round_up(tick: int, alignment: int) -> int:
    """Return the first multiple of `alignment` that is no earlier than `tick`."""
    return -(-tick // alignment) * alignment


def _colouring(qubits: Qubits, calibration: Calibration) -> dict[int, int]:
    """Colour coupled qubits differently. Growing from the first uses two colours if two suffice."""
    colours: dict[int, int] = {}
    taken: dict[int, set[int]] = {qubit: set() for qubit in qubits}
    while taken:
        qubit = max(taken, key=lambda each: len(taken[each]))
        colours[qubit] = min(set(range(len(qubits))) - taken.pop(qubit))
        for other in taken:
            if calibration.are_coupled(qubit, other):
                taken[other].add(colours[qubit])
    return colours


def _stated_seconds(operation: Delay | BoxOp, dt: float | None) -> float | None:
    """Return the duration that a delay or a box states, if that is a number."""
    try:
        length, unit = delay_length(operation)
    except DFSError:  # a stretch or a formula
        return None
    if not isinstance(length, numbers.Real):
        return None
    if unit == "dt":
        return None if dt is None else float(length) * dt
    return float(apply_prefix(length, unit))


def _predecessors(circuit: QuantumCircuit) -> list[list[int]]:
    """Return the indices of the instructions that each must wait for, on any bit or variable."""
    dag = circuit_to_dag(circuit.copy_empty_like())
    index: dict[DAGOpNode, int] = {}
    for position, item in enumerate(circuit.data):
        index[dag.apply_operation_back(item.operation, item.qubits, item.clbits)] = position
    return [[index[earlier] for earlier in dag.op_predecessors(node)] for node in index]
