"""Untidy calibration data, as each feature that takes a device sees it."""

import copy
import pickle
from itertools import permutations
from types import SimpleNamespace

import numpy as np
import pytest
from qiskit.circuit import Measure, Parameter, Reset
from qiskit.circuit.library import CXGate, RGate, RZGate, SXGate, XGate
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.transpiler import InstructionProperties, QubitProperties, Target
from qiskit_ibm_runtime.fake_provider import FakeCairoV2

from qiskit_dfs import Code, DFSError, DFSWarning, find_device_code, idle_noise, simulate
from qiskit_dfs.calibration import Calibration
from qiskit_dfs.noise.device import describe_model
from tests.ion_trap import ion_trap

UNKNOWN = [None, np.nan, np.inf, -0.01]
MISSING = "missing"
DUAL_RAIL = Code(np.eye(4)[:, [1, 2]])


def device(errors=None, anywhere=False):
    """Three qubits in a row, of which the last lives longest. `errors` is by name and qubits."""
    lifetimes = [QubitProperties(time, time) for time in (1e-4, 2e-4, 9e-4)]
    target = Target(num_qubits=3, dt=1e-9, qubit_properties=lifetimes)
    gates = {"rz": RZGate(Parameter("a")), "sx": SXGate(), "x": XGate(), "cx": CXGate()}
    for name, operation in {**gates, "measure": Measure()}.items():
        usual_error = {"rz": 0, "cx": 2e-3}.get(name, 1e-4)
        seconds = 0.0 if name == "rz" else 2e-8
        if anywhere:
            listed = [None]
        elif name == "cx":
            listed = [(0, 1), (1, 2)]
        else:
            listed = [(0,), (1,), (2,)]
        places = {}
        for qubits in listed:
            error = (errors or {}).get((name, qubits), usual_error)
            if error != MISSING:
                places[qubits] = InstructionProperties(seconds, error)
        target.add_instruction(operation, places)
    return target


def test_it_agrees_with_the_target():
    backend = GenericBackendV2(4, coupling_map=[[0, 1], [2, 1], [2, 3]], seed=0)
    target = backend.target
    calibration = Calibration.of(backend)
    for name in "sx", "cx", "measure":
        for qubits in permutations(range(4), target.operation_from_name(name).num_qubits):
            listed = target[name].get(qubits) or InstructionProperties()
            assert calibration.works(name, qubits) == target.instruction_supported(name, qubits)
            assert calibration.error(name, qubits) == listed.error
            assert calibration.duration(name, qubits) == listed.duration
    assert list(map(calibration.lifetimes, calibration.qubits)) == [
        (properties.t1, properties.t2) for properties in target.qubit_properties
    ]


def test_it_is_a_snapshot_that_can_be_pickled():
    target = device()
    calibration = Calibration.of(target)
    assert pickle.loads(pickle.dumps(calibration)) == calibration == copy.deepcopy(calibration)
    target.update_instruction_properties("cx", (0, 1), InstructionProperties(0, 1))
    assert calibration.works("cx", (0, 1))
    assert not Calibration.of(target).works("cx", (0, 1))
    with pytest.raises(AttributeError):
        calibration.dt = 1


@pytest.mark.parametrize("value", UNKNOWN)
def test_a_figure_that_means_nothing_is_unknown(value):
    target = device({("cx", (1, 2)): value})
    calibration = Calibration.of(target)
    assert calibration.error("cx", (1, 2)) is None
    assert calibration.two_qubit_errors() == [2e-3]
    with pytest.warns(DFSWarning, match="no error for cx"):
        simulate(DUAL_RAIL, device=target, qubits=[1, 2], duration=0)
    with pytest.warns(DFSWarning, match="no working coupler"):
        find_device_code(target, 2e-5, qubits=[1, 2])


@pytest.mark.parametrize("value", [None, np.nan, 0, -1e-4])
def test_a_lifetime_that_means_nothing_is_unknown(value):
    target = device()
    target.qubit_properties = [*target.qubit_properties[:2], QubitProperties(value, value)]
    assert find_device_code(target, 2e-5, num_qubits=1).bare_qubit == 1
    with pytest.raises(DFSError, match="neither T1 nor T2"):
        idle_noise(target, [2], 2e-5)


@pytest.mark.parametrize("error", [MISSING, 1.0, 1.5])
@pytest.mark.parametrize("names", [["sx"], ["rz"], ["measure"], ["sx", "x", "rz", "measure"]])
def test_a_dead_qubit_is_never_recommended(names, error):
    target = device({(name, (2,)): error for name in names})
    with pytest.warns(DFSWarning, match="no working coupler"):
        found = find_device_code(target, 2e-5, qubits=[1, 2])
    assert (found.qubits, found.bare_qubit) == ((1,), 1)
    with pytest.raises(DFSError, match="None of these qubits works"):
        find_device_code(target, 2e-5, qubits=[2])


@pytest.mark.parametrize("error", [MISSING, 1.0])
def test_a_dead_measurement_matters_to_a_simulation_only_with_readout(error):
    options = {"qubits": [1, 2], "duration": 1e-5}
    dead = device({("measure", (2,)): error})
    expected = simulate(DUAL_RAIL, device=device(), **options).fidelity
    assert simulate(DUAL_RAIL, device=dead, **options).fidelity == expected
    with pytest.raises(DFSError, match="Qubit 2 cannot be measured"):
        simulate(DUAL_RAIL, device=dead, readout=True, **options)


def test_instructions_that_act_anywhere_are_on_every_qubit():
    options = {"qubits": [1, 2], "duration": 1e-5, "readout": True}
    calibration = Calibration.of(device(anywhere=True))
    assert {pair for _, pair in calibration.couplers([0, 2])} == {(0, 2), (2, 0)}
    assert simulate(DUAL_RAIL, device=device(anywhere=True), **options).fidelity == pytest.approx(
        simulate(DUAL_RAIL, device=device(), **options).fidelity, abs=1e-3
    )
    assert find_device_code(device(anywhere=True), 2e-5, num_qubits=2, seed=0).bare_qubit == 2


class Reporting(GenericBackendV2):
    """A backend with these couplers, whose properties list these rates in GHz."""

    def __init__(self, couplers, **rates):
        super().__init__(int(np.max(couplers)) + 1, coupling_map=couplers, seed=0)
        self.general = [SimpleNamespace(name=k, value=v, unit="GHz") for k, v in rates.items()]

    def properties(self):
        return SimpleNamespace(general=self.general)


def test_zz_names_are_split_by_the_couplers():
    couplers = [[12, 1], [11, 2], [10, 11], [3, 4], [5, 6], [7, 8]]
    backend = Reporting(couplers, zz_112=1e-5, zz_211=-2e-5, zz_1110=3e-5, zz_34=0, zz_56=np.nan)
    expected = {(1, 12): 1e4, (2, 11): -2e4, (10, 11): 3e4}
    assert Calibration.of(backend).zz == pytest.approx(expected)
    assert not Calibration.of(backend.target).zz
    given = Calibration.of(backend, {(12, 1): 0, (3, 4): 5e3})
    assert given.zz == pytest.approx(expected | {(1, 12): 0, (3, 4): 5e3})
    partly = describe_model(given, (3, 4, 5, 6), readout=True)
    assert partly == "gate errors, relaxation, ZZ, readout; ZZ was not reported for (5, 6)"


def test_a_zz_name_that_fits_two_couplers_is_not_guessed():
    with pytest.warns(DFSWarning, match=r"zz_1112 fits .*\(1, 112\), \(11, 12\)"):
        assert not Calibration.of(Reporting([[1, 112], [11, 12]], zz_1112=1e-5)).zz


def test_a_coupler_with_no_gate_keeps_its_zz():
    backend = FakeCairoV2()
    assert not any(backend.target.instruction_supported(name, (7, 10)) for name in ("cx", "ecr"))
    reported = {entry.name: entry.value for entry in backend.properties().general}
    calibration = Calibration.of(backend)
    assert calibration.zz[7, 10] == pytest.approx(1e9 * reported["zz_710"])
    assert calibration.are_coupled(10, 7)
    assert calibration.rep_delay == pytest.approx(250e-6)
    assert Calibration.of(backend.target).rep_delay is None


def test_a_reset_with_no_figures_is_a_measurement_and_a_flip():
    target = device({("measure", (0,)): 0.02, ("measure", (1,)): 0.03})
    assert not Calibration.of(target).works("reset", (0,))
    reported = [None, InstructionProperties(duration=1e-6), InstructionProperties(1e-6, 1e-3)]
    target.add_instruction(Reset(), {(qubit,): reported[qubit] for qubit in range(3)})
    calibration = Calibration.of(target)
    errors = [calibration.error("reset", (qubit,)) for qubit in range(3)]
    durations = [calibration.duration("reset", (qubit,)) for qubit in range(3)]
    assert errors == pytest.approx([0.0201, 0.0301, 1e-3])
    assert durations == pytest.approx([4e-8, 1e-6, 1e-6])


def test_angle_bounds_agree_with_the_target_to_the_last_bit():
    target = ion_trap()
    calibration = Calibration.of(target)
    for theta in -1e-9, 0.0, 1.0, np.pi, np.nextafter(np.pi, 4):
        for phi in -1.0, 0.0, 2 * np.pi, 7.0:
            expected = target.instruction_supported("r", (0,), parameters=[theta, phi])
            assert calibration.supports(RGate(theta, phi), (0,)) == expected
