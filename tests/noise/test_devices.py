"""The relaxation of waiting qubits, from calibration snapshots, against Aer."""

import numpy as np
import pytest
from qiskit.providers import QubitProperties
from qiskit.quantum_info import Kraus, SuperOp
from qiskit.transpiler import Target
from qiskit_aer.noise import (
    thermal_relaxation_error,
)
from qiskit_ibm_runtime.fake_provider import FakeTorino

from qiskit_dfs import (
    Code,
    DFSError,
    DFSWarning,
    collective_dephasing,
    decompose,
    find_dfs,
    idle_noise,
    simulate,
)
from tests import theory


@pytest.fixture(scope="module")
def torino():
    return FakeTorino()


def test_idle_noise_is_aers_thermal_relaxation(torino):
    qubits, duration = [7, 2], 30e-6
    low, high = (
        SuperOp(thermal_relaxation_error(p.t1, p.t2, duration))
        for p in torino.qubit_properties(qubits)
    )
    code = Code(theory.haar(np.random.default_rng(0), 4, 2))
    expected = theory.plain_fidelity(code, Kraus(high.tensor(low)).data)
    for device in (torino, torino.target):
        assert code.fidelity(idle_noise(device, qubits, duration)) == pytest.approx(
            expected, abs=1e-10
        )


@pytest.mark.parametrize("duration", [1e-13, 1e-6, 1.0])
def test_independent_relaxation_has_no_dfs(torino, duration):
    noise = idle_noise(torino, range(7), duration)
    assert decompose(noise).structure == {(128, 1): 1}
    assert "find_adfs" in str(decompose(noise))
    assert not find_dfs(noise)
    assert not find_dfs([idle_noise(torino, range(3), duration), collective_dephasing(3)])


def test_a_whole_device_with_unphysical_t2(torino):
    with pytest.warns(DFSWarning, match="T2 > 2·T1") as caught:
        noise = idle_noise(torino, range(torino.num_qubits), 1e-6)
    assert len(caught) == sum(p.t2 > 2 * p.t1 for p in torino.target.qubit_properties)
    assert not find_dfs(noise)


def test_missing_calibration_is_never_silently_noiseless():
    with pytest.raises(DFSError, match="neither T1 nor T2"):
        idle_noise(Target(num_qubits=2), [0], 1e-6)
    target = Target(qubit_properties=[QubitProperties(t1=1e-4), QubitProperties(t2=1e-4)])
    with pytest.warns(DFSWarning, match="no T[12]"):
        noise = idle_noise(target, [0, 1], 1e-4)
    expected = (1 + np.exp(-0.5)) ** 2 / 4 * (1 + np.exp(-1)) / 2
    assert simulate(Code(np.eye(4)), noise).fidelity == pytest.approx(expected)
    with pytest.raises(DFSError, match="qubit 2"):
        idle_noise(target, [2], 1e-6)
    with pytest.raises(DFSError, match="idle_noise"):
        decompose(target)
