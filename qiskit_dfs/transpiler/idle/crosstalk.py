"""The worst that ZZ with the qubits in use can do to a code block."""

from collections.abc import Collection, Mapping

from qiskit_dfs.transpiler.idle.device_errors import DeviceErrors


class Crosstalk:
    """Bounds the ZZ between code blocks and the other qubits of one circuit.

    Args:
        errors: The device.
        first_use: For each qubit in use, the tick at which it leaves state 0.
        tick: The length of a tick, in seconds.
    """

    def __init__(self, errors: DeviceErrors, first_use: Mapping[int, int], tick: float) -> None:
        self._errors = errors
        self._first_use = first_use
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
