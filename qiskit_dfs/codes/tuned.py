"""A logical qubit that is defined by an encoder in a device's own two-qubit gates."""

from functools import partial
from typing import Any

import numpy as np
from qiskit import QuantumCircuit

from qiskit_dfs.codes.circuit_code import CircuitCode
from qiskit_dfs.codes.restore import Fields, integers, reader_of, require_intact
from qiskit_dfs.encoders.native import ENTANGLERS, NativeEncoder
from qiskit_dfs.encoders.routing import routed


class TunedCode(CircuitCode):
    """The code that `find_device_code` returns. Its default encoder is the tuned one."""

    def __init__(self, encoder: NativeEncoder) -> None:
        self._native = encoder
        super().__init__(partial(NativeEncoder.to_circuit, encoder), encoder.num_qubits, 0, 1)

    def _compact(self, allowed: np.ndarray, budget: float) -> QuantumCircuit:
        return routed(self._native.to_ansatz().to_circuit(allowed), allowed)

    def _fields(self) -> dict[str, Any]:
        native = self._native
        return {
            "version": 2,
            "kind": "tuned",
            "entanglers": np.array(native.entanglers, dtype=str),
            "pairs": native.pairs,
            "angles": native.angles,
        }


@reader_of("tuned")
def _restore_tuned_code(fields: Fields) -> TunedCode:
    names, pairs, angles = fields["entanglers"], integers(fields, "pairs", 2), fields["angles"]
    require_intact(names.ndim == 1 and set(names.tolist()) <= set(ENTANGLERS), "entanglers")
    is_table = angles.dtype.kind == "f" and angles.shape[1:] == (3,)
    require_intact(is_table and len(angles) > pairs.size and np.isfinite(angles).all(), "angles")
    wires = (pairs >= 0) & (pairs < len(angles) - pairs.size) & (pairs != pairs[:, ::-1])
    require_intact(pairs.shape == (len(names), 2) and wires.all(), "pairs")
    return TunedCode(NativeEncoder(tuple(names.tolist()), pairs, angles.astype(float)))
