"""The master equation that is fitted, and the parities of one and two qubits that it predicts.

With n_i = |1⟩⟨1| on qubit i, the Hamiltonian is H = 2π Σ δ_i n_i + 2π Σ ζ_ij n_i n_j. Each qubit
decays at the rate γ_i, and dephasing adds ½ Σ Γ_ij (Z_i ρ Z_j − ½ {Z_j Z_i, ρ}) to dρ/dt.
Slow noise makes that rate depend on the wait t: its mean over the wait is Γ + Σ (t − duration).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from qiskit.quantum_info import SparsePauliOp

from qiskit_dfs.algebra.tolerance import NEGLIGIBLE
from qiskit_dfs.devices.learning.settings import ANGLES, BASES, Setting
from qiskit_dfs.noise.adapters.lindbladian import Lindbladian


@dataclass(frozen=True)
class RateModel:
    """The noise of `width` qubits, with ZZ on `pairs`, as a function of a vector of parameters.

    The vector holds γ, δ, ζ and the upper triangle of Γ, all times `duration`, and then the chances
    that each qubit is misread in state 0 and in state 1. If the noise `is_slow`, the upper triangle
    of Σ follows, times the square of `duration`.
    """

    width: int
    pairs: tuple[tuple[int, int], ...]
    duration: float
    is_slow: bool = False

    @cached_property
    def parts(self) -> dict[str, np.ndarray]:
        """The positions in the vector of each kind of parameter."""
        width, upper = self.width, self.width * (self.width + 1) // 2
        names = "decay", "detuning", "zz", "dephasing", "readout", "slow"
        ends = np.cumsum([width, width, len(self.pairs), upper, 2 * width, upper * self.is_slow])
        return dict(zip(names, np.split(np.arange(ends[-1]), ends[:-1]), strict=True))

    @cached_property
    def parities(self) -> tuple[np.ndarray, np.ndarray]:
        """The two qubits of each parity. That of a single qubit names it twice."""
        first, second = np.triu_indices(self.width)
        return first, second

    def rates(self, vector: np.ndarray) -> dict[str, np.ndarray]:
        """Return the parameters by name: in seconds, with ζ, Γ and Σ as symmetric matrices."""
        parts = {name: vector[where] for name, where in self.parts.items()}
        zz, dephasing, slow = np.zeros((3, self.width, self.width))
        rows, columns = np.array(self.pairs, dtype=int).reshape(-1, 2).T
        zz[rows, columns] = zz[columns, rows] = parts["zz"]
        dephasing[self.parities] = dephasing[self.parities[::-1]] = parts["dephasing"]
        if self.is_slow:
            slow[self.parities] = slow[self.parities[::-1]] = parts["slow"] / self.duration
        rates = parts | {"zz": zz, "dephasing": dephasing, "slow": slow}
        scaled = {name: values / self.duration for name, values in rates.items()}
        return scaled | {"readout": parts["readout"].reshape(-1, 2)}

    def lindbladian(self, vector: np.ndarray) -> Lindbladian:
        """Return the master equation, without negative rates of decay and eigenvalues of Γ."""
        rates, width = self.rates(vector), self.width

        def on(qubit: int, **terms: complex) -> SparsePauliOp:
            listed = [(letter, [qubit], factor) for letter, factor in terms.items()]
            return SparsePauliOp.from_sparse_list(listed, width)

        numbers = [on(qubit, I=0.5, Z=-0.5) for qubit in range(width)]
        terms = [n * hertz for n, hertz in zip(numbers, rates["detuning"], strict=True)]
        terms += [numbers[a].dot(numbers[b]) * rates["zz"][a, b] for a, b in self.pairs]
        values, modes = np.linalg.eigh(rates["dephasing"] / 2)
        jumps = [on(qubit, X=0.5, Y=0.5j) for qubit in range(width)]
        jumps += [SparsePauliOp.sum([on(q, Z=z) for q, z in enumerate(mode)]) for mode in modes.T]
        sizes = np.concatenate([rates["decay"], values])
        kept = np.flatnonzero(sizes * self.duration > NEGLIGIBLE)
        hamiltonian = SparsePauliOp.sum(terms) * (2 * np.pi)
        return Lindbladian([jumps[index] for index in kept], hamiltonian, rates=sizes[kept])

    def predictor(self, settings: Sequence[Setting]) -> Callable[[np.ndarray], np.ndarray]:
        """Return the function from parameters to the mean of each (setting, parity), as read.

        Give each qubit the charge c, its row minus its column in the density matrix. The equation
        conserves all charges. For given ones, dephasing is the factor exp(−t cᵀΓc), and the qubits
        evolve independently, with the energy ω_i = 2π Σ_j ζ_ij c_j in state 1. A parity needs two
        patterns of charges and their conjugates, so the cost is polynomial in the width.
        """
        first, second = self.parities
        is_single, wires = first == second, np.arange(self.width)
        # The axes are setting, parity, pattern of charges, and qubit.
        theta, phi = _angles([each.state for each in settings])
        tilt, azimuth = _angles([[BASES[letter] for letter in each.basis] for each in settings])
        times = np.array([each.wait for each in settings])[:, None, None, None]
        signs = np.where(
            wires == first[:, None, None], 1, (wires == second[:, None, None]) * [[1], [-1]]
        )
        charges = signs * (tilt > 0)
        coherence = np.sin(theta) * np.exp(1j * charges * (phi - azimuth))
        excited, value_of_one = np.sin(theta / 2) ** 2, np.where(signs, -1, 1)

        def predict(vector: np.ndarray) -> np.ndarray:
            rates = self.rates(vector)
            # A fit may try negative rates, whose growth must not overflow.
            decay = np.maximum(rates["decay"] * times, -1)
            exponent = decay + 2j * np.pi * times * (charges @ rates["zz"])
            half = np.exp(-exponent / 2 - 2j * np.pi * times * charges * rates["detuning"])
            decayed = decay * (1 - half**2) / np.where(exponent, exponent, 1)
            diagonal = 1 + excited * (decayed + value_of_one * half**2 - 1)
            factors = np.where(charges, coherence * half, diagonal)
            mean_rates = rates["dephasing"] + rates["slow"] * (times - self.duration)
            dephasing = (times * charges * (charges @ mean_rates)).sum(axis=-1)
            ideal = (factors.prod(axis=-1).real * np.exp(-np.maximum(dephasing, -1))).mean(axis=-1)
            # Readout turns a qubit's ±1 into a value whose mean is offset ± contrast.
            offset, contrast = rates["readout"] @ [-1, 1], 1 - rates["readout"].sum(axis=1)
            singles = offset + contrast * ideal[:, is_single]
            pairs = contrast[first] * contrast[second] * ideal - offset[first] * offset[second]
            pairs += offset[first] * singles[:, second] + offset[second] * singles[:, first]
            return np.where(is_single, singles[:, first], pairs)

        return predict


def _angles(labels: Sequence[Sequence[str]]) -> np.ndarray:
    """Return θ and φ of product states, each with the axes (state, 1, 1, qubit)."""
    angles = np.array([[ANGLES[letter] for letter in reversed(label)] for label in labels])
    return np.moveaxis(angles, -1, 0)[:, :, None, None]
