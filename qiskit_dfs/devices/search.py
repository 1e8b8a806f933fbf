"""From a backend to a code.

The search finds the best bare qubit, screens encoders by a fast model of the device, and confirms
the best of them by `simulate`, whose figures are the ones reported.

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
from qiskit_dfs.simulation.result import SimulationResult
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

_MAX_CONFIRMATIONS = 3
"""The most tries to make one candidate keep enough runs. Each try costs a simulation and a tuning;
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
        readout: Whether readout errors count, for the code and for the bare qubit.
        executor: Tunes the candidates in parallel.
        decoupling: Whether the wait holds staggered X pulses, which cancel ZZ and detunings. Their
            number is chosen for the code and for the bare qubit, under detunings of 5 kHz.
        zz: ``{(a, b): hertz}``, static ZZ rates that replace the reported ones, as for `simulate`.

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
    usable = UsableQubits(calibration, pool, calibrated_seconds, readout, decoupling, uncertainty)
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

    bare = best_bare_qubit(usable, channel, search.fixed_qubits)
    trees = search.trees(num_qubits)
    if not trees:
        return search.bare_result(bare)
    # Of learned noise, the screening sees only the fit to half of the shots.
    searched_channel = None if channel is None else origin.channel_to_search(channel)
    candidates = Screening(usable, searched_channel, postselection, executor, rng).run(trees)
    return search.best_result(candidates, bare)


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

    def best_result(self, candidates: list[Candidate], bare: BareQubit) -> DeviceCodeResult:
        """Return the first candidate that beats the bare qubit in `simulate`, or else that qubit.

        The candidates must be sorted by cost, with the cheapest first.
        """
        # A code must win by more than rounding, so allow a tiny relative and absolute margin.
        infidelity_to_beat = (1 - bare.fidelity) * (1 - VISIBLE) - NEGLIGIBLE
        for candidate in candidates:
            if candidate.cost >= infidelity_to_beat:
                break
            code, simulated = self._confirm(candidate)
            acceptance = simulated.acceptance if self.postselect else 1.0
            keeps_enough = acceptance >= self.min_acceptance
            beats_bare = 1 - simulated.fidelity < infidelity_to_beat
            if not (keeps_enough and beats_bare):
                continue
            if not self._gain_is_significant(code):
                break  # testing more codes on the same shots would let one pass by luck

            qubits = candidate.placement.qubits
            layers = self.channel.layers if self.channel else []
            return replace(
                self.bare_result(bare),
                code=code,
                qubits=qubits,
                fidelity=simulated.fidelity,
                acceptance=acceptance,
                helps=True,
                counted=describe_model(self.calibration, qubits, self.readout, self.noise),
                _encoded=self._experiment(code, qubits, candidate.placement.num_pulses, layers),
            )
        return self.bare_result(bare)

    def bare_result(self, bare: BareQubit) -> DeviceCodeResult:
        """Return the result that says that nothing helps, whose code is the bare qubit itself."""
        no_pairs = np.empty((0, 2), dtype=int)
        identity = NativeEncoder(entanglers=(), pairs=no_pairs, angles=np.zeros((1, 3)))
        code = TunedCode(identity)
        qubits = (bare.qubit,)
        layers = bare.noise_layers if self.channel else []
        experiment = self._experiment(code, qubits, bare.num_pulses, layers)
        echo_pulses = bare.num_pulses or 2
        has_x = self.calibration.works("x", qubits)
        can_echo = has_x and echo_pulses <= most_pulses(qubits, self.seconds, self.calibration)
        return DeviceCodeResult(
            code=code,
            qubits=qubits,
            fidelity=bare.fidelity,
            acceptance=1.0,
            bare_fidelity=bare.fidelity,
            bare_qubit=bare.qubit,
            bare_num_pulses=bare.num_pulses,
            helps=False,
            counted=describe_model(self.calibration, qubits, self.readout, self.noise),
            _encoded=experiment,
            _plain=replace(experiment, num_pulses=0),
            _echo=replace(experiment, num_pulses=echo_pulses) if can_echo else None,
        )

    def _experiment(
        self, code: TunedCode, qubits: Qubits, num_pulses: int, noise_layers: Sequence[Layer]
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
        )

    def _confirm(self, candidate: Candidate) -> tuple[TunedCode, SimulationResult]:
        """Return a candidate's code, and its figures by `simulate`.

        The candidate was tuned on a faster model, which may understate the leakage. If it leaks too
        much, it is tuned again for a limit that is tighter by the difference. The last try is
        returned even if it still leaks too much.
        """
        limit = candidate.postselection  # None if no run is discarded
        placement = candidate.placement
        attempt = candidate
        for _ in range(_MAX_CONFIRMATIONS):
            code = TunedCode(attempt.encoder)
            simulated = self._simulate(code, self.channel, placement.qubits, placement.num_pulses)
            if limit is None or simulated.leakage <= limit.most_leakage:
                break
            fast_model = attempt.objective
            predicted_leakage = fast_model.losses(attempt.encoder.angles).leakage
            model_error = abs(simulated.leakage - predicted_leakage)
            most_leakage = max(limit.most_leakage - model_error, NEGLIGIBLE)  # kept just above 0
            tighter_limit = Postselection(most_leakage=most_leakage)
            attempt = tuned(replace(attempt, postselection=tighter_limit))
        return code, simulated

    def _gain_is_significant(self, code: TunedCode) -> bool:
        """Return whether a code also beats the bare qubit on shots that the search has not seen.

        The gain must exceed a margin for their shot noise. Only learned noise has such shots. For
        any other noise the answer is True.
        """

        def gain_under(channel: Channel) -> float:
            """Return the code's fidelity less the best bare qubit's, under a fit to those shots."""
            encoded = self._simulate(code, channel, self.fixed_qubits, num_pulses=0)
            bare = best_bare_qubit(self.usable, channel, self.fixed_qubits)
            return encoded.fidelity - bare.fidelity

        # This calls `gain_under` for several fits, whose scatter gives the error of the gain.
        gain_with_error = self.origin.held_out_gain(gain_under)
        return gain_with_error.is_significant

    def _simulate(
        self, code: TunedCode, channel: Channel | None, qubits: Qubits | None, num_pulses: int
    ) -> SimulationResult:
        """Return a code's exact figures on some qubits, with `channel` acting after the wait.

        The figures are the fidelity, acceptance and leakage of encoder, wait and decoder. The wait
        has `num_pulses` decoupling pulses.
        """
        return simulate(
            code,
            channel,
            device=self.calibration,
            qubits=qubits,
            duration=self.calibrated_seconds,
            num_pulses=num_pulses,
            readout=self.readout,
            postselect=self.postselect,
        )
