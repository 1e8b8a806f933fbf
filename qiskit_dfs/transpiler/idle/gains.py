"""What storing one waiting qubit in a code would gain, and which waits are chosen for it."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from qiskit_dfs.scheduling import Window
from qiskit_dfs.transpiler.idle.storage import Encoding
from qiskit_dfs.transpiler.idle.wait_evolution import Block

MIN_GAIN = 1e-9
"""The least gain in fidelity that counts.

If it were lower, rounding could add an encoder; if higher, real but small gains would be passed up.
"""


@dataclass(frozen=True)
class Timing:
    """The ticks at which the parts of one window's protection start and end, in order."""

    encoder_start: int
    encoder_end: int
    decoder_start: int
    decoder_end: int
    undo_start: int

    @property
    def encoded_ticks(self) -> int:
        """For how long the state is in the code."""
        return self.decoder_start - self.encoder_end


@dataclass(frozen=True, eq=False)
class Gain:
    """What encoding gains for one qubit in one idle window, with all other qubits left aside.

    Attributes:
        bare_fidelity: The qubit's fidelity after the wait if it is not encoded.
        encoded_fidelity: Its fidelity if it is, with the errors of the added gates, and with the
            worst that ZZ between its spares and other qubits can do.
        channel: Its channel from the encoder's start to the decoder's end, as `Storage` gives it.
        block: The device's qubits that store it, with None for a typical one.
        encoding: The encoder and the decoder.
        timing: When they run.
        unfollowed_angle: The most by which ZZ with other qubits moves the state while they run,
            which no simulation follows. It is an angle θ, for a fidelity of cos² θ.
    """

    bare_fidelity: float
    encoded_fidelity: float
    channel: np.ndarray
    block: Block
    encoding: Encoding
    timing: Timing
    unfollowed_angle: float = 0.0

    @property
    def factor(self) -> float:
        """The factor by which encoding raises the fidelity. It is finite."""
        return self.encoded_fidelity / max(self.bare_fidelity, MIN_GAIN)

    @property
    def spares(self) -> list[int]:
        """The block's qubits other than the one that waits, unless they are typical ones."""
        return [qubit for qubit in self.block[1:] if qubit is not None]

    def reduced_by(self, fidelity: float) -> "Gain":
        """Return the gain if the encoded state also has to survive an error, with this chance."""
        encoded_fidelity = fidelity * self.encoded_fidelity
        return replace(self, encoded_fidelity=encoded_fidelity, channel=fidelity * self.channel)


class Selection(NamedTuple):
    """The idle windows that are worth encoding together.

    Attributes:
        windows: Those windows.
        overestimate: The factor, at least 1, by which the product of their separate gains exceeds
            their joint gain.
    """

    windows: set[Window]
    overestimate: float
