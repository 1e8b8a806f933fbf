"""The choice of a code's encoder, from one table of candidates.

For each kind of code and each value of `synthesis`, `CANDIDATES` lists ways to build an encoder.
Those that apply to the code are built in order, until one ends the list. Of the circuits that were
built, the one with the fewest CX is chosen, and the earlier one in a tie.

A code is given as a `Source`, whose class is its kind and whose methods build the encoders:

- `unitary` is one dense gate, and `searched` is a numerical search on the dense isometry.
- `circuit` is the circuit that defines the code, if it has one, and `routed_*` is that on a map.
- `routed_core` is a search on only those qubits that the circuit entangles with its inputs.
- `tapered` splits all but the input qubits off a Pauli code, along the couplers.
- `permuted*` is a reversible circuit, for a code whose states are bit strings.
- `sequential` is a chain of small isometries, for a code of matrix product states.
- `*_by_factor` encodes each factor of a product on its own. A product that `is_tight` has too few
  qubits for that.

A code has logical *levels*, and a *gauge*, the factor on which the noise acts. A *subcode* keeps
the first levels of its *parent* code. A *compact* encoder is one of few CX and one-qubit gates.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from qiskit import QuantumCircuit

from qiskit_dfs.encoders.connectivity import Couplings, adjacency, is_complete
from qiskit_dfs.encoders.least_error import coupler_costs, least_error_encoder
from qiskit_dfs.encoders.product import Factor, ProductSource
from qiskit_dfs.encoders.reversible.basis_states import MAX_STATES
from qiskit_dfs.encoders.routing import cx_count
from qiskit_dfs.encoders.sources import (
    CircuitSource,
    CliffordSource,
    MpsSource,
    Source,
    SubcodeSource,
    TunedSource,
)
from qiskit_dfs.encoders.subcode import subcode_encoder
from qiskit_dfs.exceptions import DFSError
from qiskit_dfs.utils.arguments import real_number
from qiskit_dfs.utils.dimensions import num_qubits_in

CompactCache: TypeAlias = dict[tuple[bytes, float], QuantumCircuit]
"""One code's compact encoders, by the bytes of their coupling matrix and by their error budget."""

# The most qubits on which the default is one unitary gate, if the code has another encoder. That
# gate is exact and quick to simulate, but its matrix grows fourfold with each qubit.
_MAX_DEFAULT_UNITARY_QUBITS = 10

# The most qubits on which a code that has more structure is encoded from its dense isometry. Each
# qubit more would serve a few more codes, in several times the time and memory.
_MAX_DENSE_QUBITS = 12

# The most qubits on which the numerical search competes with a code's own circuit, and with a
# sequential encoder. It sees the whole code and its couplings, so on few qubits it often wins. On
# more, it takes seconds and seldom does.
_MAX_QUBITS_AGAINST_CIRCUIT = 4
_MAX_QUBITS_AGAINST_SEQUENTIAL = 6

# The same, against an encoder that was made for more levels, and is therefore easier to beat.
_MAX_QUBITS_AGAINST_SUBCODE = 7

# The same, for a subcode of only a few states. On a line the search may save a third of the CX, but
# with more qubits or states it takes far over ten seconds.
_MAX_QUBITS_FOR_FEW_STATES = 10
_FEW_STATES = 8

# The same, against the tapered encoder of a Pauli subcode. The search may save a CX, in seconds.
_MAX_QUBITS_AGAINST_TAPERED = 10

# The most qubits on which bit strings are permuted. The search for that tries every pair of qubits
# as the controls of a gate, and so gets slow on more.
_MAX_PERMUTED_QUBITS = 64

# The most qubits and states for which a Pauli code is tapered. The time grows as the cube of the
# width. With more states, the code's own circuit is seldom beaten.
_MAX_TAPERED_QUBITS = 128
_MAX_TAPERED_STATES = 64

# The most states for which a reversible circuit competes with a sequential encoder, and with the
# encoders of a product's factors. It too sees all couplings, so with few states it often wins. With
# more, it takes up to a CX for each state and qubit, and loses.
_MAX_STATES_AGAINST_SEQUENTIAL = 64
_MAX_STATES_AGAINST_FACTORS = 256

# A subcode with a gauge, and at most this many CX for each qubit, does not search for its parent's
# encoder. That takes longer than its own search, and moving the gauge would use up any gain.
_FEW_CX_PER_QUBIT = 4


def _always(source: Source, circuit: QuantumCircuit) -> bool:
    """End the list of candidates, whatever circuit was built."""
    return True


def _never(source: Source, circuit: QuantumCircuit) -> bool:
    """Go on to the next candidates, which may beat the circuit that was built."""
    return False


def _has_one_cx_per_input(source: MpsSource, circuit: QuantumCircuit) -> bool:
    """Return whether an encoder has at most one CX per logical qubit, which is hard to beat."""
    return cx_count(circuit) <= source.num_logical_inputs


@dataclass(frozen=True)
class Candidate:
    """One way to build an encoder, and the codes for which it is tried.

    Attributes:
        build: A method of the code's `Source`. It returns the encoder, or None if it finds none.
        max_qubits: The code must have at most this many physical qubits.
        max_states: Its gauge_dim times its logical_dim must be at most this.
        only_if: A test of the source that must hold.
        unless: A test of the source that must not hold.
        ends_list: Given the source and the encoder built, whether to skip the later candidates.
    """

    build: Callable[..., QuantumCircuit | None]
    max_qubits: float = math.inf
    max_states: float = math.inf
    only_if: Callable[[Any], bool] | None = None
    unless: Callable[[Any], bool] | None = None
    ends_list: Callable[[Any, QuantumCircuit], bool] = _always

    def applies_to(self, source: Source) -> bool:
        """Return whether this candidate is tried for a code."""
        if source.num_qubits > self.max_qubits or source.num_states > self.max_states:
            return False
        if self.only_if is not None and not self.only_if(source):
            return False
        return self.unless is None or not self.unless(source)


def _tapered(build: Callable[..., QuantumCircuit | None]) -> Candidate:
    """Return the candidate that tapers a Pauli code, given the method that does so."""
    return Candidate(
        build, max_qubits=_MAX_TAPERED_QUBITS, max_states=_MAX_TAPERED_STATES, ends_list=_never
    )


_UNITARY = Candidate(Source.unitary)
_UNITARY_IF_NARROW = Candidate(Source.unitary, max_qubits=_MAX_DEFAULT_UNITARY_QUBITS)
_OWN_CIRCUIT = Candidate(CircuitSource.circuit)
_ROUTED_CIRCUIT = Candidate(CircuitSource.routed_circuit, ends_list=_never)
_SEARCHED_IF_TINY = Candidate(Source.searched, max_qubits=_MAX_QUBITS_AGAINST_CIRCUIT)

CANDIDATES: dict[type[Source], dict[str | None, list[Candidate]]] = {
    Source: {
        None: [_UNITARY],
        "unitary": [_UNITARY],
        "compact": [Candidate(Source.searched)],
    },
    CircuitSource: {
        None: [_OWN_CIRCUIT],
        "unitary": [_UNITARY],
        "compact": [_ROUTED_CIRCUIT, _SEARCHED_IF_TINY],
    },
    CliffordSource: {
        None: [_UNITARY_IF_NARROW, _OWN_CIRCUIT],
        "unitary": [_UNITARY],
        "clifford": [_OWN_CIRCUIT],
        "compact": [
            _ROUTED_CIRCUIT,
            _tapered(CliffordSource.tapered),
            _SEARCHED_IF_TINY,
        ],
    },
    SubcodeSource: {
        None: [_UNITARY_IF_NARROW, _OWN_CIRCUIT],
        "unitary": [_UNITARY],
        "compact": [
            _ROUTED_CIRCUIT,
            _tapered(SubcodeSource.tapered),
            Candidate(
                SubcodeSource.routed_core,
                max_qubits=_MAX_QUBITS_FOR_FEW_STATES,
                unless=SubcodeSource.is_pauli,
                ends_list=_never,
            ),
            Candidate(
                Source.searched,
                max_qubits=_MAX_QUBITS_AGAINST_TAPERED,
                only_if=SubcodeSource.is_pauli,
            ),
            Candidate(Source.searched, max_qubits=_MAX_QUBITS_AGAINST_SUBCODE),
            Candidate(
                Source.searched,
                max_qubits=_MAX_QUBITS_FOR_FEW_STATES,
                max_states=_FEW_STATES,
            ),
        ],
    },
    TunedSource: {
        None: [_OWN_CIRCUIT],
        "unitary": [_UNITARY],
        "compact": [Candidate(TunedSource.routed_with_cx)],
    },
    MpsSource: {
        None: [
            _UNITARY_IF_NARROW,
            Candidate(Source.unitary, max_qubits=_MAX_DENSE_QUBITS, unless=MpsSource.is_sequential),
            Candidate(MpsSource.as_compact),
        ],
        "unitary": [_UNITARY],
        "compact": [
            Candidate(
                MpsSource.sequential,
                only_if=MpsSource.is_sequential,
                ends_list=_has_one_cx_per_input,
            ),
            Candidate(Source.searched, max_qubits=_MAX_QUBITS_AGAINST_SEQUENTIAL),
            Candidate(
                Source.searched,
                max_qubits=_MAX_QUBITS_AGAINST_SUBCODE,
                only_if=MpsSource.needs_arithmetic,
            ),
            Candidate(
                MpsSource.permuted_products,
                max_qubits=_MAX_PERMUTED_QUBITS,
                max_states=_MAX_STATES_AGAINST_SEQUENTIAL,
                only_if=MpsSource.is_sequential,
            ),
            # The rest are for a code with more levels than a sequential encoder reaches.
            Candidate(
                MpsSource.permuted_products,
                max_qubits=_MAX_PERMUTED_QUBITS,
                max_states=MAX_STATES,
                unless=MpsSource.is_sequential,
            ),
            Candidate(
                Source.searched, max_qubits=_MAX_DENSE_QUBITS, unless=MpsSource.is_sequential
            ),
            Candidate(MpsSource.refuse, unless=MpsSource.is_sequential),
        ],
    },
    ProductSource: {
        None: [
            _UNITARY_IF_NARROW,
            Candidate(Source.unitary, max_qubits=_MAX_DENSE_QUBITS, only_if=ProductSource.is_tight),
            Candidate(ProductSource.default_by_factor),
        ],
        "unitary": [
            Candidate(Source.unitary, max_qubits=_MAX_DENSE_QUBITS),
            Candidate(ProductSource.unitary_by_factor),
        ],
        "compact": [
            Candidate(
                Source.searched, max_qubits=_MAX_DENSE_QUBITS, only_if=ProductSource.is_tight
            ),
            Candidate(ProductSource.compact_by_factor, ends_list=_never),
            Candidate(
                Source.permuted,
                max_qubits=_MAX_DENSE_QUBITS,
                max_states=_MAX_STATES_AGAINST_FACTORS,
            ),
        ],
    },
}
"""What to try, in order, for each class of source and each `synthesis`. None is the default."""


def can_use_encoder_of(parent: Factor, logical_dim: int) -> bool:
    """Return whether a code's encoder, cut down to its first `logical_dim` levels, may serve them.

    With a gauge, it takes only the levels of its whole qubits on wires of their own. And if nothing
    but its isometry is known, a search for under half of the levels finds a far shorter circuit.
    """
    if parent.gauge_dim > 1 and logical_dim > 2 ** num_qubits_in(parent.logical_dim):
        return False
    has_only_isometry = type(parent._encoder_source()) is Source
    return not has_only_isometry or 2 * logical_dim >= parent.logical_dim


def choose_encoder(
    source: Source,
    synthesis: str | None,
    coupling_map: Couplings,
    error_budget: float,
    cache: CompactCache,
    parent: Factor | None = None,
) -> QuantumCircuit:
    """Return a code's encoder, for the arguments that a user gave to `Code.encoder`.

    Args:
        source: The code.
        synthesis: The kind of circuit, or None for the code's default.
        coupling_map: For "compact", the pairs on which a CX may act, perhaps with their errors.
        error_budget: For "compact", the infidelity that may be spent on fewer CX.
        cache: The compact encoders of this code so far. New ones are added.
        parent: A code of which this is a subcode, and whose encoders serve it too; or None.
    """
    if synthesis == "compact":
        budget = real_number(error_budget, "error_budget")
        allowed = adjacency(coupling_map, source.num_qubits)
        costs = coupler_costs(coupling_map, source.num_qubits)
        compact = _CompactEncoders(source, parent, cache, budget)
        if costs is None:
            encoder = compact.with_fewest_cx(allowed)
        else:
            encoder = compact.with_least_error(costs)
        return encoder.copy(name="encoder")

    if coupling_map is not None or error_budget:
        raise DFSError('coupling_map and error_budget need synthesis="compact".')
    known_syntheses = list(CANDIDATES[type(source)])
    if synthesis not in known_syntheses:
        raise DFSError(
            'synthesis must be "unitary", "compact" or, for a Pauli code, "clifford", '
            f"not {synthesis!r}."
        )
    return _best_candidate(source, synthesis)


@dataclass(frozen=True)
class _CompactEncoders:
    """The compact encoders of one code within one budget.

    Attributes:
        source: The code. Its `block` holds its dimensions.
        parent: A code of which this is a subcode, and whose encoders serve it too; or None.
        cache: The encoders found so far, to which new ones are added.
        budget: The infidelity that may be spent on fewer CX.
    """

    source: Source
    parent: Factor | None
    cache: CompactCache
    budget: float

    def with_fewest_cx(self, allowed: np.ndarray) -> QuantumCircuit:
        """Return the shortest one with CX only where ``allowed[control, target]``."""
        # A complete graph is a view of one row. Writing out its bytes would take quadratic memory.
        graph_bytes = b"" if is_complete(allowed) else allowed.tobytes()
        key = (graph_bytes, self.budget)
        if key not in self.cache:
            own = _best_candidate(self.source, "compact", allowed=allowed, budget=self.budget)
            self.cache[key] = self._or_that_of_parent(own, allowed)
        return self.cache[key]

    def with_least_error(self, costs: np.ndarray) -> QuantumCircuit:
        """Return the one with the least sum of ``costs[control, target]`` over its CX."""
        key = (costs.tobytes(), self.budget)
        if key not in self.cache:
            # `least_error_encoder` compares the shortest encoders on a few subsets of the couplers.
            # For a small code it searches on from the best, and only that needs the dense isometry.
            get_isometry = self.source.isometry
            self.cache[key] = least_error_encoder(
                self.with_fewest_cx, get_isometry, costs, self.budget
            )
        return self.cache[key]

    def _or_that_of_parent(self, own: QuantumCircuit, allowed: np.ndarray) -> QuantumCircuit:
        """Return a subcode's `own` encoder, or its parent's, cut down, if that has fewer CX."""
        if self.parent is None:
            return own
        if not _may_beat_subcode(self.parent._encoder_source(), self.source, cx_count(own)):
            return own

        # An infidelity is a mean over the levels, and all of it may lie in those of the subcode.
        num_own_levels = self.source.block.logical_dim
        share = num_own_levels / self.parent.logical_dim
        edges = None if is_complete(allowed) else np.argwhere(allowed).tolist()
        try:
            borrowed = self.parent.encoder(
                "compact", coupling_map=edges, error_budget=share * self.budget
            )
        except DFSError:  # the parent has too many levels for an encoder
            return own
        num_logical_qubits = num_qubits_in(self.parent.logical_dim)
        gauge_dim = self.parent.gauge_dim
        cut_down = subcode_encoder(borrowed, num_logical_qubits, gauge_dim, num_own_levels, allowed)
        return min(own, cut_down, key=cx_count)


def _may_beat_subcode(parent: Source, subcode: Source, num_cx: int) -> bool:
    """Return whether a code's encoder is worth building, if that of its subcode has `num_cx` CX.

    One in closed form always is. A searched one takes up to minutes, and is far longer than that of
    a subcode which is sequential, or has under half of the levels.
    """
    if parent.has_closed_form():
        return True
    if subcode.is_sequential() or 2 * subcode.num_states < parent.num_states:
        return False
    return subcode.block.gauge_dim == 1 or num_cx > _FEW_CX_PER_QUBIT * subcode.num_qubits


def _best_candidate(source: Source, synthesis: str | None, **options: Any) -> QuantumCircuit:
    """Build the candidates that the table lists for a code, and return the one with fewest CX.

    The `options` go to each method that builds one. Only "compact" has any: the matrix `allowed`
    of the pairs on which a CX may act, and the `budget` of infidelity.
    """
    circuits = []
    for candidate in CANDIDATES[type(source)][synthesis]:
        if not candidate.applies_to(source):
            continue
        circuit = candidate.build(source, **options)
        if circuit is None:
            continue
        circuits.append(circuit)
        if candidate.ends_list(source, circuit):
            break
    return min(circuits, key=cx_count)
