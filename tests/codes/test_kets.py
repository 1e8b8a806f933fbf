import re

import numpy as np
import pytest
from qiskit.quantum_info import Statevector, random_unitary

from qiskit_dfs import Code, DFSError, chained_collective_code


def test_labels_follow_qiskit_and_the_columns_follow_the_convention():
    columns = [Statevector.from_label(label).data for label in ("001", "011", "100", "110")]
    code = Code(np.transpose(columns) * [1, -1, 1j, -1j], gauge_dim=2)
    assert code.kets().splitlines() == [
        "|0_G, 0_L⟩ = |001⟩",
        "|0_G, 1_L⟩ = -|011⟩",
        "|1_G, 0_L⟩ = i|100⟩",
        "|1_G, 1_L⟩ = -i|110⟩",
    ]


def test_levels_of_a_qudit_are_numbered_and_rounding_is_left_out():
    code = Code([[0.6], [1e-12], [-0.8 + 1e-12j]])
    assert repr(code.kets()) == "|0_L⟩ = 0.6|0⟩ - 0.8|2⟩"


def test_the_text_gives_back_the_amplitudes():
    isometry = random_unitary(8, seed=0).data[:, :3]
    written = re.findall(r"\((.*?)i\)", Code(isometry).kets())
    amplitudes = np.reshape([complex(f"{number}j") for number in written], (3, 8))
    assert abs(amplitudes.T - isometry).max() < 1e-4


def test_jupyter_gets_aligned_equations():
    assert Code(np.eye(4)[:, 1:3]).kets()._repr_latex_() == (
        r"$$\begin{aligned} |0_L\rangle &= |01\rangle \\ |1_L\rangle &= |10\rangle \end{aligned}$$"
    )


def test_a_wide_code_is_refused_before_its_isometry_is_built():
    with pytest.raises(DFSError, match="too many to write as kets"):
        chained_collective_code(50).kets()
