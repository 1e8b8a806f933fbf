"""A Qiskit `Kraus` whose operators are computed only if somebody asks for them."""

import copy
import math
from collections.abc import Sequence
from typing import Any

from qiskit import quantum_info

from qiskit_dfs.algebra.dynamics.liouvillian import Evolution
from qiskit_dfs.noise.subsystems import Sites

_DEFERRED = ("evolution", "sites")


class Kraus(quantum_info.Kraus):
    """A master equation's evolution, which this package reads without its Kraus operators.

    Any other use turns it, in place, into Qiskit's own class. It shares that class's name and
    module, by which Qiskit tells the forms of a channel apart and JSON encoders recognise one.
    """

    __module__ = quantum_info.Kraus.__module__
    evolution: Evolution
    sites: Sites

    def __new__(cls, *args: Any, **kwargs: Any) -> Any:
        """Build Qiskit's own class, as ``type(channel)(data)`` is meant to."""
        return quantum_info.Kraus(*args, **kwargs)

    def __reduce__(self) -> tuple[Any, ...]:
        return deferred_kraus, (self.evolution, self.sites), vars(self)

    @property
    def dim(self) -> tuple[int, int]:
        """The dimensions of the input and the output."""
        return math.prod(self.sites), math.prod(self.sites)

    @property
    def num_qubits(self) -> int | None:
        """The number of qubits, if all subsystems are qubits."""
        return len(self.sites) if set(self.sites) == {2} else None

    def input_dims(self, qargs: Sequence[int] | None = None) -> Sites:
        """Return the dimension of each subsystem."""
        return self.sites if qargs is None else tuple(self.sites[site] for site in qargs)

    output_dims = input_dims

    def __getattr__(self, name: str) -> Any:
        # Python and IPython probe for hooks like __deepcopy__ and _repr_html_, which Qiskit lacks.
        if name.endswith("_") or "evolution" not in vars(self):
            raise AttributeError(name)
        return getattr(self._computed(), name)

    def __eq__(self, other: object) -> bool:
        return bool(self._computed() == other)

    def __copy__(self) -> quantum_info.Kraus:
        # Qiskit derives a channel by changing a copy, which must not keep the equation.
        return copy.copy(self._computed())

    def _computed(self) -> quantum_info.Kraus:
        sites = self.sites
        plain = quantum_info.Kraus(list(self.evolution.kraus), input_dims=sites, output_dims=sites)
        # The caller's own attributes stay.
        rest = {key: value for key, value in vars(self).items() if key not in _DEFERRED}
        self.__dict__, self.__class__ = vars(plain) | rest, quantum_info.Kraus
        return self


DeferredKraus = Kraus


def deferred_kraus(evolution: Evolution, sites: Sites) -> Kraus:
    """Return the evolution as a channel on `sites`, and compute nothing."""
    channel = object.__new__(Kraus)
    channel.evolution, channel.sites = evolution, sites
    return channel
