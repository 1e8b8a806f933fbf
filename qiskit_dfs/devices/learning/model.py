"""The master equation that is fitted, and the parities of one and two qubits that it predicts.

With n_i = |1⟩⟨1| on qubit i, the Hamiltonian is H = 2π Σ δ_i n_i + 2π Σ ζ_ij n_i n_j. Each qubit
decays at the rate γ_i, and dephasing adds ½ Σ Γ_ij (Z_i ρ Z_j − ½ {Z_j Z_i, ρ}) to dρ/dt.
Slow noise makes that rate depend on the wait t: its mean over the wait is Γ + Σ (t − duration),
where this Σ is not a sum but a second symmetric matrix.

A setting prepares a product state, waits, and reads each qubit as ±1 in some basis. A parity is one
qubit's reading, or the product of two.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from qiskit.quantum_info import SparsePauliOp

from qiskit_dfs.algebra.tolerance import NEGLIGIBLE
from qiskit_dfs.devices.learning.parities import parity_qubits
from qiskit_dfs.devices.learning.settings import ANGLES, BASES, Setting
from qiskit_dfs.noise.adapters.lindbladian import Lindbladian

_LEAST_EXPONENT = -1
"""The floor on a rate times a wait. A fit may try negative rates, whose growth must not overflow.
A floor nearer to 0 would hide the slope that leads the fit back."""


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
    def positions(self) -> dict[str, np.ndarray]:
        """The indices in the vector of each kind of parameter."""
        triangle_size = self.width * (self.width + 1) // 2
        sizes = {
            "decay": self.width,
            "detuning": self.width,
            "zz": len(self.pairs),
            "dephasing": triangle_size,
            "readout": 2 * self.width,
            "slow": triangle_size if self.is_slow else 0,
        }
        positions = {}
        start = 0
        for name, size in sizes.items():
            positions[name] = np.arange(start, start + size)
            start += size
        return positions

    @property
    def num_parameters(self) -> int:
        """The length of the vector."""
        return sum(len(indices) for indices in self.positions.values())

    @cached_property
    def upper_triangle(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows and the columns of the entries of Γ and Σ that the vector holds."""
        rows, columns = np.triu_indices(self.width)
        return rows, columns

    def rates(self, vector: np.ndarray) -> dict[str, np.ndarray]:
        """Return the parameters by name, with the second as the unit of time.

        ζ, Γ and Σ are symmetric matrices.
        """
        values = {name: vector[indices] for name, indices in self.positions.items()}
        zz = np.zeros((self.width, self.width))
        for (a, b), value in zip(self.pairs, values["zz"], strict=True):
            zz[a, b] = zz[b, a] = value
        dephasing = self._symmetric_matrix(values["dephasing"])
        if self.is_slow:
            slow = self._symmetric_matrix(values["slow"]) / self.duration / self.duration
        else:
            slow = np.zeros((self.width, self.width))
        return {
            "decay": values["decay"] / self.duration,
            "detuning": values["detuning"] / self.duration,
            "zz": zz / self.duration,
            "dephasing": dephasing / self.duration,
            "readout": values["readout"].reshape(self.width, 2),
            "slow": slow,
        }

    def _symmetric_matrix(self, upper_entries: np.ndarray) -> np.ndarray:
        """Return the symmetric matrix over the qubits that has these entries in its upper half."""
        rows, columns = self.upper_triangle
        matrix = np.zeros((self.width, self.width))
        matrix[rows, columns] = upper_entries
        matrix[columns, rows] = upper_entries
        return matrix

    def lindbladian(self, vector: np.ndarray) -> Lindbladian:
        """Return the master equation, without negative rates of decay and eigenvalues of Γ."""
        return self.master_equation(self.rates(vector))

    def master_equation(self, rates: dict[str, np.ndarray]) -> Lindbladian:
        """Return the equation of these `rates`, without those that are negative."""
        qubits = range(self.width)

        numbers = [self._on_qubit(qubit, I=0.5, Z=-0.5) for qubit in qubits]  # |1⟩⟨1|
        terms = [numbers[qubit] * rates["detuning"][qubit] for qubit in qubits]
        for a, b in self.pairs:
            terms.append(numbers[a].dot(numbers[b]) * rates["zz"][a, b])
        hamiltonian = SparsePauliOp.sum(terms) * (2 * np.pi)

        # Decay has the jump |0⟩⟨1| on each qubit, and each eigenvector v of Γ the jump Σ v_i Z_i.
        jumps = [self._on_qubit(qubit, X=0.5, Y=0.5j) for qubit in qubits]
        eigenvalues, eigenvectors = np.linalg.eigh(rates["dephasing"] / 2)
        for eigenvector in eigenvectors.T:
            weighted_zs = [self._on_qubit(qubit, Z=eigenvector[qubit]) for qubit in qubits]
            jumps.append(SparsePauliOp.sum(weighted_zs))
        jump_rates = np.concatenate([rates["decay"], eigenvalues])
        kept = np.flatnonzero(jump_rates * self.duration > NEGLIGIBLE)
        return Lindbladian([jumps[index] for index in kept], hamiltonian, rates=jump_rates[kept])

    def _on_qubit(self, qubit: int, **coefficients: complex) -> SparsePauliOp:
        """Return a sum of Paulis on one qubit, whose `coefficients` are named I, X, Y or Z."""
        terms = [(letter, [qubit], coefficient) for letter, coefficient in coefficients.items()]
        return SparsePauliOp.from_sparse_list(terms, self.width)


class ParityPredictor:
    """The function from a model's parameters to the mean of each (setting, parity), as it is read.

    In an entry |x⟩⟨y| of the density matrix, qubit i has the charge c_i = x_i − y_i. The equation
    conserves all charges. For a given vector c, dephasing is the factor exp(−t cᵀΓc), and the
    qubits evolve independently, with the energy ω_i = 2π Σ_j ζ_ij c_j in state 1.

    A parity sees the charge ±1 on those of its qubits that are read in X or Y, and 0 on all others.
    Up to complex conjugation, that leaves two patterns of charges: (+, +) and (+, −) on its two
    qubits. So the cost is polynomial in the width.

    Arrays have the axes (setting, parity, pattern of charges, qubit), or broadcast to them.
    """

    def __init__(self, model: RateModel, settings: Sequence[Setting]) -> None:
        self._model = model
        self._first, self._second = parity_qubits(model.width)
        self._waits = np.array([setting.wait for setting in settings])[:, None, None, None]
        theta, phi = _bloch_angles([setting.state for setting in settings])
        # `BASES` maps each of X, Y and Z to the letter of the state that reads 0 in that basis.
        states_that_read_zero = []
        for setting in settings:
            states_that_read_zero.append("".join(BASES[letter] for letter in setting.basis))
        basis_theta, basis_phi = _bloch_angles(states_that_read_zero)

        patterns = _charge_patterns(model.width)
        is_read_in_x_or_y = basis_theta > 0
        self._charges = np.where(is_read_in_x_or_y, patterns, 0)
        self._initial_coherence = np.sin(theta) * np.exp(1j * self._charges * (phi - basis_phi))
        self._initial_population = np.sin(theta / 2) ** 2  # of state 1
        # State 1 counts as −1 on a qubit of the parity, and as +1 on one that is traced out.
        self._value_of_one = np.where(patterns != 0, -1, 1)

    def __call__(self, vector: np.ndarray) -> np.ndarray:
        """Return the mean of each (setting, parity) under these parameters."""
        rates = self._model.rates(vector)
        without_dephasing = self._qubit_factors(rates).prod(axis=-1).real
        by_pattern = without_dephasing * self._dephasing_factors(rates)
        return self._with_readout_errors(by_pattern.mean(axis=-1), rates["readout"])

    def _qubit_factors(self, rates: dict[str, np.ndarray]) -> np.ndarray:
        """Return each qubit's factor in a parity, under decay, detuning and ZZ.

        The axes are (setting, parity, pattern, qubit), and the product over the qubits is the
        parity's mean for that pattern of charges, before dephasing.

        Let x = (γ + iω) t. A qubit of charge c = ±1 gives its coherence times exp(−x/2 − 2πi cδt).
        For a qubit of charge 0, state 1 stays with the weight exp(−x), and has decayed to state 0
        with the weight γt (1 − exp(−x)) / x. Its factor is the sum over both states of the weight
        times the value, which is +1 for state 0 and `_value_of_one` for state 1.
        """
        waits = self._waits
        charges = self._charges
        decay = np.maximum(rates["decay"] * waits, _LEAST_EXPONENT)
        zz_shift_hertz = charges @ rates["zz"]  # ω / 2π
        exponent = decay + 2j * np.pi * waits * zz_shift_hertz  # x
        amplitude = np.exp(-exponent / 2 - 2j * np.pi * waits * charges * rates["detuning"])

        stayed = amplitude**2
        # Where the exponent is 0, so is the numerator, and any divisor will do.
        decayed = decay * (1 - stayed) / np.where(exponent != 0, exponent, 1)
        value_from_one = decayed + self._value_of_one * stayed
        # A qubit that starts in state 0 stays there, and has the value 1.
        factor_without_charge = 1 + self._initial_population * (value_from_one - 1)
        factor_with_charge = self._initial_coherence * amplitude
        return np.where(charges != 0, factor_with_charge, factor_without_charge)

    def _dephasing_factors(self, rates: dict[str, np.ndarray]) -> np.ndarray:
        """Return exp(−t cᵀΓc) of each (setting, parity, pattern), with Γ averaged over t.

        Here t is the setting's wait, and c the vector of charges. The matrix Γ is
        ``rates["dephasing"]``, and the matrix Σ of slow noise is ``rates["slow"]``.
        """
        waits = self._waits
        charges = self._charges
        mean_rates = rates["dephasing"] + rates["slow"] * (waits - self._model.duration)
        terms_by_qubit = waits * charges * (charges @ mean_rates)  # t c_i (Γc)_i
        exponent = terms_by_qubit.sum(axis=-1)
        return np.exp(-np.maximum(exponent, _LEAST_EXPONENT))

    def _with_readout_errors(self, ideal: np.ndarray, misreading: np.ndarray) -> np.ndarray:
        """Return the means of (setting, parity) as they are read, from those of a perfect readout.

        Readout turns a qubit's value z = ±1 into a reading whose mean is s = o + k z, with the
        offset o and the contrast k. For a pair a and b, the mean product of the readings is then
        k_a k_b ⟨z_a z_b⟩ − o_a o_b + o_a ⟨s_b⟩ + o_b ⟨s_a⟩. Each row of `misreading` has a qubit's
        chances of being misread in state 0 and in state 1.
        """
        a = self._first  # the first qubit of each parity
        b = self._second  # its second qubit, or the same one again if it has only one
        is_single = a == b
        misread_in_0, misread_in_1 = misreading.T
        offset = misread_in_1 - misread_in_0
        contrast = 1 - misreading.sum(axis=1)
        singles = offset + contrast * ideal[:, is_single]  # the axes are (setting, qubit)
        pairs = contrast[a] * contrast[b] * ideal - offset[a] * offset[b]
        pairs += offset[a] * singles[:, b] + offset[b] * singles[:, a]
        return np.where(is_single, singles[:, a], pairs)


def _charge_patterns(width: int) -> np.ndarray:
    """Return the charges of each (parity, pattern, qubit), if all qubits are read in X or Y.

    The parity's first qubit has the charge +1. Its second has +1 in one pattern and −1 in the
    other. The parity of a single qubit has the same pattern twice. All other qubits have 0.
    """
    first_qubits, second_qubits = parity_qubits(width)  # equal for the parity of a single qubit
    patterns = np.zeros((len(first_qubits), 2, width), dtype=int)
    for parity, (first, second) in enumerate(zip(first_qubits, second_qubits, strict=True)):
        patterns[parity, :, first] = 1
        if second != first:
            patterns[parity, :, second] = [1, -1]
    return patterns


def _bloch_angles(labels: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """Return θ and φ of product states, each with the axes (state, 1, 1, qubit).

    A label has a letter for each qubit, with qubit 0 on the right.

    The letters are those of `Statevector.from_label`, and `ANGLES` maps each to its θ and φ.
    """
    rows = []
    for label in labels:
        rows.append([ANGLES[letter] for letter in reversed(label)])
    angles = np.array(rows)  # the axes are (state, qubit, θ or φ)
    theta = angles[:, None, None, :, 0]
    phi = angles[:, None, None, :, 1]
    return theta, phi
