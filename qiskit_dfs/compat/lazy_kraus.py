"""A Qiskit `Kraus` whose operators are computed only when they are first needed.

`Lindbladian.channel` returns a `Kraus`, which may have 4^n operators that a fidelity never needs.
Qiskit has no lazy channel, so this file relies on two things that hold in Qiskit 2.3 to 2.6:

- The forms of a channel are told apart by the name of their class, so the subclass borrows that of
  `Kraus`. It also borrows the module, which JSON encoders record.
- A `Kraus` keeps all of its state in its own ``__dict__``, so the first access to a missing
  attribute can compute the operators and turn the object into a real `Kraus`.

Both are checked once on a small channel. If they fail, every channel is computed at once.
"""

import copy
import math
from collections.abc import Sequence
from functools import cache
from types import SimpleNamespace
from typing import Any

import numpy as np
from qiskit import quantum_info


def lazy_kraus(source: Any, dims: tuple[int, ...]) -> quantum_info.Kraus:
    """Return the channel with the operators ``source.kraus``, on subsystems of sizes `dims`."""
    return _lazy(source, dims) if _is_supported() else _real(source, dims)


def pending_source(channel: object) -> Any:
    """Return the source of a lazy channel that has not been computed, and otherwise None."""
    return channel._pending[0] if isinstance(channel, Kraus) else None


class Kraus(quantum_info.Kraus):
    """A channel that knows its dimensions, and becomes Qiskit's own class on any other use."""

    __module__ = quantum_info.Kraus.__module__
    _pending: tuple[Any, tuple[int, ...]]

    def __new__(cls, *args: Any, **kwargs: Any) -> Any:
        """Build Qiskit's own class, as ``type(channel)(data)`` is meant to."""
        return quantum_info.Kraus(*args, **kwargs)

    def __reduce__(self) -> tuple[Any, ...]:
        return lazy_kraus, self._pending, self._own_attributes()

    @property
    def dim(self) -> tuple[int, int]:
        """The dimensions of the input and the output."""
        return math.prod(self.input_dims()), math.prod(self.input_dims())

    @property
    def num_qubits(self) -> int | None:
        """The number of qubits, if all subsystems are qubits."""
        return len(self.input_dims()) if set(self.input_dims()) == {2} else None

    def input_dims(self, qargs: Sequence[int] | None = None) -> tuple[int, ...]:
        """Return the dimension of each subsystem."""
        dims = self._pending[1]
        return dims if qargs is None else tuple(dims[site] for site in qargs)

    output_dims = input_dims

    def __getattr__(self, name: str) -> Any:
        # Python and IPython probe for hooks like __deepcopy__ and _repr_html_, which Qiskit lacks.
        if name.endswith("_") or "_pending" not in vars(self):
            raise AttributeError(name)
        return getattr(self._computed(), name)

    def __eq__(self, other: object) -> bool:
        return bool(self._computed() == other)

    def __copy__(self) -> quantum_info.Kraus:
        # Qiskit derives a channel by changing a copy, which must not keep the source.
        return copy.copy(self._computed())

    def _own_attributes(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_pending"}

    def _computed(self) -> quantum_info.Kraus:
        self.__dict__ = vars(_real(*self._pending)) | self._own_attributes()
        self.__class__ = quantum_info.Kraus
        return self


def _lazy(source: Any, dims: tuple[int, ...]) -> Kraus:
    channel = object.__new__(Kraus)
    channel._pending = source, dims
    return channel


def _real(source: Any, dims: tuple[int, ...]) -> quantum_info.Kraus:
    return quantum_info.Kraus(list(source.kraus), input_dims=dims, output_dims=dims)


@cache
def _is_supported() -> bool:
    """Return whether a small lazy channel behaves as a real one does."""
    source = SimpleNamespace(kraus=[np.diag([1, 0.6j]), np.diag([0.8], 1)])
    uses = (repr, copy.deepcopy, quantum_info.SuperOp, quantum_info.Kraus.conjugate)
    try:
        return all(use(_lazy(source, (2,))) == use(_real(source, (2,))) for use in uses)
    except Exception:  # a changed Qiskit may fail in any way
        return False
