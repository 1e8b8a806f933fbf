"""One-qubit channels, as small arrays.

A channel E is an array of shape (2, 2, 2, 2), whose entry ``[a, b]`` is the matrix E(|a⟩⟨b|).
"""

import cmath
import math

import numpy as np

# Coherences and populations are raised to this before a logarithm or a division. A lower floor
# would let rounding through, and a higher one would distort strong dephasing.
_ROUNDING = 1e-12


def unitary_channel(unitary: np.ndarray) -> np.ndarray:
    """Return the channel ρ ↦ U ρ U†."""
    return np.einsum("ca,db->abcd", unitary, unitary.conj())


def in_sequence(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the channel that applies `first` and then `second`."""
    product = first.reshape(4, 4) @ second.reshape(4, 4)
    return product.reshape(2, 2, 2, 2)


def phase_variance(channel: np.ndarray) -> float:
    """Return the variance v of a Gaussian phase that dephases as much as a channel.

    Such a phase shrinks the coherence |0⟩⟨1| by exp(−v/2). The part of the shrinking that the loss
    of population explains is divided out first.
    """
    dephasing_factor = abs(channel[0, 1, 0, 1]) / max(_largest_coherence(channel), _ROUNDING)
    return -2 * math.log(min(max(dephasing_factor, _ROUNDING), 1))


def with_added_variance(channel: np.ndarray, variance: float) -> np.ndarray:
    """Return a channel with its `phase_variance` raised by `variance`, or lowered if negative.

    The variance of the result is never below 0, so that it remains a channel.
    """
    if variance == 0:
        return channel
    new_variance = max(0.0, phase_variance(channel) + variance)
    magnitude = _largest_coherence(channel) * math.exp(-new_variance / 2)
    coherence = cmath.rect(magnitude, cmath.phase(channel[0, 1, 0, 1]))
    result = channel.astype(complex)  # a copy
    result[0, 1, 0, 1] = coherence
    result[1, 0, 1, 0] = coherence.conjugate()
    return result


def coherent_part(channel: np.ndarray) -> np.ndarray:
    """Return the rotation that a channel makes: the unitary nearest its largest Kraus operator."""
    choi = channel.transpose(2, 0, 3, 1).reshape(4, 4)  # Σ_K |K⟩⟨K|, for the flattened K
    _, eigenvectors = np.linalg.eigh(choi)
    largest_kraus = eigenvectors[:, -1].reshape(2, 2)
    left, _, right = np.linalg.svd(largest_kraus)
    return left @ right


def angle_of(fidelity: float) -> float:
    """Return the angle θ between two states whose fidelity is cos² θ."""
    return math.acos(math.sqrt(min(max(fidelity, 0.0), 1.0)))


def _largest_coherence(channel: np.ndarray) -> float:
    """Return the most of the coherence |0⟩⟨1| that a channel with these populations can keep."""
    stays_in_0 = channel[0, 0, 0, 0]
    stays_in_1 = channel[1, 1, 1, 1]
    return math.sqrt(abs(stays_in_0 * stays_in_1))
