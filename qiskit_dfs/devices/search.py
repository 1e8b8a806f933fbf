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
from qiskit_dfs.decoupling import most_pulses
from qiskit_dfs.devices.bare import BareQubit, best_bare_qubit
from qiskit_dfs.devices.job import MemoryExperiment
from qiskit_dfs.devices.placement import UsableQubits
from qiskit_dfs.devices.result import DeviceCodeResult
from qiskit_dfs.devices.screening import Screening
from qiskit_dfs.devices.trees import Trees, encoder_trees
from qiskit_dfs.devices.tuning import Candidate, tuned
from qiskit_dfs.devices.wait import Uncertainty
from qiskit_dfs.encoders.native import NativeEncoder
from qiskit_dfs.exceptions import DFSError, warn
from qiskit_dfs.noise.adapters.dispatch import NoiseLike, read_channel
from qiskit_dfs.noise.channel import Channel
from qiskit_dfs.noise.channel_layers import Layer
from qiskit_dfs.noise.device import describe_model
from qiskit_dfs.noise.origin import NoiseOrigin, origin_of
from qiskit_dfs.simulation.simulate import simulate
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
    decoupling: bool = False,
    zz: ZZRates | None = None,
    copy_answer: bool = False,
) -> DeviceCodeResult:
    """Find the qubits, the code and the encoder that best store one qubit on a device.

    The figure is that of `simulate` on the device: the fidelity of the scheduled encoder, wait and
    decoder, with gate errors, relaxation and static ZZ. Candidates are compared with each ZZ rate
    off by a fifth, so that none rests on exact calibration. The result is the best seen, and not
    proven optimal. Qubits and couplers that are dead, or whose calibration is missing, are skipped.

    Args:
        backend: A backend, or its target. Only a backend reports ZZ.
        duration: The wait, in seconds.
        num_qubits: The most qubits that the code may take, up to 6.
        noise: A further channel that acts after the wait, wherever the code is placed. The code
            then has as many qubits as this noise, whose qubit i is qubit i of the result. A
            `LearnedNoise` is instead the whole wait, on the qubits where it was learned. The search
            sees half of its shots, and a code must show its gain on the other half.
        qubits: Those to choose from; by default, the whole chip, where a code avoids qubits that
            report T2 > 2·T1. If `noise` has as many, their order is kept.
        postselect: Whether runs that leave the code are discarded.
        min_acceptance: With `postselect`, the least share of runs that must be kept.
        seed: Whatever `numpy.random.default_rng` takes.
        readout: Whether the errors of preparing and reading the state count. The figures are
            then those that a job would measure, and the code and the bare qubit are chosen by them.
        executor: Tunes the candidates in parallel.
        decoupling: Whether the wait holds staggered X pulses, which cancel ZZ and detunings. Their
            number is chosen for the code and for the bare qubit, under detunings of 5 kHz.
        zz: ``{(a, b): hertz}``, static ZZ rates that replace the reported ones, as for `simulate`.
        copy_answer: Whether the job copies the answer to a neighbour and reads both, to discard
            most misreadings. The qubits, the encoder and that neighbour are chosen for it, and so
            is the bare qubit with a neighbour of its own. It turns on `readout`.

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
        >>> options = {"qubits": found.qubits, "duration": 50e-6, "postselect": True}
        >>> round(simulate(found.code, device=backend, **options).fidelity - found.fidelity, 9)
        0.0
    """
    calibration = Calibration.of(backend, zz)
    seconds = real_number(duration, "duration")
    postselection = Postselection.of(postselect, min_acceptance)
    rng = random_generator(seed)
    require_executor(executor)
    if decoupling not in (False, True):
        raise DFSError("decoupling must be True or False. The search chooses the number of pulses.")
    if whole_number(num_qubits, "num_qubits") > _MAX_QUBITS:
        raise DFSError(f"The search reaches {_MAX_QUBITS} qubits. Lower num_qubits.")

    # Learned noise brings its own qubits, and leaves no wait for the calibration to model. With any
    # other noise, `wait` has the caller's qubits and duration.
    origin = origin_of(noise)
    wait = origin.device_wait(qubits, seconds, has_pulses=decoupling)
    if wait.qubits is None:
        pool = tuple(calibration.qubits)
    else:
        pool = qubit_indices(wait.qubits, "qubits", len(calibration.qubits))
    channel = None if noise is None else _read_noise(noise, num_qubits)
    if decoupling and not any(calibration.works("x", (qubit,)) for qubit in pool):
        raise DFSError("Decoupling needs an x gate, and none of these qubits has one that works.")

    calibrated_seconds = wait.duration or 0.0
    uncertainty = Uncertainty(zz=_ZZ_UNCERTAINTY, detuning=_DETUNING_HERTZ if decoupling else 0.0)
    readout = readout or copy_answer
    usable = UsableQubits(
        calibration, pool, calibrated_seconds, readout, decoupling, uncertainty, copy_answer
    )
    search = _DeviceSearch(
        calibration=calibration,
        usable=usable,
        pool=pool,
        pool_was_given=wait.qubits is not None,
        seconds=seconds,
        calibrated_seconds=calibrated_seconds,
        noise=noise,
        channel=channel,
        origin=origin,
        readout=readout,
        postselect=postselect,
        min_acceptance=min_acceptance,
    )

    bare_result = search.bare_result()
    trees = search.trees(num_qubits)
    if not trees:
        return bare_result
    # Of learned noise, the screening sees only the fit to half of the shots.
    searched_channel = None if channel is None else origin.channel_to_search(channel)
    candidates = Screening(usable, searched_channel, postselection, executor, rng).run(trees)
    result = search.best_result(candidates, bare_result)
    if result.helps and not readout:
        _warn_if_job_is_lost(result, calibration)
    return result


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


def _read_noise(noise: NoiseLike, num_qubits: int) -> Channel:
    """Return the caller's noise as a channel, which must act on at most `num_qubits` qubits."""
    channel = read_channel(noise)
    is_on_qubits = set(channel.sites) == {2}  # `sites` has the dimension of each subsystem
    if not is_on_qubits or len(channel.sites) > num_qubits:
        raise DFSError(
            f"noise acts on the code's own qubits, so it must have at most {num_qubits} of them. "
            "Give it for those alone, or raise num_qubits."
        )
    return channel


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
        calibrated_seconds: How long the calibration's relaxation and ZZ act in the wait. That is 0
            if the noise holds them already.
        noise: The caller's further noise, as it was given.
        channel: That noise as a channel on the wires of the code.
        origin: Whether that noise was given or learned.
        readout: Whether readout errors count.
        postselect: Whether runs that leave the code are discarded.
        min_acceptance: The least share of runs that must be kept.
    """

    calibration: Calibration
    usable: UsableQubits
    pool: Qubits
    pool_was_given: bool
    seconds: float
    calibrated_seconds: float
    noise: NoiseLike | None
    channel: Channel | None
    origin: NoiseOrigin
    readout: bool
    postselect: bool
    min_acceptance: float

    @property
    def noise_width(self) -> int | None:
        """The number of qubits of the caller's noise, or None if there is no such noise."""
        return None if self.channel is None else len(self.channel.sites)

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
            if not self._gain_is_significant(candidate):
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
        bare = self._best_bare_qubit()
        qubits = (bare.qubit,)
        experiment = self._bare_experiment(bare)
        plain = replace(experiment, num_pulses=0)
        echo_pulses = bare.num_pulses or 2
        has_x = self.calibration.works("x", qubits)
        can_echo = has_x and echo_pulses <= most_pulses(qubits, self.seconds, self.calibration)
        echo = replace(experiment, num_pulses=echo_pulses) if can_echo else None

        fidelity = bare.fidelity
        acceptance = 1.0
        if self.readout:
            bare_experiments = [plain, echo] if echo else [plain]
            experiment = max(bare_experiments, key=lambda each: each.forecast().fidelity)
            fidelity = experiment.forecast().fidelity
            acceptance = experiment.forecast().acceptance
        return DeviceCodeResult(
            code=_bare_code(),
            qubits=qubits,
            fidelity=fidelity,
            acceptance=acceptance,
            bare_fidelity=fidelity,
            bare_qubit=bare.qubit,
            bare_num_pulses=experiment.num_pulses,
            helps=False,
            counted=describe_model(self.calibration, qubits, self.readout, self.noise),
            _encoded=experiment,
            _plain=plain,
            _echo=echo,
        )

    def _best_bare_qubit(self) -> BareQubit:
        """Return the best bare qubit, which is judged by its job if readout counts."""

        def forecast(bare: BareQubit) -> float:
            return self._bare_experiment(bare).forecast().fidelity

        judge = forecast if self.readout else None
        return best_bare_qubit(self.usable, self.channel, self.fixed_qubits, judge)

    def _bare_experiment(self, bare: BareQubit) -> MemoryExperiment:
        """Return the experiment that stores a state in a bare qubit."""
        layers = bare.noise_layers if self.channel else []
        qubits = (bare.qubit,)
        return self._experiment(_bare_code(), qubits, bare.copy_qubit, bare.num_pulses, layers)

    def _experiment(
        self,
        code: TunedCode,
        qubits: Qubits,
        copy_qubit: int | None,
        num_pulses: int,
        noise_layers: Sequence[Layer],
    ) -> MemoryExperiment:
        """Return the experiment that stores a state in a code, for a job or a forecast to run.

        The wait has `num_pulses` decoupling pulses. `noise_layers` is the caller's noise, as
        channels that act one after another.
        """
        return MemoryExperiment(
            calibration=self.calibration,
            qubits=qubits,
            encoder=code.encoder(),
            seconds=self.seconds,
            num_pulses=num_pulses,
            postselect=self.postselect,
            noise=noise_layers,
            noise_replaces_wait=self.origin.includes_device_wait,  # true for learned noise
            copy_qubit=copy_qubit,
        )

    def _with_enough_runs(self, candidate: Candidate) -> tuple[Candidate, _Confirmed]:
        """Return a candidate that keeps enough runs in the exact model, and its figures there.

        The candidate was tuned on a faster model, which may understate the leakage. If it leaks too
        much, it is tuned again for a limit that is tighter by the difference. The last try is
        returned even if it still leaks too much.
        """
        limit = candidate.postselection  # None if no run is discarded
        confirmed = self._confirm(candidate, self.channel)
        for _ in range(_MAX_RETUNINGS):
            leakage = 1 - confirmed.acceptance
            if limit is None or leakage <= limit.most_leakage:
                break
            model_error = abs(leakage - candidate.outcome.losses.leakage)
            most_leakage = max(limit.most_leakage - model_error, NEGLIGIBLE)  # kept just above 0
            tighter_limit = Postselection(most_leakage=most_leakage)
            candidate = tuned(replace(candidate, postselection=tighter_limit))
            confirmed = self._confirm(candidate, self.channel)
        return candidate, confirmed

    def _gain_is_significant(self, candidate: Candidate) -> bool:
        """Return whether a code also beats the bare qubit on shots that the search has not seen.

        The gain must exceed a margin for their shot noise. Only learned noise has such shots. For
        any other noise the answer is True.
        """

        def gain_under(channel: Channel) -> float:
            """Return the code's fidelity less the best bare qubit's, under a fit to those shots."""
            bare = best_bare_qubit(self.usable, channel, self.fixed_qubits)
            return self._confirm(candidate, channel).fidelity - bare.fidelity

        # This calls `gain_under` for several fits, whose scatter gives the error of the gain.
        gain_with_error = self.origin.held_out_gain(gain_under)
        return gain_with_error.is_significant

    def _confirm(self, candidate: Candidate, channel: Channel | None) -> _Confirmed:
        """Return a candidate's exact figures, with `channel` acting after the wait."""
        code = TunedCode(candidate.encoder)
        qubits = candidate.placement.qubits
        num_pulses = candidate.placement.num_pulses
        copy_qubit = candidate.outcome.readout.copy_qubit
        layers = channel.layers if channel else []
        experiment = self._experiment(code, qubits, copy_qubit, num_pulses, layers)
        if self.readout:
            job = experiment.forecast()
            return _Confirmed(code, experiment, job.fidelity, job.acceptance)
        simulated = simulate(
            code,
            channel,
            device=self.calibration,
            qubits=qubits,
            duration=self.calibrated_seconds,
            num_pulses=num_pulses,
            postselect=self.postselect,
        )
        acceptance = simulated.acceptance if self.postselect else 1.0
        return _Confirmed(code, experiment, simulated.fidelity, acceptance)


def _bare_code() -> TunedCode:
    """Return the code of one qubit, whose encoder does nothing."""
    no_pairs = np.empty((0, 2), dtype=int)
    return TunedCode(NativeEncoder(entanglers=(), pairs=no_pairs, angles=np.zeros((1, 3))))
