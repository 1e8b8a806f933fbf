"""Saved codes."""

import io
import zipfile
from pathlib import Path

import numpy as np
import pytest
from qiskit.quantum_info import Operator, PauliList, SparsePauliOp, random_pauli_list

from qiskit_dfs import (
    Code,
    DFSError,
    Lindbladian,
    chained_collective_code,
    collective_channel,
    find_dfs,
    set_memory_limit,
)
from tests import theory

SAVED = Path(__file__).parent.parent / "saved"
DETUNED = Lindbladian(theory.total_spin(2, "Z"), SparsePauliOp("ZI", 0.3))
# The total photon number of a mode with four levels, and of one with two above it.
TWO_MODES = Operator(np.diag([0, 1, 2, 3, 1, 2, 3, 4]), input_dims=(4, 2), output_dims=(4, 2))
KINDS = {
    "isometry": find_dfs(collective_channel(4))[0],
    "hamiltonian": find_dfs(DETUNED, rotating=True)[0],
    "unitary": find_dfs(DETUNED.channel(1), rotating=True)[0],
    "pauli": find_dfs(PauliList(["XXXXI", "ZZZZI", "IIIYY", "IIIIZ"]))[-1],
    "chained": chained_collective_code(2),
    "qutrits": Code(np.eye(9, 3)),
    "qudits": Code(np.eye(6)[:, [1, 3]], dims=(3, 2)),
    "modes": find_dfs([TWO_MODES])[0],
    "no errors": find_dfs(PauliList(["II"]))[0],
}


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_comes_back_whole(kind, tmp_path):
    code, path = KINDS[kind], tmp_path / "my code"
    code.save(path)
    loaded = Code.load(str(path))
    assert list(tmp_path.iterdir()) == [path]
    assert type(loaded) is type(code)
    assert loaded.gauge_dim == code.gauge_dim
    assert loaded.dims == code.dims
    assert np.array_equal(loaded.isometry, code.isometry)
    for name in ("logical_unitary", "logical_hamiltonian"):
        assert np.array_equal(getattr(loaded, name), getattr(code, name))


def test_a_wide_pauli_code(tmp_path):
    code = find_dfs(random_pauli_list(90, 11, seed=0))[-1]
    code.save(tmp_path / "wide.npz")
    assert Code.load(tmp_path / "wide.npz").encoder() == code.encoder()


@pytest.mark.parametrize("kind", ["isometry", "hamiltonian", "unitary", "pauli", "chained"])
def test_version_1_files_still_open(kind):
    code = Code.load(SAVED / f"v1_{kind}.npz")
    with np.load(SAVED / "v1_expected.npz") as expected:
        np.testing.assert_allclose(code.isometry, expected[kind], atol=1e-12)
    assert theory.shapes_of([code]) == theory.shapes_of([KINDS[kind]])
    if kind in ("hamiltonian", "unitary"):
        assert code.fidelity(DETUNED.channel(1), undo=1) == pytest.approx(1)


@pytest.mark.parametrize(
    ("kind", "dims", "kets"),
    [("qudits", (3, 2), ["|0,1⟩", "|1,0⟩"]), ("modes", (4, 2), ["|0,2⟩", "|1,1⟩"])],
)
def test_version_4_files_still_open(kind, dims, kets):
    code = Code.load(SAVED / f"v4_{kind}.npz")
    assert code.dims == dims
    assert [line.split(" = ")[1] for line in code.kets().splitlines()] == kets


@pytest.mark.parametrize(
    ("code", "version"),
    [
        (KINDS["qutrits"], 1),
        (Code(np.eye(4), dims=(2, 2)), 1),
        (find_dfs([TWO_MODES.data])[0], 2),
        (Code(np.eye(4), dims=(4,)), 4),
        (KINDS["modes"], 4),
    ],
)
def test_a_file_has_the_oldest_version_that_holds_its_code(code, version, tmp_path):
    code.save(tmp_path / "code.npz")
    with np.load(tmp_path / "code.npz") as file:
        assert file["version"] == version


def rewritten(kind, path, changes):
    KINDS[kind].save(path)
    with np.load(path) as file:
        fields = {**file, **changes}
    np.savez(path, **{name: value for name, value in fields.items() if value is not None})


@pytest.mark.parametrize(
    ("kind", "changes", "cause"),
    [
        ("isometry", {"version": 6}, "Upgrade"),
        ("isometry", {"version": "1"}, "not a saved code"),
        ("isometry", {"format": None}, "not a saved code"),
        ("isometry", {"kind": "other"}, "kind"),
        ("isometry", {"isometry": None}, "lacks"),
        ("isometry", {"isometry": np.ones((4, 3))}, "orthonormal"),
        ("isometry", {"isometry": np.array([{}])}, "pickle"),
        ("isometry", {"gauge_dim": 2}, "gauge_dim"),
        ("unitary", {"logical_unitary": np.ones((2, 2))}, "unitary"),
        ("qudits", {"dims": np.array([3, 3])}, "dims"),
        ("qudits", {"dims": np.array([-3, -2])}, "dims"),
        ("qudits", {"dims": np.array([3.0, 2.0])}, "dims"),
        ("qudits", {"dims": 6}, "dims"),
        ("pauli", {"roles": np.zeros(5, dtype=int)}, "roles"),
        ("pauli", {"steps": np.array([[9, 0, 1]])}, "steps"),
        ("chained", {"num_logical_qubits": 10**12}, "memory"),
    ],
)
def test_invalid_contents(kind, changes, cause, tmp_path):
    rewritten(kind, tmp_path / "code.npz", changes)
    with pytest.raises(DFSError, match=cause):
        Code.load(tmp_path / "code.npz")


def test_damage_anywhere_is_noticed_or_harmless(tmp_path):
    path, code = tmp_path / "code.npz", KINDS["hamiltonian"]
    code.save(path)
    whole = path.read_bytes()
    for position in range(0, len(whole), 3):
        path.write_bytes(whole[:position])
        with pytest.raises(DFSError):
            Code.load(path)
        path.write_bytes(whole[:position] + bytes([whole[position] ^ 0x55]) + whole[position + 1 :])
        try:
            loaded = Code.load(path)
        except DFSError:
            continue
        assert np.array_equal(loaded.isometry, code.isometry)
        assert np.array_equal(loaded.logical_hamiltonian, code.logical_hamiltonian)


def test_oversized_files_are_refused_before_they_are_read(tmp_path):
    header = io.BytesIO()
    claim = {"descr": "<c16", "fortran_order": False, "shape": (10**6, 10**6)}
    np.lib.format.write_array_header_1_0(header, claim)
    with zipfile.ZipFile(tmp_path / "claim.npz", "w") as archive:
        archive.writestr("isometry.npy", header.getvalue())
    with pytest.raises(DFSError, match="header"):
        Code.load(tmp_path / "claim.npz")
    previous = set_memory_limit(1000)
    try:
        with pytest.raises(DFSError, match="memory limit"):
            Code.load(SAVED / "v1_isometry.npz")
    finally:
        set_memory_limit(previous)


def test_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    path = tmp_path / "code.npz"
    KINDS["isometry"].save(path)
    before = path.read_bytes()

    def full_disk(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(DFSError, match="No space"):
        KINDS["pauli"].save(path)
    assert path.read_bytes() == before
    assert list(tmp_path.iterdir()) == [path]
    with pytest.raises(DFSError, match="Check the path"):
        Code.load(tmp_path / "absent.npz")
