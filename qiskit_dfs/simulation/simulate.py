"""Encoder, noise and decoder in Aer, beside bare qubits."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Protocol, runtime_checkable

from qiskit import QuantumCircuit
from qiskit.providers import BackendV2
from qiskit.transpiler import Target
from qiskit_aer import AerSimulator

from qiskit_dfs.calibration import ZZRates
from qiskit_dfs.codes.code import Code
from qiskit_dfs.codes.validation import StateLike
from qiskit_dfs.decoupling import requested_pulses
from qiskit_dfs.exceptions import DFSError
from qiskit_dfs.noise.adapters.dispatch import NoiseLike
from qiskit_dfs.noise.device import describe_model
from qiskit_dfs.simulation.plan import make_plan
from qiskit_dfs.simulation.result import SimulationResult, without_leaks
from qiskit_dfs.simulation.runners import run
from qiskit_dfs.utils.arguments import Seed


@runtime_checkable
class FoundCode(Protocol):
    """The result of a search on a device, which knows all the settings of its own experiment."""

    def _checked_in_aer(self) -> SimulationResult:
        """Run that experiment in Aer."""


def simulate(
    code: Code | FoundCode,
    noise: NoiseLike | None = None,
    *,
    device: BackendV2 | Target | None = None,
    qubits: Sequence[int] | None = None,
    duration: float | None = None,
    readout: bool = False,
    postselect: bool = False,
    states: StateLike | Iterable[StateLike] | None = None,
    repetitions: int = 1,
    shots: int | None = None,
    simulator: AerSimulator | None = None,
    wait: QuantumCircuit | None = None,
    synthesis: str | None = None,
    undo: float | None = None,
    seed: Seed = None,
    zz: ZZRates | None = None,
    num_pulses: int = 0,
    decoupling: bool | str = False,
    staggered: bool = True,
) -> SimulationResult:
    """Run encoder, noise and decoder in Aer, and the same noise on bare qubits.

    By default the run is exact, and with no `device` its fidelity is that of `Code.fidelity`. The
    time of each exact method is estimated, and the quickest is used: a density matrix, a state
    vector, or a matrix product state, which takes local noise and mixtures of one-qubit gates on
    hundreds of qubits. A code of independent groups of qubits, under noise that keeps them apart,
    is run one group at a time; any `shots` are then drawn with the exact chances.

    Other runs are sampled, from `survival_circuit`, if you give `shots` or a `simulator`, or if no
    exact method fits in time and memory. The result's `shots` tells which happened. The gates that
    prepare and test the state never have errors.

    Args:
        code: The code. A sampled run tests its k whole logical qubits. Qudits and oscillators are
            embedded in qubits. The result of `find_device_code` may stand here alone. Its own
            experiment is then run, which gives its `fidelity`, `acceptance` and `bare_fidelity`.
        noise: A channel, or a `Lindbladian` that acts for the `duration`. It may be left out for a
            `duration` on a device, or for a `simulator`. On a `device`, a `LearnedNoise` is the
            whole wait, on the qubits where it was learned.
        device: A backend or its target, on which encoder, wait and decoder are scheduled. Gates
            have their errors, idle qubits relax, and coupled ones turn under their static ZZ.
        qubits: The device's qubits that hold the code, in order. By default, its first ones.
        duration: The wait, in seconds. A `Lindbladian` acts during it, and a channel after it.
        readout: Whether the readout errors of the code's qubits count, on a `device` or a
            `simulator`. As in a job, a misreading of chance p costs the entanglement fidelity 3p/2.
        postselect: Whether the fidelity is that of the runs that stayed in the code.
        states: One or more pure logical states. By default, the whole logical space.
        repetitions: How many times the noise and the wait act.
        shots: How many runs to sample for each state; 1000 if the run must be sampled.
        simulator: Your own simulator, with its noise model. The code takes its first qubits.
        wait: For a `simulator`, as for `survival_circuit`.
        synthesis: As for `Code.encoder`; on a `device`, "compact" by default, except that a
            code from `find_device_code` keeps its own. A compact encoder is built for the
            couplings, and any other is routed.
        undo: As for `survival_circuit`.
        seed: For sampling; whatever `numpy.random.default_rng` takes.
        zz: ``{(a, b): hertz}``, the ζ of ``H = 2π ζ |11⟩⟨11|`` for pairs of device qubits. Other
            pairs keep the rate that the backend reports; a target reports none.
        num_pulses: How many pulses decouple each qubit of the device during the `duration`; an even
            number, and for XY4 a multiple of 4.
        decoupling: "XY4" for X and Y pulses in turn; otherwise all are X pulses. True or "XY4"
            with no `num_pulses` gives the fewest, 2 or 4.
        staggered: Whether coupled qubits get their pulses at different times, which cancels ZZ.
            Otherwise they get them together, so that a field which they share stays shared.

    Raises:
        DFSError: If the noise is not a channel of the code's size, the device's qubits are not
            connected, or the run is too large even to sample.

    Examples:
        >>> from qiskit_dfs import collective_channel, find_dfs, simulate
        >>> noise = collective_channel(4)
        >>> print(simulate(find_dfs(noise)[1], noise))
        Aer (exact): the state survived
          fidelity            1.000000000
          leakage             0.000000000
          unencoded fidelity  0.291926582
    """
    if isinstance(code, FoundCode):
        settings = [noise, device, qubits, duration, states, shots, simulator, wait, synthesis]
        settings += [undo, zz]
        switches = [readout, postselect, num_pulses, decoupling, not staggered, repetitions != 1]
        if any(setting is not None for setting in settings) or any(switches):
            raise DFSError(
                "The result of a search brings all its own settings, so pass it alone. To change "
                "one, pass found.code with device, qubits=found.qubits and the rest."
            )
        return code._checked_in_aer()

    plan = make_plan(
        code,
        noise,
        device=device,
        qubits=qubits,
        duration=duration,
        readout=readout,
        states=states,
        repetitions=repetitions,
        shots=shots,
        simulator=simulator,
        wait=wait,
        synthesis=synthesis,
        undo=undo,
        seed=seed,
        zz=zz,
        pulses=requested_pulses(num_pulses, decoupling, staggered),
    )
    result = run(plan)
    if plan.device is not None:
        counted = describe_model(plan.device.calibration, plan.device.qubits, readout, noise)
        result = replace(result, counted=counted, placement=plan.placement)
    return without_leaks(result) if postselect else result
