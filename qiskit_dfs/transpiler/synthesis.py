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
        edges = options.get("edges", _edges(coupling_map, target, qubits))
        budget = options.get("error_budget", 0.0)
        encoder = high_level_object.code.encoder("compact", coupling_map=edges, error_budget=budget)
        return with_barrier(encoder, decoding=high_level_object.decoding)


class UnitarySynthesis(HighLevelSynthesisPlugin):
    """The "unitary" plugin, which hands Qiskit one `UnitaryGate`."""

    def run(self, high_level_object: Operation, *_: Any, **__: Any) -> QuantumCircuit | None:
        """Return the gate's circuit, or None if it came from QPY and has only a definition."""
        if not isinstance(high_level_object, CodeGate):
            return None
        return direct_circuit(high_level_object, "unitary")


def _edges(
    coupling_map: CouplingMap | None, target: Target | None, qubits: Sequence[int] | None
) -> Couplings:
    """Return the couplings among the gate's qubits, once those are physical, with any errors.

    Dead couplers are left out, unless the qubits are not connected without them.
    """
    if qubits is None:
        return None
    errors = {} if target is None else Calibration.of(target).coupler_errors(list(qubits))
    if errors and reachable(graph_of(errors, len(qubits))).all():
        return errors
    if coupling_map is None:
        return None
    position = {qubit: index for index, qubit in enumerate(qubits)}
    return [(position[a], position[b]) for a, b in coupling_map if a in position and b in position]
