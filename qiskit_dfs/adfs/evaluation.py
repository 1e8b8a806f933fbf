"""The figures of a code that a search has found, and of the bare qubits that it has to beat.

Bare qubits store the state on some of the physical qubits, with no encoding. A code's `Losses` are
its `error` inside the code space and its `leakage` out of it, which sum to its infidelity. A
*search* is one `LocalSearch`: the minimisation of an objective from one starting code.
"""

from __future__ import annotations

from collections.abc import Sequence

from qiskit_dfs.adfs.local_search import LocalSearch
from qiskit_dfs.adfs.low_excitations import LowExcitations
from qiskit_dfs.adfs.objective import CodeInfidelity
from qiskit_dfs.adfs.postselection import Postselection
from qiskit_dfs.adfs.result import ADFSResult, StartOutcome
from qiskit_dfs.adfs.shot_noise import false_gain
from qiskit_dfs.algebra.tolerance import NEGLIGIBLE, ROUNDING, VISIBLE
from qiskit_dfs.codes.bare import BareQubits
from qiskit_dfs.codes.code import Code
from qiskit_dfs.codes.fidelity import Losses
from qiskit_dfs.noise.channel import Channel
from qiskit_dfs.noise.origin import NoiseOrigin


class Evaluator:
    """Computes the infidelity of codes, and of bare qubits, under one channel.

    Attributes:
        channel: The channel, on the `subspace` if there is one.
        gauge_dim: The gauge dimension that the user asked for, or None if it is free.
        logical_dim: The number of levels to store.
        postselection: The rule for discarding runs that leave the code, or None if all are kept.
        rotating: Whether codes and bare qubits each have their best logical unitary undone.
        subspace: The basis states to which the search is confined, or None for the whole space.
            Every isometry has a row for each of them.
        code_infidelity: J = 1 − F as a function of the isometry, without post-selection.
    """

    def __init__(
        self,
        channel: Channel,
        gauge_dim: int | None,
        logical_dim: int,
        postselection: Postselection | None,
        rotating: bool = False,
        subspace: LowExcitations | None = None,
    ) -> None:
        self.channel = subspace.channel if subspace else channel
        self.gauge_dim = gauge_dim
        self.logical_dim = logical_dim
        self.postselection = postselection
        self.rotating = rotating
        self.subspace = subspace
        self.code_infidelity = CodeInfidelity(self.channel, rotating)
        self._whole_channel = channel
        infidelity = self.code_infidelity.infidelity
        self._bare = subspace or BareQubits(channel, infidelity, logical_dim, rotating=rotating)

    def under(self, channel: Channel) -> Evaluator:
        """Return an evaluator with the same settings for another channel, on all its states."""
        if channel is self._whole_channel:
            return self
        return Evaluator(
            channel, self.gauge_dim, self.logical_dim, self.postselection, self.rotating
        )

    def code(self, search: LocalSearch) -> Code:
        """Return the best code of a search, on the whole space and with its rotation if any."""
        rotation = self.code_infidelity.rotation(search.isometry, search.gauge_dim)
        isometry = search.isometry
        if self.subspace:
            isometry = self.subspace.in_whole_space(isometry)
        dims = self._whole_channel.sites
        return Code(isometry, search.gauge_dim, logical_unitary=rotation, dims=dims)

    def losses(self, search: LocalSearch) -> Losses:
        """Return the error and the leakage of the best code of a search."""
        return self.code_infidelity.losses(search.isometry, search.gauge_dim)

    def infidelity(self, losses: Losses) -> float:
        """Return the infidelity of a code with these losses, among the runs that are kept."""
        if self.postselection:
            return losses.postselected
        total = losses.error + losses.leakage
        return min(1.0, max(0.0, total))

    def initial_infidelity(self, search: LocalSearch) -> float:
        """Return the infidelity of the code from which a search started."""
        return self.infidelity(self.code_infidelity.losses(search.start, search.gauge_dim))

    def bare_start(self) -> LocalSearch:
        """Return the best bare qubits as a start for a search."""
        gauge_dim = self._bare_gauge_dim()
        return LocalSearch("bare", self._bare.isometry(gauge_dim), gauge_dim)

    def bare_code_infidelity(self) -> float:
        """Return the infidelity of the best bare qubits as a code; leaving it counts as error."""
        return self._bare.value(self._bare_gauge_dim())

    def least_bare_infidelity(self, search: LocalSearch) -> float:
        """Return the baseline for a search's code: the least infidelity of any bare qubits.

        Their neighbours may start in any state, such as those that they have in the code, and may
        be ignored at the end.
        """
        return min(self.bare_code_infidelity(), self._bare.least_value(search.isometry))

    def gain(self, search: LocalSearch) -> float:
        """Return by how much the fidelity of a search's code exceeds that of any bare qubits."""
        return self.least_bare_infidelity(search) - self.infidelity(self.losses(search))

    def _bare_gauge_dim(self) -> int:
        """Return the gauge dimension that was asked for, or else the best one for bare qubits.

        That is 1, or the dimension of all the other qubits, whichever gives less infidelity.
        """
        return self.gauge_dim or self._bare.best_gauge()


def summarize(
    winner: LocalSearch,
    searches: Sequence[LocalSearch],
    evaluator: Evaluator,
    noise_origin: NoiseOrigin,
    tol: float,
    interrupted: bool,
) -> ADFSResult:
    """Return the result of `find_adfs`: the winning code, its figures, and whether it helps.

    Args:
        winner: The search that found the best code.
        searches: All the searches.
        evaluator: That of the whole noise, even if the searches saw only some of its shots.
        noise_origin: Gives the code's gain on any shots that the searches did not see.
        tol: The user's bound on the gain that errors in the data could fake, or 0.
        interrupted: Whether Ctrl-C ended the search.
    """
    is_postselected = evaluator.postselection is not None
    losses = evaluator.losses(winner)
    infidelity = evaluator.infidelity(losses)
    acceptance = losses.acceptance if is_postselected else 1.0

    from_user = [search for search in searches if search.origin == "initial"]
    initial_searches = from_user or [winner]
    initial_infidelity = min(evaluator.initial_infidelity(search) for search in initial_searches)

    # A flipped neighbour must not count against bare qubits where leaks cost the code nothing.
    least_bare = evaluator.least_bare_infidelity(winner)
    reported_bare = least_bare if is_postselected else evaluator.bare_code_infidelity()

    # The gain over bare qubits, less what rounding explains, must beat the errors in the data.
    gain = least_bare * (1 - VISIBLE) - ROUNDING - infidelity
    margin = max(tol, false_gain(evaluator.channel, least_bare, is_postselected))
    uncertainty = margin / max(acceptance, NEGLIGIBLE)

    # For learned noise, the gain must also show on the shots that were held out.
    held_out = noise_origin.held_out_gain(lambda channel: evaluator.under(channel).gain(winner))
    gain = min(gain, held_out.gain)
    uncertainty = max(uncertainty, held_out.margin)

    return ADFSResult(
        code=evaluator.code(winner),
        fidelity=1 - infidelity,
        initial_fidelity=1 - initial_infidelity,
        bare_fidelity=1 - reported_bare,
        helps=bool(gain > uncertainty),
        converged=winner.converged,
        interrupted=interrupted,
        starts=tuple(_outcome_of(search) for search in searches),
        acceptance=acceptance,
        postselected=is_postselected,
        uncertainty=uncertainty,
        _searched_dim=evaluator.channel.dim if evaluator.subspace else None,
    )


def _outcome_of(search: LocalSearch) -> StartOutcome:
    """Return the public, immutable record of the minimisation from one starting code."""
    kind_of_start = search.origin  # such as "random" or "bare"
    objective_per_iteration = tuple(search.history)  # the first entry is that of the start
    exception_message = search.error  # None unless the minimisation raised an exception
    return StartOutcome(
        origin=kind_of_start,
        gauge_dim=search.gauge_dim,
        history=objective_per_iteration,
        converged=search.converged,
        error=exception_message,
    )
