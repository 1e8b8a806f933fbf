"""Files of codes that carry a tuned encoder."""

from pathlib import Path

import numpy as np
import pytest
from qiskit import QuantumCircuit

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
