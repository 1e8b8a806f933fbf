"""Choosing the waits to encode by simulation, in those parts of a circuit that are small enough.

A *part* is a set of qubits that gates, classical bits or ZZ link with each other and with no
others. A `Gain` is what encoding one window would gain, with all other qubits left aside.
"""

import math
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence

import numpy as np
from qiskit.circuit import Clbit, Store

from qiskit_dfs.noise.subsystems import connected_groups
from qiskit_dfs.scheduling import TimedInstruction, Window, duration
from qiskit_dfs.transpiler.idle.feed_forward import deciding_clbits
from qiskit_dfs.transpiler.idle.gains import MIN_GAIN, Gain, Selection
from qiskit_dfs.transpiler.idle.joint_noise import NoiseCases
from qiskit_dfs.transpiler.idle.joint_simulation import CircuitPart, JointSimulation
from qiskit_dfs.transpiler.idle.reduced_states import has_classical_result
from qiskit_dfs.transpiler.idle.storage import Storage

# The most qubits in a part that is simulated, and the most work for one circuit, in units of
# `JointSimulation.cost`. That is about two seconds. With more, the pass would be slower, and with
# less, more waits would be judged by the cautious rules that need no simulation.
_MAX_PART_QUBITS = 8
_MAX_WORK = 1e9

# The most windows of one part that are left bare on trial, one at a time. Each costs a run, and
# with fewer, one poor window more often cancels the gain of all the others.
_MAX_TRIALS = 6


class JointChoice:
    """Simulates the small parts of one circuit, to choose among their windows.

    Args:
        instructions: The circuit, with its boxes opened.
        storage: The noise and the device.
        tick: The length of a tick, in seconds.
        is_laid_out: Whether the circuit's qubits are those of the device, and not typical ones.
    """

    def __init__(
        self,
        instructions: Sequence[TimedInstruction],
        storage: Storage,
        *,
        tick: float,
        is_laid_out: bool,
    ) -> None:
        self._storage = storage
        self._tick = tick
        self._is_laid_out = is_laid_out
        self._duration = duration(instructions)
        self._is_measured = has_classical_result(instructions)
        self._active = {
            position: instruction
            for position, instruction in enumerate(instructions)
            if not instruction.is_passive
        }
        # A store writes clbits that it does not list, so no branch can be followed after one.
        self._has_stores = any(isinstance(item.operation, Store) for item in self._active.values())
        self._work_left = _MAX_WORK

    def parts_with(self, gains: Mapping[Window, Gain]) -> list[tuple[CircuitPart, list[Window]]]:
        """Return each part that has some of these windows, with those, the narrowest first."""
        used_qubits = {qubit for item in self._active.values() for qubit in item.qubits}
        used_qubits.update(window.qubit for window in gains)
        links = self._links_by_instructions()
        for window, gain in gains.items():
            links.add((window.qubit, *gain.spares))
        links.update(self._zz_pairs({qubit for link in links for qubit in link}))

        part_of = {}
        for group in connected_groups(links, 1 + max(max(link) for link in links)):
            qubits = [qubit for qubit in group if qubit in used_qubits]
            part = CircuitPart(qubits, {}, self._duration, self._is_measured)
            part_of.update(dict.fromkeys(qubits, part))
        for position, instruction in self._active.items():
            if instruction.qubits:
                part_of[instruction.qubits[0]].instructions[position] = instruction

        windows_by_first_qubit = defaultdict(list)
        for window in gains:
            windows_by_first_qubit[part_of[window.qubit].qubits[0]].append(window)
        parts = [(part_of[qubit], windows) for qubit, windows in windows_by_first_qubit.items()]
        return sorted(parts, key=lambda entry: len(entry[0].qubits))

    def select(self, part: CircuitPart, gains: Mapping[Window, Gain]) -> Selection | None:
        """Return the windows of a part that gain together in every scenario of noise.

        Starting from all of them, it leaves out each of the least promising if the rest gain more
        without it. The result is None if the part cannot be simulated, or that would take too long.
        """
        simulation = self._simulation_of(part, gains)
        if simulation is None:
            return None
        affordable_runs = int(self._work_left // simulation.cost)
        if affordable_runs < 2 or not simulation.is_possible:
            return None
        num_trials = min(_MAX_TRIALS, affordable_runs - 2) if len(gains) > 1 else 0
        doubtful = sorted(gains, key=lambda window: gains[window].factor)[:num_trials]
        self._work_left -= (2 + len(doubtful)) * simulation.cost

        bare = simulation.fidelities({})
        best = dict(gains)
        best_fidelities = simulation.fidelities(best)
        best_gain = _least_gain(best, best_fidelities, bare)
        for left_out in doubtful:
            others = {window: gain for window, gain in best.items() if window is not left_out}
            fidelities = simulation.fidelities(others) if others else bare
            least_gain = _least_gain(others, fidelities, bare)
            if least_gain > best_gain - MIN_GAIN:
                best = others
                best_fidelities = fidelities
                best_gain = least_gain
        if best_gain <= MIN_GAIN:
            return Selection(windows=set(), overestimate=1.0)

        separate_gain = math.prod(gain.factor for gain in best.values())
        joint_gain = np.min(best_fidelities / bare.clip(MIN_GAIN))
        return Selection(set(best), overestimate=max(1.0, separate_gain / joint_gain))

    def _simulation_of(
        self, part: CircuitPart, gains: Mapping[Window, Gain]
    ) -> JointSimulation | None:
        """Return the simulation of a part with these windows, unless it is ruled out at once."""
        if len(part.qubits) > _MAX_PART_QUBITS or self._has_stores:
            return None
        longest_wait = max(window.end - window.start for window in gains)
        noise = self._storage.phase_noise(longest_wait * self._tick)
        spares = {spare for gain in gains.values() for spare in gain.spares}
        has_zz = len(part.qubits) > 1 and bool(self._zz_pairs(spares.union(part.qubits)))
        cases = NoiseCases(part.qubits, noise, has_zz=has_zz)
        return JointSimulation(
            part, cases, self._storage, tick=self._tick, is_laid_out=self._is_laid_out
        )

    def _links_by_instructions(self) -> set[tuple[int, ...]]:
        """Return the sets of qubits that an instruction joins, or that use the same clbit."""
        links = set()
        qubits_of_clbit: dict[Clbit, list[int]] = defaultdict(list)
        for instruction in self._active.values():
            links.add(instruction.qubits)
            if instruction.clbits or instruction.blocks:
                for clbit in [*instruction.clbits, *(deciding_clbits(instruction) or ())]:
                    qubits_of_clbit[clbit] += instruction.qubits
        links.update(tuple(qubits) for qubits in qubits_of_clbit.values())
        return links - {()}

    def _zz_pairs(self, qubits: Collection[int]) -> list[tuple[int, int]]:
        """Return the pairs of these qubits that have ZZ, of which there are none before layout."""
        zz = self._storage.calibration.zz if self._is_laid_out else {}
        return [(a, b) for (a, b), rate in zz.items() if rate and a in qubits and b in qubits]


def _least_gain(encoded: Mapping[Window, Gain], fidelities: np.ndarray, bare: np.ndarray) -> float:
    """Return the least gain of some windows, given each scenario's fidelity with and without them.

    What the simulation does not follow may move the state by an angle θ. That lowers a fidelity F
    by at most about 2θ √(F (1 − F)).
    """
    angle = sum(gain.unfollowed_angle for gain in encoded.values())
    margins = 2 * angle * np.sqrt((fidelities * (1 - fidelities)).clip(0))
    return float(np.min(fidelities - margins - bare))
