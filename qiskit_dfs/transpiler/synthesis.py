"""High-level-synthesis plugins for the encoder and decoder gates."""

from collections.abc import Sequence
from typing import Any, TypeAlias

from qiskit import QuantumCircuit
from qiskit.circuit import Operation
from qiskit.transpiler import CouplingMap, Target
from qiskit.transpiler.passes.synthesis.plugin import HighLevelSynthesisPlugin

from qiskit_dfs.codes.code import Code
from qiskit_dfs.transpiler.encoder_gates import CodeGate, guarded

_Edges: TypeAlias = list[tuple[int, int]] | None


class _CodeSynthesis(HighLevelSynthesisPlugin):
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
        encoder = self._encoder(high_level_object.code, _edges(coupling_map, qubits), options)
        return guarded(encoder, decoding=high_level_object.decoding)

    def _encoder(self, code: Code, edges: _Edges, options: dict[str, Any]) -> QuantumCircuit:
        raise NotImplementedError


class CompactSynthesis(_CodeSynthesis):
    """The "compact" and "default" plugin; its options are ``error_budget`` and ``edges``."""

    def _encoder(self, code: Code, edges: _Edges, options: dict[str, Any]) -> QuantumCircuit:
        budget = options.get("error_budget", 0.0)
        return code.encoder(
            "compact", coupling_map=options.get("edges", edges), error_budget=budget
        )


class UnitarySynthesis(_CodeSynthesis):
    """The "unitary" plugin, which hands Qiskit one `UnitaryGate`."""

    def _encoder(self, code: Code, edges: _Edges, options: dict[str, Any]) -> QuantumCircuit:
        return code.encoder("unitary")


def _edges(coupling_map: CouplingMap | None, qubits: Sequence[int] | None) -> _Edges:
    """Return the couplings among the gate's qubits, once those are physical."""
    if coupling_map is None or qubits is None:
        return None
    position = {qubit: index for index, qubit in enumerate(qubits)}
    return [(position[a], position[b]) for a, b in coupling_map if a in position and b in position]
