"""Exact device figures, against Qiskit's schedules and an independent master equation."""

from functools import cache

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Delay, Measure, Parameter
from qiskit.circuit.library import CXGate, RZGate, SXGate, XGate
from qiskit.providers import QubitProperties
from qiskit.quantum_info import DensityMatrix, Kraus, Pauli
from qiskit.transpiler import InstructionProperties, PassManager, Target
from qiskit.transpiler.passes import ALAPScheduleAnalysis, ASAPScheduleAnalysis, PadDelay
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime.fake_provider import FakeManilaV2, FakeSherbrooke, FakeTorino

from qiskit_dfs import (
    Code,
    DFSError,
    DFSWarning,
    collective_channel,
    collective_dephasing,
    find_dfs,
    idle_noise,
    simulate,
)
from qiskit_dfs.simulation.device import DeviceQubits
from tests import theory
from tests.master_equation import Register, reported_zz

DUAL_RAIL = Code(np.eye(4)[:, [1, 2]])


@cache
def loaded(backend):
    return backend()


@cache
def subsystem():
    return find_dfs(collective_channel(3), seed=0)[0]


def line(errors, *, lifetimes=None, one_qubit=0.0, readout=0.0, duration=0.0):
    """A device with one directed CX, of the given error, from each qubit to the next."""
    width = len(errors) + 1
    properties = lifetimes and [QubitProperties(*pair) for pair in lifetimes]
    target = Target(num_qubits=width, qubit_properties=properties, dt=1e-9)
    target.add_instruction(Delay(Parameter("t")), {(q,): None for q in range(width)})
    singles = (RZGate(Parameter("angle")), 0.0), (SXGate(), one_qubit), (XGate(), one_qubit)
    for gate, error in [*singles, (Measure(), readout)]:
        target.add_instruction(gate, {(q,): InstructionProperties(0, error) for q in range(width)})
    places = {(q, q + 1): InstructionProperties(duration, e) for q, e in enumerate(errors)}
    target.add_instruction(CXGate(), places)
    return target


def by_master_equation(code, target, qubits, duration, noise, zz=None, readout=False):
    """Fidelity and leakage of a code of one logical qubit, whose reference is the last wire."""
    width, chip = len(qubits), DeviceQubits(target, qubits, len(qubits))
    register, whole = Register(target, qubits, zz), QuantumCircuit(target.num_qubits)

    def timed(make, analysis):
        placed = whole.compose(chip.native(make("compact", coupling_map=chip.couplings)), qubits)
        return PassManager([analysis(target=target), PadDelay(target=target)]).run(placed)

    wait = whole.copy()
    wait.delay(duration, qubits, "s")
    bells = np.zeros((code.gauge_dim, 2 ** (width + 1)))
    for gauge, bell in enumerate(bells):
        bell[[2 * gauge, 2 * gauge + 1 + 2**width]] = np.sqrt(0.5)
    state = DensityMatrix(bells.T @ bells / code.gauge_dim)
    state = register.run(register.run(state, timed(code.encoder, ALAPScheduleAnalysis)), wait)
    state = state.evolve(Kraus(noise), list(range(width)))
    state = register.run(state, timed(code.decoder, ASAPScheduleAnalysis))
    state = register.misread(state) if readout else state
    kept = state.probabilities(range(width))[: 2 * code.gauge_dim].sum()
    fidelity = np.trace(bells @ state.data @ bells.T).real
    if readout:  # of the six axis states, a share (2F + P) / 3 is right before it is misread
        misread = target["measure"][qubits[0],].error
        flipped = state.evolve(Pauli("X"), [0])
        unread = ((1 - misread) * state - misread * flipped) / (1 - 2 * misread)
        right = (2 * np.trace(bells @ unread.data @ bells.T).real + kept) / 3
        fidelity = (3 * (right + misread * (kept - 2 * right)) - kept) / 2
    return fidelity, 1 - kept


@pytest.mark.parametrize(
    ("backend", "qubits", "gate", "readout"),
    [
        (FakeManilaV2, [3, 2, 4], "cx", False),
        (FakeSherbrooke, [2, 1, 0], "ecr", True),
        (FakeTorino, [88, 87, 94], "cz", True),
    ],
)
def test_exact_figures_on_each_kind_of_backend(backend, qubits, gate, readout):
    device, noise = loaded(backend), collective_channel(3)
    target, zz, wait = device.target, reported_zz(device), 3.2e-6  # on each device's grid
    assert gate in target.operation_names
    for code, where, extra in (subsystem(), qubits, noise), (DUAL_RAIL, qubits[:2], [np.eye(4)]):
        result = simulate(code, extra, device=device, qubits=where, duration=wait, readout=readout)
        expected = by_master_equation(code, target, where, wait, extra, zz, readout)
        assert (result.fidelity, result.leakage) == pytest.approx(expected, abs=1e-9)
        assert 0.1 < result.fidelity < 0.99
        assert result.shots is None
        assert ("ZZ was not reported" in str(result)) == (backend is FakeTorino)
        assert ("not readout" in str(result)) != readout


def test_strong_zz_between_all_qubits_while_gates_overlap():
    lifetimes = [(2e-5, 1e-5), (1e-5, 2e-5), (4e-5, 3e-5), (3e-5, 1e-5)]
    target = line([0.01, 0.02, 0.03], lifetimes=lifetimes, duration=3e-7)
    for qubit in range(4):
        target.update_instruction_properties("sx", (qubit,), InstructionProperties(2e-8 * qubit, 0))
    zz = {(0, 1): 3e5, (1, 2): -2e5, (2, 3): 4e5, (1, 3): 1e5}
    code = Code(np.transpose([np.kron(pair, pair) for pair in ([1, 0, 0, 1], [1, 0, 0, -1])]) / 2)
    result = simulate(code, device=target, duration=5e-6, zz=zz)
    expected = by_master_equation(code, target, range(4), 5e-6, [np.eye(16)], zz)
    assert (result.fidelity, result.leakage) == pytest.approx(expected, abs=1e-9)
    assert result.unencoded_fidelity == pytest.approx(
        simulate(code, device=target, duration=5e-6).unencoded_fidelity
    )
    assert result.counted == "gate errors, relaxation, ZZ; not readout"


@pytest.mark.parametrize(
    "zz", [{(0, 1): 3e4, (2, 1): 2e4}, {(0, 1): 3e4, (1, 2): 2e4, (0, 2): 1e4}]
)
@pytest.mark.parametrize("shots", [None, 200])
def test_pulses_cancel_zz_on_a_line_and_on_a_triangle(zz, shots):
    target, code = line([0, 0], lifetimes=[(1e9, 1e9)] * 3), Code(np.eye(8))
    options = {"device": target, "duration": 8e-6, "zz": zz, "shots": shots, "seed": 0}
    plain, decoupled = (simulate(code, num_pulses=count, **options) for count in (0, 2))
    assert max(plain.fidelity, plain.unencoded_fidelity) < 0.7
    assert (decoupled.fidelity, decoupled.unencoded_fidelity) == pytest.approx((1, 1))


def test_wide_noise_between_noisy_gates():
    code, noise = Code(np.eye(32)[:, [1, 30]]), collective_channel(5)
    device = loaded(FakeManilaV2)
    result = simulate(code, noise, device=device, duration=3.2e-6)
    expected = by_master_equation(code, device.target, range(5), 3.2e-6, noise, reported_zz(device))
    assert (result.fidelity, result.leakage) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("qubits", [[0, 1], [1, 0]])
def test_a_directed_gate_in_closed_form(qubits):
    result = simulate(DUAL_RAIL, device=line([0.075]), qubits=qubits, duration=0)
    # An average infidelity of 0.075 is a scrambling chance of 0.1 for each of the two CX.
    assert (result.fidelity, result.leakage) == pytest.approx((0.81 + 0.19 / 8, 0.19 / 2))
    assert result.unencoded_fidelity == pytest.approx(1)


@pytest.mark.parametrize("synthesis", [None, "unitary"])
def test_perfect_gates_leave_relaxation_and_noise(synthesis):
    target = line([0, 0, 0], lifetimes=[(1e-4, 5e-5), (5e-5, 9e-5), (2e-4, 1e-4), (8e-5, 8e-5)])
    rng, qubits = np.random.default_rng(0), [2, 3, 1]
    code = Code(theory.haar(rng, 8, 2))
    noise = Kraus(theory.random_kraus(rng, 8, 2))
    result = simulate(
        code, noise, device=target, qubits=qubits, duration=2e-5, repetitions=2, synthesis=synthesis
    )
    expected = code.fidelity([idle_noise(target, qubits, 2e-5), noise] * 2)
    assert result.fidelity == pytest.approx(expected, abs=1e-9)


def test_the_baseline_is_the_best_of_the_chosen_qubits():
    target = line([0, 0], lifetimes=[(1.0, 1.0), (5e-5, 9e-5), (2e-4, 1e-4)])
    options = {"device": target, "qubits": [2, 1], "duration": 1e-5}
    result = simulate(DUAL_RAIL, **options)
    assert result.unencoded_qubits == (2,)
    assert result.unencoded_fidelity == pytest.approx((1 + np.exp(-0.05) + 2 * np.exp(-0.1)) / 4)
    target.update_instruction_properties("measure", (2,), InstructionProperties(0, 0.2))
    assert simulate(DUAL_RAIL, readout=True, **options).unencoded_qubits == (1,)


@pytest.mark.parametrize("states", [None, "0", "+", [[0.6, 0.8j]]])
def test_every_state_can_be_misread(states):
    options = {"device": line([0], readout=0.1), "duration": 0, "states": states}
    assert simulate(DUAL_RAIL, **options).survived
    result = simulate(DUAL_RAIL, readout=True, **options)
    figures = result.fidelity, result.leakage, result.unencoded_fidelity
    right = 0.85 if states is None else 0.9  # the whole space is read along three axes
    assert figures == pytest.approx((0.9 * right, 0.1, right))


@pytest.mark.parametrize("states", [None, "r"])
def test_shots_estimate_the_exact_figures(states):
    options = {"qubits": [3, 2], "duration": 1e-5, "readout": True, "states": states}
    noise, target = collective_dephasing(2), loaded(FakeManilaV2)
    exact = simulate(DUAL_RAIL, noise, device=target, **options)
    sampled = simulate(DUAL_RAIL, noise, device=target, shots=4000, seed=0, **options)
    assert abs(sampled.fidelity - exact.fidelity) < 4 * sampled.fidelity_error
    assert (
        abs(sampled.unencoded_fidelity - exact.unencoded_fidelity)
        < 4 * sampled.unencoded_fidelity_error
    )
    assert sampled.unencoded_qubits == exact.unencoded_qubits


def test_pauli_codes_and_qutrits_run_on_a_device():
    code = find_dfs(["XXXX", "ZZZZ"])[0]
    assert simulate(code, device=line([0] * 3), duration=0).survived
    assert not simulate(code, device=line([0.01] * 3), duration=0).survived
    target = line([0], lifetimes=[(1e-4, 2e-4)] * 2)
    qutrit = simulate(Code(np.eye(3)), device=target, duration=1e-5)
    assert qutrit.fidelity == pytest.approx((1 + 2 * np.exp(-0.05)) ** 2 / 9)
    assert qutrit.unencoded_qubits == (0, 1)


def test_a_dead_coupler_is_avoided_or_refused():
    target = line([1.0, 0.0])
    with pytest.raises(DFSError, match=r"\[1, 2\] are not connected to 0.*dead"):
        simulate(subsystem(), device=target, duration=0)
    ring = Target(num_qubits=3)
    for name in "rz", "sx":
        ring.add_instruction(target.operation_from_name(name), target[name])
    ring.add_instruction(CXGate(), {**target["cx"], (2, 0): InstructionProperties(0, 0)})
    assert simulate(subsystem(), device=ring, duration=0).survived


def test_untidy_calibration():
    with pytest.warns(DFSWarning, match=r"no error for cx on qubits \[0, 1\]"):
        assert simulate(DUAL_RAIL, device=line([None]), duration=0).survived
    with pytest.warns(DFSWarning, match="no error for measure"):
        simulate(DUAL_RAIL, device=line([0], readout=np.nan), duration=0, readout=True)
    with pytest.raises(DFSError, match="neither T1 nor T2"):
        simulate(DUAL_RAIL, device=line([0]), duration=1e-6)
    with pytest.raises(DFSError, match="cannot express"):
        simulate(DUAL_RAIL, device=line([0], one_qubit=1.0), duration=0)
    unphysical, clipped = (
        line([0.001], lifetimes=[(1e-5, t2)] * 2, duration=5e-7) for t2 in (9e-5, 2e-5)
    )
    with pytest.warns(DFSWarning, match="T2 > 2·T1"):
        result = simulate(DUAL_RAIL, device=unphysical, duration=1e-6)
    expected = by_master_equation(DUAL_RAIL, clipped, [0, 1], 1e-6, [np.eye(4)])
    assert (result.fidelity, result.leakage) == pytest.approx(expected, abs=1e-9)


def test_a_target_whose_gates_act_anywhere():
    target = Target.from_configuration(["rz", "sx", "cx"], num_qubits=3)
    with pytest.warns(DFSWarning, match="reports no error"):
        assert simulate(subsystem(), collective_channel(3), device=target).survived


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"qubits": [0, 2]}, r"\[2\] are not connected to 0"),
        ({"qubits": [0]}, "needs 2 qubits"),
        ({"qubits": [1, 1]}, "distinct"),
        ({"qubits": [2, 3]}, "the last is 2"),
        ({"duration": -1}, "duration"),
        ({"duration": None}, "Pass a duration"),
        ({"device": "manila"}, "BackendV2"),
        ({"device": None, "noise": [np.eye(4)]}, "Pass device"),
        ({"device": None, "duration": None, "noise": [np.eye(4)], "readout": True}, "Readout"),
        ({"zz": [1e4]}, "map pairs"),
        ({"zz": {(0, 3): 1e4}}, "the last is 2"),
        ({"zz": {(0, 1): np.nan}}, "finite"),
        ({"zz": {(0, 1): 1e4, (1, 0): 2e4}}, "two rates"),
        ({"device": None, "duration": None, "noise": [np.eye(4)], "zz": {}}, "zz needs a device"),
        ({"num_pulses": 3}, "even"),
        ({"num_pulses": 2}, "do not fit"),
        ({"simulator": AerSimulator()}, "no simulator"),
        ({"wait": QuantumCircuit(2)}, "no simulator or wait"),
    ],
)
def test_bad_input(options, cause):
    with pytest.raises(DFSError, match=cause):
        simulate(DUAL_RAIL, **{"device": line([0, 0]), "duration": 0, **options})


def test_readout_errors_are_exact_beside_wide_noise_and_ideal_gates():
    device = line([0.0] * 4, readout=0.1)
    result = simulate(Code(np.eye(32, 2)), [np.eye(32)], device=device, readout=True)
    assert result.fidelity == pytest.approx(0.85 * 0.9**4)
    assert result.unencoded_fidelity == pytest.approx(0.85)
