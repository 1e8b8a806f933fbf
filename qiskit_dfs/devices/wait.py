"""The wait of a few qubits as one superoperator, which is what the search can afford to apply.

It equals the layers of `noise.device` for the same pulses, and can be averaged over errors of
calibration. Each qubit has one index of size 4: twice its row in the density matrix, plus its
column. The first qubit's index is the slowest.
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from qiskit_dfs.calibration import ZZRates

CHARGES = np.array([0, -1, 1, 0])
"""The row minus the column, for each value of a qubit's index."""

_NONZERO = np.array([[0, 0], [0, 3], [3, 0], [3, 3], [1, 1], [2, 2]])  # (output, input) of a qubit


class Uncertainty(NamedTuple):
    """How far a device may be from its calibration: a share of each ZZ rate, and hertz."""

    zz: float = 0.0
    detuning: float = 0.0

    def samples(self, zz: ZZRates, width: int) -> tuple[np.ndarray, np.ndarray]:
        """Return rows of the rates in `zz`, and of the detunings of `width` qubits, in hertz.

        Each is off by its whole uncertainty, with signs from a Hadamard matrix. Their errors then
        average out and are uncorrelated, so that no code can play one against another.
        """
        sizes = np.array([self.zz * rate for rate in zz.values()] + [self.detuning] * width)
        uncertain = np.flatnonzero(sizes)
        signs = scipy.linalg.hadamard(1 << len(uncertain).bit_length())
        errors = np.zeros((len(signs), len(sizes)))
        errors[:, uncertain] = signs[:, 1 : len(uncertain) + 1] * sizes[uncertain]
        return errors[:, : len(zz)] + list(zz.values()), errors[:, len(zz) :]


class Pulse(NamedTuple):
    """An X gate at a time in seconds, as a superoperator that leaves out its qubit's relaxation."""

    time: float
    wire: int
    superoperator: np.ndarray


def relaxation(rates: np.ndarray, seconds: np.ndarray | float) -> np.ndarray:
    """Return the superoperators of qubits with 1/T1 and 1/T2 in the last axis of `rates`."""
    population, coherence = (np.exp(-rates[..., axis] * seconds) for axis in (0, 1))
    result = np.zeros((*population.shape, 4, 4))
    result[..., 0, 0], result[..., 0, 3], result[..., 3, 3] = 1, 1 - population, population
    result[..., 1, 1] = result[..., 2, 2] = coherence
    return result


def wait_superoperator(
    rates: np.ndarray,
    zz: ZZRates,
    pulses: Sequence[Pulse],
    seconds: float,
    uncertainty: Uncertainty,
) -> scipy.sparse.csr_array:
    """Return the mean superoperator of a wait, with an even number of pulses on each wire.

    Relaxation and ZZ conserve each qubit's charge c, and a pulse reverses it. For given charges the
    qubits evolve independently: qubit j gains the phase exp(−i ω_j n t), where n is the mean of its
    row and column and ω_j = 2π Σ_k ζ_jk c_k. Detunings are Gaussian, and only shrink coherences.

    Args:
        rates: 1/T1 and 1/T2 of each wire.
        zz: The rates between wires.
        pulses: In order of time.
        seconds: The length of the wait.
        uncertainty: The mean is over its `samples` of ZZ, and the reported rates themselves, since
            a long wait can turn all samples by whole cycles.
    """
    width = len(rates)
    charges, places, rows, columns = _entries(width)
    samples = Uncertainty(uncertainty.zz).samples(zz, width)[0]
    samples = np.unique(np.vstack([samples, list(zz.values())]), axis=0) if zz else samples
    couplings = np.zeros((width, len(samples), width))
    for (a, b), hertz in zip(zz, samples.T, strict=True):
        couplings[a, :, b] = couplings[b, :, a] = 2 * np.pi * hertz

    # The axes are output, input, wire, sample and pattern of charges.
    each = np.zeros((4, 4, width, len(samples), charges.shape[1]), dtype=complex)
    each[range(4), range(4)] = 1
    decay, decoherence = rates.T[:, :, None, None]
    signs, unrefocused, now = np.ones(width), np.zeros(width), 0.0
    for time, wire, pulse in [*pulses, Pulse(seconds, 0, np.eye(4))]:
        elapsed, frequencies = time - now, couplings * signs @ charges
        exponents, half_turn = decay + 1j * frequencies, np.exp(-0.5j * frequencies * elapsed)
        remaining = np.exp(-decay * elapsed) * half_turn**2
        each[0] += each[3] * (decay * (1 - remaining) / np.where(exponents, exponents, 1))
        each[3] *= remaining
        each[1:3] *= np.exp(-decoherence * elapsed) * half_turn
        each[:, :, wire] = (pulse @ each[:, :, wire].reshape(4, -1)).reshape(4, 4, len(samples), -1)
        unrefocused += signs * elapsed
        signs[wire], now = -signs[wire], time
    each[1:3] *= np.exp(-2 * (np.pi * uncertainty.detuning * unrefocused[:, None, None]) ** 2)
    values = each.swapaxes(3, 4)[places].prod(axis=0).mean(axis=-1)
    return scipy.sparse.csr_array((values, (rows, columns)), shape=(4**width,) * 2)


@cache
def _entries(width: int) -> tuple[np.ndarray, tuple[np.ndarray, ...], np.ndarray, np.ndarray]:
    """Return all patterns of charges, and the superoperator's entries that are not always zero.

    Those come as the (output, input, wire, pattern) of each factor, and as rows and columns.
    """
    outputs, inputs = _NONZERO.T[:, np.indices((6,) * width).reshape(width, -1)]
    powers = np.arange(width)[::-1]
    patterns, rows, columns = (
        3**powers @ (CHARGES[inputs] + 1),
        4**powers @ outputs,
        4**powers @ inputs,
    )
    charges = np.indices((3,) * width).reshape(width, -1) - 1
    return charges, (outputs, inputs, np.arange(width)[:, None], patterns), rows, columns
