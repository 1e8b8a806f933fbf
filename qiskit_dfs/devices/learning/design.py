"""What an experiment on noise measures, and how its files record that.

The file of a `NoiseExperiment` and that of a `LearnedNoise` share these entries. A setting is one
circuit: a prepared state, a wait and a basis. `ANGLES` and `BASES` have the letters of states and
of bases as their keys.
"""

from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from qiskit_dfs.calibration import Qubits
from qiskit_dfs.codes.io.archive import Fields
from qiskit_dfs.devices.learning.model import RateModel
from qiskit_dfs.devices.learning.settings import ANGLES, BASES, Setting
from qiskit_dfs.utils.arguments import qubit_indices

MAX_QUBITS = 10
"""The most qubits whose noise is learned at once. The counts double with each further qubit, and
the channel that a search needs grows fourfold."""

# For each entry of a file, NumPy's letter for its kind of data, and how many axes it has.
_ENTRIES = {
    "qubits": ("i", 1),
    "duration": ("f", 0),
    "pairs": ("i", 2),
    "states": ("U", 1),
    "waits": ("f", 1),
    "bases": ("U", 1),
    "held_out": ("b", 1),
}


class Design(NamedTuple):
    """The device's qubits, the model whose rates are to be fitted, and each circuit's setting."""

    qubits: Qubits
    model: RateModel
    settings: tuple[Setting, ...]

    @property
    def counts_shape(self) -> tuple[int, int, int]:
        """The shape of the counts, whose axes are (random half of the shots, setting, outcome)."""
        return 2, len(self.settings), 2 ** len(self.qubits)

    def fields(self) -> dict[str, Any]:
        """Return the entries of a saved file."""
        return {
            "qubits": self.qubits,
            "duration": self.model.duration,
            "pairs": np.array(self.model.pairs, dtype=int).reshape(-1, 2),
            "states": [setting.state for setting in self.settings],
            "waits": [setting.wait for setting in self.settings],
            "bases": [setting.basis for setting in self.settings],
            "held_out": [setting.held_out for setting in self.settings],
        }


def read_design(fields: Fields) -> Design | None:
    """Return the design that the arrays of a file hold, or None if they are damaged."""
    if not _is_intact(fields):
        return None
    qubits = qubit_indices(fields["qubits"].tolist(), "qubits")
    pairs = tuple((a, b) for a, b in fields["pairs"].tolist())
    model = RateModel(len(qubits), pairs, fields["duration"].item())
    settings = []
    for index in range(len(fields["states"])):
        setting = Setting(
            state=fields["states"][index].item(),
            wait=fields["waits"][index].item(),
            basis=fields["bases"][index].item(),
            held_out=fields["held_out"][index].item(),
        )
        settings.append(setting)
    return Design(qubits, model, tuple(settings))


def _is_intact(fields: Fields) -> bool:
    """Return whether a file has every entry, in the right form, and they agree with each other.

    `fields` maps the name of each entry in the file to its array.
    """
    for name, (kind, num_axes) in _ENTRIES.items():
        if name not in fields:
            return False
        entry = fields[name]
        if entry.dtype.kind != kind or entry.ndim != num_axes:
            return False
    width = len(fields["qubits"])
    if width > MAX_QUBITS or not 0 < fields["duration"] < np.inf:
        return False

    possible_pairs = set(combinations(range(width), 2))
    if not all(tuple(pair) in possible_pairs for pair in fields["pairs"].tolist()):
        return False
    return _settings_are_valid(fields, width)


def _settings_are_valid(fields: Fields, width: int) -> bool:
    """Return whether a file's entries describe a valid list of settings on `width` qubits.

    The four entries "states", "waits", "bases" and "held_out" must each have one item per setting.
    """
    lengths = {len(fields[name]) for name in ("states", "waits", "bases", "held_out")}
    if len(lengths) != 1:
        return False
    for labels, letters in [(fields["states"], set(ANGLES)), (fields["bases"], set(BASES))]:
        for label in labels:
            if len(label) != width or not set(label).issubset(letters):
                return False
    waits = fields["waits"]
    if not np.isfinite(waits).all() or (waits < 0).any():
        return False
    # Some settings are needed for the fit, and some to test it.
    return set(fields["held_out"]) == {False, True}
