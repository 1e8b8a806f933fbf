"""The subsystems that the parts of some noise name."""

import math
from collections.abc import Iterable
from itertools import accumulate
from operator import mul

from qiskit.quantum_info import Operator, ScalarOp

from qiskit_dfs.exceptions import warn
from qiskit_dfs.noise.adapters.qobj import is_qobj, qobj_dims
from qiskit_dfs.noise.layers import Sites, sites_of


def operator_sites(operators: Iterable[object], dim: int) -> Sites:
    """Return the subsystems that the operators name; plain matrices name none."""
    named = []
    for operator in operators:
        if isinstance(operator, Operator | ScalarOp):
            named.append(operator.input_dims())
        elif is_qobj(operator):
            named.append(qobj_dims(operator))
    return common_sites(named, dim)


def common_sites(named: Iterable[Sites], dim: int) -> Sites:
    """Return the finest of several divisions of one space, with a warning if they conflict."""
    divisions = dict.fromkeys(
        tuple(int(size) for size in sites if size > 1) for sites in named if math.prod(sites) == dim
    )
    finest = max(divisions, key=len, default=()) or sites_of(dim)
    for other in divisions:
        if not set(accumulate(other, mul)) <= set(accumulate(finest, mul)):
            warn(
                f"Parts of the noise have subsystems of dimensions {finest} and {other}, lowest "
                "first. The former are used. Check the order of the tensor factors."
            )
    return finest
