"""The two ends of a job, as weights that turn the result of a round trip into the job's figures.

A job prepares each of the six axis states on wire 0. After the round trip it turns that axis to Z,
may copy the answer to a second qubit by a CX, and reads all qubits. A run that is kept scores 1 for
a right answer, and −½ for a wrong one. With no errors at the ends, the mean score is the
entanglement fidelity. This is the search's fast form of `job`. It does not schedule the gates, and
so it misses the relaxation of the wires that idle while they run.

Both the score and the chance to keep a run are linear in what the round trip makes of the four
*logical matrices* |a⟩⟨b|. So each is a dot product with *weights*, of the axes (entry, logical
matrix). The entries are those of a density matrix, flattened so that each wire has one index of
size 4: twice its row plus its column. Wire 0 has the slowest index.
"""

from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np
from qiskit.circuit.library import UGate

_TRACE = np.array([1.0, 0.0, 0.0, 1.0])  # the weights on one wire that give its trace

# The polar and azimuthal angles of the Z, X and Y axes.
_AXES = [(0.0, 0.0), (np.pi / 2, 0.0), (np.pi / 2, np.pi / 2)]
_NUM_STATES = 2 * len(_AXES)


class Weights(NamedTuple):
    """The weights that give a job's mean score F, and its chance P to keep a run."""

    score: np.ndarray
    acceptance: np.ndarray

    def fidelity(self, outputs: np.ndarray) -> float:
        """Return F/P, for a round trip's `outputs` with the axes (entry, logical matrix)."""
        score = np.sum(self.score * outputs).real
        acceptance = np.sum(self.acceptance * outputs).real
        return float(score / acceptance)


@dataclass(frozen=True, eq=False)
class Readout:
    """One way to read the wires of a code, or a bare qubit.

    Attributes:
        copy_qubit: The device's qubit that takes a copy of the answer, or None if none does.
        answer_wires: Wire 0, and then the wire of that qubit if it is one of the code's.
        answer_weights: The weights on those wires alone.
        misreadings: For each wire, the chance that it is misread.
    """

    copy_qubit: int | None
    answer_wires: tuple[int, ...]
    answer_weights: Weights
    misreadings: list[float]

    def weights(self, postselect: bool) -> Weights:
        """Return the weights on all wires.

        A run scores only if all further wires read 0. With `postselect`, it is kept only then.
        """
        width = len(self.misreadings)
        other_wires = [wire for wire in range(width) if wire not in self.answer_wires]
        reads_zero = [reading_weights(self.misreadings[wire])[0] for wire in other_wires]
        is_kept = reads_zero if postselect else [_TRACE] * len(other_wires)

        def extended(on_answer: np.ndarray, on_others: list[np.ndarray]) -> np.ndarray:
            """Return the tensor product of weights on the answer's wires and on each other wire."""
            product = reduce(np.multiply.outer, on_others, on_answer.T)
            by_wire = product.reshape((4,) * (1 + width))  # the logical matrix, and then the wires
            wire_axes = 1 + np.argsort([*self.answer_wires, *other_wires])
            return by_wire.transpose(*wire_axes, 0).reshape(-1, 4)

        return Weights(
            score=extended(self.answer_weights.score, reads_zero),
            acceptance=extended(self.answer_weights.acceptance, is_kept),
        )


def reading_weights(misreading: float) -> np.ndarray:
    """Return the weights on one wire that give its chances to read 0 and 1, as (bit, entry)."""
    right = 1 - misreading
    return np.array([[right, 0, 0, misreading], [misreading, 0, 0, right]])


def copied_reading_weights(
    noisy_copy: np.ndarray, misreading: float, copy_misreading: float
) -> np.ndarray:
    """Return the weights on two wires that give their chances to read 00 and 11 after a copy.

    `noisy_copy` is the 16 × 16 superoperator of the CX. The result has the axes (bit, entry).
    """
    first = reading_weights(misreading)
    second = reading_weights(copy_misreading)
    both_read = np.array([np.kron(first[bit], second[bit]) for bit in (0, 1)])
    return both_read @ noisy_copy


def answer_weights(reading: np.ndarray, pulse_error: np.ndarray) -> Weights:
    """Return the weights on the wires that hold the answer, as a mean over the six states.

    Args:
        reading: The weights on those wires that give the chances of the answers 0 and 1, once the
            state's axis is turned to Z. The axes are (answer, entry).
        pulse_error: The 4 × 4 superoperator of the error of one pulse on wire 0.
    """
    by_wire = reading.reshape(2, 4, -1)  # the axes are (answer, entry of wire 0, other entries)
    score = np.zeros((reading.shape[1], 4), dtype=complex)
    acceptance = np.zeros_like(score)
    for theta, phi in _AXES:
        to_z = _noisy_rotation(-theta, 0.0, -phi, pulse_error)
        answers = (to_z.T @ by_wire).reshape(reading.shape)
        for right, wrong in [(0, 1), (1, 0)]:
            preparation = _noisy_rotation(theta + np.pi * right, phi, 0.0, pulse_error)
            prepared = preparation[:, 0]  # its output for the input |0⟩⟨0|
            score += np.outer(answers[right] - answers[wrong] / 2, prepared)
            acceptance += np.outer(answers[right] + answers[wrong], prepared)
    return Weights(score / _NUM_STATES, acceptance / _NUM_STATES)


def _noisy_rotation(theta: float, phi: float, lam: float, pulse_error: np.ndarray) -> np.ndarray:
    """Return the superoperator of u(θ, φ, λ), which takes one pulse unless θ is 0."""
    unitary = UGate(theta, phi, lam).to_matrix()
    rotation = np.kron(unitary, unitary.conj())
    return pulse_error @ rotation if theta else rotation
