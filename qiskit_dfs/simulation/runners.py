"""The ways to carry out a `Plan`, and the choice among them.

A product of small independent parts is run exactly, part by part. Any other code is run as a whole:
by the cheapest exact method, and by sampling if none fits or if shots were asked for.

MPS stands for matrix product state. With no given states, each logical qubit is tested as half of a
Bell pair, whose other half is a *reference* qubit. Bare qubits hold the state with no encoder.

A `Plan` holds the arguments of `simulate`. Its gates are ideal unless it has a `device` or the
caller's `simulator`. A *product* code is a tensor product of *factors*, each a code on its own
group of qubits. A *layer* of noise is a channel on a few qubits. `WIDEST_STATEVECTOR` is the most
qubits that are sampled on a state vector where an MPS would also do.

The `synthesis` is the kind of encoder: "unitary" for one matrix, "compact" for few CX gates,
"clifford" for a Clifford circuit, or None for the default of the code.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from qiskit import QuantumCircuit

from qiskit_dfs.codes.code import rotation_of
from qiskit_dfs.encoders.connectivity import adjacency
from qiskit_dfs.encoders.routing import obeys_coupling_map, routed
from qiskit_dfs.exceptions import DFSError, warn
from qiskit_dfs.noise.channel import Channel
from qiskit_dfs.simulation.baseline import BareSites, bare_candidates
from qiskit_dfs.simulation.by_factor import run_by_factor, small_clusters
from qiskit_dfs.simulation.costs import (
    GENEROUS,
    LONGEST_WAIT,
    TimeLimit,
    TooCostly,
    gate_seconds,
    num_states,
)
from qiskit_dfs.simulation.exact import ExactExperiment
from qiskit_dfs.simulation.noise_circuits import idle_circuit
from qiskit_dfs.simulation.plan import Plan
from qiskit_dfs.simulation.result import (
    ShotFractions,
    SimulationResult,
    exact_result,
    sampled_result,
)
from qiskit_dfs.simulation.rotating_baseline import rotating_candidates
from qiskit_dfs.simulation.sampled import (
    NARROWEST_MPS,
    WIDEST_STATEVECTOR,
    SampledExperiment,
    break_even_width,
)
from qiskit_dfs.utils.dimensions import num_qubits_for

_DEFAULT_SHOTS = 1000
"""More shots take longer, and fewer give an error bar above 0.016."""


class _Patience(NamedTuple):
    """How long an exact run may take where it could be sampled instead.

    Higher figures keep more results exact, but make the user wait longer for some.

    Attributes:
        seconds: The limit, in estimated seconds.
        unlimited_width: Up to this many physical and logical qubits, a method that is sure to
            finish has no limit. So a narrow code is not sampled only because its noise is repeated.
    """

    seconds: float
    unlimited_width: int


_PATIENCE = _Patience(seconds=20.0, unlimited_width=20)
_PATIENCE_WITH_PAULIS = _Patience(seconds=2.0, unlimited_width=11)  # these are quick to sample

_WIDEST_LOCAL = 4
"""The most qubits that one gate or error may entangle, for a matrix product state to be tried.

If it were higher, bonds would grow too fast. If lower, more runs would need a whole state vector.
"""

_MOST_MOVED = 4
"""The most logical qubits of a product code that may cross a matrix product state with no warning.

Each multiplies the bond dimension. A higher value lets slow runs go unannounced, and a lower one
warns of quick runs.
"""


class _CodeCircuits(NamedTuple):
    """The encoder and the decoder as they are run, with any gate errors, and their `synthesis`."""

    encoder: QuantumCircuit
    decoder: QuantumCircuit
    synthesis: str | None


def run(plan: Plan) -> SimulationResult:
    """Choose how to carry out a plan, and do so."""
    clusters = small_clusters(plan)
    if clusters:
        with suppress(TooCostly):
            return run_by_factor(plan, clusters)

    _check_wide_product(plan)
    circuits = _code_circuits(plan)
    if plan.shots is None and plan.simulator is None:
        try:
            return _run_exact(plan, circuits)
        except TooCostly as refusal:
            _require_quick_sampling(plan, circuits, refusal)
    return _run_sampled(plan, circuits)


def _run_exact(plan: Plan, circuits: _CodeCircuits) -> SimulationResult:
    """Evolve the whole code, and each candidate for the bare qubits, without shots.

    The result has the code's figures, and the fidelity of the best candidate.
    """
    experiment = ExactExperiment(
        code=plan.code,
        states=plan.states,
        channel=plan.noise_on_code,
        repetitions=plan.repetitions,
        readout=plan.readout_circuit,
        time_limit=_time_limit(plan, circuits.encoder),
    )
    score = experiment.encoded_score(circuits.encoder, circuits.decoder)

    bare_fidelities = {}
    for candidate in _bare_candidates(plan, experiment.num_levels):
        bare_experiment = replace(experiment, channel=plan.noise_while_stored_in(candidate.qubits))
        bare_fidelities[candidate] = bare_experiment.bare_fidelity(candidate)
    best = max(bare_fidelities, key=lambda candidate: bare_fidelities[candidate])
    return exact_result(score, bare_fidelities[best], _reported_sites(plan, best))


def _run_sampled(plan: Plan, circuits: _CodeCircuits) -> SimulationResult:
    """Take shots of the code's whole logical qubits, and of as many bare qubits.

    A code whose `logical_dim` is no power of two has further levels, which are not tested.
    """
    shots_per_state = plan.shots or _DEFAULT_SHOTS
    are_stabilizer_states = all(state is None or isinstance(state, str) for state in plan.states)
    is_clifford = _is_pauli(plan) and circuits.synthesis == "clifford" and are_stabilizer_states
    experiment = SampledExperiment(
        states=plan.states,
        num_logical_qubits=plan.code.num_logical_qubits,
        # This is all that happens between encoder and decoder.
        idle=idle_circuit(plan.noise_on_code, plan.simulator_wait, plan.repetitions),
        readout=plan.readout_circuit,
        simulator=plan.simulator,
        is_clifford=is_clifford,
        is_local=_is_local(circuits.encoder, plan.noise_on_code),
        widest_statevector=_widest_statevector(plan, circuits.encoder, is_clifford),
        shots=shots_per_state,
        rng=plan.rng,
    )
    if plan.simulator is not None and plan.simulator.readout and plan.needs_bell_pairs:
        experiment = experiment.with_misread_phases()
    if plan.has_ideal_gates and _is_wide_product(plan):
        fractions = _sample_without_moves(plan, experiment, circuits.synthesis)
    else:
        fractions = experiment.encoded_fractions(
            circuits.encoder, circuits.decoder, plan.code.gauge_dim
        )

    candidates = _bare_candidates(plan, num_levels=2**plan.code.num_logical_qubits)
    best = experiment.best_bare_sites(candidates)
    bare_experiment = experiment
    if plan.device is not None:  # its ZZ acts only among the qubits that hold the state
        bare_noise = plan.noise_while_stored_in(best.qubits)
        bare_idle = idle_circuit(bare_noise, plan.simulator_wait, plan.repetitions)
        bare_experiment = replace(experiment, idle=bare_idle)
    bare_fidelity = bare_experiment.bare_fidelity(best)

    total_shots = shots_per_state * len(plan.states)
    return sampled_result(fractions, bare_fidelity, _reported_sites(plan, best), total_shots)


def _widest_statevector(plan: Plan, encoder: QuantumCircuit, is_clifford: bool) -> int:
    """Return the most qubits on which shots are quicker on a state vector than on an MPS.

    The result is estimated from the bond dimensions of the encoded state if the gates are ideal,
    the circuits are not all Clifford (`is_clifford`), the encoder's gates are narrow, and the noise
    entangles nothing. The width must also leave a choice: below `NARROWEST_MPS` qubits a state
    vector always wins. In any other case the result is the fixed `WIDEST_STATEVECTOR`.
    """
    num_simulated_qubits = plan.num_qubits + plan.code.num_logical_qubits
    has_choice = plan.has_ideal_gates and not is_clifford
    if not has_choice or not NARROWEST_MPS <= num_simulated_qubits <= WIDEST_STATEVECTOR:
        return WIDEST_STATEVECTOR
    # Only the encoder's bonds are measured, so the noise must add nothing to them.
    noise_entangles = any(
        layer.may_entangle and len(layer.qubits) > 1 for layer in plan.noise_on_code.layers
    )
    if noise_entangles or not _is_local(encoder, plan.noise_on_code):
        return WIDEST_STATEVECTOR
    return break_even_width(encoder, plan.code.num_logical_qubits, plan.code.gauge_dim)


def _sample_without_moves(
    plan: Plan, experiment: SampledExperiment, synthesis: str | None
) -> ShotFractions:
    """Sample a product code with ideal gates, on qubits renumbered so that no input has to move.

    Its encoder would otherwise begin by moving each logical qubit to its group of qubits, and so
    stretch the test's Bell pairs across a matrix product state.
    """
    code, new_numbers = plan.code._in_place()  # the renumbered code, and each qubit's new number
    old_idle = experiment.idle  # the noise between encoder and decoder
    idle = old_idle.copy_empty_like().compose(old_idle, qubits=new_numbers)
    encoder = code.encoder(synthesis)
    renumbered = replace(experiment, idle=idle)
    return renumbered.encoded_fractions(encoder, encoder.inverse(), code.gauge_dim)


def _time_limit(plan: Plan, encoder: QuantumCircuit) -> TimeLimit:
    """Return how long an exact run may take before sampling is preferred.

    There is one limit for a method whose time is known in advance (`if_sure`), and one for a method
    whose cost shows only as it runs (`if_unsure`).
    """
    if _needs_state_vector(plan, encoder):
        return GENEROUS  # Sampling would be slow too, so only a run of unsure cost is limited.
    patience = _PATIENCE_WITH_PAULIS if _is_pauli(plan) else _PATIENCE
    is_narrow = plan.num_qubits + plan.code.num_logical_qubits <= patience.unlimited_width
    return TimeLimit(
        if_sure=math.inf if is_narrow else patience.seconds, if_unsure=patience.seconds
    )


def _require_quick_sampling(plan: Plan, circuits: _CodeCircuits, refusal: TooCostly) -> None:
    """Refuse a run that no exact method fits, if its shots would take very long as well.

    `refusal` is the exception with which the exact run gave up.
    """
    if not _needs_state_vector(plan, circuits.encoder):
        return
    num_references = plan.code.num_logical_qubits if plan.needs_bell_pairs else 0
    num_gauge_references = num_qubits_for(plan.code.gauge_dim)  # these purify the mixed gauge
    num_amplitudes = num_states(plan.num_qubits + num_references + num_gauge_references)
    # The noise differs from shot to shot, so each shot runs at least the decoder anew.
    seconds_per_shot = gate_seconds(circuits.decoder, num_amplitudes)
    if _DEFAULT_SHOTS * seconds_per_shot > LONGEST_WAIT:
        raise DFSError(
            f"{refusal} Sampling would take very long too, so it is done only if you pass shots. "
            "Testing a few states is quicker."
        ) from None


def _needs_state_vector(plan: Plan, encoder: QuantumCircuit) -> bool:
    """Return whether shots could be taken only on a whole state vector."""
    return not _is_pauli(plan) and not _is_local(encoder, plan.noise_on_code)


def _is_pauli(plan: Plan) -> bool:
    """Return whether a stabiliser code is under Pauli noise, with no errors from a device."""
    if plan.device is not None:
        return False
    return plan.code._is_stabilizer and plan.given_noise.pauli_layers is not None


def _is_local(encoder: QuantumCircuit, channel: Channel) -> bool:
    """Return whether no gate of the encoder and no layer of noise entangles many qubits at once."""
    layer_widths = [len(layer.qubits) for layer in channel.layers if layer.may_entangle]
    gate_widths = [len(instruction.qubits) for instruction in encoder.data]
    return max(layer_widths + gate_widths, default=0) <= _WIDEST_LOCAL


def _is_wide_product(plan: Plan) -> bool:
    """Return whether the code is a product that, with its references, is too wide for a vector."""
    num_simulated_qubits = plan.num_qubits + plan.code.num_logical_qubits
    return plan.code._is_product and num_simulated_qubits > WIDEST_STATEVECTOR


def _check_wide_product(plan: Plan) -> None:
    """Refuse, or warn of, a product code whose encoder entangles too many qubits to simulate."""
    code = plan.code

    # The encoder needs arithmetic if it must compute each factor's input from the logical level.
    # It needs none for the `_num_factor_qubits` logical qubits that each lie within one factor.
    if plan.num_qubits > WIDEST_STATEVECTOR and code._needs_arithmetic:
        raise DFSError(
            "The encoder of this code entangles all its groups of qubits, which are too many "
            "to sample. Use a code whose gauge_dim is a power of two, and its "
            f"subcode(2**{code._num_factor_qubits})."
        )
    if plan.has_ideal_gates or not _is_wide_product(plan):
        return
    # The encoder first moves each logical qubit to its factor's group of qubits. That entangles
    # much if the moves must follow couplings, or if they stretch Bell pairs.
    moves_entangle = bool(plan.couplings) or plan.needs_bell_pairs
    if moves_entangle and code.num_logical_qubits > _MOST_MOVED:
        warn(
            f"Moving {code.num_logical_qubits} logical qubits to their groups entangles the whole "
            "register, so this run may take very long. Take a smaller subcode, or simulate one "
            "group's code alone."
        )


def _choose_synthesis(plan: Plan) -> str | None:
    """Return the kind of encoder to run; None stands for the code's own default."""
    # A native encoder is already in the gates of a device, so it stays the default.
    if plan.synthesis is not None or plan.code._has_native_encoder:
        return plan.synthesis
    # A matrix product state, which a wide product needs, is laid out only for two-qubit gates.
    if plan.device is not None or _is_wide_product(plan):
        return "compact"
    if _is_pauli(plan):
        return "clifford"
    return None


def _code_circuits(plan: Plan) -> _CodeCircuits:
    """Return the encoder and the decoder, fitted to the plan's couplings and with its errors."""
    code = plan.code
    synthesis = _choose_synthesis(plan)
    if synthesis == "compact":
        encoder = code.encoder(synthesis, coupling_map=plan.couplings)
        decoder = code.decoder(synthesis, coupling_map=plan.couplings, undo=plan.undo)
    else:
        encoder = code.encoder(synthesis)
        decoder = code.decoder(synthesis, undo=plan.undo)
        if plan.couplings is not None:
            is_coupled = adjacency(plan.couplings, plan.num_qubits)  # (qubit, qubit)
            # A native encoder was built in the gates of a device.
            fits_already = code._has_native_encoder and obeys_coupling_map(encoder, is_coupled)
            if not fits_already:
                encoder = routed(encoder, is_coupled)
                decoder = routed(decoder, is_coupled)

    if plan.device is not None:
        # The encoder's gates are scheduled as late as possible, and the decoder's as soon.
        encoder = plan.device.noisy(encoder, late=True)
        decoder = plan.device.noisy(decoder, late=False)
    elif plan.simulator is not None:
        encoder = plan.simulator.noisy(encoder)
        decoder = plan.simulator.noisy(decoder)
    return _CodeCircuits(encoder, decoder, synthesis)


def _bare_candidates(plan: Plan, num_levels: int) -> Sequence[BareSites]:
    """Return the sets of bare qubits that may be the best for storing this many levels."""
    # A device's ZZ coupling counts only among the qubits that hold the state. None is chosen yet,
    # so they are ranked without it.
    noise = plan.noise_while_stored_in(qubits=())
    # The noise may apply a known unitary to the code, of which the decoder reverses the amount
    # `undo`. If it reverses any, bare qubits may have their own best unitary undone too.
    rotating = []
    if rotation_of(plan.code, plan.undo) is not None:
        rotating = rotating_candidates(plan.embedding, noise, plan.repetitions, num_levels)
    if plan.misreadings:
        # Readout errors act once, so the other errors must count as often as they act. The new
        # channel is two lists of layers in turn: all the repetitions, and the misreadings.
        noise = Channel(noise.sites, [noise.layers * plan.repetitions, plan.misreadings])
    return bare_candidates(plan.embedding, noise, num_levels) + rotating


def _reported_sites(plan: Plan, bare: BareSites) -> tuple[int, ...]:
    """Return the caller's numbers for some bare sites: the device's, or else those in the code."""
    if plan.device is not None:
        return plan.device.on_device(bare.qubits)
    return bare.sites
