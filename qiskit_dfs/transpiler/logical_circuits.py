"""Logical circuits and observables, turned into physical ones on blocks of a code.

A block is the physical qubits of one copy of a code. To *lift* a logical operator is to find a
physical one that acts in the same way on the encoded states.
"""

from __future__ import annotations

import math
import numbers
import re
from collections.abc import Iterable, Mapping, Sequence
from functools import cache, reduce
from typing import Any, TypeGuard

import numpy as np
from qiskit import QuantumCircuit
from qiskit.exceptions import QiskitError
from qiskit.primitives import ObservablesArrayLike
from qiskit.primitives.containers.observables_array import ObservablesArray
from qiskit.quantum_info import PauliList, SparsePauliOp

from qiskit_dfs.algebra.linalg import to_dense
from qiskit_dfs.algebra.tolerance import ROUNDING
from qiskit_dfs.codes.code import Code, width_of
from qiskit_dfs.codes.code_per_block import block_codes
from qiskit_dfs.codes.validation import ObservableLike
from qiskit_dfs.exceptions import DFSError
from qiskit_dfs.noise.adapters.single_operators import is_plain_matrix, read_operator
from qiskit_dfs.protected_gates.block_controls import Controls
from qiskit_dfs.protected_gates.block_noise import BlockNoise
from qiskit_dfs.protected_gates.gate import compiler_for
from qiskit_dfs.transpiler.physical_circuit import build_physical_circuit
from qiskit_dfs.utils.dimensions import is_power_of_two
from qiskit_dfs.utils.resources import require_memory

# The memory that one term of a physical observable takes, while the terms are summed.
_BYTES_PER_TERM = 400


def encode_circuit(
    circuit: QuantumCircuit,
    code: Code | Sequence[Code],
    *,
    synthesis: str | None = None,
    noise: BlockNoise | None = None,
    leakage_checks: bool = False,
) -> QuantumCircuit:
    """Turn a logical circuit into a physical one, whose qubits wait in their codes.

    Blocks are encoded during `id`, delays and barriers, which act on whole blocks; only a barrier
    that nothing but measurements follow leaves them as they are. By default, a gate becomes one
    lifted `UnitaryGate`, so the state stays encoded throughout. Other instructions run on decoded
    qubits, unprotected: measurements, resets, control flow (but for boxes and `for` loops that hold
    a wait), gates with parameters (which carry through), gates whose blocks have over 10 qubits,
    and, with a compact or Clifford `synthesis`, all gates. So do all gates on a code from
    `find_device_code`, which uses its own short encoder by default.

    With ``synthesis="protected"``, all gates become pulses as in `protected_gate`, and neighbouring
    ones are merged. Blocks are encoded once, and are decoded only to be measured or reset. That
    holds inside control flow too.

    A circuit with measurements gains a check register for each block; see `decode_counts`. One
    without ends encoded; see `encode_observable`.

    Args:
        circuit: The logical circuit.
        code: One code, repeated as often as needed, or one for each block. Logical qubits fill the
            blocks in order.
        synthesis: "protected", or as for `Code.encoder`.
        noise: For "protected", the noise on all the physical qubits, or a function from their
            number to it. Beyond 10 qubits, a function is asked only about the blocks of each gate.
        leakage_checks: Whether each barrier in mid-circuit also checks its blocks for leakage, on
            ancillas. That needs subspace codes. `decode_counts` reads the outcomes.

    Raises:
        DFSError: If the codes hold too few qubits or rotate, the circuit has input variables,
            stretches or a layout, or a gate has no protected form.

    Examples:
        >>> from qiskit import QuantumCircuit
        >>> from qiskit_dfs import collective_dephasing, encode_circuit, find_dfs
        >>> dual_rail = find_dfs(collective_dephasing(2))[0]
        >>> logical = QuantumCircuit(3)
        >>> _ = logical.h(0)
        >>> encode_circuit(logical, dual_rail).num_qubits
        6
    """
    if not isinstance(circuit, QuantumCircuit):
        raise DFSError(f"circuit must be a QuantumCircuit, not a {type(circuit).__name__}.")
    if circuit.layout is not None:
        raise DFSError("The circuit is laid out on a device already. Encode it before transpiling.")
    if synthesis not in (None, "protected", "unitary", "compact", "clifford"):
        raise DFSError(
            'synthesis must be "protected", "unitary", "compact" or, for a Pauli code, "clifford", '
            f"not {synthesis!r}."
        )
    is_protected = synthesis == "protected"
    has_noise = noise is not None
    if is_protected != has_noise:
        raise DFSError(
            'synthesis="protected" and noise go together, since the pulses must commute with the '
            "noise. Pass both, as in noise=collective_spin, or neither."
        )

    codes = block_codes(code, circuit.num_qubits)
    compiler = None
    if noise is not None and codes:
        compiler = compiler_for(Controls(codes, noise, keeps_gauge=False))
    return build_physical_circuit(circuit, codes, synthesis, compiler, leakage_checks)


def encode_observable(
    observable: ObservableLike | ObservablesArrayLike, code: Code | Sequence[Code]
) -> SparsePauliOp | list[Any]:
    """Return the observable to estimate on the result of `encode_circuit`.

    It can have very many terms. `LogicalEstimator` measures only those of the logical observable.

    Args:
        observable: A matrix on the logical qubits, or whatever an estimator takes: a label, a
            `Pauli`, a `SparsePauliOp`, or a dictionary from labels to coefficients. A list or array
            of those gives nested lists of the same shape.
        code: As for `encode_circuit`.

    Examples:
        >>> from qiskit import QuantumCircuit
        >>> from qiskit.quantum_info import Statevector
        >>> from qiskit_dfs import collective_spin, encode_circuit, encode_observable, find_dfs
        >>> code = find_dfs(collective_spin(3))[0]
        >>> one = QuantumCircuit(1)
        >>> _ = one.x(0)
        >>> state = Statevector(encode_circuit(one, code))
        >>> print(f"{state.expectation_value(encode_observable('Z', code)).real:.3f}")
        -1.000
    """
    if isinstance(observable, ObservablesArray):
        return encode_observable(observable.tolist(), code)
    if _is_collection(observable):
        return [encode_observable(member, code) for member in observable]
    return _encoded_pauli_sum(_as_pauli_sum(observable), code)


def _is_collection(observable: object) -> TypeGuard[Iterable[Any]]:
    """Return whether an argument is a list or array of observables, and not a single one."""
    if isinstance(observable, np.ndarray) and observable.dtype.kind in "OU":  # objects or labels
        holds_numbers = all(isinstance(entry, numbers.Number) for entry in observable.flat)
        return observable.ndim > 0 and not holds_numbers
    is_sequence = isinstance(observable, list | tuple | np.ndarray | PauliList)
    return is_sequence and not is_plain_matrix(observable)


def _encoded_pauli_sum(logical: SparsePauliOp, code: Code | Sequence[Code]) -> SparsePauliOp:
    """Return the physical form of one observable, on blocks of a code."""
    codes = block_codes(code, logical.num_qubits)

    # Many terms have the same Pauli string on a block, so each is lifted only once.
    @cache
    def lift(block_index: int, block_label: str) -> SparsePauliOp:
        return _lifted_pauli(codes[block_index], block_label)

    # Each logical term becomes the tensor product of its lifted parts on the blocks.
    physical_terms = []
    for label, coefficient in logical.to_list():
        block_labels = _split_label(label, codes)
        factors = [lift(index, block_label) for index, block_label in enumerate(block_labels)]
        product_size = math.prod(factor.size for factor in factors)
        num_bytes = _BYTES_PER_TERM * product_size * logical.size
        require_memory(num_bytes, "This observable", "Use LogicalEstimator instead")
        physical_terms.append(coefficient * reduce(SparsePauliOp.expand, factors))
    return SparsePauliOp.sum(physical_terms).simplify(atol=0, rtol=0)


def _as_pauli_sum(observable: ObservableLike) -> SparsePauliOp:
    """Return an observable on qubits, in any accepted form, as a sum of Pauli strings."""
    # A leading + or − of a label is read as its sign, as `Pauli` does, and not as a projector.
    has_projectors = isinstance(observable, str) and re.search("[01rl]|.[+-]|^[+-]$", observable)
    if has_projectors or isinstance(observable, Mapping):
        try:
            observable = ObservablesArray.coerce_observable(observable)
        except (TypeError, ValueError, QiskitError) as error:
            raise DFSError(
                f"An estimator would not take this observable ({error}). Give labels of one "
                "length, with real coefficients."
            ) from error
    operator = read_operator(observable)  # a `SparsePauliOp`, or a dense or sparse matrix
    if isinstance(operator, SparsePauliOp):
        return operator
    matrix = to_dense(operator)
    if not is_power_of_two(len(matrix)):
        raise DFSError(
            "The observable must act on qubits. For other sizes, use Code.lift_observable."
        )
    return SparsePauliOp.from_operator(matrix, atol=ROUNDING, rtol=ROUNDING)


def _split_label(label: str, codes: list[Code]) -> list[str]:
    """Return the part of a Pauli label that acts on the logical qubits of each code in turn.

    Qubit 0 is the rightmost letter, so the first code gets the end of the label. If the codes have
    more logical qubits than the label has letters, the last parts are short or empty. For example,
    two codes of two logical qubits split "XYZ" into ["YZ", "X"].
    """
    parts = []
    end = len(label)
    for code in codes:
        start = max(0, end - code.num_logical_qubits)
        parts.append(label[start:end])
        end = start
    return parts


def _lifted_pauli(code: Code, label: str) -> SparsePauliOp:
    """Return the physical observable for a Pauli label on the first logical qubits of a code.

    The identity becomes the identity on all physical states, and not a projector on the code.
    """
    if all(letter == "I" for letter in label):
        num_physical_qubits = width_of(code)
        return SparsePauliOp("I" * num_physical_qubits)
    full_label = label.rjust(code.num_logical_qubits, "I")
    return code.lift_observable(full_label)
