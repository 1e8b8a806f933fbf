"""From a backend to a code."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial

import numpy as np
from qiskit.providers import BackendV2
from qiskit.transpiler import Target

from qiskit_dfs.adfs.postselection import Postselection
from qiskit_dfs.adfs.successive_halving import require_executor
from qiskit_dfs.algebra.tolerance import NEGLIGIBLE, VISIBLE
from qiskit_dfs.calibration import Calibration
from qiskit_dfs.codes.circuit_code import TunedCode
from qiskit_dfs.devices.bare import best_bare_qubit
from qiskit_dfs.devices.placement import Pattern, UsableQubits
from qiskit_dfs.devices.result import DeviceCodeResult
from qiskit_dfs.devices.screening import Screening
from qiskit_dfs.devices.tuning import Candidate, tuned
from qiskit_dfs.encoders.native import NativeEncoder
from qiskit_dfs.exceptions import DFSError, warn
from qiskit_dfs.noise.adapters.dispatch import NoiseLike, read_channel
from qiskit_dfs.noise.channel import Channel
from qiskit_dfs.simulation.result import SimulationResult
from qiskit_dfs.simulation.simulate import simulate
from qiskit_dfs.utils.arguments import (
    Seed,
    qubit_indices,
    random_generator,
    real_number,
    whole_number,
)

_MOST_QUBITS = 6  # each further qubit takes over four times as long
_MOST_CORRECTIONS = 3
_MOST_TREES = 16  # all that four qubits have
_NO_COUPLER = (
    "No code was tried, because no working coupler joins two calibrated qubits. Pass other qubits, "
    "or a device that reports the errors of its one-qubit and two-qubit gates."
)
_ONE_QUBIT_NOISE = (
    "No code was tried, because a code has as many qubits as the noise, which has one. Repeat the "
    "noise on each qubit with LocalNoise."
)


def find_device_code(
    backend: BackendV2 | Target,
    duration: float,
    num_qubits: int = 4,
    noise: NoiseLike | None = None,
    qubits: Sequence[int] | None = None,
    postselect: bool = True,
    min_acceptance: float = 0.5,
    seed: Seed = None,
    *,
    readout: bool = False,
    executor: Executor | None = None,
) -> DeviceCodeResult:
    """Find the qubits, the code and the encoder that best store one qubit on a device.

    The figure is that of `simulate` on the device: the fidelity of encoder, wait and decoder, with
    the errors of their gates. The result is the best seen, and not proven optimal. Qubits and
    couplers that are dead, or whose calibration is missing, are skipped.

    Args:
        backend: A backend, or its target.
        duration: The wait, in seconds.
        num_qubits: The most qubits that the code may take, up to 6.
        noise: A further channel that acts after the wait, wherever the code is placed. The code
            then has as many qubits as this noise, whose qubit i is qubit i of the result.
        qubits: Those to choose from; by default, the whole chip. If `noise` has as many, their
            order is kept.
        postselect: Whether runs that leave the code are discarded.
        min_acceptance: With `postselect`, the least share of runs that must be kept.
        seed: Whatever `numpy.random.default_rng` takes.
        readout: Whether readout errors count, for the code and for the bare qubit.
        executor: Tunes the candidates in parallel.

    Raises:
        DFSError: If no qubit has calibration data, or the noise has no place on the qubits.

    Examples:
        >>> from qiskit.providers.fake_provider import GenericBackendV2
        >>> from qiskit_dfs import find_device_code, simulate
        >>> backend = GenericBackendV2(3, seed=0)
        >>> found = find_device_code(backend, 50e-6, num_qubits=2, seed=0)
        >>> found.helps, len(found.qubits)
        (True, 2)
        >>> options = {"qubits": found.qubits, "duration": 50e-6, "postselect": True}
        >>> round(simulate(found.code, device=backend, **options).fidelity - found.fidelity, 9)
        0.0
    """
    calibration, duration = Calibration.of(backend), real_number(duration, "duration")
    postselection, rng = Postselection.of(postselect, min_acceptance), random_generator(seed)
    require_executor(executor)
    if whole_number(num_qubits, "num_qubits") > _MOST_QUBITS:
        raise DFSError(f"The search reaches {_MOST_QUBITS} qubits. Lower num_qubits.")
    size = len(calibration.qubits)
    pool = tuple(range(size)) if qubits is None else qubit_indices(qubits, "qubits", size)
    channel = None if noise is None else _read_noise(noise, num_qubits)
    order = pool if channel and qubits is not None and len(pool) == len(channel.sites) else None

    usable = UsableQubits(calibration, pool, duration, readout)
    bare_fidelity, bare_qubit = best_bare_qubit(usable, channel, order)
    trees = _trees_for(channel, usable, pool, order) if channel else usable.trees(pool, num_qubits)
    if not trees and min(num_qubits, len(pool)) > 1:
        warn(_ONE_QUBIT_NOISE if channel else _NO_COUPLER)
    run = partial(
        simulate,
        noise=channel,
        device=calibration,
        duration=duration,
        readout=readout,
        postselect=postselect,
    )
    screening = Screening(usable, channel, postselection, executor, rng)
    to_beat = (1 - bare_fidelity) * (1 - VISIBLE) - NEGLIGIBLE
    for candidate in screening.run(trees) if trees else []:
        if candidate.cost >= to_beat:
            break
        code, seen = _confirmed(candidate, run)
        acceptance = seen.acceptance if postselect else 1.0
        if acceptance >= min_acceptance and 1 - seen.fidelity < to_beat:
            where = candidate.placement.qubits
            return DeviceCodeResult(
                code, where, seen.fidelity, acceptance, bare_fidelity, bare_qubit, helps=True
            )
    bare = TunedCode(NativeEncoder((), np.empty((0, 2), dtype=int), np.zeros((1, 3))))
    return DeviceCodeResult(
        bare, (bare_qubit,), bare_fidelity, 1.0, bare_fidelity, bare_qubit, helps=False
    )


def _read_noise(noise: NoiseLike, num_qubits: int) -> Channel:
    channel = read_channel(noise)
    if set(channel.sites) != {2} or len(channel.sites) > num_qubits:
        raise DFSError(
            f"noise acts on the code's own qubits, so it must have at most {num_qubits} of them. "
            "Give it for those alone, or raise num_qubits."
        )
    return channel


def _trees_for(
    noise: Channel, usable: UsableQubits, pool: tuple[int, ...], order: tuple[int, ...] | None
) -> dict[Pattern, list[tuple[int, ...]]]:
    """Return the patterns that are as wide as the noise, with their wires in `order` if given."""
    width = len(noise.sites)
    grown = usable.trees(order[:1] if order else pool, width)
    trees = {
        pattern: placements for pattern, placements in grown.items() if len(pattern) == width - 1
    }
    if width > 1 and not trees:
        raise DFSError(
            f"The noise needs {width} calibrated qubits that working couplers connect, and there "
            "are none. Pass other qubits, or narrower noise."
        )
    if not order:
        return trees
    # Qubits that are all coupled have very many trees, so each pattern's likeliest come first.
    ranked = sorted(
        (rank, tuple((order.index(qubits[a]), order.index(qubits[b])) for a, b in pattern))
        for pattern, placements in trees.items()
        for rank, qubits in enumerate(placements)
    )
    distinct = {frozenset(tree): tree for _, tree in ranked}
    return {tree: [order] for tree in list(distinct.values())[:_MOST_TREES]}


def _confirmed(
    candidate: Candidate, run: Callable[..., SimulationResult]
) -> tuple[TunedCode, SimulationResult]:
    """Run a candidate in Aer, and tune it again if it keeps fewer runs there than it must."""
    limit = candidate.postselection
    for _ in range(_MOST_CORRECTIONS):
        code = TunedCode(candidate.encoder)
        seen = run(code, qubits=candidate.placement.qubits)
        if not limit or seen.leakage <= limit.most_leakage:
            break
        expected = candidate.objective.losses(candidate.encoder.angles).leakage
        tighter = max(limit.most_leakage - abs(seen.leakage - expected), NEGLIGIBLE)
        candidate = tuned(replace(candidate, postselection=Postselection(tighter)))
    return code, seen
