"""Protecting the delays of a circuit whose qubits have no place on the device yet."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from qiskit import QuantumCircuit, QuantumRegister
from qiskit.circuit import CircuitInstruction, Delay, Qubit
from qiskit.converters import circuit_to_dag, dag_to_circuit
from qiskit.dagcircuit import DAGCircuit, DAGOpNode
from qiskit.quantum_info import Operator
from qiskit.transpiler import CouplingMap

from qiskit_dfs.arguments import qubit_indices
from qiskit_dfs.circuits.routing import cx_count
from qiskit_dfs.exceptions import DFSError, warn
from qiskit_dfs.transpiler.gates import ENCODED
from qiskit_dfs.transpiler.idle.calibration import Calibration
from qiskit_dfs.transpiler.idle.entangled import Benefit, Company
from qiskit_dfs.transpiler.idle.forecast import Forecast
from qiskit_dfs.transpiler.idle.schedule import Window, is_fence
from qiskit_dfs.transpiler.idle.stakes import Point, Stake, stakes_at
from qiskit_dfs.transpiler.idle.storage import LEAST_GAIN, Storage

_TICK = 1e-12  # seconds; whole ticks make equal sums of delays compare equal
_MOST_CHOICES = 4  # of qubits to protect; each costs trial transpilations


@dataclass(eq=False)
class _Run(Window):
    """Delays that follow one another on a qubit, and whether it is encoded during them already."""

    delays: dict[int, Delay] = field(default_factory=dict)  # by position
    seconds: float = 0.0
    encoded: bool = False


_Moment = tuple[list[CircuitInstruction], list[_Run]]


def protect_delays(
    dag: DAGCircuit, storage: Storage, spare_qubits: Sequence[int] | None
) -> DAGCircuit:
    """Return the circuit with its worthwhile delays encoded, on spare qubits."""
    circuit, target = dag_to_circuit(dag), storage.calibration.target
    given = None if spare_qubits is None else _unused(circuit, spare_qubits)
    # A line embeds in almost any device, so that routing adds little to the cost foreseen.
    routes = target is not None and target.build_coupling_map() is not None and storage.width > 1
    line = CouplingMap.from_line(storage.width) if routes else None
    encoder = storage.code.encoder("compact", coupling_map=line)
    starts, runs = _delay_runs(dag, storage.calibration)
    stakes = stakes_at(circuit, [run.point for run in runs if not run.encoded])
    if not (benefits := dict(_benefits(runs, stakes, encoder, storage))):
        return dag

    company = Company(circuit, starts, runs, stakes, storage, tick=_TICK, placed=False)
    forecast = Forecast(circuit, Operator(encoder), storage)
    for served in _choices(benefits, _room(circuit, given, storage)):
        kept, excess = company.prune({r: b for r, b in benefits.items() if r.qubit in served})
        labels = {run: f"{ENCODED} {i}" for i, run in enumerate(r for r in runs if r in kept)}
        if not labels:
            continue
        widened = circuit.copy_empty_like()
        qubits = [qubit for qubit in served if any(run.qubit == qubit for run in kept)]
        blocks = _blocks(widened, qubits, given, storage.width - 1)
        held = {label: stakes[run.point] for run, label in labels.items()}
        # Starting unequal waits together may stretch the shorter ones, so it comes second.
        for in_step in (False, True):
            protected = widened.copy()
            moments = _moments(circuit, starts, runs, in_step)
            _write(protected, moments, labels, blocks, encoder, storage)
            if target is None or forecast.favours(protected, held, excess, swaps=in_step):
                return circuit_to_dag(protected)
    return dag


def _delay_runs(dag: DAGCircuit, calibration: Calibration) -> tuple[list[int], list[_Run]]:
    """Return when each instruction starts if only delays take time, and the runs of delays."""
    starts, runs = [], []
    ends: dict[DAGOpNode, int] = {}
    run_of: dict[DAGOpNode, _Run] = {}
    for position, node in enumerate(dag.topological_op_nodes()):
        earlier = list(dag.op_predecessors(node))
        start = max((ends[each] for each in earlier), default=0)
        seconds = (calibration.seconds(node.op, ()) if node.name == "delay" else 0) or 0.0
        starts.append(start)
        ends[node] = start + round(seconds / _TICK)
        if ends[node] > start:
            if not (run := run_of.get(earlier[0]) if earlier else None):
                run = _Run(dag.find_bit(node.qargs[0]).index, start, position=position)
                run.encoded = any(is_fence(each.op) for each in earlier)
                runs.append(run)
            run_of[node], run.end = run, ends[node]
            run.delays[position] = node.op
            run.seconds += seconds
    return starts, runs


def _benefits(
    runs: list[_Run], stakes: Mapping[Point, Stake], encoder: QuantumCircuit, storage: Storage
) -> Iterator[tuple[Window, Benefit]]:
    """Yield the runs that gain on typical qubits."""
    gates = storage.calibration.typical_survival ** (2 * cx_count(encoder))
    unitary, block = Operator(encoder), [None] * storage.width
    for run in runs:
        if (stake := stakes.get(run.point)) and not stake.is_zero:
            bare = max(stake.fidelity(storage.bare(None, run.seconds)), LEAST_GAIN)
            process = storage.encoded(block, unitary, run.seconds)
            if (encoded := gates * stake.fidelity(process)) - bare > LEAST_GAIN:
                yield run, Benefit(encoded / bare, process)


def _unused(circuit: QuantumCircuit, spare_qubits: Sequence[int]) -> list[Qubit]:
    indices = qubit_indices(spare_qubits, "spare_qubits", circuit.num_qubits)
    spares = [circuit.qubits[index] for index in indices]
    if any(item.name != "barrier" and set(spares) & set(item.qubits) for item in circuit.data):
        raise DFSError("spare_qubits must have no instructions on them. Choose unused ones.")
    return spares


def _room(circuit: QuantumCircuit, given: list[Qubit] | None, storage: Storage) -> int:
    """Return for how many qubits there are spares."""
    each, target = storage.width - 1, storage.calibration.target
    if each and given is not None:
        return len(given) // each
    if each and target is not None and target.num_qubits:
        return max(0, target.num_qubits - circuit.num_qubits) // each
    return circuit.num_qubits


def _choices(benefits: Mapping[Window, Benefit], room: int) -> list[list[int]]:
    """Return sets of qubits to protect: the neediest, and then those with one left out."""
    if not room:
        warn(
            "Some delays are worth protecting, but there are too few spare qubits for any. If the "
            "circuit is transpiled already, schedule it first."
        )
        return []
    factors: dict[int, float] = defaultdict(lambda: 1.0)
    for run, benefit in benefits.items():
        factors[run.qubit] *= benefit.factor
    # In single precision, so that rounding does not decide between equal qubits.
    neediest = sorted(factors, key=lambda qubit: (-np.float32(factors[qubit]), qubit))
    others = [[q for q in neediest if q != out][:room] for out in reversed(neediest[:room])]
    return [neediest[:room], *others][:_MOST_CHOICES]


def _blocks(
    circuit: QuantumCircuit, qubits: list[int], given: list[Qubit] | None, each: int
) -> dict[int, list[Qubit]]:
    """Give each qubit its own spares, which are added to the circuit unless they are given."""
    spares = given or QuantumRegister(each * len(qubits), f"dfs_spare{len(circuit.qregs)}")
    if each and not given:
        circuit.add_register(spares)
    return {
        q: [circuit.qubits[q], *spares[i * each : (i + 1) * each]] for i, q in enumerate(qubits)
    }


def _moments(
    circuit: QuantumCircuit, starts: list[int], runs: list[_Run], in_step: bool
) -> list[_Moment]:
    """Return the circuit in order of time: gates, then runs that start together, and so on.

    Unless `in_step`, runs count as together only if they also end together.
    """
    in_runs = {position for run in runs for position in run.delays}
    moments: dict[tuple[int, int], _Moment] = defaultdict(lambda: ([], []))
    for position, start in enumerate(starts):
        if position not in in_runs:
            moments[start, 0][0].append(circuit.data[position])
    for run in runs:
        moments[run.start, 0 if in_step else run.end][1].append(run)
    return [moments[key] for key in sorted(moments)]


def _write(
    protected: QuantumCircuit,
    moments: list[_Moment],
    labels: dict[_Run, str],
    blocks: dict[int, list[Qubit]],
    encoder: QuantumCircuit,
    storage: Storage,
) -> None:
    """Append the moments, with each run that has a label between an encoder and a decoder."""
    used: set[int] = set()
    for gates, runs in moments:
        for item in gates:
            protected.append(item)
        wires = {r: blocks[r.qubit] if r in labels else [protected.qubits[r.qubit]] for r in runs}
        encoded = [run for run in runs if run in labels]
        for run in encoded:
            if run.qubit in used and storage.width > 1:
                protected.reset(wires[run][1:])
            used.add(run.qubit)
            protected.compose(encoder, wires[run], inplace=True)
        if encoded and len(runs) > 1:
            # Otherwise a swap for one encoder could wait for the end of another qubit's delay.
            protected.barrier([wire for block in wires.values() for wire in block])
        for run, block in wires.items():
            if run in labels:
                protected.barrier(block, label=labels[run])
            for delay in run.delays.values():
                protected.append(delay, [block])
            if run in labels:
                protected.barrier(block, label=labels[run])
                protected.compose(encoder.inverse(), block, inplace=True)
                protected.compose(storage.undo(run.seconds), [run.qubit], inplace=True)
