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
from qiskit.dagcircuit import DAGCircuit
from qiskit.providers import BackendV2
from qiskit.transpiler import PropertySet, Target, TranspileLayout

from qiskit_dfs.calibration import Calibration, ZZRates
from qiskit_dfs.codes.code import Code, width_of
from qiskit_dfs.exceptions import DFSError, warn
from qiskit_dfs.noise.adapters.dispatch import NoiseLike, channel_family
from qiskit_dfs.noise.adapters.fitted_noise import FittedNoise
from qiskit_dfs.noise.adapters.lindbladian import Lindbladian
from qiskit_dfs.noise.origin import origin_of
from qiskit_dfs.scheduling import (
    TimedInstruction,
    busy_qubits,
    duration,
    is_padded,
    padded_circuit,
    schedule,
    seconds,
)
from qiskit_dfs.transpiler.idle.after_scheduling import WindowProtector
from qiskit_dfs.transpiler.idle.before_layout import protect_delays
from qiskit_dfs.transpiler.idle.device_errors import DeviceErrors
from qiskit_dfs.transpiler.idle.reduced_states import has_classical_result
from qiskit_dfs.transpiler.idle.start_times import analysed_schedule, record_start_times
from qiskit_dfs.transpiler.idle.storage import Storage
from qiskit_dfs.transpiler.passes import WideningPass
from qiskit_dfs.utils.arguments import qubit_indices, real_number

# The entry of the property set in which `__call__` hands a circuit's own layout to `run`.
_GIVEN_LAYOUT = "dfs_given_layout"


class _Schedule(NamedTuple):
    """A circuit's instructions with their times, and whether it has a delay in every gap."""

    instructions: list[TimedInstruction]
    is_padded: bool


class ProtectIdleQubits(WideningPass):
    """Wrap waits in a compact encoder and decoder, on spare qubits, where that gains fidelity.

    The gain is judged for the state that the qubit holds, from `noise`, the target's T1 and T2, its
    static ZZ, and the errors of the added gates. A bare qubit is taken to see what the code's qubit
    0 does. Qubits in state 0 or never used again, delays of unknown length, loops and branches are
    left alone. If spares run out, the waits with most to gain come first; a spare is reset between
    uses.

    **After scheduling** (in ``post_scheduling``, after a schedule analysis, or on a circuit that
    was transpiled with a ``scheduling_method``), it fits encoder and decoder into each idle window,
    on free neighbouring qubits. The result is an ISA circuit of the same width and duration.

    **Before layout** (in ``pre_init``), it wraps the circuit's own delays, also in boxes, and adds
    qubits. The delays keep their length. With a target, it transpiles both forms at each level, and
    keeps the circuit as it was unless protection wins on average and never loses more than 0.005.

    Args:
        code: The code, of which one logical qubit is used.
        noise: The noise on the code's qubits: a `Lindbladian` with rates per second, or a function
            from a time in seconds to a channel. A `LearnedNoise` takes the place of T1, T2 and ZZ.
        target: A backend or its target, which a scheduled circuit needs. Only a backend reports ZZ.
        gate_error: The average error of every two-qubit gate, in place of the target's.
        spare_qubits: The unused qubits of the circuit to encode on. By default, new ones are added
            before layout, and any free ones serve after scheduling.
        relaxation: Whether to add the target's T1 and T2. Pass False if `noise` includes them.
        hide_spares: Whether qubits added before layout count as ancillas in the result's layout,
            so that ``observable.apply_layout`` takes an observable of the original width.
        zz: ``{(a, b): hertz}``, static ZZ rates of the target's qubits, as for `simulate`.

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
        channel_at = channel_family(noise)
        _require_valid_target(target, zz)
        gate_error = _validated_gate_error(gate_error)

        calibration = Calibration() if target is None else Calibration.of(target, zz)
        if origin_of(noise).includes_device_wait:
            # Noise that was learned on the device has its relaxation and ZZ in it already.
            zero_rates = dict.fromkeys(calibration.zz, 0.0)
            calibration = Calibration.of(calibration, zero_rates)
            relaxation = False
        errors = DeviceErrors(calibration, gate_error, relaxation)

        self._calibration = calibration
        self._storage = Storage(one_qubit_code, channel_at, errors)
        self._target = target.target if isinstance(target, BackendV2) else target
        self._hide_spares = hide_spares
        self._spare_qubits = None
        if spare_qubits is not None:
            self._spare_qubits = qubit_indices(spare_qubits, "spare_qubits")
        # Made for the first scheduled circuit, and kept since it caches the native encoders.
        self._window_protector: WindowProtector | None = None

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
        circuit = dag_to_circuit(dag)
        given_layout = self.property_set.pop(_GIVEN_LAYOUT, None)
        has_given_layout = given_layout is not None

        schedule = self._find_schedule(dag, circuit, has_given_layout)
        if schedule is None:
            return self._run_before_layout(dag, has_given_layout)
        if has_given_layout:
            given_layout.write_into_property_set(self.property_set)
        return self._run_after_scheduling(dag, circuit, schedule)

    def _find_schedule(
        self, dag: DAGCircuit, circuit: QuantumCircuit, has_given_layout: bool
    ) -> _Schedule | None:
        """Return the circuit's schedule on this pass's target, or None if it is not scheduled.

        A circuit is scheduled if it has a delay in every gap, or if an earlier pass has left its
        start times in the property set.

        Args:
            dag: The circuit, whose nodes those start times refer to.
            circuit: The same circuit.
            has_given_layout: Whether it was transpiled earlier, and came with a layout.
        """
        start_times = self.property_set["node_start_time"]
        calibration = self._calibration
        dt = calibration.dt
        spans_the_device = calibration.num_qubits == circuit.num_qubits
        if not dt or not spans_the_device:
            if start_times:
                raise DFSError(
                    "A scheduled circuit needs the target that it was made for, with dt."
                )
            return None

        # Qiskit Runtime puts no delays on unused qubits, so a circuit that was transpiled earlier
        # may lack them. But if there are start times, the padding must be complete to be trusted,
        # since those times may show gaps that the delays do not.
        allow_unpadded_unused_qubits = has_given_layout and not start_times
        instructions = schedule(circuit, calibration, dt, late=True)
        qubits = busy_qubits(instructions) if allow_unpadded_unused_qubits else calibration.qubits
        lengths = [seconds(each.operation, each.qubits, calibration) for each in instructions]
        if None not in lengths and is_padded(instructions, qubits, calibration):
            return _Schedule(instructions, is_padded=True)

        if start_times:
            self._require_durations(circuit)
            analysed = analysed_schedule(dag, start_times, calibration)
            if analysed:  # None if a pass has changed the circuit since the times were found
                return _Schedule(analysed, is_padded=False)
        return None

    def _require_durations(self, circuit: QuantumCircuit) -> None:
        """Refuse a circuit that has an instruction for which the target gives no duration."""
        for instruction in circuit.data:
            qubits = tuple(circuit.find_bit(qubit).index for qubit in instruction.qubits)
            if seconds(instruction.operation, qubits, self._calibration) is None:
                raise DFSError(
                    f"The target gives no duration for {instruction.name} on qubits "
                    f"{list(qubits)}, so the idle windows are unknown. Run ProtectIdleQubits "
                    "before layout, in the pre_init stage."
                )

    def _run_before_layout(self, dag: DAGCircuit, has_given_layout: bool) -> DAGCircuit:
        """Return a circuit that is not scheduled, with its worthwhile delays encoded.

        Raise if an earlier pass of this transpilation has laid it out. Only warn if it came with a
        layout from a previous transpilation, which is what `has_given_layout` means.
        """
        if self.property_set["layout"] is not None:
            raise DFSError(
                "The circuit is laid out but not scheduled. Transpile with a scheduling_method and "
                "run ProtectIdleQubits after that, or put it in the pre_init stage."
            )
        if has_given_layout:
            warn(
                "The circuit is laid out but not scheduled for this pass's target, so it is taken "
                "for a new circuit and loses its layout. Transpile it with a scheduling_method, "
                "and give the pass the same target."
            )
        original_width = self.property_set["num_input_qubits"] or dag.num_qubits()
        widened = super().run(dag)  # calls `_widen`, and counts the added qubits as input
        if self._hide_spares:
            # Qiskit treats the qubits beyond this number as ancillas.
            self.property_set["num_input_qubits"] = original_width
        return widened

    def _widen(self, dag: DAGCircuit) -> DAGCircuit:
        """Return the circuit with its worthwhile delays encoded, and any spares that they need."""
        circuit = dag_to_circuit(dag)
        # This is None if no delay is worth encoding.
        protected = protect_delays(circuit, self._storage, self._spare_qubits, self._target)
        return dag if protected is None else circuit_to_dag(protected)

    def _run_after_scheduling(
        self, dag: DAGCircuit, circuit: QuantumCircuit, schedule: _Schedule
    ) -> DAGCircuit:
        """Return a scheduled circuit with its worthwhile windows encoded, and every gap padded.

        `dag` and `circuit` are the same circuit, in its two forms. The start times in the property
        set are replaced by those of the result, unless the circuit is unchanged and has no layout.
        """
        instructions = schedule.instructions
        if self._window_protector is None:
            self._window_protector = WindowProtector(self._storage)
        free_qubits = self._free_qubits(dag, instructions)
        protected = self._window_protector.protect(circuit, instructions, free_qubits)

        if protected is not None:  # some window was worth encoding
            result = circuit_to_dag(protected)
        elif not schedule.is_padded:
            in_time_order = sorted(instructions, key=lambda instruction: instruction.start)
            padded = padded_circuit(
                circuit, in_time_order, duration(instructions), self._calibration
            )
            result = circuit_to_dag(padded)
        elif self.property_set["layout"] is None:
            # With no layout, the circuit may have a delay in every gap by chance, and still be on
            # its way through the transpiler. Record no start times, which would then go stale.
            return dag
        else:
            result = dag

        # Later passes, and the circuit's op_start_times, need the times of the new nodes.
        record_start_times(result, self._target, self.property_set)
        return result

    def _free_qubits(
        self, dag: DAGCircuit, instructions: list[TimedInstruction]
    ) -> Collection[int]:
        """Return the qubits of a scheduled circuit that may serve as spares.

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
