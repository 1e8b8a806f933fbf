"""The file kind "product": the arrays of each factor, and where its qubits and levels go."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from qiskit_dfs.codes.io.archive import Fields, integers, long_integer, read_code, require_intact

_FACTOR_KINDS = ("isometry", "pauli", "paths")


def product_fields(
    factors: Sequence[Any], groups: Sequence[Sequence[int]], logical_dim: int, owners: Sequence[int]
) -> dict[str, Any]:
    """Return the fields of the first `logical_dim` levels of a product of codes."""
    fields = {"logical_dim": hex(logical_dim), "owners": np.array(owners, dtype=np.int64)}
    for index, (factor, group) in enumerate(zip(factors, groups, strict=True)):
        own = {**factor._fields(), "qubits": np.array(group)}
        fields |= {f"{index}.{name}": value for name, value in own.items() if name != "version"}
    return fields


def read_product_fields(fields: Fields) -> tuple[list[Any], list[list[int]], int, list[int]]:
    """Check what `product_fields` wrote, and return what it was given."""
    nested: dict[str, Fields] = defaultdict(dict)
    for name, value in fields.items():
        index, dot, own = name.partition(".")
        if dot:
            nested[index][own] = value
    factors, groups = [], []
    for arrays in [nested[str(index)] for index in range(max(1, len(nested)))]:
        require_intact(str(arrays["kind"]) in _FACTOR_KINDS, "kind")
        require_intact(str(arrays.get("rotation", "none")) == "none", "rotation")
        factors.append(read_code(arrays))
        groups.append(integers(arrays, "qubits", 1).tolist())
        is_sorted = groups[-1] == sorted(groups[-1])
        require_intact(is_sorted and 0 < len(groups[-1]) == factors[-1].num_qubits, "qubits")
    qubits = sorted(qubit for group in groups for qubit in group)
    require_intact(qubits == list(range(len(qubits))), "qubits")
    owners = integers(fields, "owners", 1).tolist()
    whole = [index for index, each in enumerate(factors) for _ in range(each.num_logical_qubits)]
    require_intact(sorted(owners) == whole, "owners")
    logical_dim, most = (
        long_integer(fields, "logical_dim"),
        math.prod(f.logical_dim for f in factors),
    )
    least = 2 ** len(owners) // (2 if most == 2 ** len(owners) else 1)
    require_intact(least < logical_dim <= most, "logical_dim")
    return factors, groups, logical_dim, owners
