"""The chances behind `DeviceSampler`, against a brute-force master equation and closed forms."""

import numpy as np
import pytest
from numpy.polynomial.hermite_e import hermegauss
from qiskit import QuantumCircuit
from qiskit.circuit import (
    CASE_DEFAULT,
    Delay,
    ForLoopOp,
    IfElseOp,
    Measure,
    Parameter,
    Reset,
    SwitchCaseOp,
    WhileLoopOp,
)
from qiskit.circuit.classical import expr, types
from qiskit.circuit.library import CXGate, RZGate, SXGate, XGate
from qiskit.quantum_info import SparsePauliOp, random_hermitian
from qiskit.transpiler import InstructionProperties, QubitProperties, Target

from qiskit_dfs import DFSError, Lindbladian, correlated_noise
from qiskit_dfs.noise.device_model import DeviceModel
from qiskit_dfs.noise.wait_noise import WaitNoise
from qiskit_dfs.simulation.sampler.outcomes import outcome_chances, sampled_bits
from tests.reference_sampler import NUMBER, ReferenceSampler

ZZ = {(0, 1): 60e3, (1, 2): -35e3}
DETUNINGS = {0: 20e3, 2: -45e3}
SHARED = {
    "none": None,
    "dephasing": correlated_noise(3, 0.8, rate=2e4),
    "decay": correlated_noise(3, 1.0, operator="-", rate=3e4),
    "sorted terms": Lindbladian(
        SparsePauliOp(["III", "ZII", "IIZ"], [1j, 2j, 3j]),
        SparsePauliOp(["ZIZ", "IZI"], [2e5, 1e5]),
        rates=1e3,
    ),
    "random": Lindbladian(
        [SparsePauliOp(["IIZ", "IZI"], [1, 1j])], 3e4 * random_hermitian(8, seed=0).data, rates=1e4
    ),
}


def chip(width=3, error=0.01, lifetime=50e-6):
    """A line whose instructions take whole multiples of 100 ns, so that times can be followed."""
    qubits = range(width)
    lifetimes = [QubitProperties(t1=lifetime * (1 + q / 5), t2=lifetime) for q in qubits]
    target = Target(num_qubits=width, dt=1e-9, qubit_properties=lifetimes)

    def add(operation, places, seconds, scale):
        properties = {place: InstructionProperties(seconds, scale * error) for place in places}
        target.add_instruction(operation, properties)

    singles = [(q,) for q in qubits]
    add(RZGate(Parameter("angle")), singles, 0, 0)
    add(SXGate(), singles, 100e-9, 0.2)
    add(XGate(), singles, 100e-9, 0.2)
    add(CXGate(), [(q, q + 1) for q in qubits[:-1]], 400e-9, 2)
    add(Measure(), singles, 1000e-9, 3)
    add(Reset(), singles, 1200e-9, 4)
    target.add_instruction(Delay(Parameter("t")), dict.fromkeys(singles))
    flows = {"if_else": IfElseOp, "switch_case": SwitchCaseOp}
    for name, kind in (flows | {"while_loop": WhileLoopOp, "for_loop": ForLoopOp}).items():
        target.add_instruction(kind, name=name)
    return target


PERFECT = chip(error=0, lifetime=1e9)


def random_circuit(seed, dynamic):
    """Layers of 1.5 µs with a delay in every gap, in which gates overlap at random."""
    rng = np.random.default_rng(seed)
    circuit = QuantumCircuit(3, 4)

    def rotate(qubit):
        before = 100 * int(rng.integers(14))
        circuit.delay(before, qubit)
        circuit.rz(rng.uniform(0, 6), qubit)
        circuit.sx(qubit)
        circuit.delay(1400 - before, qubit)

    for layer in range(5):
        pair = [[], [0, 1], [], [1, 2], []][layer]
        if pair:
            circuit.delay(500, pair)
            circuit.cx(*pair)
            circuit.delay(600, pair)
        if dynamic and layer == 2:
            circuit.measure(1, 3)
            circuit.reset(1)
            circuit.delay(1000, 0)
            with circuit.if_test((circuit.clbits[3], 1)):
                circuit.x(0)
            circuit.delay(1100, 0)
            circuit.delay(2200, 2)
        for qubit in sorted({0, 1, 2}.difference(pair)):
            rotate(qubit)
    circuit.measure([0, 1, 2], [2, 0, 1])
    return circuit


def reference(noise, detunings=DETUNINGS):
    sampler = ReferenceSampler(chip(), 3, ZZ)
    for qubit, hertz in detunings.items():
        sampler.hamiltonian = sampler.hamiltonian + 2 * np.pi * hertz * sampler.on(qubit, NUMBER)
    if noise is not None:
        pairs = zip(noise.jump_operators, noise.rates, strict=True)
        sampler.jumps = [np.sqrt(rate) * np.asarray(jump.to_matrix()) for jump, rate in pairs]
        if noise.hamiltonian is not None:
            is_sum = isinstance(noise.hamiltonian, SparsePauliOp)
            matrix = noise.hamiltonian.to_matrix() if is_sum else noise.hamiltonian
            sampler.hamiltonian = sampler.hamiltonian + matrix
    return sampler


def as_array(chances, num_clbits=4):
    return np.array([chances.get(outcome, 0) for outcome in range(2**num_clbits)])


@pytest.mark.parametrize(
    ("name", "dynamic"),
    [
        ("none", False),
        ("none", True),
        ("dephasing", True),
        ("sorted terms", False),
        ("decay", True),
        ("random", False),
    ],
)
def test_chances_are_those_of_the_master_equation(name, dynamic):
    circuit = random_circuit(len(name), dynamic)
    model = DeviceModel.of(chip(), SHARED[name], zz=ZZ, detunings=DETUNINGS)
    expected = as_array(reference(SHARED[name]).chances(circuit))
    # Terms that do not commute with relaxation and ZZ act in turn with them.
    tolerance = 3e-5 if name in ("decay", "random") else 1e-8
    assert as_array(outcome_chances(model, circuit)) == pytest.approx(expected, abs=tolerance)


def test_slow_noise_is_a_mean_over_detunings_and_shots_follow_it():
    circuit = random_circuit(0, dynamic=True)
    mode = np.array([12e3, 9e3, 0])
    slow = WaitNoise(correlated_noise(3, 0, rate=0), np.outer(mode, mode))
    nodes, weights = hermegauss(7)
    expected = 0
    for node, weight in zip(nodes, weights / weights.sum(), strict=True):
        fixed = DeviceModel.of(chip(), zz=ZZ, detunings=dict(enumerate(node * mode)))
        expected += weight * as_array(outcome_chances(fixed, circuit))
    model = DeviceModel.of(chip(), slow, zz=ZZ)
    assert as_array(outcome_chances(model, circuit)) == pytest.approx(expected, abs=1e-5)

    shots = 40_000
    bits = sampled_bits(model, circuit, shots, np.random.default_rng(0))
    shares = np.bincount(bits @ 2 ** np.arange(4), minlength=16) / shots
    assert np.all(abs(shares - expected) < 4.5 * np.sqrt(expected / shots))


@pytest.mark.parametrize("microseconds", [1, 10, 300])
@pytest.mark.parametrize("echo", [False, True])
def test_an_echo_removes_slow_noise(microseconds, echo):
    hertz = 20e3
    model = DeviceModel.of(PERFECT, WaitNoise(correlated_noise(1, 0, rate=0), np.eye(1) * hertz**2))
    circuit = QuantumCircuit(1, 1)
    circuit.sx(0)
    circuit.delay(microseconds / 2, 0, "us")
    circuit.x(0) if echo else circuit.delay(100, 0)
    circuit.delay(microseconds / 2, 0, "us")
    circuit.sx(0)
    circuit.measure(0, 0)
    seconds = microseconds * 1e-6 + 200e-9
    contrast = -1 if echo else np.exp(-((2 * np.pi * hertz * seconds) ** 2) / 2)
    assert outcome_chances(model, circuit).get(1, 0) == pytest.approx((1 + contrast) / 2, abs=1e-5)


def test_noise_reaches_a_qubit_that_the_circuit_does_not_use():
    """Half of an excitation is trapped in the dark state, and a quarter stays on its qubit."""
    model = DeviceModel.of(PERFECT, correlated_noise(2, 1, operator="-", rate=1e5), qubits=[2, 0])
    circuit = QuantumCircuit(3, 1)
    circuit.x(2)
    circuit.delay(300, 2, "us")
    circuit.measure(2, 0)
    assert outcome_chances(model, circuit)[1] == pytest.approx(1 / 4, abs=1e-5)


def test_nested_control_flow_with_variables():
    circuit = QuantumCircuit(3, 4)
    register = circuit.cregs[0]
    count = circuit.add_var("count", expr.lift(1, types.Uint(4)))
    circuit.sx([0, 1])
    circuit.measure([0, 1], [0, 1])
    with circuit.switch(register) as case:
        with case(1, 2):
            circuit.x(2)
            circuit.store(count, expr.bit_xor(count, register))
        with case(CASE_DEFAULT), circuit.for_loop(range(3)):
            circuit.sx(2)
    circuit.measure(2, 2)
    with circuit.if_test(expr.logic_and(expr.greater(count, 0), circuit.clbits[2])) as otherwise:
        circuit.reset(0)
    with otherwise, circuit.if_test(expr.logic_not(circuit.clbits[1])):
        circuit.x(0)
    circuit.measure(0, 3)
    # For each value of the first two bits: qubit 2, and then qubit 0.
    expected = {0b1000: 1, 0b0100: 1, 0b0101: 2, 0b0110: 2, 0b1011: 1, 0b0111: 1}
    chances = outcome_chances(DeviceModel.of(PERFECT), circuit)
    assert as_array(chances) == pytest.approx(as_array(expected) / 8, abs=1e-9)


def test_the_decay_of_one_qubit_adds_to_its_own():
    lowering = np.array([[0, 1], [0, 0]])
    model = DeviceModel.of(chip(error=0), Lindbladian([lowering], rates=1e4))
    populations = []
    for microseconds in (0, 30):
        circuit = QuantumCircuit(1, 1)
        circuit.x(0)
        circuit.delay(microseconds, 0, "us")
        circuit.measure(0, 0)
        populations.append(outcome_chances(model, circuit)[1])
    assert populations[1] / populations[0] == pytest.approx(np.exp(-30e-6 * (1e4 + 1 / 50e-6)))


def test_a_body_may_have_clbits_of_its_own():
    body = QuantumCircuit(1, 2)
    with body.if_test((body.clbits[0], 1)):
        body.x(0)
    body.measure(0, 1)
    circuit = QuantumCircuit(2, 3)
    circuit.x(0)
    circuit.measure(0, 2)
    circuit.if_test((circuit.clbits[2], 1), body, [1], [2, 0])
    assert outcome_chances(DeviceModel.of(PERFECT), circuit)[0b101] == pytest.approx(1)


def test_every_pass_of_a_while_loop_makes_the_other_qubits_wait():
    circuit = QuantumCircuit(2, 2)
    circuit.sx(1)
    circuit.barrier()
    with circuit.while_loop((circuit.clbits[0], 0)):
        circuit.sx(0)
        circuit.measure(0, 0)
    circuit.barrier()
    circuit.sx(1)
    circuit.measure(1, 1)
    hertz = 100e3
    chances = outcome_chances(DeviceModel.of(PERFECT, detunings={1: hertz}), circuit)
    passes = np.arange(1, 60)
    seconds = passes * 1.1e-6 + 100e-9
    assert chances[0b11] == pytest.approx(0.5**passes @ np.cos(np.pi * hertz * seconds) ** 2)


def test_a_loop_that_never_ends_is_refused():
    circuit = QuantumCircuit(1, 1)
    with circuit.while_loop((circuit.clbits[0], 0)):
        circuit.store(circuit.clbits[0], False)
    with pytest.raises(DFSError, match="not ended"):
        outcome_chances(DeviceModel.of(PERFECT), circuit)
