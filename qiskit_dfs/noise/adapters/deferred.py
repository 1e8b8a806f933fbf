"""A Qiskit `Kraus` whose operators are computed only if somebody asks for them."""

import copy
import math
from collections.abc import Sequence
from typing import Any

from qiskit import quantum_info

from qiskit_dfs.algebra.dynamics.liouvillian import Evolution
from qiskit_dfs.noise.layers import Sites


class Kraus(quantum_info.Kraus):
    """A master equation's evolution, which this package reads without its Kraus operators.

    Any other use turns it, in place, into Qiskit's own class. It shares that class's name, by which
    Qiskit tells the forms of a channel apart.
    """

    def __init__(self, evolution: Evolution, sites: Sites) -> None:
        self.evolution, self.sites = evolution, sites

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
        return tuple(self.sites[site] for site in qargs) if qargs else self.sites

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
        self.__dict__, self.__class__ = vars(plain), quantum_info.Kraus
        return self


DeferredKraus = Kraus
