"""From a backend to a code.

The search finds the best bare qubit, screens encoders by a fast model of the device, and confirms
the best of them by the exact model, whose figures are the ones reported. Those are the job's
forecast if readout counts, and otherwise those of `simulate`.

A `Candidate` is a tuned encoder on a *placement*, which gives each of its wires a qubit. Its cost
is its infidelity in the fast model. Its *leakage* is the share of runs that leave the code, and its
`postselection` holds the limit on that share. To *tune* it is to lower its cost by changing the
angles of its gates. A `TunedCode` is the code that such an encoder defines.

*Learned* noise was measured on the device by `learn_noise`. The search sees a fit to half of its
shots, and the other half is held out to test the result.
"""

from __future__ import annotations

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from qiskit.providers import BackendV2
from qiskit.transpiler import Target

from qiskit_dfs.adfs.postselection import Postselection
from qiskit_dfs.adfs.successive_halving import require_executor
from qiskit_dfs.algebra.tolerance import NEGLIGIBLE, VISIBLE
from qiskit_dfs.calibration import Calibration, Qubits, ZZRates
from qiskit_dfs.codes.circuit_code import TunedCode
from qiskit_dfs.decoupling import CYCLES, Pulses, pulse_gates, sequence_of
from qiskit_dfs.devices.bare import BareQubits
from qiskit_dfs.devices.check import simulated_round_trip
from qiskit_dfs.devices.competitors import Competitors
from qiskit_dfs.devices.job import MemoryExperiment
from qiskit_dfs.devices.placement import UsableQubits
from qiskit_dfs.devices.result import DeviceCodeResult
from qiskit_dfs.devices.screening import Screening
from qiskit_dfs.devices.trees import Trees, encoder_trees
from qiskit_dfs.devices.tuning import Candidate, tuned
from qiskit_dfs.devices.wait import Uncertainty
from qiskit_dfs.devices.wait_model import WaitModel
from qiskit_dfs.encoders.native import NativeEncoder
from qiskit_dfs.exceptions import DFSError, warn
from qiskit_dfs.noise.adapters.dispatch import NoiseLike
from qiskit_dfs.noise.added_noise import CodeNoise, read_code_noise
from qiskit_dfs.noise.device import describe_model
from qiskit_dfs.noise.origin import NoiseOrigin, origin_of
from qiskit_dfs.noise.wait_noise import WaitNoise
from qiskit_dfs.utils.arguments import (
    Seed,
    qubit_indices,
    random_generator,
    real_number,
    whole_number,
)

_MAX_QUBITS = 6
"""The widest code. A wider one might be better, but each further qubit takes over four times as
long."""

_MAX_RETUNINGS = 2
"""The most tries to make one candidate keep enough runs. Each try costs a tuning and a simulation;
with fewer, a good candidate is dropped for narrowly missing `min_acceptance`."""

_ZZ_UNCERTAINTY = 0.2
"""The share by which each ZZ rate may be off. With less, a code may rest on exact calibration; with
more, it gives up fidelity to withstand errors that the device does not have."""

_DETUNING_HERTZ = 5e3
"""The detuning under which decoupling pulses are chosen. Less would leave out pulses that real
qubits need, and more would add pulses that cost more than they give."""

_MAX_TURNS_IN_T2 = 5
"""That detuning is lowered to this many turns within T2, on qubits that live as long as ions do.
With more, it would spoil their slow gates; with fewer, it would be lowered on transmons too."""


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
    decoupling: bool | str = False,
    zz: ZZRates | None = None,
    copy_answer: bool = False,
) -> DeviceCodeResult:
    """Find the qubits, the code and the encoder that best store one qubit on a device.

    The figure is the fidelity of the scheduled encoder, wait and decoder, with gate errors,
    relaxation and static ZZ. For a job on hardware, pass ``copy_answer=True`` and
    ``decoupling=True``; the figure is then the one that the job measures. Candidates are compared
    with each ZZ rate off by a fifth, so that none rests on exact calibration. The result is the
    best seen, and not proven optimal. Qubits and couplers that are dead, or whose calibration is
    missing, are skipped.

    Args:
        backend: A backend, or its target. Only a backend reports ZZ.
        duration: The wait, in seconds.
        num_qubits: The most qubits that the code may take, up to 6.
        noise: Further noise, wherever the code is placed. A `Lindbladian`, with rates per second,
            acts during the wait, and in a job between the gates too. A channel follows the wait.
            The code then has as many qubits as this noise, whose qubit i is qubit i of the result.
            A `LearnedNoise` is instead the whole wait, on the qubits where it was learned. The
            search sees half of its shots, and a code must show its gain on the other half.
        qubits: Those to choose from; by default, the whole chip, where a code avoids qubits that
            report T2 > 2·T1. If `noise` has as many, their order is kept.
        postselect: Whether runs that leave the code are discarded.
        min_acceptance: With `postselect`, the least share of runs that must be kept.
        seed: Whatever `numpy.random.default_rng` takes.
        readout: Whether the errors of preparing and reading the state count. The figures are
            then those that a job would measure, and the code and the bare qubit are chosen by them.
        executor: Tunes the candidates in parallel.
        decoupling: True for X pulses in the code's wait, which cancel ZZ and detunings, or "XY4"
            for X and Y pulses in turn, which also withstand their own coherent errors. The search
            chooses their number. The bare qubit is always tried with an echo and without.
        zz: ``{(a, b): hertz}``, static ZZ rates that replace the reported ones, as for `simulate`.
        copy_answer: Whether the job copies the answer to a neighbour and reads both, to discard
            most misreadings. The qubits, the encoder and that neighbour are chosen for it, and so
            is the bare qubit with a neighbour of its own. The neighbour may be a further qubit,
            beyond `num_qubits`. This turns on `readout`.

    Raises:
        DFSError: If no qubit has calibration data, or the noise has no place on the qubits.

    Warns:
        DFSWarning: If readout does not count, and the code would lose its job to the bare qubit.

    Examples:
        >>> from qiskit.providers.fake_provider import GenericBackendV2
        >>> from qiskit_dfs import find_device_code, simulate
        >>> backend = GenericBackendV2(3, seed=0)
        >>> found = find_device_code(backend, 50e-6, num_qubits=2, seed=0)
        >>> found.helps, len(found.qubits)
        (True, 2)
        >>> abs(simulate(found).fidelity - found.fidelity) < 1e-9
        True
    """
    calibration = Calibration.of(backend, zz)
    seconds = real_number(duration, "duration")
    postselection = Postselection.of(postselect, min_acceptance)
    rng = random_generator(seed)
    require_executor(executor)
    sequence = sequence_of(decoupling)
    if whole_number(num_qubits, "num_qubits") > _MAX_QUBITS:
        raise DFSError(f"The search reaches {_MAX_QUBITS} qubits. Lower num_qubits.")

    origin = origin_of(noise)
    wait = origin.device_wait(qubits, seconds)  # learned noise brings its own qubits
    if wait.qubits is None:
        pool = tuple(calibration.qubits)
    else:
        pool = qubit_indices(wait.qubits, "qubits", len(calibration.qubits))
    code_noise = None if noise is None else _read_noise(noise, num_qubits)
    if sequence:
        _require_pulse_gates(sequence, pool, calibration)

    # Learned noise has the real detunings in it, so none need to be assumed.
    is_learned = origin.includes_device_wait
    detuning = _assumed_detuning(pool, calibration) if sequence and not is_learned else 0.0
    uncertainty = Uncertainty(zz=_ZZ_UNCERTAINTY, detuning=detuning)
    readout = readout or copy_answer

    def usable_with(sequence: str | None, staggered: bool = True) -> UsableQubits:
        """Return the qubits of the pool, for codes that get pulses of this kind."""
        waits = WaitModel(calibration, seconds, sequence, staggered, is_learned)
        return UsableQubits(calibration, pool, waits, readout, uncertainty, copy_answer)

    usable = usable_with(sequence)
    search = _DeviceSearch(
        calibration=calibration,
        usable=usable,
        pool=pool,
        pool_was_given=wait.qubits is not None,
        seconds=seconds,
        noise=noise,
        code_noise=code_noise,
        origin=origin,
        readout=readout,
        copy_answer=copy_answer,
        postselect=postselect,
        min_acceptance=min_acceptance,
    )

    bare_result = search.bare_result()
    trees = search.trees(num_qubits)
    if not trees:
        return bare_result

    # Staggered pulses break up a field that qubits share, and any pulses may spoil a dark state.
    # So under noise that acts between the pulses, each kind of wait is screened for its own codes.
    kinds_of_wait = [usable]
    if sequence and isinstance(code_noise, WaitNoise):
        kinds_of_wait += [usable_with(sequence, staggered=False), usable_with(sequence=None)]
    # Of learned noise, the screening sees only the fit to half of the shots.
    searched_noise = None if code_noise is None else origin.noise_to_search(code_noise)
    candidates = []
    for kind in _without_repeats(kinds_of_wait, trees):
        candidates += Screening(kind, searched_noise, postselection, executor, rng).run(trees)
    candidates.sort(key=lambda candidate: candidate.cost)
    result = search.best_result(candidates, bare_result)
    if result.helps and not readout:
        _warn_if_job_is_lost(result, calibration)
    return result


def _without_repeats(kinds_of_wait: list[UsableQubits], trees: Trees) -> list[UsableQubits]:
    """Drop each kind of wait that gives the trees the same pulses as an earlier kind does.

    That happens where no pulse fits, and among three or more ions, which are never staggered.
    """
    best_placements = [placements[0] for placements in trees.values()]
    kind_by_pulses: dict[tuple[Pulses, ...], UsableQubits] = {}
    for kind in kinds_of_wait:
        pulses = tuple(kind.waits.screening_pulses(qubits) for qubits in best_placements)
        kind_by_pulses.setdefault(pulses, kind)
    return list(kind_by_pulses.values())


def _warn_if_job_is_lost(result: DeviceCodeResult, calibration: Calibration) -> None:
    """Warn if a code that helps without readout errors would lose to the bare qubit with them."""
    qubits = (*result.qubits, result.bare_qubit)
    if any(calibration.error("measure", (qubit,)) is None for qubit in qubits):
        return  # the device does not say how well it reads
    job = result.forecast()
    if job.fidelity < job.bare_fidelity:
        warn(
            "This code helps only while the state is not read. Its job would measure an error of "
            f"{1 - job.fidelity:.3g}, against {1 - job.bare_fidelity:.3g} for the bare qubit. To "
            "find a code for a job, pass copy_answer=True or readout=True."
        )


def _require_pulse_gates(sequence: str, pool: Qubits, calibration: Calibration) -> None:
    """Refuse decoupling unless some qubit of the pool has the gates for its pulses."""
    for axis in CYCLES[sequence]:
        if not any(pulse_gates(axis, qubit, calibration) for qubit in pool):
            raise DFSError(
                f"Decoupling needs an {axis} pulse, which the working gates of these qubits cannot "
                "make. Pass other qubits, or leave out decoupling."
            )


def _assumed_detuning(pool: Qubits, calibration: Calibration) -> float:
    """Return the detuning, in hertz, under which a code's pulses are chosen."""
    decoherence_rates = [calibration.lifetimes(qubit).rates[1] for qubit in pool]  # 1/T2
    return min(_DETUNING_HERTZ, _MAX_TURNS_IN_T2 * float(np.median(decoherence_rates)))


def _read_noise(noise: NoiseLike, num_qubits: int) -> CodeNoise:
    """Read the caller's noise, which must act on at most `num_qubits` qubits."""
    code_noise = read_code_noise(noise)
    sites = code_noise.sites  # the dimension of each subsystem
    if set(sites) != {2} or len(sites) > num_qubits:
        raise DFSError(
            f"noise acts on the code's own qubits, so it must have at most {num_qubits} of them. "
            "Give it for those alone, or raise num_qubits."
        )
    return code_noise


class _Confirmed(NamedTuple):
    """A code, the experiment that stores a state in it, and its figures by the exact model."""

    code: TunedCode
    experiment: MemoryExperiment
    fidelity: float
    acceptance: float


@dataclass(frozen=True, eq=False)
class _DeviceSearch:
    """The validated arguments of `find_device_code`, and its steps before and after the screening.

    Attributes:
        calibration: The device.
        usable: The qubits and couplers of the pool that work.
        pool: The qubits to choose from.
        pool_was_given: Whether the caller, or learned noise, named them.
        seconds: The length of the wait.
        noise: The caller's further noise, as it was given.
        code_noise: That noise on the wires of the code.
        origin: Whether that noise was given or learned.
        readout: Whether readout errors count.
        copy_answer: Whether the answer is copied to a second qubit before it is read.
        postselect: Whether runs that leave the code are discarded.
        min_acceptance: The least share of runs that must be kept.
    """

    calibration: Calibration
    usable: UsableQubits
    pool: Qubits
    pool_was_given: bool
    seconds: float
    noise: NoiseLike | None
    code_noise: CodeNoise | None
    origin: NoiseOrigin
    readout: bool
    copy_answer: bool
    postselect: bool
    min_acceptance: float

    @property
    def noise_width(self) -> int | None:
        """The number of qubits of the caller's noise, or None if there is no such noise."""
        return None if self.code_noise is None else len(self.code_noise.sites)

    @property
    def fixed_qubits(self) -> Qubits | None:
        """The qubit of each wire, if the caller named as many qubits as the noise has, or None."""
        if self.pool_was_given and len(self.pool) == self.noise_width:
            return self.pool
        return None

    def trees(self, max_width: int) -> Trees:
        """Return the shapes of encoder to try, with their placements. If none, say why."""
        # The search would favour qubits that report an impossible T2 > 2·T1. So those are used only
        # if the caller named them, or if no encoder fits on the others.
        doubtful = set()
        if not self.pool_was_given:
            doubtful = {q for q in self.pool if self.calibration.lifetimes(q).is_unphysical}
        for avoided in (doubtful, set()):
            trees = encoder_trees(
                self.usable, self.pool, max_width, self.noise_width, self.fixed_qubits, avoided
            )
            if trees:
                return trees
        self._report_no_trees(max_width)
        return {}

    def _report_no_trees(self, max_width: int) -> None:
        """Tell the caller why no encoder fits on the device.

        Raise if the caller gave noise on several qubits. Otherwise warn, unless the caller allowed
        only one qubit.

        A tree is a shape of encoder, and `max_width` is the most qubits that the caller allows a
        code.
        """
        if self.noise_width is not None and self.noise_width > 1:
            raise DFSError(
                f"The noise needs {self.noise_width} calibrated qubits that working couplers "
                "connect, and there are none. Pass other qubits, or narrower noise."
            )
        if max_width <= 1 or len(self.pool) <= 1:
            return  # the caller asked for a single qubit
        if self.noise_width == 1:
            warn(
                "No code was tried, because a code has as many qubits as the noise, which has one. "
                "Repeat the noise on each qubit with LocalNoise."
            )
        else:
            warn(
                "No code was tried, because no working coupler joins two calibrated qubits. Pass "
                "other qubits, or a device that reports the errors of its one-qubit and two-qubit "
                "gates."
            )

    def best_result(
        self, candidates: list[Candidate], bare_result: DeviceCodeResult
    ) -> DeviceCodeResult:
        """Return the first candidate that beats the bare qubit in the exact model, or that qubit.

        The candidates must be sorted by cost, with the cheapest first.
        """
        # A code must win by more than rounding, so allow a tiny relative and absolute margin.
        infidelity_to_beat = (1 - bare_result.fidelity) * (1 - VISIBLE) - NEGLIGIBLE
        for candidate in candidates:
            if candidate.cost >= infidelity_to_beat:
                break
            candidate, confirmed = self._with_enough_runs(candidate)
            keeps_enough = not self.postselect or confirmed.acceptance >= self.min_acceptance
            beats_bare = 1 - confirmed.fidelity < infidelity_to_beat
            if not (keeps_enough and beats_bare):
                continue
            if not self._gain_is_significant(candidate, bare_result._echo):
                break  # testing more codes on the same shots would let one pass by luck

            qubits = candidate.placement.qubits
            return replace(
                bare_result,
                code=confirmed.code,
                qubits=qubits,
                fidelity=confirmed.fidelity,
                acceptance=confirmed.acceptance,
                helps=True,
                counted=describe_model(self.calibration, qubits, self.readout, self.noise),
                _encoded=confirmed.experiment,
            )
        return bare_result

    def bare_result(self) -> DeviceCodeResult:
        """Return the result that says that nothing helps, whose code is the best bare qubit."""
        competitors = Competitors(
            calibration=self.calibration,
            pool=self.pool,
            noise=self.code_noise,
            fixed_qubits=self.fixed_qubits,
            sequence=self.usable.waits.sequence,
            readout=self.readout,
            copy_answer=self.copy_answer,
        )
        bare = competitors.among(self.usable)
        qubits = bare.better.qubits
        acceptance = bare.better.forecast().acceptance if self.readout else 1.0
        return DeviceCodeResult(
            code=_bare_code(),
            qubits=qubits,
            fidelity=bare.fidelity,
            acceptance=acceptance,
            bare_fidelity=bare.fidelity,
            bare_qubit=qubits[0],
            bare_num_pulses=bare.better.pulses.number,
            helps=False,
            counted=describe_model(self.calibration, qubits, self.readout, self.noise),
            _encoded=bare.better,
            _plain=bare.plain,
            _echo=bare.echo,
            _competitors=competitors,
        )

    def _with_enough_runs(self, candidate: Candidate) -> tuple[Candidate, _Confirmed]:
        """Return a candidate that keeps enough runs in the exact model, and its figures there.

        The candidate was tuned on a faster model, which may understate the leakage. If it leaks too
        much, it is tuned again for a limit that is tighter by the difference. The last try is
        returned even if it still leaks too much.
        """
        limit = candidate.postselection  # None if no run is discarded
        confirmed = self._confirm(candidate, self.code_noise)
        for _ in range(_MAX_RETUNINGS):
            leakage = 1 - confirmed.acceptance
            if limit is None or leakage <= limit.most_leakage:
                break
            model_error = abs(leakage - candidate.outcome.losses.leakage)
            most_leakage = max(limit.most_leakage - model_error, NEGLIGIBLE)  # kept just above 0
            tighter_limit = Postselection(most_leakage=most_leakage)
            candidate = tuned(replace(candidate, postselection=tighter_limit))
            confirmed = self._confirm(candidate, self.code_noise)
        return candidate, confirmed

    def _gain_is_significant(self, candidate: Candidate, echo: MemoryExperiment | None) -> bool:
        """Return whether a code also beats the bare qubit on shots that the search has not seen.

        The gain must exceed a margin for their shot noise. Only learned noise has such shots. For
        any other noise the answer is True. The bare qubit may use the pulses of the `echo`.
        """
        trains = [Pulses(), echo.pulses] if echo else [Pulses()]

        def gain_under(noise: WaitNoise) -> float:
            """Return the code's fidelity less the best bare qubit's, under a fit to those shots."""
            bare = BareQubits(self.usable, noise, self.fixed_qubits).best_with(trains)
            assert bare is not None  # any qubit can wait without pulses
            return self._confirm(candidate, noise).fidelity - bare.fidelity

        # This calls `gain_under` for several fits, whose scatter gives the error of the gain.
        gain_with_error = self.origin.held_out_gain_in_wait(gain_under)
        return gain_with_error.is_significant

    def _confirm(self, candidate: Candidate, noise: CodeNoise | None) -> _Confirmed:
        """Return a candidate's exact figures, under this further `noise`."""
        code = TunedCode(candidate.encoder)
        qubits = candidate.placement.qubits
        pulses = candidate.placement.decoupling
        experiment = MemoryExperiment(
            calibration=self.calibration,
            qubits=qubits,
            encoder=code.encoder(),
            seconds=self.seconds,
            pulses=pulses,
            postselect=self.postselect,
            noise=noise,
            copy_qubit=candidate.outcome.readout.copy_qubit,
        )
        if self.readout:
            job = experiment.forecast()
            return _Confirmed(code, experiment, job.fidelity, job.acceptance)
        simulated = simulated_round_trip(code, experiment)
        return _Confirmed(code, experiment, simulated.fidelity, simulated.acceptance)


def _bare_code() -> TunedCode:
    """Return the code of one qubit, whose encoder does nothing."""
    no_pairs = np.empty((0, 2), dtype=int)
    return TunedCode(NativeEncoder(entanglers=(), pairs=no_pairs, angles=np.zeros((1, 3))))
