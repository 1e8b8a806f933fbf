"""The channel that noise makes on the logical levels of a code, with the isometry W.

The gauge, of dimension n, starts maximally mixed and is traced out. What leaves the code is lost:

    Λ(ρ) = Tr_gauge[W† E(W (I/n ⊗ ρ) W†) W].

Λ is held as the array C[k, k′, l, l′] = ⟨k′| Λ(|k⟩⟨l|) |l′⟩, which is Qiskit's Choi matrix.
`score_choice` has the ways to compute it that suit any code.
"""

from collections.abc import Callable, Sequence

import numpy as np
from qiskit.quantum_info import Pauli, PauliList, pauli_basis

from qiskit_dfs.noise.channel import Channel
from qiskit_dfs.noise.channel_layers import PauliLayer


def pauli_logical_choi(
    logical_paulis: Sequence[PauliList], channel: Channel, fidelity: Callable[[Channel], float]
) -> np.ndarray:
    """Return C for a stabiliser code under Pauli noise, where Λ(ρ) = Σ p_P P ρ P.

    The chance p_P of a logical Pauli error P is the fidelity that is left if P is applied once
    more after the noise, since that undoes it and no other error.

    Args:
        logical_paulis: The physical strings for X, and those for Z, on each logical qubit.
        channel: The noise E.
        fidelity: Returns the code's fidelity under a channel.
    """
    logical_xs, logical_zs = logical_paulis
    num_qubits = len(channel.sites)
    logical_dim = 2 ** len(logical_xs)

    choi = np.zeros((logical_dim,) * 4, dtype=complex)
    for error in pauli_basis(len(logical_xs)):
        physical_error = Pauli("I" * num_qubits)
        for factor in [*logical_xs[error.x], *logical_zs[error.z]]:
            physical_error = physical_error.dot(factor)
        correction = PauliLayer(
            x=physical_error.x[:, None],
            z=physical_error.z[:, None],
            probabilities=np.ones(1),
            qubits=tuple(range(num_qubits)),
        )
        # A `Channel` takes a list of errors, each a list of layers that act in turn. This one has a
        # single error: the layers of the noise, and then the correction.
        chance = fidelity(Channel(channel.sites, [[*channel.layers, correction]]))
        input_first = error.to_matrix().T
        choi += chance * np.multiply.outer(input_first, input_first.conj())
    return choi


def followed_by(choi: np.ndarray, unitary: np.ndarray) -> np.ndarray:
    """Return the C of the channel ρ ↦ U Λ(ρ) U†, given that of Λ and the unitary U."""
    return np.einsum("ak,iklm,bm->ialb", unitary, choi, unitary.conj(), optimize=True)
