"""Counts of an encoded circuit, as logical bits.

An encoded circuit has check registers besides the logical circuit's own bits. Each measures the
qubits of one code block that hold no logical qubit. A value below the code's `gauge_dim` means that
the block was in its code space, and any other value that it had leaked.
"""

from __future__ import annotations

import numbers
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from qiskit import ClassicalRegister, QuantumCircuit
from qiskit.primitives import BitArray, SamplerPubResult

from qiskit_dfs.codes.code import Code, require_code, width_of
from qiskit_dfs.exceptions import DFSError
from qiskit_dfs.utils.display import Summary

# Entries of a circuit's metadata, which QPY files hold too.
_CHECKS_KEY = "qiskit_dfs_checks"  # for each check register, its size and its code's gauge_dim
_CHECK_NAMES_KEY = "qiskit_dfs_check_names"  # for each check register, its name

# The name of a check register, such as "dfs_check0" for the final check of block 0, or "dfs_leak3"
# for a check in mid-circuit. The prefix has more underscores if the logical circuit uses "dfs_".
_CHECK_NAME = re.compile(r"(?P<prefix>dfs_+)(?P<kind>check|leak)(?P<number>\d+)")


class LeakageCheck(NamedTuple):
    """A check register, whose value is below `gauge_dim` unless its code block has leaked."""

    register: ClassicalRegister
    gauge_dim: int


@dataclass(frozen=True)
class LogicalCounts(Summary):
    """Outcomes of the logical circuit's bits, split by whether any block had leaked.

    Attributes:
        counts: The shots in which every block passed every check for leakage.
        leaked: The other shots.

    Examples:
        >>> from qiskit_dfs import LogicalCounts
        >>> LogicalCounts(counts={"0": 45, "1": 45}, leaked={"0": 10}).leakage
        0.1
    """

    counts: dict[str, int]
    leaked: dict[str, int]

    @property
    def leakage(self) -> float:
        """The share of shots that leaked."""
        num_leaked = sum(self.leaked.values())
        num_shots = num_leaked + sum(self.counts.values())
        return num_leaked / num_shots if num_shots else 0.0

    def __str__(self) -> str:
        sorted_counts = dict(sorted(self.counts.items()))
        return f"{sorted_counts}, after discarding {self.leakage:.1%} that leaked"


def decode_counts(
    result: Mapping[str, int] | Mapping[int, int] | BitArray | SamplerPubResult,
    circuit: QuantumCircuit,
    *,
    loc: int | tuple[int, ...] | None = None,
    code: Code | Sequence[Code] | None = None,
) -> LogicalCounts:
    """Strip the check bits from the outcomes of an encoded circuit, and flag leakage by them.

    Args:
        result: One entry of a `SamplerV2` result, or a `BitArray` or counts of all the circuit's
            bits. Counts may have bit strings, hexadecimal strings or integers as keys.
        circuit: What `encode_circuit` returned, transpiled or not. Registers that were added to it
            later stay in the outcomes.
        loc: The index of one point of a parameter sweep. By default, all points are pooled.
        code: What `encode_circuit` was given. It is needed only if the circuit has lost its
            metadata, as it does in OpenQASM.

    Examples:
        >>> from qiskit import QuantumCircuit
        >>> from qiskit.primitives import StatevectorSampler
        >>> from qiskit_dfs import collective_spin, decode_counts, encode_circuit, find_dfs
        >>> one = QuantumCircuit(1)
        >>> _ = one.x(0)
        >>> one.measure_all()
        >>> physical = encode_circuit(one, find_dfs(collective_spin(3))[0])
        >>> result = StatevectorSampler().run([physical], shots=100).result()
        >>> print(decode_counts(result[0], physical))
        {'1': 100}, after discarding 0.0% that leaked
    """
    checks = _checks_of(circuit, code)

    # A sampler orders its bits register by register, and a backend as the circuit does.
    if isinstance(result, BitArray | SamplerPubResult):
        bits = [bit for register in circuit.cregs for bit in register]
    else:
        bits = circuit.clbits

    # Find the columns of each check in a bit string, whose first bit is rightmost.
    column_of = {bit: column for column, bit in enumerate(reversed(bits))}
    columns_per_check = []
    check_columns: set[int] = set()
    for check in checks:
        columns = [column_of[bit] for bit in reversed(check.register)]
        columns_per_check.append(columns)
        check_columns.update(columns)

    passed: Counter[str] = Counter()
    leaked: Counter[str] = Counter()
    for key, count in _read_counts(result, circuit, loc).items():
        outcome = _bit_string(key, len(bits))
        logical_outcome = _without_columns(outcome, check_columns)
        if _has_leaked(outcome, checks, columns_per_check):
            leaked[logical_outcome] += count
        else:
            passed[logical_outcome] += count
    return LogicalCounts(dict(passed), dict(leaked))


def record_checks(circuit: QuantumCircuit, checks: list[LeakageCheck]) -> None:
    """List a circuit's check registers in its metadata, where `decode_counts` finds them."""
    circuit.metadata[_CHECKS_KEY] = [[check.register.size, check.gauge_dim] for check in checks]
    circuit.metadata[_CHECK_NAMES_KEY] = [check.register.name for check in checks]


def _checks_of(circuit: object, code: Code | Sequence[Code] | None) -> list[LeakageCheck]:
    """Return a circuit's checks from its metadata, or else from its registers' names and `code`."""
    if isinstance(circuit, QuantumCircuit):
        if circuit.metadata.get(_CHECKS_KEY) is not None:
            return _recorded_checks(circuit)
        registers = _registers_named_as_checks(circuit)
        if code is not None:
            return _checks_of_code(registers, code)
        if registers:
            raise DFSError(
                "The circuit has lost its metadata, as it does in OpenQASM, and so the outcomes of "
                "its checks cannot be judged. Pass the code too, as in code=code, or pass the "
                "circuit that encode_circuit returned. A QPY file keeps the metadata."
            )
    raise DFSError(
        "circuit must be what encode_circuit returned for a circuit with measurements, with its "
        "metadata and its check registers."
    )


def _registers_named_as_checks(circuit: QuantumCircuit) -> dict[ClassicalRegister, re.Match[str]]:
    """Return the registers that `encode_circuit` added for checks, with the parts of each name."""
    names = {}
    for register in circuit.cregs:
        name = _CHECK_NAME.fullmatch(register.name)
        if name:
            names[register] = name
    # A register with a shorter prefix belongs to the logical circuit.
    longest_prefix = max((name["prefix"] for name in names.values()), key=len, default="")
    return {register: name for register, name in names.items() if name["prefix"] == longest_prefix}


def _checks_of_code(
    registers: dict[ClassicalRegister, re.Match[str]], code: Code | Sequence[Code]
) -> list[LeakageCheck]:
    """Return the checks in registers whose names match `_CHECK_NAME`, for blocks of these codes."""
    final_registers = {}  # by the index of the block
    checks = []
    for register, name in registers.items():
        if name["kind"] == "check":
            final_registers[int(name["number"])] = register
        else:
            # Only a code without a gauge is checked in mid-circuit.
            checks.append(LeakageCheck(register, gauge_dim=1))

    num_blocks = max(final_registers, default=0) + 1
    given = code if isinstance(code, list | tuple) else [code] * num_blocks
    codes = [require_code(item) for item in given]
    expected_sizes = {}
    for index, block_code in enumerate(codes):
        num_check_qubits = width_of(block_code) - block_code.num_logical_qubits
        if num_check_qubits:
            expected_sizes[index] = num_check_qubits
    sizes = {index: register.size for index, register in final_registers.items()}
    if sizes != expected_sizes:
        raise DFSError(
            f"By block, the circuit has {sizes} check bits, and this code needs {expected_sizes}. "
            "Pass the code that encode_circuit was given, and keep the registers that it added."
        )

    for index, register in final_registers.items():
        checks.append(LeakageCheck(register, codes[index].gauge_dim))
    return checks


def _recorded_checks(circuit: QuantumCircuit) -> list[LeakageCheck]:
    """Return the checks that `record_checks` listed in a circuit's metadata.

    Raise if the circuit no longer has all of those registers.
    """
    gauge_dims = [gauge_dim for _size, gauge_dim in circuit.metadata[_CHECKS_KEY]]
    register_named = {register.name: register for register in circuit.cregs}

    names = circuit.metadata.get(_CHECK_NAMES_KEY)
    if names is None:
        # Earlier releases recorded no names. In circuits saved by them, the checks come last.
        first_check = len(register_named) - len(gauge_dims)
        names = list(register_named)[first_check:]

    if len(names) != len(gauge_dims) or any(name not in register_named for name in names):
        raise DFSError(
            f"The circuit has lost some of its check registers, {names}. Keep the measurements "
            "that encode_circuit adds."
        )
    return [
        LeakageCheck(register_named[name], gauge_dim)
        for name, gauge_dim in zip(names, gauge_dims, strict=True)
    ]


def _has_leaked(
    outcome: str, checks: list[LeakageCheck], columns_per_check: list[list[int]]
) -> bool:
    """Return whether any check register shows leakage in the bit string `outcome`.

    `columns_per_check` has, for each check, the positions of its bits in the string, with the most
    significant bit first. Spaces in the string are not counted as positions.
    """
    digits = outcome.replace(" ", "")
    for check, columns in zip(checks, columns_per_check, strict=True):
        check_digits = "".join(digits[column] for column in columns)
        register_value = int(check_digits, base=2)
        if register_value >= check.gauge_dim:
            return True
    return False


def _without_columns(outcome: str, columns: set[int]) -> str:
    """Return a bit string without the bits in some columns, which are numbered ignoring spaces.

    The spaces between the registers that still have bits are kept. For example, "00 101 1" without
    the columns {0, 1, 3} is "11 1".
    """
    registers = []
    first_column = 0
    for register in outcome.split():
        numbered_bits = enumerate(register, start=first_column)
        remaining = "".join(bit for column, bit in numbered_bits if column not in columns)
        if remaining:
            registers.append(remaining)
        first_column += len(register)
    return " ".join(registers)


def _read_counts(
    result: object, circuit: QuantumCircuit, loc: int | tuple[int, ...] | None
) -> Mapping:
    """Return any kind of result that `decode_counts` takes as a mapping from outcomes to shots."""
    if isinstance(result, SamplerPubResult):
        return _counts_of_sweep(_joined_registers(result, circuit), loc)
    if isinstance(result, BitArray):
        return _counts_of_sweep(result, loc)
    if not isinstance(result, Mapping):
        raise DFSError(
            "Pass counts, a BitArray or one entry of a sampler's result, "
            f"not a {type(result).__name__}."
        )
    if loc is not None:
        raise DFSError("Counts hold no sweep. Leave out loc, or pass the sampler's result.")
    return result


def _joined_registers(result: SamplerPubResult, circuit: QuantumCircuit) -> BitArray:
    """Return a sampler's bits for all the circuit's registers, joined in the circuit's order."""
    names = [register.name for register in circuit.cregs]
    missing = [name for name in names if name not in result.data]
    if missing:
        raise DFSError(f"The result lacks the registers {missing}. Pass the circuit that ran.")
    return result.join_data(names)


def _counts_of_sweep(bits: BitArray, loc: int | tuple[int, ...] | None) -> dict[str, int]:
    """Return the counts at the point `loc` of a parameter sweep, or of all points if it is None."""
    try:
        selected = bits if loc is None else bits[loc]
        return selected.get_counts()
    except (IndexError, TypeError, ValueError):
        raise DFSError(f"loc must index a sweep of shape {bits.shape}; {loc!r} does not.") from None


def _bit_string(key: object, num_bits: int) -> str:
    """Return a key of some counts as a string of `num_bits` bits, with any spaces that it has.

    The key may be such a string already, an integer, or a hexadecimal string as in Aer's raw data.
    """
    if isinstance(key, str) and re.fullmatch("0x[0-9a-fA-F]+", key):
        key = int(key, 16)
    outcome = f"{int(key):0{num_bits}b}" if isinstance(key, numbers.Integral) else str(key)

    digits = outcome.replace(" ", "")
    is_binary = set(digits) <= {"0", "1"}
    if len(digits) != num_bits or not is_binary:
        raise DFSError(
            f"The outcome {key!r} is not the circuit's {num_bits} bits. Pass all its registers, "
            "the checks too; a sampler's result joins them with join_data()."
        )
    return outcome
