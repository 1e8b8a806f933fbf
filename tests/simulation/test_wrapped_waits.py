"""A wait meets its noise however it is wrapped."""

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Gate, get_control_flow_name_mapping
from qiskit.circuit.classical import expr
from qiskit.circuit.library import RYGate, UnitaryGate
from qiskit.transpiler import Target
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, pauli_error

from qiskit_dfs import Code, DFSError, DFSWarning, simulate, survival_circuit
from qiskit_dfs.instructions import walk

RAIL = Code(np.eye(4)[:, [1, 2]])


class Pause(Gate):
    def __init__(self, name="pause"):
        super().__init__(name, 1, [])

    def _define(self):
        self.definition = QuantumCircuit(1)
        self.definition.id(0)


class MyUnitary(UnitaryGate):
    pass


class MyRotation(RYGate):
    pass


def wait_with(gate):
    wait = QuantumCircuit(2)
    wait.append(gate, [0])
    return wait


def wrapped(kind):
    """Return a wait in which one `id` is written, and runs an odd number of times."""
    wait = QuantumCircuit(2)
    match kind:
        case "qasm":
            return QuantumCircuit.from_qasm_str(
                'include "qelib1.inc"; gate pause a { id a; } qreg q[2]; pause q[0];'
            )
        case "pause" | "delay":
            return wait_with(Pause(kind))
        case "loop":
            with wait.box(), wait.for_loop(range(3)) as turn:
                wait.id(0)
                wait.delay(turn, 1)
                wait.rz(2 * np.pi * turn, 1)
        case "break":
            with wait.for_loop(range(2)):
                wait.append(Pause(), [0])
                wait.break_loop()
        case "branch":
            with wait.if_test(expr.lift(True)):
                wait.id(0)
    return wait


def fidelity(wait, *noisy):
    """Return 0 if a phase flip comes with the `noisy` instructions an odd number of times."""
    model = NoiseModel()
    model.add_all_qubit_quantum_error(pauli_error([("Z", 1)]), list(noisy))
    simulator = AerSimulator(noise_model=model)
    return simulate(RAIL, simulator=simulator, wait=wait, states="+", shots=9).fidelity


def compiled_names(wait, **custom):
    custom |= get_control_flow_name_mapping()
    names = ["u", "rz", "cx", "id", "delay", "measure", *custom]
    target = Target.from_configuration(names, custom_name_mapping=custom)
    compiled = transpile(survival_circuit(RAIL, wait=wait), target=target, optimization_level=3)
    return [item.name for item in walk(compiled)]


@pytest.mark.parametrize("kind", ["qasm", "pause", "delay", "loop", "break", "branch"])
def test_the_noise_acts_and_no_warning_says_otherwise(kind):
    assert fidelity(wrapped(kind), "id") == 0
    if kind != "break":  # which Qiskit 2.3 cannot optimise
        assert compiled_names(wrapped(kind)).count("id") == 1


@pytest.mark.parametrize(
    ("gate", "noisy"),
    [
        (MyUnitary(np.eye(2), label="storage"), "storage"),
        (MyUnitary(np.diag([1, np.exp(1e-5j)]), label="storage"), "storage"),
        (MyRotation(0), "ry"),
    ],
)
def test_a_subclass_keeps_the_noise_of_its_name_or_label(gate, noisy):
    assert fidelity(wait_with(gate), noisy) == 0


def test_a_custom_gate_stays_whole_for_a_backend_that_has_it():
    wait = wait_with(Pause())
    assert "pause" in compiled_names(wait, pause=Pause())
    assert wait[0].operation.definition == Pause().definition


def test_an_error_on_a_gate_that_aer_lacks_is_not_dropped_in_silence():
    with pytest.warns(DFSWarning, match="error for it is left out"):
        assert fidelity(wait_with(Pause()), "id", "pause") == 0


def test_initialize_runs_as_it_is():
    wait = QuantumCircuit(2)
    wait.initialize("11")
    assert fidelity(wait, "h") == 0


def test_a_box_keeps_its_duration_which_aer_cannot_run():
    wait = QuantumCircuit(2)
    with wait.box(duration=1, unit="us"):
        wait.id(0)
    (box,) = survival_circuit(RAIL, wait=wait).get_instructions("box")
    assert (box.operation.duration, box.operation.unit) == (1, "us")
    with pytest.raises(DFSError, match="Keep wait to the simulator's gates"):
        fidelity(wait, "id")
