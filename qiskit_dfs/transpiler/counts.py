"""Counts of an encoded circuit, as logical bits."""

import numbers
import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass

from qiskit import QuantumCircuit
from qiskit.primitives import BitArray, SamplerPubResult

from qiskit_dfs.display import Summary
from qiskit_dfs.exceptions import DFSError
from qiskit_dfs.transpiler.encoding import CHECKS_KEY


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
        lost = sum(self.leaked.values())
        return lost / ((lost + sum(self.counts.values())) or 1)

    def __str__(self) -> str:
        return (
            f"{dict(sorted(self.counts.items()))}, after discarding {self.leakage:.1%} that leaked"
        )


def decode_counts(
    result: Mapping[str, int] | Mapping[int, int] | BitArray | SamplerPubResult,
    circuit: QuantumCircuit,
    *,
    loc: int | tuple[int, ...] | None = None,
) -> LogicalCounts:
    """Strip the check bits from the outcomes of an encoded circuit, and flag leakage by them.

    Args:
        result: One entry of a `SamplerV2` result, or a `BitArray` or counts of all the circuit's
            bits. Counts may have bit strings, hexadecimal strings or integers as keys.
        circuit: What `encode_circuit` returned, transpiled or not.
        loc: The index of one point of a parameter sweep. By default, all points are pooled.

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
    checks = circuit.metadata.get(CHECKS_KEY) if isinstance(circuit, QuantumCircuit) else None
    if checks is None:
        raise DFSError(
            "circuit must be what encode_circuit returned for a circuit with measurements."
        )
    kept: Counter[str] = Counter()
    leaked: Counter[str] = Counter()
    for key, count in _counts(result, circuit, loc).items():
        outcome = _bit_string(key, circuit.num_clbits)
        inside = True
        for size, gauge_dim in reversed(checks):
            inside &= int(outcome[:size], 2) < gauge_dim
            outcome = outcome[size:].lstrip()
        (kept if inside else leaked)[outcome] += count
    return LogicalCounts(dict(kept), dict(leaked))


def _counts(result: object, circuit: QuantumCircuit, loc: int | tuple[int, ...] | None) -> Mapping:
    if isinstance(result, SamplerPubResult):
        names = [register.name for register in circuit.cregs]
        if missing := [name for name in names if name not in result.data]:
            raise DFSError(f"The result lacks the registers {missing}. Pass the circuit that ran.")
        result = result.join_data(names)
    if isinstance(result, BitArray):
        try:
            return (result if loc is None else result[loc]).get_counts()
        except (IndexError, TypeError, ValueError):
            raise DFSError(
                f"loc must index a sweep of shape {result.shape}; {loc!r} does not."
            ) from None
    if not isinstance(result, Mapping):
        raise DFSError(
            "Pass counts, a BitArray or one entry of a sampler's result, "
            f"not a {type(result).__name__}."
        )
    if loc is not None:
        raise DFSError("Counts hold no sweep. Leave out loc, or pass the sampler's result.")
    return result


def _bit_string(key: object, width: int) -> str:
    if isinstance(key, str) and re.fullmatch("0x[0-9a-fA-F]+", key):  # as in Aer's raw data
        key = int(key, 16)
    outcome = f"{int(key):0{width}b}" if isinstance(key, numbers.Integral) else str(key)
    bits = outcome.replace(" ", "")
    if len(bits) != width or bits.strip("01"):
        raise DFSError(
            f"The outcome {key!r} is not the circuit's {width} bits. Pass all its registers, the "
            "checks too; a sampler's result joins them with join_data()."
        )
    return outcome
