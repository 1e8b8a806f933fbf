"""The caller's own simulator, with its noise confined to the code under test.

A *wait* is the circuit, often of `id` gates or delays, during which the state is stored. The
*model* is the simulator's Aer noise model. `walk` yields a circuit's instructions at any depth.
"""

from qiskit import QuantumCircuit, transpile
from qiskit.circuit import CircuitInstruction, ControlFlowOp, Operation
from qiskit.circuit.library import HGate, get_standard_gate_name_mapping
from qiskit.providers import JobV1
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel

from qiskit_dfs.algebra.tolerance import ROUNDING
from qiskit_dfs.compat.aer_confined_model import NOISELESS_LABEL, ConfinedModel
from qiskit_dfs.compat.aer_instruction_error import aer_error_in
from qiskit_dfs.exceptions import DFSError, warn
from qiskit_dfs.instructions import flatten, is_delay, is_kraus, is_reset, is_timed_box, walk
from qiskit_dfs.simulation.noise_circuits import is_subcircuit
from qiskit_dfs.simulation.result import require_success


class UserSimulator:
    """An `AerSimulator` whose first `width` qubits hold the code.

    Its noise model acts only on those qubits, and on no gate that has the label `NOISELESS_LABEL`.
    The model's readout errors count only if `readout` is true.

    Attributes:
        couplings: The pairs of those qubits that may share a gate, or None if all may.
        is_mps: Whether it runs matrix product states.
        readout: Whether its readout errors count.
    """

    def __init__(self, simulator: AerSimulator, width: int, readout: bool) -> None:
        if not isinstance(simulator, AerSimulator):
            raise DFSError(
                f"simulator must be an AerSimulator, not a {type(simulator).__name__}. "
                "A backend goes in device."
            )
        self._simulator = simulator
        self._target = simulator.target
        self._model = ConfinedModel(simulator.options.noise_model or NoiseModel(), width, readout)
        coupling_map = simulator.coupling_map
        self.couplings = None
        if coupling_map:
            self.couplings = [pair for pair in coupling_map if max(pair) < width]
        self.readout = readout
        self.is_mps = simulator.options.method == "matrix_product_state"

    def treats_qubits_alike(self, circuit: QuantumCircuit) -> bool:
        """Return whether a circuit would meet the same errors on any other of its qubits."""
        if self.couplings is not None:
            return False
        # A model does not list its relaxation during delays, which may differ between qubits.
        has_delay = any(is_delay(instruction.operation) for instruction in walk(circuit))
        if has_delay and not self._model.is_ideal():
            return False
        # Only an error on particular qubits has "gate_qubits" in its record.
        return not any("gate_qubits" in record for record in self._model.to_dict()["errors"])

    def noisy(self, circuit: QuantumCircuit) -> QuantumCircuit:
        """Translate a circuit that obeys the couplings into gates with the model's errors."""
        if self.couplings is None:
            return transpile(circuit, target=self._target, optimization_level=0)
        # With the whole target, the circuit would be laid out anew on all the simulator's qubits.
        basis = sorted(get_standard_gate_name_mapping().keys() & self._target.operation_names)
        return transpile(
            circuit, basis_gates=basis, optimization_level=1, qubits_initially_zero=False
        )

    def noiseless(self, circuit: QuantumCircuit) -> QuantumCircuit:
        """Translate any circuit into gates to which the model adds no error."""
        translated = self.noisy(circuit)
        for index, instruction in enumerate(translated.data):
            gate = instruction.operation.to_mutable()
            gate.label = NOISELESS_LABEL
            translated.data[index] = instruction.replace(operation=gate)
        return translated

    def run(self, circuits: list[QuantumCircuit], **options: int) -> JobV1:
        """Start the circuits, as `AerSimulator.run` does."""
        return self._simulator.run(circuits, noise_model=self._model, **options)

    def runnable(self, wait: QuantumCircuit) -> QuantumCircuit:
        """Return a wait with its loops, boxes and custom gates written out, as Aer needs them."""
        supported_names = set(self._target.operation_names)

        def must_be_written_out(operation: Operation) -> bool:
            if isinstance(operation, ControlFlowOp):
                return not is_timed_box(operation)
            if operation.name in supported_names and not is_subcircuit(operation):
                return False
            # A model looks an instruction up by its label, if it has one.
            name = getattr(operation, "label", None) or operation.name
            if name in self._model.noise_instructions and name not in supported_names:
                warn(
                    f"Aer runs the contents of '{name}' and not the gate itself, so the model's "
                    f"error for it is left out. Wait with IGate(label={name!r})."
                )
            return True

        return flatten(wait, must_be_written_out)

    def warn_if_noiseless(self, wait: QuantumCircuit) -> None:
        """Warn if no instruction of a wait is an error, or gets one from the model."""
        is_noisy = (
            _contains_channel(wait)
            or self._has_listed_error(wait)
            or self._relaxes_during_delays(wait)
        )
        if not is_noisy:
            warn(
                "The simulator adds no error to the wait, so it tests nothing. Pass noise, or a "
                "wait that holds an instruction for which the model has an error on these qubits."
            )

    def _has_listed_error(self, wait: QuantumCircuit) -> bool:
        """Return whether the model lists an error for some instruction of a wait, on its qubits."""
        noisy_on_all_qubits = set()  # names
        noisy_on_some_qubits = set()  # (name, qubits)
        # Aer writes one record for each error. It names one instruction, and has one list of
        # "gate_qubits" unless the error acts on all qubits.
        records = self._model.to_dict(serializable=True)["errors"]
        for record in records:
            name = record["operations"][0]
            if "gate_qubits" in record:
                noisy_qubits = tuple(record["gate_qubits"][0])
                noisy_on_some_qubits.add((name, noisy_qubits))
            else:
                noisy_on_all_qubits.add(name)

        for instruction in walk(wait):  # at any depth
            name = instruction.label or instruction.name
            qubits = tuple(wait.find_bit(qubit).index for qubit in instruction.qubits)
            if name in noisy_on_all_qubits or (name, qubits) in noisy_on_some_qubits:
                return True
        return False

    def _relaxes_during_delays(self, wait: QuantumCircuit) -> bool:
        """Return whether the model disturbs some qubit during the delays of a wait.

        A model does not list this relaxation, so each qubit's delays are run on the state +.
        """
        delays = [instruction for instruction in wait.data if is_delay(instruction.operation)]
        if not delays:
            return False

        # Each probe is H, the delays of one qubit, and H. Only noise can leave that qubit in 1.
        probes = []
        for qubit in {delay.qubits[0] for delay in delays}:
            hadamard = CircuitInstruction(HGate(label=NOISELESS_LABEL), [qubit])
            delays_of_qubit = [delay for delay in delays if qubit in delay.qubits]
            instructions = [hadamard, *delays_of_qubit, hadamard]
            probe = QuantumCircuit.from_instructions(instructions, qubits=wait.qubits)
            probe.save_probabilities([qubit])
            probes.append(probe)

        simulator = AerSimulator(method="density_matrix", noise_model=self._model)
        result = require_success(simulator.run(probes, shots=1).result())
        chances_of_one = [result.data(index)["probabilities"][1] for index in range(len(probes))]
        return max(chances_of_one) > ROUNDING


def _contains_channel(circuit: QuantumCircuit) -> bool:
    """Return whether a circuit, at any depth, has an instruction that is itself noise."""
    for instruction in walk(circuit):
        operation = instruction.operation
        # `aer_error_in` gives the Aer `QuantumError` that an instruction was made from, or None.
        if is_kraus(operation) or is_reset(operation) or aer_error_in(operation):
            return True
    return False
