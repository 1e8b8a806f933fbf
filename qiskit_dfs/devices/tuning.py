"""Lowering the cost of a round trip: by the encoder's angles, and by dropping its gates.

An encoder has two-qubit gates and one-qubit gates u(θ, φ, λ). Those take pulses, which have
errors. A gate of a special *form*, such as θ = 0, takes fewer pulses than one with any angles. The
encoder runs on a placement, which gives each of its wires a qubit. Its cost is the infidelity of a
round trip there: encoder, wait and decoder.

A `NativeEncoder` is written in the device's own gates. Its `entanglers` name the two-qubit gates,
its `pairs` are their wires, and its `angles` have a row (θ, φ, λ) for each one-qubit gate. There is
one such gate on each wire at the start, and one on both wires after each two-qubit gate. An
`Ansatz` is the same circuit with CZ gates, and with 2 × 2 matrices in place of the angles.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from qiskit_dfs.adfs.lbfgs import LBFGS
from qiskit_dfs.adfs.postselection import Postselection
from qiskit_dfs.adfs.search import find_adfs
from qiskit_dfs.algebra.linalg import PAULIS
from qiskit_dfs.devices.gate_forms import GateForm, overlap
from qiskit_dfs.devices.objective import Outcome, RoundTripCost
from qiskit_dfs.devices.placement import Placement, UsableQubits
from qiskit_dfs.devices.trees import Pattern
from qiskit_dfs.devices.wait import Uncertainty
from qiskit_dfs.encoders.ansatz import Ansatz, axis_frame
from qiskit_dfs.encoders.connectivity import graph_of, reachable
from qiskit_dfs.encoders.native import NativeEncoder
from qiskit_dfs.noise.channel import Channel
from qiskit_dfs.noise.device import wait_layers

_MAX_ITERATIONS = 60
"""The steps of one descent. More cost time on every candidate; fewer rank them before they have
converged."""

_RETUNING_ITERATIONS = 15
"""The same for a trial with one pulse fewer. There are many such trials, but each starts near a
minimum."""

_PATIENCE = 5
"""A descent ends when this many steps together gain too little. More waste steps at a minimum, and
fewer take a slow stretch for one."""

_ROUGH_GAIN = 1e-3
"""What counts as too little, as a share of the cost, while candidates are only being compared.
Lower costs time, and higher ranks them wrongly."""

_FINE_GAIN = 1e-5
"""The same for a last tuning. Lower costs time, and higher gives away fidelity of the result."""

_NUM_CLIFFORD_DRAWS = 40
"""How many random Clifford circuits are scored for one start. More find a textbook code more often,
at one evaluation of the cost each."""

_JITTER = 0.1
"""The radians by which a Clifford start is moved at random. With less, its symmetry would hold the
descent on a saddle; with more, the advantage of the start would be lost."""

_FIRST_ENCODER_INFIDELITY = 0.01
"""The error allowed to an encoder that will be tuned anyway. Less takes more gates and time; more
starts the tuning far from the code."""


@dataclass(frozen=True, eq=False)
class Candidate:
    """An encoder at a placement.

    Attributes:
        placement: Where it runs.
        postselection: The limit on discarded runs, or None if no run is discarded.
        encoder: Its gates.
        forms: The form of each one-qubit gate, which its angles keep while they are tuned.
        cost: The value of its `objective` at the encoder's angles.
    """

    placement: Placement
    postselection: Postselection | None
    encoder: NativeEncoder
    forms: tuple[GateForm, ...]
    cost: float

    @property
    def pulses(self) -> np.ndarray:
        """How many pulses each one-qubit gate takes."""
        return np.array([form.num_pulses for form in self.forms])

    @property
    def objective(self) -> RoundTripCost:
        """The cost as a function of the angles."""
        return RoundTripCost(self.placement, self.encoder, self.pulses, self.postselection)

    @property
    def outcome(self) -> Outcome:
        """The cost and the losses at the encoder's angles, and the readout that is best there."""
        return self.objective.outcome(self.encoder.angles)


def untuned_candidate(
    ansatz: Ansatz,
    placement: Placement,
    postselection: Postselection | None,
    pulses_per_gate: int | None = None,
) -> Candidate:
    """Return a circuit of CZ gates, written in the native gates of a placement, with its cost.

    Its one-qubit gates may have any angles. If they are charged only `pulses_per_gate`, that
    predicts what the circuit will cost once it is `pruned`.
    """
    couplers = [placement.couplers[a, b] for a, b in ansatz.pairs.tolist()]
    is_reversed = np.array([coupler.is_reversed for coupler in couplers], dtype=bool)
    directed_pairs = np.where(is_reversed[:, None], ansatz.pairs[:, ::-1], ansatz.pairs)
    entanglers = [coupler.entangler for coupler in couplers]
    encoder = NativeEncoder.from_ansatz(ansatz, entanglers, directed_pairs)
    forms = _general_forms(encoder, placement)
    if pulses_per_gate is not None:
        forms = tuple(replace(form, num_pulses=pulses_per_gate) for form in forms)
    candidate = Candidate(placement, postselection, encoder, forms, cost=np.nan)
    return replace(candidate, cost=candidate.objective.cost(encoder.angles))


def _general_forms(encoder: NativeEncoder, placement: Placement) -> tuple[GateForm, ...]:
    """Return, for each one-qubit gate, the form that allows any angles."""
    return tuple(placement.gate_forms[wire][0] for wire in encoder.wires)


def _one_qubit_cliffords() -> np.ndarray:
    """Return 12 Clifford gates: each Pauli, followed by a turn of Z into X, Y or Z."""
    gates = []
    for axis in np.eye(3):
        z_to_axis = axis_frame(axis)  # a gate F for which F Z F† is the Pauli along this axis
        for pauli in PAULIS:  # I, X, Y and Z
            gates.append(z_to_axis @ pauli)
    return np.array(gates)


_CLIFFORDS = _one_qubit_cliffords()


def from_random_cliffords(
    pattern: Pattern, placement: Placement, postselection: Postselection | None, seed: int
) -> Candidate:
    """Tune the best of some random Clifford circuits, among which are the textbook codes."""
    rng = np.random.default_rng(seed)
    pairs = np.array(pattern)
    num_one_qubit_gates = len(placement.qubits) + pairs.size
    draws = rng.choice(_CLIFFORDS, (_NUM_CLIFFORD_DRAWS, num_one_qubit_gates))
    best = _cheapest(
        untuned_candidate(Ansatz(pairs, gates), placement, postselection) for gates in draws
    )
    return tuned(_jittered(best, rng))


def from_clifford(candidate: Candidate, seed: int) -> Candidate:
    """Tune a Clifford encoder, and drop its needless pulses. Its two-qubit gates all stay."""
    return _with_fewest_pulses(tuned(_jittered(candidate, np.random.default_rng(seed))))


def _jittered(candidate: Candidate, rng: np.random.Generator) -> Candidate:
    """Return the candidate with all angles free and moved a little. Its `cost` is out of date."""
    encoder = replace(candidate.encoder, angles=rng.normal(candidate.encoder.angles, _JITTER))
    return replace(candidate, encoder=encoder, forms=_general_forms(encoder, candidate.placement))


def from_idle_code(
    placement: Placement, postselection: Postselection | None, seed: int
) -> Candidate:
    """Find the best code for perfect gates, and then tune and prune an encoder of it.

    The placement must have noise of the caller's. The encoder takes as many gates as it needs.
    """
    assert placement.noise
    zz_is_cancelled = placement.decoupling.number and placement.decoupling.staggered
    zz = {} if zz_is_cancelled else placement.zz
    wait = wait_layers(placement.lifetimes, zz, placement.duration)
    # With perfect gates, the code meets only the wait and then the caller's noise.
    # A `Channel` takes the dimension of each wire, and a list of errors that act in turn. Each
    # error, such as `wait`, is itself a list of channels on a few wires.
    idle_noise = Channel(placement.noise.sites, [wait, *placement.noise.errors])
    search = find_adfs(
        idle_noise,
        gauge_dim=1,
        postselect=postselection is not None,
        min_acceptance=0,
        max_iterations=_MAX_ITERATIONS,
        seed=seed,
    )
    circuit = search.code.encoder(
        "compact", coupling_map=placement.couplers, error_budget=_FIRST_ENCODER_INFIDELITY
    )
    candidate = untuned_candidate(Ansatz.from_circuit(circuit), placement, postselection)
    return pruned(tuned(candidate))


def fully_tuned(candidate: Candidate, seed: int) -> Candidate:
    """Tune and prune a candidate from its own angles and from new ones, and return the better."""
    pattern = tuple((a, b) for a, b in candidate.encoder.pairs.tolist())
    restarted = from_random_cliffords(pattern, candidate.placement, candidate.postselection, seed)
    general_forms = _general_forms(candidate.encoder, candidate.placement)
    continued = tuned(replace(candidate, forms=general_forms))
    return _cheapest([pruned(continued), pruned(restarted)])


def made_robust(candidate: Candidate, placement: Placement, uncertainty: Uncertainty) -> Candidate:
    """Tune a candidate with errors of calibration in its encoder and decoder, as well as its wait.

    That takes several times as long as with such errors in the wait alone. The new `placement` has
    the candidate's qubits, but may have another number of decoupling pulses.
    """
    samples = uncertainty.samples(placement.zz, len(placement.qubits))
    uncertain_placement = replace(placement, samples=samples)
    return tuned(replace(candidate, placement=uncertain_placement), min_gain=_FINE_GAIN)


def tuned(
    candidate: Candidate, max_iterations: int = _MAX_ITERATIONS, min_gain: float = _ROUGH_GAIN
) -> Candidate:
    """Return the candidate with the angles that an L-BFGS descent reaches, and their cost.

    The descent ends early once `_PATIENCE` steps gain less than the share `min_gain` of the cost.
    """
    objective = candidate.objective
    start = candidate.encoder.angles
    projectors = np.array([form.free_directions for form in candidate.forms])  # (gates, 3, 3)

    def cost_and_gradient(angles: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the objective, with no gradient that leads out of a gate's form."""
        cost, gradient = objective(angles)
        return cost, np.einsum("gab,gb->ga", projectors, gradient)

    start_cost, start_gradient = cost_and_gradient(start)
    solver = LBFGS(start, start_cost, start_gradient)
    costs = [solver.value]
    for _ in range(max_iterations):
        has_moved = solver.step(cost_and_gradient)
        if not has_moved:
            break
        costs.append(solver.value)
        if len(costs) > _PATIENCE:
            earlier_cost = costs[-1 - _PATIENCE]
            if earlier_cost < (1 + min_gain) * solver.value:
                break
    encoder = replace(candidate.encoder, angles=solver.point)
    return replace(candidate, encoder=encoder, cost=solver.value)


def pruned(candidate: Candidate) -> Candidate:
    """Drop the two-qubit gates and the pulses that cost more than they give."""
    versions = [candidate]
    while versions[-1].encoder.entanglers:
        shorter = _without_least_useful_gate(versions[-1])
        if shorter.cost > versions[-1].cost:
            break
        versions.append(shorter)
    # Drop pulses from every version, since a longer circuit may save more and so become the best.
    # A tie goes to the shortest.
    return _cheapest(_with_fewest_pulses(version) for version in reversed(versions))


def _without_least_useful_gate(candidate: Candidate) -> Candidate:
    """Leave out each two-qubit gate in turn, tune the rest, and return the cheapest outcome."""
    ansatz = candidate.encoder.to_ansatz()
    trials = []
    num_two_qubit_gates = len(ansatz)
    for position in range(num_two_qubit_gates):
        shorter = ansatz.without_cz(position)  # that CZ becomes one-qubit gates, S ⊗ S
        trial = untuned_candidate(shorter, candidate.placement, candidate.postselection)
        trials.append(tuned(trial))
    return _cheapest(trials)


def _with_fewest_pulses(candidate: Candidate) -> Candidate:
    """Return the candidate with as many pulses saved as a greedy search finds worthwhile.

    Each one-qubit gate in turn is given a form of fewer pulses, and all angles are tuned again. The
    change is kept unless it clearly raises the cost. A tie is common, since a wire with one pulse
    fewer may only idle instead, until the other wires lose a pulse too.
    """
    best = candidate
    for _ in range(2):  # a second sweep, since one change can make an earlier one pay
        for gate in range(len(best.forms)):
            variants = _with_cheaper_form(best, gate)
            trials = [tuned(variant, max_iterations=_RETUNING_ITERATIONS) for variant in variants]
            tolerated_cost = (1 + _ROUGH_GAIN) * best.cost
            tolerated = [trial for trial in trials if trial.cost <= tolerated_cost]
            if tolerated:
                best = _cheapest(tolerated)
        best = tuned(best, min_gain=_FINE_GAIN)
    return best


def _with_cheaper_form(candidate: Candidate, gate: int) -> list[Candidate]:
    """Return copies of the candidate in which the one-qubit gate number `gate` takes fewer pulses.

    There is one for each lower number of pulses, with the form that changes the gate least. Their
    `cost` is out of date until they are tuned.
    """
    old_angles = candidate.encoder.angles[gate]
    wire = candidate.encoder.wires[gate]

    def likeness(form: GateForm) -> float:
        return overlap(form.nearest(old_angles), old_angles)

    copies = []
    for num_pulses in range(candidate.forms[gate].num_pulses):
        options = [
            form for form in candidate.placement.gate_forms[wire] if form.num_pulses == num_pulses
        ]
        if not options:
            continue
        forms = list(candidate.forms)
        forms[gate] = max(options, key=likeness)
        angles = candidate.encoder.angles.copy()
        angles[gate] = forms[gate].nearest(old_angles)
        encoder = replace(candidate.encoder, angles=angles)
        copies.append(replace(candidate, encoder=encoder, forms=tuple(forms)))
    return copies


def without_unused_qubits(candidate: Candidate, usable: UsableQubits) -> Candidate:
    """Drop the wires that no chain of two-qubit gates joins to wire 0, and tune the rest again.

    Such a wire protects nothing, and its own errors cause good runs to be discarded.
    """
    encoder = candidate.encoder
    keeps_wire = reachable(graph_of(encoder.pairs, encoder.num_qubits))  # from wire 0
    if keeps_wire.all():
        return candidate
    keeps_entangler = keeps_wire[encoder.pairs[:, 0]]
    keeps_gate = keeps_wire[encoder.wires]  # for each one-qubit gate
    new_wire_numbers = keeps_wire.cumsum() - 1

    narrow_encoder = NativeEncoder(
        entanglers=tuple(compress(encoder.entanglers, keeps_entangler)),
        pairs=new_wire_numbers[encoder.pairs[keeps_entangler]],
        angles=encoder.angles[keeps_gate],
    )
    qubits = tuple(compress(candidate.placement.qubits, keeps_wire))
    narrow = replace(
        candidate,
        placement=usable.placement(qubits, noise=None),
        encoder=narrow_encoder,
        forms=tuple(compress(candidate.forms, keeps_gate)),
    )
    return tuned(narrow)


def _cheapest(candidates: Iterable[Candidate]) -> Candidate:
    """Return the candidate of least cost, or the first of several that tie."""
    return min(candidates, key=lambda candidate: candidate.cost)
