"""Find the cat qubit in an oscillator that loses photons in pairs, and store it in Aer."""

import numpy as np

from qiskit_dfs import Lindbladian, find_dfs, simulate

LEVELS, PHOTONS = 30, 2.0
PAIR_LOSS, WAIT = 2 * np.pi * 1e6, 1e-6  # per second, and seconds

lower = np.diag(np.sqrt(np.arange(1, LEVELS)), 1)
noise = Lindbladian([lower @ lower - PHOTONS * np.eye(LEVELS)], rates=PAIR_LOSS)

(cat,) = find_dfs(noise)
print(cat)

amplitudes = np.sqrt(PHOTONS / np.arange(1, LEVELS))
for sign in (1, -1):
    coherent = np.exp(-PHOTONS / 2) * np.cumprod([1, *(sign * amplitudes)])
    inside = np.linalg.norm(cat.isometry.conj().T @ coherent) ** 2
    print(f"Share of the coherent state {sign * PHOTONS**0.5:+.2f} in the code: {inside:.9f}")

print(simulate(cat, noise.channel(WAIT)))
