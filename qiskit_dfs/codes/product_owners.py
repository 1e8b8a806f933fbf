"""The logical basis of a product code: which of its factors holds, or *owns*, each logical qubit.

Logical qubit j enters the encoder on qubit j, and must be moved to the group of its owner. The best
owners thus depend on the coupling map, but a code's basis may not. So a narrow code of bit strings
takes those that suit a line, and any other code those that are best with all pairs coupled.
"""

from collections.abc import Sequence

import numpy as np

from qiskit_dfs.codes.code import Code, tensor_of
from qiskit_dfs.encoders.reversible.basis_states import BasisStates

_MAX_QUBITS_FOR_A_LINE = 10
"""Up to this width, the owners that suit a line cost only a few CX if all pairs are coupled."""


def default_owners(factors: Sequence[Code], groups: Sequence[Sequence[int]]) -> list[int]:
    """Return the index of the factor that holds each whole logical qubit of a product.

    ``groups[i]`` has the qubits of ``factors[i]``.
    """
    num_qubits = sum(len(group) for group in groups)
    if num_qubits <= _MAX_QUBITS_FOR_A_LINE:
        owners = _owners_along_a_line(factors, groups)
        if owners is not None:
            return owners
    return _owners_with_fewest_moves(factors, groups)


def _owners_along_a_line(
    factors: Sequence[Code], groups: Sequence[Sequence[int]]
) -> list[int] | None:
    """Return the owners in order of the highest qubit that each logical qubit flips.

    On a line, that qubit sets how far the input travels, so the first subcodes are the cheapest.
    The result is None unless the states of every factor are bit strings.
    """
    owners = []
    highest_qubits = []
    for index, (factor, group) in enumerate(zip(factors, groups, strict=True)):
        states = BasisStates.of_isometry(tensor_of(factor))
        if states is None:
            return None
        for bit in range(factor.num_logical_qubits):
            is_flipped = states.table[:, 2**bit]  # for each qubit, between the levels 0 and 2**bit
            owners.append(index)
            highest_qubits.append(np.compress(is_flipped, group).max())
    return [owners[position] for position in np.argsort(highest_qubits, kind="stable")]


def _owners_with_fewest_moves(
    factors: Sequence[Code], groups: Sequence[Sequence[int]]
) -> list[int]:
    """Return the owners for which the fewest inputs have to be moved.

    The qubits that are cheap to encode come first, so that small subcodes have short encoders.
    Logical qubit j enters the encoder on wire j, and a factor takes its inputs on the first qubits
    of its group. Where those agree, the input need not be moved.
    """
    cheap_owner_at_wire: dict[int, int] = {}
    costly_owners = []
    for index, (factor, group) in enumerate(zip(factors, groups, strict=True)):
        num_cheap = factor._num_cheap_qubits  # its first logical qubits, which have a short encoder
        for wire in group[:num_cheap]:
            cheap_owner_at_wire[wire] = index
        costly_owners += [index] * (factor.num_logical_qubits - num_cheap)

    # The cheap qubits enter on the first wires. Each such wire goes to the factor that takes an
    # input there, if any does, and else to the next factor that takes one on a later wire.
    num_cheap_wires = len(cheap_owner_at_wire)
    owners_at_later_wires = (
        owner for wire, owner in cheap_owner_at_wire.items() if wire >= num_cheap_wires
    )
    cheap_owners = []
    for wire in range(num_cheap_wires):
        if wire in cheap_owner_at_wire:
            cheap_owners.append(cheap_owner_at_wire[wire])
        else:
            cheap_owners.append(next(owners_at_later_wires))
    return cheap_owners + costly_owners
