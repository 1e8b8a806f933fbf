"""The one place that tells the accepted forms of noise apart, and calls the reader of each.

A `Channel` has `sites`, the dimension of each qubit or qudit, and `errors` that act in turn. Each
error is a list of layers, which are channels on a few of the sites. `sites_of(dim)` is qubits if
`dim` is a power of two, and otherwise a single site.

Noise is read into one of three kinds of `Noise`: a `Channel`, a `MasterEquation`, or an error set,
which is operators that generate errors but form no channel. The `tolerance` says how inexact the
input may be. A `LocalNoise` lists its `errors` as pairs of a channel and the qubits that it acts
on. A `FittedNoise` was learned from a device's counts, and `fitted_channel` gives its best fit. A
`QubitError` is an Aer error or a Qiskit `PauliLindbladMap`, and a *qobj* is QuTiP's ``Qobj``.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

from qiskit.circuit import Instruction, QuantumCircuit
from qiskit_aer.noise import NoiseModel, PauliLindbladError

from qiskit_dfs.algebra.linalg import Matrix, identity_like, traceless
from qiskit_dfs.algebra.tolerance import Tolerance
from qiskit_dfs.exceptions import DFSError, warn
from qiskit_dfs.noise.adapters.aer_noise_model import noise_from_model
from qiskit_dfs.noise.adapters.fitted_noise import FittedNoise, fitted_channel
from qiskit_dfs.noise.adapters.lindbladian import Lindbladian, add_lindbladians, master_equation
from qiskit_dfs.noise.adapters.local_noise import ChannelLike, LocalNoise
from qiskit_dfs.noise.adapters.misread_matrices import warn_if_superoperator
from qiskit_dfs.noise.adapters.object_types import QiskitChannel, QubitError, is_from
from qiskit_dfs.noise.adapters.operator_lists import read_operator_list
from qiskit_dfs.noise.adapters.qiskit_channels import read_qiskit_channel
from qiskit_dfs.noise.adapters.qiskit_circuits import read_qubit_noise
from qiskit_dfs.noise.adapters.qutip import is_liouvillian, is_qobj, qobj_channel
from qiskit_dfs.noise.adapters.single_operators import (
    OperatorsLike,
    is_plain_matrix,
    members,
    read_operators,
)
from qiskit_dfs.noise.channel import Channel
from qiskit_dfs.noise.channel_layers import relabel_qubits
from qiskit_dfs.noise.interface import Noise
from qiskit_dfs.noise.master_equation import MasterEquation
from qiskit_dfs.noise.subsystems import common_sites, sites_of
from qiskit_dfs.utils.display import format_count
from qiskit_dfs.utils.resources import with_progress

NoiseLike: TypeAlias = ChannelLike | Lindbladian | FittedNoise | OperatorsLike
"""Any of the forms that `decompose` lists."""

_AnyChannel: TypeAlias = (
    QiskitChannel | QubitError | QuantumCircuit | Instruction | NoiseModel | LocalNoise | Channel
)

_SMALLEST_PLAIN_SPREAD = 0.1
"""`noise_generators` adds a multiple of the identity to an operator whose weighted traceless part
is below this. With a lower limit, scaling the result to unit size would magnify its errors; with a
higher one, more operators would differ from those that the user gave."""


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

    Examples:
        >>> from qiskit_dfs import noise_generators
        >>> noise_generators("Z")[0].real
        array([[ 1.,  0.],
               [ 0., -1.]])
    """
    tolerance = Tolerance.of(tol)
    generators = read_noise(noise, tolerance).generators(tolerance)
    tolerance.margins.issue_warning()

    identity = identity_like(generators.matrices[0])
    results = []
    # The spread is the size of a weighted matrix's traceless part.
    for matrix, weight, spread in zip(
        generators.matrices, generators.weights, generators.spreads, strict=True
    ):
        if spread <= tolerance.threshold:
            continue
        if spread > _SMALLEST_PLAIN_SPREAD:
            results.append(weight * matrix)
        else:
            results.append(2 * identity + weight * traceless(matrix))
    return results or [identity]


def read_noise(noise: NoiseLike, tolerance: Tolerance) -> Noise:
    """Read noise for the engines, and record a warning if its visible errors exceed `tol`."""
    result = _read_any(noise, tolerance)
    result.input_error.report(tolerance)
    return result


def read_channel(noise: NoiseLike | Channel, dim: int | None = None) -> Channel:
    """Read noise that must be a channel, of dimension `dim` if given, and make it an exact one."""
    return _read_channel(noise, Tolerance(), dim).physical()


def channel_family(noise: object) -> Callable[[float], NoiseLike]:
    """Return the caller's function from a time or a strength to a channel, and refuse all else.

    Noise that has rates is read by `wait_noise_of` instead.
    """
    if not callable(noise) or isinstance(noise, _AnyChannel) or is_qobj(noise):
        raise DFSError("noise must be a Lindbladian, or a function from a number to a channel.")
    return noise


def lindbladian_of(noise: object) -> Lindbladian | None:
    """Return a master equation in any of its forms as one `Lindbladian`, and None for all else."""
    if isinstance(noise, Lindbladian):
        return noise
    if is_liouvillian(noise):
        return Lindbladian(noise)
    if isinstance(noise, list | tuple) and _are_lindbladians(noise):
        return add_lindbladians(noise)
    return None


def _read_any(noise: Any, tolerance: Tolerance) -> Noise:
    """Return noise in any accepted form as a channel, a master equation or an error set."""
    source = fitted_channel(noise) if isinstance(noise, FittedNoise) else _to_qiskit(noise)
    if isinstance(source, Channel):
        return source
    if isinstance(source, Lindbladian):
        return master_equation(source)
    if isinstance(source, QiskitChannel):
        return read_qiskit_channel(source, tolerance)
    if isinstance(source, NoiseModel):
        return _read_local_noise(noise_from_model(source), tolerance)
    if isinstance(source, LocalNoise):
        return _read_local_noise(source, tolerance)
    if isinstance(source, QuantumCircuit | Instruction | QubitError):
        return read_qubit_noise(source)

    # What is left is one operator, or a collection of operators, equations or channels.
    given_items = members(source)  # a lone operator gives a list of one
    items = [_to_qiskit(item) for item in given_items]
    if _are_lindbladians(items):
        return master_equation(add_lindbladians(items))
    if any(isinstance(item, _AnyChannel | Lindbladian) for item in items):
        return _read_channel_list(items, tolerance)
    if is_plain_matrix(source):  # such as an array, whose type does not say what it stands for
        # A lone matrix is read as one operator, but may have been meant as a whole map.
        items = read_operators(items)
        warn_if_superoperator(items[0])
    return read_operator_list(items, tolerance)


def _are_lindbladians(items: Sequence[object]) -> bool:
    """Return whether there are some items, and all of them are master equations."""
    return len(items) > 0 and all(isinstance(item, Lindbladian) for item in items)


def _read_channel(noise: Any, tolerance: Tolerance, dim: int | None) -> Channel:
    """Read noise, and refuse it unless it is a channel, of dimension `dim` if that is given."""
    if isinstance(noise, NoiseModel) and dim is not None:
        # A noise model has no width of its own, so take as many of its qubits as are needed.
        num_qubits = len(sites_of(dim))
        result = _read_any(noise_from_model(noise, qubits=range(num_qubits)), tolerance)
    else:
        result = _read_any(noise, tolerance)

    if isinstance(result, MasterEquation):
        raise DFSError(
            "A Lindbladian is a channel only over some time. Pass its .channel(time). For a list "
            "of them take sum(lindbladians) first, and for a Liouvillian Lindbladian(liouvillian)."
        )
    if not isinstance(result, Channel):
        raise DFSError(
            "These operators are error generators, not a channel: Σ K†K is not the identity, so "
            "they are not trace-preserving and have no fidelity. Pass Kraus operators (as "
            "Kraus(operators) if they were measured), or Lindbladian(operators).channel(time)."
        )
    if dim is not None and result.dim != dim:
        raise DFSError(
            f"The noise has dimension {format_count(result.dim)} where {format_count(dim)} is "
            "needed. Match the sizes; noise on a few of the qubits is placed with LocalNoise."
        )
    return result


def _to_qiskit(noise: Any) -> Any:
    """Return another package's channel as Qiskit's or Aer's, and all else as it is.

    A Liouvillian becomes a `Lindbladian`. Learned noise, a `FittedNoise`, gets here only as a part
    of other noise, and becomes its channel with a warning.
    """
    if isinstance(noise, FittedNoise):
        warn(
            "Among other noise, a learned noise counts as an exact channel: its uncertainty is "
            "dropped, and it does not replace a device's wait. If that is meant, pass "
            "noise.lindbladian.channel(noise.duration)."
        )
        return fitted_channel(noise)
    if is_liouvillian(noise):
        return Lindbladian(noise)
    if is_qobj(noise) and noise.issuper:
        return qobj_channel(noise)
    # Runtime has a class of the same name as Aer's. `is_from` tests for it without importing it.
    if is_from(noise, "qiskit_ibm_runtime", "PauliLindbladError"):
        return PauliLindbladError(noise.generators, noise.rates)
    return noise


def _read_channel_list(items: list[Any], tolerance: Tolerance) -> Channel:
    """Read channels of one dimension, which act in turn, as the errors of a single `Channel`."""
    first = _read_channel(items[0], tolerance, dim=None)
    channels = [first]
    for item in with_progress(items[1:], "Reading the noise", "channel"):
        channels.append(_read_channel(item, tolerance, first.dim))
    # The channels may divide the space into sites differently. Use the finest division for all.
    sites = common_sites([channel.sites for channel in channels], first.dim)
    on_common_sites = [channel.on_sites(sites) for channel in channels]
    errors = [error for channel in on_common_sites for error in channel.errors]
    return Channel(sites, errors)


def _read_local_noise(noise: LocalNoise, tolerance: Tolerance) -> Channel:
    """Read each error of a `LocalNoise`, and move it to its qubits of the register."""
    # One error object is often placed many times. It is read once for each number of qubits.
    channel_cache: dict[tuple[int, int], Channel] = {}
    errors = []
    for source, qubits in with_progress(noise.errors, "Reading the noise", "error"):
        key = (id(source), len(qubits))
        if key not in channel_cache:
            channel_cache[key] = _read_local_error(source, qubits, tolerance)
        for layers in channel_cache[key].errors:
            # Qubit i of each layer becomes ``qubits[i]``.
            errors.append(relabel_qubits(layers, qubits))
    return Channel((2,) * noise.num_qubits, errors)


def _read_local_error(error: Any, qubits: tuple[int, ...], tolerance: Tolerance) -> Channel:
    """Read an error that is meant for `qubits`, as a channel on that many qubits 0, 1, …."""
    dim = 2 ** len(qubits)
    # Only a noise model needs to be told its size. The size of any other error is checked below,
    # where the message can name the qubits.
    model_dim = dim if isinstance(error, NoiseModel) else None
    channel = _read_channel(_to_qiskit(error), tolerance, model_dim)
    if channel.dim != dim:
        raise DFSError(
            f"LocalNoise places an error of dimension {format_count(channel.dim)} on qubits "
            f"{list(qubits)}, which have dimension {format_count(dim)}. Name as many qubits as it "
            "acts on. For qudits, join the channels with tensor or expand instead."
        )
    return channel.on_sites(sites_of(dim))  # the same channel, with its space divided into qubits
