"""A pass that stores waiting qubits in a code, where that pays."""

import numbers
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import cache

import numpy as np
from qiskit import QuantumCircuit, QuantumRegister
from qiskit.circuit import Delay, Qubit
from qiskit.converters import circuit_to_dag, dag_to_circuit
from qiskit.dagcircuit import DAGCircuit
from qiskit.transpiler import CouplingMap, Target
from qiskit.utils import apply_prefix

from qiskit_dfs.arguments import qubit_indices, real_number
from qiskit_dfs.circuits.routing import cx_count
from qiskit_dfs.codes.bare import bare_tables
from qiskit_dfs.codes.code import Code, rotated, width_of
from qiskit_dfs.codes.fidelity import infidelity_of
from qiskit_dfs.exceptions import DFSError, warn
from qiskit_dfs.noise.adapters import NoiseLike, channel_family, read_channel
from qiskit_dfs.noise.lindbladian import Lindbladian
from qiskit_dfs.transpiler.gates import guarded
from qiskit_dfs.transpiler.passes import WideningPass


class ProtectIdleQubits(WideningPass):
    """Wrap delays in a compact encoder and decoder, on spare qubits, where that gains fidelity.

    A run of delays is wrapped if ``F_code · (1 − error)^CX`` exceeds the fidelity of the bare
    qubit, which is the code's qubit 0. Each protected qubit gets its own spares, which are reset
    between uses; if they run out, the qubits with most to gain come first. Delays keep their
    length, and those inside control flow are left alone. Run it before layout, in ``pre_init``.

    Args:
        code: The code, of which one logical qubit is used.
        noise: The noise on the code's qubits: a `Lindbladian` with rates per second, or a function
            from a time in seconds to a channel.
        target: The device. It limits the number of qubits, and gives ``dt`` and the gate error.
        gate_error: The average error of a two-qubit gate; by default the target's median.
        spare_qubits: Unused qubits of the circuit to encode on. By default, new ones are added.
    """

    def __init__(
        self,
        code: Code,
        noise: Lindbladian | Callable[[float], NoiseLike],
        *,
        target: Target | None = None,
        gate_error: float | None = None,
        spare_qubits: Sequence[int] | None = None,
    ) -> None:
        super().__init__()
        self._width = width_of(code)
        if code.logical_unitary is not None:
            raise DFSError(
                "This code's rotation has no time scale. Find the code from the Lindbladian."
            )
        self._code = code.subcode(2)
        self._channel_at = channel_family(noise)
        if target is not None and not isinstance(target, Target):
            raise DFSError(
                f"target must be a Target, such as backend.target, not a {type(target).__name__}."
            )
        self._target = target
        self._gate_error = (
            _median_error(target) if gate_error is None else real_number(gate_error, "gate_error")
        )
        self._spare_qubits = (
            None if spare_qubits is None else qubit_indices(spare_qubits, "spare_qubits")
        )
        # A line embeds in almost any device, so that routing adds nothing to the cost foreseen.
        routes = target is not None and target.build_coupling_map() is not None and self._width > 1
        self._line = CouplingMap.from_line(self._width) if routes else None

    def _widen(self, dag: DAGCircuit) -> DAGCircuit:
        circuit = dag_to_circuit(dag)
        gain = cache(self._gain)
        worthwhile: dict[Qubit, list[list[int]]] = defaultdict(list)
        totals: dict[Qubit, float] = defaultdict(float)
        for qubit, run in _delay_runs(circuit):
            if (benefit := gain(self._seconds(circuit, run))) > 0:
                worthwhile[qubit].append(run)
                totals[qubit] += benefit
        protected = circuit.copy_empty_like()
        blocks = self._assign_spares(circuit, protected, sorted(totals, key=lambda q: -totals[q]))
        starts = {run[0]: (run, qubit) for qubit in blocks for run in worthwhile[qubit]}
        wrapped = {index for run, _ in starts.values() for index in run}
        for index, item in enumerate(circuit.data):
            if index in starts:
                run, qubit = starts[index]
                if run is not worthwhile[qubit][0] and len(blocks[qubit]) > 1:
                    protected.reset(blocks[qubit][1:])
                protected.compose(self._wrapped(circuit, run), blocks[qubit], inplace=True)
            elif index not in wrapped:
                protected.append(item)
        return circuit_to_dag(protected)

    def _gain(self, seconds: float) -> float:
        channel = read_channel(self._channel_at(seconds), self._code.dim)
        bare = 1 - infidelity_of(channel).bare_value(
            bare_tables(channel.sites, self._code.dim // 2, 2)[0]
        )
        survival = max(
            0.0, 1 - 1.25 * self._gate_error
        )  # 5/4 turns average error into process error
        gates = 2 * cx_count(self._code.encoder("compact", coupling_map=self._line))
        return self._code.fidelity(channel, undo=seconds) * survival**gates - bare - 1e-12

    def _wrapped(self, circuit: QuantumCircuit, run: list[int]) -> QuantumCircuit:
        wrapped = guarded(self._code.encoder("compact", coupling_map=self._line), decoding=False)
        for index in run:
            for qubit in wrapped.qubits:
                wrapped.append(circuit.data[index].operation, [qubit])
        arrival = rotated(self._code, self._seconds(circuit, run))
        return wrapped.compose(
            guarded(arrival.encoder("compact", coupling_map=self._line), decoding=True)
        )

    def _assign_spares(
        self, circuit: QuantumCircuit, protected: QuantumCircuit, qubits: list[Qubit]
    ) -> dict[Qubit, list[Qubit]]:
        each = self._width - 1
        if self._spare_qubits is not None:
            indices = qubit_indices(self._spare_qubits, "spare_qubits", circuit.num_qubits)
            spares = [circuit.qubits[index] for index in indices]
            if any(
                item.name != "barrier" and set(spares) & set(item.qubits) for item in circuit.data
            ):
                raise DFSError(
                    "spare_qubits must have no instructions on them. Choose unused ones."
                )
        else:
            wanted = each * len(qubits)
            if self._target is not None and self._target.num_qubits and each:
                wanted = min(
                    wanted, max(0, self._target.num_qubits - circuit.num_qubits) // each * each
                )
            spares = QuantumRegister(wanted, f"dfs_spare{len(circuit.qregs)}")
            if wanted:
                protected.add_register(spares)
        served = qubits[: len(spares) // each] if each else qubits
        if qubits and not served:
            warn("Some delays are worth protecting, but there are too few spare qubits for any.")
        return {
            qubit: [qubit, *spares[i * each : (i + 1) * each]] for i, qubit in enumerate(served)
        }

    def _seconds(self, circuit: QuantumCircuit, run: list[int]) -> float:
        return sum(_delay_seconds(circuit.data[index].operation, self._target) for index in run)


def _delay_runs(circuit: QuantumCircuit) -> list[tuple[Qubit, list[int]]]:
    """Return each unbroken run of delays on a qubit, as positions in the circuit."""
    runs: list[tuple[Qubit, list[int]]] = []
    current: dict[Qubit, list[int]] = {}
    for index, item in enumerate(circuit.data):
        for qubit in item.qubits:
            if item.name != "delay":
                current.pop(qubit, None)
                continue
            if qubit not in current:
                current[qubit] = []
                runs.append((qubit, current[qubit]))
            current[qubit].append(index)
    return runs


def _delay_seconds(delay: Delay, target: Target | None) -> float:
    if not isinstance(delay.duration, numbers.Real):
        raise DFSError("A delay has no fixed length, so its noise is unknown. Bind it first.")
    if delay.unit != "dt":
        return float(apply_prefix(delay.duration, delay.unit))
    if target is None or not target.dt:
        raise DFSError(
            "A delay is given in dt. Pass a target that has dt, or give delays in seconds."
        )
    return float(delay.duration) * target.dt


def _median_error(target: Target | None) -> float:
    errors = [
        properties.error
        for name in (target.operation_names if target else ())
        for qubits, properties in target[name].items()  # type: ignore[index]
        if qubits and len(qubits) == 2 and properties and properties.error is not None
    ]
    if not errors:
        raise DFSError(
            "The cost of a gate is unknown. Pass gate_error, or a target with gate errors."
        )
    return float(np.median(errors))
