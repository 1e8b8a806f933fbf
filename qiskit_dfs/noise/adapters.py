"""The one place that tells the accepted forms of noise apart."""

from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

from qiskit.circuit import Instruction, QuantumCircuit
from qiskit.providers import BackendV2
from qiskit.quantum_info import PTM, Chi, Choi, Kraus, Stinespring, SuperOp
from qiskit.transpiler import Target
from qiskit_aer.noise import NoiseModel, ReadoutError

from qiskit_dfs.algebra.generators import DEFAULT_TOL, Generators
from qiskit_dfs.algebra.linalg import Matrix, identity_like, traceless
from qiskit_dfs.arguments import real_number
from qiskit_dfs.display import format_count
from qiskit_dfs.exceptions import DFSError
from qiskit_dfs.noise.aer_model import noise_from_model
from qiskit_dfs.noise.channel import Channel
from qiskit_dfs.noise.choi import read_choi, read_kraus_pairs
from qiskit_dfs.noise.error_set import ErrorSet
from qiskit_dfs.noise.instructions import (
    ERROR_TYPES,
    circuit_layers,
    error_layers,
    operation_layers,
)
from qiskit_dfs.noise.layers import KrausLayer, PauliLayer, placed, sites_of
from qiskit_dfs.noise.lindbladian import Lindbladian, MasterEquation
from qiskit_dfs.noise.local import LocalNoise
from qiskit_dfs.noise.operators import pauli_strings, read_operators, require_finite, to_matrices
from qiskit_dfs.noise.precision import (
    NEAR_CHANNEL,
    rounding_flaw,
    trace_defect,
    trace_flaw,
)

NoiseLike: TypeAlias = Any
"""Any of the forms that `decompose` lists."""

Noise: TypeAlias = Channel | ErrorSet | MasterEquation

_MATRIX_CHANNELS = (SuperOp, Choi, PTM, Chi)
_QISKIT_CHANNELS = (Kraus, Stinespring, *_MATRIX_CHANNELS)
_CHANNELS = (
    *_QISKIT_CHANNELS,
    *ERROR_TYPES,
    QuantumCircuit,
    Instruction,
    NoiseModel,
    LocalNoise,
    Channel,
)


def noise_generators(noise: NoiseLike, *, tol: float | None = None) -> list[Matrix]:
    """Return matrices that generate the noise algebra, at about unit size.

    Rounding residue is left out. An operator that is known only roughly, such as a weak one from a
    Choi matrix, is scaled down and added to a multiple of the identity. That changes nothing in
    the algebra, and keeps its errors from being magnified.

    Args:
        noise: Noise in any form that `decompose` takes.
        tol: As for `decompose`.

    Returns:
        NumPy arrays, or SciPy sparse arrays if the noise is sparse and has over 64 dimensions.
    """
    generators = algebra_generators(read_noise(noise, tol), tol)
    identity = identity_like(generators.matrices[0])
    listed = zip(generators.matrices, generators.weights, generators.spreads, strict=True)
    return [
        weight * matrix if spread > 0.1 else 2 * identity + weight * traceless(matrix)
        for matrix, weight, spread in listed
        if spread > (tol or DEFAULT_TOL)
    ] or [identity]


def read_noise(noise: NoiseLike, tol: float | None) -> Noise:
    """Read noise for the engines, with a warning if it is visibly less exact than `tol`."""
    if tol is not None and real_number(tol, "tol", 1e-14) >= 1:
        raise DFSError(f"tol is a relative error, so it must be below 1, not {tol}.")
    read = _read(noise, tol)
    read.flaw.report(tol)
    return read


def algebra_generators(noise: Noise, tol: float | None) -> Generators:
    """Return the weighted generators of the noise algebra."""
    return noise.generators() if isinstance(noise, ErrorSet) else noise.dynamics(tol).algebra


def read_channel(noise: NoiseLike, dim: int | None = None) -> Channel:
    """Read noise that must be a channel, of dimension `dim` if that is given."""
    return _read_channel(noise, None, dim).physical()


def channel_family(
    noise: Lindbladian | Callable[[float], NoiseLike],
) -> Callable[[float], NoiseLike]:
    """Return a function from a time or a strength to the channel there."""
    if isinstance(noise, Lindbladian):
        return noise.channel
    if not callable(noise) or isinstance(noise, _CHANNELS):
        raise DFSError("noise must be a Lindbladian, or a function from a number to a channel.")
    return noise


def _read_channel(noise: NoiseLike, tol: float | None, dim: int | None) -> Channel:
    if isinstance(noise, NoiseModel) and dim is not None:
        noise = noise_from_model(noise, qubits=range(len(sites_of(dim))))
    read = _read(noise, tol)
    if isinstance(read, MasterEquation):
        raise DFSError("A Lindbladian is a channel only over some time. Pass its .channel(time).")
    if isinstance(read, ErrorSet):
        raise DFSError(
            "These operators are error generators, not a channel: Σ K†K is not the identity, so "
            "they are not trace-preserving and have no fidelity. Pass Kraus operators, or "
            "Lindbladian(operators).channel(time)."
        )
    if dim is not None and read.dim != dim:
        raise DFSError(
            f"The noise has dimension {format_count(read.dim)} where {format_count(dim)} is "
            "needed. Match the sizes, or place the noise on its qubits with LocalNoise."
        )
    return read


def _read(noise: NoiseLike, tol: float | None) -> Noise:
    if isinstance(noise, Iterator):
        noise = list(noise)
    if isinstance(noise, Channel):
        return noise
    if isinstance(noise, Lindbladian):
        return MasterEquation(noise)
    if isinstance(noise, _QISKIT_CHANNELS):
        return _read_qiskit_channel(noise, tol)
    if isinstance(noise, NoiseModel):
        noise = noise_from_model(noise)
    if isinstance(noise, LocalNoise):
        return _read_local(noise, tol)
    if isinstance(noise, (QuantumCircuit, Instruction, *ERROR_TYPES)):
        return _read_qubit_channel(noise)
    if isinstance(noise, BackendV2 | Target):
        raise DFSError(
            "A device is not noise by itself. Pass idle_noise(device, qubits, duration)."
        )
    if isinstance(noise, ReadoutError):
        raise DFSError("A readout error does not act on stored states. Pass a quantum error.")
    if isinstance(noise, list | tuple) and any(
        isinstance(n, (*_CHANNELS, Lindbladian)) for n in noise
    ):
        first = _read_channel(noise[0], tol, None)
        others = [_read_channel(other, tol, first.dim) for other in noise[1:]]
        return Channel(first.sites, [error for each in (first, *others) for error in each.errors])
    return _read_operator_list(noise, tol)


def _read_qubit_channel(noise: Any) -> Channel:
    if not noise.num_qubits:
        raise DFSError("The circuit is empty: it has no qubits. Pass one with at least one.")
    if isinstance(noise, QuantumCircuit):
        layers = circuit_layers(noise)
    else:
        layers = operation_layers(noise) if isinstance(noise, Instruction) else error_layers(noise)
    return Channel((2,) * noise.num_qubits, [layers])


def _read_local(noise: LocalNoise, tol: float | None) -> Channel:
    read: dict[tuple[int, int], Channel] = {}  # one error often stands on many qubits
    errors = []
    for error, qubits in noise.errors:
        key = id(error), len(qubits)
        if key not in read:
            read[key] = _read_channel(error, tol, 2 ** len(qubits))
        errors += [placed(layers, qubits) for layers in read[key].errors]
    return Channel((2,) * noise.num_qubits, errors)


def _read_qiskit_channel(noise: Any, tol: float | None) -> Channel | ErrorSet:
    dim, output_dim = noise.dim
    if dim != output_dim:
        raise DFSError(
            f"The channel is not square: it maps dimension {dim} to {output_dim}. Noise must map "
            "a space to itself."
        )
    if isinstance(noise, _MATRIX_CHANNELS):
        require_finite(noise.data)
        return read_choi(Choi(noise).data, tol)
    data = (noise if isinstance(noise, Kraus) else Kraus(noise)).data
    if isinstance(data, tuple):
        return read_kraus_pairs(read_operators(data[0]), read_operators(data[1]), tol)
    return _read_operator_list(data, tol, claims_channel=True)


def _read_operator_list(
    noise: Any, tol: float | None, claims_channel: bool = False
) -> Channel | ErrorSet:
    operators = read_operators(noise)
    if (strings := pauli_strings(operators)) is not None:
        x, z, sizes = strings
        if sizes.max() > 2 or abs(sizes @ sizes - 1) > 1e-6:
            return ErrorSet(operators)
        occurs, qubits = sizes > 1e-14, tuple(range(len(x)))
        strikes = PauliLayer(
            x[:, occurs], z[:, occurs], sizes[occurs] ** 2 / (sizes @ sizes), qubits
        )
        return Channel((2,) * len(x), [[strikes]])
    matrices = to_matrices(operators)
    defect, rounding = trace_defect(matrices), rounding_flaw(matrices)
    if defect > max(NEAR_CHANNEL, min(3 * (tol or 0), 0.5)):
        return ErrorSet(
            matrices, trace_flaw(defect) if claims_channel and defect < 0.5 else rounding
        )
    sites = sites_of(matrices[0].shape[0])
    flaw = max(trace_flaw(defect), rounding)
    return Channel(sites, [[KrausLayer(matrices, tuple(range(len(sites))), flaw)]])
