"""`simulate` on the result of a search, and a misreading as a job counts it."""

from functools import cache
from itertools import product

import numpy as np
import pytest
from qiskit.quantum_info import DensityMatrix, Kraus, Pauli, random_quantum_channel
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_dfs import (
    Code,
    DeviceCodeResult,
    DeviceSampler,
    DFSError,
    collective_dephasing,
    correlated_noise,
    find_device_code,
    learn_noise,
    simulate,
)
from tests.simulation.test_device import line

BACKEND = FakeManilaV2()
WAIT = 20e-6
FIELD = correlated_noise(2, 1.0, rate=20e3)


@cache
def learned():
    return learn_noise(DeviceSampler(BACKEND, FIELD, 0), BACKEND, [0, 1], WAIT, 50_000, seed=0)


SEARCHES = {
    "plain": {"decoupling": True},
    "pulses": {"decoupling": "XY4", "readout": True},
    "copy": {"copy_answer": True, "noise": FIELD},
    "copy alone": {"copy_answer": True, "postselect": False, "noise": FIELD},
    "channel": {"noise": collective_dephasing(2), "postselect": False},
    "learned": {"noise": learned},
    "learned and read": {"noise": learned, "readout": True},
    "no gain": {"duration": 1e-7, "readout": True},
}


@cache
def search(name):
    options = {"duration": WAIT, "qubits": [0, 1], "num_qubits": 2, "seed": 0} | SEARCHES[name]
    if options.get("noise") is learned:
        options["noise"] = learned()
    return find_device_code(BACKEND, **options)


@pytest.mark.filterwarnings("ignore:.*for a job, pass")
@pytest.mark.parametrize("name", SEARCHES)
def test_a_result_is_checked_with_no_retyping(name):
    found = search(name)
    result = simulate(found)
    figures = [result.fidelity, result.acceptance, result.unencoded_fidelity]
    assert figures == pytest.approx([found.fidelity, found.acceptance, found.bare_fidelity], 1e-9)
    assert result.unencoded_qubits == (found.bare_qubit,)
    assert f"qubits {list(found.qubits)}" in str(result)


def test_a_loaded_result_is_checked_too(tmp_path):
    found = search("learned and read")
    found.save(tmp_path / "found.npz")
    result = simulate(DeviceCodeResult.load(tmp_path / "found.npz"))
    assert [result.fidelity, result.acceptance] == pytest.approx([found.fidelity, found.acceptance])


def test_a_result_takes_no_other_argument():
    with pytest.raises(DFSError, match=r"found\.code"):
        simulate(search("pulses"), duration=1e-6)


def test_the_retyped_call_lacks_only_the_gates_that_prepare_and_read():
    target = line([0.01], lifetimes=[(1e-4, 1e-4)] * 2, readout=0.03)  # these gates are perfect
    found = find_device_code(target, 50e-6, readout=True, seed=0)
    options = {"qubits": found.qubits, "duration": 50e-6, "readout": True, "postselect": True}
    result = simulate(found.code, device=target, **options)
    assert found.helps
    figures = [result.fidelity, result.acceptance, result.unencoded_fidelity]
    assert figures == pytest.approx([found.fidelity, found.acceptance, found.bare_fidelity])


def test_a_simulation_prints_where_it_ran():
    code = Code(np.eye(4)[:, [1, 2]])
    default = simulate(code, device=BACKEND, duration=WAIT)
    assert "qubits [0, 1], waiting 20 µs with no pulses" in str(default)
    pulsed = simulate(code, device=BACKEND, qubits=[3, 2], duration=WAIT, decoupling="XY4")
    assert "qubits [3, 2], waiting 20 µs with 4 pulses (XY4)" in str(pulsed)


@pytest.mark.parametrize("levels", [2, 3, 4])
def test_a_misreading_costs_what_tomography_would_find(levels):
    """F = Σ_P Tr[P E(Π P Π)] / 4d², where each misread qubit shrinks ⟨P⟩ by 1 − 2p."""
    chance = 0.07
    channel = Kraus(random_quantum_channel(4, rank=2, seed=levels))
    projector = np.diag(np.arange(4) < levels)
    expected = 0
    for letters in product("IXYZ", repeat=2):
        pauli = Pauli("".join(letters)).to_matrix()
        output = DensityMatrix(projector @ pauli @ projector).evolve(channel).data
        shrinkage = (1 - 2 * chance) ** (2 - letters.count("I"))
        expected += shrinkage * np.trace(pauli @ output).real / (4 * levels**2)
    device = line([0.0], readout=chance)
    result = simulate(Code(np.eye(4, levels)), channel, device=device, readout=True)
    assert result.fidelity == pytest.approx(expected)
