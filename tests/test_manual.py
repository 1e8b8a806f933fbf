"""The examples and the manual's code run, and print what they are said to."""

import inspect
import itertools
import json
import math
import re
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from qiskit.quantum_info import Pauli

import qiskit_dfs

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"```python\n(.*?)```\n(?:\n```text\n(.*?)```)?", re.DOTALL)
LINK = re.compile(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)")
EXPECTED = {
    "quickstart": r"\(M_2 ⊗ I_2\) ⊕ M_4.*state survived.*I_2 ⊕ \(M_3 ⊗ I_3\) ⊕ M_5.*state survived",
    "approximate_dfs": r"random start \d  0\.5.*DFS start +0\.05",
    # Qiskit writes the generic encoder, so its break-even moves with Qiskit's version.
    "break_even": r"compact encoder.*from (0\.9|1\.0)\d rad.*generic.*from (1\.[89]|2\.0)\d rad",
    # At α² = 2, theory has κ α² = 12,566 phase flips, and κ α² / 2 sinh(2α²) = 230 bit flips.
    "cat_error_rates": r"2\.0 +23\d +125\d\d",
    "cat_qubit": r"logical_dim 2.*(code: 1\.0{9}.*){2}state survived.*unencoded.*0\.37",
    "collective_101_qubits": r"2\^50.*250 CX.*state survived.*unencoded fidelity  0\.00",
    "device_code": r"A code on qubits.*At 20 µs.*found +0\.01[67]\d, keeping [67]\d%",
    "device_noise": r"No DFS.*error is [2-9]\.\d times below",
    # In the field, a bare ion has the fidelity (1 + exp(−0.2))/2 = 0.909, even with an echo.
    "ion_trap": r"rxx.*code +fidelity 0\.9[89].*echo +fidelity 0\.90.*is (8|9|10|11)\.\d ±",
    "learned_noise": r"correlation 0\.[789].*model fits.*A code on.*error is [1-9]\.\d times lower",
    "pauli_100_qubits": r"2\^88×I_4096.*state survived.*unencoded fidelity  0\.[789]",
    "protected_gates": r"((\w+ +(0\.[0-7]\d+\s+){3}){2}protected +(1\.0{9}\s+){3}.*){2}",
    "tomography": r"Choi matrix: -0\.0.*I_2 ⊕ 2×I_1.*fidelity +0\.999",
}


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    yield
    plt.close("all")


def page_id(page):
    return str(page.relative_to(ROOT))


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python" in page.read_text("utf-8")], ids=page_id
)
def test_code_blocks(page, capsys):
    names = {}
    for code, output in BLOCK.findall(page.read_text("utf-8")):
        exec(code, names)
        assert capsys.readouterr().out == output


def anchors_of(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


def test_links_lead_to_a_page_and_a_heading():
    for page in PAGES:
        for path, anchor in LINK.findall(page.read_text("utf-8")):
            target = page.parent / path if path else page
            assert target.exists(), f"{page_id(page)}: {path}"
            if anchor:
                assert anchor in anchors_of(target), f"{page_id(page)}: {path}#{anchor}"


@pytest.fixture(scope="module")
def theorists():
    """The variables of the page for theorists, after its code has run."""
    names = {}
    for code, _ in BLOCK.findall((ROOT / "docs/explanation/theorists.md").read_text("utf-8")):
        exec(code, names)
    return names


def test_the_heisenberg_chain_has_the_sectors_of_total_spin(theorists):
    # Six spins have C(6, 3 − S) − C(6, 2 − S) multiplets of spin S, each with 2S + 1 states.
    expected = {(1, 7): 1}
    for spin in range(3):
        expected[math.comb(6, 3 - spin) - math.comb(6, 2 - spin), 2 * spin + 1] = 1
    assert theorists["decomposition"].structure == expected


def test_the_recipe_gives_a_unitarily_correctable_code(theorists):
    code = theorists["correctable"]
    images = [kraus @ code.isometry for kraus in theorists["channel"].data]
    # Correctable: each W† K_i† K_j W is M ⊗ I, the Knill–Laflamme condition for a subsystem.
    for left, right in itertools.product(images, repeat=2):
        overlap = left.conj().T @ right
        on_gauge = overlap[:: code.logical_dim, :: code.logical_dim]
        np.testing.assert_allclose(overlap, np.kron(on_gauge, np.eye(code.logical_dim)), atol=1e-9)
    # By a unitary: all errors take the code into one space of its own size, so none is measured.
    assert np.linalg.matrix_rank(np.hstack(images), tol=1e-9) == code.isometry.shape[1]


def test_the_recipe_gives_the_whole_dfs_inside_the_stabiliser_code(theorists):
    # The bit strings of weight 2 have even parity and no total Z; XXXX pairs them up.
    has_weight_two = np.diag([string.bit_count() == 2 for string in range(16)])
    expected = has_weight_two @ (np.eye(16) + Pauli("XXXX").to_matrix()) / 2
    states = theorists["inner"].isometry
    np.testing.assert_allclose(states @ states.conj().T, expected, atol=1e-9)


@pytest.mark.parametrize("path", sorted((ROOT / "examples").glob("*.py")), ids=lambda p: p.stem)
def test_examples(path, capsys):
    runpy.run_path(str(path), run_name="__main__")
    assert re.search(EXPECTED[path.stem], capsys.readouterr().out, re.DOTALL)


def test_the_tutorial_runs_and_is_stored_without_outputs():
    notebook = json.loads((ROOT / "docs/tutorial/tutorial.ipynb").read_text("utf-8"))
    names = {}
    for cell in notebook["cells"]:
        if cell["cell_type"] == "code":
            assert not cell["outputs"]
            exec("".join(cell["source"]), names)
    # What its text claims.
    assert names["structure"].structure == {(2, 2): 1, (4, 1): 1}
    assert names["memory"].survived
    assert names["memory"].unencoded_fidelity < 0.25
    assert names["on_device"].unencoded_fidelity < names["on_device"].fidelity < 0.99
    assert names["result"].helps


def test_the_reference_lists_exactly_the_public_names():
    rows = re.findall(r"^\|.*", (ROOT / "docs/reference/api.md").read_text("utf-8"), re.MULTILINE)
    assert sorted(re.findall(r"`(\w+)`", "".join(rows))) == sorted(qiskit_dfs.__all__)


@pytest.mark.parametrize("name", qiskit_dfs.__all__)
def test_every_public_name_has_an_example(name):
    assert ">>>" in getattr(qiskit_dfs, name).__doc__


def public_callables():
    for name in qiskit_dfs.__all__:
        member = getattr(qiskit_dfs, name)
        if inspect.isfunction(member):
            yield member
        else:
            methods = inspect.getmembers(member, inspect.isfunction)
            yield from (method for _, method in methods if "qiskit_dfs" in method.__module__)


def test_help_names_the_type_aliases_and_does_not_write_them_out():
    for function in public_callables():
        for parameter in inspect.signature(function).parameters.values():
            assert len(str(parameter)) < 100, f"{function.__qualname__}: {parameter.name}"
