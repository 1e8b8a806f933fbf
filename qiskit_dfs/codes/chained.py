"""The chained code against collective noise, for wide registers."""

from functools import partial
from typing import Any

from qiskit_dfs.codes.circuit_code import CircuitCode
from qiskit_dfs.codes.code import Code
from qiskit_dfs.codes.restore import Fields, integer, reader_of
from qiskit_dfs.encoders.chained import chained_encoder
from qiskit_dfs.utils.arguments import whole_number
from qiskit_dfs.utils.resources import require_memory

_BYTES_PER_LINK = 10_000


def chained_collective_code(num_logical_qubits: int) -> Code:
    """Return k logical qubits on 2k+1, safe from all collective noise, encoded with 5k CX.

    This is the code of Li, Nakahara, Poon, Sze and Tomita (arXiv:1106.5210). The gauge is a qubit.

    Examples:
        >>> code = chained_collective_code(50)
        >>> code.num_qubits, code.encoder().count_ops()["cx"]
        (101, 250)
    """
    count = whole_number(num_logical_qubits, "num_logical_qubits")
    require_memory(_BYTES_PER_LINK * count, f"A chain of {count} links", "Use a shorter one")
    return ChainedCode(partial(chained_encoder, count), 2 * count + 1, 1, count)


class ChainedCode(CircuitCode):
    """The code that `chained_collective_code` returns."""

    def _fields(self) -> dict[str, Any]:
        return {"kind": "chained", "num_logical_qubits": self.num_logical_qubits}


@reader_of("chained")
def _restore_chained_code(fields: Fields) -> Code:
    return chained_collective_code(integer(fields, "num_logical_qubits"))
