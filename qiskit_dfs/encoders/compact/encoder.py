"""Encoders with few CX gates, from the isometry alone."""

from collections.abc import Callable, Iterable
from functools import partial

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
from qiskit_dfs.utils.resources import progress_bar

# Limits on each search, in the units of `step_work`.
_GENERIC_WORK = 20.0
_CORE_WORK = 4.0
_REWEIGHTING_WORK = 2.0
_TOUCH_UP_WORK = 0.7


def compact_encoder(code: np.ndarray, allowed: np.ndarray, budget: float) -> QuantumCircuit:
    """Return an encoder of `u` and `cx` gates, with as few CX as a bounded search finds.

    For some unitary V on the gauge, the circuit C obeys::

        C |input_slots(n, m)[g, l]> = Σ_h V[h, g] W[:, h, l]      for all g < n, l < m

    to 1e-10 in every amplitude, which is checked before it is returned. Its action on other inputs
    is arbitrary. The search is seeded. It starts from a reversible circuit for a code of basis
    states, and from Qiskit's generic synthesis for any other.

    Args:
        code: The isometry W, of shape (2**qubits, n, m), in Qiskit's qubit order.
        allowed: Where a CX may act, as `adjacency` gives it.
        budget: The entanglement infidelity ``1 - |Tr((V ⊗ I)† W† C S)|² / (n m)²`` that may
            be spent on fewer CX, for the inputs S. It bounds that of the logical channel.

    Returns:
        The encoder, with no qubit left permuted. Its inverse is the decoder.

    Raises:
        DFSError: If the budget is 1 or more, or the circuit would exceed the memory limit.
    """
    allowed_loss(budget)  # refuses a bad budget before any search
    if len(code) > MAX_FITTED_DIM and (encoder := _reversible(code, allowed)) is not None:
        return encoder
    require_synthesis_memory(len(code), code[0].size)
    code = _orthonormal(code)
    with progress_bar("Shortening the encoder", unit="fit") as bar:
        synthesis = _Synthesis(bar.update)
        encoder = synthesis.encoder(code, allowed, 0.0)
        if encoder is not None:
            encoder = synthesis.robust_to_rounding(encoder, code, allowed)
        if budget:  # second, so that a budget can never cost gates
            encoder = synthesis.encoder(code, allowed, budget, known=encoder)
    if encoder is None:
        raise DFSError(
            f"No synthesis of this encoder is accurate to {AMPLITUDE_TOLERANCE:g}. "
            "Allow a small error_budget, such as 1e-8."
        )
    return encoder


def cheaper_encoder(
    encoder: QuantumCircuit, code: np.ndarray, costs: np.ndarray, budget: float
) -> QuantumCircuit:
    """Return a checked encoder whose CX gates cost less in all, or else the given one.

    Args:
        encoder: One that `compact_encoder` could have returned.
        code: As for `compact_encoder`.
        costs: That of a CX at [control, target], as a whole number, or 0 where none is allowed.
        budget: As for `compact_encoder`.
    """
    with progress_bar("Avoiding the worst couplers", unit="fit") as bar:
        return _Synthesis(bar.update).cheaper(encoder, _orthonormal(code), costs, budget)


def _reversible(code: np.ndarray, allowed: np.ndarray) -> QuantumCircuit | None:
    """Return a checked reversible circuit, if the code is spanned by basis states."""
    states = BasisStates.of_isometry(code)
    return None if states is None else reversible_encoder(states, allowed)


def _is_short(reversible: QuantumCircuit, code: np.ndarray) -> bool:
    """Whether a long search would gain next to nothing: four strings or fewer, in 2 CX a qubit."""
    return code[0].size <= 4 and cx_count(reversible) <= 2 * reversible.num_qubits


def _goal(code: np.ndarray, budget: float) -> float:
    """Return the loss of a fit that spends the budget, or else is exact in every amplitude."""
    exact = (AMPLITUDE_TOLERANCE / 2) ** 2 / code[0].size
    return max(exact, allowed_loss(budget))


def _orthonormal(code: np.ndarray) -> np.ndarray:
    """Return the nearest exact isometry, since no circuit could match a code's rounding."""
    matrix = code.reshape(len(code), -1).astype(complex)
    if abs(dagger(matrix) @ matrix - np.eye(code[0].size)).max() > NEGLIGIBLE:
        matrix = polar_factor(matrix)[0]
    return matrix.reshape(code.shape)


class _Synthesis:
    """The encoders of a code and of its tapered codes, with one random stream and progress bar."""

    def __init__(self, on_fit: Callable[[], object]) -> None:
        self._rng = np.random.default_rng(0)
        self._on_fit = on_fit

    def encoder(
        self,
        code: np.ndarray,
        allowed: np.ndarray,
        budget: float,
        *,
        known: QuantumCircuit | None = None,
        gauge: bool = True,
    ) -> QuantumCircuit | None:
        """Return the shortest circuit found that passes verification, if any does.

        Args:
            code: The isometry, of shape (d, n, m).
            allowed: Where a CX may act, as `adjacency` gives it.
            budget: The infidelity allowed.
            known: An encoder to beat, in place of Qiskit's.
            gauge: Whether gauge qubits may be split off.
        """
        graph = allowed | allowed.T
        goal = _goal(code, budget)
        search = PatternSearch(code, graph, goal, self._rng, self._on_fit)
        first_verified = partial(self._first_verified, search, code, allowed, budget)
        # On two qubits, the other methods already reach the fewest CX.
        reversible = _reversible(code, graph) if known is None and len(graph) > 2 else None
        is_short = reversible is not None and _is_short(reversible, code)
        known = known if reversible is None else reversible
        circuits = list(generic_encoders(code, graph, self._rng)) if known is None else [known]
        parts = None if is_short else taper(code, graph, goal, self._rng, gauge=gauge)
        joined = None if parts is None else self._join(code, parts, graph, budget, gauge=gauge)
        if joined is not None:
            circuits.append(joined)
        circuits.sort(key=cx_count)
        baseline = first_verified(map(Ansatz.from_circuit, circuits))
        if baseline is None:
            return None

        best = search.generic_fit(Ansatz.from_circuit(baseline), _GENERIC_WORK)
        # After tapering, the smaller code has had the long search, and little is left to gain.
        is_searched = joined is not None or is_short
        work, fresh_share = (_TOUCH_UP_WORK, 0.3) if is_searched else (_CORE_WORK, 0.75)
        best = search.regrown(search.pruned(best, work), work, fresh_share=fresh_share)
        shorter = first_verified([best] if len(best) < cx_count(baseline) else [])
        return baseline if shorter is None else shorter

    def cheaper(
        self, encoder: QuantumCircuit, code: np.ndarray, costs: np.ndarray, budget: float
    ) -> QuantumCircuit:
        """See `cheaper_encoder`."""
        graph, start = np.maximum(costs, costs.T), Ansatz.from_circuit(encoder)
        search = PatternSearch(code, graph, _goal(code, budget), self._rng, self._on_fit)
        best = search.regrown(start, _REWEIGHTING_WORK, fresh_share=0.5)
        found = [best] if search.cost(best) < search.cost(start) else []
        if (circuit := self._first_verified(search, code, costs > 0, budget, found)) is None:
            return encoder
        return circuit if budget else self.robust_to_rounding(circuit, code, costs > 0)

    def _first_verified(
        self,
        search: PatternSearch,
        code: np.ndarray,
        allowed: np.ndarray,
        budget: float,
        candidates: Iterable[Ansatz],
    ) -> QuantumCircuit | None:
        for ansatz in candidates:
            circuit = search.polished(ansatz, _TOUCH_UP_WORK).to_circuit(allowed)
            amplitude, infidelity = encoder_errors(circuit, code, self._rng)
            if amplitude <= AMPLITUDE_TOLERANCE or (budget > 0 and infidelity <= budget):
                return circuit
        return None

    def robust_to_rounding(
        self, encoder: QuantumCircuit, code: np.ndarray, allowed: np.ndarray
    ) -> QuantumCircuit:
        """Return an exact encoder with the same CX, which stays exact when Qiskit optimises it.

        A fit can end very near a special two-qubit gate, to which the optimiser rounds it.
        Exact fits come in continuous families, so a neighbour will do. If none is found within
        the work allowed, as when the code itself is nearly special, the encoder is left as it is.
        """
        search = PatternSearch(code, allowed | allowed.T, _goal(code, 0), self._rng, self._on_fit)
        for ansatz in search.neighbours(Ansatz.from_circuit(encoder), _TOUCH_UP_WORK):
            circuit = ansatz.to_circuit(allowed)
            errors = (encoder_errors(form, code, self._rng)[0] for form in optimized_forms(circuit))
            if all(error <= AMPLITUDE_TOLERANCE for error in errors):
                return circuit
        return encoder

    def _join(
        self, code: np.ndarray, parts: Taper, graph: np.ndarray, budget: float, *, gauge: bool
    ) -> QuantumCircuit | None:
        """Encode the smaller code that tapering left, and put the whole circuit together."""
        circuit: QuantumCircuit | None = QuantumCircuit(len(graph))
        if parts.code.shape[1] < code.shape[1] and code.shape[2].bit_count() > 1:
            circuit = self.encoder(_regrouping(code.shape, parts.wire), graph, 0.0, gauge=False)
        subgraph = graph[np.ix_(parts.qubits, parts.qubits)]
        core = self.encoder(parts.code, subgraph, max(0.0, budget - parts.loss), gauge=gauge)
        if circuit is None or core is None:
            return None
        if not budget and len(code) > MAX_FITTED_DIM:  # the whole is too wide to be refitted
            core = self.robust_to_rounding(core, parts.code, subgraph)
        return circuit.compose(parts.head).compose(core, parts.qubits).compose(parts.tail)


def _regrouping(shape: tuple[int, ...], wire: int) -> np.ndarray:
    """Return the code whose encoder puts the gauge's lowest bit on `wire` for every level.

    The input slots have it there only for the levels below a power of 2.
    """
    dim, gauge_dim, logical_dim = shape
    high, low = np.divmod(input_slots(gauge_dim // 2, logical_dim)[:, None, :], 1 << wire)
    slots = (2 * high + np.arange(2)[:, None] << wire) + low
    return (np.arange(dim)[:, None] == slots.ravel()).astype(complex).reshape(shape)
