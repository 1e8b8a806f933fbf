"""Encoder, noise and decoder in Aer, beside bare qubits."""

import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import DensityMatrix, Statevector
from qiskit_aer import AerSimulator

from qiskit_dfs.arguments import Seed, random_generator, whole_number
from qiskit_dfs.circuits.unitary import input_slots
from qiskit_dfs.codes.code import Code, default_undo, logical_dims, width_of
from qiskit_dfs.codes.pauli_code import PauliCode
from qiskit_dfs.codes.reading import read_pure_state
from qiskit_dfs.exceptions import DFSError
from qiskit_dfs.noise.adapters import NoiseLike
from qiskit_dfs.noise.channel import Channel
from qiskit_dfs.noise.layers import site_table
from qiskit_dfs.resources import COMPLEX_BYTES, require_memory
from qiskit_dfs.simulation.baseline import Bare, bare_choices
from qiskit_dfs.simulation.embedding import Embedding, read_system
from qiskit_dfs.simulation.result import SimulationResult
from qiskit_dfs.simulation.sampled import Sampler
from qiskit_dfs.simulation.survival import idle_circuit, read_wait
from qiskit_dfs.simulation.trial import Trial

_DEFAULT_SHOTS = 1000
_WIDEST_EXACT_PAULI = 11
_MOST_QUBITS_TRIED = 16


def simulate(
    code: Code,
    noise: NoiseLike = None,
    *,
    states: Any = None,
    repetitions: int = 1,
    shots: int | None = None,
    simulator: AerSimulator | None = None,
    wait: QuantumCircuit | None = None,
    synthesis: str | None = None,
    undo: float | None = None,
    seed: Seed = None,
) -> SimulationResult:
    """Run encoder, noise and decoder in Aer, and the same noise on bare qubits.

    By default the run is exact, and its fidelity is that of `Code.fidelity`. It is sampled, from
    `survival_circuit`, if you give `shots` or a `simulator`, or for a `PauliCode` under Pauli noise
    with over 11 physical and logical qubits together; that uses Aer's stabilizer method.

    Args:
        code: The code. A sampled run tests its k whole logical qubits. Qudits and oscillators are
            embedded in qubits.
        noise: Any noise that is a channel. It may be left out if `simulator` has a noise model.
        states: One or more pure logical states. By default, the whole logical space.
        repetitions: How many times the noise acts.
        shots: How many runs to sample for each state; 1000 if the run must be sampled.
        simulator: Your own simulator, with its noise model. The code takes its first qubits.
        wait: For a `simulator`, as for `survival_circuit`.
        synthesis: As for `Code.encoder`.
        undo: As for `survival_circuit`.
        seed: For sampling; whatever `numpy.random.default_rng` takes.

    Raises:
        DFSError: If the noise is not a channel of the code's size, or the run is too large.
    """
    code, channel = read_system(code, noise)
    width, repetitions = width_of(code), whole_number(repetitions, "repetitions")
    if simulator is None and (noise is None or wait is not None):
        raise DFSError("Pass noise; or a simulator with a noise model, which wait also needs.")
    if simulator is not None and not isinstance(simulator, AerSimulator):
        raise DFSError(f"simulator must be an AerSimulator, not a {type(simulator).__name__}.")
    listed, rng = _list_states(states), random_generator(seed)
    is_pauli = isinstance(code, PauliCode) and channel.pauli_layers is not None
    synthesis = synthesis or ("clifford" if is_pauli else None)
    encoder = code.encoder(synthesis)
    decoder = code.decoder(synthesis, undo=default_undo(code, undo, repetitions))
    wide = is_pauli and width + code.num_logical_qubits > _WIDEST_EXACT_PAULI
    if shots is None and simulator is None and not wide:
        return _exact(code, channel, encoder, decoder, listed, repetitions)

    shots = _DEFAULT_SHOTS if shots is None else whole_number(shots, "shots")
    labels_only = all(state is None or isinstance(state, str) for state in listed)
    clifford = is_pauli and synthesis == "clifford" and labels_only
    idle = idle_circuit(channel, read_wait(wait, channel, default=noise is None), repetitions)
    sampler = Sampler(idle, simulator, clifford, shots, rng)
    if noise is None:
        sampler.warn_if_noiseless()
    count = code.num_logical_qubits
    score = sampler.encoded(encoder, decoder, count, code.gauge_dim, listed)
    bare, *others = bare_choices(channel, 2**count)
    if others:
        bare = max([bare, *others], key=lambda place: sampler.bare(place, count, [None]))
    elif simulator and set(channel.sites) == {2} and count < width <= _MOST_QUBITS_TRIED:
        each = [sampler.bare(Bare((qubit,), bare.embedding), 1, [None]) for qubit in range(width)]
        quietest = sorted(range(width), key=lambda qubit: -each[qubit])
        bare = Bare(tuple(sorted(quietest[:count])), bare.embedding)
    unencoded = sampler.bare(bare, count, listed)
    return SimulationResult(*score, unencoded, bare.sites, shots * len(listed))


def _list_states(states: Any) -> list[Any]:
    if isinstance(states, str | Statevector | DensityMatrix | QuantumCircuit) or not isinstance(
        states, Iterable
    ):
        return [states]
    listed = list(states)
    if not listed:
        raise DFSError("states is empty. Pass at least one, or None for the whole logical space.")
    return [listed] if isinstance(listed[0], numbers.Number) else listed


def _exact(
    code: Code,
    channel: Channel,
    encoder: QuantumCircuit,
    decoder: QuantumCircuit,
    states: list[Any],
    repetitions: int,
) -> SimulationResult:
    levels = code.logical_dim
    require_memory(
        12 * COMPLEX_BYTES * code.gauge_dim * code.dim * (levels if states[0] is None else 1),
        "An exact simulation of this code",
        "Pass states or shots, or use a smaller subcode",
    )
    tests = [
        np.eye(levels) / np.sqrt(levels)
        if state is None
        else read_pure_state(state, logical_dims(code))[None]
        for state in states
    ]
    on_qubits = Embedding(channel.sites).channel(channel)

    def mean_score(trial: Trial) -> list[float]:
        return np.mean([trial.score(t, on_qubits, repetitions) for t in tests], axis=0).tolist()

    def bare_fidelity(place: Bare) -> float:
        slots = site_table(place.qubits, on_qubits.sites)[place.states(levels)].T
        nothing = QuantumCircuit(encoder.num_qubits)
        return mean_score(Trial(nothing, nothing, slots[:1], slots))[0]

    slots = input_slots(code.gauge_dim, levels)
    fidelity, leakage = mean_score(Trial(encoder, decoder, slots, slots))
    unencoded = {place.sites: bare_fidelity(place) for place in bare_choices(channel, levels)}
    quietest = max(unencoded, key=unencoded.__getitem__)
    return SimulationResult(fidelity, leakage, unencoded[quietest], quietest)
