"""Encoders with few CX gates, from the isometry alone.

An isometry has the shape (d, n, m), for n gauge states and m logical levels. A budget is the
infidelity that may be spent on fewer gates, and is 0 for an exact encoder.

Tapering uses a Pauli symmetry of a code to split off one qubit, which leaves a smaller code to
encode. An `Ansatz` is a pattern of CZ gates with one-qubit gates between them, which a
`PatternSearch` fits to a code. A reversible encoder only permutes bit strings and gives them
phases.

A matrix `allowed` is true at [control, target] where a CX may act, and a `graph` is its symmetric
form. A circuit is *exact* if no amplitude of its output is off by over `AMPLITUDE_TOLERANCE`.
"""

from collections.abc import Callable, Iterable
from itertools import chain

import numpy as np
from qiskit import QuantumCircuit

from qiskit_dfs.algebra.least_squares import allowed_loss
from qiskit_dfs.algebra.linalg import dagger, polar_factor
from qiskit_dfs.algebra.tolerance import AMPLITUDE_TOLERANCE, NEGLIGIBLE
from qiskit_dfs.encoders.ansatz import Ansatz
from qiskit_dfs.encoders.compact.cz_patterns import MAX_FITTED_DIM, PatternSearch
from qiskit_dfs.encoders.compact.qiskit_synthesis import generic_encoders, require_synthesis_memory
from qiskit_dfs.encoders.compact.tapering import Taper, taper
from qiskit_dfs.encoders.compact.verification import encoder_errors, optimized_forms
from qiskit_dfs.encoders.reversible.basis_states import BasisStates
from qiskit_dfs.encoders.reversible.encoder import reversible_encoder
from qiskit_dfs.encoders.routing import cx_count
from qiskit_dfs.encoders.unitary import input_slots
from qiskit_dfs.exceptions import DFSError
from qiskit_dfs.utils.dimensions import is_power_of_two
from qiskit_dfs.utils.resources import progress_bar

# The work of each search, in units of about a second on one core. More finds shorter circuits, with
# diminishing returns, and the user waits for it.
_GENERIC_WORK = 20.0  # fitting one long pattern that suits any code of the same shape
_CORE_WORK = 4.0  # shortening the encoder of a code that tapering does not reduce
_REWEIGHTING_WORK = 2.0  # moving gates off the worse couplers
_TOUCH_UP_WORK = 0.7  # improving a circuit that is already short

# From this dimension on, Qiskit's synthesis runs only if tapering gives no accurate circuit. It
# takes seconds there, and has at least twice the CX of its own circuit for the tapered code.
_MIN_DIM_TO_PREFER_TAPERING = 2**6


def compact_encoder(isometry: np.ndarray, allowed: np.ndarray, budget: float) -> QuantumCircuit:
    """Return an encoder of `u` and `cx` gates, with as few CX as a bounded search finds.

    For some unitary V on the gauge, the circuit C obeys::

        C |input_slots(n, m)[g, l]> = Σ_h V[h, g] W[:, h, l]      for all g < n, l < m

    to 1e-10 in every amplitude, which is checked before it is returned. Its action on other inputs
    is arbitrary. The search is seeded. It starts from a reversible circuit for a code of basis
    states, and from Qiskit's generic synthesis for any other.

    Args:
        isometry: The code W, of shape (2**qubits, n, m), in Qiskit's qubit order.
        allowed: Where a CX may act, as `adjacency` gives it.
        budget: The entanglement infidelity ``1 - |Tr((V ⊗ I)† W† C S)|² / (n m)²`` that may
            be spent on fewer CX, for the inputs S. It bounds that of the logical channel.

    Returns:
        The encoder, with no qubit left permuted. Its inverse is the decoder.

    Raises:
        DFSError: If the budget is 1 or more, or the circuit would exceed the memory limit.
    """
    allowed_loss(budget)  # refuses a bad budget before any search
    dim, gauge_dim, logical_dim = isometry.shape
    if dim > MAX_FITTED_DIM:
        # No fit could shorten a reversible circuit on so many qubits.
        reversible = basis_state_encoder(isometry, allowed)
        if reversible is not None:
            return reversible

    require_synthesis_memory(dim, gauge_dim * logical_dim)
    isometry = _orthonormal(isometry)
    with progress_bar("Shortening the encoder", unit="fit") as bar:
        synthesis = _Synthesis(bar.update)
        encoder = synthesis.shortest(isometry, allowed, budget=0.0)
        if encoder is not None:
            encoder = synthesis.robust_to_rounding(encoder, isometry, allowed)
        # The exact encoder comes first and is the one to beat, so a budget can never cost gates.
        if budget:
            encoder = synthesis.shortest(isometry, allowed, budget, to_beat=encoder)
    if encoder is None:
        raise DFSError(
            f"No synthesis of this encoder is accurate to {AMPLITUDE_TOLERANCE:g}. "
            "Allow a small error_budget, such as 1e-8."
        )
    return encoder


def cheaper_encoder(
    encoder: QuantumCircuit, isometry: np.ndarray, costs: np.ndarray, budget: float
) -> QuantumCircuit:
    """Return a checked encoder whose CX gates cost less in all, or else the given one.

    Args:
        encoder: One that `compact_encoder` could have returned.
        isometry: As for `compact_encoder`.
        costs: That of a CX at [control, target], as a whole number, or 0 where none is allowed.
        budget: As for `compact_encoder`.
    """
    with progress_bar("Avoiding the worst couplers", unit="fit") as bar:
        return _Synthesis(bar.update).cheaper(encoder, _orthonormal(isometry), costs, budget)


def basis_state_encoder(isometry: np.ndarray, allowed: np.ndarray) -> QuantumCircuit | None:
    """Return a checked reversible circuit if the code's states are bit strings, and else None."""
    states = BasisStates.of_isometry(isometry)
    if states is None:
        return None
    return reversible_encoder(states, allowed)


class _Synthesis:
    """Searches for encoders of a code and of its tapered codes, which share one random stream.

    Args:
        on_fit: Called after each fit, to show progress.
    """

    def __init__(self, on_fit: Callable[[], object]) -> None:
        self._rng = np.random.default_rng(0)
        self._on_fit = on_fit

    def shortest(
        self,
        isometry: np.ndarray,
        allowed: np.ndarray,
        budget: float,
        *,
        to_beat: QuantumCircuit | None = None,
        taper_gauge: bool = True,
    ) -> QuantumCircuit | None:
        """Return the shortest circuit found that passes verification, if any does.

        Args:
            isometry: The code, of shape (d, n, m).
            allowed: True at [control, target] where a CX may act.
            budget: The infidelity allowed.
            to_beat: An encoder to start from, in place of a reversible one or Qiskit's.
            taper_gauge: Whether gauge qubits may be split off.
        """
        graph = allowed | allowed.T
        search = self._pattern_search(isometry, graph, budget)

        # Collect circuits that take no search. On two qubits a reversible one is not needed, since
        # the other methods already reach the fewest CX.
        reversible = None
        if to_beat is None and len(graph) > 2:
            reversible = basis_state_encoder(isometry, graph)
        circuits: Iterable[QuantumCircuit]
        if to_beat is not None:
            circuits = [to_beat]
        elif reversible is not None:
            circuits = [reversible]
        else:
            # These come from Qiskit's synthesis of unitaries and isometries, and may be inexact.
            circuits = generic_encoders(isometry, graph, self._rng)

        # Try tapering, whose smaller code then gets the long search.
        tapered = None
        needs_long_search = reversible is None or not _is_nearly_shortest(reversible, isometry)
        if needs_long_search:
            tapered = self._by_tapering(isometry, graph, budget, taper_gauge)
            needs_long_search = tapered is None

        # The shortest circuit that is accurate enough is the baseline.
        is_generic = to_beat is None and reversible is None
        shortest_first: Iterable[QuantumCircuit]
        if tapered is None:
            shortest_first = sorted(circuits, key=cx_count)
        elif is_generic and len(isometry) >= _MIN_DIM_TO_PREFER_TAPERING:
            shortest_first = chain([tapered], circuits)
        else:
            shortest_first = sorted([*circuits, tapered], key=cx_count)
        baseline = None
        for circuit in shortest_first:
            # To polish is to refit the one-qubit gates as closely as rounding allows.
            ansatz = search.polished(Ansatz.from_circuit(circuit), _TOUCH_UP_WORK)
            baseline = self._verified_circuit(ansatz, isometry, allowed, budget)
            if baseline is not None:
                break
        if baseline is None:
            return None

        # Search for a shorter one.
        best = _shortened(search, Ansatz.from_circuit(baseline), needs_long_search)
        if len(best) >= cx_count(baseline):
            return baseline
        best = search.polished(best, _TOUCH_UP_WORK)
        shorter = self._verified_circuit(best, isometry, allowed, budget)
        return baseline if shorter is None else shorter

    def cheaper(
        self, encoder: QuantumCircuit, isometry: np.ndarray, costs: np.ndarray, budget: float
    ) -> QuantumCircuit:
        """Return a checked encoder whose CX gates cost less in all, or else the given one.

        The `costs` are whole numbers at [control, target], with 0 where no CX is allowed.
        """
        allowed = costs > 0
        search = self._pattern_search(isometry, np.maximum(costs, costs.T), budget)
        start = Ansatz.from_circuit(encoder)
        # Build encoders up again one CZ at a time, and keep the cheapest. Half of the work starts
        # from an empty circuit, and half from the best so far with a few CZ taken out.
        best = search.regrown(start, _REWEIGHTING_WORK, fresh_share=0.5)
        if search.cost(best) >= search.cost(start):
            return encoder

        best = search.polished(best, _TOUCH_UP_WORK)
        circuit = self._verified_circuit(best, isometry, allowed, budget)
        if circuit is None:
            return encoder
        if budget:
            return circuit
        return self.robust_to_rounding(circuit, isometry, allowed)

    def robust_to_rounding(
        self, encoder: QuantumCircuit, isometry: np.ndarray, allowed: np.ndarray
    ) -> QuantumCircuit:
        """Return an exact encoder with the same CX, which stays exact when Qiskit optimises it.

        A fit can end very near a special two-qubit gate, to which the optimiser rounds it.
        Exact fits come in continuous families, so a neighbour will do. If none is found within
        the work allowed, as when the code itself is nearly special, the encoder is left as it is.
        """

        def is_exact(circuit: QuantumCircuit) -> bool:
            return encoder_errors(circuit, isometry, self._rng).amplitude <= AMPLITUDE_TOLERANCE

        search = self._pattern_search(isometry, allowed | allowed.T, budget=0.0)
        # Try the encoder itself, and then other fits of its pattern. Each must be exact as it is,
        # and after Qiskit has optimised it as an encoder and as a decoder.
        for ansatz in search.neighbours(Ansatz.from_circuit(encoder), _TOUCH_UP_WORK):
            circuit = ansatz.to_circuit(allowed)
            if all(is_exact(form) for form in optimized_forms(circuit)):
                return circuit
        return encoder

    def _pattern_search(
        self, isometry: np.ndarray, graph: np.ndarray, budget: float
    ) -> PatternSearch:
        """Return a search on an undirected graph for patterns of CZ that encode within `budget`."""
        goal = _loss_goal(isometry, budget)
        return PatternSearch(isometry, graph, goal, self._rng, self._on_fit)

    def _verified_circuit(
        self, ansatz: Ansatz, isometry: np.ndarray, allowed: np.ndarray, budget: float
    ) -> QuantumCircuit | None:
        """Return an ansatz as a circuit if it encodes exactly or within `budget`, and else None."""
        circuit = ansatz.to_circuit(allowed)
        errors = encoder_errors(circuit, isometry, self._rng)
        largest_amplitude_error = errors.amplitude
        is_exact = largest_amplitude_error <= AMPLITUDE_TOLERANCE
        is_within_budget = budget > 0 and errors.infidelity <= budget
        return circuit if is_exact or is_within_budget else None

    def _by_tapering(
        self, isometry: np.ndarray, graph: np.ndarray, budget: float, taper_gauge: bool
    ) -> QuantumCircuit | None:
        """Split a qubit off the code by a symmetry, encode the rest, and return the whole circuit.

        The result is None if there is no such symmetry, or if a part has no accurate encoder.

        Args:
            isometry: The code, of shape (d, n, m).
            graph: The symmetric adjacency matrix of the qubits.
            budget: The infidelity allowed.
            taper_gauge: Whether that qubit may be a gauge qubit, and not only an ancilla.
        """
        goal = _loss_goal(isometry, budget)
        # The parts hold the smaller code's `isometry`, the `qubits` on which it lies, the circuits
        # `head` and `tail` that go before and after its encoder, and the `loss` that an inexact
        # symmetry costs.
        parts = taper(isometry, graph, goal, self._rng, taper_gauge=taper_gauge)
        if parts is None:
            return None

        regrouping = self._regrouping_circuit(isometry, parts, graph)
        subgraph = graph[np.ix_(parts.qubits, parts.qubits)]
        budget_left = max(0.0, budget - parts.loss)
        core = self.shortest(parts.isometry, subgraph, budget_left, taper_gauge=taper_gauge)
        if regrouping is None or core is None:
            return None

        # The whole encoder may be too wide to be refitted later. Then its core must be made robust
        # to the rounding of Qiskit's optimiser now.
        must_be_exact = not budget
        if must_be_exact and len(isometry) > MAX_FITTED_DIM:
            core = self.robust_to_rounding(core, parts.isometry, subgraph)
        # The head swaps one input to the qubit that was split off, the core encodes the smaller
        # code on the other qubits, and the tail is the Clifford circuit that joins the two.
        circuit = regrouping.compose(parts.head)
        circuit = circuit.compose(core, qubits=parts.qubits)
        return circuit.compose(parts.tail)

    def _regrouping_circuit(
        self, isometry: np.ndarray, parts: Taper, graph: np.ndarray
    ) -> QuantumCircuit | None:
        """Return the circuit that moves the gauge's lowest bit to ``parts.input_wire``.

        If tapering has split off a gauge qubit, it expects that bit on that wire. An encoder's
        input has it there already if the number of logical levels is a power of two. In that case,
        or if the qubit split off is an ancilla, the circuit is empty.

        `isometry` is the code before tapering, and ``parts.isometry`` the smaller code after it.
        The result is None if no accurate circuit is found.
        """
        _, gauge_dim, logical_dim = isometry.shape
        _, tapered_gauge_dim, _ = parts.isometry.shape
        is_gauge_split = tapered_gauge_dim < gauge_dim
        if not is_gauge_split or is_power_of_two(logical_dim):
            return QuantumCircuit(len(graph))
        permutation = _regrouping_isometry(isometry.shape, parts.input_wire)
        return self.shortest(permutation, graph, budget=0.0, taper_gauge=False)


def _shortened(search: PatternSearch, encoder: Ansatz, needs_long_search: bool) -> Ansatz:
    """Return the shortest encoder that three searches find, each starting from the one before.

    The first fits a pattern that is long enough for any code of this shape. The second drops CZ
    gates, and the third builds encoders up again one CZ at a time. The third spends `fresh_share`
    of its work on starts from an empty circuit, and the rest on varying the best encoder so far.
    """
    if needs_long_search:
        work = _CORE_WORK
        fresh_share = 0.75
    else:
        work = _TOUCH_UP_WORK
        fresh_share = 0.3
    best = search.generic_fit(encoder, _GENERIC_WORK)
    best = search.pruned(best, work)
    return search.regrown(best, work, fresh_share=fresh_share)


def _is_nearly_shortest(reversible: QuantumCircuit, isometry: np.ndarray) -> bool:
    """Return whether a long search would gain next to nothing on a code's reversible encoder.

    That is so for four strings or fewer, encoded with at most 2 CX for each qubit.
    """
    _, gauge_dim, logical_dim = isometry.shape
    has_few_strings = gauge_dim * logical_dim <= 4
    return has_few_strings and cx_count(reversible) <= 2 * reversible.num_qubits


def _loss_goal(isometry: np.ndarray, budget: float) -> float:
    """Return the loss at which a fit spends the budget, or else is exact in every amplitude.

    The loss is the squared error of an output state, averaged over the code's states.
    """
    _, gauge_dim, logical_dim = isometry.shape
    # Even if all of this loss lies in one amplitude, its error is only half of the tolerance.
    exact_loss = (AMPLITUDE_TOLERANCE / 2) ** 2 / (gauge_dim * logical_dim)
    loss_at_budget = allowed_loss(budget)
    return max(exact_loss, loss_at_budget)


def _orthonormal(isometry: np.ndarray) -> np.ndarray:
    """Return the nearest exact isometry, since no circuit could match a code's rounding."""
    matrix = isometry.reshape(len(isometry), -1).astype(complex)
    identity = np.eye(matrix.shape[1])
    gram_matrix = dagger(matrix) @ matrix
    if abs(gram_matrix - identity).max() > NEGLIGIBLE:
        matrix, _ = polar_factor(matrix)  # U V†, for the singular value decomposition U Σ V†
    return matrix.reshape(isometry.shape)


def _regrouping_isometry(shape: tuple[int, ...], wire: int) -> np.ndarray:
    """Return the code, of a given shape (d, n, m), that has the gauge's lowest bit on `wire`.

    Its states are bit strings. For gauge state 2 g + b and level l, `wire` holds the bit b, and the
    other wires hold the number at which (g, l) enters the encoder of a code with n/2 gauge states.
    """
    dim, gauge_dim, logical_dim = shape
    smaller_slots = input_slots(gauge_dim // 2, logical_dim)  # those numbers, at [g, l]

    # Insert b at the place of `wire` in each of those numbers. The axes are (g, b, l).
    higher_bits, lower_bits = np.divmod(smaller_slots[:, None, :], 2**wire)
    gauge_bits = np.arange(2)[:, None]
    strings = (2 * higher_bits + gauge_bits) * 2**wire + lower_bits

    is_occupied = np.arange(dim)[:, None] == strings.ravel()  # one true entry in each column
    return is_occupied.astype(complex).reshape(shape)
