"""The file of a `DeviceCodeResult`: what is loaded is whole, on every kind of device and noise."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import SparsePauliOp
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_dfs import (
    Code,
    DeviceCodeResult,
    DeviceSampler,
    DFSError,
    LearnedNoise,
    Lindbladian,
    collective_dephasing,
    find_device_code,
    simulate,
)
from tests.ion_trap import ion_trap
from tests.planted import line

SAVED = Path(__file__).parent / "saved"
WAIT = 20e-6


def shared_field(rate):
    return Lindbladian([SparsePauliOp(["IZ", "ZI"])], SparsePauliOp(["IZ"], [rate]), rates=[rate])


# Each gives the device, the wait, and the further arguments of a search.
CASES = {
    "copy and XY4": lambda: (
        FakeManilaV2(),
        WAIT,
        {"qubits": np.arange(3), "copy_answer": True, "decoupling": "XY4"},
    ),
    "no gain, no echo": lambda: (GenericBackendV2(2, seed=0), 1e-9, {}),
    "channel": lambda: (
        FakeManilaV2().target,
        2e-6,
        {"noise": collective_dephasing(2), "qubits": [4, 3], "postselect": False, "readout": True},
    ),
    "learned": lambda: (line(2), WAIT, {"noise": LearnedNoise.load(SAVED / "v1_noise.npz")}),
    "ions": lambda: (ion_trap(2, t1=100.0), 0.01, {"noise": shared_field(10.0), "readout": True}),
}


@cache
def search(case):
    device, wait, options = CASES[case]()
    return device, find_device_code(device, wait, num_qubits=2, seed=0, **options)


@pytest.mark.parametrize("case", CASES)
def test_a_loaded_result_is_whole(case, tmp_path):
    device, found = search(case)
    assert found.helps == (case != "no gain, no echo")
    found.save(tmp_path / "found.npz")
    DeviceCodeResult.load(tmp_path / "found.npz").save(tmp_path / "again")
    loaded = DeviceCodeResult.load(tmp_path / "again")
    assert (loaded, str(loaded), loaded.round_trip) == (found, str(found), found.round_trip)
    assert loaded.circuits() == found.circuits()
    assert simulate(loaded).fidelity == pytest.approx(found.fidelity, abs=1e-9)

    options = {"copy_answer": not found.copy_answer}
    if case != "channel":
        options["durations"] = [2 * found.forecast().duration]
    for given in ({}, options):
        forecasts = [np.ravel(each.forecast(**given))[0] for each in (loaded, found)]
        figures = [(run.fidelity, run.acceptance, run.bare_fidelity) for run in forecasts]
        assert figures[0] == pytest.approx(figures[1], abs=1e-12)

    result = DeviceSampler(device, seed=0).run(found.circuits(), shots=100).result()
    assert loaded.analyze(result) == found.analyze(result)


def changed(entry, **changes):
    """A function that changes some keys in one of a file's texts."""
    return lambda fields: {entry: json.dumps(json.loads(str(fields[entry])) | changes)}


def changed_code(**changes):
    def change(fields):
        code = json.loads(str(fields["experiments"]))["code"]
        return changed("experiments", code=code | changes)(fields)

    return change


@pytest.mark.parametrize(
    "change",
    [
        lambda fields: {"device": "{}"},
        lambda fields: {"figures": "[1"},
        lambda fields: {"code.angles": np.zeros(3)},
        lambda fields: {"noise_wires_0": np.array([7])},
        changed("figures", fidelity=None),
        changed("search", pool=[9]),
        changed("search", sequence="KDD"),
        changed("experiments", plain=5),
        changed_code(qubits=[0, 1, 2]),
        changed_code(num_pulses=3),
        changed_code(duration=-1),
        changed_code(noise_wire=2),
    ],
)
def test_a_damaged_file_is_refused(change, tmp_path):
    path = tmp_path / "found.npz"
    search("channel")[1].save(path)
    fields = dict(np.load(path))
    np.savez(path, **fields | change(fields))
    with pytest.raises(DFSError, match="is damaged"):
        DeviceCodeResult.load(path)


def test_other_files_and_places_are_refused(tmp_path):
    path = tmp_path / "found.npz"
    _, found = search("no gain, no echo")
    found.save(path)
    with pytest.raises(DFSError, match="not a saved code"):
        Code.load(path)
    with pytest.raises(DFSError, match="not a saved device code"):
        DeviceCodeResult.load(SAVED / "v1_noise.npz")
    np.savez(path, **dict(np.load(path)) | {"version": 2})
    with pytest.raises(DFSError, match="Upgrade"):
        DeviceCodeResult.load(path)
    with pytest.raises(DFSError, match="could not be saved"):
        found.save(tmp_path / "missing" / "found.npz")
