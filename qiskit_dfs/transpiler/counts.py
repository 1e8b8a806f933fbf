"""Counts of an encoded circuit, as logical bits."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass

from qiskit import QuantumCircuit
from qiskit.primitives import SamplerPubResult

from qiskit_dfs.display import Summary
from qiskit_dfs.exceptions import DFSError
from qiskit_dfs.transpiler.logical import CHECKS_KEY


@dataclass(frozen=True)
class LogicalCounts(Summary):
    """Outcomes of the logical circuit's bits, split by whether any block had leaked.

    Attributes:
        counts: The shots in which every block ended in its code.
        leaked: The other shots.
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
    result: Mapping[str, int] | SamplerPubResult, circuit: QuantumCircuit
) -> LogicalCounts:
    """Strip the check bits from the outcomes of an encoded circuit, and flag leakage by them.

    Args:
        result: Counts of all the circuit's bits, or one entry of a `SamplerV2` result.
        circuit: What `encode_circuit` returned, transpiled or not.
    """
    checks = circuit.metadata.get(CHECKS_KEY) if isinstance(circuit, QuantumCircuit) else None
    if checks is None:
        raise DFSError(
            "circuit must be what encode_circuit returned for a circuit with measurements."
        )
    if isinstance(result, SamplerPubResult):
        result = result.join_data([register.name for register in circuit.cregs]).get_counts()
    if not isinstance(result, Mapping):
        raise DFSError(
            f"Pass counts, or one entry of a sampler's result, not a {type(result).__name__}."
        )
    kept: Counter[str] = Counter()
    leaked: Counter[str] = Counter()
    for outcome, count in result.items():
        bits = str(outcome).replace(" ", "")
        if len(bits) != circuit.num_clbits or bits.strip("01"):
            raise DFSError(
                f"The outcome {outcome!r} is not the circuit's {circuit.num_clbits} bits. Pass "
                "counts of all its registers, the checks too."
            )
        inside = True
        for size, gauge_dim in reversed(checks):
            inside &= int(outcome[:size], 2) < gauge_dim
            outcome = outcome[size:].lstrip()
        (kept if inside else leaked)[outcome] += count
    return LogicalCounts(dict(kept), dict(leaked))
