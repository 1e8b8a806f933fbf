"""A thin slice of the benchmark of every call at every width, against dense answers."""

from pathlib import Path

import numpy as np
import pytest
from qiskit.quantum_info import Statevector
from scipy.linalg import hadamard

from qiskit_dfs import DFSError
from qiskit_dfs.encoders.unitary import input_slots
from tests.benchmarks import widths
from tests.code_kinds import KINDS, local_dephasing

WIDTH = 11  # the narrowest at which codes no longer default to dense matrices


def dense_states(code):
    return code.isometry.reshape(code.dim, code.gauge_dim, code.logical_dim)


@pytest.mark.parametrize("levels", [2, 3])
@pytest.mark.parametrize("kind", KINDS)
def test_fidelity_and_acceptance_are_the_sums_over_all_errors(kind, levels):
    model = widths.first_levels(kind, WIDTH, levels)
    code = model.code
    chance = 0.02
    noise = local_dephasing(WIDTH, chance)
    fidelity = code.fidelity(noise)
    acceptance = code.acceptance(noise)

    # Row z of the Hadamard matrix is the diagonal of the string of Z on the bits of z.
    states = dense_states(code)
    products = np.einsum("xgk,xhl->xgkhl", states.conj(), states)
    errors_in_code = np.tensordot(hadamard(code.dim, dtype=float), products, 1)
    weights = np.bitwise_count(np.arange(code.dim))
    chances = chance**weights * (1 - chance) ** (WIDTH - weights)
    traces = np.einsum("zglhl->zgh", errors_in_code)
    survived = np.einsum("z,zgh->", chances, np.abs(traces) ** 2) / levels
    stayed = np.einsum("z,zgkhl->", chances, np.abs(errors_in_code) ** 2)

    num_states = code.gauge_dim * levels
    assert fidelity == pytest.approx(survived / num_states, abs=1e-10)
    assert acceptance == pytest.approx(stayed / num_states, abs=1e-10)
    assert code.fidelity(model.channel) == pytest.approx(1, abs=1e-10)


@pytest.mark.parametrize("kind", ["gradient", "pairs", "pauli", "chained"])
def test_the_encoder_and_the_lifted_observable_agree_with_the_isometry(kind):
    model = widths.first_levels(kind, WIDTH, 2)
    encoded = Statevector.from_int(1, 2**WIDTH).evolve(model.code.encoder())
    amplitudes = np.tensordot(encoded.data, dense_states(model.code).conj(), 1)
    assert np.linalg.norm(amplitudes[:, 1]) == pytest.approx(1, abs=1e-9)
    observable = widths.CALLS["encode_observable"](model).to_matrix(sparse=True)
    assert np.vdot(encoded.data, observable @ encoded.data) == pytest.approx(-1, abs=1e-9)


@pytest.mark.parametrize("kind", ["pairs", "chained"])
def test_a_wide_qutrit_is_refused_only_where_the_manual_says(kind):
    model = widths.first_levels(kind, 31, 3)
    for name, call in widths.CALLS.items():
        try:
            call(model)
        except DFSError:
            assert widths.Cell(kind, 31, 3, name).may_be_refused, name


def test_the_manual_lists_each_refusal():
    page = (Path(__file__).parents[1] / "docs/reference/widths.md").read_text()
    for call, width in widths.REFUSED_FROM.items():
        assert any(f"`{call}`" in row and f"| {width} |" in row for row in page.splitlines()), call


@pytest.mark.parametrize("levels", [2, 3])
@pytest.mark.parametrize("kind", ["pauli", "chained"])
def test_a_contracted_isometry_holds_the_states_that_the_encoder_makes(kind, levels):
    code = KINDS[kind](15).code.subcode(levels)
    last_input = int(input_slots(code.gauge_dim, levels)[0, -1])
    last_level = Statevector.from_int(last_input, code.dim).evolve(code.encoder())
    assert np.allclose(code.isometry[:, levels - 1], last_level.data)
