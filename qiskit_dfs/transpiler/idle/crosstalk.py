"""The worst that ZZ with the qubits in use can do to a code block."""

from collections.abc import Collection, Sequence

from qiskit_dfs.scheduling import TimedInstruction, busy_qubits, duration
from qiskit_dfs.transpiler.idle.device_errors import DeviceErrors

NEARBY_LENGTHS = 2
"""For how many of a wait's own lengths the phases before it and after it add to its own.

With more, long circuits are hardly ever protected, and with fewer, an uneven echo is missed.
"""


class Crosstalk:
    """Bounds the ZZ between code blocks and the other qubits of one circuit.

    Args:
        errors: The device.
        instructions: The circuit, on the device's qubits.
        tick: The length of a tick, in seconds.
    """

    def __init__(
        self, errors: DeviceErrors, instructions: Sequence[TimedInstruction], tick: float
    ) -> None:
        self._errors = errors
        self._first_use = busy_qubits(instructions)  # the tick at which each qubit leaves state 0
        self._last_tick = duration(instructions)
        self._tick = tick

    def fidelity(
        self, qubits: Collection[int], start: int, end: int, *, without: Collection[int] = ()
    ) -> float:
        """Return the least fidelity that some qubits keep from the tick `start` to `end`.

        It counts their ZZ with all qubits in use but themselves and those in `without`.
        """
        seconds_in_use = {}
        for qubit in qubits:
            for other in self._errors.zz_neighbours[qubit]:
                if other in self._first_use and other not in without:
                    seconds_in_use[other] = (end - max(start, self._first_use[other])) * self._tick
        return self._errors.crosstalk_fidelity(qubits, seconds_in_use)

    def may_reverse(self, qubits: Collection[int], start: int, end: int) -> bool:
        """Return whether ZZ in and around a wait may give some qubits over a quarter turn.

        The state is then nearer to the wrong one than to the right one. Dephasing would bring it
        back towards the right one, so protection from dephasing would do harm.
        """
        margin = NEARBY_LENGTHS * (end - start)
        first_use = min(self._first_use.get(qubit, start) for qubit in qubits)
        earliest = max(start - margin, first_use)
        latest = min(end + margin, self._last_tick)
        return self.fidelity(qubits, earliest, latest) < 1 / 2
