"""Codes that an encoder circuit defines, and that may be too wide for any matrix.

Two kinds are here: the chained code against collective noise, and the code tuned to a device. So
is the subcode of any number of levels, for a chained code or a Pauli code.

A code's `_block` holds its dimensions, and builds its isometry on request. The chained code is a
chain of *links*, one for each logical qubit. `integers` returns a field that must be an integer
array with `ndim` axes. `require_intact(condition, name)` raises an error that the field `name` is
damaged, unless the condition holds.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import Statevector

from qiskit_dfs.algebra.mps.code_mps import CodeMps
from qiskit_dfs.algebra.result import Block
from qiskit_dfs.codes.code import Code
from qiskit_dfs.codes.contraction import score_of_choi
from qiskit_dfs.codes.io.archive import Fields, integer, integers, reader_of, require_intact
from qiskit_dfs.codes.score import Score, ScoreMethod
from qiskit_dfs.codes.wide_code import WideCode
from qiskit_dfs.encoders.chained import chained_encoder, chained_mps
from qiskit_dfs.encoders.native import ENTANGLERS, NativeEncoder
from qiskit_dfs.encoders.sources import CircuitSource, Source, SubcodeSource, TunedSource
from qiskit_dfs.encoders.subcode import subcode_encoder
from qiskit_dfs.encoders.unitary import input_slots
from qiskit_dfs.noise.channel import Channel
from qiskit_dfs.utils.arguments import whole_number
from qiskit_dfs.utils.dimensions import num_qubits_for
from qiskit_dfs.utils.display import format_count
from qiskit_dfs.utils.resources import require_memory

_BYTES_PER_LINK = 10_000  # a bound on the memory for the gates of one link of the chained code

_MOST_SUMMED_QUBITS = 4
"""The most logical qubits whose Pauli errors are all summed. One more takes 64 times the work."""

_SECONDS_PER_SUM = 0.01
"""The overhead of one sum over Pauli errors. A lower figure would choose it for narrow codes."""

_MOST_SIMULATED_QUBITS = 14
"""Up to this width an isometry comes from the circuit, whose every gate passes over all of it. On
more qubits that takes longer than building a matrix product state and contracting it once."""

_MOST_CONTRACTED_STATES = 64
"""A code with more states has so large a matrix product state that its circuit is quicker."""

_MpsMaker: TypeAlias = Callable[[int], CodeMps | None]


class CircuitCode(WideCode):
    """A code whose own encoder circuit is known, so that its isometry is built only on request.

    Args:
        make_circuit: Returns a new copy of that circuit. It takes the logical qubits first, the
            gauge qubits next, and all others in |0>.
        num_qubits: The width of the circuit.
        num_gauge: The number of gauge qubits.
        num_logical: The number of logical qubits.
        make_mps: Returns a given number of levels as a matrix product state, or None if it cannot.
    """

    def __init__(
        self,
        make_circuit: Callable[[], QuantumCircuit],
        num_qubits: int,
        num_gauge: int,
        num_logical: int,
        make_mps: _MpsMaker | None = None,
    ) -> None:
        self._make_circuit = make_circuit
        gauge_dim = 2**num_gauge
        logical_dim = 2**num_logical
        build_isometry = partial(_isometry, make_circuit, make_mps, gauge_dim, logical_dim)
        super().__init__(Block(2**num_qubits, gauge_dim, logical_dim, build_isometry))

    def _encoder_source(self) -> Source:
        """Return what an encoder can be built from: the isometry, and the code's own circuit."""
        return CircuitSource(self._block, self._make_circuit)


class CircuitSubcode(WideCode):
    """The first levels of a `CircuitCode`, with an encoder that is cut from that code's circuit.

    Args:
        code: A code whose circuit has only CX and one-qubit gates, after any swaps at its start.
        logical_dim: How many of its levels to keep.
    """

    _prints_as_code = True

    def __init__(self, code: CircuitCode, logical_dim: int) -> None:
        self._code = code
        self._make_circuit = partial(_subcode_circuit, code, logical_dim)
        build_isometry = partial(
            _isometry, self._make_circuit, code._matrix_product, code.gauge_dim, logical_dim
        )
        super().__init__(Block(code.dim, code.gauge_dim, logical_dim, build_isometry))

    def _first_levels(self, logical_dim: int) -> Code:
        """Return the subcode of `logical_dim` levels, which is also one of the larger code."""
        return self._code._first_levels(logical_dim)

    def _matrix_product(self, num_levels: int) -> CodeMps | None:
        """Return the first levels as a matrix product state, which the larger code builds."""
        return self._code._matrix_product(num_levels)

    def _own_score_method(self, channel: Channel) -> ScoreMethod | None:
        """Return a way to score this subcode by sums over Pauli errors, with its estimated time.

        It finds the logical channel of the fewest logical qubits that hold these levels, and keeps
        the entries of these levels. The result is None if the larger code is no stabiliser code,
        if those qubits are too many, or if the noise allows no such sum.
        """
        num_qubits = num_qubits_for(self.logical_dim)
        if not self._code._is_stabilizer or num_qubits > _MOST_SUMMED_QUBITS:
            return None
        whole_qubits = self._code.subcode(2**num_qubits)
        # A `ScoreMethod` has a function `run` that gives the fidelity and the acceptance, and the
        # `seconds` that it should take. This one is a single sum over the Pauli errors of the
        # noise.
        one_sum = whole_qubits._own_score_method(channel)
        if one_sum is None:
            return None

        def run() -> Score:
            kept = slice(self.logical_dim)
            choi = whole_qubits._logical_choi(channel)  # each of its four axes is a logical level
            return score_of_choi(choi[kept, kept, kept, kept])

        num_sums = 4**num_qubits  # one for each logical Pauli error
        return ScoreMethod(seconds=num_sums * (one_sum.seconds + _SECONDS_PER_SUM), run=run)

    def _encoder_source(self) -> Source:
        """Return what an encoder can be built from: the isometry, and the shortened circuit."""
        make_clifford = self._code._make_circuit if self._code._is_stabilizer else None
        return SubcodeSource(self._block, self._make_circuit, make_clifford)

    def _fields(self) -> dict[str, Any]:
        """Return the entries of the saved file: the larger code's, and the number of levels."""
        return {**self._code._fields(), "version": 4, "subcode_dim": hex(self.logical_dim)}


def _subcode_circuit(code: CircuitCode, logical_dim: int) -> QuantumCircuit:
    """Return the circuit that encodes the first `logical_dim` levels of a code."""
    encoder = code._make_circuit()
    return subcode_encoder(encoder, code.num_logical_qubits, code.gauge_dim, logical_dim)


def _isometry(
    make_circuit: Callable[[], QuantumCircuit],
    make_mps: _MpsMaker | None,
    gauge_dim: int,
    logical_dim: int,
) -> np.ndarray:
    """Return a code's isometry, from its matrix product state or its circuit, as is quicker."""
    is_wide = make_circuit().num_qubits > _MOST_SIMULATED_QUBITS
    has_few_states = gauge_dim * logical_dim <= _MOST_CONTRACTED_STATES
    if make_mps is not None and is_wide and has_few_states:
        mps = make_mps(logical_dim)
        if mps is not None:
            return mps.isometry()
    return _encoded_states(make_circuit, gauge_dim, logical_dim)


def _encoded_states(
    make_circuit: Callable[[], QuantumCircuit], gauge_dim: int, logical_dim: int
) -> np.ndarray:
    """Return the isometry of the code that a circuit U encodes, by simulating the circuit.

    Column ``g * logical_dim + l`` is U|j⟩, for the basis state j in which the circuit takes gauge
    state g and logical level l.
    """
    circuit = make_circuit()
    dim = 2**circuit.num_qubits

    # One simulation serves all j < num_labels: it takes Σ_j |j⟩ ⊗ |j⟩ to Σ_j |j⟩ ⊗ U|j⟩. The left
    # factor is on extra, higher qubits, which only label the terms.
    num_label_qubits = num_qubits_for(gauge_dim * logical_dim)
    num_labels = 2**num_label_qubits
    input_by_label = np.eye(num_labels, dim)  # row j is |j⟩
    inputs = Statevector(input_by_label.ravel())
    outputs = inputs.evolve(circuit, qargs=list(range(circuit.num_qubits)))
    output_by_label = outputs.data.reshape(num_labels, dim)  # row j is U|j⟩
    output_columns = output_by_label.T

    input_table = input_slots(gauge_dim, logical_dim)  # entry [g, l] is j
    return output_columns.take(input_table.ravel(), axis=1)


def chained_collective_code(num_logical_qubits: int) -> Code:
    """Return k logical qubits on 2k+1, safe from all collective noise, encoded with 5k CX.

    This is the code of Li, Nakahara, Poon, Sze and Tomita (arXiv:1106.5210). The gauge is a qubit.

    Examples:
        >>> code = chained_collective_code(50)
        >>> code.num_qubits, code.encoder().count_ops()["cx"]
        (101, 250)
    """
    k = whole_number(num_logical_qubits, "num_logical_qubits")
    require_memory(_BYTES_PER_LINK * k, f"A chain of {format_count(k)} links", "Use a shorter one")
    make_circuit = partial(chained_encoder, k)
    return ChainedCode(make_circuit, num_qubits=2 * k + 1, num_gauge=1, num_logical=k)


class ChainedCode(CircuitCode):
    """The code that `chained_collective_code` returns."""

    def _matrix_product(self, num_levels: int) -> CodeMps | None:
        """Return the first levels as a matrix product state that runs along the chain."""
        return chained_mps(self.num_logical_qubits, num_levels)

    def _first_levels(self, logical_dim: int) -> Code:
        """Return a subcode, in which each link that holds no logical qubit is just a singlet."""
        return CircuitSubcode(self, logical_dim)

    def _fields(self) -> dict[str, Any]:
        """Return the entries of the saved file. The length of the chain determines the code."""
        return {"kind": "chained", "num_logical_qubits": self.num_logical_qubits}


@reader_of("chained")
def _read_chained_code(fields: Fields) -> Code:
    """Return the chained code whose saved file has these entries."""
    return chained_collective_code(integer(fields, "num_logical_qubits"))


class TunedCode(CircuitCode):
    """The code that `find_device_code` returns. Its default encoder is the tuned one."""

    _has_native_encoder = True

    def __init__(self, encoder: NativeEncoder) -> None:
        self._native = encoder
        super().__init__(encoder.to_circuit, encoder.num_qubits, num_gauge=0, num_logical=1)

    def _encoder_source(self) -> Source:
        """Return what an encoder can be built from: the isometry, and the tuned circuit."""
        return TunedSource(self._block, self._make_circuit, self._native)

    def _fields(self) -> dict[str, Any]:
        """Return the entries of the saved file, which are the gates of the tuned circuit."""
        native = self._native
        fits_version_2 = {"cz", "cx", "ecr"}.issuperset(native.entanglers)
        return {
            "version": 2 if fits_version_2 else 5,
            "kind": "tuned",
            "entanglers": np.array(native.entanglers, dtype=str),
            "pairs": native.pairs,
            "angles": native.angles,
        }


@reader_of("tuned")
def _read_tuned_code(fields: Fields) -> TunedCode:
    """Return the tuned code whose saved file has these entries, once they are checked."""
    # The circuit is a one-qubit gate on each qubit. Then, for each of the `pairs`, it has the named
    # two-qubit gate, or entangler, and a one-qubit gate on both qubits.
    names = fields["entanglers"]
    pairs = integers(fields, "pairs", ndim=2)
    angles = fields["angles"]

    # There is a known name for each two-qubit gate.
    require_intact(names.ndim == 1, "entanglers")
    require_intact(set(names.tolist()).issubset(ENTANGLERS), "entanglers")

    # There are three angles for a first gate on each qubit, and for two gates after each pair.
    require_intact(angles.dtype.kind == "f" and angles.shape[1:] == (3,), "angles")
    num_gates_after_pairs = pairs.size
    num_qubits = len(angles) - num_gates_after_pairs
    require_intact(num_qubits > 0 and np.isfinite(angles).all(), "angles")

    # Each two-qubit gate acts on two different qubits of the circuit.
    require_intact(pairs.shape == (len(names), 2), "pairs")
    is_in_circuit = (pairs >= 0) & (pairs < num_qubits)
    are_different = pairs[:, 0] != pairs[:, 1]
    require_intact(is_in_circuit.all() and are_different.all(), "pairs")
    return TunedCode(NativeEncoder(tuple(names.tolist()), pairs, angles.astype(float)))
