"""Protecting the delays of a circuit whose qubits have no place on the device yet.

A run is a series of delays that follow one another on one qubit. It is held as a `Window`, and is
encoded as a whole, on a code block of that qubit and some spare ones. `BareWindows` joins the runs
that only decoupling pulses separate into one.

A `Storage` holds the code, its `width` in qubits, the noise and the device. A `Gain` holds the
fidelity of one run with and without encoding, and its `factor` is their ratio.

A `TimedInstruction` is an operation on numbered qubits, from the tick `start` to the tick `end`. If
it is a box, Qiskit's `BoxOp`, its `body` holds the instructions inside. `unboxed` replaces each box
by its body.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import groupby

import numpy as np
from qiskit import QuantumCircuit, QuantumRegister
from qiskit.transpiler import CouplingMap, Target

from qiskit_dfs.calibration import Calibration
from qiskit_dfs.encoders.routing import cx_count
from qiskit_dfs.exceptions import DFSError, warn
from qiskit_dfs.instructions import is_barrier, is_timed_box
from qiskit_dfs.scheduling import TimedInstruction, Window, idle_windows, schedule, unboxed
from qiskit_dfs.transpiler.encoder_gates import ENCODED_LABEL
from qiskit_dfs.transpiler.idle.delay_writer import DelayWriter
from qiskit_dfs.transpiler.idle.forecast import Forecast
from qiskit_dfs.transpiler.idle.gains import Gain, Timing
from qiskit_dfs.transpiler.idle.report import Reason, WaitLog
from qiskit_dfs.transpiler.idle.storage import Encoding, Storage
from qiskit_dfs.transpiler.idle.windows import BareWindows, encoding_barrier
from qiskit_dfs.utils.arguments import qubit_indices

TICK = 1e-12
"""The unit of time, in seconds. In whole ticks, equal sums of delays compare equal."""

# The most sets of qubits whose protection is tried. Each costs trial transpilations, and with fewer
# a circuit is more often left unprotected.
_MAX_QUBIT_SETS = 4

# Aer's instructions that fail unless they act on all of a circuit's qubits.
_WHOLE_STATE_INSTRUCTIONS = frozenset(
    {
        "save_amplitudes",
        "save_clifford",
        "save_matrix_product_state",
        "save_stabilizer",
        "save_state",
        "save_statevector",
        "save_statevector_dict",
        "save_superop",
        "save_unitary",
        "set_density_matrix",
        "set_matrix_product_state",
        "set_stabilizer",
        "set_statevector",
        "set_superop",
        "set_unitary",
    }
)


def protect_delays(
    circuit: QuantumCircuit,
    storage: Storage,
    spare_qubits: Sequence[int] | None,
    target: Target | None,
    log: WaitLog,
) -> QuantumCircuit | None:
    """Return the circuit with its worthwhile delays encoded, or None if it has none.

    Args:
        circuit: A circuit that is not laid out.
        storage: The code, the noise and the device's errors.
        spare_qubits: The circuit's unused qubits to encode on, or None to add new ones.
        target: The device on which to try the result by transpiling it, if there is one.
        log: Where to note what is decided about each run, in units of `TICK`.
    """
    # Which gates will run is not known yet, so only delays take time.
    only_delays = Calibration(dt=storage.calibration.dt)
    boxed_instructions = schedule(circuit, only_delays, TICK, late=False)
    instructions = list(unboxed(boxed_instructions))
    given_spares = _validated_spares(spare_qubits, instructions, circuit.num_qubits)
    encoder = _encoder_for(storage, target)

    # Find what each run of delays would gain by itself.
    runs, bare_runs = _all_and_bare_runs(instructions, circuit.num_qubits)
    for run in set(runs).difference(bare_runs):
        log.note(run, Reason.ENCODED_ALREADY)
    log.note_inner_delays(instructions)
    windows = BareWindows(instructions, bare_runs, storage, log, tick=TICK, is_laid_out=False)
    encoding = storage.perfect_encoding(encoder)
    gains = _gains_of_runs(windows, boxed_instructions, encoding, cx_count(encoder), storage, log)
    if not gains:
        return None

    # Try sets of qubits to protect, the most promising first, until the forecast accepts one.
    forecast = None
    if target is not None:
        forecast = Forecast(circuit, encoding, storage, target)
    if given_spares is None and storage.width > 1:
        _require_room_for_spares(instructions)
    max_blocks = _max_blocks(circuit, given_spares, storage)
    for run in gains:
        log.note(run, Reason.NO_SPARE)  # unless its qubit is in a set that is tried
    for qubits in _qubit_sets_to_try(gains, max_blocks):
        selection = windows.select({run: gains[run] for run in gains if run.qubit in qubits})
        encoded_runs = [run for run in gains if run in selection.windows]
        if not encoded_runs:
            continue

        # The forecast finds each encoded run again after transpiling, by the label of its barriers.
        labels = {run: f"{ENCODED_LABEL} {index}" for index, run in enumerate(encoded_runs)}
        stored_states = {labels[run]: windows.states[run] for run in encoded_runs}

        qubits_with_runs = {run.qubit for run in encoded_runs}
        encoded_qubits = [qubit for qubit in qubits if qubit in qubits_with_runs]
        empty, blocks = _allot_spares(circuit, encoded_qubits, given_spares, storage.width - 1)

        # Joining unequal runs lets the encoders be routed, but may stretch the shorter runs. So it
        # is only tried second.
        for join in (False, True):
            protected = empty.copy()
            writer = DelayWriter(runs, labels, blocks, encoder, storage, join_unequal_runs=join)
            writer.write(protected, range(protected.num_qubits), boxed_instructions)
            is_accepted = forecast is None or forecast.favours(
                protected, stored_states, selection.overestimate, allow_swaps=join
            )
            if is_accepted:
                for run in encoded_runs:
                    spares = blocks[run.qubit][1:]
                    gain = gains[run]
                    log.note_encoded(run, spares, gain.bare_fidelity, gain.encoded_fidelity)
                return protected
        for run in encoded_runs:
            log.note(run, Reason.LOST_IN_ROUTING)
    return None


def _validated_spares(
    spare_qubits: Sequence[int] | None, instructions: Sequence[TimedInstruction], num_qubits: int
) -> tuple[int, ...] | None:
    """Return the user's spare qubits as a tuple, or None if none were given.

    Raise if any instruction other than a barrier acts on one of them.
    """
    if spare_qubits is None:
        return None
    spares = qubit_indices(spare_qubits, "spare_qubits", num_qubits)
    for instruction in instructions:
        touches_spare = any(qubit in spares for qubit in instruction.qubits)
        if touches_spare and not is_barrier(instruction.operation):
            raise DFSError("spare_qubits must have no instructions on them. Choose unused ones.")
    return spares


def _require_room_for_spares(instructions: Sequence[TimedInstruction]) -> None:
    """Refuse to add qubits to a circuit that saves or sets a simulator's whole state."""
    for instruction in instructions:
        name = instruction.operation.name
        if name in _WHOLE_STATE_INSTRUCTIONS:
            raise DFSError(
                f"{name} must cover every qubit, and the pass would add spare ones. Add it after "
                "the pass, or use save_density_matrix or save_probabilities on your own qubits."
            )


def _encoder_for(storage: Storage, target: Target | None) -> QuantumCircuit:
    """Return the code's "compact" encoder, which is synthesised to have few two-qubit gates.

    If the target does not couple all pairs of qubits, the encoder's gates join only neighbours on a
    line. A line fits on almost any device, so routing then adds little to the encoder's cost.
    """
    needs_routing = target is not None and not storage.calibration.is_all_to_all
    if needs_routing and storage.width > 1:
        line = CouplingMap.from_line(storage.width)
        return storage.code.encoder("compact", coupling_map=line)
    return storage.code.encoder("compact")


def _all_and_bare_runs(
    instructions: Sequence[TimedInstruction], num_qubits: int
) -> tuple[list[Window], list[Window]]:
    """Return all of a circuit's runs of delays, and those of them that are not encoded already."""
    position_of = {instruction: position for position, instruction in enumerate(instructions)}
    runs = []
    bare_runs = []
    for window in idle_windows(instructions, range(num_qubits)):
        runs_in_window = list(_runs_in(window, position_of))
        runs += runs_in_window
        # An encoded window holds a barrier whose label says so.
        is_encoded_already = encoding_barrier(window) is not None
        if not is_encoded_already:
            bare_runs += runs_in_window
    return runs, bare_runs


def _runs_in(window: Window, position_of: Mapping[TimedInstruction, int]) -> Iterator[Window]:
    """Yield each part of an idle window in which delays follow one another.

    An idle window holds only delays and barriers. It is split at each instruction that takes no
    time: a barrier, or a delay whose length is 0 or unknown. `position_of` gives the index of each
    instruction in the circuit.
    """
    groups = groupby(window.instructions, key=lambda instruction: instruction.length > 0)
    for takes_time, group in groups:
        if takes_time:
            delays = list(group)
            last = delays[-1]
            yield Window(window.qubit, delays[0].start, last.end, position_of[last] + 1, delays)


def _gains_of_runs(
    runs: BareWindows,
    boxed_instructions: Sequence[TimedInstruction],
    encoding: Encoding,
    num_cx: int,
    storage: Storage,
    log: WaitLog,
) -> dict[Window, Gain]:
    """Return the gain of each run of delays that is worth encoding on typical qubits of the device.

    A run inside a box of fixed duration is left out with a warning. `boxed_instructions` is the
    circuit with its boxes still whole. `encoding` has no errors, and its encoder has `num_cx` CX.
    """
    num_added_cx = 2 * num_cx  # for the encoder and the decoder
    # The chance that none of those gates errs, if each is a typical two-qubit gate of the device.
    overhead_fidelity = storage.errors.typical_gate_fidelity**num_added_cx
    typical_qubits = (None,) * storage.width  # None has the device's median T1 and T2
    in_timed_boxes = set(_inside_timed_boxes(boxed_instructions))

    gains = {}
    for run in runs.states:  # the runs in which the qubit has a state to lose
        timing = Timing(run.start, run.start, run.end, run.end, run.end)  # gates take no time
        gain = runs.gain(run, typical_qubits, encoding, timing, overhead_fidelity)
        if gain is None:  # encoding would not raise the fidelity
            continue
        first_delay = run.instructions[0]
        if first_delay in in_timed_boxes:
            log.note(run, Reason.IN_TIMED_BOX)
            warn(
                "A delay is worth protecting, but its box has a fixed duration, which the encoder "
                "and the decoder could overrun. Remove that duration, or move the delay out."
            )
        else:
            gains[run] = gain
    return gains


def _inside_timed_boxes(instructions: Sequence[TimedInstruction]) -> Iterator[TimedInstruction]:
    """Yield every instruction that is, at any depth, inside a box that states its duration."""
    for instruction in instructions:
        if is_timed_box(instruction.operation):
            yield from unboxed(instruction.body)
        else:
            yield from _inside_timed_boxes(instruction.body)


def _max_blocks(
    circuit: QuantumCircuit, given_spares: Sequence[int] | None, storage: Storage
) -> int:
    """Return how many of a circuit's qubits can have a code block, with the spares that there are.

    The spares are the given ones, or else the qubits that the device has beyond the circuit's.
    """
    spares_per_qubit = storage.width - 1
    if spares_per_qubit == 0:
        return circuit.num_qubits
    if given_spares is not None:
        return len(given_spares) // spares_per_qubit
    device_size = storage.calibration.num_qubits
    if not device_size:  # with no device, any number of spares can be added
        return circuit.num_qubits
    num_spares = max(0, device_size - circuit.num_qubits)
    return num_spares // spares_per_qubit


def _qubit_sets_to_try(gains: Mapping[Window, Gain], max_size: int) -> list[list[int]]:
    """Return sets of up to `max_size` qubits to protect, given the gains of their runs of delays.

    The first set has the qubits that gain most. Each later one leaves out one of those, starting
    with the one that gains least, and takes the next best qubit in its place if there is one. For
    qubits a, b and c in order of falling gain and `max_size` 2, that gives [a, b], [a, c], [b, c].

    At most `_MAX_QUBIT_SETS` are returned. If `max_size` is 0, warn and return none.
    """
    if max_size == 0:
        warn(
            "Some delays are worth protecting, but there are too few spare qubits for any. If the "
            "circuit is transpiled already, call the pass on it directly, with its target."
        )
        return []

    total_gain: dict[int, float] = defaultdict(lambda: 1.0)
    for run, gain in gains.items():
        total_gain[run.qubit] *= gain.factor
    # Compare in single precision, so that rounding does not decide between equal qubits.
    best_first = sorted(total_gain, key=lambda qubit: (-np.float32(total_gain[qubit]), qubit))

    best_set = best_first[:max_size]
    qubit_sets = [best_set]
    for left_out in reversed(best_set):
        others = [qubit for qubit in best_first if qubit != left_out]
        qubit_sets.append(others[:max_size])
    return qubit_sets[:_MAX_QUBIT_SETS]


def _allot_spares(
    circuit: QuantumCircuit,
    qubits: list[int],
    given_spares: Sequence[int] | None,
    spares_per_qubit: int,
) -> tuple[QuantumCircuit, dict[int, list[int]]]:
    """Give each of some qubits its own spares, from the given ones or else from a new register.

    Returns:
        An empty copy of the circuit, with that register if one is needed, and the code block of
        each of the `qubits`: the qubit itself and then its spares.
    """
    empty = circuit.copy_empty_like()
    if given_spares:
        spares = given_spares
    else:
        num_spares = spares_per_qubit * len(qubits)
        if num_spares:
            empty.add_register(QuantumRegister(num_spares, f"dfs_spare{len(circuit.qregs)}"))
        spares = range(circuit.num_qubits, empty.num_qubits)

    blocks = {}
    for index, qubit in enumerate(qubits):
        first = index * spares_per_qubit
        blocks[qubit] = [qubit, *spares[first : first + spares_per_qubit]]
    return empty, blocks
