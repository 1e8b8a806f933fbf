"""The caller's own simulator, with its noise confined to the code under test."""

from typing import Any

from qiskit import QuantumCircuit, transpile
from qiskit.circuit.library import HGate, get_standard_gate_name_mapping
from qiskit.providers import JobV1
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel

from qiskit_dfs.algebra.tolerance import ROUNDING
from qiskit_dfs.compat.aer_error import held_error
from qiskit_dfs.exceptions import DFSError, warn
from qiskit_dfs.instructions import is_delay, is_kraus, is_reset
from qiskit_dfs.simulation.result import checked

# Aer looks up the error of a labelled gate by its label, and no model knows this one.
NOISELESS = "qiskit_dfs.noiseless"


class UserSimulator:
    """An `AerSimulator` whose first `width` qubits hold the code.

    Attributes:
        couplings: The pairs of those qubits that may share a gate, or None if all may.
        is_mps: Whether it runs matrix product states.
    """

    def __init__(self, simulator: AerSimulator, width: int, readout: bool) -> None:
        if not isinstance(simulator, AerSimulator):
            raise DFSError(
                f"simulator must be an AerSimulator, not a {type(simulator).__name__}. "
                "A backend goes in device."
            )
        self._simulator, self._target = simulator, simulator.target
        self._model = _ConfinedModel(simulator.options.noise_model or NoiseModel(), width, readout)
        edges = simulator.coupling_map
        self.couplings = [edge for edge in edges if max(edge) < width] if edges else None
        self.is_mps = simulator.options.method == "matrix_product_state"

    def treats_qubits_alike(self, circuit: QuantumCircuit) -> bool:
        """Return whether a circuit would meet the same errors on any other of its qubits."""
        relaxes = any(is_delay(item.operation) for item in circuit) and not self._model.is_ideal()
        is_local = any("gate_qubits" in record for record in self._model.to_dict()["errors"])
        return self.couplings is None and not relaxes and not is_local

    def noisy(self, circuit: QuantumCircuit) -> QuantumCircuit:
        """Translate a circuit that keeps to the couplings into gates that the model strikes."""
        if self.couplings is None:
            return transpile(circuit, target=self._target, optimization_level=0)
        basis = sorted(get_standard_gate_name_mapping().keys() & self._target.operation_names)
        return transpile(
            circuit, basis_gates=basis, optimization_level=1, qubits_initially_zero=False
        )

    def noiseless(self, circuit: QuantumCircuit) -> QuantumCircuit:
        """Translate any circuit into gates that the model does not strike."""
        result = self.noisy(circuit)
        for index, item in enumerate(result.data):
            gate = item.operation.to_mutable()
            gate.label = NOISELESS
            result.data[index] = item.replace(operation=gate)
        return result

    def run(self, circuits: list[QuantumCircuit], **options: int) -> JobV1:
        """Start the circuits, as `AerSimulator.run` does."""
        return self._simulator.run(circuits, noise_model=self._model, **options)

    def warn_if_noiseless(self, wait: QuantumCircuit) -> None:
        """Warn if no error comes with anything that the wait holds."""
        if not self._model.strikes(wait):
            warn(
                "The simulator adds no error to the wait, so it tests nothing. Pass noise, or a "
                "wait that holds an instruction which the noise model strikes on these qubits."
            )


class _ConfinedModel(NoiseModel):
    """A model's errors on its first `width` qubits, and those of measuring only if `readout`.

    Aer cannot remove an error from a model, and a rebuilt model lacks the relaxation during delays.
    So this shares the original's contents, and filters what `to_dict` hands to the simulator.
    """

    def __init__(self, model: NoiseModel, width: int, readout: bool) -> None:
        self.__dict__ = dict(vars(model))
        self._width, self._readout = width, readout
        self._listed: dict[tuple[bool, tuple[str, ...]], list[dict[str, Any]]] = {}

    def to_dict(self, serializable: bool = False) -> dict[str, Any]:
        """See `NoiseModel`."""
        # Listing a whole device takes seconds. Aer adds a circuit's own errors under new names.
        key = serializable, tuple(self.noise_instructions)
        if key not in self._listed:
            self._listed[key] = self._confined(super().to_dict(serializable)["errors"])
        return {"errors": self._listed[key]}

    def _confined(self, records: list[dict[str, Any]]) -> list[dict[str, Any]]:
        inside = [r for r in records if max(r.get("gate_qubits", [[0]])[0]) < self._width]
        measuring = [r for r in inside if r["operations"] == ["measure"]]
        kept = [r for r in inside if r["operations"] != ["measure"]]
        for record in measuring if self._readout else []:
            if "gate_qubits" in record:
                kept.append(record)
                continue
            overriding = [r.get("gate_qubits") for r in measuring if r["type"] == record["type"]]
            taken = {where[0][0] for where in overriding if where}
            kept += [{**record, "gate_qubits": [[q]]} for q in range(self._width) if q not in taken]
        return kept

    def strikes(self, wait: QuantumCircuit) -> bool:
        """Return whether any error comes with the instructions of a wait."""
        listed = {
            (record["operations"][0], tuple(record.get("gate_qubits", [()])[0]))
            for record in self.to_dict(serializable=True)["errors"]
        }
        for item in wait.data:
            name, qubits = item.label or item.name, [wait.find_bit(q).index for q in item.qubits]
            operation = item.operation
            is_error = is_kraus(operation) or is_reset(operation) or held_error(operation)
            if is_error or {(name, ()), (name, tuple(qubits))} & listed:
                return True
        return self._relaxes_during_delays(wait)

    def _relaxes_during_delays(self, wait: QuantumCircuit) -> bool:
        """Try each delayed qubit in state +, since a model does not list this relaxation."""
        probes = {}
        for item in wait.data:
            if is_delay(item.operation):
                if (qubit := item.qubits[0]) not in probes:
                    probes[qubit] = wait.copy_empty_like()
                    probes[qubit].append(HGate(label=NOISELESS), [qubit])
                probes[qubit].append(item)
        if not probes:
            return False
        for qubit, probe in probes.items():
            probe.append(HGate(label=NOISELESS), [qubit])
            probe.save_probabilities([qubit])
        simulator = AerSimulator(method="density_matrix")
        result = checked(simulator.run(list(probes.values()), noise_model=self, shots=1).result())
        return any(result.data(i)["probabilities"][1] > ROUNDING for i in range(len(probes)))
