"""What a simulation reports."""

import math
from dataclasses import dataclass

from qiskit_dfs.display import Summary

_EXACT_LOSS = 1e-9  # far above what rounding costs a long run, and below any loss that matters
_NOTHING_KEPT = 1e-12  # a fidelity divided by less would be mostly rounding


@dataclass(frozen=True)
class SimulationResult(Summary):
    """What Aer saw, for the code and for bare qubits under the same noise.

    Attributes:
        fidelity: The entanglement fidelity, or the mean fidelity of the given states. Leakage
            counts as loss.
        leakage: The chance that the state left the code.
        unencoded_fidelity: The same fidelity on `unencoded_qubits`, with no encoder or decoder.
            The other qubits start in state 0 and are ignored.
        unencoded_qubits: The quietest of the code's qubits, or qudits; on a device, by its
            numbers. On your own simulator they are found by trying each, up to a width of 16;
            beyond that, its noise model is not consulted.
        shots: How many runs each figure rests on, or None if the figures are exact.

    Examples:
        A bit flip takes the state out of this code, so discarding those runs removes the error:

        >>> from qiskit_aer.noise import pauli_error
        >>> from qiskit_dfs import collective_dephasing, find_dfs, simulate
        >>> code = find_dfs(collective_dephasing(2))[0]
        >>> result = simulate(code, pauli_error([("II", 0.9), ("IX", 0.1)]))
        >>> print(f"{result.fidelity:.2f} {result.leakage:.2f} {result.postselected_fidelity:.2f}")
        0.90 0.10 1.00
    """

    fidelity: float
    leakage: float
    unencoded_fidelity: float
    unencoded_qubits: tuple[int, ...]
    shots: int | None = None

    @property
    def survived(self) -> bool:
        """Whether the fidelity is within 1e-9 of 1; with shots, whether every one came back."""
        return self.fidelity >= 1 - _EXACT_LOSS

    @property
    def postselected_fidelity(self) -> float:
        """The fidelity once leaked runs are discarded; NaN if all leak."""
        kept = 1 - self.leakage
        return min(1.0, self.fidelity / kept) if kept > _NOTHING_KEPT else math.nan

    @property
    def fidelity_error(self) -> float:
        """The error bar of `fidelity`: half its one-sigma Wilson interval, or 0 if it is exact."""
        return self._error_bar(self.fidelity)

    @property
    def unencoded_fidelity_error(self) -> float:
        """The same for `unencoded_fidelity`."""
        return self._error_bar(self.unencoded_fidelity)

    def _error_bar(self, chance: float) -> float:
        if self.shots is None:
            return 0.0
        return math.sqrt(self.shots * chance * (1 - chance) + 1 / 4) / (self.shots + 1)

    def __str__(self) -> str:
        def figure(chance: float) -> str:
            return (
                f"{chance:.4f} ± {self._error_bar(chance):.4f}" if self.shots else f"{chance:.9f}"
            )

        verdict = "survived" if self.survived else "did not survive"
        lines = [
            f"Aer ({f'{self.shots} shots' if self.shots else 'exact'}): the state {verdict}",
            f"  fidelity            {figure(self.fidelity)}",
            f"  leakage             {figure(self.leakage)}",
        ]
        if self.leakage > _EXACT_LOSS:
            lines.append(
                f"  leaks discarded     {self.postselected_fidelity:.{4 if self.shots else 9}f}"
            )
        return "\n".join([*lines, f"  unencoded fidelity  {figure(self.unencoded_fidelity)}"])
