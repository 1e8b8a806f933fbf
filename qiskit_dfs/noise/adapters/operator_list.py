"""Plain operators: a channel if they preserve the trace, and otherwise error generators."""

from collections.abc import Sequence

from qiskit_dfs.algebra.tolerance import NEAR_CHANNEL, ROUNDING, VISIBLE, Tolerance
from qiskit_dfs.noise.adapters.operators import read_operators
from qiskit_dfs.noise.adapters.sites import operator_sites
from qiskit_dfs.noise.channel import Channel
from qiskit_dfs.noise.error_set import ErrorSet
from qiskit_dfs.noise.layers import KrausLayer, PauliLayer
from qiskit_dfs.noise.operands import pauli_strings, to_matrices
from qiskit_dfs.noise.precision import rounding_flaw, trace_defect, trace_flaw


def read_operator_list(items: Sequence[object], tolerance: Tolerance) -> Channel | ErrorSet:
    """Read operators, each in any accepted form."""
    operators = read_operators(items)
    if (strings := pauli_strings(operators)) is not None:
        x, z, sizes = strings
        if sizes.max() > 2 or abs(sizes @ sizes - 1) > VISIBLE:
            return ErrorSet(operators)
        occurs, qubits = sizes > ROUNDING, tuple(range(len(x)))
        strikes = PauliLayer(
            x[:, occurs], z[:, occurs], sizes[occurs] ** 2 / (sizes @ sizes), qubits
        )
        return Channel((2,) * len(x), [[strikes]])
    matrices = to_matrices(operators)
    defect, rounding = trace_defect(matrices), rounding_flaw(matrices)
    if defect > max(NEAR_CHANNEL, min(3 * tolerance.input_error, 0.5)):
        return ErrorSet(matrices, rounding)
    sites = operator_sites(items, matrices[0].shape[0])
    flaw = max(trace_flaw(defect), rounding)
    return Channel(sites, [[KrausLayer(matrices, tuple(range(len(sites))), flaw)]])
