"""Files of codes that carry a tuned encoder."""

from pathlib import Path

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import Operator

from qiskit_dfs import Code, DFSError

SAVED = Path(__file__).parent / "saved" / "v2_tuned.npz"


def test_a_version_2_file_holds_the_documented_circuit():
    expected, angles = QuantumCircuit(3), iter(np.arange(21).reshape(7, 3) / 10)
    for gate, wires in (None, [0, 1, 2]), (expected.ecr, [1, 0]), (expected.cz, [1, 2]):
        if gate:
            gate(*wires)
        for wire in wires:
            expected.u(*next(angles), wire)
    assert Code.load(SAVED).encoder() == expected


def test_a_version_5_file_holds_rotations_of_two_qubits(tmp_path):
    code = Code.load(SAVED.with_name("v5_tuned.npz"))
    couplings = [(item.name, item.params) for item in code.encoder().data if len(item.qubits) == 2]
    assert couplings == [("rxx", [np.pi / 2]), ("rzz", [np.pi / 2])]
    assert Operator(code.encoder("compact")).equiv(Operator(code.encoder()))
    code.save(tmp_path / "code.npz")
    with np.load(tmp_path / "code.npz") as file:
        assert file["version"] == 5


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("entanglers", ["ecr", "swap"]),
        ("pairs", [[1, 0], [1, 3]]),
        ("pairs", [[1, 1], [1, 2]]),
        ("pairs", [[1, 0]]),
        ("angles", np.full((7, 3), np.nan)),
        ("angles", np.zeros((4, 3))),
        ("angles", 0.0),
    ],
)
def test_invalid_contents(name, value, tmp_path):
    with np.load(SAVED) as file:
        np.savez(tmp_path / "code.npz", **{**file, name: value})
    with pytest.raises(DFSError, match=name):
        Code.load(tmp_path / "code.npz")
