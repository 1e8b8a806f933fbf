"""Refuse a wide noisy circuit whose decay is too large to follow, before it is multiplied out.

The operators of most wide circuits fill up and are refused after a few layers. Those of a
*classical* circuit never do: each of its Kraus operators takes a bit string to a multiple of one
bit string, as CX, ZZ phases and relaxation do. Multiplying them out takes many seconds on 19
qubits, while following the bit strings takes a fraction of one.

A function of the bit strings is held as an array, indexed by the integer that the bits spell.

A layer is a channel on a few `qubits`, and its `stack` holds its Kraus operators. An entry up to
`NEGLIGIBLE` is rounding, and one above `tolerance.beyond_doubt` is surely real.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from qiskit_dfs.algebra.dynamics.noiseless_subsystems import require_reduction
from qiskit_dfs.algebra.tolerance import NEGLIGIBLE, Tolerance
from qiskit_dfs.codes.find.circuit_balance import is_classical, is_surely_unbalanced
from qiskit_dfs.noise.channel_layers import Layer
from qiskit_dfs.noise.subsystems import site_table

_MAX_LAYER_QUBITS = 4
"""The widest layer that is inspected. That takes its dense matrices, so wider ones are slow."""


def refuse_classical_circuit(layers: Sequence[Layer], width: int, tolerance: Tolerance) -> None:
    """Raise the `DFSError` that following the decay of layers in sequence is sure to lead to.

    Decay is followed on at least one state of each sector, which is a set of bit strings that no
    diagonal element of the noise algebra tells apart. Only a classical circuit whose decay
    will surely be followed is refused here.
    """
    if not layers or not all(_is_classical_layer(layer) for layer in layers):
        return
    if not (_decays_to_zero(layers, tolerance) or is_surely_unbalanced(layers, width, tolerance)):
        return
    for num_sectors in _sector_counts(layers, width, tolerance):
        require_reduction(2**width, num_generators=1, gauge_states=num_sectors)


def _is_classical_layer(layer: Layer) -> bool:
    """Return whether a layer's Kraus operators only permute and scale bit strings.

    That is, none has two nonzero entries in one row or in one column. At least one of them must
    also be invertible. A layer that would be slow to inspect gives False.
    """
    if len(layer.qubits) > _MAX_LAYER_QUBITS:
        return False
    kraus_operators_need_solving = not layer.has_cheap_kraus
    if kraus_operators_need_solving:
        return False
    if not is_classical(layer.stack):
        return False
    # Such an operator is invertible exactly if none of its columns is empty.
    has_entry = np.abs(layer.stack) > NEGLIGIBLE  # with axes (operator, row, column)
    is_invertible = has_entry.any(axis=1).all(axis=1)
    return bool(is_invertible.any())


def _decays_to_zero(layers: Sequence[Layer], tolerance: Tolerance) -> bool:
    """Return whether some layer clearly leads into the state 0…0, and none leads out of it."""
    # A stack has the axes (operator, state after, state before), and index 0 is the state 0…0.
    outflows = [layer.stack[:, 1:, 0] for layer in layers]
    inflows = [layer.stack[:, 0, 1:] for layer in layers]
    largest_outflow = max(np.abs(amplitudes).max() for amplitudes in outflows)
    largest_inflow = max(np.abs(amplitudes).max() for amplitudes in inflows)
    return largest_outflow <= NEGLIGIBLE and largest_inflow > tolerance.beyond_doubt


def _sector_counts(layers: Sequence[Layer], width: int, tolerance: Tolerance) -> Iterator[int]:
    """Yield growing lower bounds on the number of sectors of a classical circuit.

    Take an invertible Kraus operator from every layer but one, and a singular K from that one. The
    projector on the kernel of their product is in the algebra. The kernel is spanned by the inputs
    that the earlier layers turn into a bit string that K annihilates. That projector is diagonal,
    so it tells those inputs from all others. One bound is yielded for each K that is clearly
    singular.

    A sector is a set of bit strings that no diagonal element of the noise algebra tells apart.
    `width` is the number of qubits.
    """
    # Entry s labels the sector of the input that the layers so far have turned into bit string s.
    sectors = np.zeros(2**width, dtype=np.int64)
    for layer in layers:
        # This is each bit string as an integer, with the axes (layer's bits, other bits).
        table = site_table(layer.qubits, (2,) * width)
        magnitudes = np.abs(layer.stack)
        column_sizes = magnitudes.max(axis=1)  # with axes (operator, column)

        for sizes in column_sizes:
            is_annihilated = sizes <= NEGLIGIBLE
            are_others_clear = np.all(sizes[~is_annihilated] > tolerance.beyond_doubt)
            if is_annihilated.any() and are_others_clear:
                # Split each sector into the strings that this operator annihilates, and the rest.
                sectors[table] = 2 * sectors[table] + is_annihilated[:, None]
                labels, sectors = np.unique(sectors, return_inverse=True)
                yield len(labels)

        # Move on through the operator that is furthest from singular.
        weakest_column_sizes = column_sizes.min(axis=1)  # one for each operator
        invertible = magnitudes[weakest_column_sizes.argmax()]
        column_of_row = invertible.argmax(axis=1)
        # Each bit string takes over the label of the one that this operator maps to it.
        sectors[table] = sectors[table[column_of_row]]
