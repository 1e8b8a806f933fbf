"""Codes that are tensor products of codes on disjoint groups of qubits, at any width.

A factor of m levels holds ⌊log₂ m⌋ *whole* logical qubits. A *wire* is a qubit of the encoder
circuit, whose inputs arrive on the first wires. The *acceptance* is the chance that a state stays
in the code.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np

from qiskit_dfs.algebra.mps.code_mps import MAX_BOND, CodeMps
from qiskit_dfs.algebra.products import factor_levels, product_isometry
from qiskit_dfs.algebra.result import Block
from qiskit_dfs.codes.code import Cluster, Code, width_of
from qiskit_dfs.codes.io.archive import Fields, reader_of
from qiskit_dfs.codes.io.product_format import product_fields, read_product_fields
from qiskit_dfs.codes.level_boxes import LevelBoxes
from qiskit_dfs.codes.product_fidelity import first_levels_score
from qiskit_dfs.codes.product_owners import default_owners
from qiskit_dfs.codes.score import Score
from qiskit_dfs.codes.wide_code import WideCode
from qiskit_dfs.encoders.product import ProductSource
from qiskit_dfs.encoders.sources import Source
from qiskit_dfs.noise.channel import Channel
from qiskit_dfs.utils.dimensions import num_qubits_for


class ProductCode(WideCode):
    """The product of some codes, its factors, or the first levels of that product.

    Gauge states and logical levels are numbered as `factor_levels` says, with one exception. If the
    factors hold K whole qubits in all, the first 2**K levels are the states of those qubits, and
    bit j of such a level goes to the factor ``owners[j]``.

    Args:
        factors: The codes.
        groups: The qubits of each.
        logical_dim: How many levels to keep; by default all.
        owners: The factor of each whole logical qubit; by default, those that are cheapest to
            encode come first.

    Attributes:
        factors: As given.
        groups: As given.
    """

    _prints_as_code = True

    _is_product = True

    def __init__(
        self,
        factors: Sequence[Code],
        groups: Sequence[Sequence[int]],
        logical_dim: int | None = None,
        owners: Sequence[int] | None = None,
    ) -> None:
        self.factors = factors
        self.groups = groups
        self._given_owners = owners

        num_qubits = sum(len(group) for group in groups)
        gauge_dim = math.prod(factor.gauge_dim for factor in factors)
        num_levels = logical_dim or math.prod(self._factor_logical_dims)
        super().__init__(Block(2**num_qubits, gauge_dim, num_levels, self._build_isometry))

    @property
    def _factor_logical_dims(self) -> list[int]:
        """The number of logical levels of each factor."""
        return [factor.logical_dim for factor in self.factors]

    @property
    def _has_all_levels(self) -> bool:
        """Whether the code is the whole product, and not only its first levels."""
        return self.logical_dim == math.prod(self._factor_logical_dims)

    @cached_property
    def owners(self) -> Sequence[int]:
        """For each whole logical qubit, the index of the factor that holds it."""
        if self._given_owners is not None:
            return self._given_owners
        return default_owners(self.factors, self.groups)

    def _build_isometry(self) -> np.ndarray:
        """Return the dense matrix whose columns are the code's states."""
        blocks = [factor._block for factor in self.factors]
        return product_isometry(blocks, self.groups, self._levels_of_factors(self.logical_dim))

    def _matrix_product(self, num_levels: int) -> CodeMps | None:
        """Return the first levels as a matrix product state that passes through each factor."""
        # Each level may need its own index on a bond, and no larger bond is ever built.
        if num_levels > MAX_BOND:
            return None
        levels_of_factors = self._levels_of_factors(num_levels)
        parts = []
        for factor, levels in zip(self.factors, levels_of_factors, strict=True):
            num_levels_used = int(levels.max()) + 1
            part = factor._matrix_product(num_levels_used)
            if part is None:
                return None
            parts.append(part)
        return CodeMps.of_product(parts, self.groups, levels_of_factors)

    def _levels_of_factors(self, num_levels: int) -> list[np.ndarray]:
        """Return, for each factor, its level in each of the product's first `num_levels` levels.

        With owners [0, 1, 0], the product's level 0b110 is level 0b10 of factor 0, and level 0b1
        of factor 1.
        """
        # Deal out the bits of each level that the whole logical qubits hold, the lowest bit first.
        whole_levels = np.arange(min(num_levels, 2 ** len(self.owners)))
        levels = np.zeros((len(self.factors), num_levels), dtype=int)
        bits_so_far: Counter[int] = Counter()
        num_bits = num_qubits_for(num_levels)
        for bit, owner in enumerate(self.owners[:num_bits]):
            bit_values = (whole_levels >> bit) & 1
            levels[owner, whole_levels] += bit_values << bits_so_far[owner]
            bits_so_far[owner] += 1

        later_levels = np.arange(len(whole_levels), num_levels)
        if later_levels.size:
            levels[:, later_levels] = factor_levels(later_levels, self._factor_logical_dims)
        return list(levels)

    def _first_levels(self, logical_dim: int) -> Code:
        """Return the subcode of `logical_dim` levels, which is again a product."""
        if logical_dim > 2 ** len(self.owners):
            return ProductCode(self.factors, self.groups, logical_dim, self.owners)

        # These levels need only the first logical qubits, so cut each factor down to its share.
        owners = self.owners[: num_qubits_for(logical_dim)]
        num_qubits_kept = Counter(owners)  # by the index of the factor
        factors = [
            factor.subcode(2 ** num_qubits_kept[index]) for index, factor in enumerate(self.factors)
        ]
        return ProductCode(factors, self.groups, logical_dim, owners)

    @cached_property
    def _product_source(self) -> ProductSource:
        """What the encoder is built from. It is kept, since it caches the encoder's arithmetic."""
        return ProductSource(self._block, self.factors, self.groups, self.owners)

    def _encoder_source(self) -> Source:
        """Return what an encoder can be built from: the isometry, and the factors."""
        return self._product_source

    @property
    def _num_factor_qubits(self) -> int:
        """How many of the logical qubits each lie within one factor."""
        return min(self.num_logical_qubits, len(self.owners))

    @property
    def _needs_arithmetic(self) -> bool:
        """Whether the encoder must compute the factors' levels, and not just deal out qubits."""
        return len(self._product_source.inputs.arithmetic) > 0

    def _in_place(self) -> tuple[Code, list[int]]:
        """Renumber the qubits so that the encoder moves no input from one to another.

        Return the renumbered code, and the new number of each qubit.
        """
        # A qubit on which a factor takes an input gets the number of the wire that holds the input.
        # `destinations` maps each wire that holds an input to that qubit.
        qubit_of_input_wire = self._product_source.destinations
        wire_of_qubit = {qubit: wire for wire, qubit in qubit_of_input_wire.items()}

        # The other qubits get the numbers that are left, in order.
        qubits = range(width_of(self))
        other_qubits = [qubit for qubit in qubits if qubit not in wire_of_qubit]
        other_wires = [wire for wire in qubits if wire not in qubit_of_input_wire]
        wire_of_qubit.update(zip(other_qubits, other_wires, strict=True))

        new_numbers = [wire_of_qubit[qubit] for qubit in qubits]
        groups = [[new_numbers[qubit] for qubit in group] for group in self.groups]
        return ProductCode(self.factors, groups, self.logical_dim, self.owners), new_numbers

    def _independent_parts(self, channel: Channel) -> list[Cluster]:
        """Return the `_clusters` of a whole product, or nothing if it has only its first levels."""
        return self._clusters(channel) if self._has_all_levels else []

    def _clusters(self, channel: Channel) -> list[Cluster]:
        """Split the factors into the finest sets on which a channel acts independently.

        Each cluster has the indices of its factors, their physical and their logical qubits, and
        the code and the channel on those physical qubits alone.
        """
        factor_of_first_qubit = {group[0]: index for index, group in enumerate(self.groups)}
        bits_of_factor = defaultdict(list)  # the logical qubits that each factor holds
        for bit, owner in enumerate(self.owners):
            bits_of_factor[owner].append(bit)

        clusters = []
        # `on_groups` joins the groups that the noise connects, and gives the noise on each union.
        for qubits, local_channel in channel.on_groups(self.groups):
            # The qubits are a union of groups, so a factor is among them if its first qubit is.
            members = sorted(
                factor_of_first_qubit[qubit] for qubit in qubits if qubit in factor_of_first_qubit
            )
            bits = [bit for member in members for bit in bits_of_factor[member]]
            local_code = self._product_of(members, qubits)
            clusters.append(Cluster(members, qubits, bits, local_code, local_channel))
        return clusters

    def _product_of(self, members: list[int], qubits: list[int]) -> Code:
        """Return the product of some factors alone, with its logical qubits in their order.

        Args:
            members: The indices of those factors.
            qubits: All of their qubits, which the result numbers 0, 1, 2, ... in this order.
        """
        factors = [self.factors[member] for member in members]
        if len(factors) == 1:
            return factors[0]

        new_number = {qubit: index for index, qubit in enumerate(qubits)}
        groups = []
        owners = []
        for index, member in enumerate(members):
            groups.append([new_number[qubit] for qubit in self.groups[member]])
            owners += [index] * self.factors[member].num_logical_qubits
        return ProductCode(factors, groups, owners=owners)

    def _score(self, channel: Channel, undo: float) -> Score:
        """Return the fidelity and acceptance, part by part if the channel is a product too.

        `undo` is how much of a code's logical rotation the decoder undoes. Factors have none.
        """
        clusters = self._clusters(channel) if channel.num_qubits else []
        if len(clusters) < 2:
            return super()._score(channel, undo)
        if self._has_all_levels:
            scores = [cluster.code._score(cluster.channel, undo=0) for cluster in clusters]
            return Score.product(scores)

        # The first levels of a product are no product, but they are a union of a few: the boxes.
        boxes = LevelBoxes(self._factor_logical_dims, self.owners, self.logical_dim)
        return first_levels_score(clusters, boxes)

    @property
    def _signature(self) -> Hashable:
        """The shape, and the signature of each factor."""
        return super()._signature, tuple(factor._signature for factor in self.factors)

    def _equals(self, other: Self) -> bool:
        """Return whether another product has equal factors, placed and numbered in the same way."""
        own_groups = [list(group) for group in self.groups]
        other_groups = [list(group) for group in other.groups]
        if own_groups != other_groups or list(self.factors) != list(other.factors):
            return False
        return list(self.owners) == list(other.owners)

    def _fields(self) -> dict[str, Any]:
        """Return the entries of the saved file, which include those of every factor."""
        fields = product_fields(self.factors, self.groups, self.logical_dim, self.owners)
        return {"version": 3, "kind": "product", **fields}


@reader_of("product")
def _read_product_code(fields: Fields) -> Code:
    """Return the product code whose saved file has these entries."""
    factors, groups, logical_dim, owners = read_product_fields(fields)
    return ProductCode(factors, groups, logical_dim, owners)
