"""The pass that stores waiting qubits in a code, where that gains fidelity.

A qubit waits in an idle window, a time in which it meets only delays and barriers. It is encoded
together with some unused qubits, its spares. A wait is worthwhile if encoding it raises the
fidelity, with the errors of the added gates counted.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

from qiskit import QuantumCircuit
from qiskit.converters import circuit_to_dag, dag_to_circuit
from qiskit.dagcircuit import DAGCircuit, DAGOpNode
from qiskit.providers import BackendV2
from qiskit.transpiler import PropertySet, Target, TranspileLayout

from qiskit_dfs.calibration import Calibration, ZZRates
from qiskit_dfs.codes.code import Code, width_of
from qiskit_dfs.exceptions import DFSError, warn
from qiskit_dfs.instructions import is_delay
from qiskit_dfs.noise.adapters.dispatch import NoiseLike
from qiskit_dfs.noise.adapters.fitted_noise import FittedNoise
from qiskit_dfs.noise.adapters.lindbladian import Lindbladian
from qiskit_dfs.noise.origin import origin_of
from qiskit_dfs.scheduling import (
    TimedInstruction,
    busy_qubits,
    device_schedule,
    duration,
    has_known_length,
    is_padded,
    padded_schedule,
    qubits_with_delay,
)
from qiskit_dfs.transpiler.idle.after_scheduling import WindowProtector
from qiskit_dfs.transpiler.idle.before_layout import TICK, protect_delays
from qiskit_dfs.transpiler.idle.device_errors import DeviceErrors
from qiskit_dfs.transpiler.idle.reduced_states import has_classical_result
from qiskit_dfs.transpiler.idle.report import IdleReport, WaitLog
from qiskit_dfs.transpiler.idle.start_times import analysed_schedule, record_start_times
from qiskit_dfs.transpiler.idle.storage import Storage
from qiskit_dfs.transpiler.passes import WideningPass
from qiskit_dfs.utils.arguments import qubit_indices, real_number

# The entry of the property set in which `__call__` hands a circuit's own layout to `run`.
_GIVEN_LAYOUT = "dfs_given_layout"

# The entry of the property set that holds the report.
_REPORT = "dfs_idle_report"

_HOW_TO_RUN_ON_DEVICE = (
    "Give the pass the backend as its target, and call it on the transpiled circuit, as in "
    "protect(transpile(circuit, backend)), or put it in the post_scheduling stage."
)


class _Schedule(NamedTuple):
    """A circuit's instructions with their times.

    Attributes:
        instructions: The instructions.
        is_padded: Whether the circuit has a delay in every gap.
        is_analysed: Whether the times are those that an earlier pass found.
    """

    instructions: list[TimedInstruction]
    is_padded: bool = False
    is_analysed: bool = False


class ProtectIdleQubits(WideningPass):
    """Wrap waits in a compact encoder and decoder, on spare qubits, where that gains fidelity.

    The gain is judged for the state that the qubit holds, from `noise`, the target's T1 and T2, its
    static ZZ, and the errors of the added gates. A bare qubit is taken to see what the code's qubit
    0 does. Qubits in state 0 or never used again, waits of unknown length, and waits inside
    loops and branches are left alone. If spares run out, the waits with most to gain come first. A
    spare is reset between uses, except on the device where it does better without.

    Waits that only decoupling pulses separate count as one, which is left alone or replaced as a
    whole. Phases may also cancel between waits and qubits, so a small circuit is simulated with and
    without its codes. In a large one, only fast noise counts in favour of a code.

    **On the device** (called on a transpiled circuit, or in ``post_scheduling``), it fits encoder
    and decoder into each idle window, on free neighbouring qubits. It times the circuit itself if
    that is not scheduled, so it also sees the waits during measurements, resets and branches on
    other qubits. The result is an ISA circuit of the same width, layout and duration.

    **Before layout** (in ``pre_init``), it wraps the circuit's own delays, also in boxes, and adds
    qubits. The delays keep their length. With a target, it transpiles both forms at each level, and
    keeps the circuit as it was unless protection wins on average and never loses more than 0.005.

    Args:
        code: The code, of which one logical qubit is used.
        noise: The noise on the code's qubits: a `Lindbladian` with rates per second, or a function
            from a time in seconds to a channel. A `LearnedNoise` takes the place of T1, T2 and ZZ.
        target: A backend or its target, which a laid-out circuit needs. Only a backend reports ZZ.
        gate_error: The average error of every two-qubit gate, in place of the target's.
        spare_qubits: The unused qubits of the circuit to encode on. By default, new ones are added
            before layout, and any free ones serve on the device.
        relaxation: Whether to add the target's T1 and T2. Pass False if `noise` includes them.
        hide_spares: Whether qubits added before layout count as ancillas in the result's layout,
            so that ``observable.apply_layout`` takes an observable of the original width.
        zz: ``{(a, b): hertz}``, static ZZ rates of the target's qubits, as for `simulate`.

    Attributes:
        report: The `IdleReport` of the last circuit that this object ran on, or None before the
            first. It is also in the property set, as ``"dfs_idle_report"``. A pass manager that
            runs a list of circuits in parallel runs copies of the pass, and leaves this as it was.

    Examples:
        >>> from qiskit import QuantumCircuit
        >>> from qiskit_dfs import ProtectIdleQubits, correlated_noise, find_dfs
        >>> noise = correlated_noise(2, correlation=1, rate=2e4)  # per second
        >>> protect = ProtectIdleQubits(find_dfs(noise)[0], noise, gate_error=0.005)
        >>> waiting = QuantumCircuit(1)
        >>> _ = waiting.h(0)
        >>> _ = waiting.delay(20, 0, "us")
        >>> protected = protect(waiting)
        >>> protected.num_qubits, protected.count_ops()["cx"]
        (2, 2)
    """

    def __init__(
        self,
        code: Code,
        noise: Lindbladian | FittedNoise | Callable[[float], NoiseLike],
        *,
        target: BackendV2 | Target | None = None,
        gate_error: float | None = None,
        spare_qubits: Sequence[int] | None = None,
        relaxation: bool = True,
        hide_spares: bool = False,
        zz: ZZRates | None = None,
    ) -> None:
        super().__init__()
        width_of(code)  # refuses anything but a code on qubits
        if code.logical_unitary is not None:
            raise DFSError(
                "This code's rotation has no time scale. Find the code from the Lindbladian."
            )
        one_qubit_code = code.subcode(2)  # its first two levels
        _require_valid_target(target, zz)
        gate_error = _validated_gate_error(gate_error)

        calibration = Calibration() if target is None else Calibration.of(target, zz)
        if origin_of(noise).includes_device_wait:
            relaxation = False  # noise that was learned on the device has it already
        errors = DeviceErrors(calibration, gate_error, relaxation)

        self.report: IdleReport | None = None
        self._calibration = calibration
        self._storage = Storage(one_qubit_code, noise, errors)
        self._target = target.target if isinstance(target, BackendV2) else target
        self._hide_spares = hide_spares
        self._spare_qubits = None
        if spare_qubits is not None:
            self._spare_qubits = qubit_indices(spare_qubits, "spare_qubits")
        # Made for the first laid-out circuit, and kept since it caches the native encoders.
        self._window_protector: WindowProtector | None = None

    def __call__(
        self, circuit: QuantumCircuit, property_set: PropertySet | dict | None = None
    ) -> QuantumCircuit:
        """Run the pass on one circuit, which keeps its layout if it has one."""
        properties = PropertySet() if property_set is None else property_set
        # Qiskit 2.3 overwrites part of a layout that is handed in under its usual keys.
        properties[_GIVEN_LAYOUT] = getattr(circuit, "layout", None)
        return super().__call__(circuit, properties)

    def run(self, dag: DAGCircuit) -> DAGCircuit:
        """Return the circuit with its worthwhile waits encoded."""
        self.report = None
        circuit = dag_to_circuit(dag, copy_operations=False)
        given_layout = self.property_set.pop(_GIVEN_LAYOUT, None)
        has_given_layout = given_layout is not None

        schedule = self._find_schedule(dag, circuit, has_given_layout)
        if schedule is None:
            return self._run_before_layout(dag)
        if has_given_layout:
            given_layout.write_into_property_set(self.property_set)
        return self._run_on_device(dag, circuit, schedule)

    def _find_schedule(
        self, dag: DAGCircuit, circuit: QuantumCircuit, has_given_layout: bool
    ) -> _Schedule | None:
        """Return the circuit's schedule on this pass's target, or None if it is not laid out.

        A circuit counts as laid out if it has a layout, if an earlier pass has left its start times
        in the property set, or if it has a delay in every gap on all the device's qubits.

        Args:
            dag: The circuit, whose nodes those start times refer to.
            circuit: The same circuit.
            has_given_layout: Whether it was transpiled earlier, and came with a layout.
        """
        calibration = self._calibration
        start_times = self.property_set["node_start_time"]
        is_being_transpiled = bool(start_times) or self.property_set["layout"] is not None
        is_laid_out = is_being_transpiled or has_given_layout

        instructions = []
        if calibration.num_qubits == circuit.num_qubits:
            instructions = device_schedule(circuit, calibration)
        obstacle = _obstacle_to_timing(circuit, instructions, calibration)
        if obstacle is not None:
            if is_being_transpiled:
                raise DFSError(f"{obstacle} Or run the pass before layout, in the pre_init stage.")
            if has_given_layout:
                warn(f"{obstacle} It is now taken for a new circuit, and loses its layout.")
            return None

        # Qiskit Runtime puts no delays on unused qubits, so a circuit that was transpiled earlier
        # may lack them. But if there are start times, the padding must be complete to be trusted,
        # since those times may show gaps that the delays do not.
        may_skip_unused_qubits = has_given_layout and not start_times
        qubits = busy_qubits(instructions) if may_skip_unused_qubits else calibration.qubits
        if is_padded(instructions, qubits, calibration):
            return _Schedule(instructions, is_padded=True)
        if start_times:
            analysed = analysed_schedule(dag, start_times, calibration)
            if analysed is not None:
                return _Schedule(analysed, is_analysed=True)
        return _Schedule(instructions) if is_laid_out else None

    def _run_before_layout(self, dag: DAGCircuit) -> DAGCircuit:
        """Return a circuit that is not laid out, with its worthwhile delays encoded."""
        original_width = self.property_set["num_input_qubits"] or dag.num_qubits()
        widened = super().run(dag)  # calls `_widen`, and counts the added qubits as input
        if self._hide_spares:
            # Qiskit treats the qubits beyond this number as ancillas.
            self.property_set["num_input_qubits"] = original_width
        return widened

    def _widen(self, dag: DAGCircuit) -> DAGCircuit:
        """Return the circuit with its worthwhile delays encoded, and any spares that they need."""
        circuit = dag_to_circuit(dag)
        log = WaitLog(TICK)
        # This is None if no delay is worth encoding.
        protected = protect_delays(circuit, self._storage, self._spare_qubits, self._target, log)
        self._publish(log.report(circuit.name, on_device=False))
        if not self.report:
            warn(
                "ProtectIdleQubits saw no wait: before layout it sees only delays of known length, "
                f"and not the time that gates and measurements take. {_HOW_TO_RUN_ON_DEVICE}"
            )
        return dag if protected is None else circuit_to_dag(protected)

    def _run_on_device(
        self, dag: DAGCircuit, circuit: QuantumCircuit, schedule: _Schedule
    ) -> DAGCircuit:
        """Return a laid-out circuit with its worthwhile windows encoded.

        `dag` and `circuit` are the same circuit, in its two forms. The result has a delay in every
        gap if a window was encoded, or if the circuit was scheduled.
        """
        instructions = schedule.instructions
        if self._window_protector is None:
            self._window_protector = WindowProtector(self._storage)
        log = WaitLog(self._calibration.tick)
        free_qubits = self._free_qubits(dag, instructions)
        protected = self._window_protector.protect(instructions, free_qubits, log)
        self._publish(log.report(circuit.name, on_device=True))

        if protected is not None:  # some window was worth encoding
            result = self._write_padded(dag, protected.instructions, schedule)
            result.global_phase += protected.added_phase
            return result
        if schedule.is_analysed:
            in_time_order = sorted(instructions, key=lambda instruction: instruction.start)
            return self._write_padded(dag, in_time_order, schedule)

        # With no layout, the circuit may have a delay in every gap by chance, and still be on its
        # way through the transpiler. Record no start times then, which would go stale.
        if schedule.is_padded and self.property_set["layout"] is not None:
            self._record_times(list(dag.topological_op_nodes()), instructions)
        return dag

    def _write_padded(
        self, like: DAGCircuit, instructions: list[TimedInstruction], original: _Schedule
    ) -> DAGCircuit:
        """Return a circuit on the bits of `like`, with these instructions and a delay in every gap.

        They are in order of time, and the result lasts as long as the `original` schedule. An
        unused qubit gets a delay only if it had one, or if the circuit is being scheduled, since a
        simulator would have to include it.
        """
        qubits = set(self._calibration.qubits) if original.is_analysed else set()
        for instruction in instructions:
            if not instruction.is_passive or is_delay(instruction.operation):
                qubits.update(instruction.qubits)
        paddable = qubits_with_delay(sorted(qubits), self._calibration)
        total = duration(original.instructions)
        padded = padded_schedule(instructions, total, self._calibration, paddable)

        dag = like.copy_empty_like()
        wires = dag.qubits
        nodes = []
        for instruction in padded:
            operands = [wires[qubit] for qubit in instruction.qubits]
            node = dag.apply_operation_back(instruction.operation, operands, instruction.clbits)
            nodes.append(node)

        if original.is_padded or original.is_analysed:
            self._record_times(nodes, padded)
        else:
            # Qiskit keeps no times for a circuit that it did not schedule. Runtime's are now stale.
            self.property_set.pop("node_start_time", None)
        return dag

    def _record_times(self, nodes: list[DAGOpNode], instructions: list[TimedInstruction]) -> None:
        """Keep the start of each node, for later passes and for the circuit's op_start_times."""
        record_start_times(nodes, instructions, self._calibration, self.property_set)

    def _publish(self, report: IdleReport) -> None:
        """Keep a report on the pass and in the property set."""
        self.report = report
        self.property_set[_REPORT] = report

    def _free_qubits(
        self, dag: DAGCircuit, instructions: list[TimedInstruction]
    ) -> Collection[int]:
        """Return the qubits of a laid-out circuit that may serve as spares.

        They are the user's `spare_qubits`, or else all the qubits that the circuit does not need.
        """
        needed = set(busy_qubits(instructions))  # those with more than delays and barriers
        if self._spare_qubits is not None:
            spares = qubit_indices(self._spare_qubits, "spare_qubits", dag.num_qubits())
            if needed.intersection(spares):
                raise DFSError("spare_qubits must have only delays on them. Choose unused ones.")
            return spares

        # With no measurements, an observable may read any qubit of the original circuit.
        layout = TranspileLayout.from_property_set(dag, self.property_set)
        if layout is not None and not has_classical_result(instructions):
            original_qubits_at_end = layout.final_index_layout()
            needed.update(original_qubits_at_end)
        return set(range(dag.num_qubits())) - needed


def _obstacle_to_timing(
    circuit: QuantumCircuit, instructions: list[TimedInstruction], calibration: Calibration
) -> str | None:
    """Return why a circuit cannot be timed on a device, with a remedy, or None if it can.

    `instructions` is its schedule. Control flow of unknown length is no obstacle, since the waits
    beside it can be left bare.
    """
    if calibration.num_qubits != circuit.num_qubits:
        return "A transpiled circuit needs the target that it was made for. Give the pass that one."
    for instruction in instructions:
        is_timed = instruction.length > 0 or bool(instruction.blocks)
        if not is_timed and not has_known_length(instruction, calibration):
            return (
                f"The circuit has no duration for {instruction.operation.name} on qubits "
                f"{list(instruction.qubits)}, so its waits are unknown. Run the pass last, on a "
                "target that gives every duration, with a number as the length of each delay."
            )
    return None


def _require_valid_target(target: object, zz: ZZRates | None) -> None:
    """Refuse a target of the wrong type, and ZZ rates that come with no target."""
    if target is not None and not isinstance(target, BackendV2 | Target):
        raise DFSError(f"target must be a Target or a BackendV2, not a {type(target).__name__}.")
    if zz is not None and target is None:
        raise DFSError("zz names the qubits of a device. Pass target too.")


def _validated_gate_error(gate_error: float | None) -> float | None:
    """Return the user's gate error as a float, or None. Refuse one that is not a probability."""
    if gate_error is None:
        return None
    error = real_number(gate_error, "gate_error")
    if error > 1:
        raise DFSError(f"gate_error is a chance, such as 0.02 for 2%, and cannot be {error:g}.")
    return error
