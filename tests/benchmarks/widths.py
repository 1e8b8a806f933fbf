"""Every call that takes a code, on six kinds of code and 24 widths.

    python -m tests.benchmarks.widths [--kinds spin pauli] [--widths 7 64] [--calls fidelity]

A cell is one call on the first logical qubit, or the first qutrit, of one code. It fails if it
takes over 2 E(2048) or 2 GB, or if it is refused and `REFUSED_FROM` does not allow that. The memory
limit is set to those 2 GB. The calls of a row share their code, as they would in a user's session.
"""

import argparse
import gc
import inspect
import multiprocessing
import pickle
import signal
import sys
import time
import warnings
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from functools import lru_cache, partial
from itertools import product
from tempfile import TemporaryDirectory
from typing import NamedTuple

import matplotlib.figure
import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.circuit.library import XGate
from qiskit.primitives import StatevectorSampler
from qiskit.quantum_info import SparsePauliOp
from qiskit.transpiler import CouplingMap

import qiskit_dfs
from qiskit_dfs import Code, DFSError, DFSWarning
from tests import theory
from tests.benchmarks.measure import measure
from tests.code_kinds import KINDS, local_dephasing

WIDTHS = (*range(4, 25), 31, 64, 101)
MAX_TIME = 2  # in units of E(2048)
MAX_BYTES = 2e9

REFUSED_FROM = {
    "kets": 11,
    "lift_gate": 13,
    "lift_observable": 13,
    "encode_observable": 13,
    "isometry": 21,
    "encode": 26,
    "decode": 26,
    "find_adfs": 12,
    "protected_gate": 4,
}
"""The least width at which a call may be refused. docs/reference/widths.md gives the reasons."""


# Each call takes the `Model` of a kind of code, in which the code is the qubit or the qutrit.


def width_of(model):
    return model.code.num_qubits


def logical_shift(code):
    """The unitary that takes each logical level to the next."""
    return np.roll(np.eye(code.logical_dim), 1, axis=0)


def logical_circuit(*, measured):
    circuit = QuantumCircuit(1)
    circuit.h(0)
    circuit.delay(20, 0, "us")
    if measured:
        circuit.h(0)
        circuit.measure_all()
    return circuit


def first_qubit_z(model):
    return SparsePauliOp.from_sparse_list([("Z", [0], 1)], width_of(model))


def encoder_on_a_line(model):
    return model.code.encoder("compact", coupling_map=CouplingMap.from_line(width_of(model)))


def encode(model):
    return model.code.encode(np.eye(model.code.logical_dim)[1])


def lift_observable(model):
    return model.code.lift_observable(np.diag(np.arange(model.code.logical_dim)))


def save_and_load(model):
    with TemporaryDirectory() as folder:
        model.code.save(f"{folder}/code.npz")
        assert Code.load(f"{folder}/code.npz") == model.code


def pickle_and_compare(model):
    assert pickle.loads(pickle.dumps(model.code)) in {model.code}


def simulate(model):
    assert qiskit_dfs.simulate(model.code, model.channel, seed=0).survived


def decode_counts(model):
    physical = qiskit_dfs.encode_circuit(logical_circuit(measured=True), model.code)
    assert qiskit_dfs.decode_counts({0: 10}, physical).counts == {"0": 10}


class UnrunSampler(StatevectorSampler):
    """A sampler that runs none of its circuits, whose simulation is not the estimator's time."""

    def run(self, pubs, *, shots=None):
        return super().run([])


def send_estimate(model):
    estimator = qiskit_dfs.LogicalEstimator(UnrunSampler(), model.code, postselect=True)
    return estimator.run([(logical_circuit(measured=False), ["X", "Z"])])


def transpile_encoder_gates(model):
    circuit = QuantumCircuit(width_of(model))
    circuit.append(qiskit_dfs.EncoderGate(model.code), circuit.qubits)
    circuit.append(qiskit_dfs.DecoderGate(model.code), circuit.qubits)
    return transpile(circuit, basis_gates=["u", "cx"], optimization_level=1)


def protect_idle_qubits(model):
    protect = qiskit_dfs.ProtectIdleQubits(model.code, lambda _: model.channel, gate_error=1e-6)
    return protect(logical_circuit(measured=True))


def plot_fidelity(model):
    ax = matplotlib.figure.Figure().subplots()
    noise_at = partial(local_dephasing, width_of(model))
    return qiskit_dfs.plot_fidelity(model.code, noise_at, [1e-3, 2e-3], ax=ax)


def find_adfs(model):
    """Two steps from the code. A whole search takes as long as its noise demands."""
    noise = local_dephasing(width_of(model))
    return qiskit_dfs.find_adfs(
        noise, initial=model.code, random_starts=0, max_iterations=2, seed=0
    )


CALLS = {
    "encoder": lambda model: model.code.encoder(),
    "encoder:compact": lambda model: model.code.encoder("compact"),
    "encoder:line": encoder_on_a_line,
    "decoder": lambda model: model.code.decoder(),
    "fidelity:local": lambda model: model.code.fidelity(local_dephasing(width_of(model))),
    "fidelity:own": lambda model: model.code.fidelity(model.channel),
    "acceptance": lambda model: model.code.acceptance(local_dephasing(width_of(model))),
    "logical_channel": lambda model: model.code.logical_channel(local_dephasing(width_of(model))),
    "restrict": lambda model: model.code.restrict(first_qubit_z(model)),
    "in_eigenbasis": lambda model: model.code.in_eigenbasis(first_qubit_z(model)),
    "kets": lambda model: model.code.kets(),
    "save": save_and_load,
    "pickle": pickle_and_compare,
    "simulate": simulate,
    "survival_circuit": lambda model: qiskit_dfs.survival_circuit(model.code, model.channel),
    "encode_circuit": lambda model: qiskit_dfs.encode_circuit(
        logical_circuit(measured=False), model.code, synthesis="compact"
    ),
    "EncodeCircuit": lambda model: qiskit_dfs.EncodeCircuit(model.code)(
        logical_circuit(measured=False)
    ),
    "decode_counts": decode_counts,
    "encode_observable": lambda model: qiskit_dfs.encode_observable("Z", model.code),
    "LogicalEstimator": send_estimate,
    "EncoderGate": transpile_encoder_gates,
    "ProtectIdleQubits": protect_idle_qubits,
    "protected_gate": lambda model: qiskit_dfs.protected_gate(
        XGate(), model.code, model.generators
    ),
    "plot_fidelity": plot_fidelity,
    "find_adfs": find_adfs,
    "lift_gate": lambda model: model.code.lift_gate(logical_shift(model.code)),
    "lift_observable": lift_observable,
    "encode": encode,
    "decode": lambda model: model.code.decode(encode(model)),
    # This comes last, since the code then holds on to it.
    "isometry": lambda model: model.code.isometry,
}
"""Each call, by its public name and perhaps a variant. The subcode itself is the cell "subcode"."""

_CALLED_BY_OTHERS = {"subcode", "load", "DecoderGate"}


def missing_calls():
    """Return the public methods of a code, and the calls that take one, that have no cell."""
    public = {name for name, _ in inspect.getmembers(Code, inspect.isfunction) if name[0] != "_"}
    for name in qiskit_dfs.__all__:
        member = getattr(qiskit_dfs, name)
        if name.endswith(("Error", "Warning", "Result")):
            continue
        if {"code", "codes", "initial"} & set(inspect.signature(member).parameters):
            public.add(name)
    return public - _CALLED_BY_OTHERS - {call.split(":")[0] for call in CALLS}


class Cell(NamedTuple):
    kind: str
    width: int
    levels: int
    call: str

    def __str__(self):
        return f"{self.call} on {self.levels} levels of {self.kind} {self.width}"

    @property
    def may_be_refused(self):
        return self.width >= REFUSED_FROM.get(self.call, np.inf)


class Outcome(NamedTuple):
    """The time in units of E(2048), the peak memory, and the message of a refusal or a crash."""

    time: float
    peak_bytes: float
    refusal: str = ""
    crash: str = ""


@lru_cache(maxsize=1)
def whole_model(kind, width):
    return KINDS[kind](width)


@lru_cache(maxsize=1)
def first_levels(kind, width, levels):
    """The model with its subcode in place of its code."""
    model = whole_model(kind, width)
    return model._replace(code=model.code.subcode(levels))


def run_call(cell):
    model = first_levels(cell.kind, cell.width, cell.levels)
    if cell.call != "subcode":
        CALLS[cell.call](model)


def run_cell(cell, eigh_seconds, counts_cpu):
    """Return the outcome, or None if there is no such code. If it is late, the process ends."""
    qiskit_dfs.set_memory_limit(MAX_BYTES)
    warnings.simplefilter("ignore", DFSWarning)
    model = whole_model(cell.kind, cell.width)
    if model is None or model.code.logical_dim < cell.levels:
        return None

    messages = {}

    def work():
        try:
            run_call(cell)
        except DFSError as error:
            messages["refusal"] = str(error)
        except Exception as error:
            messages["crash"] = repr(error)

    gc.collect()  # the circuits of earlier cells would count towards the peak
    clock = time.process_time if counts_cpu else time.perf_counter
    timer = signal.ITIMER_PROF if counts_cpu else signal.ITIMER_REAL
    signal.setitimer(timer, MAX_TIME * eigh_seconds)
    start = clock()
    peak_bytes = measure(work).peak_bytes
    signal.setitimer(timer, 0)
    return Outcome((clock() - start) / eigh_seconds, peak_bytes, **messages)


def outcomes(cells, eigh_seconds, counts_cpu):
    """Yield each cell that exists with its outcome, from a process that is replaced if it dies."""
    start_worker = partial(ProcessPoolExecutor, 1, multiprocessing.get_context("spawn"))
    worker = start_worker()
    for cell in cells:
        try:
            outcome = worker.submit(run_cell, cell, eigh_seconds, counts_cpu).result()
        except BrokenProcessPool:
            outcome = Outcome(MAX_TIME, 0, crash="It ran out of time, or its process died.")
            worker = start_worker()
        if outcome is not None:
            yield cell, outcome
    worker.shutdown()


def failure(cell, outcome):
    """Return why a cell fails, or "" if it passes."""
    if outcome.crash:
        return outcome.crash
    if outcome.peak_bytes > MAX_BYTES:
        return f"It took {outcome.peak_bytes / 1e9:.1f} GB."
    if outcome.refusal and not cell.may_be_refused:
        return outcome.refusal
    if outcome.refusal and outcome.time > 1:
        return f"The refusal took {outcome.time:.1f} E(2048)."
    return ""


def print_summary(results):
    """Print the worst time and memory of each call, and the widths at which it was refused."""
    by_call = defaultdict(dict)
    for cell, outcome in results.items():
        by_call[cell.call][cell] = outcome

    for call, row in by_call.items():
        slowest = max(row, key=lambda cell: row[cell].time)
        peak_bytes = max(outcome.peak_bytes for outcome in row.values())
        where = f"{slowest.kind} {slowest.width}"
        print(f"{call:18}{row[slowest].time:5.2f} E(2048) on {where:14}{peak_bytes / 1e9:5.2f} GB")

        refused_widths = defaultdict(list)
        for cell, outcome in row.items():
            if outcome.refusal:
                refused_widths[cell.kind, cell.levels].append(cell.width)
        for (kind, levels), widths in refused_widths.items():
            print(f"    refused for {levels} levels of {kind}: {sorted(widths)}")


def eigh_time(counts_cpu):
    """E(2048) in seconds, by the clock on which the cells are timed."""
    matrix = theory.ginibre(np.random.default_rng(0), 2048, 2048)
    clock = time.process_time if counts_cpu else time.perf_counter
    start = clock()
    np.linalg.eigh(matrix + matrix.conj().T)
    return clock() - start


def read_arguments():
    calls = ["subcode", *CALLS]
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=KINDS)
    parser.add_argument("--widths", nargs="+", type=int, default=WIDTHS)
    parser.add_argument("--levels", nargs="+", type=int, default=(2, 3))
    parser.add_argument("--calls", nargs="+", choices=calls, default=calls)
    parser.add_argument("--cpu", action="store_true", help="count CPU time, on a busy machine")
    parser.add_argument("--eigh", type=float, help="E(2048) in seconds, if it is known")
    parser.add_argument("--verbose", action="store_true", help="print every cell")
    return parser.parse_args()


def main():
    arguments = read_arguments()
    eigh_seconds = arguments.eigh or eigh_time(arguments.cpu)
    print(f"E(2048) = {eigh_seconds:.1f} s")

    grid = product(arguments.widths, arguments.kinds, arguments.levels, arguments.calls)
    cells = [Cell(kind, width, levels, call) for width, kind, levels, call in grid]
    results = {}
    num_failures = 0
    for cell, outcome in outcomes(cells, eigh_seconds, arguments.cpu):
        results[cell] = outcome
        reason = failure(cell, outcome)
        if reason:
            num_failures += 1
            print(f"FAILED {cell}: {reason}", flush=True)
        elif arguments.verbose:
            size = outcome.peak_bytes / 1e9
            print(
                f"{cell}: {outcome.time:.3f} E(2048), {size:.2f} GB {outcome.refusal}", flush=True
            )

    print_summary(results)
    print(f"{num_failures} of {len(results)} cells failed.")
    for call in sorted(missing_calls()):
        num_failures += 1
        print(f"FAILED {call} has no cell.")
    sys.exit(1 if num_failures else 0)


if __name__ == "__main__":
    main()
