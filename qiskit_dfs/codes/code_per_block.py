"""The code of each block that some logical qubits need."""

import math
from collections.abc import Sequence

from qiskit_dfs.codes.code import Code, require_code, width_of
from qiskit_dfs.exceptions import DFSError


def block_codes(code: Code | Sequence[Code], num_qubits: int) -> list[Code]:
    """Return the given codes, or the one code as often as it takes to hold `num_qubits`."""
    codes = list(map(require_code, code if isinstance(code, list | tuple) else [code]))
    for each in codes:
        width_of(each)
        if each.logical_unitary is not None or each.logical_hamiltonian is not None:
            raise DFSError(
                "This code rotates, and a circuit does not tell by how much. Pass "
                "Code(code.isometry, code.gauge_dim), and undo the rotation in the logical circuit."
            )
    room = sum(each.num_logical_qubits for each in codes)
    if isinstance(code, Code) and room:
        return codes * math.ceil(num_qubits / room)
    if room < num_qubits:
        raise DFSError(
            f"The codes hold {room} logical qubit(s), but {num_qubits} are needed. Add a block."
        )
    return codes
