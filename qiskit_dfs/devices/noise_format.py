"""The caller's further noise of a device search, as the arrays of a saved file.

Every name starts with "noise". A channel after the wait is saved as the Kraus operators of each of
its layers, which are channels on a few wires. Noise that acts during the wait is saved as its
master equation and the covariance of its slow detunings.
"""

import numpy as np

from qiskit_dfs.algebra.linalg import to_dense
from qiskit_dfs.algebra.tolerance import VISIBLE
from qiskit_dfs.codes.io.archive import Fields
from qiskit_dfs.noise.adapters.lindbladian import Lindbladian
from qiskit_dfs.noise.added_noise import CodeNoise, NoiseAfterWait
from qiskit_dfs.noise.channel import Channel
from qiskit_dfs.noise.channel_layers import KrausLayer
from qiskit_dfs.noise.operators import to_matrices
from qiskit_dfs.noise.wait_noise import WaitNoise
from qiskit_dfs.utils.arguments import qubit_indices


def noise_fields(noise: CodeNoise | None) -> Fields:
    """Return the arrays that hold some noise on qubits. There are none if it is None."""
    if noise is None:
        return {}
    if isinstance(noise, WaitNoise):
        return _wait_noise_fields(noise)
    layers = noise.given.layers
    fields = {"noise_width": np.array(len(noise.sites)), "noise_layers": np.array(len(layers))}
    for index, layer in enumerate(layers):
        fields[f"noise_kraus_{index}"] = layer.stack
        fields[f"noise_wires_{index}"] = np.array(layer.qubits)
    return fields


def noise_from_fields(fields: Fields) -> CodeNoise | None:
    """Return the noise that `noise_fields` wrote among a file's arrays.

    Damaged arrays raise a DFSError, a KeyError, a TypeError or a ValueError.
    """
    if "noise_slow" in fields:
        return _read_wait_noise(fields)
    if "noise_width" not in fields:
        return None
    width = int(fields["noise_width"])
    layers = []
    for index in range(int(fields["noise_layers"])):
        kraus = fields[f"noise_kraus_{index}"]
        wires = qubit_indices(fields[f"noise_wires_{index}"].tolist(), "The noise's wires", width)
        total = np.einsum("kji,kjl->il", kraus.conj(), kraus)  # Σ K†K
        if not np.allclose(total, np.eye(2 ** len(wires)), atol=VISIBLE):
            raise ValueError("the noise is not a channel")
        layers.append(KrausLayer(list(kraus), wires))
    return NoiseAfterWait(Channel((2,) * width, [layers]))


def _wait_noise_fields(noise: WaitNoise) -> Fields:
    """Return the arrays of noise that acts during the wait."""
    equation = noise.fast
    jumps = [to_dense(to_matrices([jump])[0]) for jump in equation.jump_operators]
    fields = {
        "noise_jumps": np.array(jumps),
        "noise_rates": np.array(equation.rates),
        "noise_slow": noise.slow,
    }
    if equation.hamiltonian is not None:
        fields["noise_hamiltonian"] = to_dense(to_matrices([equation.hamiltonian])[0])
    if noise.learned_on is not None:
        fields["noise_learned_on"] = np.array(noise.learned_on)
    return fields


def _read_wait_noise(fields: Fields) -> WaitNoise:
    """Return the noise that `_wait_noise_fields` wrote."""
    jumps = list(fields["noise_jumps"])
    fast = Lindbladian(jumps, fields.get("noise_hamiltonian"), rates=fields["noise_rates"])
    learned_on = None
    if "noise_learned_on" in fields:
        learned_on = qubit_indices(fields["noise_learned_on"].tolist(), "The noise's qubits")
    noise = WaitNoise(fast, fields["noise_slow"], learned_on)
    width = len(noise.sites)
    if noise.slow.shape != (width, width) or not np.isfinite(noise.slow).all():
        raise ValueError("the noise's slow part does not fit its qubits")
    return noise
