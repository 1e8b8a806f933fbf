"""Noise that is too large is refused before its matrices are built, and no other noise is."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import CXGate, RZZGate, SwapGate
from qiskit_aer.noise import amplitude_damping_error, pauli_error

from qiskit_dfs import DFSError, Lindbladian, decompose, find_dfs, set_memory_limit
from qiskit_dfs.algebra.mps.irreps import IrrepTable
from qiskit_dfs.algebra.tolerance import Tolerance
from qiskit_dfs.algebra.wedderburn import sparse
from qiskit_dfs.codes.find import circuit_refusal, early_refusal
from qiskit_dfs.codes.find.circuit_balance import is_surely_unbalanced
from qiskit_dfs.codes.find.matrix_engine import MatrixEngine
from qiskit_dfs.noise.adapters.dispatch import read_noise
from tests import theory
from tests.wide_noise import INTRACTABLE, bonds, damped_circuit, lowering


def forbid(*_, **__):
    raise AssertionError("This step takes long.")


@pytest.mark.parametrize("name", INTRACTABLE)
def test_refusals_come_before_any_matrix(name, monkeypatch):
    monkeypatch.setattr("qiskit.quantum_info.SparsePauliOp.to_matrix", forbid)
    monkeypatch.setattr("qiskit_dfs.noise.channel.embed", forbid)
    monkeypatch.setattr("qiskit_dfs.codes.find.mps_engine._MAX_GAUGE_DIM", 0)  # to end sooner
    with pytest.raises(DFSError, match=r"(symmetry|decay).* needs about .* Use fewer qubits"):
        find_dfs(INTRACTABLE[name](18))


@pytest.mark.parametrize("name", INTRACTABLE)
def test_the_forecast_is_what_the_engine_finds(name, monkeypatch):
    class EnoughError(Exception):
        pass

    def stop(entries_per_row):
        seen.append(np.sort(entries_per_row).tolist())
        raise EnoughError

    for module in (sparse, early_refusal):
        monkeypatch.setattr(module, "require_cells", lambda s, real: seen.append((sorted(s), real)))
        monkeypatch.setattr(module, "require_products", stop)
    seen, tolerance = [], Tolerance()
    noise = read_noise(INTRACTABLE[name](8), tolerance)
    with pytest.raises(EnoughError):
        early_refusal.refuse_early(
            noise.pauli_sums(tolerance), tolerance, decays=False, rotates=False
        )
    with pytest.raises(EnoughError):
        MatrixEngine(noise, tolerance, np.random.default_rng(0)).decomposition()
    assert seen[:2] == seen[2:]


@pytest.mark.parametrize("gate", [RZZGate(0.3), CXGate()])
def test_a_wide_circuit_that_decays_is_refused_before_it_is_multiplied_out(gate, monkeypatch):
    monkeypatch.setattr("qiskit_dfs.noise.composition.embed", forbid)
    with pytest.raises(DFSError, match="Following decay"):
        find_dfs(damped_circuit(17, gate))


@pytest.mark.parametrize("gate", [RZZGate(0.3), CXGate(), SwapGate()])
def test_the_sectors_of_a_circuit_are_never_overcounted(gate):
    circuit = damped_circuit(4, gate)
    tolerance = Tolerance()
    layers = read_noise(circuit, tolerance).layers
    num_sectors = max(circuit_refusal._sector_counts(layers, 4, tolerance))
    assert 1 < num_sectors <= sum(block.gauge_dim for block in decompose(circuit).blocks)


FLIP = pauli_error([("X", 0.01), ("I", 0.99)])
HEATING = amplitude_damping_error(0.1, 0.2)


@pytest.mark.parametrize("gate", [RZZGate(0.3), CXGate()])
@pytest.mark.parametrize("error", [FLIP, HEATING])
def test_a_decaying_circuit_with_a_flip_or_heating_is_refused_early(gate, error, monkeypatch):
    monkeypatch.setattr("qiskit_dfs.noise.composition.embed", forbid)
    circuit = damped_circuit(17, gate)
    circuit.append(error.to_instruction(), [0])
    with pytest.raises(DFSError, match="Following decay"):
        find_dfs(circuit)


def test_no_circuit_that_the_engine_finds_balanced_is_called_unbalanced():
    rng = np.random.default_rng(0)
    gates = [RZZGate(0.3), CXGate(), SwapGate()]
    errors = [FLIP, HEATING, amplitude_damping_error(0.1), amplitude_damping_error(0.1, 1)]
    tolerance = Tolerance()
    verdicts = set()
    for _ in range(20):
        circuit = QuantumCircuit(5)
        num_kinds = rng.choice([2, 4])  # the first two errors are balanced
        for _ in range(6):
            qubits = rng.permutation(5)[:2].tolist()
            circuit.append(gates[rng.integers(3)], qubits)
            circuit.append(errors[rng.integers(num_kinds)].to_instruction(), qubits[:1])
        noise = read_noise(circuit, tolerance)
        is_unbalanced = is_surely_unbalanced(noise.layers, 5, tolerance)
        is_balanced = noise.dynamics(tolerance).operators.are_balanced(tolerance, rng)
        assert not (is_unbalanced and is_balanced)
        verdicts.add((is_unbalanced, bool(is_balanced)))
    assert verdicts >= {(False, True), (True, False)}


def test_decay_that_an_equal_pumping_balances_is_not_refused():
    circuit = QuantumCircuit(17)
    for qubit in range(16):
        circuit.rzz(0.3, qubit, qubit + 1)
        circuit.append(amplitude_damping_error(0.1).to_instruction(), [qubit])
        circuit.append(amplitude_damping_error(0.1, 1).to_instruction(), [qubit])
    tolerance = Tolerance()
    circuit_refusal.refuse_classical_circuit(read_noise(circuit, tolerance).layers, 17, tolerance)


def test_a_thermal_bath_is_not_taken_for_decay():
    jumps = [lowering(row) for row in np.eye(16)]
    tolerance = Tolerance()

    def forecast(noise):
        sums = read_noise(noise, tolerance).pauli_sums(tolerance)
        early_refusal.refuse_early(sums, tolerance, decays=True, rotates=False)

    forecast(Lindbladian(jumps + [jump.adjoint() for jump in jumps], bonds(16, "XY")))
    with pytest.raises(DFSError, match="decay or rotation through 65536"):
        forecast(Lindbladian(jumps, bonds(16, "XY")))


def test_decay_is_refused_before_the_large_sectors_are_diagonalised(monkeypatch):
    noise = Lindbladian([lowering(np.ones(10)).to_matrix(sparse=True)], bonds(10, "Z"))
    monkeypatch.setattr(sparse, "split_blocks", forbid)
    previous = set_memory_limit(5e6)
    try:
        with pytest.raises(DFSError, match="Following decay"):
            find_dfs(noise)
    finally:
        set_memory_limit(previous)


def test_growth_shows_on_the_largest_irrep_alone(monkeypatch):
    sizes, branches = [], IrrepTable.branches

    def counted(table, parent, *site):
        sizes.append(table.gauge_dim(parent))
        return branches(table, parent, *site)

    monkeypatch.setattr(IrrepTable, "branches", counted)
    monkeypatch.setattr("qiskit_dfs.codes.find.mps_engine._MAX_GAUGE_DIM", 60)
    with pytest.raises(DFSError, match="memory limit"):
        decompose([theory.total_spin(30, axis, 1 + np.arange(30) % 3) for axis in "XZ"])
    assert sizes == [*range(1, 12), 22, 33, 44, 55]
