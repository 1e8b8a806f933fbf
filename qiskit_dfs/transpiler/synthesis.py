"""High-level-synthesis plugins for the encoder and decoder gates."""

from collections.abc import Sequence
from typing import Any

from qiskit import QuantumCircuit
from qiskit.circuit import Operation
from qiskit.transpiler import CouplingMap, Target
from qiskit.transpiler.passes.synthesis.plugin import HighLevelSynthesisPlugin

from qiskit_dfs.calibration import Calibration
from qiskit_dfs.encoders.connectivity import Couplings, graph_of, reachable
from qiskit_dfs.transpiler.encoder_gates import CodeGate, direct_circuit, with_barrier


class CompactSynthesis(HighLevelSynthesisPlugin):
    """The "compact" and "default" plugin; its options are ``error_budget`` and ``edges``."""

    def run(
        self,
        high_level_object: Operation,
        coupling_map: CouplingMap | None = None,
        target: Target | None = None,
        qubits: Sequence[int] | None = None,
        **options: Any,
    ) -> QuantumCircuit | None:
        """Return the gate's circuit, or None if it came from QPY and has only a definition."""
        if not isinstance(high_level_object, CodeGate):
            return None
        gate = high_level_object
        device_couplings = _couplings_among(qubits, coupling_map, target)
        encoder = gate.code.encoder(
            "compact",
            coupling_map=options.get("edges", device_couplings),
            error_budget=options.get("error_budget", 0.0),
        )
        return with_barrier(encoder, decoding=gate.decoding)


class UnitarySynthesis(HighLevelSynthesisPlugin):
    """The "unitary" plugin, which hands Qiskit one `UnitaryGate`."""

    def run(self, high_level_object: Operation, *_: Any, **__: Any) -> QuantumCircuit | None:
        """Return the gate's circuit, or None if it came from QPY and has only a definition."""
        if not isinstance(high_level_object, CodeGate):
            return None
        return direct_circuit(high_level_object, "unitary")


def _couplings_among(
    qubits: Sequence[int] | None, coupling_map: CouplingMap | None, target: Target | None
) -> Couplings:
    """Return the pairs of a gate's qubits on which the device has a two-qubit gate.

    The pairs are positions in `qubits`. If the working couplers of the `target` connect the qubits,
    the result maps each of those to its error. Otherwise it lists the pairs of the `coupling_map`,
    dead couplers included. It is None, which allows every pair, if there is no coupling map, or if
    `qubits` is None because the circuit is not laid out yet.
    """
    if qubits is None:
        return None

    if target is not None:
        # The least error of a working gate on each pair of positions, or None if none is known.
        error_by_pair = Calibration.of_qubits(target, qubits).coupler_errors(list(qubits))
        if error_by_pair:
            graph = graph_of(error_by_pair, len(qubits))
            is_reached_from_first_qubit = reachable(graph)
            if is_reached_from_first_qubit.all():
                return error_by_pair

    if coupling_map is None:
        return None
    position_of = {qubit: position for position, qubit in enumerate(qubits)}
    return [
        (position_of[control], position_of[target_qubit])
        for control, target_qubit in coupling_map
        if control in position_of and target_qubit in position_of
    ]
