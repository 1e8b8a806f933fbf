"""The pass that stores waiting qubits in a code, where that pays."""

from collections import Counter
from collections.abc import Callable, Collection, Sequence

from qiskit import QuantumCircuit
from qiskit.converters import circuit_to_dag, dag_to_circuit
from qiskit.dagcircuit import DAGCircuit
from qiskit.transpiler import PropertySet, Target, TranspileLayout
from qiskit.transpiler.passes import ALAPScheduleAnalysis

from qiskit_dfs.arguments import qubit_indices, real_number
from qiskit_dfs.codes.code import Code, width_of
from qiskit_dfs.exceptions import DFSError, warn
from qiskit_dfs.noise.adapters.dispatch import NoiseLike, channel_family
from qiskit_dfs.noise.adapters.lindbladian import Lindbladian
from qiskit_dfs.transpiler.idle.after_scheduling import WindowProtector
from qiskit_dfs.transpiler.idle.before_layout import protect_delays
from qiskit_dfs.transpiler.idle.calibration import Calibration
from qiskit_dfs.transpiler.idle.schedule import Step, busy_qubits, duration, merged, timed
from qiskit_dfs.transpiler.idle.stakes import measures
from qiskit_dfs.transpiler.idle.storage import Storage
from qiskit_dfs.transpiler.passes import WideningPass

_GIVEN_LAYOUT = "dfs_given_layout"


class ProtectIdleQubits(WideningPass):
    """Wrap waits in a compact encoder and decoder, on spare qubits, where that gains fidelity.

    The gain is judged for the state that the qubit holds, from `noise`, the target's T1 and T2, and
    the errors of the added gates. A bare qubit is taken to see what the code's qubit 0 does. Qubits
    in state 0 or never used again, delays of unknown length and control flow are left alone. If
    spares run out, the waits with most to gain come first; a spare is reset between uses.

    **After scheduling** (in ``post_scheduling``, after a schedule analysis, or on a circuit that
    was transpiled with a ``scheduling_method``), it fits encoder and decoder into each idle window,
    on free neighbouring qubits. The result is an ISA circuit of the same width and duration.

    **Before layout** (in ``pre_init``), it wraps the circuit's own delays, which keep their length,
    and adds qubits. With a target, it transpiles both forms at each level, and keeps the circuit
    as it was unless protection wins on average and never loses more than 0.005.

    Args:
        code: The code, of which one logical qubit is used.
        noise: The noise on the code's qubits: a `Lindbladian` with rates per second, or a function
            from a time in seconds to a channel.
        target: The device, with its couplings and calibration. A scheduled circuit needs it.
        gate_error: The average error of every two-qubit gate, in place of the target's.
        spare_qubits: The unused qubits of the circuit to encode on. By default, new ones are added
            before layout, and any free ones serve after scheduling.
        relaxation: Whether to add the target's T1 and T2. Pass False if `noise` includes them.
        hide_spares: Whether qubits added before layout count as ancillas in the result's layout,
            so that ``observable.apply_layout`` takes an observable of the original width.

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
        noise: Lindbladian | Callable[[float], NoiseLike],
        *,
        target: Target | None = None,
        gate_error: float | None = None,
        spare_qubits: Sequence[int] | None = None,
        relaxation: bool = True,
        hide_spares: bool = False,
    ) -> None:
        super().__init__()
        width_of(code)
        if code.logical_unitary is not None:
            raise DFSError(
                "This code's rotation has no time scale. Find the code from the Lindbladian."
            )
        qubit, channel_at = code.subcode(2), channel_family(noise)
        if target is not None and not isinstance(target, Target):
            raise DFSError(
                f"target must be a Target, such as backend.target, not a {type(target).__name__}."
            )
        error = None if gate_error is None else real_number(gate_error, "gate_error")
        if error is not None and error > 1:
            raise DFSError(f"gate_error is a chance, such as 0.02 for 2%, and cannot be {error:g}.")
        self._calibration = Calibration(target, error, relaxation)
        self._storage = Storage(qubit, channel_at, self._calibration)
        self._target, self._hide_spares = target, hide_spares
        self._spare_qubits = (
            None if spare_qubits is None else qubit_indices(spare_qubits, "spare_qubits")
        )
        self._protector: WindowProtector | None = None

    def __call__(
        self, circuit: QuantumCircuit, property_set: PropertySet | dict | None = None
    ) -> QuantumCircuit:
        """Run the pass on one circuit, which keeps its layout if it is scheduled."""
        properties = PropertySet() if property_set is None else property_set
        # Qiskit 2.3 overwrites part of a layout that is handed in under its usual keys.
        properties[_GIVEN_LAYOUT] = getattr(circuit, "layout", None)
        return super().__call__(circuit, properties)

    def run(self, dag: DAGCircuit) -> DAGCircuit:
        """Return the circuit with its worthwhile waits encoded."""
        circuit, given_layout = dag_to_circuit(dag), self.property_set.pop(_GIVEN_LAYOUT, None)
        padded = self._padded_steps(circuit)
        if steps := padded or self._analysed_steps(dag, circuit):
            if given_layout is not None:
                given_layout.write_into_property_set(self.property_set)
            return self._fill_windows(dag, circuit, steps, is_padded=bool(padded))
        if self.property_set["layout"] is not None:
            raise DFSError(
                "The circuit is laid out but not scheduled. Transpile with a scheduling_method and "
                "run ProtectIdleQubits after that, or put it in the pre_init stage."
            )
        if given_layout is not None:
            warn(
                "The circuit is laid out but not scheduled for this pass's target, so it is taken "
                "for a new circuit and loses its layout. Transpile it with a scheduling_method, "
                "and give the pass the same target."
            )
        width = self.property_set["num_input_qubits"] or dag.num_qubits()
        widened = super().run(dag)
        if self._hide_spares:
            self.property_set["num_input_qubits"] = width
        return widened

    def _widen(self, dag: DAGCircuit) -> DAGCircuit:
        return protect_delays(dag, self._storage, self._spare_qubits)

    def _is_on_device(self, circuit: QuantumCircuit) -> bool:
        target = self._target
        return target is not None and bool(target.dt) and target.num_qubits == circuit.num_qubits

    def _analysed_steps(self, dag: DAGCircuit, circuit: QuantumCircuit) -> list[Step] | None:
        """Return the steps at the times that an earlier pass found, if one did."""
        if not (times := self.property_set["node_start_time"]):
            return None
        if not self._is_on_device(circuit):
            raise DFSError("A scheduled circuit needs the target that it was made for, with dt.")
        nodes = list(dag.topological_op_nodes())
        if len(times) != len(nodes) or not all(node in times for node in nodes):
            return None  # the circuit has changed since
        return timed(
            circuit, self._calibration, self._calibration.dt, [times[node] for node in nodes]
        )

    def _padded_steps(self, circuit: QuantumCircuit) -> list[Step] | None:
        """Return the steps of a circuit that shows its schedule by delays in every gap."""
        units = {item.operation.unit for item in circuit.get_instructions("delay")}
        if not self._is_on_device(circuit) or units - {"dt"}:
            return None
        steps, filled = timed(circuit, self._calibration, self._calibration.dt), Counter[int]()
        for step in steps:
            if self._calibration.seconds(step.operation, step.qubits) is None:
                return None
            filled.update(dict.fromkeys(step.qubits, step.end - step.start))
        padded = [filled[q] for q in range(circuit.num_qubits) if self._calibration.can_delay(q)]
        # Qiskit's own padding can be off by less than one step of the grid at each barrier.
        slack = (self._calibration.grid - 1) * circuit.count_ops().get("barrier", 0)
        return steps if min(padded, default=0) >= max(1, duration(steps) - slack) else None

    def _fill_windows(
        self, dag: DAGCircuit, circuit: QuantumCircuit, steps: list[Step], *, is_padded: bool
    ) -> DAGCircuit:
        self._protector = self._protector or WindowProtector(self._target, self._storage)
        spares = self._device_spares(dag, circuit, steps)
        added, phase = self._protector.additions(circuit, steps, spares)
        if is_padded and not added:
            if self.property_set["layout"] is None:
                return dag  # it may only look scheduled, and times would go stale in later stages
            filled = dag
        else:
            filled = circuit_to_dag(merged(circuit, steps, added, self._calibration))
            filled.global_phase += phase
        # Later passes, and the circuit's op_start_times, need the times of the new nodes.
        self.property_set.pop("node_start_time", None)
        self.property_set["time_unit"] = "dt"
        analysis = ALAPScheduleAnalysis(target=self._target)
        analysis.property_set = self.property_set
        analysis.run(filled)
        return filled

    def _device_spares(
        self, dag: DAGCircuit, circuit: QuantumCircuit, steps: list[Step]
    ) -> Collection[int]:
        busy = busy_qubits(steps)
        if self._spare_qubits is not None:
            if busy.intersection(
                qubit_indices(self._spare_qubits, "spare_qubits", dag.num_qubits())
            ):
                raise DFSError("spare_qubits must have only delays on them. Choose unused ones.")
            return self._spare_qubits
        layout = TranspileLayout.from_property_set(dag, self.property_set)
        if layout is not None and not measures(circuit):  # an observable may read any of these
            busy.update(layout.final_index_layout())
        return set(range(dag.num_qubits())) - busy
