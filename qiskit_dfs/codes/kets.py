"""The states of a small code, written out as sums of kets."""

from typing import Self

import numpy as np

from qiskit_dfs.algebra.result import Block
from qiskit_dfs.exceptions import DFSError

_DECIMALS = 4
_MOST_AMPLITUDES = 2**14


class Kets(str):
    """Lines of kets, which show without quotes at a prompt, and typeset in Jupyter."""

    @classmethod
    def of(cls, block: Block) -> Self:
        """Write out each column of a block's isometry."""
        if block.dim * block.gauge_dim * block.logical_dim > _MOST_AMPLITUDES:
            raise DFSError(
                f"This code has over {_MOST_AMPLITUDES} amplitudes, too many to write as kets. "
                "Take a subcode, or look at its isometry or its encoder."
            )
        lines = []
        for column, state in enumerate(block.isometry.T):
            gauge, logical = divmod(column, block.logical_dim)
            name = f"{gauge}_G, {logical}_L" if block.gauge_dim > 1 else f"{logical}_L"
            lines.append(f"|{name}⟩ = {_superposition(state)}")
        return cls("\n".join(lines))

    def __repr__(self) -> str:
        return str(self)

    def _repr_latex_(self) -> str:
        markup = {"⟩": r"\rangle", "=": "&=", "\n": r" \\ "}
        return rf"$$\begin{{aligned}} {self.translate(str.maketrans(markup))} \end{{aligned}}$$"


def _superposition(state: np.ndarray) -> str:
    """Write the terms that do not round to zero, with bit strings if the system has qubits."""
    dim, rounded = len(state), state.round(_DECIMALS)
    label = f"0{dim.bit_length() - 1}b" if dim.bit_count() == 1 else "d"
    terms = (f"{_coefficient(rounded[i])}|{i:{label}}⟩" for i in np.flatnonzero(rounded))
    return " + ".join(terms).replace("+ -", "- ")


def _coefficient(amplitude: complex) -> str:
    real, imaginary = amplitude.real, amplitude.imag
    if real and imaginary:
        return f"({real:g}{imaginary:+g}i)"
    number = f"{real or imaginary:g}"
    return {"1": "", "-1": "-"}.get(number, number) + ("i" if imaginary else "")
