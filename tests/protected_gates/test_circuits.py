"""Whole circuits of protected gates, and leakage checks, in Aer."""

import io
from functools import partial

import numpy as np
import pytest
from qiskit import QuantumCircuit, qpy, transpile
from qiskit.circuit import ControlFlowOp, Parameter
from qiskit.circuit.library import Isometry, iSwapGate
from qiskit.circuit.random import random_circuit
from qiskit.quantum_info import Statevector, random_unitary
from qiskit.transpiler import PassManager, generate_preset_pass_manager
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime.fake_provider import FakeTorino

from qiskit_dfs import (
    DFSError,
    EncodeCircuit,
    collective_spin,
    decode_counts,
    encode_circuit,
    find_dfs,
)
from tests.pulses import fidelity_under_rotations, ghz, qaoa, qft, tensor, two_qubit_pulses

dephasing = partial(collective_spin, axes="z")
RAIL = find_dfs(dephasing(2))[0]
TRIPLE = find_dfs(collective_spin(3))[0]
SINGLETS = find_dfs(collective_spin(4))[1]
UNROLL = generate_preset_pass_manager(0, AerSimulator())
in_rails = partial(encode_circuit, code=RAIL, synthesis="protected", noise=dephasing)


def outcome(physical, shots=50):
    known = physical if physical.layout else UNROLL.run(physical)
    counts = AerSimulator().run(known, shots=shots, seed_simulator=0).result().get_counts()
    return decode_counts(counts, physical)


def fences(physical):
    return sum(item.label == "encoded" for item in physical.data)


@pytest.mark.parametrize("logical", [ghz(), qft(), qaoa()], ids=lambda circuit: circuit.name)
@pytest.mark.parametrize(("code", "axes"), [(RAIL, "z"), (TRIPLE, "xyz")])
def test_only_protected_circuits_survive_a_rotation_after_every_pulse(logical, code, axes):
    assert fidelity_under_rotations(logical, code, axes, "protected") == pytest.approx(1, abs=1e-10)
    for synthesis in None, "compact":
        draws = [fidelity_under_rotations(logical, code, axes, synthesis, s) for s in range(4)]
        assert np.mean(draws) < 0.9


@pytest.mark.parametrize(
    ("code", "noise"),
    [(RAIL, dephasing), (find_dfs(["ZZ"])[0], lambda n: ["Z" * n]), (RAIL, dephasing(8))],
)
@pytest.mark.parametrize("seed", range(2))
def test_random_circuits_keep_their_state_and_its_phase(code, noise, seed):
    logical = random_circuit(4, 4, max_operands=3, seed=seed)
    logical.append(random_circuit(2, 2, seed=seed).to_instruction(), [3, 1])
    physical = encode_circuit(logical, code, synthesis="protected", noise=noise)
    blank = encode_circuit(QuantumCircuit(4), code, synthesis="protected", noise=noise)
    isometry = tensor([code.isometry] * 4)
    phase = np.vdot(isometry[:, 0], Statevector(blank).data)
    assert Statevector(physical).data == pytest.approx(
        phase * isometry @ Statevector(logical).data, abs=1e-10
    )


def test_two_and_three_entanglers_make_any_gate_of_exchange_blocks():
    logical = QuantumCircuit(2)
    logical.ry(0.3, [0, 1])
    logical.append(iSwapGate(), [1, 0])
    logical.barrier()
    logical.rxx(0.2, 0, 1)
    logical.ryy(-0.5, 0, 1)
    logical.rzz(0.9, 0, 1)
    physical = encode_circuit(logical, TRIPLE, synthesis="protected", noise=collective_spin)
    assert sum(item.qubits == tuple(physical.qubits[2:4]) for item in physical.data) <= 5 * 6
    wanted = tensor([TRIPLE.isometry[:, :2]] * 2) @ Statevector(logical).data
    blocks = [TRIPLE.isometry.reshape(8, 2, 2)] * 2
    state = np.einsum("dgl,d->gl", tensor(blocks).conj(), Statevector(physical).data)
    ideal = np.einsum("dgl,d->gl", tensor(blocks).conj(), wanted)[0]
    assert np.linalg.norm(state @ ideal.conj()) == pytest.approx(1, abs=1e-10)


def test_neighbouring_gates_merge_but_not_across_a_barrier():
    logical = QuantumCircuit(2)
    logical.h([0, 0])
    logical.cx(0, 1)
    logical.rz(0.4, 1)
    logical.cx(0, 1)
    counts = in_rails(logical).count_ops()
    assert (counts["rzz"], counts.get("xx_plus_yy")) == (1, None)
    logical.x(0)
    logical.barrier()
    logical.x(0)
    assert in_rails(logical).count_ops()["xx_plus_yy"] == 2


def test_ghz_in_dual_rail_is_short_on_a_device():
    logical = ghz()
    logical.measure_all()
    counts = in_rails(logical).count_ops()
    assert (counts["rzz"], counts["xx_plus_yy"]) == (2, 5)  # H, and each CX as H CZ H
    manager = generate_preset_pass_manager(2, FakeTorino(), seed_transpiler=0)
    manager.pre_init = PassManager([EncodeCircuit(RAIL, synthesis="protected", noise=dephasing)])
    compiled = manager.run(logical)
    assert compiled.count_ops()["cz"] <= 24
    result = outcome(compiled)
    assert (set(result.counts), result.leakage) == ({"000", "111"}, 0)


def test_blocks_are_decoded_only_to_measure():
    logical = QuantumCircuit(2, 2)
    logical.h(0)
    logical.measure(0, 0)
    with logical.if_test((logical.clbits[0], 1)) as otherwise:
        logical.x(1)
    with otherwise:
        logical.z(1)
    with logical.for_loop(range(2)):
        logical.sx(1)
    logical.measure(1, 1)
    physical = in_rails(logical)
    assert fences(physical) == 4
    assert set(outcome(physical).counts) == {"10", "01"}


def rotated_after_each_pulse(physical, rng):
    """Turn all qubits alike after each exchange pulse and each wait, in control flow too."""
    noisy = physical.copy_empty_like()
    for item in physical.data:
        operation = item.operation
        if isinstance(operation, ControlFlowOp):
            bodies = [rotated_after_each_pulse(body, rng) for body in operation.blocks]
            operation = operation.replace_blocks(bodies)
        noisy.append(operation, item.qubits, item.clbits)
        if item.label == "exchange" or item.name == "delay":
            noisy.append(random_unitary(2, seed=rng).to_instruction(), [noisy.qubits])
    return noisy


def test_no_block_is_decoded_while_another_is_pulsed():
    logical = QuantumCircuit(3, 4)
    logical.x(0)
    logical.measure([0, 2], [0, 1])
    logical.reset(2)
    logical.x(1)
    logical.measure([1, 2], [2, 3])
    physical = encode_circuit(logical, TRIPLE, synthesis="protected", noise=collective_spin)
    assert fences(physical) == 2 * 3 + 2  # only the last block is encoded a second time
    noisy = rotated_after_each_pulse(physical, np.random.default_rng(0))
    assert outcome(noisy).counts == {"0101": 50}


def test_control_flow_is_protected_whatever_it_holds():
    logical = QuantumCircuit(3, 3)
    logical.x(1)
    with logical.for_loop(range(5)):  # the second round breaks out
        logical.x(1)
        logical.delay(100, 1)
        logical.measure(1, 0)
        with logical.if_test((logical.cregs[0], 1)):
            logical.x(2)
            logical.break_loop()
    logical.measure([1, 2], [1, 2])
    physical = encode_circuit(logical, TRIPLE, synthesis="protected", noise=collective_spin)
    (loop,) = (item for item in physical.data if item.is_control_flow())
    assert set(loop.qubits) == set(physical.qubits[3:])
    assert "x" not in loop.operation.blocks[0].count_ops()
    noisy = rotated_after_each_pulse(physical, np.random.default_rng(0))
    assert outcome(noisy).counts == {"111": 50}


def test_an_isometry_is_protected():
    logical = QuantumCircuit(2)
    logical.append(Isometry(random_unitary(4, seed=0).data[:, :2], 0, 0), [0, 1])
    physical = in_rails(logical)
    assert fences(physical) == 2
    assert Statevector(physical).equiv(tensor([RAIL.isometry] * 2) @ Statevector(logical).data)


def test_a_swap_moves_whole_blocks():
    logical = QuantumCircuit(2)
    logical.swap(0, 1)
    encode = partial(encode_circuit, code=TRIPLE, synthesis="protected", noise=collective_spin)
    assert [item.label for item in encode(logical).data].count("exchange") == 9
    logical.ry(0.4, 0)
    logical.barrier()
    logical.dcx(0, 1)  # a swap and one entangling gate
    logical.rx(0.7, 1)
    physical, blank = encode(logical), encode(QuantumCircuit(2))
    assert two_qubit_pulses(physical) - two_qubit_pulses(blank) <= 2 * 9 + 18 + 5 * 4
    codes = tensor([TRIPLE.isometry.reshape(8, 2, 2)] * 2)
    start, end = (np.tensordot(Statevector(c).data, codes.conj(), 1) for c in (blank, physical))
    assert end == pytest.approx(np.outer(start[:, 0], Statevector(logical).data), abs=1e-10)


def test_neighbouring_rotations_merge_with_their_parameters():
    logical, (a, b) = QuantumCircuit(1), map(Parameter, "ab")
    logical.rx(a, 0)
    logical.rx(b, 0)
    (pulse,) = (item for item in in_rails(logical).data if item.name == "xx_plus_yy")
    assert abs(float(pulse.params[0].bind({a: 0.25, b: 0.5}))) == pytest.approx(0.75)


def test_parameters_survive_files_and_the_transpiler():
    logical = QuantumCircuit(1)
    logical.rx(Parameter("t"), 0)
    logical.measure_all()
    file = io.BytesIO()
    qpy.dump(encode_circuit(logical, TRIPLE, synthesis="protected", noise=collective_spin), file)
    (loaded,) = qpy.load(io.BytesIO(file.getvalue()))
    compiled = transpile(loaded, basis_gates=["rz", "sx", "cx"], seed_transpiler=0)
    assert outcome(compiled.assign_parameters([np.pi])).counts == {"1": 50}


def test_a_function_is_asked_only_about_a_few_blocks_of_a_wide_circuit():
    logical, asked = QuantumCircuit(30), []
    logical.h(0)
    logical.cx(range(29), range(1, 30))
    physical = in_rails(logical, noise=lambda n: asked.append(n) or dephasing(n))
    assert physical.count_ops()["rzz"] == 29
    assert sorted(asked) == [2, 4]


def test_compact_circuits_do_not_encode_for_a_final_barrier():
    logical = ghz()
    logical.measure_all()
    assert encode_circuit(logical, TRIPLE, synthesis="compact").count_ops()["cx"] == 2


def test_a_barrier_encodes_the_blocks_that_wait_for_another():
    logical = ghz()
    logical.barrier()
    logical.delay(1000, 0)
    logical.measure_all()
    assert encode_circuit(logical, TRIPLE, synthesis="compact").count_ops()["cx"] == 2 + 3 * 2 * 5
    assert in_rails(logical, leakage_checks=True).num_ancillas == 3


@pytest.mark.parametrize(("code", "noise"), [(RAIL, dephasing), (SINGLETS, collective_spin)])
@pytest.mark.parametrize("synthesis", ["protected", "compact", None])
def test_checks_see_a_leak_that_is_over_by_the_end(code, noise, synthesis):
    logical = QuantumCircuit(1)
    logical.h(0)
    for label in "first", "second", "third":
        logical.barrier(label=label)
    logical.h(0)
    logical.measure_all()
    noise = noise if synthesis == "protected" else None
    for checks in False, True:
        physical = encode_circuit(
            logical, code, synthesis=synthesis, noise=noise, leakage_checks=checks
        )
        assert outcome(physical).counts == {"0": 50}
        flipped = physical.copy_empty_like()
        for item in physical.data:
            flipped.append(item)
            if item.label in ("first", "second"):
                flipped.x(0)
        assert outcome(flipped).leakage == checks


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"synthesis": "protected"}, "go together"),
        ({"noise": collective_spin}, "go together"),
        ({"synthesis": "protected", "noise": collective_spin(2)}, "acts on 2 qubit"),
        ({"synthesis": "protected", "noise": lambda n: ["Z" * n, "I" * (n - 1) + "X"]}, "alone"),
        ({"leakage_checks": True}, "subspace"),
        ({"synthesis": "protect"}, 'must be "protected"'),
    ],
)
def test_bad_input(options, cause):
    logical = QuantumCircuit(1)
    logical.h(0)
    logical.barrier()
    with pytest.raises(DFSError, match=cause):
        encode_circuit(logical, TRIPLE, **options)
