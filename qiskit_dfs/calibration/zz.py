"""Static ZZ rates: those that a backend reports, and those that a user gives."""

import math
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from typing import Any, TypeAlias

from qiskit.providers import BackendV2
from qiskit.transpiler import Target
from qiskit.utils import apply_prefix

from qiskit_dfs.exceptions import DFSError, warn
from qiskit_dfs.utils.arguments import qubit_indices, real_number

ZZRates: TypeAlias = Mapping[tuple[int, int], float]
"""ζ in hertz for pairs of qubits, each of which turns under H = 2π ζ |11⟩⟨11|."""


def reported_zz(device: BackendV2 | Target, coupled_pairs: Collection[Sequence[int]]) -> ZZRates:
    """Return the ZZ rates that an IBM backend lists as ``zz_<a><b>``, in hertz by pair of qubits.

    The two numbers have no separator, so ``zz_112`` could be the pair (1, 12) or (11, 2). It must
    be one of the `coupled_pairs`. If several fit, those with the lower qubit first are preferred,
    since IBM writes them so. If that still leaves several, the rate is left out with a warning. A
    rate of 0 means that it was not measured, and is left out too.
    """
    pairs_by_name = defaultdict(set)
    for a, b in coupled_pairs:
        pairs_by_name[f"zz_{a}{b}"].add((a, b))
        pairs_by_name[f"zz_{b}{a}"].add((b, a))

    rates = {}
    for entry in _general_properties(device):
        if entry.name not in pairs_by_name:
            continue
        if not entry.value or not math.isfinite(entry.value):
            continue
        matching = list(pairs_by_name[entry.name])
        ascending = [(a, b) for a, b in matching if a < b]
        pairs = ascending or matching
        if len(pairs) == 1:
            lower, higher = sorted(pairs[0])
            hertz = apply_prefix(entry.value, entry.unit or "GHz")
            rates[lower, higher] = hertz
        else:
            warn(
                f"The backend's {entry.name} fits each of the couplers {sorted(pairs)}, so it "
                "is not counted. Give their rates as zz={(a, b): hertz}."
            )
    return rates


def _general_properties(device: BackendV2 | Target) -> list[Any]:
    """Return an IBM backend's ``properties().general``, or an empty list for any other device.

    Each entry has a ``name``, a ``value`` and a ``unit``.
    """
    get_properties = getattr(device, "properties", None)
    if not callable(get_properties):
        return []
    return getattr(get_properties(), "general", None) or []


def validated_zz(zz: ZZRates, num_qubits: int | None) -> ZZRates:
    """Check the user's ZZ rates, and return them with the lower qubit of each pair first."""
    maps_pairs = isinstance(zz, Mapping) and all(
        isinstance(pair, tuple) and len(pair) == 2 for pair in zz
    )
    if not maps_pairs:
        raise DFSError("zz must map pairs of qubits to rates in hertz, such as {(0, 1): 60e3}.")
    rates: dict[tuple[int, int], float] = {}
    for pair, given_rate in zz.items():
        # This raises unless the two are distinct qubits, and below `num_qubits` if that is given.
        a, b = sorted(qubit_indices(pair, "zz", num_qubits))
        rate = real_number(given_rate, "Each rate in zz", least=-math.inf)
        if (a, b) in rates and rates[a, b] != rate:
            raise DFSError(f"zz gives two rates for qubits {a} and {b}. Give each pair once.")
        rates[a, b] = rate
    return rates
