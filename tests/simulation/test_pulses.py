"""Pulse sequences in a device's own gates, and noise between them, against plain matrices."""

import numpy as np
import pytest
import scipy.linalg
from qiskit.quantum_info import Operator, Pauli, SparsePauliOp, SuperOp, process_fidelity

from qiskit_dfs import Code, DFSError, Lindbladian, correlated_noise, find_dfs, simulate
from qiskit_dfs.calibration import Calibration
from qiskit_dfs.decoupling import Pulses, ideal_pulses, wait_schedule
from qiskit_dfs.noise.wait_noise import wait_noise_of
from qiskit_dfs.scheduling import circuit_of_stages
from tests.devices.test_device_code import line
from tests.gate_sets import GATE_SETS, device_with
from tests.ion_trap import unsupported
from tests.noise.test_wait_noise import superoperator

WAIT = 20e-6
PERFECT = line([0.0], t1=[1e9, 1e9], pulse=0)
WHOLE_SPACE = Code(np.eye(4))


def over_rotated_error(gate_set, sequence, excess):
    """Return the error of 16 pulses, when each gate that takes time turns too far by a share."""
    calibration = Calibration.of(device_with(gate_set))
    product = np.eye(2)
    for timed in wait_schedule((0,), WAIT, Pulses(16, sequence), calibration)[:-1]:
        gate = Operator(timed.operation).data
        if timed.length:
            gate = gate / np.sqrt(np.linalg.det(gate))
            gate = gate if gate.trace().real > -1e-9 else -gate  # the shorter way round
            gate = scipy.linalg.fractional_matrix_power(gate, 1 + excess)
        product = gate @ product
    return 1 - abs(product.trace() / 2) ** 2


@pytest.mark.parametrize("gate_set", GATE_SETS)
def test_xy4_cancels_the_over_rotation_that_x_pulses_add_up(gate_set):
    assert over_rotated_error(gate_set, "X", excess=0) == pytest.approx(0, abs=1e-12)
    assert over_rotated_error(gate_set, "XY4", excess=0) == pytest.approx(0, abs=1e-12)
    if gate_set != "narrow bounds":  # whose X pulse has a Z gate in it, and so alternates
        added_up = np.sin(16 * 0.01 * np.pi / 2) ** 2
        assert over_rotated_error(gate_set, "X", excess=0.01) == pytest.approx(added_up)
    assert over_rotated_error(gate_set, "XY4", excess=0.01) < 1e-4


@pytest.mark.parametrize("dt", [None, 4e-9])
@pytest.mark.parametrize("gate_set", GATE_SETS)
def test_pulses_are_in_the_devices_own_gates(gate_set, dt):
    target = device_with(gate_set, dt=dt)
    calibration = Calibration.of(target)
    wait = wait_schedule((0, 1, 2), WAIT, Pulses(4, "XY4"), calibration)
    assert not unsupported(circuit_of_stages([wait], (0, 1, 2), calibration), target)


def random_equation(seed):
    rng = np.random.default_rng(seed)
    a, b, c = rng.normal(size=(3, 4, 4)) + 1j * rng.normal(size=(3, 4, 4))
    return Lindbladian([a, b], 1e4 * (c + c.conj().T), rates=[500, 200])


def stepped(equation, pulses):
    """Return the superoperator of the wait, from (share of the wait, Pauli label) of each pulse."""
    eye = np.eye(4)
    generator = -1j * (np.kron(eye, equation.hamiltonian) - np.kron(equation.hamiltonian.T, eye))
    for jump, rate in zip(equation.jump_operators, equation.rates, strict=True):
        damping = jump.conj().T @ jump
        anticommutator = np.kron(eye, damping) + np.kron(damping.T, eye)
        generator += rate * (np.kron(jump.conj(), jump) - anticommutator / 2)
    total, now = np.eye(16), 0
    for time, label in [*sorted(pulses), (1, "II")]:
        free = scipy.linalg.expm(generator * WAIT * (time - now))
        total, now = SuperOp(Operator(Pauli(label))).data @ free @ total, time
    return SuperOp(total)


SEQUENCES = [
    ({}, []),
    ({"decoupling": True}, [(1 / 8, "IX"), (3 / 8, "XI"), (5 / 8, "IX"), (7 / 8, "XI")]),
    ({"num_pulses": 2, "staggered": False}, [(1 / 4, "XX"), (3 / 4, "XX")]),
    (
        {"decoupling": "XY4", "staggered": False},
        [(1 / 8, "XX"), (3 / 8, "YY"), (5 / 8, "XX"), (7 / 8, "YY")],
    ),
]


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(("options", "pulses"), SEQUENCES)
def test_a_lindbladian_acts_between_the_pulses(options, pulses, seed):
    equation = random_equation(seed)
    result = simulate(WHOLE_SPACE, equation, device=PERFECT, duration=WAIT, **options)
    assert result.fidelity == pytest.approx(process_fidelity(stepped(equation, pulses)), abs=1e-9)


@pytest.mark.parametrize("sequence", ["X", "XY4"])
@pytest.mark.parametrize("staggered", [False, True])
def test_the_mean_channel_is_the_limit_of_many_pulses(sequence, staggered):
    noise = wait_noise_of(random_equation(0))
    calibration = Calibration.of(PERFECT)
    few, many = (
        ideal_pulses((0, 1), Pulses(n, sequence, staggered), calibration) for n in (4, 256)
    )
    mean = superoperator(noise.mean_channel(WAIT, few))
    assert np.allclose(superoperator(noise.channel(WAIT, many)), mean, atol=5e-3)


def test_only_xy4_removes_a_field_along_x():
    field = Lindbladian([], SparsePauliOp("X", 0.5 / WAIT))
    options = {"device": PERFECT, "duration": WAIT, "num_pulses": 4}
    qubit = Code(np.eye(2))
    assert simulate(qubit, field, **options).fidelity == pytest.approx(np.cos(0.5) ** 2)
    assert simulate(qubit, field, decoupling="XY4", **options).fidelity == pytest.approx(1)


@pytest.mark.parametrize("where", [{}, {"device": line([0.01])}], ids=["alone", "device"])
def test_a_lindbladian_with_a_duration_is_its_channel(where):
    field = correlated_noise(2, 0.9, rate=2e4)
    code = Code(np.eye(4)[:, 1:3])
    for_device = {"duration": WAIT} if where else {}
    expected = simulate(code, field.channel(WAIT), **where, **for_device)
    for given in (field, [field]):
        result = simulate(code, given, duration=WAIT, **where)
        assert result.fidelity == pytest.approx(expected.fidelity, abs=1e-12)
        assert result.unencoded_fidelity == pytest.approx(expected.unencoded_fidelity, abs=1e-12)


def test_a_codes_rotation_is_undone_for_the_duration():
    equation = correlated_noise(2, 1, rate=2e4) + Lindbladian([], SparsePauliOp("IZ", 3e4))
    code = find_dfs(equation, rotating=True)[0]
    assert simulate(code, equation, duration=WAIT, repetitions=2).fidelity == pytest.approx(1)
    assert simulate(code, equation, duration=WAIT, undo=0).fidelity < 0.9


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"duration": None}, "Pass a duration with it"),
        ({"decoupling": "XY8"}, '"XY4"'),
        ({"decoupling": "XY4", "num_pulses": 2}, "multiple of 4"),
        ({"decoupling": True, "device": None}, "a device and a duration"),
        ({"noise": correlated_noise(3, 1)}, "dimension 8 where 4"),
    ],
)
def test_bad_input(options, cause):
    defaults = {"noise": correlated_noise(2, 1), "device": PERFECT, "duration": WAIT}
    with pytest.raises(DFSError, match=cause):
        simulate(WHOLE_SPACE, **defaults | options)
